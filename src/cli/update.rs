//! `oftener update`

use std::time::Duration;

use anyhow::Result;
use clap::{ArgGroup, Args};

use super::{Globals, describe, values};
use crate::client::{self, Durability};

/// Change a sketch's durability or time to live
#[derive(Args)]
#[command(group = ArgGroup::new("change").required(true).multiple(true), after_help = "Example:\n  oftener update clicks --ttl 1h")]
pub struct Update {
    name: String,
    /// Acknowledge inserts after fsync, or before it and fsync within a second
    #[arg(long, group = "change", value_parser = values::durability())]
    durability: Option<Durability>,
    /// Delete the sketch after this long from now
    #[arg(long, group = "change", value_name = "TIME", value_parser = values::duration)]
    ttl: Option<Duration>,
    /// Keep the sketch for good
    #[arg(long, group = "change", conflicts_with = "ttl")]
    no_ttl: bool,
}

impl Update {
    pub async fn run(self, globals: &Globals) -> Result<()> {
        let ttl = (self.no_ttl || self.ttl.is_some()).then_some(self.ttl);
        let update = client::Update { durability: self.durability, ttl };
        describe::confirm("updated", &globals.connect().await?.update(&self.name, update).await?, globals)
    }
}
