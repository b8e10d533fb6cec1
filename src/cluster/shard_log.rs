//! A shard's log in JetStream: appending this server's proposals, and feeding all messages to its replica.

use std::sync::Arc;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;
use std::time::{Duration, Instant};

use bytes::Bytes;
use parking_lot::{Mutex, MutexGuard};

use super::backlog::Backlogs;
use super::entry::Id;
use super::follower::{APPLY_TIMEOUT, Follower};
use super::heads::Action;
use super::lifecycle::Lifecycle;
use super::proposal::{Outcome, Pending, Proposal};
use super::replica::{Replica, Surroundings};
use super::retry::from_nats;
use crate::engine::Registry;
use crate::error::Error;
use crate::nats::{Message, Nats, Position, Stream};
use crate::pacer::Pacer;
use crate::resource::Name;

/// Other entries wait for a piece that is ahead of them, so those of a large sketch are short.
const PACED_PIECE_BYTES: usize = 256 << 10;
const MAX_WAIT_FOR_REST: Duration = Duration::from_secs(10);
/// Reading and merging a large sketch takes a while.
const CHANGE_TIMEOUT: Duration = Duration::from_secs(120);

pub struct ShardLog {
    pub follower: Arc<Follower>,
    /// This lock is held while messages are applied. See also [`ShardLog::lock_at_rest`].
    pub replica: Mutex<Replica>,
    /// Copies of the replica's figures, for those who may not wait for its lock.
    bytes: AtomicU64,
    last_change: AtomicU64,
    around: Arc<Surroundings>,
    /// For large entries and shared snapshots.
    pub pacer: Pacer,
    nats: Nats,
    lifecycle: Arc<Lifecycle>,
}

impl ShardLog {
    pub fn new(
        stream: Stream,
        replica: Replica,
        registry: Arc<Registry>,
        nats: Nats,
        lifecycle: Arc<Lifecycle>,
    ) -> Arc<Self> {
        let halting = lifecycle.clone();
        let backlogs = Backlogs::new(registry.accounts.memory.limit(), move |reason| halting.halt(reason));
        Arc::new(Self {
            follower: Follower::new(stream, replica.position(), lifecycle.clone()),
            bytes: replica.bytes().into(),
            last_change: replica.last_change.into(),
            replica: replica.into(),
            around: Arc::new(Surroundings { registry, pending: Pending::default(), backlogs }),
            pacer: Pacer::default(),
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
        let id = self.around.pending.add(&proposal);
        let applied = self.append_and_wait(id, proposal);
        // There is no outcome if the replica skipped the entry by loading a snapshot that includes it.
        self.around.pending.remove(id).unwrap_or_else(|| Err(applied.err().unwrap_or(Error::Behind)))
    }

    fn append_and_wait(&self, id: Id, proposal: Proposal) -> Result<(), Error> {
        let (name, Self { follower, lifecycle, .. }) = (proposal.head.name.clone(), self);
        let is_inserts = matches!(proposal.head.action, Some(Action::Inserts(_)));
        let mut position = 0;
        let mut append = |pieces: Vec<Bytes>| {
            position = lifecycle
                .block_on(async { follower.stream.append(pieces.into_iter()).await.map_err(from_nats) })?;
            Ok::<_, Error>(())
        };
        if is_inserts {
            append(proposal.into_pieces(id, self.nats.payload_bytes()).collect())?;
        } else {
            self.pacer.write_all(
                proposal.into_pieces(id, self.nats.payload_bytes().min(PACED_PIECE_BYTES)),
                append,
            )?;
        }
        lifecycle.block_on(async {
            follower.reach(position, if is_inserts { APPLY_TIMEOUT } else { CHANGE_TIMEOUT }).await?;
            self.await_backlogs(|busy| busy.as_str() == name).await
        })
    }

    /// Waits until the needed sketches are as of the position that the replica has now.
    pub async fn await_backlogs(&self, is_needed: impl Fn(&Name) -> bool) -> Result<(), Error> {
        self.around.backlogs.reach(self.follower.applied(), is_needed).await;
        self.lifecycle.check_running()
    }

    /// Stops the replica at a moment when all sketches are as of its position.
    pub fn lock_at_rest(&self) -> MutexGuard<'_, Replica> {
        let (backlogs, deadline) = (&self.around.backlogs, Instant::now() + MAX_WAIT_FOR_REST);
        // Waiting with the lock holds up the whole shard, so that is the last resort.
        while backlogs.wait_until_empty(Some(deadline)) {
            let replica = self.replica.lock();
            if backlogs.names().is_empty() {
                return replica;
            }
        }
        let replica = self.replica.lock();
        backlogs.wait_until_empty(None);
        replica
    }

    /// Returns the position to read next, or `None` if the message that the replica needs has been trimmed.
    pub fn apply(&self, messages: &[Message]) -> Option<Position> {
        let mut replica = self.replica.lock();
        for message in messages {
            if message.position > replica.next {
                return None;
            }
            // Small entries and barriers come from all servers, so they show whether anyone is waiting on this log.
            if message.payload.len() < PACED_PIECE_BYTES / 2 {
                self.pacer.note_small_write();
            }
            if let Err(reason) = replica.take(&self.around, message) {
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
