//! Plain HTTP for probes and Prometheus: `/livez` and `/metrics` answer from the start, and `/readyz` while calls are
//! served. The console is here too.

use std::io;
use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use axum::extract::connect_info::Connected;
use axum::response::IntoResponse;
use axum::routing::get;
use axum::serve::IncomingStream;
use futures_util::StreamExt;
use futures_util::stream::BoxStream;
use http::StatusCode;
use prometheus::{Registry, TextEncoder};
use tokio::net::TcpListener;
use tokio::task::JoinSet;
use tokio_util::sync::CancellationToken;

use crate::cluster::Readiness;
use crate::frontend::connection::{self, Acceptor, Connection, Protocol};
use crate::frontend::console::{self, Console, Visitor};
use crate::service::Connections;

/// The admin port has a pool of its own, so that probes are answered however busy the main port is.
const CONNECTIONS_BYTES: u64 = 3 << 20;

/// Stops when dropped.
pub struct AdminPort {
    is_ready: Arc<AtomicBool>,
    _task: JoinSet<io::Result<()>>,
}

impl AdminPort {
    pub fn start(
        listener: Option<TcpListener>,
        registry: Option<Registry>,
        console: Option<Arc<Console>>,
        cluster: Option<Readiness>,
        stall_timeout: Duration,
    ) -> Self {
        let is_ready = Arc::new(AtomicBool::new(false));
        let mut task = JoinSet::new();
        if let Some(listener) = listener {
            let is_ready = is_ready.clone();
            let readiness =
                async move || match (is_ready.load(Relaxed), cluster.as_ref().and_then(Readiness::reason)) {
                    (_, Some(reason)) => (StatusCode::SERVICE_UNAVAILABLE, format!("not ready: {reason}\n")),
                    (false, None) => (StatusCode::SERVICE_UNAVAILABLE, "not ready\n".into()),
                    (true, None) => (StatusCode::OK, "ready\n".into()),
                };
            let mut routes =
                axum::Router::new().route("/livez", get(async || "live\n")).route("/readyz", get(readiness));
            if let Some(registry) = registry {
                routes = routes.route("/metrics", get(async move || scrape(&registry)));
            }
            if let Some(console) = console {
                routes = routes.merge(console::routes(console));
            }
            let table =
                Connections::new("admin_connections", CONNECTIONS_BYTES, u64::MAX, CancellationToken::new());
            let sockets = Acceptor { connections: table, stall_timeout }.sockets(listener, Protocol::Http);
            let connections = Limited(connection::open(sockets, None).boxed());
            task.spawn(
                axum::serve(connections, routes.into_make_service_with_connect_info::<Visitor>())
                    .into_future(),
            );
        }
        Self { is_ready, _task: task }
    }

    pub fn set_ready(&self, is_ready: bool) {
        self.is_ready.store(is_ready, Relaxed);
    }
}

fn scrape(registry: &Registry) -> Result<impl IntoResponse + use<>, StatusCode> {
    let text = TextEncoder::new()
        .encode_to_string(&registry.gather())
        .map_err(|_| StatusCode::INTERNAL_SERVER_ERROR)?;
    Ok(([(http::header::CONTENT_TYPE, prometheus::TEXT_FORMAT)], text))
}

impl Connected<IncomingStream<'_, Limited>> for Visitor {
    fn connect_info(stream: IncomingStream<'_, Limited>) -> Self {
        Self { is_local: stream.io().is_local, origin: stream.io().origin.clone() }
    }
}

/// Connections that are limited as those for gRPC are.
struct Limited(BoxStream<'static, Connection>);

impl axum::serve::Listener for Limited {
    type Io = Connection;
    type Addr = ();

    async fn accept(&mut self) -> (Connection, ()) {
        match self.0.next().await {
            Some(connection) => (connection, ()),
            None => std::future::pending().await,
        }
    }

    fn local_addr(&self) -> io::Result<()> {
        Ok(())
    }
}
