//! A replica's state on its own disk, which makes a restart quick; and in the object store, which lets the log go.
//!
//! A shared snapshot is the version, a frame with the replica's progress, and a backup of the shard's sketches.

use std::collections::{BTreeMap, BTreeSet};
use std::io::{self, Read};
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Instant;

use bytes::Bytes;

use super::catalogue::{Key, Snapshot, Snapshots, Write};
use super::entry::{self, VERSION};
use super::replica::{self, Progress, Replica};
use super::{Cluster, from_nats};
use crate::engine::backup::{self, Part};
use crate::engine::recovery::PROGRESS;
use crate::engine::state::State;
use crate::engine::transfer::{self, Capture};
use crate::engine::{Accounts, Engine, Error};
use crate::nats::Position;
use crate::resource::Name;
use crate::sketch::Millis;
use crate::storage::{Damage, Lsn, Replay, frame, invalid_data};
use crate::telemetry::metrics;

const MAX_PROGRESS_BYTES: u32 = 256 << 20;
/// The log is kept from the older of them on, for replicas that lag and in case the newer is damaged. When
/// JetStream is short of room, only one is kept.
const KEPT: usize = 2;
/// The others wait this long for a server that has set about a snapshot, and a second more for each 16 MiB.
const TURN: Millis = 20_000;

/// What a replica's data directory holds.
pub struct Saved {
    accounts: Arc<Accounts>,
    pub states: BTreeMap<Name, State>,
    pub progress: Progress,
    pub damage: Option<String>,
}

impl Saved {
    pub fn new(accounts: Arc<Accounts>) -> Self {
        Self { accounts, states: BTreeMap::new(), progress: Progress::default(), damage: None }
    }
}

impl Replay for Saved {
    fn snapshot(&mut self, subject: &str, lsn: Lsn, bytes: &mut dyn Read) -> io::Result<()> {
        if subject == PROGRESS {
            self.progress = frame::read(bytes, MAX_PROGRESS_BYTES)?;
        } else {
            let name = Name::from_stored(subject).map_err(invalid_data)?;
            let state = transfer::read_snapshot(&name, bytes, &self.accounts.of(name.tenant()))?;
            self.states.insert(name, replica::of_replica(state, lsn));
        }
        Ok(())
    }

    fn record(&mut self, _: &str, _: Lsn, _: &[u8]) -> io::Result<()> {
        self.damage.get_or_insert("it has a log of its own".into());
        Ok(())
    }

    fn damage(&mut self, damage: Damage<'_>, reason: String) {
        self.damage = self.damage.take().or((!matches!(damage, Damage::Harmless)).then_some(reason));
    }
}

impl Cluster {
    /// Saves the sketches that changed, or all of them if what is stored cannot be trusted.
    pub(super) fn checkpoint(&self, engine: &Engine) -> io::Result<()> {
        let (began, mut checkpoint) = (Instant::now(), engine.store.checkpoint()?);
        let replica = self.replica.lock();
        // After a halt, or half a snapshot, the sketches are as of no one position.
        if self.check_running().is_err() || replica.position() == 0 {
            return Ok(());
        }
        let (mut changed, is_afresh) = (Vec::new(), self.is_disk_damaged.load(Relaxed));
        for lane in engine.all_lanes().into_iter().filter(|lane| lane.name.is_sketch()) {
            let (name, state) = (lane.name.as_str(), lane.state.lock());
            let lsn = state.lsn;
            if !(state.is_blank() || (!is_afresh && checkpoint.keep_if_current(name, lsn))) {
                drop(state);
                changed.push((lane.name.clone(), lsn, Capture::snapshot(&lane.state)));
            }
        }
        let (position, progress) = (replica.position(), Bytes::from(frame::encode(&replica.progress())));
        drop(replica);
        let bytes = changed.iter().map(|(.., capture)| capture.bytes).sum();
        for (name, lsn, capture) in changed {
            checkpoint.save(name.as_str(), lsn, None, capture.bytes, capture)?;
        }
        checkpoint.save(PROGRESS, position, None, progress.len() as u64, [progress].into_iter())?;
        checkpoint.commit()?;
        self.is_disk_damaged.store(false, Relaxed);
        metrics().checkpointed(bytes, began.elapsed());
        Ok(())
    }

    pub(super) fn snapshots(&self) -> Snapshots {
        self.directory.read().snapshots.get(&self.shard).cloned().unwrap_or_default()
    }

    /// Unless another server is at it, or it is neither due nor needed to make room: stores a snapshot, reads it back,
    /// and trims the log.
    pub(super) fn share_snapshot(
        &self,
        engine: &Engine,
        is_due: impl Fn(&Snapshots) -> bool,
    ) -> Result<(), Error> {
        let (key, turn) = (Key::Snapshots(self.shard), TURN + (engine.accounts.memory.used() >> 24) * 1000);
        let may_begin = |snapshots: &Snapshots| {
            (is_due(snapshots) || self.needs_room(engine)) && engine.now().abs_diff(snapshots.begun) > turn
        };
        let begin = || {
            let snapshots = Some(self.snapshots()).filter(may_begin);
            Ok(snapshots.map(|snapshots| {
                Write::snapshots(self.shard, Snapshots { begun: engine.now(), ..snapshots })
            }))
        };
        if !may_begin(&self.snapshots()) {
            return Ok(());
        }
        self.survey_now(engine)?;
        if !self.fits_snapshot(engine) {
            self.drop_spare(engine)?;
        }
        if !self.fits_snapshot(engine) {
            return Err(Error::JetStreamFull("a snapshot of this shard does not fit".into()));
        }
        if self.transact(&key, begin)?.is_none() {
            return Ok(());
        }
        let replica = self.replica.lock();
        self.check_running()?;
        let (progress, (_, sketches)) = (replica.progress(), engine.capture_all(Part::Sketches));
        drop(replica);
        let start = Bytes::from([&[VERSION][..], &frame::encode(&progress)].concat());
        let storing = self.files.put(&format!("shard-{}", self.shard), [start].into_iter().chain(sketches));
        let file = storing.map_err(from_nats)?;
        self.read_shared(&file, |_, _| Ok(())).map_err(from_nats)?;

        let Progress { position, resume_from, bytes: log_bytes, .. } = progress;
        let new = Snapshot { file, position, resume_from, log_bytes, time: engine.now() };
        self.survey_now(engine)?;
        let most = if self.needs_room(engine) { 1 } else { KEPT };
        let (mut kept, mut dropped) = (Vec::new(), Vec::new());
        self.transact(&key, || {
            kept = [self.snapshots().kept, vec![new.clone()]].concat();
            kept.sort_by(|left, right| (right.position, &right.file).cmp(&(left.position, &left.file)));
            dropped = kept.split_off(most.min(kept.len()));
            Ok(Some(Write::snapshots(self.shard, Snapshots { kept: kept.clone(), begun: 0 })))
        })?;
        tracing::debug!(position, "shared a snapshot");
        let first_needed =
            kept.iter().map(|snapshot| snapshot.resume_from).min().filter(|_| kept.len() == most);
        self.wait(async { self.log.stream.trim(first_needed.unwrap_or(0)).await.map_err(from_nats) })?;
        dropped.iter().try_for_each(|snapshot| self.files.remove(&snapshot.file)).map_err(from_nats)?;
        self.survey_now(engine)
    }

    /// Gives up the older snapshot and the log before the newer. That needs no room, so it works when JetStream is full.
    fn drop_spare(&self, engine: &Engine) -> Result<(), Error> {
        let Snapshots { mut kept, begun } = self.snapshots();
        let Some(latest) = kept.first() else { return Ok(()) };
        self.wait(async { self.log.stream.trim(latest.resume_from).await.map_err(from_nats) })?;
        let spare = kept.split_off(1);
        spare.iter().try_for_each(|snapshot| self.files.remove(&snapshot.file)).map_err(from_nats)?;
        self.transact(&Key::Snapshots(self.shard), || {
            let is_listed =
                self.snapshots().kept.get(1).zip(spare.first()).is_some_and(|(a, b)| a.file == b.file);
            Ok(is_listed.then(|| Write::snapshots(self.shard, Snapshots { kept: kept.clone(), begun })))
        })?;
        self.survey_now(engine)
    }

    fn read_shared(
        &self,
        file: &str,
        mut visit: impl FnMut(&Name, &mut dyn Read) -> io::Result<()>,
    ) -> io::Result<Progress> {
        let (mut input, mut version) = (io::BufReader::with_capacity(1 << 20, self.files.get(file)?), [0]);
        input.read_exact(&mut version)?;
        entry::versioned(&version)
            .inspect_err(|error| self.halt(format!("a shared snapshot cannot be read: {error}")))?;
        let progress = frame::read(&mut input, MAX_PROGRESS_BYTES)?;
        backup::read(&mut input, |name, _, snapshot| visit(name, snapshot)).map(|_| progress)
    }

    /// For a replica whose next message has been trimmed. Returns the one to read then.
    pub(super) async fn load_shared_snapshot(self: &Arc<Self>, engine: &Arc<Engine>) -> io::Result<Position> {
        self.catch_up_catalogue().await.map_err(io::Error::other)?;
        let cluster = self.clone();
        engine.off_thread(move |engine| cluster.load_any(engine)).await
    }

    fn load_any(&self, engine: &Engine) -> io::Result<Position> {
        let (mut replica, applied) = (self.replica.lock(), *self.log.applied.borrow());
        let next = replica.next;
        let mut loaded =
            Err(io::Error::other(format!("the log lacks record {next}, and no snapshot makes up for it")));
        for snapshot in
            self.snapshots().kept.iter().filter(|kept| kept.resume_from > next && kept.position >= applied)
        {
            *replica = Replica::at(Progress::default());
            loaded = self.load(engine, snapshot).map(|progress| *replica = Replica::at(progress));
            if loaded.is_ok() {
                self.log.applied.send_replace(snapshot.position);
                tracing::info!(position = snapshot.position, "loaded the shared snapshot");
                break;
            }
        }
        loaded.map(|()| replica.next)
    }

    /// One sketch at a time, each of which only moves forward, so that calls under way see nothing amiss.
    fn load(&self, engine: &Engine, snapshot: &Snapshot) -> io::Result<Progress> {
        let mut present = BTreeSet::new();
        let progress = self.read_shared(&snapshot.file, |name, bytes| {
            present.insert(name.clone());
            engine.put_snapshot(name, snapshot.position, bytes)
        })?;
        for lane in
            engine.all_lanes().iter().filter(|lane| lane.name.is_sketch() && !present.contains(&lane.name))
        {
            *lane.state.lock() = State::default();
        }
        Ok(progress)
    }
}
