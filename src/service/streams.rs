//! What a caller streams to the server: waiting for it, and passing it on to another shard.

use std::sync::{Arc, OnceLock};

use futures_util::StreamExt;
use futures_util::future::BoxFuture;
use futures_util::stream::{self, BoxStream};

use super::call::{Context, Incoming};
use super::outbox::{Group, Outbox};
use crate::error::Refusal;

/// Another shard's replies that have arrived together are passed on together, up to this many.
const MAX_RELAYED_AT_ONCE: usize = 256;

/// What is known only once the first message of a stream has come, such as the name of its sketch.
pub type Opening<T> = BoxFuture<'static, Result<T, Refusal>>;

/// Waits for a message of a stream that may stay open for ever.
pub async fn unless_interrupted<T>(
    context: &Context,
    waiting: impl Future<Output = Result<T, Refusal>>,
) -> Result<T, Refusal> {
    tokio::select! {
        biased;
        error = context.interrupted() => Err(error.into()),
        outcome = waiting => outcome,
    }
}

/// Waits for a piece of an upload. An upload holds memory, so it may not pause for long.
pub async fn unless_stalled<T>(
    context: &Context,
    waiting: impl Future<Output = Result<T, Refusal>>,
) -> Result<T, Refusal> {
    tokio::select! {
        biased;
        error = context.revoked() => Err(error.into()),
        outcome = waiting => outcome,
        () = tokio::time::sleep(context.origin().stall_timeout) => Err(context.origin().stalled("send the next piece").into()),
    }
}

pub async fn next<T>(incoming: &mut Incoming<T>) -> Result<Option<T>, Refusal> {
    incoming.next().await.transpose()
}

/// The items up to the first error, and where that error will be found.
pub fn until_error<T: Send + 'static>(items: Incoming<T>) -> (BoxStream<'static, T>, Arc<OnceLock<Refusal>>) {
    let failure = Arc::new(OnceLock::new());
    let noting = failure.clone();
    (
        items
            .scan((), move |(), item| std::future::ready(item.map_err(|refusal| noting.set(refusal)).ok()))
            .boxed(),
        failure,
    )
}

/// Passes a two-way stream on to another shard, which `open` connects to, and its replies back.
///
/// If this server must end the stream, it ends it cleanly towards the other shard. That shard then still acknowledges
/// all that it has taken, and the caller gets the reason afterwards.
pub async fn forward<T: Send + 'static, R, F: Future<Output = Result<Incoming<R>, Refusal>>>(
    context: Context,
    incoming: Incoming<T>,
    open: impl FnOnce(BoxStream<'static, T>) -> F,
    outbox: Outbox<R>,
    bytes_of: fn(&R) -> u64,
) -> Result<(), Refusal> {
    context.admission().keep_longest_message();
    let items = stream::try_unfold((context.clone(), incoming), |(context, mut incoming)| async move {
        Ok(unless_interrupted(&context, next(&mut incoming)).await?.map(|item| (item, (context, incoming))))
    });
    let (items, failure) = until_error(items.boxed());
    let mut groups = open(items).await?.ready_chunks(MAX_RELAYED_AT_ONCE);
    while let Some(group) = groups.next().await {
        let mut refusal = None;
        let replies: Vec<_> =
            group.into_iter().map_while(|reply| reply.map_err(|error| refusal = Some(error)).ok()).collect();
        let room = vec![context.admission().reserve_reply(replies.iter().map(bytes_of).sum()).await?];
        outbox.send(Group { replies, room }).await?;
        refusal.map_or(Ok(()), Err)?;
    }
    failure.get().cloned().map_or(Ok(()), Err)
}
