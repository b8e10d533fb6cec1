//! HTTP/2 on each connection.

use std::convert::Infallible;
use std::pin::pin;
use std::sync::Arc;
use std::time::Duration;

use futures_util::future::BoxFuture;
use hyper::body::Incoming;
use hyper::server::conn::http2;
use hyper_util::rt::{TokioExecutor, TokioIo, TokioTimer};
use tokio_util::sync::CancellationToken;
use tonic::body::Body;

use crate::frontend::connection::Connection;
use crate::service::{Origin, WINDOW_BYTES};

const MAX_CALLS_PER_CONNECTION: u32 = 512;
/// Calls that are cancelled before the server gets to them, as when many deadlines pass at once. A connection gives up
/// its thread long before it has read this many real calls.
const MAX_EARLY_RESETS: usize = 8192;
const WIDE_FRAME_BYTES: u32 = 256 << 10;
const KEEPALIVE: Duration = Duration::from_secs(30);

pub type Responding = BoxFuture<'static, Result<http::Response<Body>, Infallible>>;
pub type Handler = Arc<dyn Fn(&Arc<Origin>, http::Request<Incoming>) -> Responding + Send + Sync>;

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
        (self.handler)(&self.origin, request)
    }
}

/// Serves the connection until `shutdown`, and then until its calls have ended.
pub async fn serve(connection: Connection, handler: Handler, shutdown: CancellationToken) {
    let origin = connection.origin.clone();
    let mut settings = http2::Builder::new(TokioExecutor::new());
    settings
        .timer(TokioTimer::new())
        .max_concurrent_streams(MAX_CALLS_PER_CONNECTION)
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
