//! The heads of what a cluster keeps in JetStream, as protobuf messages.
//!
//! These are a stored format, under the same rules as [`crate::state::heads`]. In addition, all replicas must apply
//! an entry alike. So a field that changes how it is applied needs a feature, and may be written only once
//! [`super::features`] has enabled that.

use std::collections::BTreeMap;
use std::io;

use prost::{Message, Oneof};

use crate::format::{Format, Head, invalid_data};
use crate::sketch::{ModelId, Spec};
use crate::state::{Attributes, IdempotencyRecord};

/// Every message and shared snapshot begins with its format's number. Release 0.1.0 halts at any but 1.
pub fn take_format(bytes: &mut &[u8]) -> io::Result<Format> {
    match bytes.split_off_first() {
        Some(1) => Ok(Format::V1),
        Some(2) => Ok(Format::V2),
        Some(version @ 3..) => Err(invalid_data(format!(
            "it has version {version}, from a newer oftener, and this one knows up to 2; upgrade this server"
        ))),
        _ => Err(invalid_data("it has no version")),
    }
}

/// Begins an entry of a shard's log.
#[derive(Clone, PartialEq, Message)]
pub struct EntryHead {
    /// The sketch's stored name.
    #[prost(string, tag = "1")]
    pub name: String,
    /// The proposer's clock.
    #[prost(uint64, tag = "2")]
    pub now: u64,
    /// Inserts have their own, in their records.
    #[prost(message, optional, tag = "3")]
    pub idempotency: Option<IdempotencyRecord>,
    /// The position that the proposer had applied. See [`Action::is_conditional`].
    #[prost(uint64, tag = "4")]
    pub basis: u64,
    #[prost(oneof = "Action", tags = "5, 6, 7, 8, 9, 10, 11, 12, 13, 14, 15")]
    pub action: Option<Action>,
}

#[derive(Clone, Copy, PartialEq, Oneof)]
pub enum Action {
    #[prost(message, tag = "5")]
    Inserts(InsertsHead),
    /// A spec follows.
    #[prost(message, tag = "6")]
    Create(Attributes),
    /// An export follows.
    #[prost(message, tag = "7")]
    Put(Attributes),
    #[prost(message, tag = "8")]
    Update(Attributes),
    #[prost(message, tag = "9")]
    Remove(()),
    /// It does nothing but void the conditional entries that were planned before it. What follows is padding.
    #[prost(message, tag = "10")]
    Fence(()),
    /// An export follows, which is merged into the sketch as it is by then.
    #[prost(message, tag = "11")]
    Add(AddHead),
    /// A snapshot follows.
    #[prost(message, tag = "12")]
    Restore(()),
    /// The cursor's name follows. Format 1 cannot hold this action.
    #[prost(message, tag = "13")]
    DeleteCursor(()),
    /// A spec follows. The sketch as it is by then is merged into an empty one of that spec. Format 1 cannot hold it.
    #[prost(message, tag = "14")]
    Resize(Attributes),
    /// The keys' 64-bit hashes follow. Format 1 cannot hold it.
    #[prost(message, tag = "15")]
    Forget(()),
}

impl Action {
    /// Such an entry is void if another has changed the sketch since its basis, which its proposer did not know of.
    pub fn is_conditional(self) -> bool {
        !matches!(self, Action::Inserts(_) | Action::Add(_) | Action::Restore(()))
    }
}

#[derive(Clone, Copy, PartialEq, Message)]
pub struct AddHead {
    /// What the sketch's own counts are first multiplied by, if not by 1. Format 1 cannot hold it.
    #[prost(sint64, optional, tag = "1")]
    pub own_weight: Option<i64>,
}

/// For each insert there follow its stream's number or 0, a length, and a record as a single server logs it.
#[derive(Clone, Copy, PartialEq, Message)]
pub struct InsertsHead {
    /// The inserts' routes hold only for a sketch whose spec has this checksum.
    #[prost(fixed32, optional, tag = "1")]
    pub layout: Option<u32>,
    /// If it is set, all that follows is one zstd frame that decompresses to this length.
    #[prost(uint32, optional, tag = "2")]
    pub plain_len: Option<u32>,
}

/// How far a replica has come. A snapshot must hold this beside the sketches.
#[derive(Clone, PartialEq, Message)]
pub struct Progress {
    /// The last message that was applied.
    #[prost(uint64, tag = "1")]
    pub position: u64,
    /// JetStream's timestamp of that message, which tells it from another at the same position.
    #[prost(uint64, tag = "2")]
    pub stamp: u64,
    /// The first message that is needed to go on. It is before `position` if an entry was incomplete.
    #[prost(uint64, tag = "3")]
    pub resume_from: u64,
    /// The bytes of all messages so far. They count as if none were compressed, to stand for the time of a replay.
    #[prost(uint64, tag = "4")]
    pub bytes: u64,
    /// The log's time at which old request ids were last forgotten.
    #[prost(uint64, tag = "5")]
    pub swept: u64,
    /// The last conditional entry of each sketch that has had one lately.
    #[prost(btree_map = "string, message", tag = "6")]
    pub changed: BTreeMap<String, LastChange>,
    /// The last entry that forgot keys.
    #[prost(uint64, tag = "7")]
    pub forgotten: u64,
}

#[derive(Clone, Copy, PartialEq, Message)]
pub struct LastChange {
    #[prost(uint64, tag = "1")]
    pub position: u64,
    #[prost(uint64, tag = "2")]
    pub time: u64,
}

/// A value of the metadata store.
#[derive(Clone, PartialEq, Message)]
pub struct ValueHead {
    /// The stored name of the sketch, model or tenant that it is about, if any.
    #[prost(string, tag = "1")]
    pub name: String,
    #[prost(oneof = "Value", tags = "2, 3, 4, 5, 6")]
    pub value: Option<Value>,
}

#[derive(Clone, PartialEq, Oneof)]
pub enum Value {
    #[prost(message, tag = "2")]
    Placement(Placement),
    /// The snapshot of a tenant, or of a model that has been deleted.
    #[prost(bytes, tag = "3")]
    Inline(Vec<u8>),
    /// The file in the object store that holds a model's snapshot.
    #[prost(string, tag = "4")]
    File(String),
    #[prost(message, tag = "5")]
    Snapshots(Snapshots),
    #[prost(message, tag = "6")]
    Features(Features),
}

/// Which shard has a sketch.
#[derive(Clone, PartialEq, Message)]
pub struct Placement {
    #[prost(uint32, tag = "1")]
    pub shard: u32,
    /// It is made before the sketch is, and given up after the sketch has gone. Without it the placement is a
    /// tombstone, which leads late retries to the shard that remembers their ids.
    #[prost(message, optional, tag = "2")]
    pub reservation: Option<Reservation>,
}

/// What the other shards must know of a sketch, for quotas and to keep its model.
#[derive(Clone, PartialEq, Message)]
pub struct Reservation {
    #[prost(uint64, tag = "1")]
    pub bytes: u64,
    #[prost(string, tag = "2")]
    pub model_name: String,
    /// It is empty for a sketch without a model.
    #[prost(bytes, tag = "3")]
    pub model_digest: Vec<u8>,
}

impl Reservation {
    pub fn of(spec: &Spec) -> Self {
        let (model_name, model_digest) =
            spec.model().map(|model| (model.name.clone(), model.digest.into())).unwrap_or_default();
        Self { bytes: spec.memory_bytes(), model_name, model_digest }
    }

    pub fn model(&self) -> Option<ModelId> {
        Some(ModelId::new(&self.model_name, self.model_digest[..].try_into().ok()?))
    }
}

/// The shared snapshots of one shard.
#[derive(Clone, PartialEq, Message)]
pub struct Snapshots {
    #[prost(uint32, tag = "1")]
    pub shard: u32,
    /// The latest comes first.
    #[prost(message, repeated, tag = "2")]
    pub kept: Vec<Snapshot>,
    /// When a server last began another snapshot, so that the other servers need not.
    #[prost(uint64, tag = "3")]
    pub begun: u64,
    /// The keys that entries up to this position forgot are no longer in JetStream.
    #[prost(uint64, tag = "4")]
    pub erased: u64,
}

/// `position`, `resume_from` and `log_bytes` are from the snapshot's [`Progress`].
#[derive(Clone, PartialEq, Message)]
pub struct Snapshot {
    #[prost(string, tag = "1")]
    pub file: String,
    #[prost(uint64, tag = "2")]
    pub position: u64,
    #[prost(uint64, tag = "3")]
    pub resume_from: u64,
    #[prost(uint64, tag = "4")]
    pub log_bytes: u64,
    #[prost(uint64, tag = "5")]
    pub time: u64,
}

/// In the metadata store, the features that servers may write. In a heartbeat, those that its sender can read.
#[derive(Clone, PartialEq, Message)]
pub struct Features {
    #[prost(string, repeated, tag = "1")]
    pub names: Vec<String>,
}

impl Features {
    pub fn of_this_version() -> Self {
        Self { names: crate::format::FEATURES.iter().map(|&name| name.into()).collect() }
    }
}

impl Head for EntryHead {}
impl Head for Progress {}
impl Head for Features {}

impl Head for ValueHead {
    /// A server that lacks an enabled feature halts when it reads this value, before it meets an entry that uses it.
    fn required_features(&self) -> Vec<String> {
        match &self.value {
            Some(Value::Features(features)) => features.names.clone(),
            _ => Vec::new(),
        }
    }
}
