//! Which thread works off a write queue.
//!
//! Waking a thread costs as much as several small inserts, and so do a write to the log and an fsync. So small inserts
//! are first gathered until the network thread has read all that its sockets had. Those of one tenant then share one
//! thread and one write, whatever their sketches. If they need no fsync and nothing is locked, they need no other
//! thread at all. Any other work gets a thread for its queue alone, so that it holds up no other.

use std::sync::Arc;
use std::time::{Duration, Instant};

use super::slot::Slot;
use super::{Engine, insert};
use crate::blocking::AbortOnPanic;
use crate::resource::Durability;
use crate::sketch::Kind;
use crate::state::{SharedSketch, StoredSketch};
use crate::turns::Turn;

/// A thread is given back after this many commits, in case other queues wait for one.
const MAX_COMMITS_PER_THREAD: usize = 64;
/// Inserts of this cost take about a tenth of a millisecond.
pub const MAX_SMALL_COST: usize = 96 << 10;
/// The most that the queues of one shared commit may cost together.
const MAX_SHARED_COST: usize = 1 << 20;
/// An insert into any other sketch than a plain `compact` one may go through all its counters, as to clear a pane.
const MAX_QUICK_SKETCH_BYTES: u64 = 4 << 20;

/// A commit of this many small inserts shows that callers come faster than fsyncs end.
const MIN_CROWD: usize = 4;
/// The next commit is then put off by this many times as long as that one took, up to a limit.
const DELAY_FACTOR: u32 = 2;
const MAX_COMMIT_DELAY: Duration = Duration::from_millis(1);

/// Finds a worker for a queue that has just got its first job.
pub fn wake(engine: &Arc<Engine>, slot: Arc<Slot>, is_small_insert: bool) {
    // A shared log takes a round trip for each sketch, so there each needs its own thread.
    if !is_small_insert || engine.log.is_shared() {
        return start_thread(engine, vec![slot]);
    }
    let mut gathered = engine.gathered.lock();
    gathered.push(slot);
    if gathered.len() == 1 {
        // A new task runs after all those that are ready, which are the other connections with something to read.
        let engine = engine.clone();
        tokio::spawn(async move { hand_over(&engine) });
    }
}

fn hand_over(engine: &Arc<Engine>) {
    let _abort_on_panic = AbortOnPanic;
    let mut slots = std::mem::take(&mut *engine.gathered.lock());
    slots.sort_by_key(|slot| Arc::as_ptr(&slot.account));
    for of_tenant in slots.chunk_by(|left, right| Arc::ptr_eq(&left.account, &right.account)) {
        let left = commit_here(engine, of_tenant);
        if !left.is_empty() {
            start_thread(engine, left);
        }
    }
}

/// Commits what need not wait for anything. Returns the queues that still need a worker.
fn commit_here(engine: &Engine, slots: &[Arc<Slot>]) -> Vec<Arc<Slot>> {
    let is_quick = |StoredSketch { attributes, shared, .. }: &StoredSketch| {
        let is_plain = shared.spec.kind() == Kind::Compact
            && shared.spec.window().is_none()
            && shared.spec.groups().is_none();
        attributes.durability() == Durability::Async
            && (is_plain || shared.spec.memory_bytes() <= MAX_QUICK_SKETCH_BYTES)
    };
    let has_quick = slots.iter().any(|slot| slot.state.lock().any_sketch().is_some_and(is_quick));
    if has_quick
        && !engine.registry.is_being_captured()
        && let Some(_log_is_quick) = engine.log.try_keep_quick()
    {
        commit_together(engine, slots, Place::NetworkThread, is_quick);
    }
    slots.iter().filter(|slot| !slot.queue.dismiss_if_empty()).cloned().collect()
}

#[derive(Clone, Copy, PartialEq)]
enum Place {
    NetworkThread,
    OwnThread,
}

/// Commits the small inserts of those sketches that qualify and are not locked. Returns their number, and the
/// slots that it passed over.
fn commit_together<'a>(
    engine: &Engine,
    slots: &'a [Arc<Slot>],
    place: Place,
    qualifies: impl Fn(&StoredSketch) -> bool,
) -> (usize, Vec<&'a Arc<Slot>>) {
    // While the writer lock is held, the sketch stays the one that was looked at.
    let lock = |slot: &'a Slot| {
        let writer = slot.writer.try_lock()?;
        let shared = slot.state.lock().any_sketch().filter(|sketch| qualifies(sketch))?.shared.clone();
        Some((writer, shared))
    };
    let locked: Vec<Option<(_, Arc<SharedSketch>)>> = slots.iter().map(|slot| lock(slot)).collect();
    let mut allowance = if place == Place::NetworkThread { MAX_SMALL_COST } else { MAX_SHARED_COST };
    let (mut queued, mut held, mut passed_over) = (Vec::new(), Vec::new(), Vec::new());
    for (slot, locked) in slots.iter().zip(&locked) {
        let entrance = locked.as_ref().and_then(|(_, shared)| shared.try_keep_readers_out());
        match entrance.as_ref().and_then(|_| slot.queue.take_inserts(allowance.min(MAX_SMALL_COST))) {
            Some((jobs, rooms, cost)) => {
                allowance -= cost;
                queued.push((&**slot, jobs));
                // On a thread of its own the commit can wait for a reader, and readers must not wait for its fsync.
                held.push((rooms, entrance.filter(|_| place == Place::NetworkThread)));
            }
            None => passed_over.push(slot),
        }
    }
    let inserts = queued.iter().map(|(_, jobs)| jobs.len()).sum();
    insert::commit(engine, queued);
    (inserts, passed_over)
}

/// Starts a thread for one tenant's queues when its turn comes. A change to the tenant itself does not wait.
fn start_thread(engine: &Arc<Engine>, slots: Vec<Arc<Slot>>) {
    let (engine, turn) = (engine.clone(), slots[0].account.shares.workers.writers.try_take());
    if turn.is_some() || slots[0].name.is_tenant() {
        return start_thread_now(engine, slots, turn);
    }
    tokio::spawn(async move {
        let turn = slots[0].account.shares.workers.writers.take().await;
        start_thread_now(engine, slots, Some(turn));
    });
}

fn start_thread_now(engine: Arc<Engine>, mut slots: Vec<Arc<Slot>>, turn: Option<Turn>) {
    tokio::task::spawn_blocking(move || {
        let _abort_on_panic = AbortOnPanic;
        for _ in 0..MAX_COMMITS_PER_THREAD {
            let began = Instant::now();
            let small_inserts = match &slots[..] {
                [only] => work_alone(&engine, only),
                _ => work_together(&engine, &mut slots),
            };
            if small_inserts >= MIN_CROWD && !engine.log.is_shared() {
                // The callers that were just answered are about to send again. The delay lets them all share the next
                // fsync, where otherwise the first would take it alone, and the others would wait for two.
                std::thread::sleep((DELAY_FACTOR * began.elapsed()).min(MAX_COMMIT_DELAY));
            }
            slots.retain(|slot| !slot.queue.dismiss_if_empty());
            if slots.is_empty() {
                return;
            }
        }
        drop(turn);
        start_thread(&engine, slots);
    });
}

/// Does the next change, or all the inserts before it. Returns their number if they are small even together.
fn work_alone(engine: &Engine, slot: &Slot) -> usize {
    let _writer = slot.writer.lock();
    if let Some((run, _room)) = slot.queue.take_change() {
        // Dropping a job tells its caller that the server is closing.
        if !engine.registry.is_closing() {
            run();
        }
        return 0;
    }
    let Some((jobs, _rooms, cost)) = slot.queue.take_inserts(usize::MAX) else { return 0 };
    let small_inserts = if cost <= MAX_SMALL_COST { jobs.len() } else { 0 };
    insert::commit(engine, vec![(slot, jobs)]);
    small_inserts
}

/// Returns the number of inserts. The queues that could not share the commit get threads of their own, and leave the list.
fn work_together(engine: &Arc<Engine>, slots: &mut Vec<Arc<Slot>>) -> usize {
    let all = std::mem::take(slots);
    let (inserts, passed_over) = commit_together(engine, &all, Place::OwnThread, |_| true);
    let mut passed_over = passed_over.into_iter().peekable();
    for slot in &all {
        match passed_over.next_if(|other| Arc::ptr_eq(other, slot)) {
            Some(_) => start_thread(engine, vec![slot.clone()]),
            None => slots.push(slot.clone()),
        }
    }
    inserts
}
