//! Whether a server of a cluster is ready, has halted or is closing, and running work that must end with it.

use std::sync::OnceLock;

use futures_util::FutureExt;
use tokio::runtime::Handle;
use tokio_util::sync::CancellationToken;

use super::readiness::{Obstacle, Readiness};
use crate::error::Error;
use crate::telemetry::metrics;

pub struct Lifecycle {
    pub readiness: Readiness,
    halt_reason: OnceLock<String>,
    pub halted: CancellationToken,
    pub closing: CancellationToken,
    runtime: Handle,
}

impl Lifecycle {
    pub fn new(readiness: Readiness) -> Self {
        let (halted, closing) = Default::default();
        Self { readiness, halt_reason: OnceLock::new(), halted, closing, runtime: Handle::current() }
    }

    /// Stops applying the log for good, rather than go on and differ from the other replicas.
    pub fn halt(&self, reason: String) {
        if self.halt_reason.set(reason.clone()).is_ok() {
            tracing::error!("this server has stopped applying the log, because {reason}");
            metrics().set_cluster_trouble("halted", true);
            self.halted.cancel();
            self.readiness.set(Obstacle::Halted, Error::Halted(reason).to_string());
        }
    }

    pub fn check_running(&self) -> Result<(), Error> {
        self.halt_reason.get().map_or(Ok(()), |reason| Err(Error::Halted(reason.clone())))
    }

    /// Runs `call` from a thread that may block. It is given up when the server closes.
    pub fn block_on<T>(&self, call: impl Future<Output = Result<T, Error>>) -> Result<T, Error> {
        self.runtime.block_on(self.closing.run_until_cancelled(call)).unwrap_or(Err(Error::Closing))
    }

    /// Runs `task` until the server closes.
    pub fn spawn(&self, task: impl Future<Output = ()> + Send + 'static) {
        let running = tokio::spawn(self.closing.clone().run_until_cancelled_owned(task.boxed()));
        tokio::spawn(async {
            // A server whose follower has panicked would only seem to work.
            if running.await.is_err_and(|error| error.is_panic()) {
                std::process::abort();
            }
        });
    }
}
