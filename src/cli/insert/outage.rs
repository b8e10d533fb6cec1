//! Waiting for a server that is away, for as long as that takes.

use std::time::{Duration, Instant};

use crate::client::{self, Code};
use crate::progress::note;

const RETRY_DELAY: Duration = Duration::from_millis(200);
/// A shorter outage, such as a restart, is not worth a note.
const NOTE_AFTER: Duration = Duration::from_secs(1);

/// Makes the call until it succeeds, or fails in a way that waiting does not mend. It must be safe to repeat.
pub async fn wait_out<T, F: Future<Output = Result<T, client::Error>>>(
    call: impl Fn() -> F,
) -> Result<T, client::Error> {
    let (began, mut has_noted) = (Instant::now(), false);
    loop {
        match call().await {
            Err(error) if may_pass(&error) => {
                if began.elapsed() >= NOTE_AFTER && !std::mem::replace(&mut has_noted, true) {
                    note(format!("waiting for the server: {error}"));
                }
                tokio::time::sleep(RETRY_DELAY.mul_f64(rand::random_range(0.5..1.5))).await;
            }
            outcome => {
                if has_noted {
                    note(format!("the server answers again after {:.0} s", began.elapsed().as_secs_f64()));
                }
                return outcome;
            }
        }
    }
}

fn may_pass(error: &client::Error) -> bool {
    match error.code() {
        Code::ResourceExhausted => error.reason() != Some("LIMIT_REACHED"),
        // The server has forgotten the producer session, or has not been sent all of it.
        Code::Aborted => error.reason() == Some("OUT_OF_ORDER"),
        code => matches!(
            code,
            Code::Unavailable | Code::Unknown | Code::Internal | Code::Cancelled | Code::DeadlineExceeded
        ),
    }
}
