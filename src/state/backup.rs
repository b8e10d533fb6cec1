//! Backups: every tenant, sketch and model as of one moment, in one stream that owes nothing to sled or the log.
//!
//! After the magic and the version come frames. Each `Snapshot` frame is followed by a snapshot and its CRC-32. A
//! cluster's backup has a section for each shard, each as of its own moment.

use std::collections::HashSet;
use std::io::{self, Read};
use std::sync::Arc;

use bytes::Bytes;
use parking_lot::Mutex;

use super::export::Capture;
use super::heads::{BackedUp, BackupHead, BackupItem};
use super::{Resource, State, snapshot};
use crate::budget::Budget;
use crate::format::{Format, frame, invalid_data};
use crate::resource::Name;

const MAGIC: &[u8; 8] = b"OFTENERB";
const MAX_HEAD_BYTES: u32 = 16 << 10;

/// What a backup begins with, before its sections.
pub fn start(format: Format) -> Bytes {
    [&MAGIC[..], &(format as u32).to_le_bytes()].concat().into()
}

/// One server's part of a backup.
pub struct Section {
    format: Format,
    /// Each snapshot, with the frame that goes before it.
    snapshots: Vec<(Bytes, Capture)>,
}

impl Section {
    pub fn new(format: Format) -> Self {
        Self { format, snapshots: Vec::new() }
    }

    /// Nothing may be applied to the state during this call.
    pub fn add(&mut self, name: &Name, state: &Mutex<State>) {
        let (damage, is_deleted) = match &*state.lock() {
            state if state.is_blank() => return,
            state => (state.damage.clone(), state.is_vacant()),
        };
        let capture = snapshot::capture(state, self.format);
        let item = BackedUp { name: name.as_str().into(), damage, is_deleted, bytes: capture.bytes };
        self.snapshots.push((self.frame(BackupItem::Snapshot(item)), capture));
    }

    /// See [`Capture::charged_to`].
    pub fn charged_to(self, budget: &Budget) -> Self {
        let snapshots = self.snapshots.into_iter().map(|(head, capture)| (head, capture.charged_to(budget)));
        Self { snapshots: snapshots.collect(), ..self }
    }

    fn frame(&self, item: BackupItem) -> Bytes {
        frame::encode(self.format, BackupHead { item: Some(item) }).into()
    }

    /// The section's length and its chunks. Writes go on while they are read.
    pub fn finish(self, is_last: bool) -> (u64, impl Iterator<Item = Bytes> + Send + use<>) {
        let count = self.snapshots.len() as u64;
        let end = self.frame(if is_last { BackupItem::End(count) } else { BackupItem::More(count) });
        let lengths = self.snapshots.iter().map(|(head, capture)| head.len() as u64 + capture.bytes + 4);
        let len = lengths.sum::<u64>() + end.len() as u64;
        let chunks = self
            .snapshots
            .into_iter()
            .flat_map(|(head, capture)| [head].into_iter().chain(with_checksum(capture)));
        (len, chunks.chain([end]))
    }
}

/// What a backup or a data directory holds.
#[derive(Debug, Default, PartialEq)]
pub struct Summary {
    pub sketches: u64,
    pub models: u64,
    /// The tenants' tokens. Only a restore counts them.
    pub tokens: u64,
    /// Each is also counted among the sketches or the models, unless it is a tenant's record.
    pub damaged: Vec<(Name, String)>,
}

impl Summary {
    pub fn count(&mut self, name: &Name) {
        self.sketches += u64::from(name.is_sketch());
        self.models += u64::from(name.is_model());
    }
}

fn with_checksum(mut chunks: impl Iterator<Item = Bytes>) -> impl Iterator<Item = Bytes> {
    let mut checksum = Some(crc32fast::Hasher::new());
    std::iter::from_fn(move || match chunks.next() {
        Some(chunk) => checksum.as_mut().map(|checksum| checksum.update(&chunk)).map(|()| chunk),
        None => Some(Bytes::copy_from_slice(&checksum.take()?.finalize().to_le_bytes())),
    })
}

/// Checks that a backup is whole, in little memory.
pub fn verify(input: &mut dyn Read) -> io::Result<Summary> {
    read(input, |_, _, _| Ok(()))
}

/// What a restore does with the tenants' tokens. A backup cannot know which of them have been revoked since.
#[derive(Clone, Copy, PartialEq)]
pub enum Tokens {
    Keep,
    Drop,
}

/// Like [`read`], and gives `store` each resource's state in place of its snapshot.
pub fn restore(
    input: &mut dyn Read,
    tokens: Tokens,
    mut store: impl FnMut(&Name, Option<String>, State) -> io::Result<()>,
) -> io::Result<Summary> {
    let (memory, mut found) = (Budget::new(u64::MAX), 0);
    let summary = read(input, |name, damage, bytes| {
        let mut state = snapshot::read(name, bytes, &memory)?;
        if let Some(Resource::Tenant(record)) = &mut state.resource {
            found += record.tokens.len() as u64;
            if tokens == Tokens::Drop {
                Arc::make_mut(record).tokens.clear();
            }
        }
        store(name, damage, state)
    })?;
    Ok(Summary { tokens: found, ..summary })
}

/// Gives `visit` each name, its damage and its snapshot. What it saw is to be trusted only if this returns `Ok`.
pub fn read(
    input: &mut dyn Read,
    mut visit: impl FnMut(&Name, Option<String>, &mut dyn Read) -> io::Result<()>,
) -> io::Result<Summary> {
    let mut magic = Vec::new();
    input.take(MAGIC.len() as u64).read_to_end(&mut magic)?;
    if magic != MAGIC {
        return Err(invalid_data("it does not begin as a backup does"));
    }
    let version = frame::read_u32(input)?;
    if !(Format::V1 as u32..=Format::V2 as u32).contains(&version) {
        return Err(invalid_data(format!("its format version is {version}, and this oftener reads up to 2")));
    }
    let (mut summary, mut items, mut names) = (Summary::default(), 0, HashSet::new());
    loop {
        let head: BackupHead = frame::read(input, MAX_HEAD_BYTES)?;
        match head.item.ok_or_else(|| invalid_data("it has an item of an unknown sort"))? {
            BackupItem::Snapshot(BackedUp { name, damage, is_deleted, bytes }) => {
                let name = Name::from_stored(&name).map_err(invalid_data)?;
                if !names.insert(name.clone()) {
                    return Err(invalid_data(format!("it holds {name} twice")));
                }
                // The reason ends up in logs and terminals.
                let damage = damage.map(|reason| {
                    reason.chars().filter(|character| !character.is_control()).take(512).collect()
                });
                let mut snapshot =
                    Checksummed { input: input.take(bytes), checksum: crc32fast::Hasher::new() };
                visit(&name, damage.clone(), &mut snapshot)?;
                io::copy(&mut snapshot, &mut io::sink())?;
                if snapshot.checksum.finalize() != frame::read_u32(input)? {
                    return Err(frame::wrong_checksum());
                }
                if !is_deleted {
                    summary.count(&name);
                }
                summary.damaged.extend(damage.map(|reason| (name, reason)));
                items += 1;
            }
            BackupItem::End(written) | BackupItem::More(written) if written != items => {
                return Err(invalid_data("some of its sketches are missing"));
            }
            BackupItem::More(_) => items = 0,
            BackupItem::End(_) if input.read(&mut [0])? > 0 => {
                return Err(invalid_data("there are bytes after its end"));
            }
            BackupItem::End(_) => return Ok(summary),
        }
    }
}

struct Checksummed<R> {
    input: R,
    checksum: crc32fast::Hasher,
}

impl<R: Read> Read for Checksummed<R> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        self.input.read(buffer).inspect(|&len| self.checksum.update(&buffer[..len]))
    }
}
