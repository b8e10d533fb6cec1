//! The description of a sketch.

use serde::Serialize;
use utoipa::ToSchema;

use super::{Interval, time};
use crate::resource::SketchInfo;
use crate::sketch::{self, CONFIDENCE};

/// A sketch's settings and total weight. A setting that does not apply to it is null.
#[derive(Serialize, ToSchema)]
pub struct Sketch {
    name: String,
    tenant: String,
    kind: &'static str,
    /// The cap on all that it holds.
    memory_bytes: u64,
    /// The sum of all weights in it, or in its window.
    total_weight: i64,
    /// About how many distinct keys are in it, or in its window. It is absent if the sketch does not track that.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schema(nullable = false)]
    distinct_keys: Option<u64>,
    /// The least probability that a true count lies within its bounds.
    confidence: f64,
    /// 64-bit words in a row.
    width: u32,
    /// Rows.
    depth: u32,
    /// How many of the heaviest keys it lists.
    top_k: u32,
    /// The room for each listed key's text, on average.
    key_bytes: u32,
    window_seconds: Option<f64>,
    panes: Option<u32>,
    /// Each roll-up's step and how long it is kept, such as `1h:2d`.
    rollups: Vec<String>,
    /// How many of the heaviest groups have top lists.
    groups: Option<u32>,
    window_arrivals: Option<u64>,
    /// The most that an estimate of `wcss` or `lwcss` can be too high.
    max_error: Option<u64>,
    model: Option<String>,
    seed: u64,
    durability: &'static str,
    /// In a cluster, the shard that holds it.
    shard: Option<u32>,
    #[schema(format = DateTime)]
    create_time: String,
    #[schema(format = DateTime)]
    expire_time: Option<String>,
    /// Reasons to trust it less than when it was created.
    warnings: Vec<String>,
    #[serde(skip_serializing_if = "Option::is_none")]
    routing: Option<Routing>,
    #[serde(skip_serializing_if = "Option::is_none")]
    learning: Option<Learning>,
    #[serde(skip_serializing_if = "Option::is_none")]
    crowding: Option<Crowding>,
    /// If a period was asked about, the time that `total_weight` covers.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schema(nullable = false)]
    interval: Option<Interval>,
    /// With `stats`, the keys inserted since the server that holds it started. The difference of two readings gives a rate.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schema(nullable = false)]
    inserted_keys: Option<u64>,
}

impl Sketch {
    pub fn with_stats(info: &SketchInfo, has_stats: bool) -> Self {
        Self { inserted_keys: info.inserted_keys.0.filter(|_| has_stats), ..info.into() }
    }
}

/// Present if the sketch has too many keys for its memory.
#[derive(Serialize, ToSchema)]
struct Crowding {
    /// What a key that never occurred typically reads.
    unseen_estimate: i64,
    /// The memory in which the same keys would leave such a key at about 0.
    advised_memory_bytes: u64,
}

/// What a time window of `lcms` or `optlcms` has learned, as of its last finished pane.
#[derive(Serialize, ToSchema)]
struct Learning {
    /// How many keys have buckets, in which they are counted exactly.
    keys: u64,
    /// The share of the last finished pane's weight that went to such keys.
    weight_share: f64,
    /// The memory that the buckets take.
    bytes: u64,
    /// By how much that share has fallen below what it usually is.
    drift: f64,
}

/// Where `lcms` or `optlcms` without a time window sends its keys.
#[derive(Serialize, ToSchema)]
struct Routing {
    model: String,
    /// The SHA-256 of the model's file.
    model_digest: String,
    counters: &'static str,
    queries: &'static str,
    epsilon: f64,
    /// At most this share of the queries has an error above `epsilon` times the total weight.
    error_bound: f64,
    /// The share of the weight whose scores lie elsewhere than the sample's did.
    drift: f64,
    /// Lowest scores first.
    partitions: Vec<Partition>,
    buckets: Option<Buckets>,
}

/// The counters for one range of scores.
#[derive(Serialize, ToSchema)]
struct Partition {
    /// The lowest score that goes here.
    threshold: Option<f64>,
    width: u32,
    depth: u32,
    weight: i64,
    expected_share: f64,
}

/// The exact counters for the keys that score highest.
#[derive(Serialize, ToSchema)]
struct Buckets {
    /// The lowest score that goes here, or null if any does.
    threshold: Option<f64>,
    capacity: u64,
    used: u64,
    weight: i64,
    expected_share: f64,
}

impl From<&SketchInfo> for Sketch {
    fn from(info: &SketchInfo) -> Self {
        let spec = &info.spec;
        Self {
            name: info.name.clone(),
            tenant: info.tenant.clone(),
            kind: spec.kind().name(),
            memory_bytes: spec.memory_bytes(),
            total_weight: info.total_weight,
            distinct_keys: info.distinct_keys,
            crowding: info.crowding.map(|sketch::Crowding { unseen_estimate, advised_memory_bytes }| {
                Crowding { unseen_estimate, advised_memory_bytes }
            }),
            confidence: CONFIDENCE,
            width: spec.width(),
            depth: spec.depth(),
            top_k: spec.top_k(),
            key_bytes: spec.key_bytes(),
            window_seconds: spec.window().map(|length| length.as_secs_f64()),
            panes: spec.panes(),
            rollups: spec.rollups().iter().map(ToString::to_string).collect(),
            groups: spec.groups(),
            interval: info.interval.map(Into::into),
            window_arrivals: spec.window_arrivals(),
            max_error: spec.max_error(),
            model: spec.model().map(|model| model.name.clone()),
            seed: spec.seed(),
            durability: info.durability.name(),
            shard: info.shard,
            create_time: time(info.create_time),
            expire_time: info.expire_time.map(time),
            warnings: info.warnings.clone(),
            learning: info.learning.map(|sketch::Learning { keys, weight_share, bytes, drift }| Learning {
                keys,
                weight_share,
                bytes,
                drift,
            }),
            routing: info.routing.as_ref().map(Routing::from),
            inserted_keys: None,
        }
    }
}

impl From<&sketch::Routing> for Routing {
    fn from(routing: &sketch::Routing) -> Self {
        let partitions = routing.partitions.iter().map(|partition| Partition {
            threshold: partition.threshold.map(f64::from),
            width: partition.width,
            depth: partition.depth,
            weight: partition.weight,
            expected_share: partition.expected_share.into(),
        });
        let buckets = routing.buckets.map(|buckets| Buckets {
            threshold: Some(buckets.threshold.into()),
            capacity: buckets.capacity,
            used: buckets.used,
            weight: buckets.weight,
            expected_share: buckets.expected_share.into(),
        });
        Self {
            model: routing.model.name.clone(),
            model_digest: routing.model.hex(),
            counters: routing.counters.name(),
            queries: routing.queries.name(),
            epsilon: routing.epsilon,
            error_bound: routing.error_bound,
            drift: routing.drift,
            partitions: partitions.collect(),
            buckets,
        }
    }
}
