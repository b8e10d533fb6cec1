//! A cluster's heads in format 1, as release 0.1.0 stored them, and their translation to and from today's.
//!
//! postcard has no field names, so the order and the type of every field and variant here is the format. These types
//! must never change, and may hold only those of [`crate::state::v1`].

use std::collections::BTreeMap;

use serde::{Deserialize, Serialize};

use super::heads::{self, EntryHead, InsertsHead, LastChange, ValueHead};
use crate::format::Versioned;
use crate::state::v1::{Attributes, Receipt};

#[derive(Serialize, Deserialize)]
pub struct Entry {
    name: String,
    now: u64,
    action: Action,
}

#[derive(Serialize, Deserialize)]
enum Action {
    Inserts { layout: Option<u32>, plain_len: Option<u32> },
    Change { change: Change, basis: u64, receipt: Option<Receipt> },
    Add { receipt: Option<Receipt> },
    Restore,
}

#[derive(Serialize, Deserialize)]
enum Change {
    PutEmpty(Attributes),
    Put(Attributes),
    Update(Attributes),
    Remove,
    Fence,
}

#[derive(Serialize, Deserialize)]
pub struct Progress {
    position: u64,
    stamp: u64,
    resume_from: u64,
    bytes: u64,
    swept: u64,
    changed: BTreeMap<String, (u64, u64)>,
}

#[derive(Serialize, Deserialize)]
pub enum Value {
    Place { name: String, shard: u32, claim: Option<Claim> },
    Inline { name: String, snapshot: Vec<u8> },
    Filed { name: String, file: String },
    Snapshots { shard: u32, kept: Vec<Snapshot>, begun: u64 },
}

#[derive(Serialize, Deserialize)]
pub struct Claim {
    bytes: u64,
    model: Option<(String, [u8; 32])>,
}

#[derive(Serialize, Deserialize)]
pub struct Snapshot {
    file: String,
    position: u64,
    resume_from: u64,
    log_bytes: u64,
    time: u64,
}

/// What begins every heartbeat. Release 0.1.0 ignores whatever follows it.
#[derive(Serialize, Deserialize)]
pub struct Heartbeat {
    pub server: u64,
    pub shard: u32,
    pub max_memory: u64,
    /// For each tenant that has such quotas: its name, its keys since the last heartbeat, and its open streams.
    pub uses: Vec<(String, u64, u64)>,
}

impl Versioned for EntryHead {
    type V1 = Entry;
}

impl Versioned for heads::Progress {
    type V1 = Progress;
}

impl Versioned for ValueHead {
    type V1 = Value;
}

impl From<Entry> for EntryHead {
    fn from(Entry { name, now, action }: Entry) -> Self {
        let (action, basis, receipt) = match action {
            Action::Inserts { layout, plain_len } => {
                (heads::Action::Inserts(InsertsHead { layout, plain_len }), 0, None)
            }
            Action::Change { change, basis, receipt } => (change.into(), basis, receipt),
            Action::Add { receipt } => (heads::Action::Add(heads::AddHead::default()), 0, receipt),
            Action::Restore => (heads::Action::Restore(()), 0, None),
        };
        Self { name, now, idempotency: receipt.map(Into::into), basis, action: Some(action) }
    }
}

impl From<Change> for heads::Action {
    fn from(change: Change) -> Self {
        match change {
            Change::PutEmpty(attributes) => Self::Create(attributes.into()),
            Change::Put(attributes) => Self::Put(attributes.into()),
            Change::Update(attributes) => Self::Update(attributes.into()),
            Change::Remove => Self::Remove(()),
            Change::Fence => Self::Fence(()),
        }
    }
}

impl From<EntryHead> for Entry {
    fn from(EntryHead { name, now, idempotency, basis, action }: EntryHead) -> Self {
        let receipt = idempotency.map(Into::into);
        let action = match action.expect("a head that is written has an action") {
            heads::Action::Inserts(InsertsHead { layout, plain_len }) => {
                Action::Inserts { layout, plain_len }
            }
            heads::Action::Create(attributes) => {
                Action::Change { change: Change::PutEmpty(attributes.into()), basis, receipt }
            }
            heads::Action::Put(attributes) => {
                Action::Change { change: Change::Put(attributes.into()), basis, receipt }
            }
            heads::Action::Update(attributes) => {
                Action::Change { change: Change::Update(attributes.into()), basis, receipt }
            }
            heads::Action::Remove(()) => Action::Change { change: Change::Remove, basis, receipt },
            heads::Action::Fence(()) => Action::Change { change: Change::Fence, basis, receipt },
            heads::Action::Add(_) => Action::Add { receipt },
            heads::Action::Restore(()) => Action::Restore,
            heads::Action::DeleteCursor(()) | heads::Action::Resize(_) | heads::Action::Forget(()) => {
                unreachable!("a cluster refuses these while it writes format 1")
            }
        };
        Self { name, now, action }
    }
}

impl From<Progress> for heads::Progress {
    fn from(Progress { position, stamp, resume_from, bytes, swept, changed }: Progress) -> Self {
        let changed =
            changed.into_iter().map(|(name, (position, time))| (name, LastChange { position, time }));
        Self { position, stamp, resume_from, bytes, swept, changed: changed.collect(), forgotten: 0 }
    }
}

impl From<heads::Progress> for Progress {
    fn from(
        heads::Progress { position, stamp, resume_from, bytes, swept, changed, forgotten: _ }: heads::Progress,
    ) -> Self {
        let changed =
            changed.into_iter().map(|(name, LastChange { position, time })| (name, (position, time)));
        Self { position, stamp, resume_from, bytes, swept, changed: changed.collect() }
    }
}

impl From<Value> for ValueHead {
    fn from(value: Value) -> Self {
        let reservation = |Claim { bytes, model }| {
            let (model_name, model_digest) =
                model.map(|(name, digest)| (name, digest.into())).unwrap_or_default();
            heads::Reservation { bytes, model_name, model_digest }
        };
        let snapshot = |Snapshot { file, position, resume_from, log_bytes, time }| heads::Snapshot {
            file,
            position,
            resume_from,
            log_bytes,
            time,
        };
        let (name, value) = match value {
            Value::Place { name, shard, claim } => (
                name,
                heads::Value::Placement(heads::Placement { shard, reservation: claim.map(reservation) }),
            ),
            Value::Inline { name, snapshot } => (name, heads::Value::Inline(snapshot)),
            Value::Filed { name, file } => (name, heads::Value::File(file)),
            Value::Snapshots { shard, kept, begun } => {
                let kept = kept.into_iter().map(snapshot).collect();
                (String::new(), heads::Value::Snapshots(heads::Snapshots { shard, kept, begun, erased: 0 }))
            }
        };
        Self { name, value: Some(value) }
    }
}

impl From<ValueHead> for Value {
    fn from(ValueHead { name, value }: ValueHead) -> Self {
        let claim = |heads::Reservation { bytes, model_name, model_digest }| Claim {
            bytes,
            model: model_digest.try_into().ok().map(|digest| (model_name, digest)),
        };
        let snapshot = |heads::Snapshot { file, position, resume_from, log_bytes, time }| Snapshot {
            file,
            position,
            resume_from,
            log_bytes,
            time,
        };
        match value.expect("a head that is written has a value") {
            heads::Value::Placement(heads::Placement { shard, reservation }) => {
                Self::Place { name, shard, claim: reservation.map(claim) }
            }
            heads::Value::Inline(snapshot) => Self::Inline { name, snapshot },
            heads::Value::File(file) => Self::Filed { name, file },
            heads::Value::Snapshots(heads::Snapshots { shard, kept, begun, erased: _ }) => {
                Self::Snapshots { shard, kept: kept.into_iter().map(snapshot).collect(), begun }
            }
            heads::Value::Features(_) => unreachable!("the list of features is always written in format 2"),
        }
    }
}
