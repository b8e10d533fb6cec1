//! A shared log in memory, so that tests can run several replicas without NATS, and decide when each catches up.

use std::io;
use std::sync::Arc;
use std::time::Duration;

use futures_util::future::BoxFuture;
use parking_lot::Mutex;

use super::backlog::Backlogs;
use super::heads::Progress;
use super::proposal::{Outcome, Pending, Proposal};
use super::replica::{Replica, Surroundings};
use super::retry::while_contended;
use crate::engine::{CommitBatch, CommitLog, Outcomes, Planner, Registry, Slot};
use crate::error::Error;
use crate::format::Format;
use crate::nats::Message;
use crate::pacer::Pacer;
use crate::resource::Name;
use crate::state::backup;

/// Small enough that most entries have several pieces.
const MAX_MESSAGE_BYTES: usize = 700;

/// The messages of one shard. Clones share them.
#[derive(Clone, Default)]
pub struct Messages(Arc<Mutex<Vec<Message>>>);

/// One server's view of the log. Its replica advances only when it proposes, or is told to catch up.
pub struct MemoryLog {
    messages: Messages,
    format: Format,
    registry: Arc<Registry>,
    replica: Mutex<Replica>,
    around: Arc<Surroundings>,
    pacer: Pacer,
}

impl MemoryLog {
    pub fn new(messages: &Messages, format: Format, registry: Arc<Registry>) -> Arc<Self> {
        let replica = Replica::at(0, Progress::default()).into();
        let backlogs = Backlogs::new(u64::MAX, |reason| panic!("{reason}"));
        let around =
            Arc::new(Surroundings { registry: registry.clone(), pending: Pending::default(), backlogs });
        Arc::new(Self {
            messages: messages.clone(),
            format,
            registry,
            replica,
            around,
            pacer: Pacer::default(),
        })
    }

    pub fn catch_up(&self) {
        let mut replica = self.replica.lock();
        for message in &self.messages.0.lock()[replica.next as usize - 1..] {
            replica.take(&self.around, message).unwrap();
        }
        self.around.backlogs.wait_until_empty(None);
    }

    /// Skips to the other server's position through a snapshot, as a server does whose log has been trimmed.
    pub fn load_snapshot_of(&self, other: &Self) {
        let sketches = other.registry.capture(other.format, Name::is_sketch).finish(true).1;
        let bytes = [backup::start(other.format)].into_iter().chain(sketches).collect::<Vec<_>>().concat();
        let progress = other.replica.lock().progress();
        let restore = |name: &Name, _, snapshot: &mut dyn io::Read| {
            self.registry.restore(&self.registry.slot_or_new(name), progress.position, snapshot)
        };
        backup::read(&mut &bytes[..], restore).unwrap();
        *self.replica.lock() = Replica::at(0, progress);
    }

    fn propose(&self, proposal: Proposal) -> Outcome {
        let (id, stamp) = (self.around.pending.add(&proposal), self.registry.now() * 1_000_000);
        for payload in proposal.into_pieces(id, MAX_MESSAGE_BYTES) {
            let mut messages = self.messages.0.lock();
            let position = messages.len() as u64 + 1;
            messages.push(Message { position, stamp, payload });
        }
        self.catch_up();
        self.around.pending.remove(id).expect("the replica has caught up")
    }
}

impl CommitLog for MemoryLog {
    fn commit_inserts(&self, batches: &[CommitBatch<'_>], done: Outcomes<'_>) -> Result<(), Error> {
        for batch in batches {
            self.propose(Proposal::of_inserts(self.format, batch))?.into_iter().for_each(&mut *done);
        }
        Ok(())
    }

    /// There is no metadata store, so a change to a tenant or a model stays on this server.
    fn commit_change(&self, slot: &Slot, plan: &mut Planner<'_>) -> Result<(), Error> {
        while_contended(|| {
            let basis = self.replica.lock().position();
            match plan()? {
                None => Ok(()),
                Some(mutation) if !slot.name.is_sketch() => {
                    self.registry.apply(slot, basis, mutation).map(drop)
                }
                Some(mutation) => self
                    .propose(Proposal::of_change(
                        self.format,
                        &slot.name,
                        self.registry.now(),
                        basis,
                        mutation,
                    ))
                    .map(drop),
            }
        })
    }

    fn is_shared(&self) -> bool {
        true
    }

    fn pacer(&self) -> &Pacer {
        &self.pacer
    }

    fn backlog_bytes(&self) -> u64 {
        self.replica.lock().bytes()
    }

    fn maintain(self: Arc<Self>, _: u64) -> BoxFuture<'static, ()> {
        Box::pin(std::future::pending())
    }

    fn close(self: Arc<Self>, _: Duration) -> BoxFuture<'static, io::Result<()>> {
        Box::pin(std::future::ready(Ok(())))
    }

    fn format(&self) -> Format {
        self.format
    }
}
