//! Producer sessions: inserts that share one request id and are numbered from 1. A server then remembers one id for
//! the whole session, where it would otherwise remember an id for every call.

use std::collections::HashMap;
use std::sync::{Mutex, PoisonError};
use std::time::{Duration, Instant};

use super::random_id;

/// After a pause this long a new session is begun, well before the server would forget the old one.
const MAX_PAUSE: Duration = Duration::from_secs(5);
/// At this many sketches the pool starts afresh, which costs only new ids.
const MAX_POOLED_SKETCHES: usize = 10_000;

pub struct Session {
    id: String,
    sequence: u64,
    pub last_used: Instant,
}

impl Session {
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

/// The sessions that no call is using, by sketch. Only a session whose last batch was acknowledged is put back.
#[derive(Default)]
pub struct Pool(Mutex<HashMap<String, Vec<Session>>>);

impl Pool {
    pub fn take(&self, sketch: &str) -> Option<Session> {
        let mut pool = self.0.lock().unwrap_or_else(PoisonError::into_inner);
        let sessions = pool.get_mut(sketch)?;
        std::iter::from_fn(|| sessions.pop()).find(|session| !session.is_stale())
    }

    pub fn put_back(&self, sketch: String, session: Session) {
        let mut pool = self.0.lock().unwrap_or_else(PoisonError::into_inner);
        if pool.len() >= MAX_POOLED_SKETCHES {
            pool.clear();
        }
        pool.entry(sketch).or_default().push(session);
    }
}
