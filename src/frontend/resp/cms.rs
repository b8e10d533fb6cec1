//! Making, merging and describing CMS keys.

use super::args::Args;
use super::failure::{Failure, Outcome};
use super::session::Session;
use super::writer::Writer;
use crate::error::Reason;
use crate::resource::{MAX_MERGE_SOURCES, MergeMode, Source};
use crate::service::sketches::MergeSketches;
use crate::sketch::{DEFAULT_TOP_K, Family, RedisShape, Settings, Spec};

const DEFAULT_CELL_BYTES: u32 = 4;
/// People ask for shapes such as 2 x 2, which would leave no room beside a sketch's fixed parts.
const MIN_MEMORY: u64 = 4 << 10;
/// A key is listed for each of these, so that the list takes about a tenth of a small sketch.
const BYTES_PER_LISTED_KEY: u64 = 1 << 10;
const NEGATIVE_WEIGHT: &str = "CMS: weights cannot be negative for sketches of this kind; they need the kind cms, which \
    `oftener serve --redis-kind cms` gives to new keys";

pub async fn init_by_dimensions(session: &Session, args: Args<'_>, out: &mut Writer) -> Outcome {
    let positive = |index, fault: &'static str| args.integer(index).filter(|&size| size > 0).ok_or(fault);
    let shape = || {
        Ok([positive(2, "CMS: invalid width")?, positive(3, "CMS: invalid depth")?].map(|size| size as u64))
    };
    init(session, "CMS.INITBYDIM", args, shape(), out).await
}

pub async fn init_by_probability(session: &Session, args: Args<'_>, out: &mut Writer) -> Outcome {
    let fraction = |index, fault: &'static str| {
        args.float(index).filter(|&share| share > 0.0 && share < 1.0).ok_or(fault)
    };
    let shape = || {
        let error = fraction(2, "CMS: invalid overestimation value")?;
        // Redis works the depth out in single precision.
        let depth = -(fraction(3, "CMS: invalid prob value")? as f32).log2();
        let shape = [(2.0 / error).ceil() as u64, depth.ceil() as u64];
        if shape.contains(&0) { Err("CMS: invalid init arguments".into()) } else { Ok(shape) }
    };
    init(session, "CMS.INITBYPROB", args, shape(), out).await
}

async fn init(
    session: &Session,
    command: &str,
    args: Args<'_>,
    shape: Outcome<[u64; 2]>,
    out: &mut Writer,
) -> Outcome {
    if args.len() != 4 && !(args.len() == 6 && args.is(4, "CELL_SIZE")) {
        return Err(Failure::arity(command));
    }
    let settings = shape.and_then(|[width, depth]| {
        let cell_bytes = match args.integer(5) {
            Some(bytes @ (1 | 2 | 4 | 8)) => Some(bytes as u32),
            _ if args.len() == 6 => return Err("CMS: invalid cell size; it must be 1, 2, 4 or 8".into()),
            _ => None,
        };
        let cells = width.saturating_mul(depth);
        let memory = cells.saturating_mul(cell_bytes.unwrap_or(DEFAULT_CELL_BYTES).into()).max(MIN_MEMORY);
        let top_k = (memory / BYTES_PER_LISTED_KEY).min(DEFAULT_TOP_K.into()) as u32;
        let redis = Some(RedisShape { width, depth, cell_bytes, decay_bits: None });
        Ok(Settings { redis, ..Settings::default().kind(session.defaults.kind).memory(memory).top_k(top_k) })
    });
    session.create(&args[1], settings).await?;
    out.ok()
}

/// The shape that was asked for, or for a sketch that no Redis command made, its own.
pub fn shape_of(spec: &Spec) -> RedisShape {
    let own = RedisShape { width: spec.width().into(), depth: spec.depth().into(), ..RedisShape::default() };
    spec.redis.as_deref().copied().unwrap_or(own)
}

pub async fn info(session: &Session, args: Args<'_>, out: &mut Writer) -> Outcome {
    if args.len() != 2 {
        return Err(Failure::arity("CMS.INFO"));
    }
    let info = session.describe(&session.begin().await?, &args[1], Family::Cms).await?;
    let RedisShape { width, depth, cell_bytes, .. } = shape_of(&info.spec);
    out.map(3 + usize::from(cell_bytes.is_some()));
    out.field("width").integer(width as i64);
    out.field("depth").integer(depth as i64);
    out.field("count").integer(info.total_weight);
    if let Some(bytes) = cell_bytes {
        out.field("cell_size").integer(bytes.into());
    }
    Ok(())
}

pub async fn merge(session: &Session, args: Args<'_>, out: &mut Writer) -> Outcome {
    if args.len() < 4 {
        return Err(Failure::arity("CMS.MERGE"));
    }
    let call = session.begin().await?;
    let shape = shape_of(&session.describe(&call, &args[1], Family::Cms).await?.spec);
    let len = args.integer(2).ok_or("CMS: invalid numkeys")?;
    let len =
        usize::try_from(len).ok().filter(|&len| len > 0).ok_or("CMS: Number of keys must be positive")?;
    let weights = match (0..args.len()).find(|&index| args.is(index, "WEIGHTS")) {
        None if args.len() - 3 != len => return Err("CMS: wrong number of keys".into()),
        Some(index) if index != 3 + len || args.len() - index - 1 != len => {
            return Err("CMS: wrong number of keys/weights".into());
        }
        index => index.map(|index| args.from(index + 1)),
    };
    if len > MAX_MERGE_SOURCES {
        return Err(format!("CMS: a merge may have up to {MAX_MERGE_SOURCES} sources").into());
    }
    let mut sources = Vec::with_capacity(len);
    for (index, key) in args.from(3).iter().take(len).enumerate() {
        let weight =
            weights.map_or(Some(1), |weights| weights.integer(index)).ok_or("CMS: invalid weight value")?;
        let spec = session.describe(&call, key, Family::Cms).await?.spec;
        if (shape_of(&spec).width, shape_of(&spec).depth) != (shape.width, shape.depth) {
            return Err("CMS: width/depth is not equal".into());
        }
        if weight < 0 && !spec.kind().is_linear() {
            return Err(NEGATIVE_WEIGHT.into());
        }
        sources.push((session.name(key)?, weight));
    }
    let request = MergeSketches {
        name: session.name(&args[1])?,
        sources: sources.into_iter().map(|(name, weight)| (Source::Named(name), weight)).collect(),
        mode: MergeMode::Overwrite,
        request_id: String::new(),
    };
    match call.execute(request).await {
        Err(refusal) if refusal.is(Reason::WeightOverflow) => Err("CMS: MERGE overflow".into()),
        Err(refusal) => Err(refusal.into()),
        Ok(_) => out.ok(),
    }
}
