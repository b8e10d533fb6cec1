//! Inserts, which are the hot path. Those that have queued up for a sketch form one commit batch.

use std::collections::VecDeque;
use std::sync::Arc;

use prost::Message;

use super::log::{AcceptedInsert, CommitBatch};
use super::queue::{Insert, InsertJob, Job, Wanted};
use super::replies::{self, ReplySender};
use super::routing::{self, Scored};
use super::scoring::{self, Purpose};
use super::slot::Slot;
use super::{Engine, fingerprint};
use crate::error::Error;
use crate::resource::Inserted;
use crate::sketch::{Estimate, InsertContext, Millis, Route, Totals};
use crate::state::{Cursors, DedupTable, IdempotencyRecord, StoredMove, StoredSketch, cursors};
use crate::telemetry::metrics;
use crate::tenancy::{Authorized, Urgency, Write};

/// Replies are sent in groups of up to this many keys, since waking a network thread costs as much as counting a
/// thousand keys.
const MAX_UNANSWERED_KEYS: usize = 1 << 16;

/// Queues the insert, and returns its acknowledgement to wait for. Inserts are applied in the order of queueing.
/// While the tenant is over its rate, a single insert is refused, and a batch of a stream waits.
pub async fn submit(
    engine: &Arc<Engine>,
    target: &Authorized<Write>,
    insert: Insert,
) -> Result<impl Future<Output = Result<Inserted, Error>> + Unpin + use<>, Error> {
    let (registry, keys) = (&engine.registry, insert.batch.len());
    let slot = registry.slot(target.name()?)?;
    // A retry must learn that its insert was counted, even while the tenant is over its rate.
    let is_known = insert.wanted == Wanted::Nothing
        && insert.request_id.is_some_and(|id| slot.state.lock().dedup.has_seen(id));
    if !is_known {
        let urgency = if insert.stream_has_refused.is_some() { Urgency::Stream } else { Urgency::Call };
        target.account.spend_keys(keys, urgency).await?;
        target.account.wait_for_brake().await;
    }
    // The token may have been revoked during that wait.
    target.name()?;

    let learned =
        slot.state.lock().any_sketch().map(StoredSketch::spec).filter(|spec| spec.model().is_some()).cloned();
    let mut scored = None;
    if let Some(spec) = learned.filter(|_| !is_known) {
        // A failure is reported only when the insert is checked, since a duplicate needs no scores.
        let scoring = scoring::score(engine, &target.account, &spec, &insert.batch, Purpose::Insert);
        scored = Box::pin(scoring).await.map(Box::new);
    }
    let estimate_bytes = if insert.wanted == Wanted::Nothing { 0 } else { keys * size_of::<Estimate>() };
    let score_bytes = if scored.is_some() { keys * size_of::<f32>() } else { 0 };
    let cursor_bytes = insert.cursor.as_ref().map_or(0, Message::encoded_len);
    let bytes = insert.batch.bytes() + estimate_bytes + score_bytes + cursor_bytes;
    engine
        .submit(slot, bytes, |reply| {
            Job::Insert(InsertJob { insert, scored, reply: ReplySender::new(reply) })
        })
        .await
}

/// Checks each sketch's inserts, commits those that are new, and answers all of them in order.
pub(super) fn commit(engine: &Engine, queued: Vec<(&Slot, Vec<InsertJob>)>) {
    // Dropping a job tells its caller that the server is closing.
    if engine.registry.is_closing() {
        return;
    }
    let now = engine.registry.now();
    let (plans, replies): (Vec<_>, Vec<_>) =
        queued.into_iter().map(|(slot, jobs)| Plan::new(slot, jobs, now)).unzip();
    let inserts = plans.iter().flat_map(|plan| plan.checked.iter().map(move |checked| (plan, checked)));
    let waiting = inserts.zip(replies.into_iter().flatten()).collect();
    let mut answers = Answers { waiting, ready: Vec::new(), counted_keys: 0 };
    answers.answer_until_next_new();
    if !answers.waiting.is_empty() {
        let batches: Vec<_> = plans.iter().filter_map(|plan| plan.commit_batch(now)).collect();
        let committed = engine.log.commit_inserts(&batches, &mut |outcome| {
            answers.answer_next(outcome);
            answers.answer_until_next_new();
        });
        // The error goes to duplicates too, since what they duplicate may have been in this batch.
        if let Err(error) = committed {
            while !answers.waiting.is_empty() {
                answers.answer_next(Err(error.clone()));
            }
        }
    }
    answers.send();
}

/// One sketch's inserts, each with its verdict.
struct Plan<'a> {
    slot: &'a Slot,
    sketch: Result<StoredSketch, Error>,
    checked: Vec<Checked>,
}

impl<'a> Plan<'a> {
    fn new(slot: &'a Slot, jobs: Vec<InsertJob>, now: Millis) -> (Self, Vec<ReplySender>) {
        let sketch = slot.sketch(now);
        let totals = sketch.as_ref().map(|sketch| sketch.gauges.totals).unwrap_or_default();
        let (accepted, moved, new_cursors) = Default::default();
        let mut checker = Checker { slot, sketch: &sketch, now, totals, accepted, moved, new_cursors };
        let check = |InsertJob { insert, scored, reply }| {
            let verdict = checker.check(&insert, scored.as_deref()).inspect_err(|_| insert.note_refusal());
            (Checked { insert, verdict }, reply)
        };
        let (checked, replies) = jobs.into_iter().map(check).unzip();
        (Self { slot, sketch, checked }, replies)
    }

    /// `None` if no insert is new.
    fn commit_batch(&self, now: Millis) -> Option<CommitBatch<'_>> {
        let inserts: Vec<_> = self.checked.iter().filter_map(Checked::if_new).collect();
        let sketch = self.sketch.as_ref().ok().filter(|_| !inserts.is_empty())?;
        Some(CommitBatch { slot: self.slot, sketch, now, inserts })
    }

    fn was_applied(&self, verdict: &Verdict) -> bool {
        verdict
            .idempotency
            .is_some_and(|record| self.slot.state.lock().dedup.is_duplicate(&record) == Ok(true))
    }
}

#[derive(Clone, Copy, PartialEq)]
enum Novelty {
    New,
    /// An insert with its id was applied earlier.
    Duplicate,
    /// An insert with its id is ahead of it in this commit batch.
    DuplicateInBatch,
}

struct Verdict {
    novelty: Novelty,
    idempotency: Option<IdempotencyRecord>,
    routes: Vec<Route>,
    /// Only a sketch with a time window needs the time.
    now: Option<Millis>,
}

struct Checked {
    insert: Insert,
    verdict: Result<Verdict, Error>,
}

impl Checked {
    fn with<'a>(&'a self, verdict: &'a Verdict) -> AcceptedInsert<'a> {
        AcceptedInsert {
            batch: &self.insert.batch,
            context: InsertContext { routes: &verdict.routes, now: verdict.now },
            cursor: self.insert.cursor.as_deref(),
            idempotency: verdict.idempotency,
            wanted: self.insert.wanted,
            stream: self.insert.stream_has_refused.as_ref(),
        }
    }

    fn if_new(&self) -> Option<AcceptedInsert<'_>> {
        self.verdict
            .as_ref()
            .ok()
            .filter(|verdict| verdict.novelty == Novelty::New)
            .map(|verdict| self.with(verdict))
    }
}

/// Checks each insert as if those before it in the commit batch had been applied.
struct Checker<'a> {
    slot: &'a Slot,
    sketch: &'a Result<StoredSketch, Error>,
    now: Millis,
    totals: Totals,
    accepted: DedupTable,
    /// The cursors that the accepted inserts move, and how many of those the sketch does not have yet.
    moved: Cursors,
    new_cursors: usize,
}

impl Checker<'_> {
    fn check(&mut self, insert: &Insert, scored: Option<&Scored>) -> Result<Verdict, Error> {
        if insert.follows_refusal() {
            return Err(Error::AfterRefusal);
        }
        let cursor = insert.cursor.as_deref();
        let idempotency = insert
            .request_id
            .map(|id| IdempotencyRecord::new(id, self.now, fingerprint::of_insert(&insert.batch, cursor)));
        let novelty = idempotency.map_or(Ok(Novelty::New), |record| self.novelty(&record));
        let spec = self.sketch.as_ref().map(StoredSketch::spec);
        let now = spec.ok().and_then(|spec| spec.window()).map(|_| self.now);
        if let Ok(novelty @ (Novelty::Duplicate | Novelty::DuplicateInBatch)) = novelty {
            let routes = spec.map(|spec| routing::routes_for_reading(scored, spec)).unwrap_or_default();
            return Ok(Verdict { novelty, idempotency, routes, now });
        }
        // That the sketch is missing says more than that a sequence number is out of order.
        let spec = spec.map_err(Error::clone)?;
        Error::unless_served(spec, insert.family)?;
        let novelty = novelty?;
        let totals = self.totals.after_batch(spec.kind(), &insert.batch)?;
        spec.check_groups(&insert.batch)?;
        spec.check_times(&insert.batch, Some(self.now))?;
        let routes = routing::routes_for_counting(scored, spec)?;
        if let Some(cursor) = cursor {
            self.move_cursor(cursor)?;
        }
        self.totals = totals;
        if let Some(record) = idempotency {
            self.accepted.remember(record);
        }
        Ok(Verdict { novelty, idempotency, routes, now })
    }

    fn move_cursor(&mut self, cursor: &StoredMove) -> Result<(), Error> {
        let state = self.slot.state.lock();
        let current = self.moved.get(&cursor.name).or(state.cursors.get(&cursor.name));
        cursor.check(current, state.cursors.len() + self.new_cursors)?;
        if cursor.expected.is_none() {
            // The permit only shows that there is room. The slot is charged when the insert is applied.
            self.slot.account.acquire_memory((self.new_cursors as u64 + 1) * cursors::CURSOR_BYTES)?;
            self.new_cursors += 1;
        }
        self.moved.insert(cursor.name.clone(), cursor.position.clone());
        Ok(())
    }

    fn novelty(&self, record: &IdempotencyRecord) -> Result<Novelty, Error> {
        let (last, duplicate) = match self.accepted.last_with(record.id()) {
            Some(&last) => (Some(last), Novelty::DuplicateInBatch),
            None => (self.slot.state.lock().dedup.last_with(record.id()).copied(), Novelty::Duplicate),
        };
        if last.is_none() {
            self.slot.check_room_to_remember(self.accepted.len())?;
        }
        Ok(if record.is_duplicate(last.as_ref())? { duplicate } else { Novelty::New })
    }
}

/// Answers the inserts of one commit in their order.
struct Answers<'a> {
    waiting: VecDeque<((&'a Plan<'a>, &'a Checked), ReplySender)>,
    ready: Vec<(ReplySender, Result<Inserted, Error>)>,
    counted_keys: usize,
}

impl Answers<'_> {
    /// Answers refusals and duplicates, up to an insert whose answer must come from the log.
    fn answer_until_next_new(&mut self) {
        while let Some(&((plan, checked), _)) = self.waiting.front() {
            let outcome = match &checked.verdict {
                Err(error) => Err(error.clone()),
                Ok(verdict) if verdict.novelty == Novelty::New => return,
                // A shared log checks each insert again, and may have refused the one that this duplicates.
                Ok(verdict) if verdict.novelty == Novelty::DuplicateInBatch && !plan.was_applied(verdict) => {
                    Err(Error::AfterRefusal)
                }
                Ok(verdict) => checked.with(verdict).answer_duplicate(plan.slot, &plan.sketch),
            };
            self.answer_next(outcome);
        }
    }

    fn answer_next(&mut self, outcome: Result<Inserted, Error>) {
        let ((_, Checked { insert, .. }), reply) =
            self.waiting.pop_front().expect("the log gives one outcome for each insert");
        match &outcome {
            Ok(inserted) if inserted.repeated => {}
            Ok(_) => self.counted_keys += insert.batch.len(),
            Err(_) => insert.note_refusal(),
        }
        self.ready.push((reply, outcome));
        if self.counted_keys >= MAX_UNANSWERED_KEYS {
            self.send();
        }
    }

    fn send(&mut self) {
        metrics().inserted(std::mem::take(&mut self.counted_keys));
        replies::send_all(&mut self.ready);
    }
}
