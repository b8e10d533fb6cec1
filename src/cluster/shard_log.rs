//! A shard's log in JetStream: appending this server's proposals, and feeding all messages to its replica.

use std::sync::Arc;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use parking_lot::Mutex;

use super::follower::{APPLY_TIMEOUT, Follower};
use super::heads::Action;
use super::lifecycle::Lifecycle;
use super::proposal::{Outcome, Pending, Proposal};
use super::replica::Replica;
use super::retry::from_nats;
use crate::engine::Registry;
use crate::error::Error;
use crate::nats::{Message, Nats, Position, Stream};

/// Reading and merging a large sketch takes a while.
const CHANGE_TIMEOUT: Duration = Duration::from_secs(120);

pub struct ShardLog {
    pub follower: Arc<Follower>,
    /// This lock is held while messages are applied. So while it is held, all sketches are as of one position.
    pub replica: Mutex<Replica>,
    /// Copies of the replica's figures, for those who may not wait for its lock.
    bytes: AtomicU64,
    last_change: AtomicU64,
    pending: Pending,
    nats: Nats,
    lifecycle: Arc<Lifecycle>,
}

impl ShardLog {
    pub fn new(stream: Stream, replica: Replica, nats: Nats, lifecycle: Arc<Lifecycle>) -> Arc<Self> {
        Arc::new(Self {
            follower: Follower::new(stream, replica.position(), lifecycle.clone()),
            bytes: replica.bytes().into(),
            last_change: replica.last_change.into(),
            replica: replica.into(),
            pending: Pending::default(),
            nats,
            lifecycle,
        })
    }

    pub fn bytes(&self) -> u64 {
        self.bytes.load(Relaxed)
    }

    pub fn last_change(&self) -> Position {
        self.last_change.load(Relaxed)
    }

    /// Appends the entry, and blocks until this server's replica has applied or refused it.
    ///
    /// The caller holds the sketch's writer lock. With one entry of a sketch on its way at a time, the sketch's inserts
    /// stay in order even if an entry is lost.
    pub fn propose(&self, proposal: Proposal) -> Outcome {
        self.lifecycle.check_running()?;
        let is_inserts = matches!(proposal.head.action, Some(Action::Inserts(_)));
        let id = self.pending.add(&proposal);
        let applied = self.lifecycle.block_on(async {
            let pieces = proposal.into_pieces(id, self.nats.payload_bytes());
            let position = self.follower.stream.append(pieces).await.map_err(from_nats)?;
            self.follower.reach(position, if is_inserts { APPLY_TIMEOUT } else { CHANGE_TIMEOUT }).await
        });
        // There is no outcome if the replica skipped the entry by loading a snapshot that includes it.
        self.pending.remove(id).unwrap_or_else(|| Err(applied.err().unwrap_or(Error::Behind)))
    }

    /// Returns the position to read next, or `None` if the message that the replica needs has been trimmed.
    pub fn apply(&self, registry: &Registry, messages: &[Message]) -> Option<Position> {
        let mut replica = self.replica.lock();
        for message in messages {
            if message.position > replica.next {
                return None;
            }
            if let Err(reason) = replica.take(registry, &self.pending, message) {
                self.lifecycle.halt(reason);
                break;
            }
            self.bytes.store(replica.bytes(), Relaxed);
            self.last_change.store(replica.last_change, Relaxed);
            self.follower.set_applied(replica.position());
        }
        Some(replica.next)
    }
}
