//! A limited amount of something, handed out without waiting and given back on drop.

use std::sync::Arc;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;

#[derive(Clone)]
pub struct Budget(Arc<Pool>);

struct Pool {
    limit: AtomicU64,
    used: AtomicU64,
    /// The budget that this one is a part of. What is used here counts there too.
    whole: Option<Budget>,
}

impl Budget {
    pub fn new(limit: u64) -> Self {
        Self(Arc::new(Pool { limit: limit.into(), used: 0.into(), whole: None }))
    }

    /// A part of this budget with a limit of its own.
    pub fn part(&self, limit: u64) -> Self {
        Self(Arc::new(Pool { limit: limit.into(), used: 0.into(), whole: Some(self.clone()) }))
    }

    pub fn limit(&self) -> u64 {
        self.0.limit.load(Relaxed)
    }

    /// Permits that are in use stay valid, even above the new limit.
    pub fn set_limit(&self, limit: u64) {
        self.0.limit.store(limit, Relaxed);
    }

    pub fn used(&self) -> u64 {
        self.0.used.load(Relaxed)
    }

    /// What its own limit still allows. The whole that it is a part of may have less.
    pub fn free(&self) -> u64 {
        self.limit().saturating_sub(self.used())
    }

    pub fn acquire(&self, amount: u64) -> Option<Permit> {
        self.acquire_in_place_of(amount, 0)
    }

    /// Like [`Budget::acquire`], where `leaving` is about to be given back.
    pub fn acquire_in_place_of(&self, amount: u64, leaving: u64) -> Option<Permit> {
        self.take(amount, leaving).then(|| Permit { amount, budget: self.clone() })
    }

    fn take(&self, amount: u64, leaving: u64) -> bool {
        let Pool { used, whole, .. } = &*self.0;
        let fits = |&sum: &u64| amount <= leaving || sum.saturating_sub(leaving) <= self.limit();
        if used.fetch_update(Relaxed, Relaxed, |used| used.checked_add(amount).filter(fits)).is_err() {
            return false;
        }
        let is_taken = whole.as_ref().is_none_or(|whole| whole.take(amount, leaving));
        if !is_taken {
            used.fetch_sub(amount, Relaxed);
        }
        is_taken
    }

    /// Takes the amount even above the limit. It is for what exists already, and so cannot be refused.
    pub fn overdraw(&self, amount: u64) -> Permit {
        self.pools().for_each(|pool| _ = pool.used.fetch_add(amount, Relaxed));
        Permit { amount, budget: self.clone() }
    }

    fn pools(&self) -> impl Iterator<Item = &Pool> {
        std::iter::successors(Some(&*self.0), |pool| Some(&*pool.whole.as_ref()?.0))
    }
}

/// An amount of a budget, which is given back when this is dropped.
pub struct Permit {
    amount: u64,
    budget: Budget,
}

impl Permit {
    pub fn amount(&self) -> u64 {
        self.amount
    }

    pub fn budget(&self) -> &Budget {
        &self.budget
    }
}

impl Drop for Permit {
    fn drop(&mut self) {
        self.budget.pools().for_each(|pool| _ = pool.used.fetch_sub(self.amount, Relaxed));
    }
}
