//! `oftener describe`, and how other commands show a sketch.

use std::io::{self, Write};
use std::time::SystemTime;

use anyhow::Result;
use bytesize::ByteSize;
use serde_json::{Value, json};

use super::output::{grouped, note, print_json};
use super::{Globals, values};
use crate::client::SketchInfo;
use crate::sketch::CONFIDENCE;

pub fn time(time: SystemTime) -> String {
    humantime::format_rfc3339_seconds(time).to_string()
}

pub fn to_json(info: &SketchInfo) -> Value {
    let spec = &info.spec;
    json!({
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
        "seed": spec.seed(),
        "durability": values::durability_name(info.durability),
        "create_time": time(info.create_time),
        "expire_time": info.expire_time.map(time),
    })
}

pub fn print(info: &SketchInfo, globals: &Globals) -> Result<()> {
    if globals.json {
        return Ok(print_json(&to_json(info))?);
    }
    let spec = &info.spec;
    let fields = [
        ("name", info.name.clone()),
        ("tenant", info.tenant.clone()),
        ("kind", spec.kind().to_string()),
        ("memory", format!("{} ({} bytes)", ByteSize(spec.memory_bytes()), grouped(spec.memory_bytes()))),
        ("total weight", grouped(info.total_weight)),
        ("confidence", format!("{}%", 100.0 * CONFIDENCE)),
        ("shape", format!("{} rows of {} words", spec.depth(), grouped(spec.width()))),
        ("top-k", format!("{} keys, with room for {} bytes each", grouped(spec.top_k()), spec.key_bytes())),
        ("seed", spec.seed().to_string()),
        ("durability", values::durability_name(info.durability).into()),
        ("created", time(info.create_time)),
        ("expires", info.expire_time.map_or("never".into(), time)),
    ];
    Ok(fields.iter().try_for_each(|(label, value)| writeln!(io::stdout(), "{label:<13} {value}"))?)
}

/// After a change: the sketch as JSON, or else a note.
pub fn confirm(done: &str, info: &SketchInfo, globals: &Globals) -> Result<()> {
    if globals.json {
        return print(info, globals);
    }
    let (kind, memory) = (info.spec.kind(), ByteSize(info.spec.memory_bytes()));
    note(format!("{done} {} ({kind}, {memory}, total weight {})", info.name, grouped(info.total_weight)));
    Ok(())
}
