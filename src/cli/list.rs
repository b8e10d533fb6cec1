//! `oftener list`

use anyhow::Result;
use bytesize::ByteSize;
use clap::Args;

use super::Globals;
use super::output::{print_json, print_table};
use crate::client::{Listing, SketchInfo};
use crate::json::{self, time};
use crate::progress::note;
use crate::text::grouped;

/// List the tenant's sketches
#[derive(Args)]
#[command(after_help = "Examples:\n  oftener list --tenant search\n  oftener list --prefix hour-")]
pub struct List {
    /// Only those whose names begin with this
    #[arg(long, value_name = "P")]
    prefix: Option<String>,
}

impl List {
    pub async fn run(self, globals: &Globals) -> Result<()> {
        let prefix = self.prefix.unwrap_or_default();
        let listing = globals.connect().await?.list_with_prefix(&prefix).await?;
        if listing == Listing::default() && !globals.json {
            note(match prefix.as_str() {
                "" => "no sketches yet; make one with `oftener create NAME`",
                _ => "no sketch has a name that begins with this",
            });
        }
        print(&listing, globals)
    }
}

fn print(listing: &Listing, globals: &Globals) -> Result<()> {
    if globals.json {
        listing.sketches.iter().try_for_each(|info| print_json(&json::Sketch::from(info)))?;
    } else if !listing.sketches.is_empty() {
        print_table(
            &["NAME", "KIND", ">MEMORY", ">TOTAL WEIGHT", "EXPIRES"],
            listing.sketches.iter().map(row).collect(),
        )?;
    }
    for info in listing.sketches.iter().filter(|_| !globals.json) {
        info.warnings.iter().for_each(|warning| note(format!("warning: {}: {warning}", info.name)));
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
