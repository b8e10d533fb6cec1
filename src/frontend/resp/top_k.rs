//! Making, listing and describing TOPK keys.

use super::args::Args;
use super::cms::shape_of;
use super::failure::{Failure, Outcome};
use super::session::Session;
use super::writer::Writer;
use crate::service::top::GetTop;
use crate::sketch::{Family, Kind, RedisShape, Settings, Size, TopRequest};

const DEFAULT_SHAPE: ([u64; 2], f64) = ([8, 7], 0.9);
/// What each of Redis's `width * depth` buckets takes.
const BUCKET_BYTES: u64 = 8;
/// Redis's default shape has 448 bytes, in which the noise would drown any list.
const MIN_COUNTER_BYTES: u64 = 8 << 10;
const MIN_COUNTER_BYTES_PER_KEY: u64 = 256;
/// Redis keeps keys of any length. Here there is this much room for each on average, and for a short list more.
const KEY_BYTES: u32 = 256;
const MIN_TEXT_BYTES: u32 = 4 << 10;

pub async fn reserve(session: &Session, args: Args<'_>, out: &mut Writer) -> Outcome {
    if args.len() != 3 && args.len() != 6 {
        return Err(Failure::arity("TOPK.RESERVE"));
    }
    session.create(&args[1], settings(args)).await?;
    out.ok()
}

fn settings(args: Args<'_>) -> Outcome<Settings> {
    let positive = |index, fault: &'static str| {
        args.integer(index).and_then(|size| u32::try_from(size).ok()).filter(|&size| size > 0).ok_or(fault)
    };
    let k = positive(2, "TopK: invalid k")?;
    let ([width, depth], decay) = match args.len() {
        3 => DEFAULT_SHAPE,
        _ => {
            let shape =
                [positive(3, "TopK: invalid width")?, positive(4, "TopK: invalid depth")?].map(u64::from);
            let decay = args.float(5).filter(|&decay| decay > 0.0 && decay <= 1.0);
            (shape, decay.ok_or("TopK: invalid decay value. must be '<= 1' & '> 0'")?)
        }
    };
    let least = MIN_COUNTER_BYTES.max(u64::from(k) * MIN_COUNTER_BYTES_PER_KEY);
    let (bytes, rows) =
        ((width * depth).saturating_mul(BUCKET_BYTES).max(least), Kind::Compact.facts().default_depth);
    let size =
        Size::Shape { width: (bytes / 8 / u64::from(rows)).try_into().unwrap_or(u32::MAX), depth: rows };
    let redis = Some(RedisShape { width, depth, cell_bytes: None, decay_bits: Some(decay.to_bits()) });
    Ok(Settings {
        redis,
        ..Settings::default().size(size).top_k(k).key_bytes(KEY_BYTES.max(MIN_TEXT_BYTES / k))
    })
}

pub async fn list(session: &Session, args: Args<'_>, out: &mut Writer) -> Outcome {
    if args.len() != 2 && args.len() != 3 {
        return Err(Failure::arity("TOPK.LIST"));
    }
    // Redis takes any beginning of the word.
    let has_counts = match args.get(2) {
        Some(word) if !b"WITHCOUNT".starts_with(&word.to_ascii_uppercase()) => {
            return Err("WITHCOUNT keyword expected".into());
        }
        word => word.is_some(),
    };
    let call = session.begin().await?;
    session.describe(&call, &args[1], Family::TopK).await?;
    let top = call.execute(GetTop { name: session.name(&args[1])?, request: TopRequest::default() }).await?;
    out.array(top.keys.len() << u8::from(has_counts));
    for row in top.keys {
        out.bulk(row.key);
        if has_counts {
            out.integer(row.count.estimate);
        }
    }
    Ok(())
}

pub async fn info(session: &Session, args: Args<'_>, out: &mut Writer) -> Outcome {
    if args.len() != 2 {
        return Err(Failure::arity("TOPK.INFO"));
    }
    let spec = session.describe(&session.begin().await?, &args[1], Family::TopK).await?.spec;
    let RedisShape { width, depth, decay_bits, .. } = shape_of(&spec);
    out.map(4);
    out.field("k").integer(spec.top_k().into());
    out.field("width").integer(width as i64);
    out.field("depth").integer(depth as i64);
    out.field("decay").fraction(decay_bits.map_or(1.0, f64::from_bits));
    Ok(())
}
