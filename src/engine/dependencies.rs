//! What a resource depends on: a sketch on its model, and both on their tenant and its quotas.

use std::sync::Arc;

use super::registry::Registry;
use super::slot::Slot;
use crate::error::Error;
use crate::oracle::Model;
use crate::resource::Name;
use crate::sketch::ModelId;
use crate::state::{Resource, StoredModel};
use crate::tenancy::Charge;

/// The models of one tenant that may be served.
pub(super) struct Models(pub Vec<(Name, Arc<StoredModel>)>);

impl Models {
    pub fn of(registry: &Registry, tenant: &str) -> Self {
        let served = |slot: &Arc<Slot>| Some((slot.name.clone(), slot.state.lock().model(&slot.name).ok()?));
        Self(
            registry.scan(tenant, &Name::first_of_models(tenant), |slots| slots.filter_map(served).collect()),
        )
    }

    /// The digest decides, because an imported sketch may know its model by another name.
    pub fn resolve(&self, id: &ModelId) -> Option<&(Name, Arc<StoredModel>)> {
        let matching = self.0.iter().filter(|(_, stored)| stored.model.digest == id.digest);
        matching.min_by_key(|(name, _)| name.id() != id.name)
    }
}

/// The model that a sketch of this tenant runs.
pub(super) fn model(registry: &Registry, tenant: &str, id: &ModelId) -> Result<Arc<Model>, Error> {
    match Models::of(registry, tenant).resolve(id) {
        Some((_, stored)) => Ok(stored.model.clone()),
        None => Err(Error::ModelMissing(id.clone())),
    }
}

/// Checks that the resource may be stored in the slot, and returns what it would count for against the quotas.
pub fn check(registry: &Registry, slot: &Slot, resource: &Resource) -> Result<Option<Charge>, Error> {
    // An import could name one model and carry the weights of another, which no budget would count.
    if let Resource::Sketch(sketch) = resource
        && let Some(id) = sketch.spec().model()
        && model(registry, slot.name.tenant(), id)?.network.as_ref() != sketch.spec().network()
    {
        return Err(Error::ModelMissing(id.clone()));
    }
    resource.quota_bytes().map(|bytes| slot.account.charge(&slot.name, bytes)).transpose()
}
