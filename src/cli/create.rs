//! `oftener create`

use std::time::Duration;

use anyhow::Result;
use clap::Args;

use super::{Globals, describe, values};
use crate::client::{Durability, NewSketch};
use crate::sketch::{Kind, Settings, Size};

/// Create a sketch
#[derive(Args)]
#[command(after_help = "Example:\n  oftener create clicks --memory 256KiB --top-k 500")]
pub struct Create {
    name: String,
    /// How to count
    #[arg(long, default_value_t, value_parser = values::kind())]
    kind: Kind,
    /// A cap on all that the sketch holds, key table included [default: 1MiB]
    #[arg(long, value_name = "SIZE", value_parser = values::size, conflicts_with_all = ["width", "depth", "epsilon", "delta"])]
    memory: Option<u64>,
    /// 64-bit counters in a row, in place of --memory
    #[arg(long, requires = "depth", conflicts_with_all = ["epsilon", "delta"])]
    width: Option<u32>,
    /// Rows
    #[arg(long, requires = "width", conflicts_with_all = ["epsilon", "delta"])]
    depth: Option<u32>,
    /// The error allowed, as a share of the total weight, in place of --memory
    #[arg(long)]
    epsilon: Option<f64>,
    /// The chance of a larger error
    #[arg(long, requires = "epsilon", default_value_t = 0.01)]
    delta: f64,
    /// How many of the heaviest keys to list; 0 for none [default: 100]
    #[arg(long, value_name = "K")]
    top_k: Option<u32>,
    /// Room for each listed key's text, on average [default: 64 to 1024, as memory allows]
    #[arg(long, value_name = "BYTES")]
    key_bytes: Option<u32>,
    /// The hash seed; sketches must share it to be merged
    #[arg(long, value_name = "N", default_value_t = 0)]
    seed: u64,
    /// Acknowledge inserts after fsync, or before it and fsync within a second
    #[arg(long, default_value = "sync", value_parser = values::durability())]
    durability: Durability,
    /// Delete the sketch after this long
    #[arg(long, value_name = "TIME", value_parser = values::duration)]
    ttl: Option<Duration>,
}

impl Create {
    pub async fn run(self, globals: &Globals) -> Result<()> {
        let Self { kind, top_k, key_bytes, seed, durability, ttl, delta, .. } = self;
        let size = (self.memory.map(Size::Memory))
            .or(self.width.zip(self.depth).map(|(width, depth)| Size::Shape { width, depth }))
            .or(self.epsilon.map(|epsilon| Size::Accuracy { epsilon, delta }))
            .unwrap_or(Settings::default().size);
        let new = NewSketch { settings: Settings { kind, size, top_k, key_bytes, seed }, durability, ttl };
        describe::confirm("created", &globals.connect().await?.create(&self.name, new).await?, globals)
    }
}
