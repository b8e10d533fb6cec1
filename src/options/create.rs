//! The options of a new sketch.

use std::time::Duration;

use serde::Deserialize;
use utoipa::ToSchema;

use super::fields::{self, NumberOrText};
use super::values::{self, Window};
use crate::json::TextKeys;
use crate::resource::{Durability, NewSketch};
use crate::sketch::{Kind, Queries, Rollup, Settings, Size, Tuning};

const DEFAULT_DELTA: f64 = 0.01;
const LEARNED: &str = "Options of lcms and optlcms";

/// The flags of `oftener create`. Without any, the sketch is `compact` in 1 MiB, and lists the top 100 keys.
#[derive(clap::Args, Deserialize, ToSchema)]
#[command(about = None)]
#[serde(deny_unknown_fields, expecting = "an object")]
pub struct CreateOptions {
    /// How to count [default: compact]
    #[arg(long, value_parser = values::kind())]
    #[serde(default, deserialize_with = "fields::kind")]
    #[schema(schema_with = fields::kind_schema)]
    kind: Option<Kind>,
    /// A cap on all that the sketch holds, key table included [default: 1MiB]
    #[arg(long, value_name = "SIZE", value_parser = values::size, conflicts_with_all = ["width", "depth", "delta"])]
    #[serde(default, deserialize_with = "fields::size")]
    #[schema(value_type = Option<NumberOrText>, examples("256KiB"))]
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
    /// The chance of a larger error [default: 0.01]
    #[arg(long, requires = "epsilon")]
    delta: Option<f64>,
    /// How many of the heaviest keys to list; 0 for none [default: 100, or 10 for each group]
    #[arg(long, value_name = "K")]
    top_k: Option<u32>,
    /// Room for each listed key's text, on average [default: 64 to 1024, as memory allows]
    #[arg(long, value_name = "BYTES")]
    key_bytes: Option<u32>,
    /// Count only the last TIME, such as 5m or 30d; or for wcss and lwcss the last N arrivals [default for them: 100000]
    #[arg(long, value_name = "TIME|N", value_parser = values::window, allow_negative_numbers = true)]
    #[serde(default, deserialize_with = "fields::window")]
    #[schema(value_type = Option<NumberOrText>, examples("5m"))]
    window: Option<Window>,
    /// The parts that the window is cut into; counts expire a part at a time [default: 30, 12 or 6, as memory allows]
    #[arg(long, value_name = "N", requires = "window")]
    panes: Option<u32>,
    /// Also keep panes of length STEP for the time KEEP, such as 1h:2d, in the same memory. Up to 4 may be given
    #[arg(long, value_name = "STEP:KEEP", requires = "window", value_parser = values::rollup)]
    #[serde(default, alias = "rollups", deserialize_with = "fields::rollups")]
    #[schema(value_type = Option<Vec<String>>, max_items = 4, examples(json!(["1h:2d", "1d:90d"])))]
    rollup: Vec<Rollup>,
    /// Count pairs of group and key, with a top list for each of the N heaviest groups
    #[arg(long, value_name = "N")]
    groups: Option<u32>,
    /// Whether to estimate how many distinct keys there are, for up to 3% of the memory [default: only for compact, and a window of lcms]
    #[arg(long, value_name = "true|false", num_args = 0..=1, default_missing_value = "true", require_equals = true, hide_possible_values = true)]
    distinct: Option<bool>,
    /// The hash seed; sketches must share it to be merged [default: 0]
    #[arg(long, value_name = "N")]
    seed: Option<u64>,
    /// Acknowledge inserts after fsync, or before it and fsync within a second [default: sync]
    #[arg(long, value_parser = values::durability())]
    #[serde(default, deserialize_with = "fields::durability")]
    #[schema(schema_with = fields::durability_schema)]
    durability: Option<Durability>,
    /// Delete the sketch after this long
    #[arg(long, value_name = "TIME", value_parser = values::duration)]
    #[serde(default, deserialize_with = "fields::duration")]
    #[schema(value_type = Option<String>, examples("1h"))]
    ttl: Option<Duration>,
    /// A pushed model: lcms and optlcms need one unless they have a time window, and lwcss and meta may have one
    #[arg(long)]
    model: Option<String>,
    /// In a cluster, the shard to hold it [default: the one with the most room]
    #[arg(long, value_name = "N")]
    shard: Option<u32>,
    /// Whose counters the partitions use; cms is as in the papers [default: compact]
    #[arg(long, value_name = "KIND", value_parser = values::counters(), help_heading = LEARNED)]
    #[serde(default, deserialize_with = "fields::kind")]
    #[schema(schema_with = fields::counters_schema)]
    counters: Option<Kind>,
    /// Whether all distinct keys will be asked about alike, or each as often as it occurs [default: uniform]
    #[arg(long, value_parser = values::queries(), help_heading = LEARNED)]
    #[serde(default, deserialize_with = "fields::queries")]
    #[schema(schema_with = fields::queries_schema)]
    queries: Option<Queries>,
    /// The most partitions that optlcms may have [default: 10]
    #[arg(long, value_name = "N", help_heading = LEARNED)]
    partitions: Option<u32>,
    /// A piece of the stream, in order, from which lcms or optlcms without a time window is laid out
    #[arg(skip)]
    #[schema(value_type = Option<Vec<String>>, max_items = 100_000)]
    pub sample: Option<TextKeys>,
}

impl CreateOptions {
    /// The caller adds the sample, which the command line reads from a file. An error names options as flags.
    pub fn new_sketch(&self, has_sample: bool) -> Result<NewSketch, String> {
        let Self { top_k, key_bytes, panes, counters, queries, partitions, ttl, shard, .. } = *self;
        let (kind, model) = (self.kind.unwrap_or_default(), self.model.clone());
        let tuning = Tuning { counters, queries, partitions, epsilon: self.memory.and(self.epsilon) };
        if kind.is_routed() && self.window.is_none() && (model.is_none() || !has_sample) {
            return Err(format!(
                "--kind {kind} needs --model and --sample, or else a --window such as 30m, in which it learns by itself; \
                 `oftener train oracle` and `oftener model push` make a model"
            ));
        }
        if !kind.is_routed() && has_sample {
            return Err(format!("--sample is only for --kind lcms and optlcms, not {kind}"));
        }
        if !kind.is_routed() && !kind.counts_arrivals() && tuning.epsilon.is_some() {
            return Err(format!("--epsilon and --memory both set the size of {kind}; give one"));
        }
        let (window, arrivals) = match self.window {
            Some(Window::Time(length)) => (Some(length), None),
            Some(Window::Arrivals(arrivals)) => (None, Some(arrivals)),
            None => (None, None),
        };
        let (size, seed) = (self.size()?, self.seed.unwrap_or_default());
        let settings = Settings {
            kind,
            size,
            top_k,
            key_bytes,
            seed,
            tuning,
            window,
            panes,
            arrivals,
            distinct: self.distinct,
            rollups: self.rollup.iter().copied().collect(),
            groups: self.groups,
            ..Settings::default()
        };
        Ok(NewSketch {
            settings,
            durability: self.durability.unwrap_or_default(),
            ttl,
            model,
            sample: None,
            shard,
        })
    }

    fn size(&self) -> Result<Size, &'static str> {
        match (self.memory, self.width, self.depth, self.epsilon, self.delta) {
            (None, None, None, None, None) => Ok(Settings::default().size),
            (Some(bytes), None, None, _, None) => Ok(Size::Memory(bytes)),
            (None, Some(width), Some(depth), None, None) => Ok(Size::Shape { width, depth }),
            (None, None, None, Some(epsilon), delta) => {
                Ok(Size::Accuracy { epsilon, delta: delta.unwrap_or(DEFAULT_DELTA) })
            }
            _ => Err(
                "give the size in one way: --memory; --width and --depth; or --epsilon, with or without --delta",
            ),
        }
    }
}
