//! What the engine needs of a commit log: that it makes a write durable, and then applies it.

use std::io;
use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use futures_util::future::BoxFuture;
use parking_lot::RwLockWriteGuard;
use prost::Message;

use super::queue::Wanted;
use super::registry::Registry;
use super::slot::Slot;
use crate::error::Error;
use crate::format::Format;
use crate::pacer::Pacer;
use crate::resource::{Inserted, Name, SketchInfo};
use crate::sketch::{Batch, InsertContext, Millis, ModelId, Period};
use crate::state::backup::Section;
use crate::state::{
    Applied, Command, IdempotencyRecord, Mutation, Position, StoredMove, StoredSketch, record,
};

/// Works out a change from the state as it is now. `None` means that there is nothing to do.
pub type Planner<'a> = dyn FnMut() -> Result<Option<Mutation<'static>>, Error> + 'a;

/// Is given the outcome of each insert, in order.
pub type Outcomes<'a> = &'a mut dyn FnMut(Result<Inserted, Error>);

/// The two `commit` methods block, and are called with the slots' writer locks held.
pub trait CommitLog: Send + Sync {
    /// Logs the inserts together, applies them in order, and gives `done` the outcome of each. After an error, the
    /// inserts that have no outcome may or may not count.
    fn commit_inserts(&self, batches: &[CommitBatch<'_>], done: Outcomes<'_>) -> Result<(), Error>;

    /// While this is held, committing a few inserts into `async` sketches waits for no disk and no network.
    fn try_keep_quick(&self) -> Option<RwLockWriteGuard<'_, ()>> {
        None
    }

    /// Logs and applies what `plan` gives. A shared log calls it again if another server's change came first.
    fn commit_change(&self, slot: &Slot, plan: &mut Planner<'_>) -> Result<(), Error>;

    /// Whether other servers write to this log too, so that a sketch can change while its writer lock is held.
    fn is_shared(&self) -> bool;

    /// What other bulk writes must go through, so that they do not hold up this log.
    fn pacer(&self) -> &Pacer;

    /// The bytes of log that the next checkpoint would make needless.
    fn backlog_bytes(&self) -> u64;

    /// Syncs and checkpoints as they fall due. The future never ends, and may be dropped at any moment.
    fn maintain(self: Arc<Self>, checkpoint_after: u64) -> BoxFuture<'static, ()>;

    /// Makes all acknowledged writes durable. It also spends up to `timeout` on a checkpoint, to shorten the next start.
    fn close(self: Arc<Self>, timeout: Duration) -> BoxFuture<'static, io::Result<()>>;

    /// The format that every server of this log can read.
    fn format(&self) -> Format {
        Format::V2
    }

    /// The wanted resources, all as of one moment. It blocks.
    fn capture(&self, registry: &Registry, is_wanted: &dyn Fn(&Name) -> bool) -> Section {
        registry.capture(self.format(), is_wanted)
    }

    /// Adds what only the log knows about a sketch, such as its shard.
    fn annotate(&self, _info: &mut SketchInfo) {}

    /// Whether the sketch belongs to this log. A deleted one may since have been created again on another shard.
    fn owns(&self, _sketch: &Name) -> bool {
        true
    }

    /// A sketch of this tenant on any shard whose model, or lack of one, is as sought.
    fn find_sketch(&self, _tenant: &str, _is_sought: &dyn Fn(Option<&ModelId>) -> bool) -> Option<Name> {
        None
    }
}

/// The inserts into one sketch that share one write and one fsync.
pub struct CommitBatch<'a> {
    pub slot: &'a Slot,
    /// The sketch that they were checked against.
    pub sketch: &'a StoredSketch,
    pub now: Millis,
    pub inserts: Vec<AcceptedInsert<'a>>,
}

/// An insert with all that its log record needs.
pub struct AcceptedInsert<'a> {
    pub batch: &'a Batch,
    pub context: InsertContext<'a>,
    pub cursor: Option<&'a StoredMove>,
    pub idempotency: Option<IdempotencyRecord>,
    pub wanted: Wanted,
    /// Its address tells one stream from another.
    pub stream: Option<&'a Arc<AtomicBool>>,
}

impl AcceptedInsert<'_> {
    pub fn max_record_bytes(&self) -> usize {
        self.batch.bytes()
            + self.context.routes.len()
            + self.cursor.map_or(0, Message::encoded_len)
            + record::MAX_INSERT_HEAD_BYTES
    }

    pub fn write_record(&self, format: Format, out: &mut Vec<u8>) {
        record::write_insert(format, self.batch, self.context, self.cursor, self.idempotency, out);
    }

    /// Applies the insert at this position of the log, and makes its reply.
    pub fn apply(
        &self,
        registry: &Registry,
        slot: &Slot,
        sketch: &StoredSketch,
        position: Position,
    ) -> Result<Inserted, Error> {
        let Self { batch, context, cursor, idempotency, wanted, .. } = *self;
        let command =
            Command::Insert { batch, context, cursor, notes_evictions: wanted == Wanted::Evictions };
        let Applied { late_keys, evictions, .. } =
            registry.apply(slot, position, Mutation { command, idempotency })?;
        slot.inserted_keys.fetch_add(batch.len() as u64, Relaxed);
        Ok(Inserted { late_keys, evictions, ..self.read_back(sketch)? })
    }

    /// The reply to an insert that was applied before. It has no estimates if the sketch has since been deleted.
    pub fn answer_duplicate(
        &self,
        slot: &Slot,
        sketch: &Result<StoredSketch, Error>,
    ) -> Result<Inserted, Error> {
        let reply = match sketch {
            Ok(sketch) => self.read_back(sketch)?,
            Err(Error::NotFound(_)) => Inserted::default(),
            Err(error) => return Err(error.clone()),
        };
        let late_keys = self.idempotency.map_or(0, |record| slot.state.lock().dedup.late_keys(record.id()));
        Ok(Inserted { repeated: true, late_keys, ..reply })
    }

    /// A reply with the estimates or counts that the caller wants.
    fn read_back(&self, sketch: &StoredSketch) -> Result<Inserted, Error> {
        let (InsertContext { routes, now }, mut reply) = (self.context, Inserted::default());
        if matches!(self.wanted, Wanted::Estimates | Wanted::Counts) {
            let sketch = sketch.shared.read();
            let view = sketch.view(Period::default(), now)?;
            match self.wanted {
                Wanted::Counts => reply.counts = view.running_counts(self.batch, routes),
                _ => reply.estimates = view.query(self.batch, routes),
            }
        }
        Ok(reply)
    }
}
