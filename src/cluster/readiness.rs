//! Whether a server of a cluster should be sent calls, and if not, why.

use std::collections::BTreeMap;

use tokio::sync::watch;

/// A reason not to be ready. If there are several, the first in this order is reported.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub enum Obstacle {
    Halted,
    /// It cannot use NATS or JetStream.
    NoNats,
    LoadingSnapshot,
    Starting,
}

/// Clones share it. It exists before the engine does, so that a server can say what it waits for.
#[derive(Clone)]
pub struct Readiness(watch::Sender<BTreeMap<Obstacle, String>>);

impl Readiness {
    pub fn starting() -> Self {
        Self(watch::Sender::new([(Obstacle::Starting, "it is starting".into())].into()))
    }

    pub(super) fn set(&self, obstacle: Obstacle, reason: String) {
        self.0.send_if_modified(|obstacles| obstacles.insert(obstacle, reason).is_none());
    }

    pub(super) fn clear(&self, obstacle: Obstacle) {
        self.0.send_if_modified(|obstacles| obstacles.remove(&obstacle).is_some());
    }

    pub fn is_ready(&self) -> bool {
        self.0.borrow().is_empty()
    }

    /// Why it is not ready.
    pub fn reason(&self) -> Option<String> {
        self.0.borrow().values().next().cloned()
    }

    /// Changes whenever an obstacle comes or goes.
    pub fn subscribe(&self) -> watch::Receiver<BTreeMap<Obstacle, String>> {
        self.0.subscribe()
    }
}
