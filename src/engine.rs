//! The registry of resources, a write queue for each, and the operations on them.
//!
//! A write waits in its resource's [`queue`]. The thread that works that queue off checks the write and hands it to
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
//! 2. [`Slot::writer`].
//! 3. The tenant's `Account::dependency_lock`.
//! 4. In a cluster, the replica.
//! 5. The registry's apply barrier.
//! 6. In a cluster, the metadata cache.
//! 7. A sketch's counters. Two sketches are locked in the order of their addresses.
//! 8. The registry's map of slots.
//! 9. [`Slot::state`].
//! 10. The locks within slots, accounts and tokens.

mod change;
pub mod dependencies;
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
mod scoring;
pub mod sketches;
mod slot;
pub mod tenants;

use std::sync::Arc;

use futures_util::FutureExt;
use tokio::sync::oneshot;

pub use log::{AcceptedInsert, CommitBatch, CommitLog, Planner};
pub use queue::Insert;
pub use registry::Registry;
pub use scoring::sketch_was_replaced;
pub use slot::Slot;

use crate::blocking::AbortOnPanic;
use crate::error::Error;
use crate::oracle::Oracle;
use crate::resource::{Name, SketchInfo};
use crate::sketch::Millis;
use crate::state::StoredSketch;
use crate::turns::Turn;
use queue::{Job, Reply};

/// A thread is given back after this many commit batches, in case other queues wait for one.
const MAX_BATCHES_PER_THREAD: usize = 64;

pub struct Engine {
    pub registry: Arc<Registry>,
    pub log: Arc<dyn CommitLog>,
    oracle: Arc<Oracle>,
}

impl Engine {
    /// `log` must apply its records to `registry`. [`maintenance::run`] must run for as long as the engine is in use.
    pub fn new(registry: Arc<Registry>, log: Arc<dyn CommitLog>, oracle: Arc<Oracle>) -> Arc<Self> {
        Arc::new(Self { registry, log, oracle })
    }

    fn info(&self, name: &Name, sketch: &StoredSketch, now: Millis) -> SketchInfo {
        let mut info = sketch.info(name, now);
        self.log.annotate(&mut info);
        info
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
        if slot.queue.push(job(reply), room) {
            self.clone().work_off(slot);
        }
        Ok(outcome.map(|outcome| outcome.unwrap_or(Err(Error::Closing))))
    }

    /// Starts a thread for the slot's queue when its tenant's turn comes. A change to the tenant itself does not wait.
    fn work_off(self: Arc<Self>, slot: Arc<Slot>) {
        let turn = slot.account.shares.workers.writers.try_take();
        if turn.is_some() || slot.name.is_tenant() {
            return self.work_off_now(slot, turn);
        }
        tokio::spawn(async move {
            let turn = slot.account.shares.workers.writers.take().await;
            self.work_off_now(slot, Some(turn));
        });
    }

    fn work_off_now(self: Arc<Self>, slot: Arc<Slot>, turn: Option<Turn>) {
        tokio::task::spawn_blocking(move || {
            let _abort_on_panic = AbortOnPanic;
            for _ in 0..MAX_BATCHES_PER_THREAD {
                let Some((jobs, _room)) = slot.queue.next_jobs() else { return };
                let _writer = slot.writer.lock();
                // Dropping a job tells its caller that the server is closing.
                if self.registry.is_closing() {
                    continue;
                }
                let mut inserts = Vec::with_capacity(jobs.len());
                for job in jobs {
                    match job {
                        Job::Insert(insert) => inserts.push(insert),
                        Job::Change(run) => run(),
                    }
                }
                if !inserts.is_empty() {
                    insert::commit(&self, &slot, inserts);
                }
            }
            drop(turn);
            self.work_off(slot);
        });
    }
}
