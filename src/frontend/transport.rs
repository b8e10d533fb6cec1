//! HTTP/1.1 and HTTP/2 on one connection. On the main port, gRPC and the HTTP API share it.

use std::convert::Infallible;
use std::pin::pin;
use std::sync::Arc;
use std::time::Duration;

use futures_util::future::BoxFuture;
use hyper::body::Incoming;
use hyper_util::rt::{TokioExecutor, TokioIo, TokioTimer};
use hyper_util::server::conn::auto;
use tokio_util::sync::CancellationToken;
use tonic::body::Body;

use super::connection::Connection;
use super::frames::Frames;
use crate::service::{Origin, WINDOW_BYTES};

const MAX_CALLS_PER_CONNECTION: u32 = 512;
/// Calls that are cancelled before the server gets to them, as when many deadlines pass at once. A connection gives up
/// its thread long before it has read this many real calls.
const MAX_EARLY_RESETS: usize = 8192;
const WIDE_FRAME_BYTES: u32 = 256 << 10;
const KEEPALIVE: Duration = Duration::from_secs(30);
/// The limit on a URL with its headers. In HTTP/1.1 it is also the size of the buffer that a connection keeps.
const MAX_HEAD_BYTES: u32 = 16 << 10;
/// HTTP/1.1 has no pings. Clients commonly give up an idle connection sooner, so they do not find it closed.
const HTTP1_IDLE_TIMEOUT: Duration = Duration::from_secs(120);

pub type Responding = BoxFuture<'static, Result<http::Response<Body>, Infallible>>;
pub type Handler = Arc<dyn Fn(http::Request<Frames>) -> Responding + Send + Sync>;

/// The calls of one connection.
struct Calls {
    handler: Handler,
    origin: Arc<Origin>,
}

impl hyper::service::Service<http::Request<Incoming>> for Calls {
    type Response = http::Response<Body>;
    type Error = Infallible;
    type Future = Responding;

    fn call(&self, request: http::Request<Incoming>) -> Responding {
        (self.handler)(request.map(|body| Frames::new(body, &self.origin)))
    }
}

/// Serves the connection until `shutdown`, and then until its calls have ended.
pub async fn serve(connection: Connection, handler: Handler, shutdown: CancellationToken) {
    let origin = connection.origin.clone();
    let mut settings = auto::Builder::new(TokioExecutor::new());
    settings
        .http1()
        .timer(TokioTimer::new())
        .header_read_timeout(HTTP1_IDLE_TIMEOUT)
        .max_buf_size(MAX_HEAD_BYTES as usize)
        // Otherwise a reply may be copied into a buffer that nobody is charged for.
        .writev(true);
    settings
        .http2()
        .timer(TokioTimer::new())
        .max_concurrent_streams(MAX_CALLS_PER_CONNECTION)
        .max_header_list_size(MAX_HEAD_BYTES)
        .initial_stream_window_size(WINDOW_BYTES / 2)
        .initial_connection_window_size(WINDOW_BYTES)
        .max_frame_size(origin.seat.is_wide().then_some(WIDE_FRAME_BYTES))
        .max_pending_accept_reset_streams(MAX_EARLY_RESETS)
        // Each refused upload ends in such a reset, and a long-lived connection may see any number of those.
        .max_local_error_reset_streams(None)
        .keep_alive_interval(KEEPALIVE)
        .keep_alive_timeout(KEEPALIVE);
    let mut serving = pin!(settings.serve_connection(TokioIo::new(connection), Calls { handler, origin }));
    let served = match shutdown.run_until_cancelled(serving.as_mut()).await {
        Some(served) => served,
        None => {
            serving.as_mut().graceful_shutdown();
            serving.await
        }
    };
    if let Err(error) = served {
        tracing::trace!(%error, "a connection ended");
    }
}
