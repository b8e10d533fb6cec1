//! Applying a shard's log. Nothing here may depend on this server's clock, limits or catalogue.

use std::collections::{BTreeMap, HashSet, VecDeque};
use std::io::{self, Read};
use std::sync::atomic::Ordering::Relaxed;

use bytes::{Buf, Bytes};
use serde::{Deserialize, Serialize};

use super::entry::{self, Action, Assembler, Change, Entry};
use super::{Cluster, follow, packing};
use crate::engine::account::Charge;
use crate::engine::history::{HORIZON, Receipt};
use crate::engine::lane::Lane;
use crate::engine::record::{self, Record};
use crate::engine::scoring::replaced;
use crate::engine::state::{Effect, Held, Resident, State};
use crate::engine::transfer::{self, unreadable};
use crate::engine::{Engine, Error, Insert};
use crate::nats::{Message, Position};
use crate::resource::{Inserted, Name};
use crate::sketch::{self, InsertContext, Millis, Route, Sketch, Spec};
use crate::storage::invalid_data;

const SWEEP_INTERVAL: Millis = 60_000;
/// Counted for each message on top of its payload.
const MESSAGE_BYTES: u64 = 128;
pub const CONTENDED: Error = Error::Overloaded("changes to one thing at once");

/// What a snapshot must hold beside the sketches.
#[derive(Clone, Default, Serialize, Deserialize)]
pub struct Progress {
    /// The last message applied, and its stamp.
    pub position: Position,
    stamp: u64,
    /// The first message that is needed to go on. It is earlier if an entry was incomplete.
    pub resume_from: Position,
    /// Of all messages so far, as if none were packed, since it stands for the time that a replay takes.
    pub bytes: u64,
    swept: Millis,
    /// Where and when each sketch was last changed, if that was lately.
    changed: BTreeMap<String, (Position, Millis)>,
}

pub struct Replica {
    progress: Progress,
    assembler: Assembler,
    /// The next message for the assembler.
    pub next: Position,
}

/// What became of each insert of an entry, or of its one change.
pub type Outcome = Result<Vec<Result<Inserted, Error>>, Error>;

pub struct Awaited {
    /// For each insert.
    pub wants_estimates: Vec<bool>,
    pub outcome: Option<Outcome>,
}

/// Tells a sketch from one whose keys are routed otherwise.
pub fn layout_of(spec: &Spec) -> Option<u32> {
    spec.model().filter(|_| spec.network().is_none()).map(|_| {
        let mut bytes = Vec::new();
        spec.encode(&mut bytes);
        crc32fast::hash(&bytes)
    })
}

impl Progress {
    /// Where any sketch was last changed, or 0 if that was not lately.
    pub fn last_change(&self) -> Position {
        self.changed.values().map(|&(position, _)| position).max().unwrap_or(0)
    }
}

impl Replica {
    pub fn at(progress: Progress) -> Self {
        Self { next: progress.resume_from.max(1), progress, assembler: Assembler::default() }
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

    pub fn has_part_for(&self, name: &Name) -> bool {
        self.assembler.has_part_for(name.as_str())
    }

    /// An error is the reason to halt.
    pub fn take(&mut self, engine: &Engine, cluster: &Cluster, message: &Message) -> Result<(), String> {
        let (position, time) = (message.position, entry::millis(message));
        if position == self.position() && message.stamp != self.progress.stamp {
            return Err(follow::lost(position));
        }
        if position < self.next {
            return Ok(());
        }
        let unusable =
            |error| format!("record {position} of shard {} cannot be applied: {error}", cluster.shard);
        let entry = self.assembler.push(message).map_err(unusable)?;
        self.next = position + 1;
        if position <= self.position() {
            return Ok(());
        }
        if time >= self.progress.swept + SWEEP_INTERVAL {
            self.sweep(engine, position, time);
        }
        if let Some(entry) = entry {
            let (id, saved) = (entry.id, entry.bytes_saved_by_packing());
            let wants_estimates =
                cluster.awaited.lock().get(&id).map(|awaited| awaited.wants_estimates.clone());
            let lane = engine.lane_or_new(&Name::from_stored(&entry.head.name)?);
            let applying = Applying { engine, lane: &lane, position, now: entry.head.now };
            if matches!(entry.head.action, Action::Change { .. }) {
                cluster.last_change.store(position, Relaxed);
            }
            let outcome = self.apply(&applying, entry, &wants_estimates.unwrap_or_default(), time);
            let outcome = outcome.map_err(unusable)?;
            cluster.awaited.lock().entry(id).and_modify(|awaited| awaited.outcome = Some(outcome));
            self.progress.bytes += saved;
        }
        (self.progress.position, self.progress.stamp) = (position, message.stamp);
        self.progress.bytes += message.payload.len() as u64 + MESSAGE_BYTES;
        Ok(())
    }

    /// By the log's time, so that all replicas forget a request id at the same place.
    fn sweep(&mut self, engine: &Engine, position: Position, time: Millis) {
        self.progress.swept = time;
        self.progress.changed.retain(|_, (_, changed)| time <= *changed + HORIZON);
        for lane in engine.all_lanes().iter().filter(|lane| lane.name.is_sketch()) {
            let mut state = lane.state.lock();
            let remembered = state.history.len();
            state.history.forget_older_than_horizon(time);
            if state.history.len() < remembered {
                state.lsn = position;
            }
        }
    }

    fn apply(
        &mut self,
        to: &Applying<'_>,
        entry: Entry,
        wants_estimates: &[bool],
        time: Millis,
    ) -> io::Result<Outcome> {
        if !entry.is_timely() {
            return Ok(Err(Error::Untimely));
        }
        let Entry { head, mut bulk, .. } = entry;
        let receipt = match head.action {
            Action::Inserts { layout, plain_len } => {
                let bulk = if bulk.len() == 1 { bulk.remove(0) } else { bulk.concat().into() };
                return to.insert_all(layout, &packing::unpack(bulk, plain_len)?, wants_estimates).map(Ok);
            }
            Action::Change { receipt, .. } | Action::Add { receipt } => receipt,
            Action::Restore => None,
        };
        if let verdict @ (Ok(true) | Err(_)) = to.is_repeat(receipt) {
            return Ok(verdict.map(|_| Vec::new()));
        }
        let mut bulk = Bulk(bulk.into());
        let effect = match head.action {
            Action::Change { basis, .. }
                if self.progress.changed.get(&head.name).is_some_and(|(at, _)| *at > basis) =>
            {
                Err(CONTENDED)
            }
            Action::Change { change, .. } => {
                self.progress.changed.insert(head.name, (to.position, time));
                to.effect(change, &mut bulk)?
            }
            Action::Add { .. } => match to.add(&transfer::read_export(&mut bulk)?) {
                Err(Error::Sketch(error @ sketch::Error::OutOfMemory(_))) => return Err(unreadable(error)),
                added => added.map(Some),
            },
            Action::Restore | Action::Inserts { .. } => {
                to.engine.put_snapshot(&to.lane.name, to.position, &mut bulk)?;
                Ok(None)
            }
        };
        Ok(effect.map(|effect| {
            let gate = to.engine.apply_gate.read();
            let _former = effect.map(|effect| to.lane.state.lock().apply(to.position, effect, receipt));
            drop(gate);
            Vec::new()
        }))
    }
}

/// One entry's sketch and context.
struct Applying<'a> {
    engine: &'a Engine,
    lane: &'a Lane,
    position: Position,
    now: Millis,
}

impl Applying<'_> {
    fn resident(&self) -> Result<Resident, Error> {
        self.lane.state.lock().resident(&self.lane.name, self.now).cloned()
    }

    fn is_repeat(&self, receipt: Option<Receipt>) -> Result<bool, Error> {
        receipt
            .map_or(Ok(false), |receipt| receipt.repeats(self.lane.state.lock().history.last_like(&receipt)))
    }

    fn conflicts_in_run(&self, receipt: &Receipt) -> bool {
        self.lane.state.lock().history.last_like(receipt).is_some_and(|last| receipt.conflicts_in_run(last))
    }

    /// Quotas count what the catalogue says, and not what is here.
    fn put(&self, attributes: crate::engine::state::Attributes, sketch: Sketch) -> Effect {
        let memory = self.lane.account.hold_anyway(sketch.spec().memory_bytes());
        Effect::Put(Resident::new(attributes, Held::new(sketch, memory), Charge::nothing()))
    }

    fn effect(&self, change: Change, bulk: &mut Bulk) -> io::Result<Result<Option<Effect>, Error>> {
        Ok(Ok(Some(match change {
            Change::PutEmpty(attributes) => {
                let spec = Spec::decode(&mut &bulk.0.make_contiguous().concat()[..]);
                self.put(attributes, spec.and_then(Sketch::empty).map_err(unreadable)?)
            }
            Change::Put(attributes) => self.put(attributes, transfer::read_export(bulk)?),
            Change::Update(attributes) => Effect::Update(attributes),
            Change::Remove => Effect::Remove,
            Change::Fence => return Ok(Ok(None)),
        })))
    }

    /// Into a copy, so that queries need not wait.
    fn add(&self, addend: &Sketch) -> Result<Effect, Error> {
        let old = self.resident()?;
        let mut sum = old.sketch.read().clone();
        sum.merge(addend, 1)?;
        Ok(self.put(old.attributes, sum))
    }

    fn insert_all(
        &self,
        layout: Option<u32>,
        bulk: &[u8],
        wants_estimates: &[bool],
    ) -> io::Result<Vec<Result<Inserted, Error>>> {
        let resident = self.resident();
        let is_routed_alike =
            resident.as_ref().is_ok_and(|resident| layout_of(&resident.sketch.spec) == layout);
        let (mut rest, mut outcomes, mut refused_streams) = (bulk, Vec::new(), HashSet::new());
        while !rest.is_empty() {
            let (stream, len) = (rest.try_get_u32_le()?, rest.try_get_u32_le()? as usize);
            let record = rest.split_off(..len).ok_or_else(|| invalid_data("it is cut short"))?;
            let (Record { action: record::Action::Insert(head), receipt }, keys) = Record::read(record)?
            else {
                return Err(invalid_data("it holds something other than inserts"));
            };
            let (batch, routes) = record::read_batch(head, keys)?;
            let wants_estimates = wants_estimates.get(outcomes.len()) == Some(&true);
            let insert = Insert { batch, request_id: None, wants_estimates, stream_has_refused: None };
            let outcome = match refused_streams.contains(&stream) {
                true => Err(Error::AfterRefusal),
                false => self.insert(&resident, &insert, is_routed_alike.then_some(&routes), receipt),
            };
            // A replica of release 0.1.0 takes such a batch for a repeat and goes on, and all must end up alike.
            let is_skipped =
                outcome.is_err() && receipt.is_some_and(|receipt| self.conflicts_in_run(&receipt));
            refused_streams.extend((outcome.is_err() && !is_skipped && stream != 0).then_some(stream));
            outcomes.push(outcome);
        }
        Ok(outcomes)
    }

    fn insert(
        &self,
        resident: &Result<Resident, Error>,
        insert: &Insert,
        routes: Option<&[Route]>,
        receipt: Option<Receipt>,
    ) -> Result<Inserted, Error> {
        let context = InsertContext { routes: routes.unwrap_or_default(), now: Some(self.now) };
        if self.is_repeat(receipt)? {
            return insert.answer_repeat(resident, context);
        }
        let held = &resident.as_ref().map_err(Error::clone)?.sketch;
        routes.ok_or_else(replaced)?;
        self.engine.apply_insert(self.lane, held, self.position, insert, context, receipt)
    }
}

/// Pieces are freed as they are read.
struct Bulk(VecDeque<Bytes>);

impl Read for Bulk {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        while self.0.pop_front_if(|piece| piece.is_empty()).is_some() {}
        self.0.front_mut().map_or(Ok(0), |piece| piece.reader().read(buffer))
    }
}

impl Engine {
    /// Makes a name's state that of this snapshot.
    pub(super) fn put_snapshot(
        &self,
        name: &Name,
        position: Position,
        snapshot: &mut dyn Read,
    ) -> io::Result<()> {
        let lane = self.lane_or_new(name);
        let state = of_replica(transfer::read_snapshot(name, snapshot, &lane.account)?, position);
        let gate = self.apply_gate.read();
        let _former = std::mem::replace(&mut *lane.state.lock(), state);
        drop(gate);
        Ok(())
    }
}

pub fn of_replica(state: State, lsn: Position) -> State {
    let resident = state.resident.map(|resident| Resident { charge: Charge::nothing(), ..resident });
    State { resident, lsn, ..state }
}
