//! Applying a slow entry on a thread of its own, so that the rest of the shard need not wait for it.
//!
//! An entry touches one sketch, so only the order within each sketch matters. While a slow entry is applied, the later
//! ones of its sketch gather behind it in a backlog. The replica's position moves on meanwhile. So whoever needs a
//! sketch as of that position must also wait for the sketch's backlog.

use std::collections::{HashMap, VecDeque};
use std::sync::Arc;
use std::time::Instant;

use parking_lot::{Condvar, Mutex};
use tokio::sync::Notify;

use crate::blocking::AbortOnPanic;
use crate::nats::Position;
use crate::resource::Name;

/// With this many backlogs, the replica waits for one to end before it begins another.
const MAX_BACKLOGS: usize = 32;

/// An error is the reason to halt.
type Work = Box<dyn FnOnce() -> Result<(), String> + Send>;

struct Step {
    position: Position,
    bytes: u64,
    /// It is taken out while it runs.
    work: Option<Work>,
}

pub struct Backlogs {
    steps: Mutex<HashMap<Name, VecDeque<Step>>>,
    /// The replica waits while the backlogs hold more than this.
    max_bytes: u64,
    halt: Box<dyn Fn(String) + Send + Sync>,
    /// Both are signalled after each step, for threads and for tasks.
    stepped: Condvar,
    notice: Notify,
}

impl Backlogs {
    pub fn new(max_bytes: u64, halt: impl Fn(String) + Send + Sync + 'static) -> Arc<Self> {
        let (steps, stepped, notice) = Default::default();
        Arc::new(Self { steps, max_bytes, halt: Box::new(halt), stepped, notice })
    }

    /// Does the work now, unless it is slow or its sketch has a backlog. Only one thread may call this.
    pub fn run_in_order(
        self: &Arc<Self>,
        name: &Name,
        position: Position,
        bytes: u64,
        is_slow: bool,
        work: impl FnOnce() -> Result<(), String> + Send + 'static,
    ) -> Result<(), String> {
        let mut steps = self.steps.lock();
        if !is_slow && !steps.contains_key(name) {
            drop(steps);
            return work();
        }
        self.stepped.wait_while(&mut steps, |steps| {
            let held: u64 = steps.values().flatten().map(|step| step.bytes).sum();
            held > self.max_bytes || (steps.len() == MAX_BACKLOGS && !steps.contains_key(name))
        });
        let backlog = steps.entry(name.clone()).or_default();
        backlog.push_back(Step { position, bytes, work: Some(Box::new(work)) });
        if backlog.len() == 1 {
            let (backlogs, name) = (self.clone(), name.clone());
            let working =
                std::thread::Builder::new().name("backlog".into()).spawn(move || backlogs.work_off(&name));
            if let Err(error) = working {
                steps.retain(|_, backlog| backlog[0].position != position);
                return Err(format!("it cannot start a thread: {error}"));
            }
        }
        Ok(())
    }

    fn work_off(&self, name: &Name) {
        let (_abort_on_panic, mut has_failed) = (AbortOnPanic, false);
        let mut steps = self.steps.lock();
        while let Some(work) = steps.get_mut(name).and_then(|backlog| backlog[0].work.take()) {
            // After a failure the sketch lacks an entry, so those behind it are dropped.
            if !has_failed {
                let done = parking_lot::MutexGuard::unlocked(&mut steps, || work().map_err(&self.halt));
                has_failed = done.is_err();
            }
            let backlog = steps.get_mut(name).expect("only this thread removes it");
            backlog.pop_front();
            if backlog.is_empty() {
                steps.remove(name);
            }
            self.stepped.notify_all();
            self.notice.notify_waiters();
        }
    }

    /// The sketches that have a backlog.
    pub fn names(&self) -> Vec<Name> {
        self.steps.lock().keys().cloned().collect()
    }

    /// Waits until the wanted sketches have had all their entries up to this position applied.
    pub async fn reach(&self, position: Position, is_wanted: impl Fn(&Name) -> bool) {
        let lags =
            || self.steps.lock().iter().any(|(name, steps)| steps[0].position <= position && is_wanted(name));
        while lags() {
            let stepped = self.notice.notified();
            if lags() {
                stepped.await;
            }
        }
    }

    /// Blocks until no sketch has a backlog, or until the deadline. Returns whether none has.
    pub fn wait_until_empty(&self, deadline: Option<Instant>) -> bool {
        let mut steps = self.steps.lock();
        match deadline {
            Some(deadline) => {
                _ = self.stepped.wait_while_until(&mut steps, |steps| !steps.is_empty(), deadline)
            }
            None => self.stepped.wait_while(&mut steps, |steps| !steps.is_empty()),
        }
        steps.is_empty()
    }
}

#[cfg(test)]
mod tests {
    use std::sync::mpsc;

    use futures_util::FutureExt;

    use super::*;

    #[test]
    fn a_slow_entry_holds_up_only_its_own_sketch_and_a_failure_drops_what_follows() {
        let [slow, other] = ["slow", "other"].map(|id| Name::new("default", id).unwrap());
        let (done, (release, released)) = (Arc::new(Mutex::new(Vec::new())), mpsc::channel());
        let note = |what: &'static str, outcome: Result<(), String>| {
            let done = done.clone();
            move || {
                done.lock().push(what.to_owned());
                outcome
            }
        };
        let halted = done.clone();
        let backlogs = Backlogs::new(100, move |reason| halted.lock().push(reason));
        backlogs.run_in_order(&slow, 1, 10, true, move || released.recv().unwrap()).unwrap();
        backlogs.run_in_order(&slow, 2, 10, false, note("behind", Err("halt".into()))).unwrap();
        backlogs.run_in_order(&slow, 3, 10, false, note("after the failure", Ok(()))).unwrap();
        backlogs.run_in_order(&other, 4, 10, false, note("beside", Ok(()))).unwrap();

        let has_reached =
            |position, name| backlogs.reach(position, |busy| busy == name).now_or_never().is_some();
        assert_eq!(
            [has_reached(4, &other), has_reached(0, &slow), has_reached(4, &slow)],
            [true, true, false]
        );
        release.send(Ok(())).unwrap();
        backlogs.wait_until_empty(None);
        assert_eq!(*done.lock(), ["beside", "behind", "halt"]);
    }
}
