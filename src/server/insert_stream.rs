//! `StreamInsert`: batches are queued as they come, so that many share an fsync, and acknowledged in order.

use std::collections::VecDeque;
use std::pin::pin;
use std::sync::Arc;
use std::sync::atomic::AtomicBool;

use futures_util::FutureExt;
use futures_util::future::OptionFuture;
use tonic::{Status, Streaming};

use super::binding::Binding;
use super::outbox::{self, Outbox, Replies};
use super::sketch_service::parse_insert;
use super::{Reply, Services};
use crate::engine::access::{Caller, Write};
use crate::engine::{Error, Insert};
use crate::resource::{Inserted, MAX_BATCH_KEYS};
use crate::wire::pb;

/// Reading pauses while this many batches are unacknowledged, or a full batch of estimates is.
const MAX_UNACKNOWLEDGED: usize = 256;

pub fn run(
    services: Services,
    caller: Caller,
    requests: Streaming<pb::StreamInsertRequest>,
) -> Reply<Replies<pb::StreamInsertResponse>> {
    let stream = caller.open_stream()?;
    let revoked = stream.revoked();
    Ok(outbox::spawn(services.stall_timeout, |outbox| {
        pump(services, Binding::new(caller, stream), revoked, requests, outbox)
    }))
}

/// However the stream ends, the batches that were queued are acknowledged first. So a refusal means that no
/// unacknowledged batch was counted.
async fn pump(
    Services { engine, draining, .. }: Services,
    mut binding: Binding<Write>,
    revoked: impl Future<Output = Error>,
    mut requests: Streaming<pb::StreamInsertRequest>,
    outbox: Outbox<pb::StreamInsertResponse>,
) -> Result<(), Status> {
    let has_refused = Arc::new(AtomicBool::new(false));
    // Each batch's acknowledgement, and the estimates that it asked for. A repeat may be answered with none.
    let (mut unacknowledged, mut estimates_owed) = (VecDeque::new(), 0);
    let (mut draining, mut revoked) = (pin!(draining.cancelled()), pin!(revoked));
    let mut ending = None;
    loop {
        let may_read =
            ending.is_none() && unacknowledged.len() < MAX_UNACKNOWLEDGED && estimates_owed < MAX_BATCH_KEYS;
        tokio::select! {
            biased;
            Some(first) = OptionFuture::from(unacknowledged.front_mut().map(|(first, _)| first)) => {
                let (mut ready, mut replies): (Option<Result<Inserted, Error>>, _) = (Some(first), Vec::new());
                while let Some(Ok(inserted)) = ready {
                    replies.push(pb::StreamInsertResponse { insert: Some(inserted.into()) });
                    estimates_owed -= unacknowledged.pop_front().map_or(0, |(_, estimates)| estimates);
                    ready = unacknowledged.front_mut().and_then(|(next, _)| FutureExt::now_or_never(next));
                }
                outbox.send_all(replies).await?;
                ready.transpose()?;
            }
            () = &mut draining, if ending.is_none() => ending = Some(Err(Error::Closing.into())),
            error = &mut revoked, if ending.is_none() => ending = Some(Err(error.into())),
            request = requests.message(), if may_read => {
                let queueing = async {
                    let Some(request) = request? else { return Ok(false) };
                    let mut request = request.insert.unwrap_or_default();
                    let pass = binding.pass(&engine, std::mem::take(&mut request.name))?;
                    let insert = Insert { stream_has_refused: Some(has_refused.clone()), ..parse_insert(request)? };
                    let estimates = if insert.wants_estimates { insert.batch.len() } else { 0 };
                    // Queueing may wait long for the tenant's rate, and nothing is queued until it returns.
                    let acknowledgement = tokio::select! {
                        biased;
                        queued = engine.insert(pass, insert) => queued?,
                        error = &mut revoked => return Err(error.into()),
                    };
                    unacknowledged.push_back((acknowledgement, estimates));
                    estimates_owed += estimates;
                    Ok::<_, Status>(true)
                };
                ending = queueing.await.map_or_else(|status| Some(Err(status)), |goes_on| (!goes_on).then_some(Ok(())));
            }
            else => return ending.unwrap_or(Ok(())),
        }
    }
}
