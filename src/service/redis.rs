//! The requests that only Redis's commands make. None has a request id, since the protocol has none.

use super::call::{Context, Request, Route};
use crate::cluster::placement::Intent;
use crate::engine::{self, Wanted, insert, reads, sketches};
use crate::error::Refusal;
use crate::resource::{Expiry, Inserted, Name};
use crate::sketch::{Batch, Family};

/// What a number takes in a reply, at most.
const VALUE_BYTES: u64 = 24;

/// An insert. Its reply has each entry's running count for CMS, and the keys that left the list for TOPK.
pub struct Increment {
    pub name: Name,
    pub batch: Batch,
    pub family: Family,
}

impl Request for Increment {
    type Reply = Inserted;

    fn bulk_bytes(&self) -> usize {
        self.batch.bytes()
    }

    async fn run(self, context: Context) -> Result<Inserted, Refusal> {
        let Self { name, batch, family } = self;
        let route = context.route(&name, Intent::Use).await?;
        context.admission().reserve_only_reply(batch.len() as u64 * VALUE_BYTES).await?;
        match route {
            Route::Here(target) => {
                let wanted = if family == Family::Cms { Wanted::Counts } else { Wanted::Evictions };
                let insert = engine::Insert { batch, wanted, family: Some(family), ..Default::default() };
                Ok(insert::submit(context.engine(), &target, insert).await?.await?)
            }
            Route::There(peer) => Box::pin(peer.increment(&name, batch, family)).await,
        }
    }
}

/// One number for each key: its estimate, or else 1 if it is on the top list and 0 if not.
pub struct Lookup {
    pub name: Name,
    pub batch: Batch,
    pub family: Family,
    pub wants_membership: bool,
}

impl Request for Lookup {
    type Reply = Vec<i64>;
    const IS_READ: bool = true;

    fn bulk_bytes(&self) -> usize {
        self.batch.bytes()
    }

    async fn run(self, context: Context) -> Result<Vec<i64>, Refusal> {
        let Self { name, batch, family, wants_membership } = self;
        let route = context.route(&name, Intent::Use).await?;
        context.admission().reserve_only_reply(batch.len() as u64 * VALUE_BYTES).await?;
        Ok(match route {
            Route::Here(sketch) if wants_membership => {
                reads::memberships(context.engine(), &sketch, batch).await?
            }
            Route::Here(sketch) => reads::counts(context.engine(), &sketch, batch, family).await?,
            Route::There(peer) => Box::pin(peer.lookup(&name, batch, family, wants_membership)).await?,
        })
    }
}

/// Its reply says whether the expiry's condition held.
pub struct Expire {
    pub name: Name,
    pub expiry: Expiry,
}

impl Request for Expire {
    type Reply = bool;

    async fn run(self, context: Context) -> Result<bool, Refusal> {
        match context.route(&self.name, Intent::Use).await? {
            Route::Here(target) => Ok(sketches::set_expiry(context.engine(), &target, self.expiry).await?),
            Route::There(peer) => peer.expire(&self.name, self.expiry).await,
        }
    }
}
