//! What the engine needs of a commit log: that it makes a write durable, and then applies it.

use std::io;
use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use futures_util::future::BoxFuture;

use super::registry::Registry;
use super::slot::Slot;
use crate::error::Error;
use crate::format::Format;
use crate::resource::{Inserted, Name, SketchInfo};
use crate::sketch::{Batch, Estimate, InsertContext, Millis, ModelId, Period};
use crate::state::backup::Section;
use crate::state::{Command, IdempotencyRecord, Mutation, Position, StoredSketch, record};

/// Works out a change from the state as it is now. `None` means that there is nothing to do.
pub type Planner<'a> = dyn FnMut() -> Result<Option<Mutation<'static>>, Error> + 'a;

/// The two `commit` methods block, and are called with the slot's writer lock held.
pub trait CommitLog: Send + Sync {
    /// Logs the inserts together, applies them in order, and gives `done` the outcome of each. After an error `done`
    /// has not been called, and the inserts may or may not count.
    fn commit_inserts(
        &self,
        slot: &Slot,
        batch: &CommitBatch<'_>,
        done: &mut dyn FnMut(Result<Inserted, Error>),
    ) -> Result<(), Error>;

    /// Logs and applies what `plan` gives. A shared log calls it again if another server's change came first.
    fn commit_change(&self, slot: &Slot, plan: &mut Planner<'_>) -> Result<(), Error>;

    /// Whether other servers write to this log too, so that a sketch can change while its writer lock is held.
    fn is_shared(&self) -> bool;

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
    /// The sketch that they were checked against.
    pub sketch: &'a StoredSketch,
    pub now: Millis,
    pub inserts: Vec<AcceptedInsert<'a>>,
}

/// An insert with all that its log record needs.
pub struct AcceptedInsert<'a> {
    pub batch: &'a Batch,
    pub context: InsertContext<'a>,
    pub idempotency: Option<IdempotencyRecord>,
    pub wants_estimates: bool,
    /// Its address tells one stream from another.
    pub stream: Option<&'a Arc<AtomicBool>>,
}

impl AcceptedInsert<'_> {
    pub fn max_record_bytes(&self) -> usize {
        self.batch.bytes() + self.context.routes.len() + record::MAX_INSERT_HEAD_BYTES
    }

    pub fn write_record(&self, format: Format, out: &mut Vec<u8>) {
        record::write_insert(format, self.batch, self.context, self.idempotency, out);
    }

    /// Applies the insert at this position of the log, and makes its reply.
    pub fn apply(
        &self,
        registry: &Registry,
        slot: &Slot,
        sketch: &StoredSketch,
        position: Position,
    ) -> Result<Inserted, Error> {
        let mutation =
            Mutation { command: Command::Insert(self.batch, self.context), idempotency: self.idempotency };
        let late_keys = registry.apply(slot, position, mutation)?;
        slot.inserted_keys.fetch_add(self.batch.len() as u64, Relaxed);
        Ok(Inserted { repeated: false, estimates: self.estimates(sketch)?, late_keys })
    }

    /// The reply to an insert that was applied before. It has no estimates if the sketch has since been deleted.
    pub fn answer_duplicate(
        &self,
        slot: &Slot,
        sketch: &Result<StoredSketch, Error>,
    ) -> Result<Inserted, Error> {
        let estimates = match sketch {
            Ok(sketch) => self.estimates(sketch)?,
            Err(Error::NotFound(_)) => Vec::new(),
            Err(error) => return Err(error.clone()),
        };
        let late_keys = self.idempotency.map_or(0, |record| slot.state.lock().dedup.late_keys(record.id()));
        Ok(Inserted { repeated: true, estimates, late_keys })
    }

    fn estimates(&self, sketch: &StoredSketch) -> Result<Vec<Estimate>, Error> {
        if !self.wants_estimates {
            return Ok(Vec::new());
        }
        let InsertContext { routes, now } = self.context;
        Ok(sketch.shared.read().view(Period::default(), now)?.query(self.batch, routes))
    }
}
