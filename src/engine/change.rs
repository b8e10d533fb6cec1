//! Every write but an insert. The result is built aside, logged, and then put in place at once.

use std::sync::Arc;
use std::time::Duration;

use super::access::{Pass, Write};
use super::history::Receipt;
use super::lane::{Job, Lane, Reply};
use super::models::StoredModel;
use super::record::{Action, Record};
use super::state::{Attributes, Effect, Held, Resident, State};
use super::tenants::{TenantChange, TenantRecord};
use super::transfer::{Capture, copy};
use super::{Engine, Error, Millis, RequestId};
use crate::resource::{Durability, ImportMode, Name, SketchInfo, Update};
use crate::sketch::{Sketch, Spec};
use crate::store::Records;

const MAX_MERGE_SOURCES: usize = 256;
const MAX_TTL: Duration = Duration::from_secs(100 * 365 * 24 * 3600);
/// The parts of a large sketch are synced in steps of this size, so that others' fsyncs stay short.
const PARTS_PER_WRITE_BYTES: usize = 2 << 20;

pub enum Change {
    /// Why there is no spec is reported only if this is not a repeat.
    Create {
        spec: Result<Spec, Error>,
        durability: Durability,
        ttl: Option<Duration>,
    },
    Update(Update),
    Reset,
    Delete,
    /// Each source with its weight.
    Merge(Vec<(Name, i64)>),
    Import(Arc<Held>, ImportMode),
    /// Deletes the sketch if its time is up.
    Expire,
    PushModel(Arc<StoredModel>),
    DeleteModel,
    Tenant(TenantChange),
}

pub struct ChangeJob {
    change: Change,
    request_id: Option<RequestId>,
    reply: Reply<Option<SketchInfo>>,
}

/// What a change comes to.
pub(super) enum Plan {
    Empty(Attributes, Arc<Held>),
    Filled(Attributes, Arc<Held>),
    Model(Arc<StoredModel>),
    Tenant(Arc<TenantRecord>),
    Update(Attributes),
    Remove,
}

impl Change {
    fn fingerprint(&self) -> u32 {
        let summary: String = match self {
            Change::Create { .. } => "create".into(),
            Change::Update(_) => "update".into(),
            Change::Reset => "reset".into(),
            Change::Delete | Change::Expire | Change::DeleteModel => "delete".into(),
            Change::PushModel(stored) => format!("push {:?}", stored.model.digest),
            Change::Tenant(change) => change.summary(),
            Change::Merge(sources) => {
                sources.iter().map(|(name, weight)| format!("{name} {weight} ")).collect()
            }
            Change::Import(held, _) => format!("import {}", held.read().total_weight()),
        };
        crc32fast::hash(summary.as_bytes())
    }
}

fn expiry(ttl: Option<Duration>, now: Millis) -> Result<Option<Millis>, Error> {
    match ttl {
        Some(ttl) if !(Duration::from_millis(1)..=MAX_TTL).contains(&ttl) => {
            Err(Error::Invalid { field: "ttl", reason: "it must be from 1 ms to 100 years".into() })
        }
        ttl => Ok(ttl.map(|ttl| now + ttl.as_millis() as Millis)),
    }
}

impl Engine {
    /// Makes the change, and describes the sketch unless it is gone.
    pub async fn change(
        self: &Arc<Self>,
        pass: &Pass<Write>,
        change: Change,
        request_id: Option<RequestId>,
    ) -> Result<Option<SketchInfo>, Error> {
        self.submit_change(pass.name()?, change, request_id).await
    }

    pub(super) async fn submit_change(
        self: &Arc<Self>,
        name: &Name,
        change: Change,
        request_id: Option<RequestId>,
    ) -> Result<Option<SketchInfo>, Error> {
        let (lane, bytes) = match &change {
            Change::Create { .. } | Change::Import(..) | Change::PushModel(_) | Change::Tenant(_) => {
                (self.lane_or_new(name), 0)
            }
            Change::Merge(sources) => (self.lane_or_new(name), 256 * sources.len()),
            _ => (self.lane(name)?, 0),
        };
        self.submit(lane, bytes, |reply| Job::Change(Box::new(ChangeJob { change, request_id, reply })))
            .await?
            .await
    }

    fn lane_or_new(&self, name: &Name) -> Arc<Lane> {
        self.lanes
            .write()
            .entry(name.clone())
            .or_insert_with(|| Lane::new(name.clone(), State::default(), &self.accounts))
            .clone()
    }

    pub(super) fn run_change(&self, lane: &Lane, ChangeJob { change, request_id, reply }: ChangeJob) {
        let now = self.now();
        let receipt = request_id.map(|id| Receipt::new(id, now, || change.fingerprint()));
        let is_repeat = receipt.map_or(Ok(false), |receipt| {
            self.is_repeat(lane, &receipt, lane.state.lock().history.last_like(&receipt))
        });
        let outcome = is_repeat.and_then(|is_repeat| {
            let takes_away =
                lane.name.is_model() || matches!(&change, Change::Tenant(change) if change.deletes());
            let _no_new_pins = takes_away.then(|| lane.account.pins.write());
            let of_tenant = if let Change::Tenant(change) = &change { Some(change.summary()) } else { None };
            if !is_repeat && let Some(plan) = self.plan(lane, change, now)? {
                self.commit(lane, plan, receipt)?;
                if let Some(change) = of_tenant {
                    self.install(lane, false);
                    tracing::info!(tenant = lane.name.tenant(), change, "a tenant changed");
                }
            }
            Ok(lane
                .state
                .lock()
                .resident(&lane.name, now)
                .ok()
                .map(|resident| resident.info(&lane.name, now)))
        });
        let _ = reply.send(outcome);
    }

    fn plan(&self, lane: &Lane, change: Change, now: Millis) -> Result<Option<Plan>, Error> {
        let name = &lane.name;
        let (served, remains) = {
            let state = lane.state.lock();
            (state.resident(name, now).cloned(), state.resident.clone())
        };
        let is_vacant = matches!(served, Err(Error::NotFound(_)));
        let newborn = |durability, ttl| {
            expiry(ttl, now).map(|expires| Attributes { durability, created: now, expires })
        };
        let empty = |spec: Spec| {
            let memory = lane.account.hold(spec.memory_bytes())?;
            Ok::<_, Error>(Held::new(Sketch::empty(spec)?, memory))
        };
        let copy = |held: &Arc<Held>| copy(held, &lane.account);
        Ok(Some(match change {
            Change::PushModel(model) => return self.plan_model(lane, Some(model)),
            Change::Tenant(change) => self.plan_tenant(lane, change, now)?,
            Change::DeleteModel => return self.plan_model(lane, None),
            Change::Create { spec, durability, ttl } => {
                let (spec, attributes) = (spec?, newborn(durability, ttl)?);
                if !is_vacant {
                    return Err(served.err().unwrap_or(Error::AlreadyExists(name.clone())));
                }
                Plan::Empty(attributes, empty(spec)?)
            }
            Change::Update(update) => {
                let old = served?.attributes;
                let expires = update.ttl.map_or(Ok(old.expires), |ttl| expiry(ttl, now))?;
                Plan::Update(Attributes {
                    durability: update.durability.unwrap_or(old.durability),
                    expires,
                    ..old
                })
            }
            Change::Reset => {
                // A damaged sketch can be reset, as long as its settings are known.
                let Resident { attributes, sketch, .. } =
                    remains.filter(|_| !is_vacant).map_or(served, Ok)?;
                // The new counters are not touched, and so take no memory, until the old ones are gone.
                let memory = lane.account.hold_anyway(sketch.spec.memory_bytes());
                Plan::Empty(attributes, Held::new(Sketch::empty(sketch.spec.clone())?, memory))
            }
            Change::Delete if is_vacant => return Err(Error::NotFound(name.clone())),
            Change::Delete => Plan::Remove,
            Change::Expire if is_vacant && remains.is_some() => Plan::Remove,
            Change::Expire => return Ok(None),
            Change::Merge(sources) => {
                let first = self.check_sources(name, served.as_ref().ok(), &sources, now)?;
                let (attributes, result) = match served {
                    Err(Error::NotFound(_)) => {
                        (newborn(first.attributes.durability, None)?, empty(first.sketch.spec.clone())?)
                    }
                    served => served.and_then(|old| Ok((old.attributes, copy(&old.sketch)?)))?,
                };
                for (source, weight) in sources {
                    // From a copy, so that the source's own inserts need not wait for the merge.
                    let source_copy = copy(&self.sketch(&source)?)?;
                    result
                        .write()
                        .merge(&source_copy.read(), weight)
                        .map_err(|error| Error::Unmergeable { name: source, error })?;
                }
                Plan::Filled(attributes, result)
            }
            Change::Import(held, _) if is_vacant => Plan::Filled(newborn(Durability::default(), None)?, held),
            Change::Import(_, ImportMode::Create) => return Err(Error::AlreadyExists(name.clone())),
            Change::Import(held, ImportMode::Replace) => Plan::Filled(
                remains.map_or_else(|| newborn(Durability::default(), None), |old| Ok(old.attributes))?,
                held,
            ),
            Change::Import(held, ImportMode::Merge) => {
                let old = served?;
                let result = copy(&old.sketch)?;
                result.write().merge(&held.read(), 1)?;
                Plan::Filled(old.attributes, result)
            }
        }))
    }

    /// Finds what would stop a merge before any memory is spent on it, and returns the first source.
    fn check_sources(
        &self,
        name: &Name,
        destination: Option<&Resident>,
        sources: &[(Name, i64)],
        now: Millis,
    ) -> Result<Resident, Error> {
        let invalid = |reason: String| Error::Invalid { field: "sources", reason };
        if !(1..=MAX_MERGE_SOURCES).contains(&sources.len()) {
            return Err(invalid(format!(
                "there must be 1 to {MAX_MERGE_SOURCES} of them, not {}",
                sources.len()
            )));
        }
        let resident_of = |source: &Name| {
            if source == name {
                return Err(invalid(
                    "the destination keeps its counts, so it must not be a source too".into(),
                ));
            }
            if source.tenant() != name.tenant() {
                return Err(invalid("they must be in the destination's tenant".into()));
            }
            self.lane(source)?.state.lock().resident(source, now).cloned()
        };
        let first = resident_of(&sources[0].0)?;
        let spec = &destination.unwrap_or(&first).sketch.spec;
        for (source, _) in sources {
            let alike = spec.check_mergeable(&resident_of(source)?.sketch.spec);
            alike.map_err(|error| Error::Unmergeable { name: source.clone(), error })?;
        }
        Ok(first)
    }

    pub(super) fn commit(&self, lane: &Lane, plan: Plan, receipt: Option<Receipt>) -> Result<(), Error> {
        let spec = match &plan {
            Plan::Empty(_, held) | Plan::Filled(_, held) => Some(held.spec.clone()),
            _ => None,
        };
        let _pinned = spec.as_ref().map(|_| lane.account.pins.read());
        // An import could name one model and carry the weights of another, which no budget would count.
        if let Some((id, network)) = spec.as_ref().and_then(|spec| Some((spec.model()?, spec.network())))
            && self.pinned(lane.name.tenant(), id)?.network.as_ref() != network
        {
            return Err(Error::ModelMissing(id.clone()));
        }
        let charge = |bytes| match lane.account.exists() {
            true => lane.account.charge(bytes, lane.name.is_sketch(), lane.state.lock().charge()),
            false => Err(Error::NotFound(lane.name.of_its_tenant())),
        };
        let put = |attributes, held: &Arc<Held>| {
            charge(held.spec.memory_bytes())
                .map(|charge| Effect::Put(Resident::new(attributes, held.clone(), charge)))
        };

        let mut bulk = Vec::new();
        let (action, effect) = match plan {
            Plan::Empty(attributes, held) => {
                held.spec.encode(&mut bulk);
                (Action::PutEmpty(attributes), put(attributes, &held)?)
            }
            Plan::Filled(attributes, held) => {
                let effect = put(attributes, &held)?;
                self.log_parts(&lane.name, Capture::of(&held))?;
                (Action::PutParts(attributes), effect)
            }
            Plan::Model(stored) => {
                let charge = charge(stored.bytes())?;
                self.log_parts(&lane.name, Capture::of_model(&stored))?;
                (Action::PutModel(stored.head()), Effect::PutModel(stored, charge))
            }
            Plan::Tenant(record) => {
                bulk = postcard::to_stdvec(&*record).expect("plain data always encodes");
                (Action::PutTenant, Effect::PutTenant(record))
            }
            Plan::Update(attributes) => (Action::Update(attributes), Effect::Update(attributes)),
            Plan::Remove => (Action::Remove, Effect::Remove),
        };
        let mut records = Records::new(lane.name.as_str(), 1, 128);
        records.push(|out| Record { action, receipt }.write(&[&bulk], out));
        let lsn = self.store.log().append(records, true)?.start;

        let gate = self.apply_gate.read();
        let _former = lane.state.lock().apply(lsn, effect, receipt);
        drop(gate);
        Ok(())
    }

    fn log_parts(&self, name: &Name, parts: Capture) -> Result<(), Error> {
        let mut parts = parts.enumerate().peekable();
        while parts.peek().is_some() {
            if self.is_closing.load(std::sync::atomic::Ordering::Relaxed) {
                return Err(Error::Closing);
            }
            let (mut records, mut bytes) = (Records::new(name.as_str(), 1, 2 * PARTS_PER_WRITE_BYTES), 0);
            while let Some((index, part)) = parts.next_if(|_| bytes < PARTS_PER_WRITE_BYTES) {
                records.push(|out| {
                    Record { action: Action::Part { is_first: index == 0 }, receipt: None }
                        .write(&[&part], out)
                });
                bytes += part.len();
            }
            self.store.log().append(records, parts.peek().is_some())?;
        }
        Ok(())
    }
}
