//! `oftener list`

use anyhow::Result;
use bytesize::ByteSize;

use super::Globals;
use super::output::{print_json, print_table};
use crate::client::{Listing, SketchInfo};
use crate::json::{sketch_json, time};
use crate::progress::note;
use crate::text::grouped;

pub async fn run(globals: &Globals) -> Result<()> {
    let listing = globals.connect().await?.list().await?;
    if globals.json {
        listing.sketches.iter().try_for_each(|info| print_json(&sketch_json(info)))?;
    } else if !listing.sketches.is_empty() {
        print_table(
            &["NAME", "KIND", ">MEMORY", ">TOTAL WEIGHT", "EXPIRES"],
            listing.sketches.iter().map(row).collect(),
        )?;
    } else if listing == Listing::default() {
        note("no sketches yet; make one with `oftener create NAME`");
    }
    listing.damaged.iter().for_each(|damaged| note(format!("DATA_LOSS: {}", damaged.reason)));
    listing
        .unreachable
        .iter()
        .for_each(|name| note(format!("UNAVAILABLE: the shard of {name} does not answer")));
    listing.unknown.iter().for_each(|name| note(format!("note: only a newer oftener can describe {name}")));
    Ok(())
}

fn row(info: &SketchInfo) -> Vec<String> {
    vec![
        info.name.clone(),
        info.spec.kind().to_string(),
        ByteSize(info.spec.memory_bytes()).to_string(),
        grouped(info.total_weight),
        info.expire_time.map_or("never".into(), time),
    ]
}
