//! What is known under one name, and how records change it. Live writes and recovery share this.

use std::ops::Deref;
use std::sync::Arc;
use std::time::{Duration, UNIX_EPOCH};

use parking_lot::RwLock;
use serde::{Deserialize, Serialize};

use super::account::{Account, Charge};
use super::history::{History, Receipt};
use super::models::StoredModel;
use super::tenants::TenantRecord;
use super::{Error, Millis, Reservation};
use crate::resource::{Durability, Name, SketchInfo};
use crate::sketch::{Gauges, Sketch, Spec};
use crate::storage::Lsn;

/// A sketch and its share of the server's memory, which lasts as long as anyone still reads it.
pub struct Held {
    pub spec: Spec,
    sketch: RwLock<Sketch>,
    _memory: Reservation,
}

impl Held {
    pub fn new(sketch: Sketch, memory: Reservation) -> Arc<Self> {
        Arc::new(Self { spec: sketch.spec().clone(), sketch: RwLock::new(sketch), _memory: memory })
    }

    pub(super) fn empty(spec: Spec, account: &Account) -> Result<Arc<Self>, Error> {
        let memory = account.hold(spec.memory_bytes())?;
        Ok(Self::new(Sketch::empty(spec)?, memory))
    }
}

impl Deref for Held {
    type Target = RwLock<Sketch>;

    fn deref(&self) -> &Self::Target {
        &self.sketch
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub struct Attributes {
    #[serde(with = "super::stored::Durability")]
    pub durability: Durability,
    pub created: Millis,
    pub expires: Option<Millis>,
}

impl Attributes {
    pub fn has_expired(&self, now: Millis) -> bool {
        self.expires.is_some_and(|expires| expires <= now)
    }
}

#[derive(Clone)]
pub struct Resident {
    pub attributes: Attributes,
    pub sketch: Arc<Held>,
    /// A copy of the sketch's, so that describing it never waits for an insert.
    pub gauges: Gauges,
    pub charge: Charge,
}

impl Resident {
    pub(super) fn new(attributes: Attributes, sketch: Arc<Held>, charge: Charge) -> Self {
        let gauges = sketch.read().gauges();
        Self { attributes, sketch, gauges, charge }
    }

    pub fn info(&self, name: &Name, now: Millis) -> SketchInfo {
        let time = |millis| UNIX_EPOCH + Duration::from_millis(millis);
        let (routing, total_weight) =
            (self.gauges.routing(&self.sketch.spec), self.gauges.total_weight(&self.sketch.spec, now));
        SketchInfo {
            tenant: name.tenant().into(),
            name: name.id().into(),
            spec: self.sketch.spec.clone(),
            durability: self.attributes.durability,
            total_weight,
            warnings: self.gauges.warnings(&self.sketch.spec, total_weight),
            routing,
            shard: None,
            create_time: time(self.attributes.created),
            expire_time: self.attributes.expires.map(time),
        }
    }
}

/// A record's result, ready to be put in place.
pub enum Effect {
    /// The batch is already in the sketch.
    Inserted(Gauges),
    Put(Resident),
    PutModel(Arc<StoredModel>, Charge),
    PutTenant(Arc<TenantRecord>),
    Update(Attributes),
    Remove,
}

#[derive(Default)]
pub struct State {
    pub resident: Option<Resident>,
    /// In place of the resident, under a model's name.
    pub model: Option<(Arc<StoredModel>, Charge)>,
    /// Likewise, under a tenant's own name.
    pub tenant: Option<Arc<TenantRecord>>,
    /// Why the sketch or model, or what is left of it, may not be served.
    pub damage: Option<String>,
    /// It outlives a delete, so that a late retry cannot reach a new sketch of the same name.
    pub history: History,
    /// The last record applied, or the last that damage kept from being applied.
    pub lsn: Lsn,
}

impl State {
    /// The sketch, if it may be served.
    pub fn resident(&self, name: &Name, now: Millis) -> Result<&Resident, Error> {
        match (&self.resident, &self.damage) {
            _ if self.has_expired(now) => Err(Error::NotFound(name.clone())),
            (_, Some(reason)) => Err(Error::DataLoss { name: name.clone(), reason: reason.clone() }),
            (resident, None) => resident.as_ref().ok_or_else(|| Error::NotFound(name.clone())),
        }
    }

    /// A damaged sketch never expires, since what was lost may have given it more time.
    pub fn has_expired(&self, now: Millis) -> bool {
        self.damage.is_none()
            && self.resident.as_ref().is_some_and(|resident| resident.attributes.has_expired(now))
    }

    /// The model, if it may be served.
    pub fn model(&self, name: &Name) -> Result<Arc<StoredModel>, Error> {
        match &self.damage {
            Some(reason) => Err(Error::DataLoss { name: name.clone(), reason: reason.clone() }),
            None => self
                .model
                .as_ref()
                .map(|(model, _)| model.clone())
                .ok_or_else(|| Error::NotFound(name.clone())),
        }
    }

    /// Whether it holds a sketch, a model or a tenant, served or not.
    pub fn is_occupied(&self) -> bool {
        self.charge().is_some() || self.tenant.is_some()
    }

    /// Of the sketch or the model, served or not.
    pub fn charge(&self) -> Option<&Charge> {
        self.resident
            .as_ref()
            .map(|resident| &resident.charge)
            .or(self.model.as_ref().map(|(_, charge)| charge))
    }

    /// Whether there is nothing worth keeping.
    pub fn is_blank(&self) -> bool {
        !self.is_occupied() && self.damage.is_none() && self.history.len() == 0
    }

    /// Returns the sketch that made way, so that it can be freed outside any lock.
    pub fn apply(&mut self, lsn: Lsn, effect: Effect, receipt: Option<Receipt>) -> Option<Resident> {
        self.lsn = lsn;
        receipt.into_iter().for_each(|receipt| self.history.remember(receipt));
        let (successor, model, tenant) = match effect {
            Effect::Inserted(gauges) => {
                self.resident.as_mut()?.gauges = gauges;
                return None;
            }
            Effect::Update(attributes) => {
                self.resident.as_mut()?.attributes = attributes;
                return None;
            }
            Effect::Put(resident) => (Some(resident), None, None),
            Effect::PutModel(model, charge) => (None, Some((model, charge)), None),
            Effect::PutTenant(record) => (None, None, Some(record)),
            Effect::Remove => (None, None, None),
        };
        // Nothing that was lost before this matters any more.
        (self.damage, self.model, self.tenant) = (None, model, tenant);
        std::mem::replace(&mut self.resident, successor)
    }
}
