//! Rebuilding every resource from its snapshot and the log, and noting which of them damage has reached.

use std::collections::HashMap;
use std::io::{self, Read};
use std::sync::Arc;

use prost::Message;

use crate::engine::{Registry, Slot};
use crate::error::Error;
use crate::format::{frame, invalid_data};
use crate::resource::Name;
use crate::sketch::{self, Decoder, InsertContext};
use crate::state::export::{self, unreadable};
use crate::state::heads::{Action, KeptCursors};
use crate::state::{Command, Mutation, Resource, State, StoredModel, StoredSketch, record};
use crate::storage::{Damage, Lsn, REPLICA_PROGRESS, Replay};

pub struct Recovery<'a> {
    registry: &'a Registry,
    /// The exports whose parts are still coming.
    parts: HashMap<Name, Decoder>,
    /// The models' files whose parts are still coming.
    files: HashMap<Name, Vec<u8>>,
    /// Whether the log had gaps so far, which would explain parts that do not fit together.
    has_lost_records: bool,
    /// Damage that belongs to no one resource.
    pub notes: Vec<String>,
    /// The keys that were inserted from the log.
    keys: u64,
}

impl<'a> Recovery<'a> {
    pub fn new(registry: &'a Registry) -> Self {
        Self {
            registry,
            parts: HashMap::new(),
            files: HashMap::new(),
            has_lost_records: false,
            notes: Vec::new(),
            keys: 0,
        }
    }

    /// Counts what was recovered against the quotas, reports damage, and returns the keys inserted from the log.
    pub fn finish(self) -> u64 {
        self.notes.iter().for_each(|note| tracing::warn!("{note}"));
        for slot in self.registry.slots() {
            // Damage that was found after a tenant's last record takes its tokens out of use.
            self.registry.put_tenant_into_effect(&slot);
            let state = slot.state.lock();
            slot.account.charge_anyway(&slot.name, state.resource.as_ref().and_then(Resource::quota_bytes));
            if let Some(reason) = &state.damage {
                tracing::error!("DATA_LOSS: {} is not served, because {reason}", slot.name);
            }
        }
        self.keys
    }

    /// An error of kind `NotFound` says that the record depends on something that was lost.
    fn apply(&mut self, slot: &Slot, lsn: Lsn, mut bulk: &[u8]) -> io::Result<()> {
        let (name, memory) = (&slot.name, &slot.account.memory);
        let (action, idempotency) = record::read(&mut bulk)?;
        let (batch, routes, cursor);
        let command = match action {
            Action::Insert(head) => {
                (batch, routes) = record::read_batch(&head, std::mem::take(&mut bulk))?;
                self.keys += u64::from(head.keys);
                cursor = head.cursor;
                Command::Insert {
                    batch: &batch,
                    context: InsertContext { routes: &routes, now: head.now },
                    cursor: cursor.as_deref(),
                    notes_evictions: false,
                }
            }
            Action::Create(attributes) => {
                Command::Create(StoredSketch::decoded(attributes, export::read_empty(&mut bulk)?, memory)?)
            }
            Action::Part(is_first) => return self.add_part(name, is_first, bulk),
            Action::PutSketch(attributes) => {
                let decoder =
                    self.parts.remove(name).ok_or_else(|| lost("parts of its sketch are missing"))?;
                let sketch = decoder.finish().map_err(|error| misfit(error, self.has_lost_records))?;
                Command::Put(Resource::Sketch(StoredSketch::decoded(attributes, sketch, memory)?))
            }
            Action::PutModel(head) => {
                let file = self.files.remove(name).filter(|file| crc32fast::hash(file) == head.checksum);
                let file = file.ok_or_else(|| lost("parts of its model are missing"))?;
                Command::Put(Resource::Model(StoredModel::decoded(head, file, memory)?))
            }
            Action::PutTenant(record) => Command::Put(Resource::Tenant(record.validated()?)),
            Action::Update(attributes) => Command::Update(attributes.validated()?),
            Action::DeleteCursor(name) => Command::DeleteCursor(name),
            Action::Forget(keys) => Command::Forget(keys.hashes),
            Action::Remove(()) => Command::Remove,
        };
        let replaces_sketch = matches!(command.new_resource(), Some(Resource::Sketch(_)));
        let kept = replaces_sketch
            .then(|| KeptCursors::decode(std::mem::take(&mut bulk)))
            .transpose()
            .map_err(invalid_data)?;
        frame::expect_end(bulk)?;
        self.parts.remove(name);
        match self.registry.apply(slot, lsn, Mutation { command, idempotency }) {
            Ok(_) => {
                if let Some(KeptCursors { cursors }) = kept {
                    slot.state.lock().cursors = cursors;
                    slot.recount();
                }
                Ok(())
            }
            Err(Error::Sketch(error)) => Err(misfit(error, slot.state.lock().damage.is_some())),
            // This is harmless if the sketch was deleted before the checkpoint got to it, since the delete follows.
            Err(_) => Err(lost("the sketch that it changes is missing")),
        }
    }

    /// Parts change nothing by themselves. If some are lost, the record that needs them fails.
    fn add_part(&mut self, name: &Name, is_first: bool, part: &[u8]) -> io::Result<()> {
        if name.is_model() {
            if is_first {
                self.files.insert(name.clone(), Vec::new());
            }
            if let Some(file) = self.files.get_mut(name) {
                file.extend_from_slice(part);
            }
            return Ok(());
        }
        if is_first {
            self.parts.insert(name.clone(), Decoder::default());
        }
        let Some(Err(error)) = self.parts.get_mut(name).map(|decoder| decoder.push(part)) else {
            return Ok(());
        };
        self.parts.remove(name);
        let error = misfit(error, self.has_lost_records);
        if error.kind() == io::ErrorKind::NotFound { Ok(()) } else { Err(error) }
    }

    fn slot(&self, subject: &str) -> io::Result<Arc<Slot>> {
        Ok(self.registry.slot_or_new(&Name::from_stored(subject).map_err(invalid_data)?))
    }
}

fn lost(reason: impl ToString) -> io::Error {
    io::Error::new(io::ErrorKind::NotFound, reason.to_string())
}

/// For an intact record that the sketch refuses. Unless earlier damage explains that, a newer version wrote it.
fn misfit(error: sketch::Error, follows_damage: bool) -> io::Error {
    match unreadable(error) {
        error if follows_damage && error.kind() == io::ErrorKind::InvalidData => lost(error),
        error => error,
    }
}

/// Marks the state as damaged, unless it already includes the records up to `through`.
fn mark_damaged(slot: &Slot, through: Lsn, reason: &str) {
    let mut state = slot.state.lock();
    if state.position < through {
        state.damage.get_or_insert_with(|| reason.into());
        // `Lsn::MAX` stands for an unknown number of records, and later ones must still be applied.
        if through < Lsn::MAX {
            state.position = through;
        }
    }
}

impl Replay for Recovery<'_> {
    fn snapshot(&mut self, subject: &str, lsn: Lsn, bytes: &mut dyn Read) -> io::Result<()> {
        if subject == REPLICA_PROGRESS {
            return io::copy(bytes, &mut io::sink()).map(drop);
        }
        self.registry.restore(&*self.slot(subject)?, lsn, bytes)
    }

    fn record(&mut self, subject: &str, lsn: Lsn, payload: &[u8]) -> io::Result<()> {
        let slot = self.slot(subject)?;
        if lsn <= slot.state.lock().position {
            return Ok(());
        }
        match self.apply(&slot, lsn, payload) {
            Err(error) if error.kind() == io::ErrorKind::NotFound => {
                mark_damaged(&slot, lsn, &format!("log record {lsn} cannot be applied ({error})"));
                Ok(())
            }
            applied => applied,
        }
    }

    fn damage(&mut self, damage: Damage<'_>, reason: String) {
        self.has_lost_records |= matches!(damage, Damage::Records { .. });
        let (subject, through) = match damage {
            Damage::Snapshot { subject, lsn } => {
                if let Ok(slot) = self.slot(subject) {
                    self.registry
                        .replace(&slot, State { position: lsn, damage: Some(reason), ..State::default() });
                }
                return;
            }
            Damage::Earlier { subject } => (subject, Lsn::MAX),
            Damage::Records { subject: Some(subject), through } => (subject, through),
            Damage::Records { subject: None, through } => {
                for slot in self.registry.slots().iter().filter(|slot| slot.state.lock().resource.is_some()) {
                    mark_damaged(slot, through, &reason);
                }
                let note = "and whose records were lost is unknown; sketches created there are gone";
                return self.notes.push(format!("DATA_LOSS: {reason}, {note}"));
            }
            Damage::Harmless => return self.notes.push(reason),
        };
        if let Ok(slot) = self.slot(subject) {
            mark_damaged(&slot, through, &reason);
        }
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;
    use crate::format::Format;
    use crate::sketch::{Batch, Kind, Settings, Sketch};
    use crate::state::{Attributes, StoredMove};
    use crate::testing;

    /// One payload of each sort, in an order that can be replayed.
    fn payloads() -> Vec<Vec<u8>> {
        let (attributes, batch) =
            (Attributes::default(), Batch::from_weighted([("a", 1), ("bc", -7)]).unwrap());
        let mut sketch =
            Sketch::empty(Settings::default().kind(Kind::Cms).memory(800).top_k(1).resolve().unwrap())
                .unwrap();
        sketch.insert_with(&batch, InsertContext::default()).unwrap();
        let records = [
            (Action::Create(attributes), export::encode_spec(sketch.spec())),
            (Action::Part(true), sketch.to_bytes()),
            (Action::PutSketch(attributes), Vec::new()),
            (Action::Update(attributes), Vec::new()),
        ];
        let mut payloads = vec![Vec::new(); records.len() + 2];
        for ((action, bulk), payload) in records.into_iter().zip(&mut payloads) {
            record::write(action, None, &bulk, payload);
        }
        record::write_insert(Format::V1, &batch, InsertContext::default(), None, None, &mut payloads[4]);
        let cursor = StoredMove { name: "log".into(), expected: None, position: "2".into() };
        record::write_insert(
            Format::V2,
            &batch,
            InsertContext::default(),
            Some(&cursor),
            None,
            &mut payloads[5],
        );
        payloads
    }

    proptest! {
        #![proptest_config(testing::seeded(2_000))]

        #[test]
        fn fuzzed_records_with_right_checksums_neither_panic_nor_allocate_what_they_claim(spoiled in 0usize..6, edits in testing::mutations()) {
            let mut payloads = payloads();
            payloads[spoiled] = testing::mutate(&payloads[spoiled], &edits);
            let registry = Registry::new(u64::MAX, Arc::new(std::time::SystemTime::now));
            let mut recovery = Recovery::new(&registry);
            let allocated = allocation_counter::measure(|| {
                let replayed = (1..).zip(&payloads).try_for_each(|(lsn, payload)| recovery.record("tenant/a", lsn, payload));
                assert!(replayed.err().is_none_or(|error| error.kind() == io::ErrorKind::InvalidData));
            });
            prop_assert!(allocated.bytes_max < 1 << 20);
        }
    }
}
