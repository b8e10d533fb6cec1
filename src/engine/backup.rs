//! Backups: every tenant, sketch and model as of one moment, in one stream that owes nothing to sled or the log.
//!
//! After the magic and the version come frames. Each `Sketch` frame is followed by a snapshot and its CRC-32. A
//! cluster's backup has a section for each shard, each as of its own moment.

use std::collections::HashSet;
use std::io::{self, Read};
use std::sync::Arc;

use bytes::Bytes;
use serde::{Deserialize, Serialize};

use super::Engine;
use super::access::ServerPass;
use super::transfer::Capture;
use crate::resource::Name;
use crate::storage::{frame, invalid_data};

const MAGIC: &[u8; 8] = b"OFTENERB";
const VERSION: u32 = 1;
const MAX_ITEM_BYTES: u32 = 16 << 10;

#[derive(Serialize, Deserialize)]
enum Item {
    Sketch {
        name: String,
        damage: Option<String>,
        is_deleted: bool,
        bytes: u64,
    },
    /// Ends the last section, which had this many items.
    End {
        items: u64,
    },
    /// Likewise, any other section.
    More {
        items: u64,
    },
}

/// What one server gives of a backup.
#[derive(Clone, Copy, PartialEq)]
pub enum Part {
    /// A backup of all that it has.
    All,
    /// A backup of only its sketches.
    Sketches,
    /// Its sketches, as a section for another server's backup.
    Section,
    /// All that it has, to follow [`start`] and other sections.
    LastSection,
}

pub fn start() -> Bytes {
    [&MAGIC[..], &VERSION.to_le_bytes()].concat().into()
}

/// What a backup or a data directory holds.
#[derive(Debug, Default, PartialEq)]
pub struct Summary {
    pub sketches: u64,
    pub models: u64,
    /// Each is also counted among the sketches or the models, unless it is a tenant's record.
    pub damaged: Vec<(Name, String)>,
}

impl Summary {
    pub(super) fn count(&mut self, name: &Name) {
        self.sketches += u64::from(name.is_sketch());
        self.models += u64::from(name.is_model());
    }
}

impl Engine {
    /// The part's length and its chunks. Writes go on while it is read.
    pub async fn backup(
        self: &Arc<Self>,
        _: &ServerPass,
        part: Part,
    ) -> (u64, impl Iterator<Item = Bytes> + Send + use<>) {
        self.off_thread(move |engine| engine.capture_all(part)).await
    }

    pub(super) fn capture_all(&self, part: Part) -> (u64, impl Iterator<Item = Bytes> + Send + use<>) {
        let is_wanted = |name: &Name| match (&self.cluster, part) {
            (_, Part::Sketches) => name.is_sketch(),
            // One that has gone may since have been made again on another shard.
            (Some(cluster), _) if name.is_sketch() => {
                cluster.place_of(name).is_none_or(|(shard, _)| shard == cluster.shard)
            }
            _ => part != Part::Section,
        };
        let capture = |lane: &Arc<super::Lane>| {
            let state = lane.state.lock();
            let (damage, is_blank) = (state.damage.clone(), state.is_blank());
            let is_deleted = !state.is_occupied() && damage.is_none();
            drop(state);
            let capture = (!is_blank && is_wanted(&lane.name)).then(|| Capture::snapshot(&lane.state))?;
            let item =
                Item::Sketch { name: lane.name.as_str().into(), damage, is_deleted, bytes: capture.bytes };
            Some((Bytes::from(frame::encode(&item)), capture))
        };
        let stopped = self.apply_gate.write();
        let captures: Vec<_> = self.all_lanes().iter().filter_map(capture).collect();
        drop(stopped);

        let start = if matches!(part, Part::All | Part::Sketches) { start() } else { Bytes::new() };
        let items = captures.len() as u64;
        let end = Bytes::from(frame::encode(&if part == Part::Section {
            Item::More { items }
        } else {
            Item::End { items }
        }));
        let items_len: u64 =
            captures.iter().map(|(item, capture)| item.len() as u64 + capture.bytes + 4).sum();
        let len = (start.len() + end.len()) as u64 + items_len;
        let items =
            captures.into_iter().flat_map(|(item, capture)| [item].into_iter().chain(with_checksum(capture)));
        (len, [start].into_iter().chain(items).chain([end]))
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

/// Gives `visit` each name, its damage and its snapshot. Nothing is to be trusted until this returns.
pub(super) fn read(
    input: &mut dyn Read,
    mut visit: impl FnMut(&Name, Option<String>, &mut dyn Read) -> io::Result<()>,
) -> io::Result<Summary> {
    let mut magic = Vec::new();
    input.take(MAGIC.len() as u64).read_to_end(&mut magic)?;
    if magic != MAGIC {
        return Err(invalid_data("it does not begin as a backup does"));
    }
    match frame::read_u32(input)? {
        VERSION => {}
        version => {
            return Err(invalid_data(format!(
                "its format version is {version}, and this oftener reads only {VERSION}"
            )));
        }
    }
    let (mut summary, mut items, mut names) = (Summary::default(), 0, HashSet::new());
    loop {
        match frame::read(input, MAX_ITEM_BYTES)? {
            Item::Sketch { name, damage, is_deleted, bytes } => {
                let name = Name::from_stored(&name).map_err(invalid_data)?;
                if !names.insert(name.clone()) {
                    return Err(invalid_data(format!("it holds {name} twice")));
                }
                // It ends up in logs and terminals.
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
            Item::End { items: written } | Item::More { items: written } if written != items => {
                return Err(invalid_data("some of its sketches are missing"));
            }
            Item::More { .. } => items = 0,
            Item::End { .. } if input.read(&mut [0])? > 0 => {
                return Err(invalid_data("there are bytes after its end"));
            }
            Item::End { .. } => return Ok(summary),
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
