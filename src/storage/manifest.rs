//! The manifest: the one file whose replacement commits a checkpoint.
//!
//! It is kept outside sled, because it is what shows that sled has lost something.

use std::collections::{BTreeMap, BTreeSet};
use std::io;

use serde::{Deserialize, Serialize};

use super::{Damage, Disk, Lsn, OpenError, Replay, frame, is_damage, log, snapshot, unknown, unreadable};

pub const COPIES: [&str; 2] = ["catalogue-a", "catalogue-b"];
/// Begins a manifest that holds old log. No manifest of release 0.1.0 can begin so, and that release refuses it
/// rather than serve the damaged subjects without their records.
const HOLDS_LOG: [u8; 11] = [0xff; 11];

#[derive(Clone, Default, Serialize, Deserialize)]
pub struct Manifest {
    /// Rises with every checkpoint, and numbers the packs and snapshot files.
    pub serial: u64,
    /// Marks this directory's records, so that users' keys cannot pass for one during a search after damage.
    pub salt: u64,
    pub log_start: log::Start,
    /// The log is known to have reached this far.
    pub synced: Lsn,
    pub packs: BTreeMap<u64, Pack>,
    pub entries: BTreeMap<String, Entry>,
    /// For each damaged subject, the parts of the log before `log_start` that have records which its snapshot lacks.
    #[serde(skip)]
    pub held: BTreeMap<String, Vec<log::Extent>>,
    /// The log that was replayed when the directory was opened, until the first checkpoint. It is not stored.
    #[serde(skip)]
    pub replayed: Option<log::Extent>,
}

#[derive(Clone, Serialize, Deserialize)]
pub struct Pack {
    pub seal: u32,
    /// Of all the snapshots in it, current or not.
    pub bytes: u64,
    /// Its files have changed, so what is still readable should be moved.
    #[serde(skip)]
    pub is_corrupt: bool,
}

#[derive(Clone, Serialize, Deserialize)]
pub struct Entry {
    /// The snapshot includes the subject's records up to here.
    pub lsn: Lsn,
    pub location: Location,
    pub bytes: u64,
    pub checksum: u32,
    /// Why the subject may not be served: the snapshot was made of what damage had left.
    pub damage: Option<String>,
}

#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub enum Location {
    Pack { pack: u64, item: u32 },
    File(u64),
}

impl Manifest {
    /// The newer of the copies that are whole.
    pub fn load(disk: &dyn Disk, replay: &mut dyn Replay) -> Result<Self, OpenError> {
        let (mut whole, mut faults) = (Vec::new(), Vec::new());
        for copy in COPIES {
            match disk.read(copy).and_then(|bytes| frame::read_checked(&mut bytes.as_slice(), u32::MAX)) {
                Ok(bytes) => whole.push(Self::decode(&bytes).map_err(|error| unknown(copy.into(), error))?),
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

    fn encode(&self) -> Vec<u8> {
        if self.held.is_empty() { frame::encode(self) } else { frame::encode(&(HOLDS_LOG, self, &self.held)) }
    }

    fn decode(bytes: &[u8]) -> io::Result<Self> {
        let Some(rest) = bytes.strip_prefix(&HOLDS_LOG) else { return frame::decode(bytes) };
        let (manifest, held) = frame::decode(rest)?;
        Ok(Self { held, ..manifest })
    }

    /// Makes both copies hold this manifest. If it fails, either this one or the last may be in force.
    pub fn align_copies(&self, disk: &dyn Disk) -> io::Result<()> {
        let bytes = self.encode();
        let stale = COPIES.into_iter().filter(|copy| !disk.read(copy).is_ok_and(|stored| stored == bytes));
        stale.into_iter().try_for_each(|copy| disk.replace(copy, &bytes))
    }

    /// Deletes what this manifest does not need. Both copies must hold it.
    pub fn remove_unused(&self, disk: &dyn Disk) -> io::Result<()> {
        let is_needed = |segment| {
            segment >= self.log_start.segment
                || self.held.values().flatten().any(|extent| extent.has(segment))
        };
        for segment in log::segments(disk)?.into_iter().filter(|&segment| !is_needed(segment)) {
            disk.remove(&log::segment_path(segment))?;
        }
        let used: BTreeSet<String> =
            self.entries.values().map(|entry| snapshot::path(entry.location)).collect();
        snapshot::paths(disk)?
            .iter()
            .filter(|path| !used.contains(*path))
            .try_for_each(|path| disk.remove(path))
    }
}
