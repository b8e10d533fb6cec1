//! Tenants' models. Each has a lane and a state as a sketch has, and is logged, saved and backed up alike.

use std::ops::Bound;
use std::sync::Arc;
use std::time::{Duration, UNIX_EPOCH};

use bytes::Bytes;
use serde::{Deserialize, Serialize};

use super::access::{Pass, Read, Write};
use super::account::{Account, Charge};
use super::change::Plan;
use super::lane::Lane;
use super::{Change, Engine, Error, Millis, RequestId, Reservation};
use crate::oracle::{self, Canaries, Model};
use crate::resource::{MAX_MODEL_BYTES, ModelInfo, Name};
use crate::sketch::ModelId;

pub const MAX_MODELS_PER_TENANT: usize = 100;
/// Counted for each model on top of its file.
const MODEL_BYTES: u64 = 1024;

/// What is stored beside a model's file.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub struct ModelHead {
    pub created: Millis,
    canaries: Canaries,
    /// Of the file, so that a part lost from the log is noticed.
    checksum: u32,
}

impl ModelHead {
    pub fn describes(&self, file: &[u8]) -> bool {
        crc32fast::hash(file) == self.checksum
    }
}

pub struct StoredModel {
    pub model: Arc<Model>,
    created: Millis,
    memory: Reservation,
}

impl StoredModel {
    /// What was stored is loaded even if the limit on memory has since been lowered.
    pub(super) fn recovered(head: ModelHead, file: Vec<u8>, account: &Account) -> (Arc<Self>, Charge) {
        let bytes = file.len() as u64 + MODEL_BYTES;
        let model = Model::new(file.into_boxed_slice().into(), head.canaries);
        let stored = Self { model, created: head.created, memory: account.hold_anyway(bytes) };
        (stored.into(), account.charge_anyway(bytes, false))
    }

    pub(super) fn bytes(&self) -> u64 {
        self.memory.amount()
    }

    pub fn head(&self) -> ModelHead {
        ModelHead {
            created: self.created,
            canaries: self.model.canaries,
            checksum: crc32fast::hash(&self.model.file),
        }
    }

    fn info(&self, name: &Name) -> ModelInfo {
        ModelInfo {
            tenant: name.tenant().into(),
            id: ModelId::new(name.id(), self.model.digest),
            task: self.model.task,
            size_bytes: self.model.file.len() as u64,
            create_time: UNIX_EPOCH + Duration::from_millis(self.created),
        }
    }
}

/// A model on its way in.
pub struct Upload {
    file: Vec<u8>,
    len: usize,
    memory: Reservation,
}

impl Upload {
    pub fn push(&mut self, piece: &[u8]) -> Result<(), Error> {
        if self.file.len() + piece.len() > self.len {
            return Err(self.misfit("more"));
        }
        self.file.extend_from_slice(piece);
        Ok(())
    }

    fn misfit(&self, what: &str) -> Error {
        Error::Invalid { field: "size_bytes", reason: format!("it is {}, but {what} bytes came", self.len) }
    }
}

impl Engine {
    pub fn begin_upload(&self, pass: &Pass<Write>, bytes: u64) -> Result<Upload, Error> {
        if bytes > MAX_MODEL_BYTES as u64 {
            let reason = format!("is too large: it has {bytes} bytes, and the limit is {MAX_MODEL_BYTES}");
            return Err(Error::BadModel(oracle::Error::Model(reason)));
        }
        let memory = pass.account.hold(bytes + MODEL_BYTES)?;
        Ok(Upload { file: Vec::with_capacity(bytes as usize), len: bytes as usize, memory })
    }

    pub async fn push_model(
        self: &Arc<Self>,
        pass: &Pass<Write>,
        upload: Upload,
        request_id: Option<RequestId>,
    ) -> Result<ModelInfo, Error> {
        if upload.file.len() < upload.len {
            return Err(upload.misfit("fewer"));
        }
        let trial = pass.account.begin_preparation()?;
        let model = self.oracle.admit(Bytes::from(upload.file)).await.map_err(|error| match error {
            oracle::Error::Model(_) => Error::BadModel(error),
            _ => Error::Oracle(error),
        })?;
        drop(trial);
        let stored = StoredModel { model, created: self.now(), memory: upload.memory };
        let name = pass.name()?;
        self.submit_change(name, Change::PushModel(stored.into()), request_id).await?;
        self.model_info(name)
    }

    pub(super) fn model(&self, name: &Name) -> Result<Arc<StoredModel>, Error> {
        self.lane(name)?.state.lock().model(name)
    }

    fn model_info(&self, name: &Name) -> Result<ModelInfo, Error> {
        Ok(self.model(name)?.info(name))
    }

    pub fn describe_model(&self, pass: &Pass<Read>) -> Result<ModelInfo, Error> {
        self.model_info(pass.name()?)
    }

    pub fn list_models(&self, pass: &Pass<Read>) -> Result<Vec<ModelInfo>, Error> {
        Ok(self.models(pass.name()?.tenant()).iter().map(|(name, stored)| stored.info(name)).collect())
    }

    /// A tenant's lanes from `start` on. Its models come after its sketches.
    pub(super) fn lanes_from(&self, tenant: &str, start: &str) -> Vec<Arc<Lane>> {
        let lanes = self.lanes.read();
        let following = lanes.range::<str, _>((Bound::Included(start), Bound::Unbounded));
        following.take_while(|(name, _)| name.tenant() == tenant).map(|(_, lane)| lane.clone()).collect()
    }

    fn models(&self, tenant: &str) -> Vec<(Name, Arc<StoredModel>)> {
        let served = |lane: &Arc<Lane>| Some((lane.name.clone(), lane.state.lock().model(&lane.name).ok()?));
        self.lanes_from(tenant, &Name::first_of_models(tenant)).iter().filter_map(served).collect()
    }

    /// The model that a sketch of this tenant runs.
    pub(super) fn pinned(&self, tenant: &str, id: &ModelId) -> Result<Arc<Model>, Error> {
        let models = self.models(tenant);
        resolve(&models, id)
            .map(|(_, stored)| stored.model.clone())
            .ok_or_else(|| Error::ModelMissing(id.clone()))
    }

    /// `successor` replaces the lane's model, or else it is deleted. No sketch may be pinned meanwhile.
    pub(super) fn plan_model(
        &self,
        lane: &Lane,
        successor: Option<Arc<StoredModel>>,
    ) -> Result<Option<Plan>, Error> {
        let (name, tenant, now) = (&lane.name, lane.name.tenant(), self.now());
        let (current, models) = (self.model(name), self.models(tenant));
        match (&current, &successor) {
            (Ok(current), Some(successor)) if current.model.digest == successor.model.digest => {
                return Ok(None);
            }
            (Err(Error::NotFound(_)), None) => return Err(Error::NotFound(name.clone())),
            (Err(_), Some(_)) if models.len() >= MAX_MODELS_PER_TENANT => return Err(Error::TooManyModels),
            _ => {}
        }
        let is_it = |id: Option<&ModelId>| {
            id.and_then(|id| resolve(&models, id)).is_some_and(|(pinned, _)| pinned == name)
        };
        let uses_it = |sketch: &Arc<Lane>| {
            let state = sketch.state.lock();
            let resident = state.resident.as_ref().filter(|_| !state.has_expired(now));
            is_it(resident.and_then(|resident| resident.sketch.spec.model()))
        };
        let here = self.lanes_from(tenant, &format!("{tenant}/")).into_iter().find(uses_it);
        match here.map(|lane| lane.name.clone()).or_else(|| self.cluster.as_ref()?.find_sketch(tenant, is_it))
        {
            Some(sketch) => Err(Error::ModelInUse { model: name.clone(), sketch }),
            None => Ok(Some(successor.map_or(Plan::Remove, Plan::Model))),
        }
    }
}

/// The digest decides. An imported sketch may know its model by another name.
fn resolve<'a>(models: &'a [(Name, Arc<StoredModel>)], id: &ModelId) -> Option<&'a (Name, Arc<StoredModel>)> {
    let matching = models.iter().filter(|(_, stored)| stored.model.digest == id.digest);
    matching.min_by_key(|(name, _)| name.id() != id.name)
}
