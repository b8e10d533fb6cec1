//! `oftener create`

use std::path::PathBuf;
use std::time::Duration;

use anyhow::{Result, ensure};
use clap::Args;

use super::{Globals, describe, values};
use crate::client::{Durability, NewSketch};
use crate::eval::Window;
use crate::input::{Format, Input};
use crate::sketch::{Kind, Queries, Settings, Size, Tuning};

/// Create a sketch
#[derive(Args)]
#[command(after_help = "Examples:\n  oftener create clicks --memory 256KiB --top-k 500\n  \
                        oftener create packets --kind wcss --window 1000000 --epsilon 0.001\n  \
                        oftener create urls --kind optlcms --model urls --sample yesterday.txt")]
pub struct Create {
    name: String,
    /// How to count
    #[arg(long, default_value_t, value_parser = values::kind())]
    kind: Kind,
    /// A cap on all that the sketch holds, key table included [default: 1MiB]
    #[arg(long, value_name = "SIZE", value_parser = values::size, conflicts_with_all = ["width", "depth", "delta"])]
    memory: Option<u64>,
    /// 64-bit counters in a row, in place of --memory
    #[arg(long, requires = "depth", conflicts_with_all = ["epsilon", "delta"])]
    width: Option<u32>,
    /// Rows
    #[arg(long, requires = "width", conflicts_with_all = ["epsilon", "delta"])]
    depth: Option<u32>,
    /// The error allowed, as a share of the total weight or the window: in place of --memory, or for lcms, optlcms,
    /// wcss and lwcss beside it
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
    /// Count only the last TIME, such as 5m or 30d; or for wcss and lwcss the last N arrivals [default for them: 100000]
    #[arg(long, value_name = "TIME|N", value_parser = values::window, allow_negative_numbers = true)]
    window: Option<Window>,
    /// The parts that the window is cut into; counts expire a part at a time [default: 30, 12 or 6, as memory allows]
    #[arg(long, value_name = "N", requires = "window")]
    panes: Option<u32>,
    /// The hash seed; sketches must share it to be merged
    #[arg(long, value_name = "N", default_value_t = 0)]
    seed: u64,
    /// Acknowledge inserts after fsync, or before it and fsync within a second
    #[arg(long, default_value = "sync", value_parser = values::durability())]
    durability: Durability,
    /// Delete the sketch after this long
    #[arg(long, value_name = "TIME", value_parser = values::duration)]
    ttl: Option<Duration>,
    /// The pushed model that lcms and optlcms need, and that lwcss and meta may have
    #[arg(long)]
    model: Option<String>,
    /// In a cluster, the shard to hold it [default: the one with the most room]
    #[arg(long, value_name = "N")]
    shard: Option<u32>,
    #[command(flatten)]
    learned: Learned,
}

#[derive(Args)]
#[command(next_help_heading = "Options of lcms and optlcms")]
struct Learned {
    /// Keys like those to come, from which the sketch is laid out; - for standard input
    #[arg(long, value_name = "FILE")]
    sample: Option<PathBuf>,
    /// Whose counters the partitions use; cms is as in the papers [default: compact]
    #[arg(long, value_name = "KIND", value_parser = values::counters())]
    counters: Option<Kind>,
    /// Whether all distinct keys will be asked about alike, or each as often as it occurs [default: uniform]
    #[arg(long, value_parser = values::queries())]
    queries: Option<Queries>,
    /// The most partitions that optlcms may have [default: 10]
    #[arg(long, value_name = "N")]
    partitions: Option<u32>,
    #[command(flatten)]
    format: Format,
}

impl Create {
    pub async fn run(self, globals: &Globals) -> Result<()> {
        let Self { kind, top_k, key_bytes, seed, durability, ttl, delta, panes, model, .. } = self;
        let size = (self.memory.map(Size::Memory))
            .or(self.width.zip(self.depth).map(|(width, depth)| Size::Shape { width, depth }))
            .or(self.epsilon.map(|epsilon| Size::Accuracy { epsilon, delta }))
            .unwrap_or(Settings::default().size);
        let Learned { sample, counters, queries, partitions, format } = self.learned;
        let tuning = Tuning { counters, queries, partitions, epsilon: self.memory.and(self.epsilon) };
        let (window, arrivals) = match self.window {
            Some(Window::Time(length)) => (Some(length), None),
            Some(Window::Arrivals(arrivals)) => (None, Some(arrivals)),
            None => (None, None),
        };
        let settings =
            Settings { kind, size, top_k, key_bytes, seed, tuning, window, panes, arrivals, redis: None };
        ensure!(
            !kind.is_routed() || (model.is_some() && sample.is_some()),
            "--kind {kind} needs --model and --sample; `oftener train oracle` and `oftener model push` make a model"
        );
        ensure!(
            kind.is_routed() || sample.is_none(),
            "--sample is only for --kind lcms and optlcms, not {kind}"
        );
        ensure!(
            kind.is_routed() || kind.counts_arrivals() || tuning.epsilon.is_none(),
            "--epsilon and --memory both set the size of {kind}; give one"
        );

        let client = globals.connect().await?;
        let sample = match sample {
            Some(file) => Some(Input::open(&[file], format)?.tally().await?.sample()),
            None => None,
        };
        let new = NewSketch { settings, durability, ttl, model, sample, shard: self.shard };
        describe::confirm("created", &client.create(&self.name, new).await?, globals)
    }
}
