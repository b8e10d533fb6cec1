//! Applying a shard's log. All replicas must come to the same state, so nothing here may depend on this server's
//! clock, its limits or its copy of the metadata.

use std::collections::{HashSet, VecDeque};
use std::io::{self, Read};

use bytes::{Buf, Bytes};

use super::entry::{self, Assembler, Entry};
use super::heads::{Action, InsertsHead, LastChange, Progress};
use super::packing;
use super::proposal::{Outcome, Pending, layout_of};
use super::retry::CONTENDED;
use crate::engine::{AcceptedInsert, Registry, Slot, sketch_was_replaced};
use crate::error::Error;
use crate::format::{Format, invalid_data};
use crate::nats::{Message, Position};
use crate::resource::{Inserted, Name, Shard};
use crate::sketch::{self, InsertContext, Millis};
use crate::state::dedup::HORIZON;
use crate::state::{
    Command, IdempotencyRecord, Mutation, Resource, SharedSketch, StoredSketch, export, heads, record,
};

const SWEEP_INTERVAL: Millis = 60_000;
/// Counted for each message on top of its payload.
const MESSAGE_BYTES: u64 = 128;

pub struct Replica {
    shard: Shard,
    progress: Progress,
    assembler: Assembler,
    /// The next message that the assembler needs.
    pub next: Position,
    /// The position of the last entry that may have changed a sketch other than by adding to it.
    pub last_change: Position,
}

/// The reason to halt when JetStream turns out to have lost acknowledged messages.
pub fn lost_record(position: Position) -> String {
    format!(
        "JetStream no longer has record {position}, which this server applied. To follow what it does have, stop the \
         server and empty its data directory"
    )
}

impl Replica {
    pub fn at(shard: Shard, progress: Progress) -> Self {
        let last_change = progress.changed.values().map(|change| change.position).max().unwrap_or(0);
        Self {
            shard,
            next: progress.resume_from.max(1),
            last_change,
            progress,
            assembler: Assembler::default(),
        }
    }

    pub fn position(&self) -> Position {
        self.progress.position
    }

    pub fn bytes(&self) -> u64 {
        self.progress.bytes
    }

    pub fn progress(&self) -> Progress {
        let resume_from = self.assembler.oldest().unwrap_or(self.next).min(self.position());
        Progress { resume_from, ..self.progress.clone() }
    }

    /// Whether an entry for this sketch has begun and not yet ended.
    pub fn has_part_for(&self, name: &Name) -> bool {
        self.assembler.has_part_for(name.as_str())
    }

    /// Takes the next message, and applies the entry that it completes, if any. An error is the reason to halt.
    pub fn take(&mut self, registry: &Registry, pending: &Pending, message: &Message) -> Result<(), String> {
        let (shard, position, time) = (self.shard, message.position, entry::millis(message));
        if position == self.position() && message.stamp != self.progress.stamp {
            return Err(lost_record(position));
        }
        if position < self.next {
            return Ok(());
        }
        let unusable = |error| format!("record {position} of shard {shard} cannot be applied: {error}");
        let entry = self.assembler.push(message).map_err(unusable)?;
        self.next = position + 1;
        // After a restart, messages up to the snapshot's position are read only for the entries that end after it.
        if position <= self.position() {
            return Ok(());
        }
        if time >= self.progress.swept + SWEEP_INTERVAL {
            self.sweep(registry, position, time);
        }
        if let Some(entry) = entry {
            let (id, saved) = (entry.id, entry.bytes_saved_by_packing());
            let slot = registry.slot_or_new(&Name::from_stored(&entry.head.name)?);
            let target =
                Target { registry, slot: &slot, position, now: entry.head.now, format: entry.format };
            let outcome = self.apply(&target, entry, &pending.wants_estimates(id), time).map_err(unusable)?;
            pending.resolve(id, outcome);
            self.progress.bytes += saved;
        }
        (self.progress.position, self.progress.stamp) = (position, message.stamp);
        self.progress.bytes += message.payload.len() as u64 + MESSAGE_BYTES;
        Ok(())
    }

    /// Forgets old request ids. It goes by the log's time, so that all replicas forget one at the same position.
    fn sweep(&mut self, registry: &Registry, position: Position, time: Millis) {
        self.progress.swept = time;
        self.progress.changed.retain(|_, change| time <= change.time + HORIZON);
        for slot in registry.slots().iter().filter(|slot| slot.name.is_sketch()) {
            let mut state = slot.state.lock();
            let remembered = state.dedup.len();
            state.dedup.forget_older_than_horizon(time);
            if state.dedup.len() < remembered {
                state.position = position;
            }
        }
    }

    /// The outer error is for an entry that cannot be read. The inner one refuses the entry, on every replica alike.
    fn apply(
        &mut self,
        to: &Target<'_>,
        entry: Entry,
        wants_estimates: &[bool],
        time: Millis,
    ) -> io::Result<Outcome> {
        let action = entry.head.action.ok_or_else(|| invalid_data("its action is unknown"))?;
        if !entry.is_timely() {
            return Ok(Err(Error::Untimely));
        }
        let Entry { head, bulk, .. } = entry;
        if let verdict @ (Ok(true) | Err(_)) = to.is_duplicate(head.idempotency) {
            return Ok(verdict.map(|_| Vec::new()));
        }
        if action.is_conditional() {
            self.last_change = to.position;
            if self.progress.changed.get(&head.name).is_some_and(|change| change.position > head.basis) {
                return Ok(Err(CONTENDED));
            }
            self.progress.changed.insert(head.name, LastChange { position: to.position, time });
        }
        let (mut bulk, memory) = (Bulk(bulk.into()), &to.slot.account.memory);
        let command = match action {
            Action::Inserts(head) => return to.insert_all(head, bulk.into_bytes(), wants_estimates).map(Ok),
            Action::Create(attributes) => {
                let sketch = export::read_empty(&mut &bulk.into_bytes()[..])?;
                Command::Create(StoredSketch::decoded(attributes, sketch, memory)?)
            }
            Action::Put(attributes) => Command::Put(Resource::Sketch(StoredSketch::decoded(
                attributes,
                export::read(&mut bulk)?,
                memory,
            )?)),
            Action::Add(()) => match to.slot.sketch(to.now) {
                Ok(_) => Command::Add(SharedSketch::overdrawing(export::read(&mut bulk)?, memory)),
                Err(error) => return Ok(Err(error)),
            },
            Action::Update(attributes) => Command::Update(attributes.validated()?),
            Action::Remove(()) => Command::Remove,
            Action::Fence(()) => return Ok(Ok(Vec::new())),
            Action::Restore(()) => {
                return to.registry.restore(to.slot, to.position, &mut bulk).map(|()| Ok(Vec::new()));
            }
        };
        match to.registry.apply(to.slot, to.position, Mutation { command, idempotency: head.idempotency }) {
            // Other replicas may have had the memory, so this one must not go on without the entry.
            Err(Error::Sketch(error @ sketch::Error::OutOfMemory(_))) => Err(export::unreadable(error)),
            applied => Ok(applied.map(|_| Vec::new())),
        }
    }
}

/// Where one entry is applied.
struct Target<'a> {
    registry: &'a Registry,
    slot: &'a Slot,
    position: Position,
    /// The proposer's clock.
    now: Millis,
    format: Format,
}

impl Target<'_> {
    fn is_duplicate(&self, record: Option<IdempotencyRecord>) -> Result<bool, Error> {
        record.map_or(Ok(false), |record| self.slot.state.lock().dedup.is_duplicate(&record))
    }

    fn insert_all(
        &self,
        head: InsertsHead,
        bulk: Bytes,
        wants_estimates: &[bool],
    ) -> io::Result<Vec<Result<Inserted, Error>>> {
        let (bulk, sketch) = (packing::unpack(bulk, head.plain_len)?, self.slot.sketch(self.now));
        let has_same_layout = sketch.as_ref().is_ok_and(|sketch| layout_of(sketch.spec()) == head.layout);
        let (mut rest, mut outcomes, mut refused_streams) = (&bulk[..], Vec::new(), HashSet::new());
        while !rest.is_empty() {
            let (stream, len) = (rest.try_get_u32_le()?, rest.try_get_u32_le()? as usize);
            let mut record = rest.split_off(..len).ok_or_else(|| invalid_data("it is cut short"))?;
            let (heads::Action::Insert(head), idempotency) = record::read(&mut record)? else {
                return Err(invalid_data("it holds something other than inserts"));
            };
            let (batch, routes) = record::read_batch(head, record)?;
            let insert = AcceptedInsert {
                batch: &batch,
                context: InsertContext {
                    routes: if has_same_layout { &routes } else { &[] },
                    now: Some(self.now),
                },
                idempotency,
                wants_estimates: wants_estimates.get(outcomes.len()) == Some(&true),
                stream: None,
            };
            let outcome = match refused_streams.contains(&stream) {
                true => Err(Error::AfterRefusal),
                false => self.insert(&sketch, &insert, has_same_layout),
            };
            if outcome.is_err() && stream != 0 && !self.is_passed_over_by_first_release(idempotency) {
                refused_streams.insert(stream);
            }
            outcomes.push(outcome);
        }
        Ok(outcomes)
    }

    fn insert(
        &self,
        sketch: &Result<StoredSketch, Error>,
        insert: &AcceptedInsert<'_>,
        has_same_layout: bool,
    ) -> Result<Inserted, Error> {
        if self.is_duplicate(insert.idempotency)? {
            return insert.answer_duplicate(self.slot, sketch);
        }
        let sketch = sketch.as_ref().map_err(Error::clone)?;
        if !has_same_layout {
            return Err(sketch_was_replaced());
        }
        insert.apply(self.registry, self.slot, sketch, self.position)
    }

    /// Release 0.1.0 takes a different batch under the latest sequence number for a duplicate, and goes on with the
    /// stream. While it may be applying the same entries, so must every replica.
    fn is_passed_over_by_first_release(&self, record: Option<IdempotencyRecord>) -> bool {
        let conflicts = |record: IdempotencyRecord| {
            self.slot
                .state
                .lock()
                .dedup
                .last_with(record.id())
                .is_some_and(|last| record.conflicts_in_session(last))
        };
        self.format == Format::V1 && record.is_some_and(conflicts)
    }
}

/// An entry's pieces, each of which is freed once it has been read.
struct Bulk(VecDeque<Bytes>);

impl Bulk {
    fn into_bytes(mut self) -> Bytes {
        match self.0.make_contiguous() {
            [only] => only.clone(),
            pieces => pieces.concat().into(),
        }
    }
}

impl Read for Bulk {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        while self.0.pop_front_if(|piece| piece.is_empty()).is_some() {}
        self.0.front_mut().map_or(Ok(0), |piece| piece.reader().read(buffer))
    }
}
