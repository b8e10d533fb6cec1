//! Each message beside the type that it stands for, in both directions.

use std::time::{Duration, SystemTime};

use super::Invalid;
use super::pb::{self, import_sketch_request::Mode, settings};
use crate::resource::{self, Durability, ImportMode, Inserted, Name, NewSketch, SketchInfo, Update};
use crate::sketch::{CONFIDENCE, Estimate, Kind, Settings, Size, Spec, Top, TopKey};

pub fn sketch_name(field: &'static str, resource: &str) -> Result<Name, Invalid> {
    Name::from_resource(resource).map_err(|reason| Invalid::new(field, reason))
}

pub fn tenant_of(parent: &str) -> Result<&str, Invalid> {
    let tenant = parent
        .strip_prefix("tenants/")
        .ok_or(Invalid::new("parent", "it must look like tenants/{tenant}"))?;
    resource::check_tenant(tenant).map(|()| tenant).map_err(|reason| Invalid::new("parent", reason))
}

fn unknown(field: &'static str, number: i32) -> Invalid {
    Invalid::new(field, format!("{number} is not a value that this version of oftener knows"))
}

impl From<Settings> for pb::Settings {
    fn from(Settings { kind, size, top_k, key_bytes, seed }: Settings) -> Self {
        let size = match size {
            Size::Memory(bytes) => settings::Size::MemoryBytes(bytes),
            Size::Shape { width, depth } => settings::Size::Shape(pb::Shape { width, depth }),
            Size::Accuracy { epsilon, delta } => settings::Size::Accuracy(pb::Accuracy { epsilon, delta }),
        };
        Self { kind: kind.code().into(), size: Some(size), top_k, key_bytes, seed }
    }
}

impl TryFrom<pb::Settings> for Settings {
    type Error = Invalid;

    fn try_from(pb::Settings { kind, size, top_k, key_bytes, seed }: pb::Settings) -> Result<Self, Invalid> {
        let kind = if kind == 0 {
            Kind::default()
        } else {
            Kind::from_code(kind).ok_or_else(|| unknown("kind", kind))?
        };
        let size = match size {
            None => Settings::default().size,
            Some(settings::Size::MemoryBytes(bytes)) => Size::Memory(bytes),
            Some(settings::Size::Shape(pb::Shape { width, depth })) => Size::Shape { width, depth },
            Some(settings::Size::Accuracy(pb::Accuracy { epsilon, delta })) => {
                Size::Accuracy { epsilon, delta }
            }
        };
        Ok(Self { kind, size, top_k, key_bytes, seed })
    }
}

fn durability_number(durability: Durability) -> i32 {
    match durability {
        Durability::Sync => pb::Durability::Sync.into(),
        Durability::Async => pb::Durability::Async.into(),
    }
}

fn durability(number: i32) -> Result<Durability, Invalid> {
    match pb::Durability::try_from(number).map_err(|_| unknown("durability", number))? {
        pb::Durability::Unspecified | pb::Durability::Sync => Ok(Durability::Sync),
        pb::Durability::Async => Ok(Durability::Async),
    }
}

/// One too long for the wire becomes one that the server refuses.
fn ttl_message(ttl: Duration) -> prost_types::Duration {
    ttl.try_into().unwrap_or(prost_types::Duration { seconds: i64::MAX, nanos: 0 })
}

fn ttl(ttl: Option<prost_types::Duration>) -> Result<Option<Duration>, Invalid> {
    let checked = |ttl: prost_types::Duration| {
        let nanos = u32::try_from(ttl.nanos).ok().filter(|&nanos| nanos < 1_000_000_000)?;
        Some(Duration::new(ttl.seconds.try_into().ok()?, nanos))
    };
    ttl.map(|ttl| checked(ttl).ok_or(Invalid::new("ttl", "it must be a positive duration"))).transpose()
}

impl From<NewSketch> for pb::Sketch {
    fn from(new: NewSketch) -> Self {
        Self {
            settings: Some(new.settings.into()),
            durability: durability_number(new.durability),
            ttl: new.ttl.map(ttl_message),
            ..Self::default()
        }
    }
}

impl TryFrom<pb::Sketch> for NewSketch {
    type Error = Invalid;

    fn try_from(sketch: pb::Sketch) -> Result<Self, Invalid> {
        let settings = sketch.settings.unwrap_or_default().try_into()?;
        Ok(Self { settings, durability: durability(sketch.durability)?, ttl: ttl(sketch.ttl)? })
    }
}

pub fn update_request(name: &Name, update: Update, request_id: String) -> pb::UpdateSketchRequest {
    let paths = [update.durability.map(|_| "durability".into()), update.ttl.map(|_| "ttl".into())];
    let sketch = pb::Sketch {
        name: name.to_string(),
        durability: update.durability.map_or(0, durability_number),
        ttl: update.ttl.flatten().map(ttl_message),
        ..pb::Sketch::default()
    };
    let update_mask = prost_types::FieldMask { paths: paths.into_iter().flatten().collect() };
    pb::UpdateSketchRequest { sketch: Some(sketch), update_mask: Some(update_mask), request_id }
}

pub fn update(sketch: &pb::Sketch, paths: &[String]) -> Result<Update, Invalid> {
    if paths.iter().any(|path| !["durability", "ttl", "*"].contains(&path.as_str())) {
        return Err(Invalid::new("update_mask", "only durability and ttl can be changed"));
    }
    let changes = |field, is_set| {
        if paths.is_empty() { is_set } else { paths.iter().any(|path| path == field || path == "*") }
    };
    Ok(Update {
        durability: changes("durability", sketch.durability != 0).then_some(durability(sketch.durability)?),
        ttl: changes("ttl", sketch.ttl.is_some()).then_some(ttl(sketch.ttl)?),
    })
}

impl From<SketchInfo> for pb::Sketch {
    fn from(info: SketchInfo) -> Self {
        let Spec { kind, width, depth, top_k, key_bytes, seed, memory_bytes, sized_by_memory } = info.spec;
        let size = if sized_by_memory { Size::Memory(memory_bytes) } else { Size::Shape { width, depth } };
        Self {
            name: format!("tenants/{}/sketches/{}", info.tenant, info.name),
            settings: Some(
                Settings { kind, size, top_k: Some(top_k), key_bytes: Some(key_bytes), seed }.into(),
            ),
            durability: durability_number(info.durability),
            ttl: None,
            create_time: Some(info.create_time.into()),
            expire_time: info.expire_time.map(Into::into),
            memory_bytes,
            shape: Some(pb::Shape { width, depth }),
            total_weight: info.total_weight,
            confidence: CONFIDENCE,
        }
    }
}

impl TryFrom<pb::Sketch> for SketchInfo {
    type Error = Invalid;

    fn try_from(sketch: pb::Sketch) -> Result<Self, Invalid> {
        let name = sketch_name("name", &sketch.name)?;
        let Settings { kind, size, top_k, key_bytes, seed } =
            sketch.settings.unwrap_or_default().try_into()?;
        let pb::Shape { width, depth } = sketch.shape.unwrap_or_default();
        let (top_k, key_bytes) = (top_k.unwrap_or(0), key_bytes.unwrap_or(0));
        let (memory_bytes, sized_by_memory) = (sketch.memory_bytes, matches!(size, Size::Memory(_)));
        let spec = Spec { kind, width, depth, top_k, key_bytes, seed, memory_bytes, sized_by_memory };
        spec.check().map_err(|error| Invalid::new("settings", error.to_string()))?;
        let time = |time: prost_types::Timestamp| {
            SystemTime::try_from(time).map_err(|error| Invalid::new("time", error.to_string()))
        };
        Ok(Self {
            tenant: name.tenant().into(),
            name: name.sketch().into(),
            spec,
            durability: durability(sketch.durability)?,
            total_weight: sketch.total_weight,
            create_time: time(sketch.create_time.unwrap_or_default())?,
            expire_time: sketch.expire_time.map(time).transpose()?,
        })
    }
}

impl From<&[Estimate]> for pb::Estimates {
    fn from(estimates: &[Estimate]) -> Self {
        let bounds = |bound: fn(&Estimate) -> Option<i64>| match estimates
            .iter()
            .all(|estimate| bound(estimate).is_some())
        {
            true => estimates.iter().map(|estimate| bound(estimate).unwrap_or_default()).collect(),
            false => Vec::new(),
        };
        Self {
            estimate: estimates.iter().map(|estimate| estimate.estimate).collect(),
            lower: bounds(|estimate| estimate.lower),
            upper: bounds(|estimate| estimate.upper),
            confidence: CONFIDENCE,
        }
    }
}

impl From<pb::Estimates> for Vec<Estimate> {
    fn from(pb::Estimates { estimate, lower, upper, .. }: pb::Estimates) -> Self {
        let bounded = |(index, estimate): (usize, i64)| Estimate {
            estimate,
            lower: lower.get(index).copied(),
            upper: upper.get(index).copied(),
        };
        estimate.into_iter().enumerate().map(bounded).collect()
    }
}

impl From<Inserted> for pb::InsertResponse {
    fn from(Inserted { repeated, estimates }: Inserted) -> Self {
        Self { repeated, estimates: (!estimates.is_empty()).then(|| estimates.as_slice().into()) }
    }
}

impl From<pb::InsertResponse> for Inserted {
    fn from(response: pb::InsertResponse) -> Self {
        Self { repeated: response.repeated, estimates: response.estimates.unwrap_or_default().into() }
    }
}

impl From<Top> for pb::TopKResponse {
    fn from(top: Top) -> Self {
        let (keys, estimates): (_, Vec<_>) =
            top.keys.into_iter().map(|row| (bytes::Bytes::from(row.key), row.count)).unzip();
        Self { keys, estimates: Some(estimates.as_slice().into()), cutoff: top.cutoff }
    }
}

impl From<pb::TopKResponse> for Top {
    fn from(response: pb::TopKResponse) -> Self {
        let rows = response.keys.into_iter().zip(Vec::from(response.estimates.unwrap_or_default()));
        Self {
            keys: rows.map(|(key, count)| TopKey { key: key.into(), count }).collect(),
            cutoff: response.cutoff,
        }
    }
}

impl From<ImportMode> for Mode {
    fn from(mode: ImportMode) -> Self {
        match mode {
            ImportMode::Create => Mode::Create,
            ImportMode::Replace => Mode::Replace,
            ImportMode::Merge => Mode::Merge,
        }
    }
}

pub fn import_mode(number: i32) -> Result<ImportMode, Invalid> {
    match Mode::try_from(number).map_err(|_| unknown("mode", number))? {
        Mode::Unspecified | Mode::Create => Ok(ImportMode::Create),
        Mode::Replace => Ok(ImportMode::Replace),
        Mode::Merge => Ok(ImportMode::Merge),
    }
}
