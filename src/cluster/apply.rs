//! Applying one entry of a shard's log to its sketch. All replicas must come to the same state, so nothing here may
//! depend on this server's clock, its limits or its copy of the metadata.

use std::collections::{BTreeMap, HashSet, VecDeque};
use std::io::{self, Read};

use bytes::{Buf, Bytes};
use parking_lot::Mutex;

use super::entry::Entry;
use super::heads::{Action, AddHead, InsertsHead, LastChange};
use super::packing;
use super::proposal::{Outcome, layout_of};
use super::retry::CONTENDED;
use crate::engine::{AcceptedInsert, Registry, Slot, Wanted, sketch_was_replaced};
use crate::error::Error;
use crate::format::{Format, invalid_data};
use crate::nats::Position;
use crate::resource::Inserted;
use crate::sketch::{self, InsertContext, Millis, Pause};
use crate::state::{
    self, Command, IdempotencyRecord, Mutation, Resource, SharedSketch, StoredSketch, export, heads, record,
};

/// The last conditional entry of each sketch that has had one lately.
pub type Changes = Mutex<BTreeMap<String, LastChange>>;

/// Where one entry is applied.
pub struct Target<'a> {
    pub registry: &'a Registry,
    pub changes: &'a Changes,
    pub slot: &'a Slot,
    pub position: Position,
    /// JetStream's clock, and the proposer's.
    pub time: Millis,
    pub now: Millis,
    pub format: Format,
    pub pause: Pause<'a>,
}

impl Target<'_> {
    /// The outer error is for an entry that cannot be read. The inner one refuses the entry, on every replica alike.
    pub fn apply(&self, entry: Entry, wanted: &[Wanted]) -> io::Result<Outcome> {
        let action = entry.head.action.ok_or_else(|| invalid_data("its action is unknown"))?;
        if !entry.is_timely() {
            return Ok(Err(Error::Untimely));
        }
        let Entry { head, bulk, .. } = entry;
        if let verdict @ (Ok(true) | Err(_)) = self.is_duplicate(head.idempotency) {
            return Ok(verdict.map(|_| Vec::new()));
        }
        if action.is_conditional() {
            let mut changes = self.changes.lock();
            if changes.get(&head.name).is_some_and(|change| change.position > head.basis) {
                return Ok(Err(CONTENDED));
            }
            changes.insert(head.name, LastChange { position: self.position, time: self.time });
        }
        let (mut bulk, memory) = (Bulk(bulk.into(), self.pause), &self.slot.account.memory);
        let command = match action {
            Action::Inserts(head) => {
                return self.insert_all(head, bulk.into_bytes(), wanted).map(Ok);
            }
            Action::Create(attributes) => {
                let sketch = export::read_empty(&mut &bulk.into_bytes()[..])?;
                Command::Create(StoredSketch::decoded(attributes, sketch, memory)?)
            }
            Action::Put(attributes) => Command::Put(Resource::Sketch(StoredSketch::decoded(
                attributes,
                export::read(&mut bulk)?,
                memory,
            )?)),
            Action::Add(AddHead { own_weight }) => match self.slot.sketch(self.now) {
                Ok(_) => Command::Add {
                    addend: SharedSketch::overdrawing(export::read(&mut bulk)?, memory),
                    own_weight: own_weight.unwrap_or(1),
                },
                Err(error) => return Ok(Err(error)),
            },
            Action::Update(attributes) => Command::Update(attributes.validated()?),
            Action::DeleteCursor(()) => {
                Command::DeleteCursor(String::from_utf8(bulk.into_bytes().into()).map_err(invalid_data)?)
            }
            Action::Resize(attributes) => {
                let sketch = export::read_empty(&mut &bulk.into_bytes()[..])?;
                Command::Resize(StoredSketch::decoded(attributes, sketch, memory)?)
            }
            Action::Forget(()) => Command::Forget(bytemuck::pod_collect_to_vec(&bulk.into_bytes())),
            Action::Remove(()) => Command::Remove,
            Action::Fence(()) => return Ok(Ok(Vec::new())),
            Action::Restore(()) => {
                return self.registry.restore(self.slot, self.position, &mut bulk).map(|()| Ok(Vec::new()));
            }
        };
        let apply = |command| {
            self.registry.apply(self.slot, self.position, Mutation { command, idempotency: head.idempotency })
        };
        match state::prepare(&self.slot.state, &self.slot.name, command, self.pause).and_then(apply) {
            // Other replicas may have had the memory, so this one must not go on without the entry.
            Err(Error::Sketch(error @ sketch::Error::OutOfMemory(_))) => Err(export::unreadable(error)),
            applied => Ok(applied.map(|_| Vec::new())),
        }
    }

    fn is_duplicate(&self, record: Option<IdempotencyRecord>) -> Result<bool, Error> {
        record.map_or(Ok(false), |record| self.slot.state.lock().dedup.is_duplicate(&record))
    }

    fn insert_all(
        &self,
        head: InsertsHead,
        bulk: Bytes,
        wanted: &[Wanted],
    ) -> io::Result<Vec<Result<Inserted, Error>>> {
        let (bulk, sketch) = (packing::unpack(bulk, head.plain_len)?, self.slot.sketch(self.now));
        let has_same_layout = sketch.as_ref().is_ok_and(|sketch| layout_of(sketch.spec()) == head.layout);
        // A sketch that can do without routes loses no insert when its model changes. Release 0.1.0 would refuse this one.
        let takes_hints =
            self.format != Format::V1 && sketch.as_ref().is_ok_and(|sketch| sketch.spec().takes_hints());
        let (mut rest, mut outcomes, mut refused_streams) = (&bulk[..], Vec::new(), HashSet::new());
        while !rest.is_empty() {
            let (stream, len) = (rest.try_get_u32_le()?, rest.try_get_u32_le()? as usize);
            let mut record = rest.split_off(..len).ok_or_else(|| invalid_data("it is cut short"))?;
            let (heads::Action::Insert(head), idempotency) = record::read(&mut record)? else {
                return Err(invalid_data("it holds something other than inserts"));
            };
            let (batch, routes) = record::read_batch(&head, record)?;
            let insert = AcceptedInsert {
                batch: &batch,
                context: InsertContext {
                    routes: if has_same_layout { &routes } else { &[] },
                    now: Some(self.now),
                },
                cursor: head.cursor.as_deref(),
                idempotency,
                wanted: wanted.get(outcomes.len()).copied().unwrap_or_default(),
                stream: None,
            };
            let outcome = match refused_streams.contains(&stream) {
                true => Err(Error::AfterRefusal),
                false => self.insert(&sketch, &insert, has_same_layout || takes_hints),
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
        can_count: bool,
    ) -> Result<Inserted, Error> {
        if self.is_duplicate(insert.idempotency)? {
            return insert.answer_duplicate(self.slot, sketch);
        }
        let sketch = sketch.as_ref().map_err(Error::clone)?;
        if !can_count {
            return Err(sketch_was_replaced());
        }
        if let Some(cursor) = insert.cursor {
            let cursors = &self.slot.state.lock().cursors;
            cursor.check(cursors.get(&cursor.name), cursors.len())?;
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
struct Bulk<'a>(VecDeque<Bytes>, Pause<'a>);

impl Bulk<'_> {
    fn into_bytes(mut self) -> Bytes {
        match self.0.make_contiguous() {
            [only] => only.clone(),
            pieces => pieces.concat().into(),
        }
    }
}

impl Read for Bulk<'_> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        while self.0.pop_front_if(|piece| piece.is_empty()).is_some() {
            self.1();
        }
        self.0.front_mut().map_or(Ok(0), |piece| piece.reader().read(buffer))
    }
}
