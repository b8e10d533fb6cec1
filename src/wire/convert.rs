//! Each message beside the type that it stands for, in both directions.

use super::Invalid;
use super::learned::{queries, queries_number};
use super::names::{model_name, model_resource, sketch_name, tenant_name};
use super::pb::{self, import_sketch_request::Mode, settings};
use super::times::interval;
use super::values::{duration, duration_message, kind, time, unknown};
use crate::resource::{
    DamagedSketch, Durability, ImportMode, Inserted, InsertedKeys, Listing, Name, NameFilter, NewSketch,
    SketchInfo, Update, UpdateAndModel,
};
use crate::sketch::{CONFIDENCE, Crowding, Learning, Rollup, Settings, Size, Spec, Tuning};

const MEMORY_PATH: &str = "settings.memory_bytes";
const TOP_K_PATH: &str = "settings.top_k";
const MODEL_PATH: &str = "settings.model";

impl From<Settings> for pb::Settings {
    fn from(
        Settings {
            kind,
            size,
            top_k,
            key_bytes,
            seed,
            tuning,
            window,
            panes,
            arrivals,
            distinct,
            rollups,
            groups,
            redis: _,
            is_first_revision: _,
        }: Settings,
    ) -> Self {
        let size = match size {
            Size::Memory(bytes) => settings::Size::MemoryBytes(bytes),
            Size::Shape { width, depth } => settings::Size::Shape(pb::Shape { width, depth }),
            Size::Accuracy { epsilon, delta } => settings::Size::Accuracy(pb::Accuracy { epsilon, delta }),
        };
        Self {
            kind: kind.code().into(),
            size: Some(size),
            top_k,
            key_bytes,
            seed,
            window: window.map(duration_message),
            panes,
            window_arrivals: arrivals,
            distinct,
            groups,
            rollups: rollups
                .iter()
                .map(|Rollup { step, keep }| pb::Rollup {
                    step: Some(duration_message(step)),
                    keep: Some(duration_message(keep)),
                })
                .collect(),
            model: String::new(),
            counters: tuning.counters.map_or(0, |counters| counters.code().into()),
            queries: tuning.queries.map_or(0, queries_number),
            epsilon: tuning.epsilon,
            partitions: tuning.partitions,
        }
    }
}

impl TryFrom<pb::Settings> for Settings {
    type Error = Invalid;

    fn try_from(settings: pb::Settings) -> Result<Self, Invalid> {
        let pb::Settings { size, top_k, key_bytes, seed, epsilon, partitions, panes, .. } = settings;
        let tuning = Tuning {
            counters: kind("counters", settings.counters)?,
            queries: queries(settings.queries)?,
            epsilon,
            partitions,
        };
        let size = match size {
            None => Settings::default().size,
            Some(settings::Size::MemoryBytes(bytes)) => Size::Memory(bytes),
            Some(settings::Size::Shape(pb::Shape { width, depth })) => Size::Shape { width, depth },
            Some(settings::Size::Accuracy(pb::Accuracy { epsilon, delta })) => {
                Size::Accuracy { epsilon, delta }
            }
        };
        let rollup = |pb::Rollup { step, keep }| {
            let [step, keep] =
                [step, keep].map(|length| duration("rollup", length).map(Option::unwrap_or_default));
            Ok(Rollup { step: step?, keep: keep? })
        };
        Ok(Self {
            rollups: settings.rollups.into_iter().map(rollup).collect::<Result<_, Invalid>>()?,
            groups: settings.groups,
            redis: None,
            distinct: settings.distinct,
            is_first_revision: false,
            kind: kind("kind", settings.kind)?.unwrap_or_default(),
            size,
            top_k,
            key_bytes,
            seed,
            tuning,
            window: duration("window", settings.window)?,
            panes,
            arrivals: settings.window_arrivals,
        })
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

pub fn create_request(name: &Name, new: NewSketch, request_id: String) -> pb::CreateSketchRequest {
    let parent = format!("tenants/{}", name.tenant());
    let model = new.model.map(|model| model_resource(name.tenant(), &model)).unwrap_or_default();
    let sketch = pb::Sketch {
        settings: Some(pb::Settings { model, ..new.settings.into() }),
        durability: durability_number(new.durability),
        ttl: new.ttl.map(duration_message),
        shard: new.shard,
        ..pb::Sketch::default()
    };
    let (sketch_id, sample) = (name.id().into(), new.sample.map(Into::into));
    pb::CreateSketchRequest { parent, sketch_id, sketch: Some(sketch), request_id, sample }
}

pub fn new_sketch_name(request: &pb::CreateSketchRequest) -> Result<Name, Invalid> {
    let name = Name::new(tenant_name("parent", &request.parent)?.tenant(), &request.sketch_id);
    name.map_err(|reason| Invalid::new("sketch_id", reason))
}

pub fn new_sketch(name: &Name, request: pb::CreateSketchRequest) -> Result<NewSketch, Invalid> {
    let sketch = request.sketch.unwrap_or_default();
    let settings = sketch.settings.unwrap_or_default();
    let model = (!settings.model.is_empty()).then(|| model_of(name, &settings.model)).transpose()?;
    Ok(NewSketch {
        settings: settings.try_into()?,
        durability: durability(sketch.durability)?,
        ttl: duration("ttl", sketch.ttl)?,
        model,
        sample: request.sample.map(TryInto::try_into).transpose()?,
        shard: sketch.shard,
    })
}

/// The model's name within the tenant, which must be the sketch's.
fn model_of(sketch: &Name, resource: &str) -> Result<String, Invalid> {
    match model_name("model", resource)? {
        model if model.tenant() == sketch.tenant() => Ok(model.id().into()),
        _ => Err(Invalid::new("model", "it must be in the sketch's tenant")),
    }
}

pub fn update_request(
    name: &Name,
    UpdateAndModel { update, model }: UpdateAndModel,
    request_id: String,
) -> pb::UpdateSketchRequest {
    let paths = [
        update.durability.map(|_| "durability".into()),
        update.ttl.map(|_| "ttl".into()),
        update.memory.map(|_| MEMORY_PATH.into()),
        update.top_k.map(|_| TOP_K_PATH.into()),
        model.as_ref().map(|_| MODEL_PATH.into()),
    ];
    let model = model.map(|model| model_resource(name.tenant(), &model)).unwrap_or_default();
    let size = update.memory.map(settings::Size::MemoryBytes);
    let sketch = pb::Sketch {
        settings: Some(pb::Settings { size, top_k: update.top_k, model, ..pb::Settings::default() }),
        name: name.to_string(),
        durability: update.durability.map_or(0, durability_number),
        ttl: update.ttl.flatten().map(duration_message),
        ..pb::Sketch::default()
    };
    let update_mask = prost_types::FieldMask { paths: paths.into_iter().flatten().collect() };
    pb::UpdateSketchRequest { sketch: Some(sketch), update_mask: Some(update_mask), request_id }
}

pub fn update(name: &Name, sketch: &pb::Sketch, paths: &[String]) -> Result<UpdateAndModel, Invalid> {
    if paths
        .iter()
        .any(|path| !["durability", "ttl", MEMORY_PATH, TOP_K_PATH, MODEL_PATH, "*"].contains(&path.as_str()))
    {
        return Err(Invalid::new(
            "update_mask",
            format!("only durability, ttl, {MEMORY_PATH}, {TOP_K_PATH} and {MODEL_PATH} can be changed"),
        ));
    }
    let changes = |field, is_set| {
        if paths.is_empty() { is_set } else { paths.iter().any(|path| path == field || path == "*") }
    };
    // Release 0.1.0 ignored the settings, so a program may send back those that it was given. They count only if named.
    let (is_named, settings) = (|field| paths.iter().any(|path| path == field), sketch.settings.as_ref());
    let memory = match settings.and_then(|settings| settings.size) {
        Some(settings::Size::MemoryBytes(bytes)) => Ok(bytes),
        _ => Err(Invalid::new(MEMORY_PATH, "the mask names it, so it must be set")),
    };
    let top_k = settings
        .and_then(|settings| settings.top_k)
        .ok_or(Invalid::new(TOP_K_PATH, "the mask names it, so it must be set"));
    let model = || model_of(name, settings.map_or("", |settings| &settings.model));
    let update = Update {
        memory: is_named(MEMORY_PATH).then_some(memory).transpose()?,
        top_k: is_named(TOP_K_PATH).then_some(top_k).transpose()?,
        durability: changes("durability", sketch.durability != 0).then_some(durability(sketch.durability)?),
        ttl: changes("ttl", sketch.ttl.is_some()).then_some(duration("ttl", sketch.ttl)?),
    };
    Ok(UpdateAndModel { update, model: is_named(MODEL_PATH).then(model).transpose()? })
}

impl From<SketchInfo> for pb::Sketch {
    fn from(info: SketchInfo) -> Self {
        let Spec { kind, width, depth, top_k, key_bytes, seed, memory_bytes, sized_by_memory, .. } =
            info.spec;
        let size = if sized_by_memory { Size::Memory(memory_bytes) } else { Size::Shape { width, depth } };
        let tuning = info.routing.as_ref().map_or_else(Tuning::default, |routing| Tuning {
            counters: Some(routing.counters),
            queries: Some(routing.queries),
            epsilon: Some(routing.epsilon),
            partitions: None,
        });
        let settings = Settings {
            kind,
            size,
            top_k: Some(top_k),
            key_bytes: Some(key_bytes),
            seed,
            tuning,
            window: info.spec.window(),
            panes: info.spec.panes(),
            arrivals: info.spec.window_arrivals(),
            rollups: info.spec.rollups().into_iter().collect(),
            groups: info.spec.groups(),
            redis: None,
            distinct: Some(info.spec.counts_distinct_keys()),
            is_first_revision: false,
        };
        let model = info.spec.model().map(|model| model_resource(&info.tenant, &model.name));
        let (mut spec, mut exact_spec) = (Vec::new(), Vec::new());
        if info.spec.fits_format_1() {
            info.spec.encode(&mut spec);
        } else {
            info.spec.for_first_release().encode(&mut spec);
            info.spec.encode(&mut exact_spec);
        }
        Self {
            exact_spec: exact_spec.into(),
            interval: info.interval.map(Into::into),
            distinct_keys: info.distinct_keys,
            crowding: info.crowding.map(|Crowding { unseen_estimate, advised_memory_bytes }| pb::Crowding {
                unseen_estimate,
                advised_memory_bytes,
            }),
            name: format!("tenants/{}/sketches/{}", info.tenant, info.name),
            settings: Some(pb::Settings { model: model.unwrap_or_default(), ..settings.into() }),
            durability: durability_number(info.durability),
            ttl: None,
            create_time: Some(info.create_time.into()),
            expire_time: info.expire_time.map(Into::into),
            memory_bytes,
            shape: Some(pb::Shape { width, depth }),
            total_weight: info.total_weight,
            confidence: CONFIDENCE,
            routing: info.routing.map(Into::into),
            learning: info.learning.map(|Learning { keys, weight_share, bytes, drift }| pb::Learning {
                keys,
                weight_share,
                bytes,
                drift,
            }),
            warnings: info.warnings,
            spec: spec.into(),
            max_error: info.spec.max_error(),
            shard: info.shard,
            inserted_keys: info.inserted_keys.0,
        }
    }
}

impl TryFrom<pb::Sketch> for SketchInfo {
    type Error = Invalid;

    fn try_from(sketch: pb::Sketch) -> Result<Self, Invalid> {
        let name = sketch_name("name", &sketch.name)?;
        let spec = if sketch.exact_spec.is_empty() { &sketch.spec } else { &sketch.exact_spec };
        let spec = Spec::decode(&mut &spec[..]).map_err(|error| Invalid::new("spec", error.to_string()))?;
        Ok(Self {
            distinct_keys: sketch.distinct_keys,
            interval: interval(sketch.interval),
            crowding: sketch.crowding.map(|pb::Crowding { unseen_estimate, advised_memory_bytes }| {
                Crowding { unseen_estimate, advised_memory_bytes }
            }),
            tenant: name.tenant().into(),
            name: name.id().into(),
            spec,
            durability: durability(sketch.durability)?,
            total_weight: sketch.total_weight,
            create_time: time(sketch.create_time.unwrap_or_default())?,
            expire_time: sketch.expire_time.map(time).transpose()?,
            routing: sketch.routing.map(TryInto::try_into).transpose()?,
            learning: sketch.learning.map(|pb::Learning { keys, weight_share, bytes, drift }| Learning {
                keys,
                weight_share,
                bytes,
                drift,
            }),
            shard: sketch.shard,
            inserted_keys: InsertedKeys(sketch.inserted_keys),
            warnings: sketch.warnings,
        })
    }
}

/// A sketch of a kind that came after this version must not hide the others. The filter is checked here too, since
/// release 0.1.0 lists every name.
pub fn add_page(
    listing: &mut Listing,
    page: pb::ListSketchesResponse,
    filter: &NameFilter,
) -> Result<(), Invalid> {
    let wanted_id = |resource: &str| {
        sketch_name("name", resource).map(|name| filter.matches(name.id()).then(|| name.id().to_owned()))
    };
    for sketch in page.sketches {
        let Some(name) = wanted_id(&sketch.name)? else { continue };
        match sketch.try_into() {
            Ok(info) => listing.sketches.push(info),
            Err(_) => listing.unknown.push(name),
        }
    }
    for pb::list_sketches_response::Damaged { name, reason } in page.damaged {
        listing.damaged.extend(wanted_id(&name)?.map(|name| DamagedSketch { name, reason }));
    }
    page.unreachable.iter().try_for_each(|name| wanted_id(name).map(|name| listing.unreachable.extend(name)))
}

impl From<Inserted> for pb::InsertResponse {
    fn from(Inserted { repeated, estimates, late_keys, .. }: Inserted) -> Self {
        Self { repeated, late_keys, estimates: (!estimates.is_empty()).then(|| estimates.as_slice().into()) }
    }
}

impl From<pb::InsertResponse> for Inserted {
    fn from(response: pb::InsertResponse) -> Self {
        Self {
            repeated: response.repeated,
            late_keys: response.late_keys,
            estimates: response.estimates.unwrap_or_default().into(),
            ..Self::default()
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

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_sketch_of_a_later_kind_is_listed_by_name_beside_the_others() {
        let mut spec = Vec::new();
        Settings::default().resolve().unwrap().encode(&mut spec);
        let sketch = |id: &str, spec: Vec<u8>| pb::Sketch {
            name: format!("tenants/t/sketches/{id}"),
            spec: spec.into(),
            ..Default::default()
        };
        let sketches = vec![sketch("later", [&[200], &spec[1..]].concat()), sketch("known", spec)];
        let mut listing = Listing::default();
        assert!(
            add_page(
                &mut listing,
                pb::ListSketchesResponse { sketches, ..Default::default() },
                &NameFilter::default()
            )
            .is_ok()
        );
        assert_eq!(listing.unknown, ["later"]);
        assert_eq!(listing.sketches[0].name, "known");
    }
}
