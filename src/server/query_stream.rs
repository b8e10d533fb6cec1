//! `StreamQuery`: batches are answered in order, and answers that are ready together leave together.

use std::sync::Arc;

use futures_util::{FutureExt, Stream, StreamExt, stream};
use tonic::{Status, Streaming};

use super::binding::Binding;
use super::outbox::{self, Outbox, Replies};
use super::{Reply, Services};
use crate::engine::access::{Caller, Read};
use crate::engine::cluster::Freshness;
use crate::engine::{Engine, Error, Urgency};
use crate::wire::{self, pb};

/// Answers are sent once they are for this many keys, counting one more for each batch.
const MAX_HELD_KEYS: usize = 8192;
/// HTTP/2's window bounds their bytes.
const MAX_WAITING: usize = 256;

type Message = Result<pb::StreamQueryRequest, Status>;

pub fn run(
    services: Services,
    caller: Caller,
    freshness: Freshness,
    requests: Streaming<pb::StreamQueryRequest>,
) -> Reply<Replies<pb::StreamQueryResponse>> {
    let stream = caller.open_stream()?;
    let requests = match freshness {
        Freshness::Current => caught_up(services.engine.clone(), requests).boxed().left_stream(),
        Freshness::Stale => requests.right_stream(),
    };
    Ok(outbox::stream(services.stall_timeout, stream, |outbox, stream| {
        pump(services, Binding::new(caller, stream), requests, outbox)
    }))
}

/// In a cluster each batch sees every write acknowledged before it came. Those that come together wait together.
fn caught_up(engine: Arc<Engine>, requests: impl Stream<Item = Message>) -> impl Stream<Item = Message> {
    let wait = move |group: Vec<Message>| {
        let engine = engine.clone();
        async move {
            engine.catch_up(Freshness::Current).await.map_or_else(|error| vec![Err(error.into())], |()| group)
        }
    };
    requests.ready_chunks(MAX_WAITING).then(wait).flat_map(stream::iter)
}

async fn pump(
    Services { engine, draining, .. }: Services,
    mut binding: Binding<Read>,
    mut requests: impl Stream<Item = Message> + Unpin,
    outbox: Outbox<pb::StreamQueryResponse>,
) -> Result<(), Status> {
    let mut draining = std::pin::pin!(draining.cancelled());
    let (mut held, mut held_keys) = (Vec::new(), 0);
    loop {
        let answering = async {
            let request = tokio::select! {
                biased;
                () = &mut draining => return Err(Error::Closing.into()),
                request = requests.next() => request.transpose()?,
            };
            let Some(request) = request else { return Ok::<_, Status>(None) };
            let pb::QueryRequest { name, batch, period } = request.query.unwrap_or_default();
            let (pass, batch) = (binding.pass(&engine, name)?, batch.unwrap_or_default().into_batch()?);
            Ok(Some((
                batch.len(),
                engine.query::<wire::Packer>(pass, batch, wire::period(period)?, Urgency::Stream).await?,
            )))
        };
        let mut answering = std::pin::pin!(answering);
        let ready = (held_keys < MAX_HELD_KEYS).then(|| answering.as_mut().now_or_never()).flatten();
        // Nothing is held back while the next answer is waited for, nor by the end of the stream.
        if !matches!(ready, Some(Ok(Some(_)))) {
            outbox.send_all(std::mem::take(&mut held)).await?;
            held_keys = 0;
        }
        let answered = match ready {
            Some(answered) => answered,
            None => answering.await,
        };
        let Some((keys, estimates)) = answered? else { return Ok(()) };
        held_keys += keys + 1;
        held.push(pb::StreamQueryResponse {
            query: Some(pb::QueryResponse { estimates: Some(estimates.into()) }),
        });
    }
}
