//! The hot path: the inserts that queued up for a sketch share one write and one fsync.

use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;

use super::access::{Pass, Write};
use super::history::{History, Receipt};
use super::lane::{Job, Lane, Reply};
use super::record::{self, Record};
use super::scoring::{Purpose, Scored};
use super::state::{Effect, Held, Resident};
use super::{Engine, Error, Millis, RequestId, Urgency};
use crate::resource::{Durability, Inserted};
use crate::sketch::{Batch, Circumstances, Estimate, Period, Route, Sketch, Totals};
use crate::store::{Lsn, Records};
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
struct Round<'a> {
    now: Millis,
    resident: Result<Resident, Error>,
    totals: Totals,
    receipts: History,
    records: Records<'a>,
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
    Repeat,
}

impl Insert {
    fn fingerprint(&self) -> u32 {
        let mut hasher = crc32fast::Hasher::new();
        record::batch_bytes(&self.batch).iter().for_each(|bytes| hasher.update(bytes));
        hasher.finalize()
    }

    fn note_refusal(&self) {
        self.stream_has_refused.iter().for_each(|has_refused| has_refused.store(true, Relaxed));
    }

    /// Empty unless they are wanted.
    fn estimates(
        &self,
        sketch: &Sketch,
        Circumstances { routes, now }: Circumstances<'_>,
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
        pass.account.admit(insert.batch.len(), urgency).await?;
        let name = pass.name()?;
        let bytes = insert.batch.bytes()
            + if insert.wants_estimates { insert.batch.len() * ESTIMATE_BYTES } else { 0 };
        let lane = self.lane(name)?;
        let learned = (lane.state.lock().resident.as_ref().map(|resident| &resident.sketch.spec))
            .and_then(|spec| spec.model().map(|_| spec.clone()));
        // A failure is left for the lane to find, since a repeat needs no scores.
        let scored = match learned {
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
            records: Records::new(
                lane.name.as_str(),
                jobs.len(),
                jobs.iter().map(|job| job.insert.batch.bytes() + job.insert.batch.len() + 128).sum(),
            ),
            totals: resident.as_ref().map(|resident| resident.gauges.totals).unwrap_or_default(),
            receipts: History::default(),
            resident,
            now,
        };
        let admit =
            |job: &InsertJob| self.admit(lane, &mut round, job).inspect_err(|_| job.insert.note_refusal());
        let verdicts: Vec<_> = jobs.iter().map(admit).collect();

        let Round { records, resident, .. } = round;
        let mut lsns = match &resident {
            Ok(Resident { attributes, .. }) if !records.is_empty() => self
                .store
                .log()
                .append(records, attributes.durability == Durability::Sync)
                .map_err(Error::from),
            _ => Ok(0..0),
        };
        let mut replies = Replies::default();
        for (InsertJob { insert, scored, reply }, verdict) in jobs.into_iter().zip(verdicts) {
            // A failure of the log goes to repeats too, since what they repeat may have been in this round.
            let outcome =
                lsns.as_mut().map_err(|error| error.clone()).and_then(|lsns| match (verdict?, &resident) {
                    (Verdict::New(receipt, routes), Ok(resident)) => {
                        let lsn = lsns.next().expect("each new insert has a record");
                        self.apply_insert(
                            lane,
                            &resident.sketch,
                            lsn,
                            &insert,
                            Circumstances { routes: &routes, now: Some(now) },
                            receipt,
                        )
                    }
                    (Verdict::Repeat, Ok(resident)) => {
                        let routes = Scored::routes(scored.as_deref(), &resident.sketch.spec);
                        let estimates = insert.estimates(
                            &resident.sketch.read(),
                            Circumstances { routes: &routes, now: Some(now) },
                        )?;
                        Ok(Inserted { repeated: true, estimates, late_keys: 0 })
                    }
                    (Verdict::Repeat, Err(Error::NotFound(_))) => {
                        Ok(Inserted { repeated: true, ..Inserted::default() })
                    }
                    (_, Err(error)) => Err(error.clone()),
                });
            replies.hold(reply, outcome.inspect_err(|_| insert.note_refusal()), insert.batch.len());
        }
        replies.send();
    }

    /// Checks an insert as if those before it in the round were already applied, and gives it a record.
    fn admit(
        &self,
        lane: &Lane,
        round: &mut Round<'_>,
        InsertJob { insert, scored, .. }: &InsertJob,
    ) -> Result<Verdict, Error> {
        if insert.stream_has_refused.as_ref().is_some_and(|has_refused| has_refused.load(Relaxed)) {
            return Err(Error::AfterRefusal);
        }
        let receipt = insert.request_id.map(|id| Receipt::new(id, round.now, || insert.fingerprint()));
        let is_repeat = receipt.map_or(Ok(false), |receipt| {
            let state = lane.state.lock();
            self.is_repeat(
                lane,
                &receipt,
                round.receipts.last_like(&receipt).or(state.history.last_like(&receipt)),
            )
        });
        if is_repeat == Ok(true) {
            return Ok(Verdict::Repeat);
        }
        let spec = &round.resident.as_ref().map_err(Error::clone)?.sketch.spec;
        is_repeat?;
        let totals = round.totals.after_batch(spec.kind(), &insert.batch)?;
        spec.check_times(&insert.batch, Some(round.now))?;
        let routes = Scored::complete_routes(scored.as_deref(), spec)?;
        round.totals = totals;
        receipt.into_iter().for_each(|receipt| round.receipts.remember(receipt));
        let circumstances = Circumstances { routes: &routes, now: spec.window().map(|_| round.now) };
        round.records.push(|out| Record::write_insert(&insert.batch, circumstances, receipt, out));
        Ok(Verdict::New(receipt, routes))
    }

    fn apply_insert(
        &self,
        lane: &Lane,
        held: &Held,
        lsn: Lsn,
        insert: &Insert,
        circumstances: Circumstances<'_>,
        receipt: Option<Receipt>,
    ) -> Result<Inserted, Error> {
        let gate = self.apply_gate.read();
        let mut sketch = held.write();
        let late_keys = sketch.insert_under(&insert.batch, circumstances)? as u64;
        lane.state.lock().apply(lsn, Effect::Inserted(sketch.gauges()), receipt);
        drop(gate);
        self.unsaved_keys.fetch_add(insert.batch.len() as u64, Relaxed);
        lane.inserted_keys.fetch_add(insert.batch.len() as u64, Relaxed);
        let estimates = insert.estimates(&parking_lot::RwLockWriteGuard::downgrade(sketch), circumstances)?;
        Ok(Inserted { repeated: false, estimates, late_keys })
    }
}
