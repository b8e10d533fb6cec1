//! The hot path: the inserts that queued up for a sketch share one write and one fsync.

use std::ops::Range;
use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;

use super::access::{Pass, Write};
use super::history::{History, Receipt};
use super::lane::{Job, Lane, Reply};
use super::record::Record;
use super::scoring::{Purpose, Scored};
use super::state::{Effect, Held, Resident};
use super::{Engine, Error, Millis, RequestId, Urgency, fingerprint};
use crate::resource::{Durability, Inserted};
use crate::sketch::{Batch, Estimate, InsertContext, Period, Route, Sketch, Totals};
use crate::storage::{Lsn, Records};
use crate::telemetry::metrics;

/// What one estimate takes on its way back.
const ESTIMATE_BYTES: usize = size_of::<Estimate>();

pub struct Insert {
    pub batch: Batch,
    pub request_id: Option<RequestId>,
    pub wants_estimates: bool,
    /// Shared by the batches of a stream, so that none is counted after one was refused.
    pub stream_has_refused: Option<Arc<AtomicBool>>,
}

pub struct InsertJob {
    insert: Insert,
    scored: Option<Box<Scored>>,
    reply: Reply<Inserted>,
}

/// The inserts admitted so far, and what they will make of the sketch.
struct Round {
    now: Millis,
    resident: Result<Resident, Error>,
    totals: Totals,
    receipts: History,
}

/// An insert that is to be logged.
pub struct Admitted<'a> {
    pub insert: &'a Insert,
    context: InsertContext<'a>,
    receipt: Option<Receipt>,
}

impl Admitted<'_> {
    /// At most.
    pub fn record_bytes(&self) -> usize {
        self.insert.batch.bytes() + self.context.routes.len() + 128
    }

    pub fn write_record(&self, out: &mut Vec<u8>) {
        Record::write_insert(&self.insert.batch, self.context, self.receipt, out);
    }
}

/// A round's inserts once the log has them.
enum Logged {
    /// In this server's own log, and so still to be applied.
    Own(Range<Lsn>),
    /// What applying the shared log made of each.
    Shared(std::vec::IntoIter<Result<Inserted, Error>>),
}

/// Replies leave in groups, since waking the network's thread costs as much as counting a thousand keys.
#[derive(Default)]
struct Replies {
    held: Vec<(Reply<Inserted>, Result<Inserted, Error>)>,
    counted_keys: usize,
}

impl Replies {
    const MAX_HELD_KEYS: usize = 1 << 16;

    fn hold(&mut self, reply: Reply<Inserted>, outcome: Result<Inserted, Error>, keys: usize) {
        self.counted_keys += if outcome.as_ref().is_ok_and(|inserted| !inserted.repeated) { keys } else { 0 };
        self.held.push((reply, outcome));
        if self.counted_keys >= Self::MAX_HELD_KEYS {
            self.send();
        }
    }

    fn send(&mut self) {
        metrics().inserted(std::mem::take(&mut self.counted_keys));
        self.held.drain(..).for_each(|(reply, outcome)| drop(reply.send(outcome)));
    }
}

enum Verdict {
    New(Option<Receipt>, Vec<Route>),
    Repeat(Receipt),
}

/// In a cluster, what an insert repeats may have been admitted in its round and refused after all.
fn has_applied(lane: &Lane, receipt: &Receipt) -> bool {
    receipt.repeats(lane.state.lock().history.last_like(receipt)) == Ok(true)
}

impl Insert {
    fn note_refusal(&self) {
        self.stream_has_refused.iter().for_each(|has_refused| has_refused.store(true, Relaxed));
    }

    pub(super) fn answer_repeat(
        &self,
        resident: &Result<Resident, Error>,
        context: InsertContext<'_>,
    ) -> Result<Inserted, Error> {
        let estimates = match resident {
            Ok(resident) => self.estimates(&resident.sketch.read(), context)?,
            Err(Error::NotFound(_)) => Vec::new(),
            Err(error) => return Err(error.clone()),
        };
        Ok(Inserted { repeated: true, estimates, late_keys: 0 })
    }

    /// Empty unless they are wanted.
    fn estimates(
        &self,
        sketch: &Sketch,
        InsertContext { routes, now }: InsertContext<'_>,
    ) -> Result<Vec<Estimate>, Error> {
        Ok(if self.wants_estimates {
            sketch.view(Period::default(), now)?.query(&self.batch, routes)
        } else {
            Vec::new()
        })
    }
}

impl Engine {
    /// Queues the insert, and returns its acknowledgement to wait for. Inserts are applied in the order queued.
    /// Over the tenant's rate a single one is refused, and one of a stream waits.
    pub async fn insert(
        self: &Arc<Self>,
        pass: &Pass<Write>,
        insert: Insert,
    ) -> Result<impl Future<Output = Result<Inserted, Error>> + Unpin + use<>, Error> {
        let urgency = if insert.stream_has_refused.is_some() { Urgency::Stream } else { Urgency::Call };
        let lane = self.lane(pass.name()?)?;
        // A retry of what was counted must learn that, also while the tenant is over its rate.
        let is_free = !insert.wants_estimates
            && insert.request_id.is_some_and(|id| lane.state.lock().history.has_seen(id));
        if !is_free {
            pass.account.admit(insert.batch.len(), urgency).await?;
        }
        let name = pass.name()?;
        let bytes = insert.batch.bytes()
            + if insert.wants_estimates { insert.batch.len() * ESTIMATE_BYTES } else { 0 };
        let learned = (lane.state.lock().resident.as_ref().map(|resident| &resident.sketch.spec))
            .and_then(|spec| spec.model().map(|_| spec.clone()));
        // A failure is left for the lane to find, since a repeat needs no scores.
        let scored = match learned.filter(|_| !is_free) {
            Some(spec) => {
                Box::pin(self.score(name, &spec, &insert.batch, Purpose::Insert)).await.map(Box::new)
            }
            None => None,
        };
        let bytes = bytes + scored.as_ref().map_or(0, |_| insert.batch.len() * size_of::<f32>());
        self.submit(lane, bytes, |reply| Job::Insert(InsertJob { insert, scored, reply })).await
    }

    pub(super) fn run_inserts(&self, lane: &Lane, jobs: Vec<InsertJob>) {
        let now = self.now();
        let resident = lane.state.lock().resident(&lane.name, now).cloned();
        let mut round = Round {
            totals: resident.as_ref().map(|resident| resident.gauges.totals).unwrap_or_default(),
            receipts: History::default(),
            resident,
            now,
        };
        let admit =
            |job: &InsertJob| self.admit(lane, &mut round, job).inspect_err(|_| job.insert.note_refusal());
        let verdicts: Vec<_> = jobs.iter().map(admit).collect();

        let mut logged = self.log_inserts(lane, &round, &jobs, &verdicts);
        let (resident, mut replies) = (round.resident, Replies::default());
        for (InsertJob { insert, scored, reply }, verdict) in jobs.into_iter().zip(verdicts) {
            // A failure of the log goes to repeats too, since what they repeat may have been in this round.
            let outcome =
                logged.as_mut().map_err(|error| error.clone()).and_then(|logged| match (verdict?, logged) {
                    (Verdict::New(receipt, routes), Logged::Own(lsns)) => {
                        let (held, lsn) = (&resident.as_ref().map_err(Error::clone)?.sketch, lsns.next());
                        let context = InsertContext { routes: &routes, now: Some(now) };
                        self.apply_insert(
                            lane,
                            held,
                            lsn.expect("each has a record"),
                            &insert,
                            context,
                            receipt,
                        )
                    }
                    (Verdict::New(..), Logged::Shared(outcomes)) => {
                        outcomes.next().expect("each has a record")
                    }
                    (Verdict::Repeat(receipt), Logged::Shared(_)) if !has_applied(lane, &receipt) => {
                        Err(Error::AfterRefusal)
                    }
                    (Verdict::Repeat(_), _) => {
                        let spec = resident.as_ref().map(|resident| &resident.sketch.spec);
                        let routes =
                            spec.map(|spec| Scored::routes(scored.as_deref(), spec)).unwrap_or_default();
                        insert.answer_repeat(&resident, InsertContext { routes: &routes, now: Some(now) })
                    }
                });
            replies.hold(reply, outcome.inspect_err(|_| insert.note_refusal()), insert.batch.len());
        }
        replies.send();
    }

    fn log_inserts(
        &self,
        lane: &Lane,
        round: &Round,
        jobs: &[InsertJob],
        verdicts: &[Result<Verdict, Error>],
    ) -> Result<Logged, Error> {
        let Ok(Resident { attributes, sketch, .. }) = &round.resident else { return Ok(Logged::Own(0..0)) };
        let now = sketch.spec.window().map(|_| round.now);
        let admitted =
            jobs.iter().zip(verdicts).filter_map(|(InsertJob { insert, .. }, verdict)| match verdict {
                Ok(Verdict::New(receipt, routes)) => {
                    Some(Admitted { insert, context: InsertContext { routes, now }, receipt: *receipt })
                }
                _ => None,
            });
        let admitted: Vec<_> = admitted.collect();
        Ok(match &self.cluster {
            _ if admitted.is_empty() => Logged::Own(0..0),
            Some(cluster) => Logged::Shared(
                cluster.insert(self, &lane.name, &sketch.spec, round.now, &admitted)?.into_iter(),
            ),
            None => {
                let bytes = admitted.iter().map(Admitted::record_bytes).sum();
                let mut records = Records::new(lane.name.as_str(), admitted.len(), bytes);
                admitted.iter().for_each(|admitted| records.push(|out| admitted.write_record(out)));
                Logged::Own(self.store.log().append(records, attributes.durability == Durability::Sync)?)
            }
        })
    }

    /// Checks an insert as if those before it in the round were already applied.
    fn admit(
        &self,
        lane: &Lane,
        round: &mut Round,
        InsertJob { insert, scored, .. }: &InsertJob,
    ) -> Result<Verdict, Error> {
        if insert.stream_has_refused.as_ref().is_some_and(|has_refused| has_refused.load(Relaxed)) {
            return Err(Error::AfterRefusal);
        }
        let receipt =
            insert.request_id.map(|id| Receipt::new(id, round.now, fingerprint::of_batch(&insert.batch)));
        let is_repeat = receipt.map_or(Ok(false), |receipt| {
            let state = lane.state.lock();
            self.is_repeat(
                lane,
                &receipt,
                round.receipts.last_like(&receipt).or(state.history.last_like(&receipt)),
            )
        });
        if let (Ok(true), Some(receipt)) = (&is_repeat, receipt) {
            return Ok(Verdict::Repeat(receipt));
        }
        let spec = &round.resident.as_ref().map_err(Error::clone)?.sketch.spec;
        is_repeat?;
        let totals = round.totals.after_batch(spec.kind(), &insert.batch)?;
        spec.check_times(&insert.batch, Some(round.now))?;
        let routes = Scored::complete_routes(scored.as_deref(), spec)?;
        round.totals = totals;
        receipt.into_iter().for_each(|receipt| round.receipts.remember(receipt));
        Ok(Verdict::New(receipt, routes))
    }

    pub(super) fn apply_insert(
        &self,
        lane: &Lane,
        held: &Held,
        lsn: Lsn,
        insert: &Insert,
        context: InsertContext<'_>,
        receipt: Option<Receipt>,
    ) -> Result<Inserted, Error> {
        let gate = self.apply_gate.read();
        let mut sketch = held.write();
        let late_keys = sketch.insert_with(&insert.batch, context)? as u64;
        lane.state.lock().apply(lsn, Effect::Inserted(sketch.gauges()), receipt);
        drop(gate);
        self.unsaved_keys.fetch_add(insert.batch.len() as u64, Relaxed);
        lane.inserted_keys.fetch_add(insert.batch.len() as u64, Relaxed);
        let estimates = insert.estimates(&parking_lot::RwLockWriteGuard::downgrade(sketch), context)?;
        Ok(Inserted { repeated: false, estimates, late_keys })
    }
}
