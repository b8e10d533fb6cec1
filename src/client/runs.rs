//! Numbered runs of inserts. A server remembers one id for a whole run, where it would have to remember an
//! id for every call.

use std::collections::HashMap;
use std::sync::{Mutex, PoisonError};
use std::time::{Duration, Instant};

use super::random_id;

/// After a pause this long a new run is begun, well before the server would forget the old one.
const MAX_PAUSE: Duration = Duration::from_secs(5);
/// At this many sketches the pool starts afresh, which costs only new ids.
const MAX_POOLED_SKETCHES: usize = 10_000;

pub struct Run {
    id: String,
    sequence: u64,
    pub last_used: Instant,
}

impl Run {
    pub fn new() -> Self {
        Self { id: random_id(), sequence: 0, last_used: Instant::now() }
    }

    pub fn is_stale(&self) -> bool {
        self.last_used.elapsed() > MAX_PAUSE
    }

    /// The request id and sequence number for the next batch.
    pub fn advance(&mut self) -> (String, u64) {
        (self.sequence, self.last_used) = (self.sequence + 1, Instant::now());
        (self.id.clone(), self.sequence)
    }
}

/// The runs that no call is using, by sketch. Only a run whose last batch was acknowledged is put back.
#[derive(Default)]
pub struct Pool(Mutex<HashMap<String, Vec<Run>>>);

impl Pool {
    pub fn take(&self, sketch: &str) -> Option<Run> {
        let mut pool = self.0.lock().unwrap_or_else(PoisonError::into_inner);
        let runs = pool.get_mut(sketch)?;
        std::iter::from_fn(|| runs.pop()).find(|run| !run.is_stale())
    }

    pub fn put_back(&self, sketch: String, run: Run) {
        let mut pool = self.0.lock().unwrap_or_else(PoisonError::into_inner);
        if pool.len() >= MAX_POOLED_SKETCHES {
            pool.clear();
        }
        pool.entry(sketch).or_default().push(run);
    }
}
