//! A stream of replies fed by its own task, which gives up on a caller that stops reading.

use std::pin::Pin;
use std::task::{Context, Poll, ready};
use std::time::Duration;

use futures_util::Stream;
use tokio::sync::mpsc::{self, error::SendTimeoutError};
use tonic::{Response, Status};
use tracing::Instrument;

use super::status;
use crate::engine::access::OpenStream;

/// Replies that are ready together come as one group, and so leave in one write.
pub struct Replies<T> {
    groups: mpsc::Receiver<Result<Vec<T>, Status>>,
    group: std::vec::IntoIter<T>,
}

impl<T: Unpin> Stream for Replies<T> {
    type Item = Result<T, Status>;

    fn poll_next(mut self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<Option<Self::Item>> {
        while self.group.len() == 0
            && let Some(group) = ready!(self.groups.poll_recv(context))
        {
            self.group = group?.into_iter();
        }
        Poll::Ready(self.group.next().map(Ok))
    }
}

pub struct Outbox<T> {
    sender: mpsc::Sender<Result<Vec<T>, Status>>,
    stall_timeout: Duration,
}

impl<T> Outbox<T> {
    /// Waits until a reply could be sent at once, so that it can be made as late as possible.
    pub async fn drained(&self) -> Result<(), Status> {
        let room = tokio::time::timeout(self.stall_timeout, self.sender.reserve()).await;
        room.map(drop).map_err(|_| status::stalled(self.stall_timeout, "read a reply"))
    }

    pub async fn send(&self, reply: T) -> Result<(), Status> {
        self.send_all(vec![reply]).await
    }

    pub async fn send_all(&self, replies: Vec<T>) -> Result<(), Status> {
        if replies.is_empty() {
            return Ok(());
        }
        // Without the cost of a timer, as there is nearly always room.
        if let Ok(room) = self.sender.try_reserve() {
            room.send(Ok(replies));
            return Ok(());
        }
        self.sender.send_timeout(Ok(replies), self.stall_timeout).await.map_err(|error| match error {
            SendTimeoutError::Timeout(_) => status::stalled(self.stall_timeout, "read a reply"),
            SendTimeoutError::Closed(_) => Status::cancelled("the caller went away"),
        })
    }
}

/// Runs `feed` until it ends, the caller goes away, or its token is revoked.
pub fn stream<T, F>(
    stall_timeout: Duration,
    stream: OpenStream,
    feed: impl FnOnce(Outbox<T>, OpenStream) -> F,
) -> Response<Replies<T>>
where
    T: Send + 'static,
    F: Future<Output = Result<(), Status>> + Send + 'static,
{
    let revoked = stream.revoked();
    spawn(stall_timeout, |outbox| {
        let feeding = feed(outbox, stream);
        async move {
            tokio::select! {
                fed = feeding => fed,
                error = revoked => Err(error.into()),
            }
        }
    })
}

/// Runs `feed` until it ends or the caller goes away. It must itself end when the token is revoked.
pub fn spawn<T, F>(stall_timeout: Duration, feed: impl FnOnce(Outbox<T>) -> F) -> Response<Replies<T>>
where
    T: Send + 'static,
    F: Future<Output = Result<(), Status>> + Send + 'static,
{
    let (sender, receiver) = mpsc::channel(2);
    // Set aside so that a failure is never mistaken for a clean end.
    let last_word = sender.clone().try_reserve_owned();
    let feeding = feed(Outbox { sender: sender.clone(), stall_timeout });
    let running = async move {
        let fed = tokio::select! {
            fed = feeding => fed,
            () = sender.closed() => Ok(()),
        };
        if let (Err(status), Ok(last_word)) = (fed, last_word) {
            last_word.send(Err(status));
        }
    };
    tokio::spawn(running.in_current_span());
    Response::new(Replies { groups: receiver, group: Vec::new().into_iter() })
}
