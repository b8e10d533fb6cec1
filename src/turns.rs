//! A limited number of places, such as threads or cores, which tenants get in turn.
//!
//! A tenant first waits for one of its own places, and only then joins the line for the server's. That line is first
//! come, first served, and holds only a few entries of each tenant. So a tenant with a thousand waiting jobs delays
//! another's job by a few turns, not by a thousand.

use std::sync::Arc;

use tokio::sync::{OwnedSemaphorePermit, Semaphore};

#[derive(Clone)]
pub struct Turns {
    own: Arc<Semaphore>,
    all: Arc<Semaphore>,
    per_tenant: usize,
}

/// A place, which is given back when this is dropped.
pub struct Turn {
    _places: [OwnedSemaphorePermit; 2],
}

impl Turns {
    pub fn new(total: usize, per_tenant: usize) -> Self {
        Self { own: Semaphore::new(per_tenant).into(), all: Semaphore::new(total).into(), per_tenant }
    }

    /// The same places, for one more tenant.
    pub fn for_tenant(&self) -> Self {
        Self { own: Semaphore::new(self.per_tenant).into(), ..self.clone() }
    }

    pub fn try_take(&self) -> Option<Turn> {
        let own = self.own.clone().try_acquire_owned().ok()?;
        Some(Turn { _places: [self.all.clone().try_acquire_owned().ok()?, own] })
    }

    pub async fn take(&self) -> Turn {
        let own = self.own.clone().acquire_owned().await.expect("it is never closed");
        Turn { _places: [self.all.clone().acquire_owned().await.expect("it is never closed"), own] }
    }

    /// For a thread that may block.
    pub fn take_blocking(&self) -> Turn {
        futures_executor::block_on(tokio::task::unconstrained(self.take()))
    }
}

#[cfg(test)]
mod tests {
    use futures_util::future::join_all;
    use parking_lot::Mutex;

    use super::*;

    #[tokio::test]
    async fn tenants_alternate_however_many_jobs_each_has_waiting() {
        let greedy = Turns::new(1, 1);
        let (modest, order) = (greedy.for_tenant(), Mutex::new(String::new()));
        let jobs = [('g', &greedy); 6].into_iter().chain([('m', &modest); 2]);
        join_all(jobs.map(async |(tenant, turns)| {
            let _turn = turns.take().await;
            order.lock().push(tenant);
            tokio::task::yield_now().await;
        }))
        .await;
        assert_eq!(*order.lock(), "gmgmgggg");
    }
}
