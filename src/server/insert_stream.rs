//! `StreamInsert`: batches are queued as they come, so that many share an fsync, and acknowledged in order.

use std::collections::VecDeque;
use std::sync::Arc;
use std::sync::atomic::AtomicBool;

use futures_util::FutureExt;
use futures_util::future::OptionFuture;
use tonic::{Status, Streaming};

use super::binding::Binding;
use super::outbox::{self, Outbox, Replies};
use super::sketch_service::parse_insert;
use super::{Reply, Services};
use crate::api::pb;
use crate::engine::access::{Caller, Write};
use crate::engine::{Error, Insert};
use crate::resource::MAX_BATCH_KEYS;

/// Reading pauses while this many batches are unacknowledged, or a full batch of estimates is.
const MAX_UNACKNOWLEDGED: usize = 256;

pub fn run(
    services: Services,
    caller: Caller,
    requests: Streaming<pb::StreamInsertRequest>,
) -> Reply<Replies<pb::StreamInsertResponse>> {
    let stream = caller.open_stream()?;
    Ok(outbox::stream(services.stall_timeout, stream, |outbox, stream| {
        pump(services, Binding::new(caller, stream), requests, outbox)
    }))
}

async fn pump(
    Services { engine, draining, .. }: Services,
    mut binding: Binding<Write>,
    mut requests: Streaming<pb::StreamInsertRequest>,
    outbox: Outbox<pb::StreamInsertResponse>,
) -> Result<(), Status> {
    let has_refused = Arc::new(AtomicBool::new(false));
    let (mut unacknowledged, mut estimates_owed) = (VecDeque::new(), 0);
    let mut draining = std::pin::pin!(draining.cancelled());
    // Once set, what is already queued is still acknowledged first.
    let mut ending = None;
    loop {
        let may_read =
            ending.is_none() && unacknowledged.len() < MAX_UNACKNOWLEDGED && estimates_owed < MAX_BATCH_KEYS;
        tokio::select! {
            biased;
            Some(first) = OptionFuture::from(unacknowledged.front_mut()) => {
                let (mut ready, mut replies): (Option<Result<crate::resource::Inserted, Error>>, _) = (Some(first), Vec::new());
                while let Some(Ok(inserted)) = ready {
                    estimates_owed -= inserted.estimates.len();
                    replies.push(pb::StreamInsertResponse { insert: Some(inserted.into()) });
                    unacknowledged.pop_front();
                    ready = unacknowledged.front_mut().and_then(FutureExt::now_or_never);
                }
                outbox.send_all(replies).await?;
                ready.transpose()?;
            }
            () = &mut draining, if ending.is_none() => ending = Some(Err(Error::Closing.into())),
            request = requests.message(), if may_read => {
                let queueing = async {
                    let Some(request) = request? else { return Ok(false) };
                    let mut request = request.insert.unwrap_or_default();
                    let pass = binding.pass(&engine, std::mem::take(&mut request.name))?;
                    let insert = Insert { stream_has_refused: Some(has_refused.clone()), ..parse_insert(request)? };
                    estimates_owed += if insert.wants_estimates { insert.batch.len() } else { 0 };
                    unacknowledged.push_back(engine.insert(pass, insert).await?);
                    Ok::<_, Status>(true)
                };
                ending = queueing.await.map_or_else(|status| Some(Err(status)), |goes_on| (!goes_on).then_some(Ok(())));
            }
            else => return ending.unwrap_or(Ok(())),
        }
    }
}
