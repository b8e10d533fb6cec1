//! Tenants, sketches and models as callers see them, and the limits that both sides of the API know.

mod cursor;
mod name;
mod source;
mod spelling;
mod tenant;

use std::time::{Duration, SystemTime};

pub use cursor::CursorMove;
pub use name::{MAX_TENANT_BYTES, Name, check_tenant};
pub use source::Source;
#[cfg(feature = "server")]
pub use spelling::{MAX_REDIS_KEY_BYTES, redis_key_of};
pub use tenant::{NewToken, Quota, Quotas, Role, TenantInfo, TokenInfo, Usage};

use crate::sketch::{
    Crowding, Estimate, Eviction, Interval, Kind, Learning, ModelId, Routing, Sample, Settings, Spec,
};

/// It always exists.
pub const DEFAULT_TENANT: &str = "default";
pub const MAX_BATCH_KEYS: usize = 100_000;
/// The limit for messages that carry keys or an import.
pub const MAX_MESSAGE_BYTES: usize = 4 << 20;
pub const MAX_MODEL_BYTES: usize = 32 << 20;
pub const MAX_FORGOTTEN_KEYS: usize = 10_000;
pub const MAX_MERGE_SOURCES: usize = 256;

/// A group of a cluster's servers that hold the same sketches, by its number.
pub type Shard = u32;
/// The metadata with which a read says that it may miss the latest writes.
pub const STALE_READS: &str = "oftener-accept-stale";

/// When an insert is acknowledged.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub enum Durability {
    /// A write is acknowledged after fsync.
    #[default]
    Sync,
    /// Once the operating system has it. That survives a crash of the server, but a power cut may take the
    /// last second.
    Async,
}

impl Durability {
    /// Its name on the command line.
    pub fn name(self) -> &'static str {
        match self {
            Durability::Sync => "sync",
            Durability::Async => "async",
        }
    }
}

/// How to create a sketch. [`Settings`] convert into it.
#[derive(Clone, Debug, Default, PartialEq)]
#[non_exhaustive]
pub struct NewSketch {
    /// Its kind and size.
    pub settings: Settings,
    /// When its inserts are acknowledged.
    pub durability: Durability,
    /// How long until it is deleted.
    pub ttl: Option<Duration>,
    /// The name of one of the tenant's models, which `lcms` and `optlcms` need and `lwcss` and `meta` may have.
    pub model: Option<String>,
    /// For `lcms` and `optlcms`: what the stream is expected to look like.
    pub sample: Option<Sample>,
    /// In a cluster, the shard that is to hold it, if not the one with the most room.
    pub shard: Option<u32>,
}

impl From<Settings> for NewSketch {
    fn from(settings: Settings) -> Self {
        Self { settings, ..Self::default() }
    }
}

/// What to change about a sketch. What is `None` stays.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct Update {
    /// The new durability.
    pub durability: Option<Durability>,
    /// The new time to live, from now. `Some(None)` keeps the sketch for good.
    pub ttl: Option<Option<Duration>>,
    /// The new cap on the memory of a `compact` sketch or a learning window. No count reads too low afterwards.
    pub memory: Option<u64>,
    /// The new length of the top list.
    pub top_k: Option<u32>,
}

/// An update, with the name of another model. [`Update`] cannot hold a name, since it is `Copy`.
#[derive(Clone, Default)]
pub struct UpdateAndModel {
    pub update: Update,
    pub model: Option<String>,
}

impl From<Update> for UpdateAndModel {
    fn from(update: Update) -> Self {
        Self { update, model: None }
    }
}

/// What a merge does with its destination.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum MergeMode {
    /// Add to its counts, or create it.
    Add,
    /// Replace its counts, or create it. It may be one of the sources.
    Replace,
    /// Like [`MergeMode::Replace`], but it must exist.
    Overwrite,
}

/// A new time for a sketch to expire, in milliseconds since 1970.
#[derive(Clone, Debug)]
pub struct Expiry {
    /// A time that has passed deletes the sketch.
    pub at: u64,
    /// Nothing changes unless the sketch's time so far is within these.
    pub only_if: std::ops::RangeInclusive<u64>,
}

impl Expiry {
    /// The time of a sketch that does not expire.
    pub const NEVER: u64 = u64::MAX;
}

/// What an import does with a sketch of the same name. In every mode a missing one is created.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub enum ImportMode {
    /// Refuse.
    #[default]
    Create,
    /// Replace its shape and counts.
    Replace,
    /// Add to its counts.
    Merge,
}

/// A sketch on a server.
#[derive(Clone, Debug, PartialEq)]
#[non_exhaustive]
pub struct SketchInfo {
    /// The tenant that owns it.
    pub tenant: String,
    /// Its name within the tenant.
    pub name: String,
    /// Its shape.
    pub spec: Spec,
    /// When its inserts are acknowledged.
    pub durability: Durability,
    /// The sum of all weights in it, or in its window.
    pub total_weight: i64,
    /// About how many distinct keys are in it, or in its window, if it tracks that.
    pub distinct_keys: Option<u64>,
    /// Present if it has too many keys for its memory. One of the warnings then says so too.
    pub crowding: Option<Crowding>,
    /// If a period was asked about, the time that the three fields above cover.
    pub interval: Option<Interval>,
    /// When it was created.
    pub create_time: SystemTime,
    /// When it will be deleted.
    pub expire_time: Option<SystemTime>,
    /// Where a learned sketch sends its keys.
    pub routing: Option<Routing>,
    /// What a time window of `lcms` or `optlcms` has learned.
    pub learning: Option<Learning>,
    /// In a cluster, the shard that holds it.
    pub shard: Option<u32>,
    /// Reasons to trust it less than when it was created.
    pub warnings: Vec<String>,
    pub(crate) inserted_keys: InsertedKeys,
}

/// How many keys a server has inserted into a sketch since the server started. Only `describe` and `list` report it.
#[derive(Clone, Copy, Debug, Default)]
pub struct InsertedKeys(pub Option<u64>);

/// The count differs between replicas and restarts, so it is left out when two descriptions of a sketch are compared.
impl PartialEq for InsertedKeys {
    fn eq(&self, _: &Self) -> bool {
        true
    }
}

/// Which of a tenant's sketches to list. The default is all.
#[derive(Clone, Default)]
pub struct NameFilter {
    /// What their names begin with.
    pub prefix: String,
    /// What their names have anywhere in them.
    pub contains: String,
}

impl NameFilter {
    pub fn beginning_with(prefix: &str) -> Self {
        Self { prefix: prefix.into(), contains: String::new() }
    }

    pub fn matches(&self, id: &str) -> bool {
        id.starts_with(&self.prefix) && id.contains(&self.contains)
    }
}

/// What a model is for.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub enum Task {
    /// A higher score means a heavier key. For `lcms` and `optlcms`.
    #[default]
    Oracle,
    /// A score above 0 means that the key will return within the window. For `lwcss`.
    NextArrival,
    /// The networks of a `meta` sketch.
    Meta,
}

impl Task {
    /// The command of `oftener train` that makes such a model.
    pub fn name(self) -> &'static str {
        match self {
            Task::Oracle => "oracle",
            Task::NextArrival => "next-arrival",
            Task::Meta => "meta",
        }
    }

    /// The task of the models that this kind takes.
    pub(crate) fn of(kind: Kind) -> Option<Self> {
        match kind {
            Kind::Lcms | Kind::OptLcms => Some(Task::Oracle),
            Kind::Lwcss => Some(Task::NextArrival),
            Kind::Meta => Some(Task::Meta),
            _ => None,
        }
    }
}

/// A model on a server.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct ModelInfo {
    /// The tenant that owns it.
    pub tenant: String,
    /// Its name within the tenant, and its digest.
    pub id: ModelId,
    /// What it is for.
    pub task: Task,
    /// The length of its file.
    pub size_bytes: u64,
    /// When it was pushed.
    pub create_time: SystemTime,
}

/// A sketch whose stored data is damaged, so that it is not served.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct DamagedSketch {
    /// Its name within the tenant.
    pub name: String,
    /// What was found.
    pub reason: String,
}

/// A tenant's sketches, in order of name.
#[derive(Clone, Debug, Default, PartialEq)]
#[non_exhaustive]
pub struct Listing {
    /// The sketches that are served.
    pub sketches: Vec<SketchInfo>,
    /// Those whose stored data is damaged.
    pub damaged: Vec<DamagedSketch>,
    /// In a cluster, the names of those whose shard does not answer.
    pub unreachable: Vec<String>,
    /// The names of those that only a newer client can describe. They can still be inserted into and queried.
    pub unknown: Vec<String>,
}

/// The acknowledgement of an insert.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct Inserted {
    /// Whether the request had been applied before, so that this time it changed nothing.
    pub repeated: bool,
    /// If asked for, what a query for the batch's keys gave straight afterwards.
    pub estimates: Vec<Estimate>,
    /// Keys that were not counted, as their event times are more than a window before the sketch's latest.
    pub late_keys: u64,
    /// If Redis's commands asked for them: each entry's running count, or the keys that left the list.
    pub(crate) counts: Vec<i64>,
    pub(crate) evictions: Vec<Eviction>,
}
