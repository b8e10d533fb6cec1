//! Plain HTTP for probes: `/livez` answers from the start, and `/readyz` while calls are served.

use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;

use axum::routing::get;
use http::StatusCode;
use tokio::net::TcpListener;
use tokio::task::JoinSet;

/// Stops when dropped.
pub struct AdminPort {
    is_ready: Arc<AtomicBool>,
    _task: JoinSet<std::io::Result<()>>,
}

impl AdminPort {
    pub fn start(listener: Option<TcpListener>) -> Self {
        let is_ready = Arc::new(AtomicBool::new(false));
        let mut task = JoinSet::new();
        if let Some(listener) = listener {
            let is_ready = is_ready.clone();
            let readiness = async move || match is_ready.load(Relaxed) {
                true => (StatusCode::OK, "ready\n"),
                false => (StatusCode::SERVICE_UNAVAILABLE, "not ready\n"),
            };
            let routes =
                axum::Router::new().route("/livez", get(async || "live\n")).route("/readyz", get(readiness));
            task.spawn(axum::serve(listener, routes).into_future());
        }
        Self { is_ready, _task: task }
    }

    pub fn set_ready(&self, is_ready: bool) {
        self.is_ready.store(is_ready, Relaxed);
    }
}
