//! The registry of resources, a write queue for each, and the operations on them.
//!
//! A write waits in its resource's [`queue`]. One of the [`writers`] checks it and hands it to
//! the [`CommitLog`], which makes it durable and applies it. That happens whether or not the caller still waits. The
//! engine does not know which commit log it has.
//!
//! Every operation takes a proof from [`crate::tenancy`] that its caller may do it.
//!
//! # Lock order
//!
//! A thread that holds one of these locks may take only those further down the list.
//!
//! 1. The store's manifest, held for the whole of a checkpoint.
//! 2. [`Slot::writer`]. A thread that holds one may only try for others.
//! 3. The tenant's `Account::dependency_lock`.
//! 4. In a cluster, the replica.
//! 5. The registry's apply barrier.
//! 6. In a cluster, the metadata cache.
//! 7. A sketch's counters. Two sketches are locked in the order of their addresses.
//! 8. The registry's map of slots.
//! 9. [`Slot::state`].
//! 10. The locks within slots, accounts and tokens.

mod change;
pub mod cursors;
pub mod dependencies;
mod erasure;
mod fingerprint;
pub mod import;
pub mod inner_product;
pub mod insert;
mod log;
pub mod maintenance;
pub mod merge;
pub mod models;
mod queue;
pub mod reads;
mod registry;
mod replies;
mod routing;
mod scoring;
pub mod sketches;
mod slot;
pub mod tenants;
mod writers;

use std::sync::Arc;

use futures_util::FutureExt;
use parking_lot::Mutex;
use tokio::sync::oneshot;

pub use erasure::DEFAULT_ERASE_WITHIN;
pub use log::{AcceptedInsert, CommitBatch, CommitLog, Outcomes, Planner};
pub use queue::{Insert, Wanted};
pub use registry::Registry;
pub use routing::sketch_was_replaced;
pub use slot::Slot;

use crate::error::Error;
use crate::oracle::Oracle;
use crate::resource::{Name, SketchInfo};
use crate::sketch::Millis;
use crate::state::StoredSketch;
use queue::Job;
use replies::Reply;

pub struct Engine {
    pub registry: Arc<Registry>,
    pub log: Arc<dyn CommitLog>,
    oracle: Arc<Oracle>,
    /// The queues with small inserts that [`writers`] is about to work off together.
    gathered: Mutex<Vec<Arc<Slot>>>,
}

impl Engine {
    /// `log` must apply its records to `registry`. [`maintenance::run`] must run for as long as the engine is in use.
    pub fn new(registry: Arc<Registry>, log: Arc<dyn CommitLog>, oracle: Arc<Oracle>) -> Arc<Self> {
        Arc::new(Self { registry, log, oracle, gathered: Mutex::default() })
    }

    fn info(&self, name: &Name, sketch: &StoredSketch, now: Millis) -> SketchInfo {
        let mut info = sketch.info(name, now);
        self.log.annotate(&mut info);
        info
    }

    /// Like [`Engine::info`], with a survey that is as fresh as can be had without waiting.
    fn fresh_info(&self, name: &Name, sketch: &StoredSketch, now: Millis) -> SketchInfo {
        sketch.renew_survey(now);
        self.info(name, sketch, now)
    }

    /// Waits for room in the slot's queue and adds the job, which from then on is done whatever becomes of the caller.
    /// Returns the job's reply to wait for.
    async fn submit<T, F: FnOnce(Reply<T>) -> Job>(
        self: &Arc<Self>,
        slot: Arc<Slot>,
        bytes: usize,
        job: F,
    ) -> Result<impl Future<Output = Result<T, Error>> + Unpin + use<T, F>, Error> {
        // A flood of writes must not keep the token that sends them from being revoked.
        let share = (!slot.name.is_tenant()).then_some(&slot.account.shares.queued);
        let room = slot.queue.make_room(bytes, share).await?;
        let (reply, outcome) = oneshot::channel();
        let job = job(reply);
        let is_small = matches!(&job, Job::Insert(job) if job.insert.cost() <= writers::MAX_SMALL_COST);
        if slot.queue.push(job, room) {
            writers::wake(self, slot, is_small);
        }
        Ok(outcome.map(|outcome| outcome.unwrap_or(Err(Error::Closing))))
    }
}
