//! Pushing, listing and deleting a tenant's models.

use std::sync::Arc;

use bytes::Bytes;

use super::change::Change;
use super::dependencies::Models;
use super::slot::Slot;
use super::{Engine, scoring};
use crate::budget::Permit;
use crate::error::Error;
use crate::oracle;
use crate::resource::{MAX_MODEL_BYTES, ModelInfo};
use crate::sketch::{Millis, ModelId};
use crate::state::{Command, RequestId, Resource, StoredModel};
use crate::tenancy::{Account, Authorized, Read, Write};

const MAX_MODELS_PER_TENANT: usize = 100;

/// A model's file that arrives in pieces.
pub struct Upload {
    file: Vec<u8>,
    len: usize,
    memory: Permit,
}

impl Upload {
    pub fn new(account: &Account, bytes: u64) -> Result<Self, Error> {
        if bytes > MAX_MODEL_BYTES as u64 {
            let reason = format!("is too large: it has {bytes} bytes, and the limit is {MAX_MODEL_BYTES}");
            return Err(Error::BadModel(oracle::Error::Model(reason)));
        }
        let memory = account.acquire_memory(StoredModel::memory_bytes(bytes))?;
        Ok(Self { file: Vec::with_capacity(bytes as usize), len: bytes as usize, memory })
    }

    pub fn push(&mut self, piece: &[u8]) -> Result<(), Error> {
        if self.file.len() + piece.len() > self.len {
            return Err(self.wrong_size("more"));
        }
        self.file.extend_from_slice(piece);
        Ok(())
    }

    fn wrong_size(&self, what: &str) -> Error {
        Error::Invalid { field: "size_bytes", reason: format!("it is {}, but {what} bytes came", self.len) }
    }
}

/// Tries the model out, and stores it in place of any other of its name.
pub async fn push(
    engine: &Arc<Engine>,
    target: &Authorized<Write>,
    upload: Upload,
    request_id: Option<RequestId>,
) -> Result<ModelInfo, Error> {
    if upload.file.len() < upload.len {
        return Err(upload.wrong_size("fewer"));
    }
    let trial = target.account.begin_preparation()?;
    let model =
        engine.oracle.admit(Bytes::from(upload.file), scoring::owner(&target.account)).await.map_err(
            |error| match error {
                oracle::Error::Model(_) => Error::BadModel(error),
                _ => Error::Oracle(error),
            },
        )?;
    drop(trial);

    let name = target.name()?;
    let change =
        Change { removes_dependency: true, ..Change::new(format!("push {:?}", model.digest), request_id) };
    let stored = Arc::new(StoredModel { model, created: engine.registry.now(), memory: upload.memory });
    let pushing = change.submit(engine, engine.registry.slot_to_fill(name)?, move |engine, slot, now| {
        let models = Models::of(&engine.registry, slot.name.tenant());
        match engine.registry.model(&slot.name) {
            Ok(current) if current.model.digest == stored.model.digest => return Ok(None),
            Err(_) if models.0.len() >= MAX_MODELS_PER_TENANT => {
                return Err(Error::TooManyModels(MAX_MODELS_PER_TENANT));
            }
            _ => check_unused(engine, slot, &models, now)?,
        }
        Ok(Some(Command::Put(Resource::Model(stored.clone()))))
    });
    pushing.await?;
    Ok(engine.registry.model(name)?.info(name))
}

pub async fn delete(
    engine: &Arc<Engine>,
    target: &Authorized<Write>,
    request_id: Option<RequestId>,
) -> Result<(), Error> {
    let change = Change { removes_dependency: true, is_delete: true, ..Change::new("delete", request_id) };
    let deleting = change.submit(engine, engine.registry.slot(target.name()?)?, |engine, slot, now| {
        if slot.state.lock().is_vacant() {
            return Err(Error::NotFound(slot.name.clone()));
        }
        check_unused(engine, slot, &Models::of(&engine.registry, slot.name.tenant()), now)?;
        Ok(Some(Command::Remove))
    });
    deleting.await.map(drop)
}

pub fn describe(engine: &Engine, model: &Authorized<Read>) -> Result<ModelInfo, Error> {
    let name = model.name()?;
    Ok(engine.registry.model(name)?.info(name))
}

/// The model's memory stays counted for as long as the result is kept.
pub fn stored(engine: &Engine, model: &Authorized<Read>) -> Result<Arc<StoredModel>, Error> {
    engine.registry.model(model.name()?)
}

pub fn list(engine: &Engine, tenant: &Authorized<Read>) -> Result<Vec<ModelInfo>, Error> {
    let Models(models) = Models::of(&engine.registry, tenant.name()?.tenant());
    Ok(models.iter().map(|(name, stored)| stored.info(name)).collect())
}

/// Checks that no sketch on any shard runs the model in this slot.
fn check_unused(engine: &Engine, model: &Slot, models: &Models, now: Millis) -> Result<(), Error> {
    let is_this_model = |id: Option<&ModelId>| {
        id.and_then(|id| models.resolve(id)).is_some_and(|(name, _)| *name == model.name)
    };
    let uses_it = |slot: &&Arc<Slot>| {
        let state = slot.state.lock();
        !state.has_expired(now) && is_this_model(state.any_sketch().and_then(|sketch| sketch.spec().model()))
    };
    let tenant = model.name.of_its_tenant();
    let here = engine.registry.scan(tenant.tenant(), tenant.as_str(), |mut slots| {
        Iterator::find(&mut slots, uses_it).map(|slot| slot.name.clone())
    });
    match here.or_else(|| engine.log.find_sketch(tenant.tenant(), &is_this_model)) {
        Some(sketch) => Err(Error::ModelInUse { model: model.name.clone(), sketch }),
        None => Ok(()),
    }
}
