//! Creating, updating, resetting and deleting sketches.

use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use futures_util::future::OptionFuture;

use super::change::Change;
use super::slot::Slot;
use super::{Engine, fingerprint, scoring};
use crate::error::Error;
use crate::format::Format;
use crate::oracle::Need;
use crate::resource::{Expiry, MAX_FORGOTTEN_KEYS, Name, NewSketch, SketchInfo, Task, UpdateAndModel};
use crate::sketch::{self, Batch, Kind, Millis, ModelId, Pinned, Sample, Settings, Sketch, Spec};
use crate::state::{self, Attributes, Command, RequestId, SharedSketch, StoredModel, StoredSketch};
use crate::tenancy::{Account, Authorized, Write, run_in_turn};

const MAX_TTL: Duration = Duration::from_secs(100 * 365 * 24 * 3600);

pub async fn create(
    engine: &Arc<Engine>,
    target: &Authorized<Write>,
    new: NewSketch,
    request_id: Option<RequestId>,
) -> Result<SketchInfo, Error> {
    let change =
        Change { details: Some(fingerprint::of_new_sketch(&new)), ..Change::new("create", request_id) };
    let NewSketch { settings, durability, ttl, model, sample, shard: _ } = new;
    let settings = Settings {
        is_first_revision: settings.is_first_revision || engine.log.format() == Format::V1,
        ..settings
    };
    // An error here is reported only if the request is no duplicate. Its model may have been deleted since, say.
    let spec = resolve(engine, target, settings, model, sample).await;
    let name = target.name()?;
    let creating = change.submit(engine, engine.registry.slot_to_fill(name)?, move |_, slot, now| {
        let spec = spec.clone()?;
        let attributes = Attributes::new(durability, now, expiry(ttl, now)?);
        match slot.sketch(now) {
            Err(Error::NotFound(_)) => {
                Ok(Some(Command::Create(StoredSketch::new(attributes, empty(spec, &slot.account)?))))
            }
            Err(damaged) => Err(damaged),
            Ok(_) => Err(Error::AlreadyExists(slot.name.clone())),
        }
    });
    still_there(name, creating.await?)
}

pub async fn update(
    engine: &Arc<Engine>,
    target: &Authorized<Write>,
    update: UpdateAndModel,
    request_id: Option<RequestId>,
) -> Result<SketchInfo, Error> {
    let name = target.name()?;
    let change =
        Change { details: Some(fingerprint::of_update(&update)), ..Change::new("update", request_id) };
    let UpdateAndModel { update, model } = update;
    let resizes = update.memory.is_some() || update.top_k.is_some();
    let job =
        OptionFuture::from((resizes || model.is_some()).then(|| target.account.shares.workers.begin_job()))
            .await;
    let updating = change.submit(engine, engine.registry.slot(name)?, move |engine, slot, now| {
        let _job = &job;
        let sketch = slot.sketch(now)?;
        let old = sketch.attributes;
        let expires = update.ttl.map_or(Ok(old.expires), |ttl| expiry(ttl, now))?;
        let durability = update.durability.unwrap_or(old.durability());
        let attributes = Attributes::new(durability, old.created, expires);
        let mut spec = sketch.spec().clone();
        if resizes {
            spec = spec.resized(update.memory, update.top_k)?;
        }
        if let Some(model) = &model {
            spec.check_model_may_change()?;
            let (id, _) = find_model(engine, &slot.name, spec.kind(), model)?;
            spec = spec.with_model(id);
        }
        if spec == *sketch.spec() {
            return Ok(Some(Command::Update(attributes)));
        }
        let resize = Command::Resize(StoredSketch::new(attributes, empty(spec, &slot.account)?));
        // Other servers go on inserting meanwhile, so a shared log gets the command rather than its result.
        if engine.log.is_shared() {
            return Ok(Some(resize));
        }
        slot.account
            .shares
            .workers
            .compute(|pause| state::prepare(&slot.state, &slot.name, resize, pause))
            .map(Some)
    });
    still_there(name, updating.await?)
}

/// Takes the keys off the sketch's lists. The commit log then erases their text from what it has stored.
pub async fn forget(
    engine: &Arc<Engine>,
    target: &Authorized<Write>,
    keys: Batch,
    request_id: Option<RequestId>,
) -> Result<(), Error> {
    let is_whole_group = keys.is_empty() && keys.shared_group().is_some();
    if !(1..=MAX_FORGOTTEN_KEYS).contains(&keys.len()) && !is_whole_group {
        let reason = format!("there must be 1 to {MAX_FORGOTTEN_KEYS} keys to forget, not {}", keys.len());
        return Err(Error::Invalid { field: "batch", reason });
    }
    let (details, queued_bytes) = (Some(fingerprint::of_keys(&keys)), keys.bytes());
    let change = Change { details, queued_bytes, ..Change::new("forget", request_id) };
    let forgetting = change.submit(engine, engine.registry.slot(target.name()?)?, move |_, slot, now| {
        let sketch = slot.sketch(now)?;
        // Keys without a group are forgotten in all groups.
        keys.groups.iter().try_for_each(|_| sketch.spec().check_groups(&keys))?;
        Ok(Some(Command::Forget(sketch.spec().hashes(&keys))))
    });
    forgetting.await.map(drop)
}

/// Returns whether the expiry's condition held.
pub async fn set_expiry(
    engine: &Arc<Engine>,
    target: &Authorized<Write>,
    expiry: Expiry,
) -> Result<bool, Error> {
    let has_held = Arc::new(AtomicBool::new(false));
    let noting = has_held.clone();
    let changing =
        Change::default().submit(engine, engine.registry.slot(target.name()?)?, move |_, slot, now| {
            let old = slot.sketch(now)?.attributes;
            let holds = expiry.only_if.contains(&old.expires.unwrap_or(Expiry::NEVER));
            noting.store(holds, Relaxed);
            Ok(match holds {
                false => None,
                true if expiry.at <= now => Some(Command::Remove),
                true => Some(Command::Update(Attributes { expires: checked_expiry(expiry.at, now)?, ..old })),
            })
        });
    changing.await.map(|_| has_held.load(Relaxed))
}

/// What is stored for a sketch that is to expire at this time, which may be [`Expiry::NEVER`].
pub(super) fn checked_expiry(at: Millis, now: Millis) -> Result<Option<Millis>, Error> {
    expiry((at != Expiry::NEVER).then(|| Duration::from_millis(at.saturating_sub(now).max(1))), now)
}

pub async fn reset(
    engine: &Arc<Engine>,
    target: &Authorized<Write>,
    request_id: Option<RequestId>,
) -> Result<SketchInfo, Error> {
    let name = target.name()?;
    let resetting =
        Change::new("reset", request_id).submit(engine, engine.registry.slot(name)?, |_, slot, now| {
            let old = to_replace(slot, now)?;
            // The new counters are not touched, and so take no memory, until the old ones are gone.
            let shared = SharedSketch::overdrawing(Sketch::empty(old.spec().clone())?, &slot.account.memory);
            Ok(Some(Command::Create(StoredSketch::new(old.attributes, shared))))
        });
    still_there(name, resetting.await?)
}

pub async fn delete(
    engine: &Arc<Engine>,
    target: &Authorized<Write>,
    request_id: Option<RequestId>,
) -> Result<(), Error> {
    let slot = engine.registry.slot(target.name()?)?;
    let change = Change { is_delete: true, ..Change::new("delete", request_id) };
    let deleting = change.submit(engine, slot, |_, slot, now| match slot.sketch(now) {
        Err(missing @ Error::NotFound(_)) => Err(missing),
        _ => Ok(Some(Command::Remove)),
    });
    deleting.await.map(drop)
}

/// Deletes the sketch if its time to live is over.
pub(super) async fn expire(engine: &Arc<Engine>, name: &Name) -> Result<(), Error> {
    let expiring = Change::default().submit(engine, engine.registry.slot(name)?, |_, slot, now| {
        Ok(slot.state.lock().has_expired(now).then_some(Command::Remove))
    });
    expiring.await.map(drop)
}

/// A late duplicate of a change may find that its sketch has since been deleted.
pub(super) fn still_there(name: &Name, info: Option<SketchInfo>) -> Result<SketchInfo, Error> {
    info.ok_or_else(|| Error::NotFound(name.clone()))
}

/// The sketch that a reset or an import replaces. It may be a damaged one, as long as its settings are known.
pub(super) fn to_replace(slot: &Slot, now: Millis) -> Result<StoredSketch, Error> {
    let damage = match slot.sketch(now) {
        Err(damage @ Error::DataLoss { .. }) => damage,
        served => return served,
    };
    let mut remains = slot.state.lock().any_sketch().cloned().ok_or(damage)?;
    // A damaged sketch outlives its time, and its replacement must not expire at once.
    remains.attributes.expires.take_if(|expires| *expires <= now);
    Ok(remains)
}

/// An empty sketch, if the tenant and the server have the memory for it.
pub(super) fn empty(spec: Spec, account: &Account) -> Result<Arc<SharedSketch>, Error> {
    let memory = account.acquire_memory(spec.memory_bytes())?;
    Ok(SharedSketch::new(Sketch::empty(spec)?, memory))
}

fn expiry(ttl: Option<Duration>, now: Millis) -> Result<Option<Millis>, Error> {
    match ttl {
        Some(ttl) if !(Duration::from_millis(1)..=MAX_TTL).contains(&ttl) => {
            Err(Error::Invalid { field: "ttl", reason: "it must be from 1 ms to 100 years".into() })
        }
        ttl => Ok(ttl.map(|ttl| now + ttl.as_millis() as Millis)),
    }
}

/// Works out a new sketch's spec. For a kind that routes its keys, that means scoring the sample.
async fn resolve(
    engine: &Engine,
    target: &Authorized<Write>,
    settings: Settings,
    model: Option<String>,
    sample: Option<Sample>,
) -> Result<Spec, Error> {
    let (name, budget) = (target.name()?, settings.budget()?);
    let kind = budget.kind();
    if sample.is_some() && !kind.is_routed() {
        return refuse("sample", format!("is only for lcms and optlcms, not {kind}"));
    }
    let Some(model) = model else { return Ok(settings.resolve()?) };
    task_of(kind)?;
    if sample.is_none() && budget.is_routed() {
        return refuse("sample", format!("is missing: {kind} is laid out from a sample of the stream"));
    }
    if engine.registry.sketch(name).is_ok() {
        return Err(Error::AlreadyExists(name.clone()));
    }
    let (id, stored) = find_model(engine, name, kind, &model)?;
    let Some(sample) = sample.filter(|_| budget.is_routed()) else {
        return Ok(settings.resolve_with(Pinned { id, network: stored.model.network.clone() })?);
    };
    let planning = target.account.begin_preparation()?;
    let scores =
        engine.oracle.score(&stored.model, &sample.keys, Need::Every, scoring::owner(&target.account)).await;
    let scores = scores.complete().map_err(Error::Oracle)?;
    let planned = run_in_turn(&target.account.shares.workers.layouts, move || {
        // The permit moves here because the work goes on even if the caller gives up.
        let _planning = planning;
        settings.plan(id, &sample, |_| scores)
    });
    Ok(planned.await?)
}

fn refuse<T>(setting: &'static str, reason: String) -> Result<T, Error> {
    Err(sketch::Error::Setting { setting, reason }.into())
}

fn task_of(kind: Kind) -> Result<Task, Error> {
    Task::of(kind)
        .map_or_else(|| refuse("model", format!("is only for lcms, optlcms, lwcss and meta, not {kind}")), Ok)
}

/// The model of this name in the sketch's tenant, if it suits the kind.
fn find_model(
    engine: &Engine,
    sketch: &Name,
    kind: Kind,
    model: &str,
) -> Result<(ModelId, Arc<StoredModel>), Error> {
    let name =
        Name::of_model(sketch.tenant(), model).map_err(|reason| Error::Invalid { field: "model", reason })?;
    let (stored, task) = (engine.registry.model(&name)?, task_of(kind)?);
    if stored.model.task != task {
        let (found, wanted) = (stored.model.task.name(), task.name());
        let reason = format!(
            "{model} is for the task {found}, but {kind} takes one for the task {wanted}, as `oftener train {wanted}` makes"
        );
        return refuse("model", reason);
    }
    Ok((ModelId::new(name.id(), stored.model.digest), stored))
}
