//! Accepting a limited number of connections, each of which the server can hang up on.

use std::io::{self, IoSlice};
use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll};
use std::time::Duration;

use futures_util::Stream;
use tokio::io::{AsyncRead, AsyncWrite, ReadBuf};
use tokio::net::{TcpListener, TcpStream};
use tokio::sync::{OwnedSemaphorePermit, Semaphore};
use tokio::time::Sleep;
use tokio_util::sync::{CancellationToken, WaitForCancellationFutureOwned};
use tonic::transport::server::Connected;

use crate::engine::Budget;

/// Further ones wait in the listener's queue.
const MAX_CONNECTIONS: usize = 1024;
/// What a connection may send that no handler has read yet.
pub const WINDOW_BYTES: u32 = 2 << 20;
/// One connection's part of the bytes in flight, so that no one caller can take them all.
const MAX_BYTES_IN_FLIGHT: u64 = 32 << 20;
/// The length of the greeting with which an HTTP/2 client begins.
const PREFACE_BYTES: usize = 24;

/// What every request knows of its connection.
#[derive(Clone)]
pub struct Peer {
    pub in_flight: Budget,
    pub hang_up: CancellationToken,
    pub stall_timeout: Duration,
}

pub struct Connection {
    stream: TcpStream,
    peer: Peer,
    hung_up: Pin<Box<WaitForCancellationFutureOwned>>,
    /// The bytes of the greeting still to come, and the time allowed. Keepalive starts only after it.
    greeting: Option<(usize, Pin<Box<Sleep>>)>,
    _slot: OwnedSemaphorePermit,
}

pub fn accept(
    listener: TcpListener,
    hang_up: CancellationToken,
    stall_timeout: Duration,
) -> impl Stream<Item = io::Result<Connection>> {
    let slots = Arc::new(Semaphore::new(MAX_CONNECTIONS));
    futures_util::stream::unfold(listener, move |listener| {
        let (slots, hang_up) = (slots.clone(), hang_up.child_token());
        async move {
            let slot = slots.acquire_owned().await.ok()?;
            let stream = loop {
                match listener
                    .accept()
                    .await
                    .and_then(|(stream, _)| stream.set_nodelay(true).map(|()| stream))
                {
                    Ok(stream) => break stream,
                    // Most likely the process is out of file descriptors, which passes.
                    Err(error) => {
                        tracing::warn!(%error, "could not accept a connection");
                        tokio::time::sleep(Duration::from_millis(100)).await;
                    }
                }
            };
            let connection = Connection {
                stream,
                hung_up: Box::pin(hang_up.clone().cancelled_owned()),
                peer: Peer { in_flight: Budget::new(MAX_BYTES_IN_FLIGHT), hang_up, stall_timeout },
                greeting: Some((PREFACE_BYTES, Box::pin(tokio::time::sleep(stall_timeout)))),
                _slot: slot,
            };
            Some((Ok(connection), listener))
        }
    })
}

impl Connection {
    /// Runs one operation, which instead of waiting fails if the server has hung up.
    fn poll<T>(
        &mut self,
        context: &mut Context<'_>,
        operation: impl FnOnce(Pin<&mut TcpStream>, &mut Context<'_>) -> Poll<io::Result<T>>,
    ) -> Poll<io::Result<T>> {
        let polled = operation(Pin::new(&mut self.stream), context);
        let mut is_over = || {
            self.hung_up.as_mut().poll(context).is_ready()
                || self
                    .greeting
                    .as_mut()
                    .is_some_and(|(_, deadline)| deadline.as_mut().poll(context).is_ready())
        };
        if polled.is_pending() && is_over() {
            Poll::Ready(Err(io::ErrorKind::ConnectionAborted.into()))
        } else {
            polled
        }
    }
}

impl Connected for Connection {
    type ConnectInfo = Peer;

    fn connect_info(&self) -> Peer {
        self.peer.clone()
    }
}

impl AsyncRead for Connection {
    fn poll_read(
        mut self: Pin<&mut Self>,
        context: &mut Context<'_>,
        buffer: &mut ReadBuf<'_>,
    ) -> Poll<io::Result<()>> {
        let before = buffer.filled().len();
        let polled = self.poll(context, |stream, context| stream.poll_read(context, buffer));
        self.greeting.take_if(|(left, _)| {
            *left = left.saturating_sub(buffer.filled().len() - before);
            *left == 0
        });
        polled
    }
}

impl AsyncWrite for Connection {
    fn poll_write(
        mut self: Pin<&mut Self>,
        context: &mut Context<'_>,
        bytes: &[u8],
    ) -> Poll<io::Result<usize>> {
        self.poll(context, |stream, context| stream.poll_write(context, bytes))
    }

    fn poll_write_vectored(
        mut self: Pin<&mut Self>,
        context: &mut Context<'_>,
        slices: &[IoSlice<'_>],
    ) -> Poll<io::Result<usize>> {
        self.poll(context, |stream, context| stream.poll_write_vectored(context, slices))
    }

    fn is_write_vectored(&self) -> bool {
        self.stream.is_write_vectored()
    }

    fn poll_flush(mut self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<io::Result<()>> {
        self.poll(context, TcpStream::poll_flush)
    }

    fn poll_shutdown(mut self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<io::Result<()>> {
        self.poll(context, TcpStream::poll_shutdown)
    }
}
