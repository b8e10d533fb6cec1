//! Telling callers why, while a server of a cluster waits for NATS before it can start. They would otherwise sit in
//! the listener's queue until they time out.

use std::convert::Infallible;

use tokio::net::TcpListener;
use tokio_util::sync::CancellationToken;

use crate::cluster::{Obstacle, Readiness};
use crate::error::Error;
use crate::frontend::connection::{self, Acceptor, CurrentTls, Protocol};
use crate::frontend::main_port;

/// Refuses every call from when the server first has to wait. Its connections are closed when this is dropped.
pub async fn refuse_calls(
    listener: &TcpListener,
    readiness: Option<Readiness>,
    tls: Option<CurrentTls>,
    acceptor: impl Fn(&CancellationToken) -> Acceptor,
) -> Infallible {
    if let Some(readiness) = readiness {
        let _ = readiness
            .subscribe()
            .wait_for(|obstacles| obstacles.contains_key(&Obstacle::NoNats))
            .await
            .map(drop);
        let hang_up = CancellationToken::new();
        let _closing = hang_up.clone().drop_guard();
        let connections = connection::open(acceptor(&hang_up).sockets(listener, Protocol::Http), tls);
        main_port::refuse_all(connections, move || {
            Error::NotReady(readiness.reason().unwrap_or_default()).into()
        })
        .await;
    }
    std::future::pending().await
}
