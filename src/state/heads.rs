//! The heads of log records, snapshots and backups, as protobuf messages.
//!
//! These are a stored format. A field may be added under a new number, but none may be renumbered or given another
//! meaning. If an older reader must not skip the new field, the head's `required_features` must name a feature.

use std::collections::BTreeMap;

use prost::{Message, Oneof};

use crate::format::Head;

/// A request as the dedup table remembers it, so that a retry is not applied again.
#[derive(Clone, Copy, PartialEq, Message)]
pub struct IdempotencyRecord {
    /// The two halves of the request id's XXH3-128 hash.
    #[prost(fixed64, tag = "1")]
    pub id_low: u64,
    #[prost(fixed64, tag = "2")]
    pub id_high: u64,
    /// The batch's number in its producer session, from 1. It is 0 for a request that stands alone.
    #[prost(uint64, tag = "3")]
    pub sequence: u64,
    /// A hash of what was asked, so that an id that is used again by mistake is an error and not a silent loss.
    #[prost(fixed32, tag = "4")]
    pub fingerprint: u32,
    /// All times here are milliseconds since 1970.
    #[prost(uint64, tag = "5")]
    pub time: u64,
    /// What the reply to an insert said, for the reply to its duplicate. It is set when the insert is applied.
    #[prost(uint32, tag = "6")]
    pub late_keys: u32,
}

/// What a server knows about a sketch beside its spec and its counts.
#[derive(Clone, Copy, PartialEq, Message)]
pub struct Attributes {
    /// Whether inserts are acknowledged before fsync.
    #[prost(bool, tag = "1")]
    pub is_async: bool,
    #[prost(uint64, tag = "2")]
    pub created: u64,
    #[prost(uint64, optional, tag = "3")]
    pub expires: Option<u64>,
}

/// What is stored beside a model's file.
#[derive(Clone, PartialEq, Message)]
pub struct ModelHead {
    #[prost(uint64, tag = "1")]
    pub created: u64,
    /// The model's scores for the first probe keys.
    #[prost(float, repeated, tag = "2")]
    pub canaries: Vec<f32>,
    /// The file's CRC-32, so that a part lost from the log is noticed.
    #[prost(fixed32, tag = "3")]
    pub checksum: u32,
}

/// All that is stored about a tenant.
#[derive(Clone, PartialEq, Message)]
pub struct TenantRecord {
    #[prost(uint64, tag = "1")]
    pub created: u64,
    /// The limit of each quota that is set, by the quota's name.
    #[prost(btree_map = "string, uint64", tag = "2")]
    pub limits: BTreeMap<String, u64>,
    #[prost(message, repeated, tag = "3")]
    pub tokens: Vec<StoredToken>,
}

#[derive(Clone, PartialEq, Message)]
pub struct StoredToken {
    #[prost(fixed64, tag = "1")]
    pub id: u64,
    /// The SHA-256 of the secret.
    #[prost(bytes, tag = "2")]
    pub hash: Vec<u8>,
    #[prost(string, tag = "3")]
    pub role_name: String,
    #[prost(string, tag = "4")]
    pub description: String,
    #[prost(uint64, tag = "5")]
    pub created: u64,
}

/// Begins a record of a single server's log, and each insert within an entry of a cluster's log.
#[derive(Clone, PartialEq, Message)]
pub struct RecordHead {
    #[prost(message, optional, tag = "1")]
    pub idempotency: Option<IdempotencyRecord>,
    #[prost(oneof = "Action", tags = "2, 3, 4, 5, 6, 7, 8, 9, 10, 11")]
    pub action: Option<Action>,
}

#[derive(Clone, PartialEq, Oneof)]
pub enum Action {
    #[prost(message, tag = "2")]
    Insert(InsertHead),
    /// Makes the sketch an empty one. Its spec follows, and then its [`KeptCursors`].
    #[prost(message, tag = "3")]
    Create(Attributes),
    /// The next part of an export or of a model's file follows. The flag is set for the first part.
    #[prost(bool, tag = "4")]
    Part(bool),
    /// Makes the sketch the export that the parts before this record spell. Its [`KeptCursors`] follow.
    #[prost(message, tag = "5")]
    PutSketch(Attributes),
    #[prost(message, tag = "6")]
    Update(Attributes),
    #[prost(message, tag = "7")]
    Remove(()),
    /// Makes the model the file that the parts before this record spell.
    #[prost(message, tag = "8")]
    PutModel(ModelHead),
    #[prost(message, tag = "9")]
    PutTenant(TenantRecord),
    #[prost(string, tag = "10")]
    DeleteCursor(String),
    #[prost(message, tag = "11")]
    Forget(ForgottenKeys),
}

/// It is followed by the keys' 16-bit lengths, their 64-bit weights and event times if they have any, their text, the
/// groups' 16-bit lengths and text, and a byte for each key's route if they have any. So a replay needs neither the oracle nor a clock.
#[derive(Clone, PartialEq, Message)]
pub struct InsertHead {
    #[prost(uint32, tag = "1")]
    pub keys: u32,
    #[prost(bool, tag = "2")]
    pub is_weighted: bool,
    #[prost(bool, tag = "3")]
    pub is_timed: bool,
    #[prost(bool, tag = "4")]
    pub is_routed: bool,
    /// The server's clock, for a sketch with a time window.
    #[prost(uint64, optional, tag = "5")]
    pub now: Option<u64>,
    /// Format 1 cannot hold a cursor's move.
    #[prost(message, optional, boxed, tag = "6")]
    pub cursor: Option<Box<StoredMove>>,
    /// How many names of groups there are: none, one for all keys, or one for each. Format 1 cannot hold any.
    #[prost(uint32, tag = "7")]
    pub groups: u32,
}

/// A cursor's move. The expected position is logged too, because a replica checks it again.
#[derive(Clone, PartialEq, Message)]
pub struct StoredMove {
    #[prost(string, tag = "1")]
    pub name: String,
    #[prost(string, optional, tag = "2")]
    pub expected: Option<String>,
    #[prost(string, tag = "3")]
    pub position: String,
}

/// The cursors of a sketch that is being replaced. With them the record is all that a replay needs, even after damage.
#[derive(Clone, PartialEq, Message)]
pub struct KeptCursors {
    #[prost(btree_map = "string, string", tag = "1")]
    pub cursors: BTreeMap<String, String>,
}

/// Only the keys' hashes are logged, since their text is what must go.
#[derive(Clone, PartialEq, Message)]
pub struct ForgottenKeys {
    #[prost(fixed64, repeated, tag = "1")]
    pub hashes: Vec<u64>,
}

/// Begins a snapshot. At most one of the first three fields is set. A sketch's export or a model's file follows.
#[derive(Clone, PartialEq, Message)]
pub struct SnapshotHead {
    #[prost(message, optional, tag = "1")]
    pub sketch: Option<Attributes>,
    #[prost(message, optional, tag = "2")]
    pub model: Option<ModelHead>,
    #[prost(message, optional, tag = "3")]
    pub tenant: Option<TenantRecord>,
    /// The dedup table, the least recently used record first.
    #[prost(message, repeated, tag = "4")]
    pub dedup: Vec<IdempotencyRecord>,
    /// The position of each of a sketch's cursors, by its name.
    #[prost(btree_map = "string, string", tag = "5")]
    pub cursors: BTreeMap<String, String>,
}

/// Begins each snapshot in a backup, and ends each section.
#[derive(Clone, PartialEq, Message)]
pub struct BackupHead {
    #[prost(oneof = "BackupItem", tags = "1, 2, 3")]
    pub item: Option<BackupItem>,
}

#[derive(Clone, PartialEq, Oneof)]
pub enum BackupItem {
    #[prost(message, tag = "1")]
    Snapshot(BackedUp),
    /// Ends the last section, which had this many snapshots.
    #[prost(uint64, tag = "2")]
    End(u64),
    /// Ends any other section, which had this many snapshots.
    #[prost(uint64, tag = "3")]
    More(u64),
}

#[derive(Clone, PartialEq, Message)]
pub struct BackedUp {
    #[prost(string, tag = "1")]
    pub name: String,
    #[prost(string, optional, tag = "2")]
    pub damage: Option<String>,
    /// Only the dedup table is left.
    #[prost(bool, tag = "3")]
    pub is_deleted: bool,
    /// The length of the snapshot that follows.
    #[prost(uint64, tag = "4")]
    pub bytes: u64,
}

impl Head for RecordHead {}
impl Head for SnapshotHead {}
impl Head for BackupHead {}
