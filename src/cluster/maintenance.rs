//! What a server of a cluster does by itself: following its shard's log, watching JetStream, and saving snapshots.

use std::io;
use std::sync::Arc;
use std::time::{Duration, Instant};

use tokio::time::sleep;

use super::follower::RETRY_DELAY;
use super::heads::Snapshots;
use super::readiness::Obstacle;
use super::{Cluster, checkpoint, erasure, snapshots};
use crate::blocking::{self, off_thread};
use crate::error::Error;
use crate::nats::{Page, Position};
use crate::telemetry::metrics;

const LOAD_RETRY_DELAY: Duration = Duration::from_millis(500);
const PROBE_INTERVAL: Duration = Duration::from_secs(2);
/// This is longer than an election takes.
const MAX_OUTAGE: Duration = Duration::from_secs(10);
const POLL_INTERVAL: Duration = Duration::from_millis(200);
const SAVE_RETRY_INTERVAL: Duration = Duration::from_secs(2);
/// A trickle of writes is saved after this long, and as long again for each 64 MiB of sketches.
const LOCAL_TRICKLE: Duration = Duration::from_secs(60);
const SHARED_TRICKLE: Duration = Duration::from_secs(3600);
const TIDY_INTERVAL: Duration = Duration::from_secs(3600);

/// Returns only once the server has halted.
pub async fn follow_log(cluster: Arc<Cluster>) {
    let Cluster { log, lifecycle, nats, .. } = &*cluster;
    let (mut next, mut checked_connection) = (log.replica.lock().next, None);
    while lifecycle.check_running().is_ok() {
        // After any break the last message that was applied is read again, to see that the log still holds it.
        let connection = Some(nats.connections());
        let from =
            if checked_connection == connection { next } else { next.min(log.follower.applied()).max(1) };
        let Ok(Page { messages, is_last }) = log.follower.stream.read(from).await else {
            checked_connection = None;
            sleep(RETRY_DELAY).await;
            continue;
        };
        let has_read = !messages.is_empty();
        if has_read {
            checked_connection = connection;
            let applying = cluster.clone();
            let Some(after) = off_thread(move || applying.log.apply(&messages)).await else {
                next = skip_to_snapshot(&cluster).await.unwrap_or(next);
                continue;
            };
            next = after;
        }
        if is_last {
            lifecycle.readiness.clear(Obstacle::LoadingSnapshot);
            log.follower.rest(has_read).await;
        }
    }
}

/// Returns the position to read after the snapshot. If none could be loaded, it pauses instead.
async fn skip_to_snapshot(cluster: &Arc<Cluster>) -> Option<Position> {
    cluster.lifecycle.readiness.set(Obstacle::LoadingSnapshot, "it is loading its shard's snapshot".into());
    let loading = async {
        cluster.catch_up_metadata().await.map_err(io::Error::other)?;
        let cluster = cluster.clone();
        off_thread(move || snapshots::load_latest(&cluster)).await
    };
    let loaded = loading.await;
    if let Err(error) = &loaded {
        tracing::warn!(%error, "could not load the shared snapshot; trying again");
        sleep(LOAD_RETRY_DELAY).await;
    }
    loaded.ok()
}

/// Notices a lost quorum before any call does, and turns the server unready if that lasts. Never returns.
pub async fn probe_jetstream(cluster: Arc<Cluster>) {
    let (nats, readiness) = (&cluster.nats, &cluster.lifecycle.readiness);
    // Since when JetStream has failed, and when another NATS server was last tried.
    let mut outage: Option<(Instant, Instant)> = None;
    loop {
        sleep(PROBE_INTERVAL).await;
        let began = Instant::now();
        let failure = match cluster.catch_up().await {
            Err(Error::NoQuorum(reason)) => Some((reason, false)),
            Err(Error::UnfitNats(reason)) => Some((reason, true)),
            _ => None,
        };
        metrics().set_cluster_trouble("no_quorum", failure.is_some());
        let Some((reason, is_unfit)) = failure else {
            if outage.take().is_some() {
                tracing::info!("JetStream works again");
                readiness.clear(Obstacle::NoNats);
            }
            continue;
        };
        let is_connected = nats.is_connected();
        let reason = if is_connected { reason } else { "there is no connection to any NATS server".into() };
        let (since, reconnected) = outage.get_or_insert_with(|| {
            tracing::warn!(reason, "JetStream has no quorum, or cannot be used");
            (began, began)
        });
        // A mere election must not count, or else all servers would turn unready during each.
        if is_unfit || !is_connected || since.elapsed() > MAX_OUTAGE {
            readiness.set(Obstacle::NoNats, format!("waiting for NATS: {reason}"));
        }
        if is_connected && (is_unfit || reconnected.elapsed() > MAX_OUTAGE) {
            nats.try_another_server().await;
            *reconnected = Instant::now();
        }
    }
}

/// Makes local checkpoints and shared snapshots as they fall due, and removes forgotten files. Never returns.
pub async fn save_when_due(cluster: Arc<Cluster>, checkpoint_after: u64) {
    let began = Instant::now();
    let (mut saved_at, mut saved_bytes, mut tidied_at) = (began, cluster.log.bytes(), began);
    let saving = blocking::repeat(POLL_INTERVAL, move || {
        let (size, log_bytes) = (cluster.registry.accounts.memory.used(), cluster.log.replica.lock().bytes());
        // Saving more bytes than the log has grown by would not pay.
        let is_due = |saved_bytes: u64, age: Duration, trickle: Duration| {
            log_bytes.saturating_sub(saved_bytes) >= checkpoint_after.max(size)
                || age > trickle * (1 + (size >> 26) as u32)
        };
        let is_shared_due = |snapshots: &Snapshots| match snapshots.kept.first() {
            Some(latest) => {
                let age = Duration::from_millis(cluster.registry.now().saturating_sub(latest.time));
                is_due(latest.log_bytes, age, SHARED_TRICKLE)
            }
            None => is_due(0, began.elapsed(), SHARED_TRICKLE),
        };
        let mut pause = POLL_INTERVAL;
        let mut report = |what: &str, error: &dyn std::fmt::Display| {
            metrics().failed_to_write("checkpoint");
            tracing::error!(%error, "{what} failed; the log is kept, and it will be tried again");
            pause = SAVE_RETRY_INTERVAL;
        };
        if is_due(saved_bytes, saved_at.elapsed(), LOCAL_TRICKLE) || cluster.registry.erasures.is_due() {
            match checkpoint::run(&cluster) {
                Ok(()) => (saved_at, saved_bytes) = (Instant::now(), log_bytes),
                Err(error) => report("a checkpoint", &error),
            }
        }
        if cluster.lifecycle.readiness.is_ready()
            && let Err(error) = snapshots::share_if_due(&cluster, is_shared_due)
        {
            report("a shared snapshot", &error);
        }
        if cluster.lifecycle.readiness.is_ready()
            && let Err(error) = erasure::run_if_due(&cluster)
        {
            report("erasing forgotten keys from JetStream", &error);
        }
        if tidied_at.elapsed() > TIDY_INTERVAL && cluster.lifecycle.block_on(cluster.catch_up()).is_ok() {
            let needed = cluster.metadata.cache.read().needed_files();
            tidied_at = Instant::now();
            let _ = cluster.metadata.files.tidy(TIDY_INTERVAL, &needed);
        }
        pause
    });
    saving.await;
}
