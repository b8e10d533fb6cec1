//! A tenant's keys per second: a bucket that holds one second's worth.
//!
//! A batch of any size is let in while the bucket is not in debt, so that no batch is too large for ever, and the
//! rate holds over any stretch of time but for that second and one batch.

use std::time::{Duration, Instant};

/// Whether keys come in a single call or in a stream, which decides how full the bucket must be for them.
#[derive(Clone, Copy, PartialEq)]
pub enum Urgency {
    /// The bucket must be out of debt.
    Call,
    /// The bucket must be half full, so that a stream at the limit leaves room for the tenant's single calls.
    Stream,
}

pub struct Rate {
    per_second: f64,
    balance: f64,
    at: Instant,
    /// The keys taken since the other servers of a cluster were last told.
    spent: u64,
}

impl Rate {
    pub fn new(per_second: u64, now: Instant) -> Self {
        Self { per_second: per_second as f64, balance: per_second as f64, at: now, spent: 0 }
    }

    pub fn per_second(&self) -> u64 {
        self.per_second as u64
    }

    /// Takes the keys, or says how long it is until it would.
    pub fn spend(&mut self, keys: usize, urgency: Urgency, now: Instant) -> Result<(), Duration> {
        self.debit(0, now);
        let missing = if urgency == Urgency::Stream { self.per_second / 2.0 } else { 0.0 } - self.balance;
        if missing > 0.0 {
            return Err(Duration::from_millis((1e3 * missing / self.per_second).ceil() as u64));
        }
        self.balance -= keys.max(1) as f64;
        self.spent = self.spent.saturating_add(keys.max(1) as u64);
        Ok(())
    }

    /// Takes the keys, whatever the balance.
    pub fn debit(&mut self, keys: u64, now: Instant) {
        let earned = now.saturating_duration_since(self.at).as_secs_f64() * self.per_second;
        (self.balance, self.at) =
            ((self.balance + earned).min(self.per_second) - keys as f64, now.max(self.at));
    }

    pub fn take_spent(&mut self) -> u64 {
        std::mem::take(&mut self.spent)
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    proptest! {
        #![proptest_config(crate::testing::seeded(300))]

        #[test]
        fn no_stretch_of_time_passes_the_rate_and_the_delay_that_is_named_is_enough(
            per_second in 1u64..100_000, calls in prop::collection::vec((0u64..700, 0usize..100_000, any::<bool>()), 1..60),
        ) {
            let mut now = Instant::now();
            let (mut rate, mut admitted) = (Rate::new(per_second, now), Vec::new());
            for (pause, keys, is_stream) in calls {
                now += Duration::from_millis(pause);
                let urgency = if is_stream { Urgency::Stream } else { Urgency::Call };
                if let Err(delay) = rate.spend(keys, urgency, now) {
                    now += delay + Duration::from_micros(1);
                    prop_assert_eq!(rate.spend(keys, urgency, now), Ok(()));
                }
                let mut earlier = 0;
                for &(since, keys) in admitted.iter().rev() {
                    earlier += keys;
                    prop_assert!(earlier as f64 <= (now.duration_since(since).as_secs_f64() + 1.001) * per_second as f64);
                }
                admitted.push((now, keys));
            }
        }
    }
}
