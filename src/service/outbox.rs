//! A stream of replies that is fed by its own task, which gives up on a caller that stops reading.

use futures_util::stream::BoxStream;
use futures_util::{FutureExt, Stream, StreamExt};
use tokio::sync::mpsc::{self, error::SendTimeoutError};
use tokio_stream::wrappers::ReceiverStream;
use tracing::Instrument;

use super::call::Context;
use crate::budget::Permit;
use crate::error::{Code, Refusal};

pub type Replies<T> = BoxStream<'static, Result<Group<T>, Refusal>>;

/// Replies that are ready together, and so leave in one write.
pub struct Group<T> {
    pub replies: Vec<T>,
    /// What was reserved for them. A front end hands it in when it has encoded them.
    pub room: Vec<Permit>,
}

impl<T> Default for Group<T> {
    fn default() -> Self {
        Self { replies: Vec::new(), room: Vec::new() }
    }
}

pub struct Outbox<T> {
    sender: mpsc::Sender<Result<Group<T>, Refusal>>,
    context: Context,
}

impl<T> Outbox<T> {
    fn stalled(&self) -> Refusal {
        self.context.origin().stalled("read a reply").into()
    }

    /// Waits until a reply of this size could be sent at once, so that it can be made as late as possible.
    pub async fn reserve(&self, bytes: u64) -> Result<Permit, Refusal> {
        let place = tokio::time::timeout(self.context.origin().stall_timeout, self.sender.reserve()).await;
        drop(place.map_err(|_| self.stalled())?);
        Ok(self.context.admission().reserve_reply(bytes).await?)
    }

    pub async fn send(&self, group: Group<T>) -> Result<(), Refusal> {
        if group.replies.is_empty() {
            return Ok(());
        }
        // There is nearly always a place, and this saves setting a timer.
        if let Ok(place) = self.sender.try_reserve() {
            place.send(Ok(group));
            return Ok(());
        }
        self.sender.send_timeout(Ok(group), self.context.origin().stall_timeout).await.map_err(|error| {
            match error {
                SendTimeoutError::Timeout(_) => self.stalled(),
                SendTimeoutError::Closed(_) => Refusal::plain(Code::Cancelled, "the caller went away"),
            }
        })
    }

    pub async fn send_one(&self, reply: T, room: Permit) -> Result<(), Refusal> {
        self.send(Group { replies: vec![reply], room: vec![room] }).await
    }

    /// Sends each of these replies, none longer than `bytes`, up to their end or their first error.
    pub async fn send_each(
        &self,
        bytes: u64,
        replies: impl Stream<Item = Result<T, Refusal>>,
    ) -> Result<(), Refusal> {
        let mut replies = std::pin::pin!(replies);
        loop {
            let room = self.reserve(bytes).await?;
            let Some(reply) = replies.next().await else { return Ok(()) };
            self.send_one(reply?, room).await?;
        }
    }
}

/// Runs `feed` until it ends, the caller goes away, or the caller's token is revoked.
pub fn spawn<T, F>(context: Context, feed: impl FnOnce(Context, Outbox<T>) -> F) -> Replies<T>
where
    T: Send + 'static,
    F: Future<Output = Result<(), Refusal>> + Send + 'static,
{
    spawn_through_revocation(context, |context, outbox| {
        let feeding = feed(context.clone(), outbox);
        async move {
            tokio::select! {
                fed = feeding => fed,
                error = context.revoked() => Err(error.into()),
            }
        }
    })
}

/// Like [`spawn`], for a `feed` that still has replies to send when the token is revoked, and then ends by itself.
pub fn spawn_through_revocation<T, F>(
    context: Context,
    feed: impl FnOnce(Context, Outbox<T>) -> F,
) -> Replies<T>
where
    T: Send + 'static,
    F: Future<Output = Result<(), Refusal>> + Send + 'static,
{
    let (sender, receiver) = mpsc::channel(2);
    // One of the two places is kept for an error, so that a failure is never mistaken for a clean end.
    let place_for_error = sender.clone().try_reserve_owned();
    let feeding = feed(context.clone(), Outbox { sender: sender.clone(), context });
    let running = async move {
        let fed = tokio::select! {
            fed = feeding => fed,
            () = sender.closed() => Ok(()),
        };
        if let (Err(refusal), Ok(place)) = (fed, place_for_error) {
            place.send(Err(refusal));
        }
    };
    tokio::spawn(running.boxed().in_current_span());
    ReceiverStream::new(receiver).boxed()
}
