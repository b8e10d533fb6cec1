//! `StreamInsert`: batches are queued as they come, so that many share an fsync, and acknowledged in order.

use std::sync::Arc;
use std::sync::atomic::AtomicBool;

use futures_util::StreamExt;
use futures_util::stream::FuturesOrdered;
use tonic::{Status, Streaming};

use super::outbox::{self, Outbox, Replies};
use super::sketch_service::parse_insert;
use super::{Reply, Services};
use crate::api::{self, Invalid, pb};
use crate::engine::access::{Caller, OpenStream, Pass, Write};
use crate::engine::{Error, Insert};
use crate::resource::{MAX_BATCH_KEYS, Name};

/// Reading pauses while this many batches are unacknowledged, or a full batch of estimates is.
const MAX_UNACKNOWLEDGED: usize = 256;

pub fn run(
    services: Services,
    caller: Caller,
    requests: Streaming<pb::StreamInsertRequest>,
) -> Reply<Replies<pb::StreamInsertResponse>> {
    let stream = caller.open_stream()?;
    Ok(outbox::stream(services.stall_timeout, stream, |outbox, stream| {
        pump(services, caller, stream, requests, outbox)
    }))
}

async fn pump(
    Services { engine, draining, .. }: Services,
    caller: Caller,
    mut stream: OpenStream,
    mut requests: Streaming<pb::StreamInsertRequest>,
    outbox: Outbox<pb::StreamInsertResponse>,
) -> Result<(), Status> {
    let (mut bound_to, has_refused) = (None, Arc::new(AtomicBool::new(false)));
    let (mut unacknowledged, mut estimates_owed) = (FuturesOrdered::new(), 0);
    let mut draining = std::pin::pin!(draining.cancelled());
    // Once set, what is already queued is still acknowledged first.
    let mut ending = None;
    loop {
        let may_read =
            ending.is_none() && unacknowledged.len() < MAX_UNACKNOWLEDGED && estimates_owed < MAX_BATCH_KEYS;
        tokio::select! {
            biased;
            Some(outcome) = unacknowledged.next() => {
                let inserted: crate::resource::Inserted = outcome?;
                estimates_owed -= inserted.estimates.len();
                outbox.send(pb::StreamInsertResponse { insert: Some(inserted.into()) }).await?;
            }
            () = &mut draining, if ending.is_none() => ending = Some(Err(Error::Closing.into())),
            request = requests.message(), if may_read => {
                let queueing = async {
                    let Some(request) = request? else { return Ok(false) };
                    let mut request = request.insert.unwrap_or_default();
                    let pass = bind(&mut bound_to, std::mem::take(&mut request.name), |name| {
                        let pass = engine.permit(&caller, name)?;
                        stream.bind(&pass).map(|()| pass)
                    })?;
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

/// The first batch names the stream's sketch.
fn bind(
    bound_to: &mut Option<(String, Pass<Write>)>,
    resource: String,
    permit: impl FnOnce(Name) -> Result<Pass<Write>, Error>,
) -> Result<&Pass<Write>, Status> {
    if let Some((first, _)) = bound_to
        && !resource.is_empty()
        && resource != *first
    {
        return Err(Invalid::new("name", "all batches of a stream must go to one sketch").into());
    }
    match bound_to {
        Some((_, pass)) => Ok(pass),
        None => {
            let pass = permit(api::sketch_name("name", &resource)?)?;
            Ok(&bound_to.insert((resource, pass)).1)
        }
    }
}
