//! What can be changed about a sketch.

use std::time::Duration;

use clap::ArgGroup;
use serde::Deserialize;
use utoipa::ToSchema;

use super::{fields, values};
use crate::resource::{Durability, Update, UpdateAndModel};

/// The flags of `oftener update`. What is left out, or null, stays as it is.
#[derive(clap::Args, Deserialize, ToSchema)]
#[command(about = None, group = ArgGroup::new("change").required(true).multiple(true))]
#[serde(deny_unknown_fields, expecting = "an object")]
pub struct UpdateOptions {
    /// Acknowledge inserts after fsync, or before it and fsync within a second
    #[arg(long, group = "change", value_parser = values::durability())]
    #[serde(default, deserialize_with = "fields::durability")]
    #[schema(schema_with = fields::durability_schema)]
    durability: Option<Durability>,
    /// Delete the sketch after this long from now
    #[arg(long, group = "change", value_name = "TIME", value_parser = values::duration)]
    #[serde(default, deserialize_with = "fields::duration")]
    #[schema(value_type = Option<String>, examples("1h"))]
    ttl: Option<Duration>,
    /// Keep the sketch for good
    #[arg(long, group = "change", conflicts_with = "ttl")]
    #[serde(default)]
    no_ttl: bool,
    /// Grow or shrink a compact sketch, or a time window of lcms, to this cap. No count reads too low afterwards
    #[arg(long, group = "change", value_name = "SIZE", value_parser = values::size)]
    #[serde(default, deserialize_with = "fields::size")]
    #[schema(value_type = Option<fields::NumberOrText>, examples("4MiB"))]
    memory: Option<u64>,
    /// List this many of the heaviest keys from now on
    #[arg(long, group = "change", value_name = "K")]
    top_k: Option<u32>,
    /// Use this pushed model from now on, in lwcss or in a time window of lcms or optlcms. The counts stay
    #[arg(long, group = "change")]
    model: Option<String>,
}

impl UpdateOptions {
    /// An error names options as flags.
    pub fn update(&self) -> Result<UpdateAndModel, String> {
        let Self { durability, ttl, no_ttl, memory, top_k, .. } = *self;
        match (durability, ttl, no_ttl) {
            (None, None, false) if memory.is_none() && top_k.is_none() && self.model.is_none() => {
                Err("give something to change: --memory, --top-k, --model, --durability, --ttl or --no-ttl"
                    .into())
            }
            (_, Some(_), true) => Err("--ttl and --no-ttl contradict each other; give one".into()),
            _ => Ok(UpdateAndModel {
                update: Update { durability, ttl: (no_ttl || ttl.is_some()).then_some(ttl), memory, top_k },
                model: self.model.clone(),
            }),
        }
    }
}
