//! The keys of the metadata store, and their values as they are written and read.

use std::io;
use std::time::Duration;

use bytes::Bytes;
use parking_lot::Mutex;
use sha2::{Digest, Sha256};

use crate::cluster::entry;
use crate::cluster::heads::{self, Features, Placement, Snapshots, Value, ValueHead};
use crate::format::{self, Format, invalid_data};
use crate::nats::{Files, Message, Position, Stream};
use crate::resource::{Name, Shard};
use crate::sketch::Millis;
use crate::state::{Resource, State, snapshot};

/// How long JetStream keeps the value that says that something was deleted.
pub const TOMBSTONE_LIFETIME: Duration = Duration::from_secs(3600);
/// A tenant or a model remembers only this many request ids, so that its value fits one message.
const MAX_REMEMBERED_REQUESTS: usize = 1000;

#[derive(Clone, PartialEq, Eq, PartialOrd, Ord)]
pub enum Key {
    Named(Name),
    Snapshots(Shard),
    Features,
}

impl Key {
    /// The key in NATS, and the pattern of the keys that share its revision.
    fn subjects(&self) -> (String, String) {
        // A dot would split a key, and a colon is not allowed in one.
        let escape = |part: &str| part.replace('.', "/").replace(':', "=");
        match self {
            Key::Features => ("features".into(), "features".into()),
            Key::Snapshots(shard) => (format!("snapshots.{shard}"), format!("snapshots.{shard}")),
            Key::Named(name) => {
                let (tenant, id) = (format!("tenants.{}", escape(name.tenant())), escape(name.id()));
                let key = match name {
                    _ if name.is_tenant() => format!("{tenant}.record"),
                    _ if name.is_model() => format!("{tenant}.models.{id}"),
                    // A spelt Redis key is too long for a subject. No other name begins with a colon.
                    _ if !name.fits_format_1() => {
                        let digest: String =
                            Sha256::digest(name.id()).iter().map(|byte| format!("{byte:02x}")).collect();
                        format!("{tenant}.sketches.={digest}")
                    }
                    _ => format!("{tenant}.sketches.{id}"),
                };
                (key, format!("{tenant}.>"))
            }
        }
    }

    pub async fn revision(&self, bucket: &Stream) -> io::Result<Position> {
        bucket.revision(&self.subjects().1).await
    }

    /// Compare-and-swap. Returns the new revision, or `None` if the revision is no longer `expected`.
    pub async fn put(
        &self,
        bucket: &Stream,
        format: Format,
        expected: Position,
        write: Write,
    ) -> io::Result<Option<Position>> {
        let (key, scope) = self.subjects();
        let name = if let Key::Named(name) = self { name.as_str().into() } else { String::new() };
        let mut bytes = vec![format as u8];
        format::write_as(format, ValueHead { name, value: Some(write.value) }, &mut bytes);
        bucket
            .put((&scope, expected), &key, bytes.into(), write.is_tombstone.then_some(TOMBSTONE_LIFETIME))
            .await
    }
}

#[derive(Clone)]
pub struct Write {
    pub value: Value,
    is_tombstone: bool,
}

impl Write {
    pub fn placement(placement: Placement) -> Self {
        Self { is_tombstone: placement.reservation.is_none(), value: Value::Placement(placement) }
    }

    pub fn snapshots(snapshots: Snapshots) -> Self {
        Self { value: Value::Snapshots(snapshots), is_tombstone: false }
    }

    pub fn features(features: Features) -> Self {
        Self { value: Value::Features(features), is_tombstone: false }
    }

    /// The state of a tenant or a model. A model's file is put in the object store at once.
    pub fn state(format: Format, mut state: State, files: &Files) -> io::Result<Self> {
        state.dedup.keep_latest(MAX_REMEMBERED_REQUESTS);
        let (is_tombstone, is_model) =
            (state.resource.is_none(), matches!(state.resource, Some(Resource::Model(_))));
        let snapshot = snapshot::capture(&Mutex::new(state), format);
        let value = match is_model {
            true => Value::File(files.put("model", snapshot)?),
            false => Value::Inline(snapshot.collect::<Vec<Bytes>>().concat()),
        };
        Ok(Self { value, is_tombstone })
    }
}

/// A value as it was read.
#[derive(Clone)]
pub struct Update {
    pub key: Key,
    pub value: Value,
    pub revision: Position,
    pub time: Millis,
}

impl Update {
    /// `None` for a barrier, which is an empty message.
    pub fn read(message: &Message) -> io::Result<Option<Self>> {
        let mut payload = &message.payload[..];
        if payload.is_empty() {
            return Ok(None);
        }
        heads::take_format(&mut payload)?;
        let ValueHead { name, value } = format::decode(payload)?;
        let value = value.ok_or_else(|| invalid_data("it is of an unknown sort"))?;
        let key = match &value {
            Value::Snapshots(snapshots) => Key::Snapshots(snapshots.shard),
            Value::Features(_) => Key::Features,
            _ => Key::Named(Name::from_stored(&name).map_err(invalid_data)?),
        };
        Ok(Some(Self { key, value, revision: message.position, time: entry::millis(message) }))
    }
}
