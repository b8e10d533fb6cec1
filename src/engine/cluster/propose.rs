//! Writing. A lane has one entry on its way at a time, so that its inserts stay in order even if one entry is lost.

use std::sync::Arc;
use std::time::Duration;

use bytes::{BufMut, Bytes};

use super::catalogue::{Claim, Key, Place, Value, Write, with_retries};
use super::entry::{self, Action, Head};
use super::replica::{self, Awaited, CONTENDED, Outcome};
use super::room::Demand;
use super::{APPLY_PATIENCE, Cluster, from_nats, packing};
use crate::engine::account::Charge;
use crate::engine::change::Plan;
use crate::engine::history::History;
use crate::engine::insert::Admitted;
use crate::engine::lane::Lane;
use crate::engine::state::{Effect, Held, State};
use crate::engine::transfer::Capture;
use crate::engine::{Change, Engine, Error, RequestId};
use crate::nats::Position;
use crate::resource::Name;
use crate::sketch::{Millis, Spec};

/// Reading and merging a large sketch takes a while.
const CHANGE_PATIENCE: Duration = Duration::from_secs(120);

/// What an entry takes in JetStream beside its bulk, about.
const ENTRY_BYTES: u64 = 256;

type Bulk = Box<dyn Iterator<Item = Bytes>>;

impl Cluster {
    fn propose(&self, head: Head, bulk: impl Iterator<Item = Bytes>, wants_estimates: Vec<bool>) -> Outcome {
        self.check_running()?;
        let id = rand::random();
        let patience =
            if matches!(head.action, Action::Inserts { .. }) { APPLY_PATIENCE } else { CHANGE_PATIENCE };
        self.awaited.lock().insert(id, Awaited { wants_estimates, outcome: None });
        let applied = self.wait(async {
            let pieces = entry::pieces(id, &head, bulk, self.nats.payload_bytes());
            self.reach(&self.log, self.log.stream.append(pieces).await.map_err(from_nats)?, patience).await
        });
        // There is none if the entry came here within a snapshot.
        let outcome = self.awaited.lock().remove(&id).and_then(|awaited| awaited.outcome);
        outcome.unwrap_or_else(|| Err(applied.err().unwrap_or(Error::Behind)))
    }

    pub(in crate::engine) fn insert(
        &self,
        engine: &Engine,
        name: &Name,
        spec: &Spec,
        now: Millis,
        inserts: &[Admitted<'_>],
    ) -> Outcome {
        let mut bulk = Vec::with_capacity(inserts.iter().map(Admitted::record_bytes).sum());
        let mut streams = std::collections::HashMap::new();
        for admitted in inserts {
            let next = streams.len() as u32 + 1;
            let stream = admitted.insert.stream_has_refused.as_ref().map(Arc::as_ptr);
            bulk.put_u32_le(stream.map_or(0, |stream| *streams.entry(stream).or_insert(next)));
            let start = bulk.len() + 4;
            bulk.resize(start, 0);
            admitted.write_record(&mut bulk);
            let len = (bulk.len() - start) as u32;
            bulk[start - 4..start].copy_from_slice(&len.to_le_bytes());
        }
        let (bulk, plain_len) = packing::pack(bulk);
        let head = Head {
            name: name.as_str().into(),
            now,
            action: Action::Inserts { layout: replica::layout_of(spec), plain_len },
        };
        let wants_estimates = inserts.iter().map(|admitted| admitted.insert.wants_estimates).collect();
        let _room =
            self.admit(engine, Demand { log_bytes: bulk.len() as u64 + ENTRY_BYTES, stored_bytes: 0 })?;
        self.propose(head, [bulk].into_iter(), wants_estimates)
            .map_err(|error| self.storing_failed(engine, error))
    }

    pub(in crate::engine) fn change(
        &self,
        engine: &Engine,
        lane: &Lane,
        change: &Change,
        request_id: Option<RequestId>,
    ) -> Result<(), Error> {
        let made = match change {
            _ if !lane.name.is_sketch() => self.change_in_catalogue(engine, lane, change, request_id),
            Change::Settle => with_retries(|| self.fence(engine, lane)),
            _ => with_retries(|| self.change_sketch(engine, lane, change, request_id)),
        };
        made.map_err(|error| self.storing_failed(engine, error))
    }

    fn change_in_catalogue(
        &self,
        engine: &Engine,
        lane: &Lane,
        change: &Change,
        request_id: Option<RequestId>,
    ) -> Result<(), Error> {
        // Its own files that were not taken, and the one that it replaces.
        let (mut stored, mut replaced) = (Vec::new(), None);
        let written = self.transact(&Key::Named(lane.name.clone()), || {
            let Some((plan, receipt)) = engine.plan_unless_repeat(lane, change.clone(), request_id)? else {
                return Ok(None);
            };
            let _room;
            let effect = match plan {
                Plan::Model(model) => {
                    engine.charge(lane, model.bytes(), lane.state.lock().charge().cloned().as_ref())?;
                    _room = self.admit(engine, Demand { log_bytes: 0, stored_bytes: model.bytes() })?;
                    Effect::PutModel(model, Charge::nothing())
                }
                Plan::Tenant(record) => Effect::PutTenant(record),
                _ => Effect::Remove,
            };
            let history = History::from_iter(lane.state.lock().history.receipts());
            let mut state = State { history, ..State::default() };
            state.apply(0, effect, receipt);
            let write = Write::state(&lane.name, state, &self.files).map_err(from_nats)?;
            if let Value::Filed { file, .. } = &write.value {
                stored.push(file.clone());
            }
            replaced = self.directory.read().files.get(&lane.name).cloned();
            Ok(Some(write))
        })?;
        let taken = self.directory.read().files.get(&lane.name).cloned();
        let needless = stored.into_iter().chain(replaced.filter(|_| written.is_some()));
        // What cannot be removed now is tidied away later.
        needless.filter(|file| Some(file) != taken.as_ref()).for_each(|file| drop(self.files.remove(&file)));
        Ok(())
    }

    fn change_sketch(
        &self,
        engine: &Engine,
        lane: &Lane,
        change: &Change,
        request_id: Option<RequestId>,
    ) -> Result<(), Error> {
        // Taken before anything is looked at, so that whatever came later voids the entry.
        let (basis, mut revision) = (*self.log.applied.borrow(), self.revision_of(&lane.name));
        let Some((plan, receipt)) = engine.plan_unless_repeat(lane, change.clone(), request_id)? else {
            return Ok(());
        };
        let _room = self.demand(&lane.name, &plan).map(|demand| self.admit(engine, demand)).transpose()?;
        if let Plan::Empty(_, held) | Plan::Filled(_, held) = &plan {
            revision = self.claim(engine, lane, held)?;
        }
        let conditional = |change| Action::Change { change, basis, receipt };
        let nothing = || Box::new(std::iter::empty());
        let (action, bulk): (_, Bulk) = match plan {
            Plan::Empty(attributes, held) => {
                let mut spec = Vec::new();
                held.spec.encode(&mut spec);
                (conditional(entry::Change::PutEmpty(attributes)), Box::new([spec.into()].into_iter()))
            }
            Plan::Filled(attributes, held) => {
                (conditional(entry::Change::Put(attributes)), Box::new(Capture::of(&held)))
            }
            Plan::Add(held) => (Action::Add { receipt }, Box::new(Capture::of(&held))),
            Plan::Update(attributes) => (conditional(entry::Change::Update(attributes)), nothing()),
            Plan::Remove | Plan::Model(_) | Plan::Tenant(_) => {
                (conditional(entry::Change::Remove), nothing())
            }
        };
        self.propose(Head { name: lane.name.as_str().into(), now: engine.now(), action }, bulk, Vec::new())?;
        // The change is made. If this fails, the place is put right later.
        if matches!(action, Action::Change { change: entry::Change::Remove, .. }) {
            let _ = self.correct_place(lane, revision);
        }
        Ok(())
    }

    /// `None` for what is allowed even when JetStream is short of room: deleting, resetting and updating.
    fn demand(&self, name: &Name, plan: &Plan) -> Option<Demand> {
        let (Plan::Empty(_, held) | Plan::Filled(_, held) | Plan::Add(held)) = plan else { return None };
        let claimed = self.directory.read().places.get(name).and_then(|placed| placed.place.claim.clone());
        let bytes = held.spec.memory_bytes();
        let stored_bytes = bytes.saturating_sub(claimed.map_or(0, |claim| claim.bytes));
        match plan {
            Plan::Empty(..) => (stored_bytes > 0).then_some(Demand { log_bytes: ENTRY_BYTES, stored_bytes }),
            _ => Some(Demand { log_bytes: bytes + ENTRY_BYTES, stored_bytes }),
        }
    }

    fn revision_of(&self, name: &Name) -> Option<Position> {
        self.directory.read().places.get(name).map(|placed| placed.revision)
    }

    /// Records that this shard is to have the sketch, if its tenant, its model and the quotas allow.
    fn claim(&self, engine: &Engine, lane: &Lane, held: &Held) -> Result<Option<Position>, Error> {
        let (name, place) = (&lane.name, Place { shard: self.shard, claim: Some(Claim::of(&held.spec)) });
        // Or else this server's own claims would keep beating each other.
        let _one_at_a_time = lane.account.pins.write();
        self.transact(&Key::Named(name.clone()), || {
            if self.elsewhere(name).is_some() {
                return Err(Error::Overloaded("servers creating one sketch at once"));
            }
            engine.check_model(name, &held.spec)?;
            let former = self.directory.read().places.get(name).and_then(|placed| placed.charge.clone());
            engine.charge(lane, held.spec.memory_bytes(), former.as_ref())?;
            Ok(Some(Write::place(name, place.clone())))
        })
    }

    /// For a claim whose server died. Once the fence is in the log, that server's entry can no longer count.
    fn fence(&self, engine: &Engine, lane: &Lane) -> Result<(), Error> {
        let (revision, basis) = (self.revision_of(&lane.name), *self.log.applied.borrow());
        let action = Action::Change { change: entry::Change::Fence, basis, receipt: None };
        let head = Head { name: lane.name.as_str().into(), now: engine.now(), action };
        self.propose(head, std::iter::empty(), Vec::new())?;
        self.correct_place(lane, revision)
    }

    /// Makes the place say what is here, unless it has been written since this revision.
    fn correct_place(&self, lane: &Lane, revision: Option<Position>) -> Result<(), Error> {
        let name = &lane.name;
        let correcting = self.transact(&Key::Named(name.clone()), || {
            let is_ours = self.revision_of(name) == revision && self.elsewhere(name).is_none();
            Ok(is_ours.then(|| Write::place(name, Place { shard: self.shard, claim: actual_claim(lane) })))
        });
        match correcting {
            Err(CONTENDED) => Ok(()),
            outcome => outcome.map(drop),
        }
    }
}

pub fn actual_claim(lane: &Lane) -> Option<Claim> {
    lane.state.lock().resident.as_ref().map(|resident| Claim::of(&resident.sketch.spec))
}
