//! Which failures are tried again, and when.

use std::time::{Duration, Instant};

use backon::{BackoffBuilder, ExponentialBackoff, ExponentialBuilder};
use tonic::{Code, Status};
use tonic_types::StatusExt;

use super::Error;
use super::error::may_have_been_applied;

const FIRST_DELAY: Duration = Duration::from_millis(10);
const MAX_DELAY: Duration = Duration::from_secs(1);

pub struct Backoff {
    retry_timeout: Duration,
    first_failure: Option<Instant>,
    delays: ExponentialBackoff,
    is_write: bool,
    /// Whether an attempt of the write may have been applied.
    is_in_doubt: bool,
}

impl Backoff {
    pub fn new(retry_timeout: Duration) -> Self {
        let delays = ExponentialBuilder::new()
            .with_min_delay(FIRST_DELAY)
            .with_max_delay(MAX_DELAY)
            .without_max_times()
            .build();
        Self { retry_timeout, first_failure: None, delays, is_write: false, is_in_doubt: false }
    }

    /// Its final error also speaks for the attempts before it.
    pub fn for_write(retry_timeout: Duration) -> Self {
        Self { is_write: true, ..Self::new(retry_timeout) }
    }

    /// The error to give up with.
    pub fn give_up(&self, error: Error) -> Error {
        if self.is_in_doubt { error.after_doubt() } else { error }
    }

    /// Waits until it is time to try again, or gives up.
    pub async fn wait(&mut self, status: Status) -> Result<(), Error> {
        let asked = status.get_details_retry_info().and_then(|info| info.retry_delay);
        self.is_in_doubt |= self.is_write && may_have_been_applied(&status);
        let error = Error::from_status(status);
        let is_transient = error.code() == Code::Unavailable || asked.is_some();
        // The jitter comes last, so that it also spreads the callers who were all given the same delay.
        let delay = self
            .delays
            .next()
            .unwrap_or(MAX_DELAY)
            .max(asked.unwrap_or_default())
            .mul_f64(rand::random_range(1.0..1.5));
        if !is_transient
            || self.first_failure.get_or_insert_with(Instant::now).elapsed() + delay > self.retry_timeout
        {
            return Err(self.give_up(error));
        }
        tokio::time::sleep(delay).await;
        Ok(())
    }
}
