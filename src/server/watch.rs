//! `WatchTopK`: the list is looked at every so often, and sent when it differs from the last one sent.
//!
//! Nothing is queued for a watcher that reads slowly. It just sees fewer lists.

use std::time::Duration;

use prost::Message;
use tonic::{Response, Status};

use super::Services;
use super::outbox::{self, Replies};
use crate::engine::Error;
use crate::engine::access::Caller;
use crate::engine::cluster::Freshness;
use crate::wire::{self, Invalid, pb};

const DEFAULT_INTERVAL: Duration = Duration::from_secs(1);
const MIN_INTERVAL: Duration = Duration::from_millis(50);
const MAX_INTERVAL: Duration = Duration::from_secs(3600);

pub async fn run(
    Services { engine, draining, stall_timeout }: Services,
    caller: Caller,
    freshness: Freshness,
    request: pb::WatchTopKRequest,
) -> Result<Response<Replies<pb::WatchTopKResponse>>, Status> {
    let (name, query) = wire::top_query(request.top.unwrap_or_default())?;
    let pass = engine.permit(&caller, name)?;
    let interval = wire::duration("interval", request.interval)?.unwrap_or(DEFAULT_INTERVAL);
    if !(MIN_INTERVAL..=MAX_INTERVAL).contains(&interval) {
        return Err(Invalid::new("interval", "it must be from 50 ms to 1 hour").into());
    }
    let stream = pass.open_stream()?;
    let slot = pass.shares().watchers.reserve(1).ok_or(Error::Overloaded("watchers"))?;
    // A question that cannot be answered fails the call itself.
    let mut list = engine.top(&pass, query).await?;
    Ok(outbox::stream(stall_timeout, stream, move |outbox, stream| async move {
        let (_held, mut last_sent) = ((slot, stream), None);
        loop {
            let top = pb::TopKResponse::from(list);
            let fingerprint = xxhash_rust::xxh3::xxh3_128(&top.encode_to_vec());
            if last_sent.replace(fingerprint) != Some(fingerprint) {
                outbox.send(pb::WatchTopKResponse { top: Some(top) }).await?;
            }
            draining.run_until_cancelled(tokio::time::sleep(interval)).await.ok_or(Error::Closing)?;
            outbox.drained().await?;
            engine.catch_up(freshness).await?;
            list = engine.top(&pass, query).await?;
        }
    }))
}
