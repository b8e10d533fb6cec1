//! When a single server saves snapshots so that its log can be trimmed, and how.

use std::io;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::{Duration, Instant};

use super::Standalone;
use crate::blocking;
use crate::engine::Slot;
use crate::format::Format;
use crate::resource::Name;
use crate::state::snapshot;
use crate::storage::Checkpoint;
use crate::telemetry::metrics;

const POLL_INTERVAL: Duration = Duration::from_millis(200);
const RETRY_INTERVAL: Duration = Duration::from_secs(2);
/// The cost of replaying the log is counted in bytes, with this many more for each key.
const REPLAY_BYTES_PER_KEY: u64 = 16;
/// A checkpoint that would write more than the log holds is put off, until the log is this many times its usual size.
const MAX_DELAY: u64 = 3;
/// A trickle of writes is saved after a minute, and one more minute for each 64 MiB that saving would write.
const TRICKLE_BYTES_PER_MINUTE: u64 = 64 << 20;

/// Never returns.
pub async fn run_when_due(log: Arc<Standalone>, checkpoint_after: u64) {
    let mut last = Instant::now();
    let checkpointing = blocking::repeat(POLL_INTERVAL, move || {
        if is_due(&log, checkpoint_after, last.elapsed()) {
            if let Err(error) = run(&log) {
                metrics().failed_to_write("checkpoint");
                tracing::error!(%error, "a checkpoint failed; the log is kept, and it will be tried again");
                return RETRY_INTERVAL;
            }
            last = Instant::now();
        }
        POLL_INTERVAL
    });
    checkpointing.await;
}

fn is_due(log: &Standalone, checkpoint_after: u64, since_last: Duration) -> bool {
    let backlog = log.store.log().backlog();
    let replay_cost = backlog.bytes + REPLAY_BYTES_PER_KEY * log.unsaved_keys.load(Relaxed);
    let minutes = since_last.as_secs() / 60;
    if backlog.has_failed || log.registry.erasures.is_due() {
        return true;
    }
    if backlog.bytes == 0 || (replay_cost < checkpoint_after && minutes == 0) {
        return false;
    }
    let unsaved_bytes = |slot: &Arc<Slot>| {
        let state = slot.state.lock();
        let changed = state.any_sketch().filter(|_| state.position >= backlog.first_lsn);
        changed.map_or(0, |sketch| sketch.spec().memory_bytes())
    };
    let saving_cost: u64 = log.registry.slots().iter().map(unsaved_bytes).sum();
    replay_cost >= saving_cost.clamp(checkpoint_after, checkpoint_after.saturating_mul(MAX_DELAY))
        || minutes > saving_cost / TRICKLE_BYTES_PER_MINUTE
}

pub fn run(log: &Standalone) -> io::Result<()> {
    let began = Instant::now();
    // The log is cut first, so that every `forget` that is trimmed from it is among the erasures.
    let mut checkpoint = log.store.checkpoint()?;
    log.registry.erasures.erase_with(move |forgetful| {
        checkpoint.leave_no_trace_of(forgetful.iter().map(Name::as_str));
        save(log, checkpoint, began)
    })
}

fn save(log: &Standalone, mut checkpoint: Checkpoint<'_>, began: Instant) -> io::Result<()> {
    tracing::debug!("a checkpoint begins");
    let keys = log.unsaved_keys.load(Relaxed);
    let (mut saved, mut bytes) = (0, 0);
    for slot in log.registry.slots() {
        let name = slot.name.as_str();
        let writer = slot.writer.lock();
        let state = slot.state.lock();
        let position = state.position;
        if state.damage.is_some() {
            checkpoint.keep_damaged(name, position);
            continue;
        }
        if state.is_blank() || checkpoint.keep_if_current(name, position) {
            continue;
        }
        drop(state);
        let capture =
            snapshot::capture(&slot.state, Format::V2).charged_to(&log.registry.accounts.pools.old_counters);
        drop(writer);
        saved += 1;
        bytes += capture.bytes;
        checkpoint.save(name, position, None, capture.bytes, capture)?;
    }
    checkpoint.commit()?;
    log.unsaved_keys.fetch_sub(keys, Relaxed);
    metrics().checkpointed(bytes, began.elapsed());
    tracing::debug!(saved, bytes, seconds = began.elapsed().as_secs_f64(), "checkpoint");
    Ok(())
}
