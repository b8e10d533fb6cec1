//! Running work that blocks, which the network's threads must not do.

use std::any::Any;
use std::sync::mpsc::{self, RecvTimeoutError};
use std::time::Duration;

use tokio::task::JoinError;

/// Runs `work` on tokio's pool for blocking work. A panic in it is passed on to the caller.
pub async fn off_thread<T: Send + 'static>(work: impl FnOnce() -> T + Send + 'static) -> T {
    *run_erased(Box::new(|| Box::new(work()))).await.downcast().expect("it is what `work` returned")
}

/// tokio's code for a task is large, and would otherwise be compiled again for every closure.
async fn run_erased(work: Box<dyn FnOnce() -> Box<dyn Any + Send> + Send>) -> Box<dyn Any + Send> {
    joined(tokio::task::spawn_blocking(work).await).await
}

/// What a task returned. Its panic is passed on.
pub async fn joined<T>(outcome: Result<T, JoinError>) -> T {
    match outcome {
        Ok(value) => value,
        Err(error) if error.is_panic() => std::panic::resume_unwind(error.into_panic()),
        Err(_runtime_is_gone) => std::future::pending().await,
    }
}

/// Calls `work` after each pause, and takes what it returns for the next pause. It ends when the future is dropped.
///
/// All calls are on one thread. Otherwise the allocator would keep their buffers for every thread of the pool.
pub async fn repeat(mut pause: Duration, mut work: impl FnMut() -> Duration + Send + 'static) {
    let (_running, stopped) = mpsc::channel::<()>();
    off_thread(move || {
        while stopped.recv_timeout(pause) == Err(RecvTimeoutError::Timeout) {
            pause = work();
        }
    })
    .await;
}

/// For a thread that applies writes. A panic between logging and applying would leave memory behind the log. A restart puts that right.
pub struct AbortOnPanic;

impl Drop for AbortOnPanic {
    fn drop(&mut self) {
        if std::thread::panicking() {
            std::process::abort();
        }
    }
}
