//! A limited amount of something, handed out without waiting and given back on drop.

use std::sync::Arc;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;

#[derive(Clone)]
pub struct Budget {
    limit: u64,
    used: Arc<AtomicU64>,
}

impl Budget {
    pub fn new(limit: u64) -> Self {
        Self { limit, used: Arc::default() }
    }

    pub fn limit(&self) -> u64 {
        self.limit
    }

    pub fn free(&self) -> u64 {
        self.limit.saturating_sub(self.used.load(Relaxed))
    }

    pub fn reserve(&self, amount: u64) -> Option<Reservation> {
        let within_limit = |used: u64| used.checked_add(amount).filter(|&used| used <= self.limit);
        self.used.fetch_update(Relaxed, Relaxed, within_limit).ok()?;
        Some(Reservation { amount, used: self.used.clone() })
    }

    /// For what exists already, and so cannot be refused.
    pub fn overdraw(&self, amount: u64) -> Reservation {
        self.used.fetch_add(amount, Relaxed);
        Reservation { amount, used: self.used.clone() }
    }
}

pub struct Reservation {
    amount: u64,
    used: Arc<AtomicU64>,
}

impl Drop for Reservation {
    fn drop(&mut self) {
        self.used.fetch_sub(self.amount, Relaxed);
    }
}
