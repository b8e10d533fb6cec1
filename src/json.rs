//! Sketches and counts as JSON, for the command line and the console.

use std::time::SystemTime;

use base64::Engine;
use serde_json::{Value, json};

use crate::resource::SketchInfo;
use crate::sketch::{CONFIDENCE, Estimate, Routing};
use crate::text::escape;

pub fn time(time: SystemTime) -> String {
    humantime::format_rfc3339_seconds(time).to_string()
}

pub fn sketch_json(info: &SketchInfo) -> Value {
    let spec = &info.spec;
    let mut object = json!({
        "name": info.name,
        "tenant": info.tenant,
        "kind": spec.kind().name(),
        "memory_bytes": spec.memory_bytes(),
        "total_weight": info.total_weight,
        "confidence": CONFIDENCE,
        "width": spec.width(),
        "depth": spec.depth(),
        "top_k": spec.top_k(),
        "key_bytes": spec.key_bytes(),
        "window_seconds": spec.window().map(|length| length.as_secs_f64()),
        "panes": spec.panes(),
        "window_arrivals": spec.window_arrivals(),
        "max_error": spec.max_error(),
        "model": spec.model().map(|model| &model.name),
        "seed": spec.seed(),
        "durability": info.durability.name(),
        "shard": info.shard,
        "create_time": time(info.create_time),
        "expire_time": info.expire_time.map(time),
        "warnings": info.warnings,
    });
    info.routing.iter().for_each(|routing| object["routing"] = routing_json(routing));
    object
}

fn routing_json(routing: &Routing) -> Value {
    let partitions = routing.partitions.iter().map(|partition| {
        json!({
            "threshold": partition.threshold,
            "width": partition.width,
            "depth": partition.depth,
            "weight": partition.weight,
            "expected_share": partition.expected_share,
        })
    });
    let buckets = routing.buckets.map(|buckets| {
        json!({
            "threshold": buckets.threshold,
            "capacity": buckets.capacity,
            "used": buckets.used,
            "weight": buckets.weight,
            "expected_share": buckets.expected_share,
        })
    });
    json!({
        "model": routing.model.name,
        "model_digest": routing.model.hex(),
        "counters": routing.counters.name(),
        "queries": routing.queries.name(),
        "epsilon": routing.epsilon,
        "error_bound": routing.error_bound,
        "drift": routing.drift,
        "partitions": partitions.collect::<Vec<_>>(),
        "buckets": buckets,
    })
}

/// A key that is not UTF-8 is given escaped, and exactly in `key_base64`.
pub fn key_json<'a>(key: &[u8], fields: impl IntoIterator<Item = (&'a str, Value)>) -> Value {
    let text = str::from_utf8(key);
    let mut object = json!({ "key": text.map_or_else(|_| escape(key), str::to_owned) });
    fields.into_iter().for_each(|(field, value)| object[field] = value);
    if text.is_err() {
        object["key_base64"] = base64::engine::general_purpose::STANDARD.encode(key).into();
    }
    object
}

pub fn count_json(key: &[u8], count: Estimate) -> Value {
    let numbers = [("estimate", Some(count.estimate)), ("lower", count.lower), ("upper", count.upper)];
    let numbers = numbers.into_iter().filter_map(|(field, number)| Some((field, number?.into())));
    key_json(key, numbers.chain(count.degraded.then(|| ("degraded", true.into()))))
}
