//! Telling callers why, while a server of a cluster waits for NATS before it can start. They would otherwise sit in
//! the listener's queue until they time out.

use std::convert::Infallible;
use std::time::Duration;

use tokio::net::TcpListener;
use tokio_util::sync::CancellationToken;
use tonic::Status;
use tonic::body::Body;

use super::connection;
use super::credentials::CurrentTls;
use crate::engine::Error;
use crate::engine::cluster::{Obstacle, Readiness};

/// Refuses every call from when the server first has to wait. Its connections are closed when this is dropped.
pub async fn refuse_calls(
    listener: &TcpListener,
    readiness: Option<Readiness>,
    tls: Option<CurrentTls>,
    stall_timeout: Duration,
) -> Infallible {
    if let Some(readiness) = readiness {
        let _ = readiness
            .subscribe()
            .wait_for(|obstacles| obstacles.contains_key(&Obstacle::NoNats))
            .await
            .map(drop);
        let refuse = tower::service_fn(move |_: http::Request<Body>| {
            let status = Status::from(Error::NotReady(readiness.reason().unwrap_or_default()));
            std::future::ready(Ok::<_, Infallible>(status.into_http::<Body>()))
        });
        let hang_up = CancellationToken::new();
        let _closing = hang_up.clone().drop_guard();
        let connections = connection::open(connection::accept(listener), tls, hang_up, stall_timeout);
        let server =
            tonic::transport::Server::builder().max_concurrent_streams(super::MAX_CALLS_PER_CONNECTION);
        let _ = server.serve_with_incoming(refuse, connections).await;
    }
    std::future::pending().await
}
