//! The data directory: a log of records, snapshots in sled, and a manifest that ties them together.
//!
//! ```text
//! FORMAT                     the format version, kept by `migrations/`
//! LOCK                       empty, and locked by the process that uses the directory
//! REPLICA                    only in a cluster: the shared log that it follows
//! RESERVE                    space that is kept for revoking tokens on a full disk
//! manifest-a, manifest-b     where each subject's snapshot is and where the log begins; two copies
//! log/                       records since the last checkpoint, and older ones that a damaged subject needs
//! snapshots/                 packs (sled databases), and a plain file for each large snapshot
//! ```
//!
//! Records and snapshots belong to named subjects and are only bytes here. Neither is ever changed once synced:
//! a checkpoint writes new files, commits by replacing the manifest, and only then deletes the old ones.
//!
//! Reading can go wrong in three ways, which must never be taken for one another:
//!
//! - The disk reports an error. That says nothing about the data, so opening stops and changes nothing.
//! - A checksum is right, but the bytes make no sense. A newer version wrote them, so opening stops too.
//! - A checksum is wrong, or a snapshot is gone. That is damage. The subject is reported, and its files are kept
//!   as they are, so that it is whole again if they are repaired.

mod checkpoint;
mod disk;
mod error;
mod lock;
mod log;
mod manifest;
mod migrate;
mod pack;
mod real_disk;
#[cfg(test)]
pub mod simulated;
mod sled_pack;
mod snapshot;

use std::io::{self, Read};
use std::sync::Arc;

use parking_lot::Mutex;

pub use checkpoint::Checkpoint;
pub use disk::Disk;
pub use error::OpenError;
use error::{is_damage, unknown, unreadable};
use lock::Lock;
pub use log::{Log, Records};
use manifest::Manifest;
pub use real_disk::RealDisk;

use crate::format::Format;

/// A log sequence number: a record's place in the order of all records, from 1.
pub type Lsn = u64;

/// The subject under which a server of a cluster saves its position in the shared log. No resource has such a name.
pub const REPLICA_PROGRESS: &str = "progress";

/// Present while a restore is under way.
const RESTORING: &str = "RESTORING";
const REPLICA: &str = "REPLICA";

/// Receives what a data directory holds: every snapshot, then every record in order.
///
/// For bytes that it does not understand it returns an error of kind `InvalidData`. Their checksum then decides
/// whether they are damaged or from a newer version.
pub trait Replay {
    fn snapshot(&mut self, subject: &str, lsn: Lsn, bytes: &mut dyn Read) -> io::Result<()>;

    /// The snapshot may already include it.
    fn record(&mut self, subject: &str, lsn: Lsn, payload: &[u8]) -> io::Result<()>;

    fn damage(&mut self, damage: Damage<'_>, reason: String);
}

pub enum Damage<'a> {
    /// Nothing of what was read from this snapshot can be trusted.
    Snapshot { subject: &'a str, lsn: Lsn },
    /// Records up to `through` are lost, of this subject or else of any.
    Records { subject: Option<&'a str>, through: Lsn },
    /// The snapshot was made of what damage had left, as when a backup of a damaged subject was restored.
    Earlier { subject: &'a str },
    /// A second copy made up for it.
    Harmless,
}

/// What to do when a whole file of the log is missing. It may have held records of any subject.
#[derive(Clone, Copy, PartialEq)]
pub enum MissingLog {
    /// New records would take the sequence numbers of the missing ones, and the file could never be put back.
    Refuse,
    /// Every subject counts as damaged.
    Accept,
}

pub struct Store {
    disk: Arc<dyn Disk>,
    log: Log,
    /// Held for the whole of a checkpoint.
    manifest: Mutex<Manifest>,
    _lock: Lock,
}

impl Store {
    /// Creates or migrates the directory, replays it, and readies it for writing.
    pub fn open(
        disk: Arc<dyn Disk>,
        missing_log: MissingLog,
        replay: &mut dyn Replay,
    ) -> Result<Self, OpenError> {
        let lock = disk.lock()?;
        refuse_half_restored(&*disk)?;
        if has(&*disk, REPLICA)? {
            return Err(OpenError::OfCluster);
        }
        Ok(Self::recover(disk, missing_log, replay)?.holding(lock))
    }

    /// Refuses a single server's directory, whose data a replica would overwrite.
    pub fn check_fit_for_replica(disk: &dyn Disk) -> Result<(), OpenError> {
        let is_fit = has(disk, REPLICA)? || !has(disk, snapshot::DIR)?;
        refuse_half_restored(disk).and(is_fit.then_some(()).ok_or(OpenError::OfSingleServer))
    }

    /// Like [`Store::open`], for the snapshots of what a shared log has made.
    pub fn open_replica(disk: Arc<dyn Disk>, log: &str, replay: &mut dyn Replay) -> Result<Self, OpenError> {
        let lock = disk.lock()?;
        Self::check_fit_for_replica(&*disk)?;
        if !has(&*disk, REPLICA)? {
            disk.replace(REPLICA, log.as_bytes())?;
        } else if disk.read(REPLICA).map_err(unreadable(REPLICA))? != log.as_bytes() {
            return Err(OpenError::OfOtherLog);
        }
        match Self::recover(disk, MissingLog::Accept, replay) {
            Err(OpenError::Damaged(reason)) => Err(OpenError::DamagedReplica(reason)),
            Err(OpenError::Unreadable { path, error }) => {
                Err(OpenError::DamagedReplica(format!("cannot read {path} ({error})")))
            }
            recovered => Ok(recovered?.holding(lock)),
        }
    }

    fn holding(self, mut lock: Lock) -> Self {
        lock.keep_file();
        Self { _lock: lock, ..self }
    }

    /// The caller must hold the directory's lock.
    fn recover(
        disk: Arc<dyn Disk>,
        missing_log: MissingLog,
        replay: &mut dyn Replay,
    ) -> Result<Self, OpenError> {
        // A killed process may have left renames that are visible but not yet durable.
        disk.sync_dir("")?;
        let format = migrate::create_if_new(&*disk)?;
        let (mut manifest, end) = read(&*disk, format, missing_log, replay)?;
        // Only now, so that a start that cannot read everything leaves the directory fit for the former release.
        migrate::upgrade(&*disk, format, &manifest)?;
        manifest.replayed = Some(end.extent(manifest.log_start));
        let log = Log::resume(disk.clone(), &manifest, end)?;
        // Failing is no reason to stay down: a full disk can still be read.
        if let Err(error) =
            manifest.align_copies(&*disk).and_then(|()| checkpoint::remove_unused(&*disk, &manifest))
        {
            tracing::warn!(%error, "could not tidy the data directory");
        }
        Ok(Self { disk, log, manifest: Mutex::new(manifest), _lock: Lock::default() })
    }

    pub fn require_existing(disk: &dyn Disk) -> Result<(), OpenError> {
        migrate::existing_format(disk).map(drop)
    }

    /// Replays the directory without changing what it holds.
    pub fn inspect(disk: &dyn Disk, replay: &mut dyn Replay) -> Result<(), OpenError> {
        let _lock = disk.lock()?;
        refuse_half_restored(disk)?;
        read(disk, migrate::existing_format(disk)?, MissingLog::Accept, replay).map(drop)
    }

    /// Fills an empty directory with one checkpoint. If that fails, the directory is emptied again.
    pub fn restore(
        disk: Arc<dyn Disk>,
        replay: &mut dyn Replay,
        fill: impl FnOnce(&mut Checkpoint<'_>) -> io::Result<()>,
    ) -> Result<(), OpenError> {
        let _lock = disk.lock()?;
        let is_data = |name: &String| name != "lost+found" && name != lock::FILE;
        let contents = || list_root(&*disk).map(|names| names.into_iter().filter(is_data));
        if contents()?.next().is_some() {
            return Err(OpenError::NotEmpty);
        }
        disk.create(RESTORING)?.sync()?;
        let restored = Self::recover(disk.clone(), MissingLog::Refuse, replay).and_then(|store| {
            let mut checkpoint = store.checkpoint()?;
            fill(&mut checkpoint)?;
            Ok(checkpoint.commit()?)
        });
        if restored.is_err() {
            contents()?.filter(|name| name != RESTORING).try_for_each(|name| disk.remove(&name))?;
            disk.sync_dir("")?;
        }
        disk.remove(RESTORING)?;
        disk.sync_dir("")?;
        restored
    }

    pub fn log(&self) -> &Log {
        &self.log
    }

    /// Starts a new log segment. The checkpoint must then be given every subject that is to outlive the old ones.
    pub fn checkpoint(&self) -> io::Result<Checkpoint<'_>> {
        Checkpoint::begin(&*self.disk, &self.log, self.manifest.lock())
    }
}

fn list_root(disk: &dyn Disk) -> Result<Vec<String>, OpenError> {
    disk.list("").map_err(unreadable("the list of its files"))
}

fn has(disk: &dyn Disk, file: &str) -> Result<bool, OpenError> {
    Ok(list_root(disk)?.iter().any(|name| name == file))
}

fn refuse_half_restored(disk: &dyn Disk) -> Result<(), OpenError> {
    if has(disk, RESTORING)? { Err(OpenError::HalfRestored) } else { Ok(()) }
}

fn read(
    disk: &dyn Disk,
    format: Format,
    missing_log: MissingLog,
    replay: &mut dyn Replay,
) -> Result<(Manifest, log::End), OpenError> {
    let mut manifest = Manifest::load(disk, format, replay)?;
    snapshot::replay_all(disk, &mut manifest, replay)?;
    log::replay_held(disk, &manifest, replay)?;
    let end = log::replay(disk, &manifest, missing_log, replay)?;
    Ok((manifest, end))
}
