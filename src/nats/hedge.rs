//! Asking again when an answer is late. NATS gives a direct get to any replica, and takes minutes to miss one that has
//! frozen or been cut off.

use std::time::{Duration, Instant};

use futures_util::StreamExt;
use futures_util::stream::FuturesUnordered;
use parking_lot::Mutex;

const LEAST_DELAY: Duration = Duration::from_millis(15);
const MOST_DELAY: Duration = Duration::from_millis(300);

#[derive(Default)]
pub struct Hedge {
    /// The slowest of the recent answers. Waiting that long keeps a NATS that is only busy from getting more work.
    slowest: Mutex<Duration>,
}

impl Hedge {
    /// Goes on for as long as no answer comes.
    pub async fn first_answer<F: Future>(&self, mut ask: impl FnMut() -> F) -> F::Output {
        let mut delay = (*self.slowest.lock() * 4).clamp(LEAST_DELAY, MOST_DELAY);
        let mut attempts = FuturesUnordered::new();
        loop {
            let (began, asking) = (Instant::now(), ask());
            attempts.push(async move { (asking.await, began.elapsed()) });
            if let Ok(Some((answer, took))) = tokio::time::timeout(delay, attempts.next()).await {
                let mut slowest = self.slowest.lock();
                *slowest = took.max(*slowest * 15 / 16).min(MOST_DELAY / 4);
                return answer;
            }
            delay = delay * 3 / 2;
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[tokio::test]
    async fn a_question_that_is_never_answered_does_not_hold_up_the_next() {
        for lost in 0..3 {
            let (hedge, mut asked) = (Hedge::default(), 0..);
            let answer = hedge.first_answer(|| {
                let number = asked.next().unwrap();
                async move { if number < lost { std::future::pending().await } else { number } }
            });
            assert_eq!((answer.await, asked.start), (lost, lost + 1));
        }
    }
}
