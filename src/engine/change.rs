//! Every write but an insert. Its result is built aside, logged, and then put in place at once.

use std::sync::Arc;

use super::Engine;
use super::queue::Job;
use super::replies::Reply;
use super::slot::Slot;
use crate::error::Error;
use crate::resource::SketchInfo;
use crate::sketch::Millis;
use crate::state::{Command, IdempotencyRecord, Mutation, RequestId};

/// The command that a change comes to, or `None` if there is nothing to do.
pub type Planned = Result<Option<Command<'static>>, Error>;

type Plan = dyn FnMut(&Engine, &Slot, Millis) -> Planned + Send;

#[derive(Default)]
pub struct Change {
    pub request_id: Option<RequestId>,
    /// What was asked, such as `reset`. Its hash is stored, to tell a retry from another request with the same id, so
    /// the text for an existing request must never change.
    pub summary: String,
    /// A hash of the rest of the request, from [`super::fingerprint`].
    pub details: Option<u64>,
    /// The memory that it holds while it is queued, beyond what any job does.
    pub queued_bytes: usize,
    /// Whether it may take away a model or a tenant, which sketches depend on.
    pub removes_dependency: bool,
    /// Whether it goes ahead even if the tenant has no room for more request ids, because it frees more than that.
    pub is_delete: bool,
}

impl Change {
    pub fn new(summary: impl Into<String>, request_id: Option<RequestId>) -> Self {
        Self { summary: summary.into(), request_id, ..Self::default() }
    }

    /// Queues the change, and describes the sketch that it leaves, if any.
    ///
    /// `plan` runs with the writer lock held, unless the request is a duplicate. It may run more than once.
    pub async fn submit(
        self,
        engine: &Arc<Engine>,
        slot: Arc<Slot>,
        plan: impl FnMut(&Engine, &Slot, Millis) -> Planned + Send + 'static,
    ) -> Result<Option<SketchInfo>, Error> {
        let (queued_bytes, plan): (_, Box<Plan>) = (self.queued_bytes, Box::new(plan));
        let job = {
            let (engine, slot) = (engine.clone(), slot.clone());
            |reply: Reply<_>| {
                Job::Change(Box::new(move || drop(reply.send(self.commit(&engine, &slot, plan)))))
            }
        };
        engine.submit(slot, queued_bytes, job).await?.await
    }

    /// It consumes `plan`, so that the working copies in it are freed before the caller gets the reply.
    fn commit(&self, engine: &Engine, slot: &Slot, mut plan: Box<Plan>) -> Result<Option<SketchInfo>, Error> {
        let _no_new_dependents = self.removes_dependency.then(|| slot.account.dependency_lock.write());
        engine.log.commit_change(slot, &mut || {
            let now = engine.registry.now();
            if self.is_duplicate(slot, now)? {
                return Ok(None);
            }
            let idempotency = self.request_id.map(|id| self.record(id, now));
            Ok(plan(engine, slot, now)?.map(|command| Mutation { command, idempotency }))
        })?;
        if slot.name.is_tenant() {
            tracing::info!(tenant = slot.name.tenant(), change = self.summary, "a tenant changed");
        }
        let now = engine.registry.now();
        Ok(slot.sketch(now).ok().map(|sketch| engine.fresh_info(&slot.name, &sketch, now)))
    }

    fn record(&self, id: RequestId, now: Millis) -> IdempotencyRecord {
        let text = self.details.map_or(self.summary.clone(), |details| format!("{} {details}", self.summary));
        IdempotencyRecord::new(id, now, crc32fast::hash(text.as_bytes()))
    }

    fn is_duplicate(&self, slot: &Slot, now: Millis) -> Result<bool, Error> {
        let Some(id) = self.request_id else { return Ok(false) };
        let last = slot.state.lock().dedup.last_with(id).copied();
        // The first attempt may have gone to release 0.1.0, which stored only the hash of the summary.
        let without_details = IdempotencyRecord::new(id, now, crc32fast::hash(self.summary.as_bytes()));
        if without_details.is_duplicate(last.as_ref()) == Ok(true) {
            return Ok(true);
        }
        // A tenant that has used up its request ids must still be able to revoke a token.
        if last.is_none() && !self.is_delete && !slot.name.is_tenant() {
            slot.check_room_to_remember(0)?;
        }
        self.record(id, now).is_duplicate(last.as_ref())
    }
}
