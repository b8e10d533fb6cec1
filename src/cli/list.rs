//! `oftener list`

use anyhow::Result;
use bytesize::ByteSize;
use clap::Args;

use super::Globals;
use super::output::{print_json, print_table};
use crate::client::{Listing, SketchInfo};
use crate::json::{self, time};
use crate::progress::note;
use crate::resource::NameFilter;
use crate::text::grouped;

/// List the tenant's sketches
#[derive(Args)]
#[command(after_help = "Examples:\n  oftener list --tenant search\n  oftener list --prefix hour-")]
pub struct List {
    /// Only those whose names begin with this
    #[arg(long, value_name = "P")]
    prefix: Option<String>,
    /// Only those whose names have this anywhere in them
    #[arg(long, value_name = "TEXT")]
    contains: Option<String>,
}

impl List {
    pub async fn run(self, globals: &Globals) -> Result<()> {
        let is_filtered = self.prefix.is_some() || self.contains.is_some();
        let filter = NameFilter {
            prefix: self.prefix.unwrap_or_default(),
            contains: self.contains.unwrap_or_default(),
        };
        let listing = globals.connect().await?.list_matching(&filter).await?;
        if listing == Listing::default() && !globals.json {
            note(match is_filtered {
                true => "no sketch has such a name",
                false => "no sketches yet; make one with `oftener create NAME`",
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
