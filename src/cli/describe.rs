//! `oftener describe`, and how other commands show a sketch.

use std::io::{self, Write};
use std::time::Duration;

use anyhow::Result;
use bytesize::ByteSize;

use super::output::{print_json, print_table};
use super::{Globals, scope};
use crate::client::{Client, SketchInfo};
use crate::json::{self, time};
use crate::progress::note;
use crate::sketch::{CONFIDENCE, Kind, Learning, ModelId, Period, Routing, Spec};
use crate::text::{crowding_warning, grouped};

fn percent(share: f64) -> String {
    format!("{:.1}%", 100.0 * share)
}

fn print_learning(&Learning { keys, weight_share, bytes, drift }: &Learning, spec: &Spec) -> io::Result<()> {
    let learned = match keys {
        0 => "no keys; one gets a bucket when it recurs in enough panes to pay for it".into(),
        _ => format!(
            "{} keys in buckets, with {} of the weight, in {} ({} of the memory)",
            grouped(keys),
            percent(weight_share),
            ByteSize(bytes),
            percent(bytes as f64 / spec.memory_bytes() as f64)
        ),
    };
    print_fields(&[("learned", learned), ("drift", percent(drift))])
}

fn print_routing(routing: &Routing, total_weight: i64) -> io::Result<()> {
    let tolerance = routing.epsilon * total_weight as f64;
    print_fields(&[
        ("layout", format!("{} counters, for {} queries", routing.counters, routing.queries.name())),
        (
            "error bound",
            format!(
                "at most {:.3}% of queries are off by more than {tolerance:.1} (epsilon {:.2e})",
                100.0 * routing.error_bound,
                routing.epsilon
            ),
        ),
        ("drift", percent(routing.drift)),
    ])?;
    let row = |threshold: Option<f32>, holds: String, weight: i64, expected: f32| {
        let threshold = threshold.map_or("-inf".into(), |threshold| format!("{threshold:.3}"));
        vec![threshold, holds, percent(weight as f64 / total_weight.max(1) as f64), percent(expected.into())]
    };
    let partitions = routing.partitions.iter().map(|partition| {
        row(
            partition.threshold,
            shape(partition.depth, partition.width),
            partition.weight,
            partition.expected_share,
        )
    });
    let buckets = routing.buckets.map(|buckets| {
        let holds = format!("{} of {} unique buckets", grouped(buckets.used), grouped(buckets.capacity));
        row(Some(buckets.threshold), holds, buckets.weight, buckets.expected_share)
    });
    writeln!(io::stdout())?;
    print_table(&[">FROM SCORE", "COUNTED IN", ">WEIGHT", ">EXPECTED"], partitions.chain(buckets).collect())
}

fn shape(depth: u32, width: u32) -> String {
    format!("{depth} {} of {} words", if depth == 1 { "row" } else { "rows" }, grouped(width))
}

fn window(spec: &Spec) -> Option<String> {
    let of_time = spec.window().zip(spec.panes()).map(|(length, panes)| {
        format!("{} in {panes} panes, each with that shape and top-k", humantime::format_duration(length))
    });
    of_time.or_else(|| of_arrivals(spec))
}

fn of_arrivals(spec: &Spec) -> Option<String> {
    Some(format!(
        "the last {} arrivals, at most {} too high",
        grouped(spec.window_arrivals()?),
        grouped(spec.max_error()?)
    ))
}

fn print_fields(fields: &[(&str, String)]) -> io::Result<()> {
    fields.iter().try_for_each(|(label, value)| writeln!(io::stdout(), "{label:<13} {value}"))
}

pub fn print(info: &SketchInfo, globals: &Globals) -> Result<()> {
    if globals.json {
        return Ok(print_json(&json::Sketch::from(info))?);
    }
    let spec = &info.spec;
    let fields = [
        ("name", info.name.clone()),
        ("tenant", info.tenant.clone()),
        ("kind", spec.kind().to_string()),
        ("memory", format!("{} ({} bytes)", ByteSize(spec.memory_bytes()), grouped(spec.memory_bytes()))),
        ("total weight", grouped(info.total_weight)),
        (
            "distinct keys",
            info.distinct_keys.map_or("not tracked".into(), |keys| format!("about {}", grouped(keys))),
        ),
        ("confidence", format!("{}%", 100.0 * CONFIDENCE)),
        (
            "shape",
            match (&info.routing, info.learning) {
                (Some(_), _) => "see below".into(),
                (_, Some(_)) => format!("up to {}", shape(spec.depth(), spec.width())),
                _ => shape(spec.depth(), spec.width()),
            },
        ),
        ("top-k", format!("{} keys, with room for {} bytes each", grouped(spec.top_k()), spec.key_bytes())),
        ("window", window(spec).unwrap_or("none".into())),
        ("seed", spec.seed().to_string()),
        ("durability", info.durability.name().into()),
        ("created", time(info.create_time)),
        ("expires", info.expire_time.map_or("never".into(), time)),
    ];
    print_fields(&fields)?;
    let rollups = Vec::from_iter(spec.rollups().iter().map(ToString::to_string));
    let optional = [
        ("roll-ups", (!rollups.is_empty()).then(|| rollups.join(", "))),
        (
            "groups",
            spec.groups().map(|groups| format!("the {} heaviest each have that top-k", grouped(groups))),
        ),
        ("covers", info.interval.map(scope::spell)),
        ("shard", info.shard.map(|shard| shard.to_string())),
    ];
    print_fields(&Vec::from_iter(optional.into_iter().filter_map(|(label, value)| Some((label, value?)))))?;
    let built_in = (spec.kind() == Kind::Meta).then(|| "built in".into());
    spec.model()
        .map(ModelId::to_string)
        .or(built_in)
        .map_or(Ok(()), |model| print_fields(&[("model", model)]))?;
    info.learning.iter().try_for_each(|learning| print_learning(learning, spec))?;
    info.routing.iter().try_for_each(|routing| print_routing(routing, info.total_weight))?;
    info.warnings.iter().for_each(|warning| note(format!("warning: {warning}")));
    Ok(())
}

/// After a command that has counted or answered, says so if the sketch is crowded. Failing to ask is no error.
pub async fn warn_if_crowded(client: &Client, name: &str, period: Period, label: &str) {
    let client = client.clone().with_patience(Duration::ZERO);
    if let Ok(SketchInfo { spec, crowding: Some(crowding), .. }) = client.describe_during(name, period).await
    {
        note(format!("warning: {label}{}", crowding_warning(&spec, crowding)));
    }
}

/// Reports a change. With `--json` it prints the sketch, and otherwise a note.
pub fn confirm(done: &str, info: &SketchInfo, globals: &Globals) -> Result<()> {
    if globals.json {
        return print(info, globals);
    }
    let (kind, memory) = (info.spec.kind(), ByteSize(info.spec.memory_bytes()));
    let window = of_arrivals(&info.spec).map_or(String::new(), |window| format!("; {window}"));
    note(format!(
        "{done} {} ({kind}, {memory}, total weight {}{window})",
        info.name,
        grouped(info.total_weight)
    ));
    info.warnings.iter().for_each(|warning| note(format!("warning: {warning}")));
    Ok(())
}
