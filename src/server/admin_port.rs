//! Plain HTTP for probes and Prometheus: `/livez` and `/metrics` answer from the start, and `/readyz` while calls are
//! served. The console is here too.

use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use axum::Router;
use axum::response::IntoResponse;
use axum::routing::get;
use futures_util::{FutureExt, StreamExt, TryFutureExt};
use http::StatusCode;
use prometheus::{Registry, TextEncoder};
use tokio::net::TcpListener;
use tokio::task::JoinSet;
use tokio_util::sync::CancellationToken;
use tonic::body::Body;
use tower::ServiceExt;

use crate::cluster::Readiness;
use crate::frontend::connection::{self, Acceptor, Connection, Protocol};
use crate::frontend::console::{self, AdminConsole};
use crate::frontend::transport::{self, Handler};
use crate::service::Connections;

/// The admin port has a pool of its own, so that probes are answered however busy the main port is.
const CONNECTIONS_BYTES: u64 = 3 << 20;

/// Stops when dropped.
pub struct AdminPort {
    is_ready: Arc<AtomicBool>,
    _task: JoinSet<()>,
}

impl AdminPort {
    pub fn start(
        listener: Option<TcpListener>,
        registry: Option<Registry>,
        console: Option<Arc<AdminConsole>>,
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
                Router::new().route("/livez", get(async || "live\n")).route("/readyz", get(readiness));
            if let Some(registry) = registry {
                routes = routes.route("/metrics", get(async move || scrape(&registry)));
            }
            if let Some(console) = &console {
                routes = routes.merge(console::pages(&console.main_url));
            }
            let table =
                Connections::new("admin_connections", CONNECTIONS_BYTES, u64::MAX, CancellationToken::new());
            let sockets = Acceptor { connections: table, stall_timeout }.sockets(listener, Protocol::Http);
            let serve = move |connection: Connection, shutdown| {
                let handler = handler(routes.clone(), console.clone(), connection.is_local);
                transport::serve(connection, handler, shutdown).boxed()
            };
            task.spawn(connection::serve_all(
                connection::open(sockets, None).boxed(),
                CancellationToken::new(),
                serve,
            ));
        }
        Self { is_ready, _task: task }
    }

    pub fn set_ready(&self, is_ready: bool) {
        self.is_ready.store(is_ready, Relaxed);
    }
}

fn handler(routes: Router, console: Option<Arc<AdminConsole>>, is_local: bool) -> Handler {
    Arc::new(move |request| match &console {
        Some(console) if request.uri().path().starts_with("/v1/") => console.respond(request, is_local),
        _ => routes.clone().oneshot(request).map_ok(|response| response.map(Body::new)).boxed(),
    })
}

fn scrape(registry: &Registry) -> Result<impl IntoResponse + use<>, StatusCode> {
    let text = TextEncoder::new()
        .encode_to_string(&registry.gather())
        .map_err(|_| StatusCode::INTERNAL_SERVER_ERROR)?;
    Ok(([(http::header::CONTENT_TYPE, prometheus::TEXT_FORMAT)], text))
}
