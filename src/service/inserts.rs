//! Inserting a batch, or a stream of batches.

use std::collections::VecDeque;
use std::pin::pin;
use std::sync::Arc;
use std::sync::atomic::AtomicBool;

use futures_util::FutureExt;
use futures_util::future::OptionFuture;

pub use crate::cluster::InsertBatch;

use super::call::{Context, Request, Route};
use super::outbox::{self, Outbox, Replies};
use super::streams::{self, Incoming, Opening};
use crate::cluster::placement::Intent;
use crate::engine::{self, insert};
use crate::error::{Error, Refusal};
use crate::resource::{Inserted, MAX_BATCH_KEYS, Name};
use crate::state::RequestId;
use crate::tenancy::{Authorized, Write};

/// A stream is not read while this many of its batches are unacknowledged, or a full batch of estimates is.
const MAX_UNACKNOWLEDGED: usize = 256;

pub struct Insert {
    pub name: Name,
    pub batch: InsertBatch,
}

impl Request for Insert {
    type Reply = Inserted;

    fn bulk_bytes(&self) -> usize {
        self.batch.batch.text.len()
    }

    async fn run(self, context: Context) -> Result<Inserted, Refusal> {
        match context.route(&self.name, Intent::Use).await? {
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

fn for_engine(
    insert: InsertBatch,
    stream_has_refused: Option<Arc<AtomicBool>>,
) -> Result<engine::Insert, Error> {
    let InsertBatch { batch, request_id, sequence, wants_estimates } = insert;
    Ok(engine::Insert {
        batch,
        request_id: RequestId::new(&request_id, sequence)?,
        wants_estimates,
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
            match context.route(&name, Intent::Use).await? {
                Route::Here(target) => {
                    let _stream = stream.bind(&target.account)?;
                    pump(context, target, batches, outbox).await
                }
                Route::There(peer) => {
                    streams::forward(context, batches, |batches| peer.insert_stream(&name, batches), outbox)
                        .await
                }
            }
        }))
    }
}

/// However the stream ends, the batches that were queued are acknowledged first. So after a refusal, the caller knows
/// that no unacknowledged batch was counted.
async fn pump(
    context: Context,
    target: Authorized<Write>,
    mut batches: Incoming<InsertBatch>,
    outbox: Outbox<Inserted>,
) -> Result<(), Refusal> {
    let has_refused = Arc::new(AtomicBool::new(false));
    // Each batch's acknowledgement, with the number of estimates that it asked for. A duplicate may get none.
    let (mut unacknowledged, mut estimates_owed) = (VecDeque::new(), 0);
    let (mut interrupted, mut revoked) = (pin!(context.interrupted()), pin!(context.revoked()));
    let mut ending = None;
    loop {
        let may_read =
            ending.is_none() && unacknowledged.len() < MAX_UNACKNOWLEDGED && estimates_owed < MAX_BATCH_KEYS;
        tokio::select! {
            biased;
            Some(first) = OptionFuture::from(unacknowledged.front_mut().map(|(first, _)| first)) => {
                let (mut ready, mut replies): (Option<Result<Inserted, Error>>, _) = (Some(first), Vec::new());
                while let Some(Ok(inserted)) = ready {
                    replies.push(inserted);
                    estimates_owed -= unacknowledged.pop_front().map_or(0, |(_, estimates)| estimates);
                    ready = unacknowledged.front_mut().and_then(|(next, _)| FutureExt::now_or_never(next));
                }
                outbox.send_all(replies).await?;
                ready.transpose()?;
            }
            error = &mut interrupted, if ending.is_none() => ending = Some(Err(error.into())),
            batch = streams::next(&mut batches), if may_read => {
                let queueing = async {
                    let Some(batch) = batch? else { return Ok(None) };
                    let estimates = if batch.wants_estimates { batch.batch.len() } else { 0 };
                    let insert = for_engine(batch, Some(has_refused.clone()))?;
                    // Queueing may wait long for the tenant's rate, and nothing is queued until it returns.
                    tokio::select! {
                        biased;
                        queued = insert::submit(context.engine(), &target, insert) => Ok(Some((queued?, estimates))),
                        error = &mut revoked => Err(Refusal::from(error)),
                    }
                };
                match queueing.await {
                    Ok(Some((acknowledgement, estimates))) => {
                        unacknowledged.push_back((acknowledgement, estimates));
                        estimates_owed += estimates;
                    }
                    ended => ending = Some(ended.map(drop)),
                }
            }
            else => return ending.unwrap_or(Ok(())),
        }
    }
}
