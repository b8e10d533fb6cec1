//! Every write but an insert. The result is built aside, logged, and then put in place at once.

use std::sync::Arc;
use std::time::Duration;

use super::access::{Pass, Write};
use super::account::Charge;
use super::history::Receipt;
use super::lane::{Job, Lane, Reply};
use super::models::StoredModel;
use super::record::{Action, Record};
use super::state::{Attributes, Effect, Held, Resident};
use super::tenants::{TenantChange, TenantRecord};
use super::transfer::{Capture, Imported};
use super::{Engine, Error, Merge, Millis, RequestId, fingerprint};
use crate::resource::{Durability, ImportMode, Name, SketchInfo, Update};
use crate::sketch::{Sketch, Spec};
use crate::storage::Records;

const MAX_TTL: Duration = Duration::from_secs(100 * 365 * 24 * 3600);
/// The parts of a large sketch are synced in steps of this size, so that others' fsyncs stay short.
const PARTS_PER_WRITE_BYTES: usize = 2 << 20;

#[derive(Clone)]
pub enum Change {
    /// Why there is no spec is reported only if this is not a repeat.
    Create {
        spec: Result<Spec, Error>,
        durability: Durability,
        ttl: Option<Duration>,
        /// Of the request, since a repeat may no longer come to the same spec.
        fingerprint: u64,
    },
    Update(Update),
    Reset,
    Delete,
    Merge(Merge),
    Import(Imported, ImportMode),
    /// Deletes the sketch if its time is up.
    Expire,
    /// In a cluster, makes the catalogue say what is here.
    Settle,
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
    /// Only in a cluster.
    Add(Arc<Held>),
    Model(Arc<StoredModel>),
    Tenant(Arc<TenantRecord>),
    Update(Attributes),
    Remove,
}

impl Change {
    /// Its fingerprint, and the one that release 0.1.0 gave it, which left out the details.
    fn fingerprints(&self) -> [u32; 2] {
        let details = match self {
            Change::Create { fingerprint, .. } => Some(*fingerprint),
            Change::Update(update) => Some(fingerprint::of_update(update)),
            Change::Import(import, mode) => Some(fingerprint::of_import(import.hash, *mode)),
            Change::Tenant(change) => change.new_quotas().map(fingerprint::of_quotas),
            _ => None,
        };
        let summary = self.summary();
        let whole = details.map_or(summary.clone(), |details| format!("{summary} {details}"));
        [whole, summary].map(|text| crc32fast::hash(text.as_bytes()))
    }

    fn summary(&self) -> String {
        match self {
            Change::Create { .. } => "create".into(),
            Change::Update(_) => "update".into(),
            Change::Reset => "reset".into(),
            Change::Delete | Change::Expire | Change::Settle | Change::DeleteModel => "delete".into(),
            Change::PushModel(stored) => format!("push {:?}", stored.model.digest),
            Change::Tenant(change) => change.summary(),
            Change::Merge(Merge { sources, .. }) => {
                sources.iter().map(|(name, weight)| format!("{name} {weight} ")).collect()
            }
            Change::Import(import, _) => format!("import {}", import.held.read().total_weight()),
        }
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
            Change::Create { .. }
            | Change::Import(..)
            | Change::PushModel(_)
            | Change::Tenant(_)
            | Change::Settle => (self.lane_or_new(name), 0),
            Change::Merge(merge) => (self.lane_or_new(name), 256 * merge.sources.len()),
            _ => (self.lane(name)?, 0),
        };
        self.submit(lane, bytes, |reply| Job::Change(Box::new(ChangeJob { change, request_id, reply })))
            .await?
            .await
    }

    pub(super) fn run_change(&self, lane: &Lane, ChangeJob { change, request_id, reply }: ChangeJob) {
        let of_tenant = if let Change::Tenant(change) = &change { Some(change.summary()) } else { None };
        let made = match &self.cluster {
            Some(cluster) => cluster.change(self, lane, &change, request_id),
            None => self.change_alone(lane, change, request_id),
        };
        if let (Ok(()), Some(change)) = (&made, of_tenant) {
            tracing::info!(tenant = lane.name.tenant(), change, "a tenant changed");
        }
        let (name, now) = (&lane.name, self.now());
        let info =
            || lane.state.lock().resident(name, now).ok().map(|resident| self.info(name, resident, now));
        let _ = reply.send(made.map(|()| info()));
    }

    fn change_alone(&self, lane: &Lane, change: Change, request_id: Option<RequestId>) -> Result<(), Error> {
        let takes_away =
            lane.name.is_model() || matches!(&change, Change::Tenant(change) if change.deletes());
        let _no_new_pins = takes_away.then(|| lane.account.pins.write());
        if let Some((plan, receipt)) = self.plan_unless_repeat(lane, change, request_id)? {
            self.commit(lane, plan, receipt)?;
            if lane.name.is_tenant() {
                self.install(lane, false);
            }
        }
        Ok(())
    }

    /// `None` if there is nothing to do.
    pub(super) fn plan_unless_repeat(
        &self,
        lane: &Lane,
        change: Change,
        request_id: Option<RequestId>,
    ) -> Result<Option<(Plan, Option<Receipt>)>, Error> {
        let now = self.now();
        let receipts = request_id.map(|id| change.fingerprints().map(|hash| Receipt::new(id, now, hash)));
        if let Some([receipt, of_first_release]) = receipts {
            let last = lane.state.lock().history.last_like(&receipt).copied();
            if of_first_release.repeats(last.as_ref()) == Ok(true)
                || self.is_repeat(lane, &receipt, last.as_ref())?
            {
                return Ok(None);
            }
        }
        Ok(self.plan(lane, change, now)?.map(|plan| (plan, receipts.map(|[receipt, _]| receipt))))
    }

    fn plan(&self, lane: &Lane, change: Change, now: Millis) -> Result<Option<Plan>, Error> {
        let name = &lane.name;
        let (served, remains) = {
            let state = lane.state.lock();
            (state.resident(name, now).cloned(), state.resident.clone())
        };
        // What replaces a damaged sketch must not expire at once.
        let renewed =
            |old: Attributes| Attributes { expires: old.expires.filter(|_| !old.has_expired(now)), ..old };
        let is_vacant = matches!(served, Err(Error::NotFound(_)));
        let newborn = |durability, ttl| {
            expiry(ttl, now).map(|expires| Attributes { durability, created: now, expires })
        };
        Ok(Some(match change {
            Change::PushModel(model) => return self.plan_model(lane, Some(model)),
            Change::Tenant(change) => self.plan_tenant(lane, change, now)?,
            Change::DeleteModel => return self.plan_model(lane, None),
            Change::Create { spec, durability, ttl, .. } => {
                let (spec, attributes) = (spec?, newborn(durability, ttl)?);
                if !is_vacant {
                    return Err(served.err().unwrap_or(Error::AlreadyExists(name.clone())));
                }
                Plan::Empty(attributes, Held::empty(spec, &lane.account)?)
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
                Plan::Empty(renewed(attributes), Held::new(Sketch::empty(sketch.spec.clone())?, memory))
            }
            Change::Delete if is_vacant => return Err(Error::NotFound(name.clone())),
            Change::Delete => Plan::Remove,
            Change::Expire if is_vacant && remains.is_some() => Plan::Remove,
            Change::Expire | Change::Settle => return Ok(None),
            Change::Merge(merge) => self.plan_merge(lane, served, merge, now)?,
            Change::Import(import, _) if is_vacant => {
                Plan::Filled(newborn(Durability::default(), None)?, import.held)
            }
            Change::Import(_, ImportMode::Create) => return Err(Error::AlreadyExists(name.clone())),
            Change::Import(import, ImportMode::Replace) => Plan::Filled(
                remains.map_or_else(
                    || newborn(Durability::default(), None),
                    |old| Ok(renewed(old.attributes)),
                )?,
                import.held,
            ),
            Change::Import(import, ImportMode::Merge) => {
                let (result, plan) = self.begin_adding(lane, served?)?;
                result.write().merge(&import.held.read(), 1)?;
                plan
            }
        }))
    }

    /// An import could name one model and carry the weights of another, which no budget would count.
    pub(super) fn check_model(&self, name: &Name, spec: &Spec) -> Result<(), Error> {
        match spec.model() {
            Some(id) if self.pinned(name.tenant(), id)?.network.as_ref() != spec.network() => {
                Err(Error::ModelMissing(id.clone()))
            }
            _ => Ok(()),
        }
    }

    pub(super) fn charge(&self, lane: &Lane, bytes: u64, former: Option<&Charge>) -> Result<Charge, Error> {
        match lane.account.exists() {
            true => lane.account.charge(bytes, lane.name.is_sketch(), former),
            false => Err(Error::NotFound(lane.name.of_its_tenant())),
        }
    }

    pub(super) fn commit(&self, lane: &Lane, plan: Plan, receipt: Option<Receipt>) -> Result<(), Error> {
        let spec = match &plan {
            Plan::Empty(_, held) | Plan::Filled(_, held) => Some(held.spec.clone()),
            _ => None,
        };
        let _pinned = spec.as_ref().map(|_| lane.account.pins.read());
        spec.iter().try_for_each(|spec| self.check_model(&lane.name, spec))?;
        let charge = |bytes| self.charge(lane, bytes, lane.state.lock().charge());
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
            Plan::Add(_) => unreachable!("a single server logs the result of a merge"),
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
