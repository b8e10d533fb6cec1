//! The manifest: the one file whose replacement commits a checkpoint.
//!
//! It is kept outside sled, because it is what shows that sled has lost something.

pub mod v1;
pub mod v2;

use std::collections::BTreeMap;
use std::io;

use prost::Message;

use super::disk::Disk;
use super::error::{OpenError, is_damage, unknown, unreadable};
use super::{Damage, Lsn, Replay};
use crate::format::{Format, frame};

#[derive(Clone, Default)]
pub struct Manifest {
    /// Rises with every checkpoint, and numbers the packs and snapshot files.
    pub serial: u64,
    /// Marks this directory's records, so that users' keys cannot pass for one during a search after damage.
    pub salt: u64,
    pub log_start: Start,
    /// The log is known to have reached this far.
    pub synced: Lsn,
    pub packs: BTreeMap<u64, Pack>,
    pub entries: BTreeMap<String, Entry>,
    /// For each damaged subject, the parts of the log before `log_start` that have records which its snapshot lacks.
    pub held: BTreeMap<String, Vec<Extent>>,
    /// The log that was replayed when the directory was opened, until the first checkpoint. It is not stored.
    pub replayed: Option<Extent>,
}

#[derive(Clone)]
pub struct Pack {
    pub seal: u32,
    /// The bytes of all the snapshots in it, current or not.
    pub bytes: u64,
    /// Its files have changed, so what is still readable should be moved.
    pub is_corrupt: bool,
}

#[derive(Clone)]
pub struct Entry {
    /// The snapshot includes the subject's records up to here.
    pub lsn: Lsn,
    pub location: Location,
    pub bytes: u64,
    pub checksum: u32,
    /// Why the subject may not be served: the snapshot was made of what damage had left.
    pub damage: Option<String>,
}

#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub enum Location {
    Pack { pack: u64, item: u32 },
    File(u64),
}

/// A segment of the log, and the sequence number of its first record.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Message)]
pub struct Start {
    #[prost(uint64, tag = "1")]
    pub segment: u64,
    #[prost(uint64, tag = "2")]
    pub lsn: Lsn,
}

/// A part of the log, all of which was durable.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Message)]
pub struct Extent {
    #[prost(message, required, tag = "1")]
    pub start: Start,
    #[prost(uint64, tag = "2")]
    pub last_segment: u64,
    #[prost(uint64, tag = "3")]
    pub last_lsn: Lsn,
}

impl Extent {
    pub fn has(&self, segment: u64) -> bool {
        (self.start.segment..=self.last_segment).contains(&segment)
    }
}

impl Manifest {
    /// The newer of the copies that are whole.
    pub fn load(disk: &dyn Disk, format: Format, replay: &mut dyn Replay) -> Result<Self, OpenError> {
        let (copies, decode): (_, fn(&[u8]) -> _) = match format {
            Format::V1 => (v1::COPIES, v1::decode),
            Format::V2 => (v2::COPIES, v2::decode),
        };
        let (mut whole, mut faults) = (Vec::new(), Vec::new());
        for copy in copies {
            match disk.read(copy).and_then(|bytes| frame::read_checked(&mut bytes.as_slice(), u32::MAX)) {
                Ok(bytes) => whole.push(decode(&bytes).map_err(|error| unknown(copy.into(), error))?),
                Err(error) if is_damage(&error) => faults.push(format!("{copy} is damaged ({error})")),
                // It may be the newer of the two.
                Err(error) => return Err(unreadable(copy)(error)),
            }
        }
        let newest = whole.into_iter().max_by_key(|manifest| manifest.serial);
        let newest = newest.ok_or_else(|| OpenError::Damaged(faults.join(" and ")))?;
        faults.into_iter().for_each(|fault| replay.damage(Damage::Harmless, fault));
        Ok(newest)
    }

    /// Makes both copies hold this manifest. If it fails, either this one or the last may be in force.
    pub fn align_copies(&self, disk: &dyn Disk) -> io::Result<()> {
        let bytes = v2::encode(self);
        let mut stale =
            v2::COPIES.into_iter().filter(|copy| !disk.read(copy).is_ok_and(|stored| stored == bytes));
        stale.try_for_each(|copy| disk.replace(copy, &bytes))
    }

    pub fn needs_segment(&self, segment: u64) -> bool {
        segment >= self.log_start.segment || self.held.values().flatten().any(|extent| extent.has(segment))
    }
}
