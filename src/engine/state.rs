//! What is known under one name, and how records change it. Live writes and recovery share this.

use std::ops::Deref;
use std::sync::Arc;
use std::time::{Duration, UNIX_EPOCH};

use parking_lot::RwLock;
use serde::{Deserialize, Serialize};

use super::history::{History, Receipt};
use super::{Budgets, Error, Millis, Reservation};
use crate::resource::{Durability, Name, SketchInfo};
use crate::sketch::{Sketch, Spec, Totals};
use crate::store::Lsn;

/// A sketch and its share of the server's memory, which lasts as long as anyone still reads it.
pub struct Held {
    pub spec: Spec,
    sketch: RwLock<Sketch>,
    _memory: Reservation,
}

impl Held {
    pub fn new(sketch: Sketch, memory: Reservation) -> Arc<Self> {
        Arc::new(Self { spec: *sketch.spec(), sketch: RwLock::new(sketch), _memory: memory })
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
    pub totals: Totals,
    _counted: Arc<Reservation>,
}

impl Resident {
    pub(super) fn new(attributes: Attributes, sketch: Arc<Held>, budgets: &Budgets) -> Self {
        let totals = sketch.read().totals();
        Self { attributes, sketch, totals, _counted: budgets.sketches.overdraw(1).into() }
    }

    pub fn info(&self, name: &Name) -> SketchInfo {
        let time = |millis| UNIX_EPOCH + Duration::from_millis(millis);
        SketchInfo {
            tenant: name.tenant().into(),
            name: name.sketch().into(),
            spec: self.sketch.spec,
            durability: self.attributes.durability,
            total_weight: self.totals.net(),
            create_time: time(self.attributes.created),
            expire_time: self.attributes.expires.map(time),
        }
    }
}

/// A record's result, ready to be put in place.
pub enum Effect {
    /// The batch is already in the sketch.
    Inserted(Totals),
    Put(Resident),
    Update(Attributes),
    Remove,
}

#[derive(Default)]
pub struct State {
    pub resident: Option<Resident>,
    /// Why the resident, or what is left of it, may not be served.
    pub damage: Option<String>,
    /// It outlives a delete, so that a late retry cannot reach a new sketch of the same name.
    pub history: History,
    /// The last record applied.
    pub lsn: Lsn,
}

impl State {
    /// The sketch, if it may be served.
    pub fn resident(&self, name: &Name, now: Millis) -> Result<&Resident, Error> {
        match (&self.resident, &self.damage) {
            (Some(resident), _) if resident.attributes.has_expired(now) => Err(Error::NotFound(name.clone())),
            (_, Some(reason)) => Err(Error::DataLoss { name: name.clone(), reason: reason.clone() }),
            (resident, None) => resident.as_ref().ok_or_else(|| Error::NotFound(name.clone())),
        }
    }

    /// Whether there is nothing worth keeping.
    pub fn is_blank(&self) -> bool {
        self.resident.is_none() && self.damage.is_none() && self.history.len() == 0
    }

    /// Returns the sketch that made way, so that it can be freed outside any lock.
    pub fn apply(&mut self, lsn: Lsn, effect: Effect, receipt: Option<Receipt>) -> Option<Resident> {
        self.lsn = lsn;
        receipt.into_iter().for_each(|receipt| self.history.remember(receipt));
        let successor = match effect {
            Effect::Inserted(totals) => {
                self.resident.as_mut()?.totals = totals;
                return None;
            }
            Effect::Update(attributes) => {
                self.resident.as_mut()?.attributes = attributes;
                return None;
            }
            Effect::Put(resident) => Some(resident),
            Effect::Remove => None,
        };
        // Nothing that was lost before this matters any more.
        self.damage = None;
        std::mem::replace(&mut self.resident, successor)
    }
}
