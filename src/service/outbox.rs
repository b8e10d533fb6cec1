//! A stream of replies that is fed by its own task, which gives up on a caller that stops reading.

use std::pin::Pin;
use std::task::{self, Poll, ready};

use futures_util::{FutureExt, Stream, StreamExt};
use tokio::sync::mpsc::{self, error::SendTimeoutError};
use tracing::Instrument;

use super::call::Context;
use crate::error::{Code, Refusal};

/// Replies that are ready together come as one group, and so leave in one write.
pub struct Replies<T> {
    groups: mpsc::Receiver<Result<Vec<T>, Refusal>>,
    group: std::vec::IntoIter<T>,
}

impl<T: Unpin> Stream for Replies<T> {
    type Item = Result<T, Refusal>;

    fn poll_next(mut self: Pin<&mut Self>, context: &mut task::Context<'_>) -> Poll<Option<Self::Item>> {
        while self.group.len() == 0
            && let Some(group) = ready!(self.groups.poll_recv(context))
        {
            self.group = group?.into_iter();
        }
        Poll::Ready(self.group.next().map(Ok))
    }
}

pub struct Outbox<T> {
    sender: mpsc::Sender<Result<Vec<T>, Refusal>>,
    context: Context,
}

impl<T> Outbox<T> {
    fn stalled(&self) -> Refusal {
        self.context.origin().stalled("read a reply").into()
    }

    /// Waits until a reply could be sent at once, so that it can be made as late as possible.
    pub async fn drained(&self) -> Result<(), Refusal> {
        let room = tokio::time::timeout(self.context.origin().stall_timeout, self.sender.reserve()).await;
        room.map(drop).map_err(|_| self.stalled())
    }

    pub async fn send(&self, reply: T) -> Result<(), Refusal> {
        self.send_all(vec![reply]).await
    }

    pub async fn send_all(&self, replies: Vec<T>) -> Result<(), Refusal> {
        if replies.is_empty() {
            return Ok(());
        }
        // There is nearly always room, and this saves setting a timer.
        if let Ok(room) = self.sender.try_reserve() {
            room.send(Ok(replies));
            return Ok(());
        }
        self.sender.send_timeout(Ok(replies), self.context.origin().stall_timeout).await.map_err(|error| {
            match error {
                SendTimeoutError::Timeout(_) => self.stalled(),
                SendTimeoutError::Closed(_) => Refusal::plain(Code::Cancelled, "the caller went away"),
            }
        })
    }

    /// Sends each of these replies, up to their end or their first error.
    pub async fn send_each(&self, replies: impl Stream<Item = Result<T, Refusal>>) -> Result<(), Refusal> {
        let mut replies = std::pin::pin!(replies);
        while let Some(reply) = replies.next().await {
            self.send(reply?).await?;
        }
        Ok(())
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
    Replies { groups: receiver, group: Vec::new().into_iter() }
}
