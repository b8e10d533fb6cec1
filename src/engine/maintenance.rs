//! What the engine does by itself: syncing, expiring and checkpointing, and closing down.

use std::io;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::mpsc::{self, RecvTimeoutError};
use std::time::{Duration, Instant};

use tokio::time::sleep;

use super::transfer::Capture;
use super::{Change, Engine};
use crate::resource::{Name, Quota};
use crate::telemetry::{Levels, metrics};

/// Keeps `async` sketches well within their promise of a second.
const SYNC_INTERVAL: Duration = Duration::from_millis(250);
const SWEEP_INTERVAL: Duration = Duration::from_secs(1);
const CHECKPOINT_POLL_INTERVAL: Duration = Duration::from_millis(200);
const CHECKPOINT_RETRY_INTERVAL: Duration = Duration::from_secs(2);
/// The cost of replaying the log is counted in bytes, with this many more for each key.
const REPLAY_BYTES_PER_KEY: u64 = 16;
/// A checkpoint that would write more than the log holds is put off, up to this many times the usual length.
const MAX_DELAY: u64 = 3;
/// A trickle of writes is saved after a minute, and one more for each 64 MiB that saving would take.
const TRICKLE_BYTES_PER_MINUTE: u64 = 64 << 20;

impl Engine {
    /// Never returns. It may be dropped at any moment.
    pub async fn maintain(self: &Arc<Self>, checkpoint_after: u64) {
        let syncing = async {
            loop {
                sleep(SYNC_INTERVAL).await;
                // The log reports its own failure.
                let _ = self.off_thread(|engine| engine.store.log().sync()).await;
            }
        };
        let sweeping = async {
            loop {
                self.sweep().await;
                sleep(SWEEP_INTERVAL).await;
            }
        };
        // Always on one thread, or else the allocator would keep sled's buffers for every thread in the pool.
        let (_running, stopped) = mpsc::channel();
        let checkpointing = self.off_thread(move |engine| match &engine.cluster {
            Some(cluster) => cluster.save_when_due(engine, checkpoint_after, &stopped),
            None => engine.checkpoint_when_due(checkpoint_after, &stopped),
        });
        tokio::join!(syncing, sweeping, checkpointing);
    }

    fn checkpoint_when_due(&self, checkpoint_after: u64, stopped: &mpsc::Receiver<()>) {
        let (mut last, mut pause) = (Instant::now(), CHECKPOINT_POLL_INTERVAL);
        while stopped.recv_timeout(pause) == Err(RecvTimeoutError::Timeout) {
            pause = CHECKPOINT_POLL_INTERVAL;
            if !self.is_checkpoint_due(checkpoint_after, last.elapsed()) {
                continue;
            }
            match self.checkpoint() {
                Ok(()) => last = Instant::now(),
                Err(error) => {
                    metrics().failed_to_write("checkpoint");
                    tracing::error!(%error, "a checkpoint failed; the log is kept, and it will be tried again");
                    pause = CHECKPOINT_RETRY_INTERVAL;
                }
            }
        }
    }

    /// Deletes the sketches that have expired, and forgets old request ids and names.
    pub(super) async fn sweep(self: &Arc<Self>) {
        // Callers see an expired sketch as gone even while it cannot be deleted, so errors can wait.
        for names in self.off_thread(Self::tidy_up).await.chunks(64) {
            futures_util::future::join_all(
                names.iter().map(|name| self.submit_change(name, Change::Expire, None)),
            )
            .await;
        }
    }

    /// Returns the sketches that have expired.
    fn tidy_up(&self) -> Vec<Name> {
        let (now, mut expired, mut blank) = (self.now(), Vec::new(), Vec::new());
        let (mut remembered, mut damaged) = (0, 0);
        for lanes in self.all_lanes().chunk_by(|left, right| Arc::ptr_eq(&left.account, &right.account)) {
            let before = remembered;
            for lane in lanes {
                let mut state = lane.state.lock();
                // A cluster's sketches forget by the time of their log.
                if self.cluster.is_none() || !lane.name.is_sketch() {
                    state.history.forget_older_than_horizon(now);
                }
                remembered += state.history.len();
                damaged += u64::from(state.damage.is_some());
                if state.has_expired(now) {
                    expired.push(lane.name.clone());
                } else if state.is_blank() {
                    blank.push(lane.name.clone());
                }
            }
            lanes[0].account.remembered_requests.store(remembered - before, Relaxed);
        }
        self.remembered_requests.store(remembered, Relaxed);
        self.accounts.forget_idle();
        metrics().set_levels(self.levels(damaged));
        let mut lanes = self.lanes.write();
        for name in blank {
            // Nobody else holds it, and nobody can get it while the map is locked.
            if lanes
                .get(&name)
                .is_some_and(|lane| Arc::strong_count(lane) == 1 && lane.state.lock().is_blank())
            {
                lanes.remove(&name);
            }
        }
        expired
    }

    fn levels(&self, damaged: u64) -> Levels {
        let tenants = self.accounts.after("", usize::MAX);
        let near =
            |quota| (quota, tenants.iter().filter(|(_, account)| account.is_near(quota)).count() as u64);
        Levels {
            memory_used: self.accounts.memory.used(),
            memory_limit: self.accounts.memory.limit(),
            log_bytes: self
                .cluster
                .as_ref()
                .map_or_else(|| self.store.log().backlog().bytes, |cluster| cluster.backlog()),
            sketches: self.accounts.sketches.used(),
            tenants: tenants.len() as u64,
            damaged,
            tenants_near: [Quota::Memory, Quota::Sketches, Quota::Streams].map(near).into(),
        }
    }

    fn is_checkpoint_due(&self, checkpoint_after: u64, since_last: Duration) -> bool {
        let backlog = self.store.log().backlog();
        let replay_cost = backlog.bytes + REPLAY_BYTES_PER_KEY * self.unsaved_keys.load(Relaxed);
        let minutes = since_last.as_secs() / 60;
        if backlog.has_failed {
            return true;
        }
        if backlog.bytes == 0 || (replay_cost < checkpoint_after && minutes == 0) {
            return false;
        }
        let unsaved = |lane: &Arc<super::Lane>| {
            let state = lane.state.lock();
            let changed = state.resident.as_ref().filter(|_| state.lsn >= backlog.first_lsn);
            changed.map_or(0, |resident| resident.sketch.spec.memory_bytes())
        };
        let saving_cost: u64 = self.all_lanes().iter().map(unsaved).sum();
        replay_cost >= saving_cost.clamp(checkpoint_after, checkpoint_after.saturating_mul(MAX_DELAY))
            || minutes > saving_cost / TRICKLE_BYTES_PER_MINUTE
    }

    /// Saves the sketches that changed and trims the log, while writes go on.
    pub(super) fn checkpoint(&self) -> io::Result<()> {
        let began = Instant::now();
        let mut checkpoint = self.store.checkpoint()?;
        tracing::debug!("a checkpoint begins");
        let keys = self.unsaved_keys.load(Relaxed);
        let (mut saved, mut bytes) = (0, 0);
        for lane in self.all_lanes() {
            let (name, turn) = (lane.name.as_str(), lane.turn.lock());
            let state = lane.state.lock();
            let lsn = state.lsn;
            if state.damage.is_some() {
                checkpoint.keep_damaged(name, lsn);
                continue;
            }
            if state.is_blank() || checkpoint.keep_if_current(name, lsn) {
                continue;
            }
            drop(state);
            let capture = Capture::snapshot(&lane.state);
            drop(turn);
            (saved, bytes) = (saved + 1, bytes + capture.bytes);
            checkpoint.save(name, lsn, None, capture.bytes, capture)?;
        }
        checkpoint.commit()?;
        self.unsaved_keys.fetch_sub(keys, Relaxed);
        metrics().checkpointed(bytes, began.elapsed());
        tracing::debug!(saved, bytes, seconds = began.elapsed().as_secs_f64(), "checkpoint");
        Ok(())
    }

    /// Refuses further writes, makes all acknowledged ones durable, and spends up to `patience` on a
    /// checkpoint, which only shortens the next start.
    pub async fn close(self: &Arc<Self>, patience: Duration) -> io::Result<()> {
        self.is_closing.store(true, Relaxed);
        let _ = self.off_thread(|engine| engine.store.log().sync()).await;
        let saving = self.off_thread(|engine| {
            let backlog = engine.store.log().backlog();
            match &engine.cluster {
                Some(cluster) => cluster.close(engine),
                None if backlog.bytes > 0 || backlog.has_failed => engine.checkpoint(),
                None => Ok(()),
            }
        });
        if let Ok(Err(error)) = tokio::time::timeout(patience, saving).await {
            tracing::warn!(%error, "the last checkpoint failed; the log is kept");
        }
        // This covers the writes that were already under way.
        self.off_thread(|engine| {
            if engine.store.log().backlog().bytes > 0 { engine.store.log().sync().map(drop) } else { Ok(()) }
        })
        .await
    }
}
