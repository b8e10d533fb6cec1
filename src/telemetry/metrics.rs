//! Every metric. Each label's values come from a fixed list, so their number is bounded.

use std::sync::LazyLock;
use std::time::Duration;

use opentelemetry::KeyValue;
use opentelemetry::metrics::{Counter, Gauge, Histogram};

use crate::resource::Quota;

const SECONDS: [f64; 15] =
    [0.00025, 0.0005, 0.001, 0.0025, 0.005, 0.01, 0.025, 0.05, 0.1, 0.25, 0.5, 1.0, 2.5, 10.0, 60.0];

pub struct Metrics {
    rpc_duration: Histogram<f64>,
    keys: Counter<u64>,
    quota_refusals: Counter<u64>,
    fsync_duration: Histogram<f64>,
    checkpoint_duration: Histogram<f64>,
    checkpoint_bytes: Counter<u64>,
    storage_failures: Counter<u64>,
    oracle_duration: Histogram<f64>,
    oracle_failures: Counter<u64>,
    oracle_keys: Counter<u64>,
    memory_used: Gauge<u64>,
    memory_limit: Gauge<u64>,
    pool_used: Gauge<u64>,
    pool_limit: Gauge<u64>,
    evictions: Counter<u64>,
    log_size: Gauge<u64>,
    sketches: Gauge<u64>,
    tenants: Gauge<u64>,
    damaged: Gauge<u64>,
    crowded: Gauge<u64>,
    drift: Gauge<f64>,
    tenants_near_quota: Gauge<u64>,
    stale_credentials: Gauge<u64>,
    cluster_trouble: Gauge<u64>,
}

/// How full the server is.
pub struct Levels {
    pub memory_used: u64,
    pub memory_limit: u64,
    pub log_bytes: u64,
    pub sketches: u64,
    pub tenants: u64,
    pub damaged: u64,
    pub crowded: u64,
    /// The largest of any sketch.
    pub drift: f64,
    /// Each shared pool's name, what is used of it, and its size.
    pub pools: Vec<(&'static str, u64, u64)>,
    pub tenants_near: Vec<(Quota, u64)>,
}

pub fn metrics() -> &'static Metrics {
    static METRICS: LazyLock<Metrics> = LazyLock::new(Metrics::new);
    &METRICS
}

fn label(name: &'static str, value: &'static str) -> [KeyValue; 1] {
    [KeyValue::new(name, value)]
}

impl Metrics {
    fn new() -> Self {
        let meter = opentelemetry::global::meter("oftener");
        let seconds = |name, help| {
            meter
                .f64_histogram(name)
                .with_unit("s")
                .with_description(help)
                .with_boundaries(SECONDS.into())
                .build()
        };
        let gauge = |name, unit, help| meter.u64_gauge(name).with_unit(unit).with_description(help).build();
        // A series that first appears at 1 shows no increase, so an alert would miss the first failure.
        let counter = |name, unit, help, key: &'static str, values: &[&'static str]| {
            let counter = meter.u64_counter(name).with_unit(unit).with_description(help).build();
            values.iter().for_each(|value| counter.add(0, &label(key, value)));
            if values.is_empty() {
                counter.add(0, &[]);
            }
            counter
        };
        let quotas: Vec<_> = Quota::ALL.iter().map(|quota| quota.name()).collect();
        Self {
            rpc_duration: seconds("oftener.rpc.duration", "Calls, from their start to their status"),
            keys: counter("oftener.keys", "", "Keys counted or answered", "operation", &["insert", "query"]),
            quota_refusals: counter(
                "oftener.quota.refusals",
                "",
                "Calls that a quota refused",
                "quota",
                &quotas,
            ),
            fsync_duration: seconds("oftener.fsync.duration", "Syncs of the log"),
            checkpoint_duration: seconds(
                "oftener.checkpoint.duration",
                "Checkpoints, each of which saves snapshots",
            ),
            checkpoint_bytes: counter(
                "oftener.checkpoint.written",
                "By",
                "Snapshots that checkpoints saved",
                "",
                &[],
            ),
            storage_failures: counter(
                "oftener.storage.failures",
                "",
                "Failed writes",
                "operation",
                &["log", "checkpoint"],
            ),
            oracle_duration: seconds("oftener.oracle.duration", "Calls of a model"),
            oracle_failures: counter(
                "oftener.oracle.failures",
                "",
                "Failed calls of a model",
                "fault",
                &["model", "oracle"],
            ),
            oracle_keys: counter(
                "oftener.oracle.keys",
                "",
                "Keys that needed a score",
                "source",
                &["cache", "model"],
            ),
            memory_used: gauge("oftener.memory.used", "By", "Sketches, models and working copies"),
            memory_limit: gauge("oftener.memory.limit", "By", "What they may take"),
            pool_used: gauge("oftener.pool.used", "By", "What tenants hold of a shared pool"),
            pool_limit: gauge("oftener.pool.limit", "By", "The size of a shared pool"),
            evictions: counter(
                "oftener.connections.evicted",
                "",
                "Connections closed to make room for others",
                "",
                &[],
            ),
            log_size: gauge("oftener.log.size", "By", "The log that a restart would replay"),
            sketches: gauge("oftener.sketches", "", "Sketches of all tenants"),
            tenants: gauge("oftener.tenants", "", "Tenants"),
            damaged: gauge(
                "oftener.damaged",
                "",
                "Sketches, models and tenants whose stored data is damaged",
            ),
            crowded: gauge(
                "oftener.sketches.crowded",
                "",
                "Sketches that have too many keys for their memory",
            ),
            drift: meter
                .f64_gauge("oftener.sketches.drift")
                .with_description(
                    "The largest share of a learned sketch's weight that goes elsewhere than it expects",
                )
                .build(),
            tenants_near_quota: gauge(
                "oftener.tenants.near_quota",
                "",
                "Tenants that use nine tenths of a quota",
            ),
            stale_credentials: gauge(
                "oftener.credentials.stale",
                "",
                "1 while changed files cannot be reloaded",
            ),
            cluster_trouble: gauge(
                "oftener.cluster.trouble",
                "",
                "1 while a server of a cluster has this trouble",
            ),
        }
    }

    pub(super) fn called(&self, method: &'static str, code: &'static str, took: Duration) {
        self.rpc_duration
            .record(took.as_secs_f64(), &[KeyValue::new("code", code), KeyValue::new("method", method)]);
    }

    pub fn inserted(&self, keys: usize) {
        self.keys.add(keys as u64, &label("operation", "insert"));
    }

    pub fn queried(&self, keys: usize) {
        self.keys.add(keys as u64, &label("operation", "query"));
    }

    pub fn refused(&self, quota: Quota) {
        self.quota_refusals.add(1, &label("quota", quota.name()));
    }

    pub fn evicted(&self) {
        self.evictions.add(1, &[]);
    }

    pub fn set_pool(&self, name: &'static str, used: u64, limit: u64) {
        self.pool_used.record(used, &label("pool", name));
        self.pool_limit.record(limit, &label("pool", name));
    }

    pub fn synced(&self, took: Duration) {
        self.fsync_duration.record(took.as_secs_f64(), &[]);
    }

    pub fn checkpointed(&self, bytes: u64, took: Duration) {
        self.checkpoint_bytes.add(bytes, &[]);
        self.checkpoint_duration.record(took.as_secs_f64(), &[]);
    }

    /// `log` or `checkpoint`.
    pub fn failed_to_write(&self, operation: &'static str) {
        self.storage_failures.add(1, &label("operation", operation));
    }

    /// A `fault` is the `model`'s or the `oracle`'s.
    pub fn called_model(&self, took: Duration, fault: Option<&'static str>) {
        self.oracle_duration.record(took.as_secs_f64(), &[]);
        fault.into_iter().for_each(|fault| self.oracle_failures.add(1, &label("fault", fault)));
    }

    pub fn scored(&self, keys: usize, by_model: usize) {
        self.oracle_keys.add((keys - by_model) as u64, &label("source", "cache"));
        self.oracle_keys.add(by_model as u64, &label("source", "model"));
    }

    pub fn set_levels(&self, levels: Levels) {
        self.memory_used.record(levels.memory_used, &[]);
        self.memory_limit.record(levels.memory_limit, &[]);
        self.log_size.record(levels.log_bytes, &[]);
        self.sketches.record(levels.sketches, &[]);
        self.tenants.record(levels.tenants, &[]);
        self.damaged.record(levels.damaged, &[]);
        self.crowded.record(levels.crowded, &[]);
        self.drift.record(levels.drift, &[]);
        levels.pools.into_iter().for_each(|(name, used, limit)| self.set_pool(name, used, limit));
        for (quota, tenants) in levels.tenants_near {
            self.tenants_near_quota.record(tenants, &label("quota", quota.name()));
        }
    }

    /// `no_quorum`, `no_fsync`, `low_space` or `halted`.
    pub fn set_cluster_trouble(&self, cause: &'static str, is_there: bool) {
        self.cluster_trouble.record(is_there.into(), &label("cause", cause));
    }

    pub fn set_stale(&self, files: &'static str, is_stale: bool) {
        self.stale_credentials.record(is_stale.into(), &label("files", files));
    }
}
