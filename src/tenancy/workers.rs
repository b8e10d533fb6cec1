//! A tenant's turns at the threads and cores that work away from the network's threads.
//!
//! Heavy work may use all cores but one, so light work always finds a core and never waits in the same line. Work that
//! waits for its turn has no thread yet.

use std::cell::Cell;
use std::time::{Duration, Instant};

use futures_util::FutureExt;
use tokio_util::task::AbortOnDropHandle;

use crate::blocking::{self, off_thread};
use crate::machine;
use crate::sketch::Pause;
use crate::turns::{Turn, Turns};

/// Work that goes through more bytes than this is heavy. They take about a quarter of a millisecond.
const MAX_LIGHT_BYTES: u64 = 1 << 20;
/// Heavy work gives up its core at its first pause after this long.
const TIME_SLICE: Duration = Duration::from_micros(500);

#[derive(Clone)]
pub struct Workers {
    /// Threads that work off a write queue. They mostly wait for the log, and more of them share an fsync.
    pub writers: Turns,
    /// Calls of models that are under way.
    pub model_calls: Turns,
    /// Laying out a learned sketch takes seconds and cannot pause, so it keeps out of the line for `cores`.
    pub layouts: Turns,
    /// Threads for light work, which may wait for a sketch's lock.
    light: Turns,
    /// Merges, imports and inner products that have begun. Each has a thread and working copies.
    jobs: Turns,
    cores: Turns,
}

impl Workers {
    pub(super) fn new() -> Self {
        let heavy_cores = (machine::cores() - 1).clamp(1, 31);
        Self {
            writers: Turns::new(256, 64),
            model_calls: Turns::new(32, heavy_cores.clamp(4, 16)),
            layouts: Turns::new(heavy_cores.min(4), 1),
            light: Turns::new(64, 16),
            jobs: Turns::new(32, 4),
            cores: Turns::new(heavy_cores, heavy_cores),
        }
    }

    pub(super) fn for_tenant(&self) -> Self {
        let Self { writers, model_calls, layouts, light, jobs, cores } = self;
        let [writers, model_calls, layouts, light, jobs, cores] =
            [writers, model_calls, layouts, light, jobs, cores].map(Turns::for_tenant);
        Self { writers, model_calls, layouts, light, jobs, cores }
    }

    /// Runs one piece of work that goes through about this many bytes. It must not wait for other work.
    pub async fn run<T: Send + 'static>(&self, bytes: u64, work: impl FnOnce() -> T + Send + 'static) -> T {
        run_in_turn(if bytes > MAX_LIGHT_BYTES { &self.cores } else { &self.light }, work).await
    }

    /// Waits until a job may begin that computes in several pieces, and waits for the log or the network between them.
    pub async fn begin_job(&self) -> Turn {
        self.jobs.take().await
    }

    /// Does heavy work on this thread, which blocks until the tenant's turn.
    ///
    /// Other work gets the core whenever `work` calls its argument. It must then hold no lock that other work could
    /// wait for, since that work would keep the core that this work needs to release the lock.
    pub fn compute<T>(&self, work: impl FnOnce(Pause<'_>) -> T) -> T {
        let (turn, since) = (Cell::new(Some(self.cores.take_blocking())), Cell::new(Instant::now()));
        work(&|| {
            if since.get().elapsed() >= TIME_SLICE {
                turn.set(None);
                // The kernel would let a busy thread keep a network thread waiting for several milliseconds.
                std::thread::yield_now();
                turn.set(Some(self.cores.take_blocking()));
                since.set(Instant::now());
            }
        })
    }
}

/// The turn is held until `work` ends, even if the caller gives up.
pub async fn run_in_turn<T: Send + 'static>(turns: &Turns, work: impl FnOnce() -> T + Send + 'static) -> T {
    let run = |turn: Turn| {
        off_thread(move || {
            let _turn = turn;
            work()
        })
    };
    if let Some(turn) = turns.try_take() {
        return run(turn).await;
    }
    // The caller may stop polling while its client stalls. In a task of its own, the work cannot sit on its turn.
    let turns = turns.clone();
    blocking::joined(
        AbortOnDropHandle::new(tokio::spawn(async move { run(turns.take().await).await }.boxed())).await,
    )
    .await
}
