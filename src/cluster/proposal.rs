//! Turning a checked write into an entry for a shard's log, and learning what became of it.

use std::collections::HashMap;
use std::sync::Arc;

use bytes::{BufMut, Bytes};
use parking_lot::Mutex;

use super::entry::{self, Id};
use super::heads::{Action, AddHead, EntryHead, InsertsHead};
use super::packing;
use crate::engine::{AcceptedInsert, CommitBatch, Wanted};
use crate::error::Error;
use crate::format::Format;
use crate::resource::{Inserted, Name};
use crate::sketch::{Millis, Spec};
use crate::state::export::{self, Capture};
use crate::state::{Command, Mutation, Position, Resource};

/// What became of each insert of an entry. For any other entry the list is empty.
pub type Outcome = Result<Vec<Result<Inserted, Error>>, Error>;

pub struct Proposal {
    format: Format,
    pub head: EntryHead,
    bulk: Capture,
    /// For each insert, what its caller wants in the reply.
    wanted: Vec<Wanted>,
}

/// A checksum that tells a sketch from one whose keys are routed otherwise. It is absent for one without routes.
pub fn layout_of(spec: &Spec) -> Option<u32> {
    spec.model().filter(|_| spec.network().is_none()).map(|_| crc32fast::hash(&export::encode_spec(spec)))
}

impl Proposal {
    pub fn new(format: Format, name: &Name, now: Millis, action: Action, bulk: Capture) -> Self {
        let head =
            EntryHead { name: name.as_str().into(), now, action: Some(action), ..EntryHead::default() };
        Self { format, head, bulk, wanted: Vec::new() }
    }

    pub fn of_inserts(format: Format, CommitBatch { slot, sketch, now, inserts }: &CommitBatch<'_>) -> Self {
        let mut bulk = Vec::with_capacity(inserts.iter().map(AcceptedInsert::max_record_bytes).sum());
        let mut stream_numbers = HashMap::new();
        for insert in inserts {
            let next = stream_numbers.len() as u32 + 1;
            bulk.put_u32_le(
                insert.stream.map_or(0, |stream| *stream_numbers.entry(Arc::as_ptr(stream)).or_insert(next)),
            );
            let start = bulk.len() + 4;
            bulk.resize(start, 0);
            insert.write_record(format, &mut bulk);
            let len = (bulk.len() - start) as u32;
            bulk[start - 4..start].copy_from_slice(&len.to_le_bytes());
        }
        let (bulk, plain_len) = packing::pack(bulk);
        let action = Action::Inserts(InsertsHead { layout: layout_of(sketch.spec()), plain_len });
        let wanted = inserts.iter().map(|insert| insert.wanted).collect();
        Self { wanted, ..Self::new(format, &slot.name, *now, action, Capture::default().preceded_by(bulk)) }
    }

    /// `basis` is the position that this server had applied before it planned the change.
    pub fn of_change(
        format: Format,
        name: &Name,
        now: Millis,
        basis: Position,
        mutation: Mutation<'_>,
    ) -> Self {
        let (action, bulk) = match mutation.command {
            Command::Create(sketch) => (
                Action::Create(sketch.attributes),
                Capture::default().preceded_by(export::encode_spec(sketch.spec())),
            ),
            Command::Put(Resource::Sketch(sketch)) => {
                (Action::Put(sketch.attributes), Capture::of_sketch(&sketch.shared))
            }
            Command::Add { addend, own_weight } => {
                let own_weight = (own_weight != 1).then_some(own_weight);
                (Action::Add(AddHead { own_weight }), Capture::of_sketch(&addend))
            }
            Command::Update(attributes) => (Action::Update(attributes), Capture::default()),
            Command::DeleteCursor(name) => (Action::DeleteCursor(()), Capture::default().preceded_by(name)),
            Command::Resize(empty) => (
                Action::Resize(empty.attributes),
                Capture::default().preceded_by(export::encode_spec(empty.spec())),
            ),
            Command::Forget(hashes) => (
                Action::Forget(()),
                Capture::default().preceded_by(bytemuck::cast_slice::<_, u8>(&hashes).to_vec()),
            ),
            Command::Remove => (Action::Remove(()), Capture::default()),
            Command::Insert { .. } | Command::Put(_) => unreachable!("neither is a change to a sketch"),
        };
        let mut proposal = Self::new(format, name, now, action, bulk);
        (proposal.head.basis, proposal.head.idempotency) = (basis, mutation.idempotency);
        proposal
    }

    pub fn bulk_bytes(&self) -> u64 {
        self.bulk.bytes
    }

    /// The messages to append, none longer than `max_bytes`.
    pub fn into_pieces(self, id: Id, max_bytes: usize) -> impl Iterator<Item = Bytes> {
        entry::pieces(self.format, id, self.head, self.bulk, max_bytes)
    }
}

/// This server's proposals that its replica has yet to apply.
#[derive(Default)]
pub struct Pending(Mutex<HashMap<Id, Awaited>>);

struct Awaited {
    wanted: Vec<Wanted>,
    outcome: Option<Outcome>,
}

impl Pending {
    /// Returns the id to append the proposal under. [`Pending::remove`] must be called with it later.
    pub fn add(&self, proposal: &Proposal) -> Id {
        let id = rand::random();
        self.0.lock().insert(id, Awaited { wanted: proposal.wanted.clone(), outcome: None });
        id
    }

    /// The outcome, if the replica has applied the entry.
    pub fn remove(&self, id: Id) -> Option<Outcome> {
        self.0.lock().remove(&id)?.outcome
    }

    /// It is empty for another server's entry.
    pub fn wanted(&self, id: Id) -> Vec<Wanted> {
        self.0.lock().get(&id).map(|awaited| awaited.wanted.clone()).unwrap_or_default()
    }

    pub fn resolve(&self, id: Id, outcome: Outcome) {
        if let Some(awaited) = self.0.lock().get_mut(&id) {
            awaited.outcome = Some(outcome);
        }
    }
}
