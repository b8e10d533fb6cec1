//! A layer that bounds the bytes in flight, in both directions.
//!
//! A gRPC message announces its length in a five-byte prefix. The gate reads that before anything is
//! buffered, and a call holds room for its longest message until it ends. A reply holds room until it has
//! left for the socket. When there is no room the call is refused rather than queued, since calls that wait
//! would use up the connection's window and starve the calls that they wait for.

use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll, ready};

use bytes::Bytes;
use futures_util::future::BoxFuture;
use http_body::{Body as HttpBody, Frame, SizeHint};
use parking_lot::Mutex;
use tokio::task::AbortHandle;
use tokio::time::Sleep;
use tonic::Status;
use tonic::body::Body;
use tower::{Layer, Service};

use super::connection::Peer;
use super::status;
use crate::engine::access::Caller;
use crate::engine::{Budget, Engine, Error, Reservation};
use crate::resource::MAX_MESSAGE_BYTES;

/// For health watches, which need no token.
const MAX_ANONYMOUS_BYTES: u64 = 16 << 20;
/// For messages that carry neither keys nor a file.
const MAX_SMALL_MESSAGE_BYTES: u64 = 128 << 10;
const BULK_METHODS: [&str; 7] =
    ["/Insert", "/StreamInsert", "/Query", "/StreamQuery", "/CreateSketch", "/ImportSketch", "/PushModel"];
/// What tonic's buffers take for any call. Shorter messages and replies are covered by it.
const CALL_BYTES: u64 = 16 << 10;
pub const PREFIX_BYTES: usize = 5;

#[derive(Clone)]
pub struct GateLayer {
    engine: Arc<Engine>,
    anonymous: Budget,
}

impl GateLayer {
    pub fn new(engine: Arc<Engine>) -> Self {
        Self { engine, anonymous: Budget::new(MAX_ANONYMOUS_BYTES) }
    }
}

impl<S> Layer<S> for GateLayer {
    type Service = Gate<S>;

    fn layer(&self, inner: S) -> Gate<S> {
        Gate { inner, layer: self.clone() }
    }
}

#[derive(Clone)]
pub struct Gate<S> {
    inner: S,
    layer: GateLayer,
}

/// Bytes counted against both the connection and the caller's share of the server.
type Room = [Reservation; 2];

struct Call {
    server: Budget,
    peer: Peer,
    /// The longest message so far, and its room.
    held: Mutex<(u64, Option<Room>)>,
}

impl Call {
    fn make_room(&self, bytes: u64) -> Result<(), Status> {
        let mut held = self.held.lock();
        if bytes > held.0 {
            held.1 = None;
            let of_peer = self
                .peer
                .in_flight
                .reserve(bytes)
                .ok_or(Error::Overloaded("bytes in flight on one connection"))?;
            *held = (
                bytes,
                Some([of_peer, self.server.reserve(bytes).ok_or(Error::Overloaded("bytes in flight"))?]),
            );
        }
        Ok(())
    }
}

impl<S> Service<http::Request<Body>> for Gate<S>
where
    S: Service<http::Request<Body>, Response = http::Response<Body>>,
    S::Future: Send + 'static,
{
    type Response = S::Response;
    type Error = S::Error;
    type Future = BoxFuture<'static, Result<S::Response, S::Error>>;

    fn poll_ready(&mut self, context: &mut Context<'_>) -> Poll<Result<(), S::Error>> {
        self.inner.poll_ready(context)
    }

    fn call(&mut self, request: http::Request<Body>) -> Self::Future {
        let Some(peer) = request.extensions().get::<Peer>().cloned() else {
            return Box::pin(async { Ok(Status::internal("the connection is unknown").into_http()) });
        };
        let path = request.uri().path();
        let is_bulk = BULK_METHODS.iter().any(|method| path.ends_with(method));
        let server = match request.extensions().get::<Caller>() {
            Some(caller) => self.layer.engine.shares_of(caller).in_flight.clone(),
            // An overloaded server is not a dead one, so health checks are limited only by their connection.
            None if path.ends_with("/Check") => Budget::new(CALL_BYTES),
            None => self.layer.anonymous.clone(),
        };
        let call = Arc::new(Call { server, peer, held: Mutex::default() });
        if let Err(status) = call.make_room(CALL_BYTES) {
            return Box::pin(async { Ok(status.into_http()) });
        }
        let limit = if is_bulk { MAX_MESSAGE_BYTES as u64 } else { MAX_SMALL_MESSAGE_BYTES };
        let metered = |body| {
            Body::new(Incoming {
                body,
                call: call.clone(),
                limit,
                prefix: [0; PREFIX_BYTES],
                prefix_len: 0,
                left: 0,
                deadline: None,
            })
        };
        let response = self.inner.call(request.map(metered));
        Box::pin(async move { Ok(response.await?.map(|body| Body::new(Outgoing { body, call }))) })
    }
}

struct Incoming {
    body: Body,
    call: Arc<Call>,
    limit: u64,
    prefix: [u8; PREFIX_BYTES],
    prefix_len: usize,
    /// Of the current message.
    left: usize,
    /// Set while a message that has begun is waited for.
    deadline: Option<Pin<Box<Sleep>>>,
}

impl Incoming {
    fn follow(&mut self, mut data: &[u8]) -> Result<(), Status> {
        loop {
            let skipped = self.left.min(data.len());
            self.left -= skipped;
            if skipped > 0 && self.left == 0 {
                self.deadline = None;
            }
            let Some((&byte, rest)) = data[skipped..].split_first() else { return Ok(()) };
            (self.prefix[self.prefix_len], data) = (byte, rest);
            self.prefix_len = (self.prefix_len + 1) % PREFIX_BYTES;
            if self.prefix_len == 0 {
                let [_compressed, len @ ..] = self.prefix;
                let len = u64::from(u32::from_be_bytes(len));
                if len > self.limit {
                    return Err(status::message_too_large(len, self.limit));
                }
                self.call.make_room(len)?;
                self.left = len as usize;
            }
        }
    }
}

impl HttpBody for Incoming {
    type Data = Bytes;
    type Error = Status;

    fn poll_frame(
        mut self: Pin<&mut Self>,
        context: &mut Context<'_>,
    ) -> Poll<Option<Result<Frame<Bytes>, Status>>> {
        let polled = Pin::new(&mut self.body).poll_frame(context);
        match &polled {
            Poll::Ready(Some(Ok(frame))) => self.follow(frame.data_ref().map_or(&[], Bytes::as_ref))?,
            Poll::Pending if self.left > 0 => {
                let timeout = self.call.peer.stall_timeout;
                ready!(
                    self.deadline
                        .get_or_insert_with(|| Box::pin(tokio::time::sleep(timeout)))
                        .as_mut()
                        .poll(context)
                );
                return Poll::Ready(Some(Err(status::stalled(timeout, "send a message"))));
            }
            _ => {}
        }
        polled
    }
}

struct Outgoing {
    body: Body,
    call: Arc<Call>,
}

/// A reply that HTTP/2 still holds. If that lasts, only closing the connection can free it.
struct Unsent {
    data: Bytes,
    watchdog: AbortHandle,
    _room: Room,
}

impl Unsent {
    fn track(data: Bytes, call: &Call) -> Bytes {
        let len = data.len() as u64;
        if len <= CALL_BYTES {
            return data;
        }
        let (hang_up, timeout) = (call.peer.hang_up.clone(), call.peer.stall_timeout);
        let watchdog = tokio::spawn(async move {
            tokio::time::sleep(timeout).await;
            hang_up.cancel();
        });
        let room = [call.peer.in_flight.overdraw(len), call.server.overdraw(len)];
        Bytes::from_owner(Self { data, watchdog: watchdog.abort_handle(), _room: room })
    }
}

impl AsRef<[u8]> for Unsent {
    fn as_ref(&self) -> &[u8] {
        &self.data
    }
}

impl Drop for Unsent {
    fn drop(&mut self) {
        self.watchdog.abort();
    }
}

impl HttpBody for Outgoing {
    type Data = Bytes;
    type Error = Status;

    fn poll_frame(
        mut self: Pin<&mut Self>,
        context: &mut Context<'_>,
    ) -> Poll<Option<Result<Frame<Bytes>, Status>>> {
        Pin::new(&mut self.body)
            .poll_frame(context)
            .map_ok(|frame| frame.map_data(|data| Unsent::track(data, &self.call)))
    }

    fn is_end_stream(&self) -> bool {
        self.body.is_end_stream()
    }

    fn size_hint(&self) -> SizeHint {
        self.body.size_hint()
    }
}
