//! The data directory: a log of records, snapshots in sled, and a catalogue that ties them together.
//!
//! ```text
//! FORMAT                     the format version, kept by `migrations/`
//! REPLICA                    only in a cluster: the shared log that it follows
//! catalogue-a, catalogue-b   where each subject's snapshot is and where the log begins; two copies
//! log/                       records since the last checkpoint
//! snapshots/                 shelves (sled databases), and a plain file for each large snapshot
//! ```
//!
//! Records and snapshots belong to named subjects and are only bytes here. Neither is ever changed once synced:
//! a checkpoint writes new files, commits by replacing the catalogue, and only then deletes the old ones.

mod catalogue;
mod checkpoint;
mod disk;
pub mod frame;
mod log;
mod migrate;
mod shelf;
#[cfg(test)]
pub mod simulated;
mod sled_shelf;
mod snapshot;

use std::io::{self, Read};
use std::sync::Arc;

use parking_lot::Mutex;

use catalogue::Catalogue;
pub use checkpoint::Checkpoint;
pub use disk::{Disk, RealDisk};
pub use log::{Log, Records};

/// A log sequence number: a record's place in the order of all records, from 1.
pub type Lsn = u64;

/// Present while a restore is under way.
const RESTORING: &str = "RESTORING";
const REPLICA: &str = "REPLICA";

/// Why a data directory cannot be opened.
#[derive(Debug, thiserror::Error)]
pub enum OpenError {
    #[error("it is in use by another oftener process")]
    Locked,
    #[error("it has format {found}, and this oftener knows formats up to {known}; run a newer oftener")]
    Newer { found: u32, known: u32 },
    #[error("it is not an oftener data directory of the current format")]
    NotCurrent,
    #[error("it is not empty")]
    NotEmpty,
    #[error("a restore into it did not finish; empty it and restore again")]
    HalfRestored,
    #[error(
        "it belongs to a server of a cluster, whose data is in NATS; give --nats, or restore a backup of the cluster"
    )]
    OfCluster,
    #[error(
        "it holds a single server's data; back that up and restore it with --nats, and give this server an empty one"
    )]
    OfSingleServer,
    #[error(
        "it follows another shard or cluster, or one that has since been made anew; give this server an empty one"
    )]
    OfOtherLog,
    #[error("{0}; empty it, and this server will catch up from NATS")]
    DamagedReplica(String),
    #[error("DATA_LOSS: {0}; restore a backup into an empty directory")]
    Damaged(String),
    #[error(transparent)]
    Io(#[from] io::Error),
}

/// Is told what a data directory holds: every snapshot, then every record in order.
pub trait Replay {
    /// An error of kind `InvalidData` makes the snapshot count as damaged.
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
    /// Found by an earlier run, and not dealt with since.
    Earlier { subject: &'a str },
    /// A second copy made up for it.
    Harmless,
}

pub struct Store {
    disk: Arc<dyn Disk>,
    log: Log,
    /// Held for the whole of a checkpoint.
    catalogue: Mutex<Catalogue>,
    _lock: disk::Lock,
}

impl Store {
    /// Creates or migrates the directory, replays it, and readies it for writing.
    pub fn open(disk: Arc<dyn Disk>, replay: &mut dyn Replay) -> Result<Self, OpenError> {
        let lock = disk.lock()?;
        refuse_half_restored(&*disk)?;
        if has(&*disk, REPLICA)? {
            return Err(OpenError::OfCluster);
        }
        Self::open_locked(disk, lock, replay)
    }

    /// A cluster would replace what a single server has left.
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
        } else if disk.read(REPLICA)? != log.as_bytes() {
            return Err(OpenError::OfOtherLog);
        }
        Self::open_locked(disk, lock, replay).map_err(|error| match error {
            OpenError::Damaged(reason) => OpenError::DamagedReplica(reason),
            error => error,
        })
    }

    fn open_locked(
        disk: Arc<dyn Disk>,
        lock: disk::Lock,
        replay: &mut dyn Replay,
    ) -> Result<Self, OpenError> {
        // A killed process may have left renames that are visible but not yet durable.
        disk.sync_dir("")?;
        migrate::run(&*disk)?;
        let (catalogue, end) = read(&*disk, replay)?;
        let log = Log::resume(disk.clone(), &catalogue, end)?;
        // Failing is no reason to stay down: a full disk can still be read.
        if let Err(error) = catalogue.align_copies(&*disk).and_then(|()| catalogue.remove_unused(&*disk)) {
            tracing::warn!(%error, "could not tidy the data directory");
        }
        Ok(Self { disk, log, catalogue: Mutex::new(catalogue), _lock: lock })
    }

    pub fn require_current(disk: &dyn Disk) -> Result<(), OpenError> {
        migrate::require_current(disk)
    }

    /// Replays the directory without changing what it holds.
    pub fn inspect(disk: &dyn Disk, replay: &mut dyn Replay) -> Result<(), OpenError> {
        let _lock = disk.lock()?;
        refuse_half_restored(disk)?;
        migrate::require_current(disk)?;
        read(disk, replay).map(drop)
    }

    /// Fills an empty directory with one checkpoint. If that fails, the directory is emptied again.
    pub fn restore(
        disk: Arc<dyn Disk>,
        replay: &mut dyn Replay,
        fill: impl FnOnce(&mut Checkpoint<'_>) -> io::Result<()>,
    ) -> Result<(), OpenError> {
        let lock = disk.lock()?;
        let contents = || disk.list("").map(|names| names.into_iter().filter(|name| name != "lost+found"));
        if contents()?.next().is_some() {
            return Err(OpenError::NotEmpty);
        }
        disk.create(RESTORING)?.sync()?;
        let restored = Self::open_locked(disk.clone(), lock.clone(), replay).and_then(|store| {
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
        Checkpoint::begin(&*self.disk, &self.log, self.catalogue.lock())
    }
}

fn has(disk: &dyn Disk, file: &str) -> io::Result<bool> {
    Ok(disk.list("")?.iter().any(|name| name == file))
}

fn refuse_half_restored(disk: &dyn Disk) -> Result<(), OpenError> {
    if has(disk, RESTORING)? { Err(OpenError::HalfRestored) } else { Ok(()) }
}

fn read(disk: &dyn Disk, replay: &mut dyn Replay) -> Result<(Catalogue, log::End), OpenError> {
    let mut catalogue = Catalogue::load(disk, replay)?;
    snapshot::replay_all(disk, &mut catalogue, replay)?;
    let end = log::replay(disk, &catalogue, replay)?;
    Ok((catalogue, end))
}

/// Whether an error says that data is bad or gone, and not just out of reach for now.
fn is_damage(error: &io::Error) -> bool {
    const EIO: i32 = 5;
    use io::ErrorKind::{InvalidData, NotFound, UnexpectedEof};
    matches!(error.kind(), InvalidData | NotFound | UnexpectedEof) || error.raw_os_error() == Some(EIO)
}

pub fn invalid_data(reason: impl ToString) -> io::Error {
    io::Error::new(io::ErrorKind::InvalidData, reason.to_string())
}
