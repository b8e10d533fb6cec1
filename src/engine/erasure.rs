//! Erasing the text of forgotten keys from stored data, which a commit log does with its next checkpoint.

use std::collections::BTreeSet;
use std::time::{Duration, Instant};

use parking_lot::Mutex;

use crate::resource::Name;

pub const DEFAULT_ERASE_WITHIN: Duration = Duration::from_secs(60);

/// The sketches whose stored data may still hold a forgotten key.
pub struct Erasures(Mutex<Pending>);

struct Pending {
    sketches: BTreeSet<Name>,
    within: Duration,
    last_begun: Option<Instant>,
}

impl Default for Erasures {
    fn default() -> Self {
        Self(Mutex::new(Pending {
            sketches: BTreeSet::new(),
            within: DEFAULT_ERASE_WITHIN,
            last_begun: None,
        }))
    }
}

impl Erasures {
    pub fn set_limit(&self, within: Duration) {
        self.0.lock().within = within;
    }

    /// The least time from one erasure to the next. Waiting lets many forgotten keys share one, and the rest of the limit
    /// is left for the work itself.
    pub fn interval(&self) -> Duration {
        self.0.lock().within / 4
    }

    pub fn add(&self, sketches: impl IntoIterator<Item = Name>) {
        self.0.lock().sketches.extend(sketches);
    }

    pub fn is_due(&self) -> bool {
        let (interval, pending) = (self.interval(), self.0.lock());
        !pending.sketches.is_empty() && pending.last_begun.is_none_or(|last| last.elapsed() >= interval)
    }

    /// Runs a checkpoint, which must leave no older snapshot of the sketches that it is given. If it fails, they stay pending.
    pub fn erase_with<E>(&self, checkpoint: impl FnOnce(&BTreeSet<Name>) -> Result<(), E>) -> Result<(), E> {
        let sketches = std::mem::take(&mut self.0.lock().sketches);
        let began = Instant::now();
        checkpoint(&sketches).inspect_err(|_| self.add(sketches.iter().cloned()))?;
        if !sketches.is_empty() {
            self.0.lock().last_begun = Some(began);
            tracing::info!(sketches = sketches.len(), "erased forgotten keys from the data directory");
        }
        Ok(())
    }
}
