//! What a failure of NATS means for a caller, and which failures a server tries again by itself.

use std::io;
use std::time::{Duration, Instant};

use backon::{BlockingRetryable, ConstantBuilder, ExponentialBuilder, Retryable};

use super::readiness::{Obstacle, Readiness};
use crate::error::Error;

/// Another server's change came first, so this one must be planned again.
pub const CONTENDED: Error = Error::Overloaded("changes to one thing at once");
const MAX_CONTENDED_RETRIES: usize = 11;
const NATS_RETRY_DELAY: Duration = Duration::from_millis(250);
const COMPLAINT_INTERVAL: Duration = Duration::from_secs(10);

pub fn from_nats(error: io::Error) -> Error {
    match error.kind() {
        io::ErrorKind::StorageFull => Error::JetStreamFull(error.to_string()),
        io::ErrorKind::InvalidInput => Error::UnfitNats(error.to_string()),
        _ => Error::NoQuorum(error.to_string()),
    }
}

/// Tries again while another server came first. The pauses are random, so that two servers do not keep colliding.
pub fn while_contended<T>(attempt: impl FnMut() -> Result<T, Error>) -> Result<T, Error> {
    let pauses = ExponentialBuilder::new()
        .with_min_delay(Duration::from_millis(1))
        .with_max_delay(Duration::from_millis(64))
        .with_max_times(MAX_CONTENDED_RETRIES)
        .with_jitter();
    attempt.retry(pauses).when(|error| *error == CONTENDED).call()
}

/// Tries again while NATS may only be starting too. The log and `readiness` say what it waits for, and why.
pub async fn until_nats_works<T, F: Future<Output = io::Result<T>>>(
    what: &str,
    timeout: Duration,
    readiness: &Readiness,
    attempt: impl FnMut() -> F,
) -> io::Result<T> {
    let (began, mut complained) = (Instant::now(), None::<Instant>);
    let complain = |error: &io::Error, _| {
        let complaint = format!("waiting for NATS, to {what}: {error}");
        if complained.is_none_or(|complained| complained.elapsed() > COMPLAINT_INTERVAL) {
            tracing::warn!("{complaint}");
            complained = Some(Instant::now());
        }
        readiness.set(Obstacle::NoNats, complaint);
    };
    let outcome = attempt
        .retry(ConstantBuilder::new().with_delay(NATS_RETRY_DELAY).without_max_times())
        .when(|error| error.kind() != io::ErrorKind::InvalidInput && began.elapsed() < timeout)
        .notify(complain)
        .await;
    readiness.clear(Obstacle::NoNats);
    outcome
}
