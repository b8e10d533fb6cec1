//! Inserting a batch, or a stream of batches.

use std::collections::VecDeque;
use std::pin::pin;
use std::sync::Arc;
use std::sync::atomic::AtomicBool;

use futures_util::future::OptionFuture;
use futures_util::{FutureExt, TryStreamExt};

pub use crate::cluster::InsertBatch;

use super::call::{Context, Incoming, Request, Route};
use super::outbox::{self, Group, Outbox, Replies};
use super::streams::{self, Opening};
use crate::budget::Permit;
use crate::cluster::placement::Intent;
use crate::engine::{self, Wanted, insert};
use crate::error::{Error, Refusal};
use crate::resource::{Inserted, MAX_BATCH_KEYS, Name};
use crate::sketch::Estimate;
use crate::state::{RequestId, StoredMove};
use crate::tenancy::{Authorized, Write};

/// A stream is not read while this many of its batches are unacknowledged, or a full batch of estimates is.
const MAX_UNACKNOWLEDGED: usize = 256;
/// What an acknowledgement takes once it is encoded, and an estimate before that.
const ACKNOWLEDGEMENT_BYTES: u64 = 16;
const ESTIMATE_BYTES: u64 = size_of::<Estimate>() as u64;

pub struct Insert {
    pub name: Name,
    pub batch: InsertBatch,
}

impl Request for Insert {
    type Reply = Inserted;

    fn bulk_bytes(&self) -> usize {
        self.batch.batch.bytes()
    }

    async fn run(self, context: Context) -> Result<Inserted, Refusal> {
        let route = context.route(&self.name, Intent::Use).await?;
        if is_beyond_first_release(&self.batch) {
            context.require_format_2().await?;
        }
        context.admission().reserve_only_reply(estimate_bytes(&self.batch)).await?;
        match route {
            Route::Here(target) => {
                let acknowledgement =
                    insert::submit(context.engine(), &target, for_engine(self.batch, None)?).await?;
                Ok(acknowledgement.await?)
            }
            // This future is large, and boxing it keeps a local insert from having to move it.
            Route::There(peer) => Box::pin(peer.insert(&self.name, self.batch)).await,
        }
    }
}

fn estimate_bytes(insert: &InsertBatch) -> u64 {
    if insert.wants_estimates { insert.batch.len() as u64 * ESTIMATE_BYTES } else { 0 }
}

fn for_engine(
    insert: InsertBatch,
    stream_has_refused: Option<Arc<AtomicBool>>,
) -> Result<engine::Insert, Error> {
    let InsertBatch { batch, cursor, request_id, sequence, wants_estimates } = insert;
    Ok(engine::Insert {
        batch,
        cursor: cursor.map(|cursor| StoredMove::new(*cursor).map(Box::new)).transpose()?,
        request_id: RequestId::new(&request_id, sequence)?,
        wanted: if wants_estimates { Wanted::Estimates } else { Wanted::Nothing },
        family: None,
        stream_has_refused,
    })
}

/// Batches for one sketch. They are queued as they come, so that many share an fsync, and acknowledged in order.
/// The opening gives `None` if the stream ends without a batch.
pub struct InsertStream(pub Opening<Option<(Name, Incoming<InsertBatch>)>>);

impl Request for InsertStream {
    type Reply = Replies<Inserted>;

    async fn run(self, context: Context) -> Result<Self::Reply, Refusal> {
        let stream = context.open_stream()?;
        Ok(outbox::spawn_through_revocation(context, |context, outbox| async move {
            let Some((name, batches)) = streams::unless_interrupted(&context, self.0).await? else {
                return Ok(());
            };
            let batches = context.guard_stream(batches, is_beyond_first_release);
            match context.route(&name, Intent::Use).await? {
                Route::Here(target) => {
                    let _stream = stream.bind(&target.account)?;
                    pump(context, target, batches, outbox).await
                }
                Route::There(peer) => {
                    let open = |batches| peer.insert_stream(&name, batches);
                    let bytes_of = |inserted: &Inserted| {
                        ACKNOWLEDGEMENT_BYTES + inserted.estimates.len() as u64 * ESTIMATE_BYTES
                    };
                    streams::forward(context, batches, open, outbox, bytes_of).await
                }
            }
        }))
    }
}

/// Release 0.1.0 would pass over a cursor or a group.
fn is_beyond_first_release(insert: &InsertBatch) -> bool {
    insert.cursor.is_some() || insert.batch.groups.is_some()
}

/// However the stream ends, the batches that were queued are acknowledged first. So after a refusal, the caller knows
/// that no unacknowledged batch was counted.
async fn pump(
    context: Context,
    target: Authorized<Write>,
    batches: Incoming<InsertBatch>,
    outbox: Outbox<Inserted>,
) -> Result<(), Refusal> {
    let has_refused = Arc::new(AtomicBool::new(false));
    // Room for estimates is waited for as a part of reading, so that earlier acknowledgements go on leaving.
    let mut batches = pin!(batches.and_then(|batch| async {
        let admission = context.admission();
        admission.count_decoded(batch.batch.bytes());
        let room = OptionFuture::from(
            batch.wants_estimates.then(|| Box::pin(admission.reserve_reply(estimate_bytes(&batch)))),
        );
        let room = room.await.transpose()?;
        Ok((batch, room))
    }));
    // Each batch's acknowledgement, with the number of estimates that it asked for and their room.
    let (mut unacknowledged, mut estimates_owed) = (VecDeque::<(_, usize, Option<Permit>)>::new(), 0);
    let (mut interrupted, mut revoked) = (pin!(context.interrupted()), pin!(context.revoked()));
    let mut ending = None;
    loop {
        let may_read =
            ending.is_none() && unacknowledged.len() < MAX_UNACKNOWLEDGED && estimates_owed < MAX_BATCH_KEYS;
        tokio::select! {
            biased;
            Some(first) = OptionFuture::from(unacknowledged.front_mut().map(|(first, ..)| first)) => {
                let (mut ready, mut group): (Option<Result<Inserted, Error>>, _) = (Some(first), Group::default());
                while let Some(Ok(inserted)) = ready {
                    let (_, estimates, room) = unacknowledged.pop_front().expect("it has just been polled");
                    estimates_owed -= estimates;
                    group.replies.push(inserted);
                    group.room.extend(room);
                    ready = unacknowledged.front_mut().and_then(|(next, ..)| FutureExt::now_or_never(next));
                }
                let bytes = group.replies.len() as u64 * ACKNOWLEDGEMENT_BYTES;
                group.room.push(context.admission().reserve_reply(bytes).await?);
                outbox.send(group).await?;
                ready.transpose()?;
            }
            error = &mut interrupted, if ending.is_none() => ending = Some(Err(error.into())),
            batch = batches.try_next(), if may_read => {
                let queueing = async {
                    let Some((batch, room)) = batch? else { return Ok(None) };
                    let estimates = if batch.wants_estimates { batch.batch.len() } else { 0 };
                    let insert = for_engine(batch, Some(has_refused.clone()))?;
                    // Queueing may wait long for the tenant's rate, and nothing is queued until it returns.
                    tokio::select! {
                        biased;
                        queued = insert::submit(context.engine(), &target, insert) => Ok(Some((queued?, estimates, room))),
                        error = &mut revoked => Err(Refusal::from(error)),
                    }
                };
                match queueing.await {
                    Ok(Some((acknowledgement, estimates, room))) => {
                        unacknowledged.push_back((acknowledgement, estimates, room));
                        estimates_owed += estimates;
                    }
                    ended => ending = Some(ended.map(drop)),
                }
            }
            else => return ending.unwrap_or(Ok(())),
        }
    }
}
