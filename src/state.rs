//! What is stored under each name, the commands that change it, and the formats in which both are kept.
//!
//! A live write, a replayed one and a replica's all end in [`apply`]. Nothing here does I/O or reads a clock, so the
//! same commands always give the same state.

pub mod backup;
mod command;
pub mod cursors;
pub mod dedup;
pub mod export;
pub mod heads;
pub mod record;
mod resource;
pub mod snapshot;
mod survey;
pub mod tenant;
pub mod v1;

use std::sync::Arc;

pub use command::{Applied, Command, Mutation, apply, prepare};
pub use cursors::Cursors;
pub use dedup::{DedupTable, RequestId};
pub use heads::{Attributes, IdempotencyRecord, StoredMove, StoredToken, TenantRecord};
pub use resource::{MIN_COUNTED_BYTES, Resource, SharedSketch, StoredModel, StoredSketch};
pub use survey::Survey;

use crate::error::Error;
use crate::resource::Name;
use crate::sketch::Millis;

/// A record's place in the log that it came from: a single server's, or a shard's.
pub type Position = u64;

/// Everything that is known under one name.
#[derive(Default)]
pub struct State {
    pub resource: Option<Resource>,
    /// Why the resource, or what is left of it, may not be served.
    pub damage: Option<String>,
    /// It outlives a delete, so that a late retry cannot reach a new sketch of the same name.
    pub dedup: DedupTable,
    /// The sketch's cursors. They are kept apart from it, because a reset, a merge or an import replaces only its counts.
    pub cursors: Cursors,
    /// The last record that was applied, or that damage kept from being applied.
    pub position: Position,
}

impl State {
    /// The sketch, even if it is damaged or has expired.
    pub fn any_sketch(&self) -> Option<&StoredSketch> {
        match &self.resource {
            Some(Resource::Sketch(sketch)) => Some(sketch),
            _ => None,
        }
    }

    /// The tenant's record, even if it is damaged.
    pub fn any_tenant(&self) -> Option<&Arc<TenantRecord>> {
        match &self.resource {
            Some(Resource::Tenant(record)) => Some(record),
            _ => None,
        }
    }

    /// The sketch, if it may be served.
    pub fn sketch(&self, name: &Name, now: Millis) -> Result<&StoredSketch, Error> {
        self.check_intact(name)?;
        self.any_sketch().filter(|_| !self.has_expired(now)).ok_or_else(|| Error::NotFound(name.clone()))
    }

    /// The model, if it may be served.
    pub fn model(&self, name: &Name) -> Result<Arc<StoredModel>, Error> {
        self.check_intact(name)?;
        match &self.resource {
            Some(Resource::Model(model)) => Ok(model.clone()),
            _ => Err(Error::NotFound(name.clone())),
        }
    }

    /// The tenant's tokens. There are none after damage, since the lost record may have revoked any of them.
    pub fn tokens(&self) -> &[StoredToken] {
        self.any_tenant().filter(|_| self.damage.is_none()).map_or(&[], |record| &record.tokens)
    }

    pub fn check_intact(&self, name: &Name) -> Result<(), Error> {
        match &self.damage {
            Some(reason) => Err(Error::DataLoss { name: name.clone(), reason: reason.clone() }),
            None => Ok(()),
        }
    }

    /// A damaged sketch never expires, since the lost record may have given it more time.
    pub fn has_expired(&self, now: Millis) -> bool {
        self.damage.is_none() && self.any_sketch().is_some_and(|sketch| sketch.attributes.has_expired(now))
    }

    /// Whether a replacement with these attributes is still the same sketch, and so keeps the cursors. A reset, a merge or
    /// an import keeps the time of creation, and a new sketch in place of an expired one does not.
    pub fn is_continued_by(&self, attributes: &Attributes) -> bool {
        self.any_sketch().is_some_and(|sketch| sketch.attributes.created == attributes.created)
    }

    /// Whether there is neither a resource nor the damaged remains of one.
    pub fn is_vacant(&self) -> bool {
        self.resource.is_none() && self.damage.is_none()
    }

    /// Whether there is nothing worth keeping, not even a request id.
    pub fn is_blank(&self) -> bool {
        self.is_vacant() && self.dedup.len() == 0
    }
}
