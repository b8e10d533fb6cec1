//! What a server of a cluster does by itself, beside following.

use std::collections::HashSet;
use std::sync::Arc;
use std::sync::mpsc::{self, RecvTimeoutError};
use std::time::{Duration, Instant};

use tokio::time::sleep;

use super::catalogue::Snapshots;
use super::propose::actual_claim;
use super::{Cluster, Freshness, Obstacle};
use crate::engine::{Change, Engine, Error};
use crate::nats::Position;
use crate::resource::Name;
use crate::telemetry::metrics;

const PULSE_INTERVAL: Duration = Duration::from_secs(2);
/// Longer than an election takes.
const MAX_SILENCE: Duration = Duration::from_secs(10);
/// A place that is wrong twice running, this far apart, is not just in the middle of a change.
const PLACES_INTERVAL: Duration = Duration::from_secs(5);
const POLL_INTERVAL: Duration = Duration::from_millis(200);
const RETRY_INTERVAL: Duration = Duration::from_secs(2);
/// A trickle of writes is saved after this long, and as long again for each 64 MiB of sketches.
const LOCAL_TRICKLE: Duration = Duration::from_secs(60);
const SHARED_TRICKLE: Duration = Duration::from_secs(3600);
const TIDY_INTERVAL: Duration = Duration::from_secs(3600);

impl Cluster {
    /// Notices a lost quorum before any call does, and turns the server unready if that lasts. Never returns.
    pub(super) async fn keep_in_touch(self: Arc<Self>, engine: Arc<Engine>) {
        // Since when JetStream has failed, and when another NATS server was last tried.
        let mut outage: Option<(Instant, Instant)> = None;
        loop {
            sleep(PULSE_INTERVAL).await;
            let began = Instant::now();
            let failure = match engine.catch_up(Freshness::Current).await {
                Err(Error::NoQuorum(reason)) => Some((reason, false)),
                Err(Error::UnfitNats(reason)) => Some((reason, true)),
                _ => None,
            };
            metrics().set_cluster_trouble("no_quorum", failure.is_some());
            let Some((reason, is_unfit)) = failure else {
                if outage.take().is_some() {
                    tracing::info!("JetStream works again");
                    self.readiness.clear(Obstacle::NoNats);
                }
                continue;
            };
            let is_connected = self.nats.is_connected();
            let reason =
                if is_connected { reason } else { "there is no connection to any NATS server".into() };
            let (since, reconnected) = outage.get_or_insert_with(|| {
                tracing::warn!(reason, "JetStream has no quorum, or cannot be used");
                (began, began)
            });
            // An election is over sooner, and all servers would turn unready during it.
            if is_unfit || !is_connected || since.elapsed() > MAX_SILENCE {
                self.readiness.set(Obstacle::NoNats, format!("waiting for NATS: {reason}"));
            }
            if is_connected && (is_unfit || reconnected.elapsed() > MAX_SILENCE) {
                self.nats.try_another_server().await;
                *reconnected = Instant::now();
            }
        }
    }

    /// Puts right the places that a server's death has left wrong. Never returns.
    pub(super) async fn watch_places(self: Arc<Self>, engine: Arc<Engine>) {
        let mut suspects = HashSet::new();
        loop {
            sleep(PLACES_INTERVAL).await;
            let cluster = self.clone();
            let wrong = engine.off_thread(move |engine| cluster.wrong_places(engine)).await;
            for (name, _) in wrong.intersection(&suspects) {
                let _ = engine.submit_change(name, Change::Settle, None).await;
            }
            suspects = wrong;
        }
    }

    fn wrong_places(&self, engine: &Engine) -> HashSet<(Name, Option<Position>)> {
        self.directory.write().forget_vacancies(engine.now());
        let (replica, lanes) = (self.replica.lock(), engine.all_lanes());
        let directory = self.directory.read();
        let ours = directory.places.iter().filter(|(_, placed)| placed.place.shard == self.shard);
        let wrong = ours.filter(|(name, placed)| {
            let lane = lanes.binary_search_by(|lane| lane.name.cmp(name)).ok();
            placed.place.claim != lane.and_then(|index| actual_claim(&lanes[index]))
                && !replica.has_part_for(name)
        });
        let unplaced = lanes
            .iter()
            .filter(|lane| !directory.places.contains_key(&lane.name) && actual_claim(lane).is_some());
        let wrong = wrong.map(|(name, placed)| (name.clone(), Some(placed.revision)));
        wrong.chain(unplaced.map(|lane| (lane.name.clone(), None))).collect()
    }

    /// The log that a new server would have to read after the shared snapshot.
    pub(in crate::engine) fn backlog(&self) -> u64 {
        let shared = self.snapshots().kept.first().map_or(0, |latest| latest.log_bytes);
        self.log_bytes.load(std::sync::atomic::Ordering::Relaxed).saturating_sub(shared)
    }

    pub(in crate::engine) fn save_when_due(
        &self,
        engine: &Engine,
        checkpoint_after: u64,
        stopped: &mpsc::Receiver<()>,
    ) {
        let began = Instant::now();
        let (mut saved, mut tidied, mut pause) = ((began, self.replica.lock().bytes()), began, POLL_INTERVAL);
        while stopped.recv_timeout(pause) == Err(RecvTimeoutError::Timeout) {
            // Saving more than the log holds would not pay.
            let (size, bytes) = (engine.accounts.memory.used(), self.replica.lock().bytes());
            let is_due = |since: u64, age: Duration, trickle: Duration| {
                bytes.saturating_sub(since) >= checkpoint_after.max(size)
                    || age > trickle * (1 + (size >> 26) as u32)
            };
            let is_shared_due = |snapshots: &Snapshots| match snapshots.kept.first() {
                Some(latest) => is_due(
                    latest.log_bytes,
                    Duration::from_millis(engine.now().saturating_sub(latest.time)),
                    SHARED_TRICKLE,
                ),
                None => is_due(0, began.elapsed(), SHARED_TRICKLE),
            };
            pause = POLL_INTERVAL;
            let mut report = |what: &str, error: &dyn std::fmt::Display| {
                metrics().failed_to_write("checkpoint");
                tracing::error!(%error, "{what} failed; the log is kept, and it will be tried again");
                pause = RETRY_INTERVAL;
            };
            if is_due(saved.1, saved.0.elapsed(), LOCAL_TRICKLE) {
                match self.checkpoint(engine) {
                    Ok(()) => saved = (Instant::now(), bytes),
                    Err(error) => report("a checkpoint", &error),
                }
            }
            if self.readiness.is_ready()
                && let Err(error) = self.share_snapshot(engine, is_shared_due)
            {
                report("a shared snapshot", &error);
            }
            if tidied.elapsed() > TIDY_INTERVAL && self.wait(engine.catch_up(Freshness::Current)).is_ok() {
                let needed = self.directory.read().needed_files();
                tidied = Instant::now();
                let _ = self.files.tidy(TIDY_INTERVAL, &needed);
            }
        }
    }
}
