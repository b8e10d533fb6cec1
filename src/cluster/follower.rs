//! How far this server has come in a JetStream stream, and waiting until it has come further.

use std::sync::Arc;
use std::time::Duration;

use tokio::sync::watch;

use super::lifecycle::Lifecycle;
use super::replica::lost_record;
use super::retry::from_nats;
use crate::error::Error;
use crate::nats::{Position, Stream};

/// How long a call waits for this server to apply what the stream already has.
pub const APPLY_TIMEOUT: Duration = Duration::from_secs(10);
/// The NATS server that answers a read can be a moment behind its leader.
pub const LAG_DELAY: Duration = Duration::from_millis(1);
pub const RETRY_DELAY: Duration = Duration::from_millis(50);
/// How often the stream is read while no call waits. A stale read, or the end of a revoked token's streams, may lag
/// by this much.
const POLL_INTERVAL: Duration = Duration::from_millis(100);
const BUSY_POLL_INTERVAL: Duration = Duration::from_millis(20);

pub struct Follower {
    pub stream: Stream,
    applied: watch::Sender<Position>,
    /// The highest position that someone waits for. The stream is known to reach that far.
    wanted: watch::Sender<Position>,
    lifecycle: Arc<Lifecycle>,
}

impl Follower {
    pub fn new(stream: Stream, applied: Position, lifecycle: Arc<Lifecycle>) -> Arc<Self> {
        Arc::new(Self {
            stream,
            applied: watch::Sender::new(applied),
            wanted: watch::Sender::default(),
            lifecycle,
        })
    }

    pub fn applied(&self) -> Position {
        *self.applied.borrow()
    }

    pub fn set_applied(&self, position: Position) {
        self.applied.send_replace(position);
    }

    /// Waits until everything that the stream held at this call has been applied.
    pub fn catch_up(self: &Arc<Self>) -> impl Future<Output = Result<(), Error>> + use<> {
        let (follower, before) = (self.clone(), self.applied());
        let barrier = self.stream.barrier();
        async move {
            follower.lifecycle.check_running()?;
            let end = barrier.await.map_err(from_nats)?;
            if end.is_new && end.position <= before {
                follower.lifecycle.halt(lost_record(before));
                return follower.lifecycle.check_running();
            }
            follower.reach(end.position, APPLY_TIMEOUT).await
        }
    }

    /// Waits until the message at this position has been applied.
    pub async fn reach(&self, position: Position, timeout: Duration) -> Result<(), Error> {
        self.wanted.send_if_modified(|wanted| std::mem::replace(wanted, position.max(*wanted)) < position);
        let mut applied = self.applied.subscribe();
        let reaching =
            self.lifecycle.halted.run_until_cancelled(applied.wait_for(|&applied| applied >= position));
        let is_reached = tokio::time::timeout(timeout, reaching).await.is_ok();
        self.lifecycle.check_running()?;
        is_reached.then_some(()).ok_or(Error::Behind)
    }

    /// Waits until there may be more to read.
    pub async fn rest(&self, has_just_read: bool) {
        let (applied, mut wanted) = (self.applied(), self.wanted.subscribe());
        if !has_just_read && *wanted.borrow() > applied {
            return tokio::time::sleep(LAG_DELAY).await;
        }
        let interval = if has_just_read { BUSY_POLL_INTERVAL } else { POLL_INTERVAL };
        let _ = tokio::time::timeout(interval, wanted.wait_for(|&wanted| wanted > applied)).await;
    }
}
