//! A limited amount of something, which is reserved before it is used and given back on drop.
//!
//! Tenants share a budget through [`Budget::fair_part`]. A fair part may hold only as much as it leaves free. So one
//! tenant can take half, a second half of the rest, and so on, and whoever holds little still finds room. This is the
//! dynamic threshold of Choudhury and Hahne (1998), by which network switches share their buffers.

use std::sync::Arc;
use std::sync::atomic::Ordering::{Relaxed, SeqCst};
use std::sync::atomic::{AtomicU32, AtomicU64};

use tokio::sync::{Mutex, Notify};

#[derive(Clone)]
pub struct Budget(Arc<Pool>);

struct Pool {
    limit: AtomicU64,
    used: AtomicU64,
    /// The budget that this one is a part of. What is used here counts there too.
    whole: Option<Budget>,
    is_fair: bool,
    /// Only the first of this part's waiters tries again after each release.
    line: Mutex<()>,
    /// These two are used only in a budget that is no part of another.
    waiters: AtomicU32,
    released: Notify,
}

impl Budget {
    pub fn new(limit: u64) -> Self {
        Self::with(limit, None, false)
    }

    /// A part of this budget with a limit of its own.
    pub fn part(&self, limit: u64) -> Self {
        Self::with(limit, Some(self.clone()), false)
    }

    /// A part of this budget that may hold only as much as it leaves free.
    pub fn fair_part(&self) -> Self {
        Self::with(u64::MAX, Some(self.clone()), true)
    }

    fn with(limit: u64, whole: Option<Budget>, is_fair: bool) -> Self {
        let (used, line, waiters, released) = Default::default();
        Self(Arc::new(Pool { limit: limit.into(), used, whole, is_fair, line, waiters, released }))
    }

    pub fn limit(&self) -> u64 {
        self.0.limit.load(Relaxed)
    }

    /// Permits that are in use stay valid, even above the new limit.
    pub fn set_limit(&self, limit: u64) {
        self.0.limit.store(limit, Relaxed);
    }

    pub fn used(&self) -> u64 {
        self.0.used.load(SeqCst)
    }

    /// What its own limit still allows. The whole that it is a part of may have less.
    pub fn free(&self) -> u64 {
        self.limit().saturating_sub(self.used())
    }

    /// The budget that this one is a part of, at whatever depth.
    pub fn root(&self) -> &Budget {
        self.0.whole.as_ref().map_or(self, Budget::root)
    }

    /// A permit for nothing yet.
    pub fn empty_permit(&self) -> Permit {
        Permit { amount: 0, budget: self.clone() }
    }

    pub fn acquire(&self, amount: u64) -> Option<Permit> {
        self.acquire_in_place_of(amount, 0)
    }

    /// Like [`Budget::acquire`], where `leaving` is about to be given back.
    pub fn acquire_in_place_of(&self, amount: u64, leaving: u64) -> Option<Permit> {
        self.take(amount, leaving).then(|| Permit { amount, budget: self.clone() })
    }

    /// Waits until there is room. An amount that a fair part could never get is cut down to the most that it can.
    pub async fn acquire_when_free(&self, amount: u64) -> Permit {
        let amount = if self.0.is_fair { amount.min(self.root().limit() / 5 * 2) } else { amount };
        match self.acquire(amount) {
            Some(permit) => permit,
            // Boxed, so that the rare wait does not make every caller's future large.
            None => Box::pin(self.wait_in_line(amount)).await,
        }
    }

    async fn wait_in_line(&self, amount: u64) -> Permit {
        let _first_in_line = self.0.line.lock().await;
        let root = &self.root().0;
        let _waiting = Waiting::on(&root.waiters);
        loop {
            let released = root.released.notified();
            if let Some(permit) = self.acquire(amount) {
                return permit;
            }
            released.await;
        }
    }

    /// Whether [`Budget::acquire`] would succeed now.
    pub fn has_room(&self, amount: u64) -> bool {
        self.allows(amount, 0)
    }

    /// Threads that take at the same moment may together pass a fair share, but never a limit.
    fn take(&self, amount: u64, leaving: u64) -> bool {
        if !self.allows(amount, leaving) {
            return false;
        }
        self.add(amount);
        let is_within =
            |pool: &Pool| pool.used.load(SeqCst).saturating_sub(leaving) <= pool.limit.load(Relaxed);
        let is_taken = amount <= leaving || self.pools().all(is_within);
        if !is_taken {
            self.give_back(amount);
        }
        is_taken
    }

    fn allows(&self, amount: u64, leaving: u64) -> bool {
        let Some(growth @ 1..) = amount.checked_sub(leaving) else { return true };
        // Half the amount is kept spare, so that a tenant's large requests leave room for its small ones.
        let is_fair_share =
            |whole: &Budget| self.used() + growth + growth / 2 <= whole.free().saturating_sub(growth);
        growth <= self.free()
            && (self.0.whole.as_ref()).is_none_or(|whole| {
                whole.allows(amount, leaving) && (!self.0.is_fair || is_fair_share(whole))
            })
    }

    /// Takes the amount even above the limit. It is for what exists already, and so cannot be refused.
    pub fn overdraw(&self, amount: u64) -> Permit {
        self.add(amount);
        Permit { amount, budget: self.clone() }
    }

    fn add(&self, amount: u64) {
        self.pools().for_each(|pool| _ = pool.used.fetch_add(amount, SeqCst));
    }

    fn give_back(&self, amount: u64) {
        for pool in self.pools().filter(|_| amount > 0) {
            pool.used.fetch_sub(amount, SeqCst);
            if pool.waiters.load(SeqCst) > 0 {
                pool.released.notify_waiters();
            }
        }
    }

    fn pools(&self) -> impl Iterator<Item = &Pool> {
        std::iter::successors(Some(&*self.0), |pool| Some(&*pool.whole.as_ref()?.0))
    }
}

/// Counts a waiter until it is dropped.
struct Waiting<'a>(&'a AtomicU32);

impl<'a> Waiting<'a> {
    fn on(waiters: &'a AtomicU32) -> Self {
        waiters.fetch_add(1, SeqCst);
        Self(waiters)
    }
}

impl Drop for Waiting<'_> {
    fn drop(&mut self) {
        self.0.fetch_sub(1, SeqCst);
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

    /// Makes it at least this amount, and returns whether there was room.
    pub fn grow_to(&mut self, amount: u64) -> bool {
        let has_room = amount <= self.amount || self.budget.take(amount - self.amount, 0);
        if has_room {
            self.amount = self.amount.max(amount);
        }
        has_room
    }

    /// Makes it this amount, even above the limit.
    pub fn resize(&mut self, amount: u64) {
        match amount.checked_sub(self.amount) {
            Some(0) => {}
            Some(more) => self.budget.add(more),
            None => self.budget.give_back(self.amount - amount),
        }
        self.amount = amount;
    }
}

impl Drop for Permit {
    fn drop(&mut self) {
        self.budget.give_back(self.amount);
    }
}

#[cfg(test)]
mod tests {
    use futures_util::FutureExt;
    use proptest::prelude::*;

    use super::*;

    fn take_all(part: &Budget, amount: u64) -> Vec<Permit> {
        std::iter::from_fn(|| part.acquire(amount)).collect()
    }

    #[test]
    fn each_greedy_part_gets_half_of_what_the_ones_before_it_left() {
        let whole = Budget::new(1024);
        let held = [(); 4].map(|()| take_all(&whole.fair_part(), 1));
        assert_eq!(held.each_ref().map(Vec::len), [512, 256, 128, 64]);
    }

    #[test]
    fn a_waiter_gets_what_another_part_gives_back_and_small_amounts_pass_it() {
        let whole = Budget::new(1000);
        let (greedy, part) = (take_all(&whole.fair_part(), 1), whole.fair_part());
        let mut waiting = Box::pin(part.acquire_when_free(u64::MAX));
        assert!(waiting.as_mut().now_or_never().is_none());
        assert!(part.acquire_when_free(10).now_or_never().is_some());
        drop(greedy);
        assert_eq!(waiting.now_or_never().unwrap().amount(), 400);
    }

    proptest! {
        #![proptest_config(crate::testing::seeded(300))]

        #[test]
        fn the_whole_counts_what_its_parts_hold_and_is_never_full(
            steps in prop::collection::vec((0usize..4, 1u64..400, 0u8..4, any::<prop::sample::Index>()), 1..80),
        ) {
            let whole = Budget::new(1000);
            let (parts, mut held) = ([(); 4].map(|()| whole.fair_part()), Vec::new());
            for (part, amount, action, index) in steps {
                let index = index.index(held.len().max(1));
                match (action, held.get_mut(index)) {
                    (0, Some(_)) => drop(held.swap_remove(index)),
                    (1, Some(permit)) => _ = Permit::grow_to(permit, amount),
                    _ => held.extend(parts[part].acquire(amount)),
                }
                prop_assert_eq!(whole.used(), held.iter().map(Permit::amount).sum::<u64>());
                prop_assert_eq!(whole.used(), parts.iter().map(Budget::used).sum::<u64>());
                prop_assert!(whole.free() > 0);
            }
        }
    }
}
