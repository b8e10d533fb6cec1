//! What the engine does by itself: deleting expired sketches, forgetting old request ids, and closing down.

use std::io;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use super::{Engine, sketches};
use crate::blocking::off_thread;
use crate::resource::{Name, Quota};
use crate::telemetry::{Levels, metrics};

const SWEEP_INTERVAL: Duration = Duration::from_secs(1);
/// Expired sketches are deleted this many at a time, so that they share their fsyncs.
const EXPIRIES_AT_ONCE: usize = 64;
/// Each sweep renews this many surveys, the oldest first, so that many busy sketches cost it little.
const SURVEYS_IN_SWEEP: usize = 64;

/// Never returns. It may be dropped at any moment.
pub async fn run(engine: &Arc<Engine>, checkpoint_after: u64) {
    let sweeping = async {
        loop {
            sweep(engine).await;
            tokio::time::sleep(SWEEP_INTERVAL).await;
        }
    };
    tokio::join!(sweeping, engine.log.clone().maintain(checkpoint_after));
}

/// Refuses further writes, and closes the log.
pub async fn close(engine: &Engine, timeout: Duration) -> io::Result<()> {
    engine.registry.close();
    engine.log.clone().close(timeout).await
}

pub async fn sweep(engine: &Arc<Engine>) {
    let tidying = engine.clone();
    for names in off_thread(move || tidy_up(&tidying)).await.chunks(EXPIRIES_AT_ONCE) {
        // Callers see an expired sketch as gone even while it cannot be deleted, so after an error the next sweep will do.
        futures_util::future::join_all(names.iter().map(|name| sketches::expire(engine, name))).await;
    }
}

/// Forgets old request ids and empty slots, updates the metrics, and returns the sketches that have expired.
fn tidy_up(engine: &Engine) -> Vec<Name> {
    let (registry, now) = (&engine.registry, engine.registry.now());
    let (mut expired, mut blank) = (Vec::new(), Vec::new());
    let (mut remembered, mut damaged, mut crowded, mut unsurveyed) = (0, 0, 0, Vec::new());
    let mut drift = 0f64;
    for slot in registry.slots() {
        let mut state = slot.state.lock();
        let before = state.dedup.len();
        // All replicas must forget a request id at the same position, so they go by the time of their log.
        if !(engine.log.is_shared() && slot.name.is_sketch()) {
            state.dedup.forget_older_than_horizon(now);
        }
        remembered += state.dedup.len();
        damaged += u64::from(state.damage.is_some());
        if let Ok(sketch) = state.sketch(&slot.name, now) {
            crowded += u64::from(sketch.survey().crowding.is_some());
            drift = drift.max(sketch.drift(now).unwrap_or(0.0));
            unsurveyed.extend(sketch.needs_survey(now).then(|| (sketch.survey().time, slot.clone())));
        }
        if state.has_expired(now) {
            expired.push(slot.name.clone());
        } else if state.is_blank() {
            blank.push(slot.name.clone());
        }
        if state.dedup.len() < before {
            drop(state);
            slot.recount();
        }
    }
    unsurveyed.sort_by_key(|&(time, _)| time);
    for (_, slot) in unsurveyed.into_iter().take(SURVEYS_IN_SWEEP) {
        slot.sketch(now).iter().for_each(|sketch| sketch.renew_survey(now));
    }
    registry.remembered_requests.store(remembered, Relaxed);
    registry.accounts.forget_idle();
    engine.oracle.unload_deleted();
    metrics().set_levels(levels(engine, damaged, crowded, drift));
    registry.drop_if_blank(&blank);
    expired
}

fn levels(engine: &Engine, damaged: u64, crowded: u64, drift: f64) -> Levels {
    let accounts = &engine.registry.accounts;
    let tenants = accounts.after("", usize::MAX);
    let near = |quota| (quota, tenants.iter().filter(|account| account.is_near(quota)).count() as u64);
    Levels {
        memory_used: accounts.memory.used(),
        memory_limit: accounts.memory.limit(),
        log_bytes: engine.log.backlog_bytes(),
        sketches: accounts.sketches.used(),
        tenants: tenants.len() as u64,
        damaged,
        crowded,
        drift,
        pools: accounts.pools.pools().map(|(name, pool)| (name, pool.used(), pool.limit())).into(),
        tenants_near: [Quota::Memory, Quota::Sketches, Quota::Streams].map(near).into(),
    }
}
