//! The values in the shared key-value bucket, and changing them.
//!
//! All keys of a tenant share one revision. So a check that spans shards, of a quota or of a model's use, still
//! holds when the value that it allowed is written.

use std::io;
use std::time::Duration;

use bytes::Bytes;
use parking_lot::Mutex;
use serde::{Deserialize, Serialize};

use super::entry::{self, VERSION};
use super::replica::CONTENDED;
use super::{APPLY_PATIENCE, Cluster, from_nats};
use crate::engine::Error;
use crate::engine::state::State;
use crate::engine::transfer::Capture;
use crate::nats::{Files, Message, Position, Stream};
use crate::resource::{Name, Shard};
use crate::sketch::{Millis, ModelId, Spec};
use crate::storage::invalid_data;

/// How long the note of something deleted is kept.
pub const VACANCY_LIFETIME: Duration = Duration::from_secs(3600);
/// Of a tenant or a model, so that its value fits a message.
const MAX_RECEIPTS: usize = 1000;
const MAX_ATTEMPTS: u32 = 12;

#[derive(Clone, Serialize, Deserialize)]
pub enum Value {
    /// A sketch's.
    Place {
        name: String,
        place: Place,
    },
    /// The snapshot of a tenant, or of a model that has been deleted.
    Inline {
        name: String,
        snapshot: Vec<u8>,
    },
    /// Where the snapshot of a model is.
    Filed {
        name: String,
        file: String,
    },
    Snapshots {
        shard: Shard,
        snapshots: Snapshots,
    },
}

#[derive(Clone, PartialEq, Serialize, Deserialize)]
pub struct Place {
    pub shard: Shard,
    /// Made before the sketch is, and given up after it has gone. The place stays a while for its request ids.
    pub claim: Option<Claim>,
}

/// What the other shards must know of a sketch.
#[derive(Clone, PartialEq, Serialize, Deserialize)]
pub struct Claim {
    pub bytes: u64,
    model: Option<(String, [u8; 32])>,
}

#[derive(Clone, Default, Serialize, Deserialize)]
pub struct Snapshots {
    /// The latest first.
    pub kept: Vec<Snapshot>,
    /// When a server last set about another, so that the rest need not.
    pub begun: Millis,
}

#[derive(Clone, Serialize, Deserialize)]
pub struct Snapshot {
    pub file: String,
    pub position: Position,
    pub resume_from: Position,
    /// Of the log up to it.
    pub log_bytes: u64,
    pub time: Millis,
}

impl Claim {
    pub fn of(spec: &Spec) -> Self {
        Self {
            bytes: spec.memory_bytes(),
            model: spec.model().map(|model| (model.name.clone(), model.digest)),
        }
    }

    pub fn model(&self) -> Option<ModelId> {
        self.model.as_ref().map(|(name, digest)| ModelId::new(name, *digest))
    }
}

#[derive(Clone, PartialEq, Eq, PartialOrd, Ord)]
pub enum Key {
    Named(Name),
    Snapshots(Shard),
}

impl Key {
    /// The key, and the pattern of those that share its revision. A dot would split a key, and a colon is not allowed.
    fn spelled(&self) -> (String, String) {
        let spell = |part: &str| part.replace('.', "/").replace(':', "=");
        match self {
            Key::Snapshots(shard) => (format!("snapshots.{shard}"), format!("snapshots.{shard}")),
            Key::Named(name) => {
                let (tenant, id) = (format!("tenants.{}", spell(name.tenant())), spell(name.id()));
                let key = match name {
                    _ if name.is_tenant() => format!("{tenant}.record"),
                    _ if name.is_model() => format!("{tenant}.models.{id}"),
                    _ => format!("{tenant}.sketches.{id}"),
                };
                (key, format!("{tenant}.>"))
            }
        }
    }

    /// With `expected` as the revision of its scope. `None` if that has moved on.
    pub async fn put(
        &self,
        bucket: &Stream,
        expected: Position,
        write: Write,
    ) -> io::Result<Option<Position>> {
        let (key, scope) = self.spelled();
        let bytes = postcard::to_extend(&write.value, vec![VERSION]).expect("plain data always encodes");
        bucket.put((&scope, expected), &key, bytes.into(), write.is_vacancy.then_some(VACANCY_LIFETIME)).await
    }

    pub async fn revision(&self, bucket: &Stream) -> io::Result<Position> {
        bucket.revision(&self.spelled().1).await
    }
}

pub struct Write {
    pub value: Value,
    is_vacancy: bool,
}

impl Write {
    pub fn place(name: &Name, place: Place) -> Self {
        Self { is_vacancy: place.claim.is_none(), value: Value::Place { name: name.as_str().into(), place } }
    }

    pub fn snapshots(shard: Shard, snapshots: Snapshots) -> Self {
        Self { value: Value::Snapshots { shard, snapshots }, is_vacancy: false }
    }

    /// Of a tenant or a model. A model's file is stored at once.
    pub fn state(name: &Name, mut state: State, files: &Files) -> io::Result<Self> {
        state.history.keep_latest(MAX_RECEIPTS);
        let (is_vacancy, is_model, name) =
            (!state.is_occupied(), state.model.is_some(), name.as_str().into());
        let snapshot = Capture::snapshot(&Mutex::new(state));
        let value = match is_model {
            true => Value::Filed { name, file: files.put("model", snapshot)? },
            false => Value::Inline { name, snapshot: snapshot.collect::<Vec<Bytes>>().concat() },
        };
        Ok(Self { value, is_vacancy })
    }
}

/// A value as it was read.
#[derive(Clone)]
pub struct Update {
    key: Key,
    pub value: Value,
    pub revision: Position,
    pub time: Millis,
}

impl Update {
    /// `None` for a barrier.
    pub fn read(message: &Message) -> io::Result<Option<Self>> {
        if message.payload.is_empty() {
            return Ok(None);
        }
        let value = postcard::from_bytes(entry::versioned(&message.payload)?).map_err(invalid_data)?;
        let key = match &value {
            Value::Snapshots { shard, .. } => Key::Snapshots(*shard),
            Value::Place { name, .. } | Value::Inline { name, .. } | Value::Filed { name, .. } => {
                Key::Named(Name::from_stored(name).map_err(invalid_data)?)
            }
        };
        Ok(Some(Self { key, value, revision: message.position, time: entry::millis(message) }))
    }

    pub fn key(&self) -> Key {
        self.key.clone()
    }
}

impl Cluster {
    /// Writes what `decide` makes of the catalogue as it stands, and waits until that is in effect here. Returns the
    /// key's new revision, if anything was written.
    pub(super) fn transact(
        &self,
        key: &Key,
        mut decide: impl FnMut() -> Result<Option<Write>, Error>,
    ) -> Result<Option<Position>, Error> {
        let bucket = &self.catalogue.stream;
        let reach = |revision| self.wait(self.reach(&self.catalogue, revision, APPLY_PATIENCE));
        with_retries(|| {
            let revision = self.wait(async { key.revision(bucket).await.map_err(from_nats) })?;
            reach(revision)?;
            let Some(write) = decide()? else { return Ok(None) };
            let written = self.wait(async { key.put(bucket, revision, write).await.map_err(from_nats) })?;
            reach(written.ok_or(CONTENDED)?).map(|()| written)
        })
    }
}

/// Tries again while another server came first, after pauses that grow and differ.
pub fn with_retries<T>(mut attempt: impl FnMut() -> Result<T, Error>) -> Result<T, Error> {
    for failures in 1..MAX_ATTEMPTS {
        match attempt() {
            Err(CONTENDED) => {
                std::thread::sleep(Duration::from_millis(rand::random_range(0..1 << failures.min(7))))
            }
            outcome => return outcome,
        }
    }
    attempt()
}
