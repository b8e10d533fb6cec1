//! A shard's shared snapshots in the object store, which let its log be trimmed.
//!
//! A shared snapshot is the format's number, a frame with the replica's progress, and a backup of the shard's sketches.

use std::collections::BTreeSet;
use std::io::{self, Read};
use std::time::Duration;

use backon::{BlockingRetryable, ConstantBuilder};
use bytes::Bytes;

use super::Cluster;
use super::checkpoint::MAX_PROGRESS_BYTES;
use super::heads::{self, Progress, Snapshot, Snapshots};
use super::metadata::{Key, Write};
use super::replica::Replica;
use super::retry::from_nats;
use crate::error::Error;
use crate::format::frame;
use crate::nats::Position;
use crate::resource::Name;
use crate::sketch::Millis;
use crate::state::{State, backup};

/// The log is kept from the older snapshot on, for replicas that lag and in case the newer is damaged. When JetStream
/// is short of room, only one is kept.
const KEPT: usize = 2;
/// Once a server has begun a snapshot, the others leave it this long, and a second more for each 16 MiB of sketches.
const LEASE: Millis = 20_000;

pub(super) fn listed(cluster: &Cluster) -> Snapshots {
    cluster.metadata.cache.read().snapshots_of(cluster.shard)
}

/// Shares a snapshot if one is due or would make needed room, unless another server has begun one.
pub fn share_if_due(cluster: &Cluster, is_due: impl Fn(&Snapshots) -> bool) -> Result<(), Error> {
    if !lease(cluster, |snapshots| is_due(snapshots) || cluster.space.needs_room())? {
        return Ok(());
    }
    let new = store(cluster)?;
    cluster.space.survey_now()?;
    publish(cluster, new, if cluster.space.needs_room() { 1 } else { KEPT })
}

/// Makes room for a snapshot if one is due, and returns whether it is this server's turn to make it.
pub(super) fn lease(cluster: &Cluster, is_due: impl Fn(&Snapshots) -> bool) -> Result<bool, Error> {
    let Cluster { registry, space, .. } = cluster;
    let lease = LEASE + (registry.accounts.memory.used() >> 24) * 1000;
    let may_begin =
        |snapshots: &Snapshots| is_due(snapshots) && registry.now().abs_diff(snapshots.begun) > lease;
    if !may_begin(&listed(cluster)) {
        return Ok(false);
    }
    space.survey_now()?;
    if !space.fits_snapshot() {
        drop_older(cluster)?;
    }
    if !space.fits_snapshot() {
        return Err(Error::JetStreamFull("a snapshot of this shard does not fit".into()));
    }
    let leased = cluster.metadata.transact(&Key::Snapshots(cluster.shard), || {
        let snapshots = Some(listed(cluster)).filter(may_begin);
        Ok(snapshots.map(|snapshots| Write::snapshots(Snapshots { begun: registry.now(), ..snapshots })))
    })?;
    Ok(leased.is_some())
}

/// Writes a snapshot to the object store, and checks that it can be read back.
pub(super) fn store(cluster: &Cluster) -> Result<Snapshot, Error> {
    let format = cluster.metadata.format();
    let replica = cluster.log.lock_at_rest();
    cluster.lifecycle.check_running()?;
    let (progress, sketches) = (replica.progress(), cluster.registry.capture(format, Name::is_sketch));
    drop(replica);
    let sketches = sketches.charged_to(&cluster.registry.accounts.pools.old_counters);

    let Progress { position, resume_from, bytes: log_bytes, .. } = progress;
    let start =
        [Bytes::from(vec![format as u8]), frame::encode(format, progress).into(), backup::start(format)];
    let chunks = start.into_iter().chain(sketches.finish(true).1);
    let file = cluster.metadata.files.put(&format!("shard-{}", cluster.shard), chunks).map_err(from_nats)?;
    // The NATS replica that answers may not have the file yet.
    let reading_back = (|| read(cluster, &file, |_, _| Ok(())))
        .retry(ConstantBuilder::new().with_delay(Duration::from_millis(100)).with_max_times(30))
        .when(|error| error.kind() == io::ErrorKind::NotFound);
    // A file that is never listed would keep keys that are forgotten later.
    reading_back.call().inspect_err(|_| drop(cluster.metadata.files.shred(&file))).map_err(from_nats)?;
    Ok(Snapshot { file, position, resume_from, log_bytes, time: cluster.registry.now() })
}

/// Lists the snapshot in the metadata store, and drops the snapshots and the log that it makes needless. It keeps
/// the `most` latest.
pub(super) fn publish(cluster: &Cluster, new: Snapshot, most: usize) -> Result<(), Error> {
    let (mut kept, mut dropped) = (Vec::new(), Vec::new());
    cluster.metadata.transact(&Key::Snapshots(cluster.shard), || {
        kept = [listed(cluster).kept, vec![new.clone()]].concat();
        kept.sort_by(|left, right| (right.position, &right.file).cmp(&(left.position, &left.file)));
        dropped = kept.split_off(most.min(kept.len()));
        Ok(Some(Write::snapshots(Snapshots {
            shard: cluster.shard,
            kept: kept.clone(),
            begun: 0,
            ..listed(cluster)
        })))
    })?;
    tracing::debug!(position = new.position, "shared a snapshot");
    let first_needed = kept.iter().map(|snapshot| snapshot.resume_from).min().filter(|_| kept.len() == most);
    discard(cluster, first_needed.unwrap_or(0), &dropped)?;
    cluster.space.survey_now()
}

/// Gives up the older snapshot, and the log before the newer. The metadata is written last, because it needs room.
fn drop_older(cluster: &Cluster) -> Result<(), Error> {
    let mut snapshots = listed(cluster);
    let Some(first_needed) = snapshots.kept.first().map(|latest| latest.resume_from) else { return Ok(()) };
    let older = snapshots.kept.split_off(1);
    discard(cluster, first_needed, &older)?;
    cluster.metadata.transact(&Key::Snapshots(cluster.shard), || {
        let is_still_listed = !older.is_empty() && listed(cluster).kept.get(1) == older.first();
        Ok(is_still_listed.then(|| Write::snapshots(snapshots.clone())))
    })?;
    cluster.space.survey_now()
}

fn discard(cluster: &Cluster, first_needed: Position, snapshots: &[Snapshot]) -> Result<(), Error> {
    cluster
        .lifecycle
        .block_on(async { cluster.log.follower.stream.trim(first_needed).await.map_err(from_nats) })?;
    snapshots.iter().try_for_each(|snapshot| cluster.metadata.files.shred(&snapshot.file)).map_err(from_nats)
}

fn read(
    cluster: &Cluster,
    file: &str,
    mut visit: impl FnMut(&Name, &mut dyn Read) -> io::Result<()>,
) -> io::Result<Progress> {
    let (mut input, mut format) =
        (io::BufReader::with_capacity(1 << 20, cluster.metadata.files.get(file)?), [0]);
    input.read_exact(&mut format)?;
    heads::take_format(&mut &format[..])
        .inspect_err(|error| cluster.lifecycle.halt(format!("a shared snapshot cannot be read: {error}")))?;
    let progress = frame::read(&mut input, MAX_PROGRESS_BYTES)?;
    backup::read(&mut input, |name, _, snapshot| visit(name, snapshot))?;
    Ok(progress)
}

/// Loads a snapshot into a replica whose next message has been trimmed, and returns the position to read after it.
pub fn load_latest(cluster: &Cluster) -> io::Result<Position> {
    let mut replica = cluster.log.lock_at_rest();
    let (next, applied) = (replica.next, cluster.log.follower.applied());
    let mut failure =
        io::Error::other(format!("the log lacks record {next}, and no snapshot makes up for it"));
    for snapshot in
        listed(cluster).kept.iter().filter(|kept| kept.resume_from > next && kept.position >= applied)
    {
        // If loading fails half way, position 0 keeps a checkpoint from saving the mixture.
        *replica = Replica::at(cluster.shard, Progress::default());
        match load(cluster, snapshot) {
            Ok(progress) => {
                *replica = Replica::at(cluster.shard, progress);
                // The entries that were skipped may have forgotten keys.
                cluster.registry.erasures.add(cluster.registry.slots().iter().map(|slot| slot.name.clone()));
                cluster.log.follower.set_applied(snapshot.position);
                tracing::info!(position = snapshot.position, "loaded the shared snapshot");
                return Ok(replica.next);
            }
            Err(error) => failure = error,
        }
    }
    Err(failure)
}

/// Replaces one sketch at a time. Each only moves forward, so calls that are under way stay correct.
fn load(cluster: &Cluster, snapshot: &Snapshot) -> io::Result<Progress> {
    let (registry, mut present) = (&cluster.registry, BTreeSet::new());
    let progress = read(cluster, &snapshot.file, |name, bytes| {
        present.insert(name.clone());
        registry.restore(&registry.slot_or_new(name), snapshot.position, bytes)
    })?;
    for slot in registry.slots().iter().filter(|slot| slot.name.is_sketch() && !present.contains(&slot.name))
    {
        registry.replace(slot, State::default());
    }
    Ok(progress)
}
