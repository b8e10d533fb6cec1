//! A replica's snapshots in its own data directory. JetStream has everything, so they only make a restart quick.

use std::io::{self, Read};
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Instant;

use bytes::Bytes;

use super::Cluster;
use super::heads::Progress;
use crate::engine::Registry;
use crate::format::{Format, frame, invalid_data};
use crate::resource::Name;
use crate::state::{State, snapshot};
use crate::storage::{Checkpoint, Damage, Disk, Lsn, OpenError, REPLICA_PROGRESS, Replay, Store};
use crate::telemetry::metrics;

pub const MAX_PROGRESS_BYTES: u32 = 256 << 20;

/// Loads the local snapshots into an empty registry. Returns the replica's progress, or `None` if they are damaged.
pub fn open(
    disk: Arc<dyn Disk>,
    log_id: &str,
    registry: &Registry,
) -> Result<(Store, Option<Progress>), OpenError> {
    let mut loader = Loader { registry, progress: Progress::default(), damage: None };
    let store = Store::open_replica(disk, log_id, &mut loader)?;
    let Some(damage) = loader.damage else { return Ok((store, Some(loader.progress))) };
    tracing::warn!(damage, "the data directory is damaged; catching up from NATS instead");
    registry.slots().iter().for_each(|slot| registry.replace(slot, State::default()));
    Ok((store, None))
}

struct Loader<'a> {
    registry: &'a Registry,
    progress: Progress,
    damage: Option<String>,
}

impl Replay for Loader<'_> {
    fn snapshot(&mut self, subject: &str, lsn: Lsn, bytes: &mut dyn Read) -> io::Result<()> {
        if subject == REPLICA_PROGRESS {
            self.progress = frame::read(bytes, MAX_PROGRESS_BYTES)?;
            return Ok(());
        }
        let name = Name::from_stored(subject).map_err(invalid_data)?;
        self.registry.restore(&self.registry.slot_or_new(&name), lsn, bytes)
    }

    fn record(&mut self, _: &str, _: Lsn, _: &[u8]) -> io::Result<()> {
        self.damage.get_or_insert("it has a log of its own".into());
        Ok(())
    }

    fn damage(&mut self, damage: Damage<'_>, reason: String) {
        if !matches!(damage, Damage::Harmless) {
            self.damage.get_or_insert(reason);
        }
    }
}

/// Saves the sketches that changed, or all of them if what is stored cannot be trusted.
pub fn run(cluster: &Cluster) -> io::Result<()> {
    let began = Instant::now();
    cluster.registry.erasures.erase_with(|forgetful| {
        let mut checkpoint = cluster.store.checkpoint()?;
        checkpoint.leave_no_trace_of(forgetful.iter().map(Name::as_str));
        save(cluster, checkpoint, began)
    })
}

fn save(cluster: &Cluster, mut checkpoint: Checkpoint<'_>, began: Instant) -> io::Result<()> {
    let replica = cluster.log.lock_at_rest();
    // After a halt, or a shared snapshot that was loaded only in part, the sketches are not all as of one position.
    if cluster.lifecycle.check_running().is_err() || replica.position() == 0 {
        return Ok(());
    }
    let (mut changed, is_disk_damaged) = (Vec::new(), cluster.is_disk_damaged.load(Relaxed));
    for slot in cluster.registry.slots().into_iter().filter(|slot| slot.name.is_sketch()) {
        let state = slot.state.lock();
        let position = state.position;
        if state.is_blank() || (!is_disk_damaged && checkpoint.keep_if_current(slot.name.as_str(), position))
        {
            continue;
        }
        drop(state);
        changed.push((
            slot.name.clone(),
            position,
            snapshot::capture(&slot.state, Format::V2)
                .charged_to(&cluster.registry.accounts.pools.old_counters),
        ));
    }
    let (position, progress) =
        (replica.position(), Bytes::from(frame::encode(Format::V2, replica.progress())));
    drop(replica);

    let bytes = changed.iter().map(|(.., capture)| capture.bytes).sum();
    for (name, position, capture) in changed {
        checkpoint.save(name.as_str(), position, None, capture.bytes, capture)?;
    }
    checkpoint.save(REPLICA_PROGRESS, position, None, progress.len() as u64, [progress].into_iter())?;
    checkpoint.commit()?;
    cluster.is_disk_damaged.store(false, Relaxed);
    metrics().checkpointed(bytes, began.elapsed());
    Ok(())
}
