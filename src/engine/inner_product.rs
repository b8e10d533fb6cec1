//! The inner product of two sketches, worked out in pieces while their inserts go on.

use std::sync::Arc;

use super::Engine;
use super::merge::{OtherShards, Sources};
use crate::blocking::off_thread;
use crate::error::Error;
use crate::sketch::{InnerProduct, Multiplication, Sketch};
use crate::state::{SharedSketch, export};
use crate::tenancy::{Authorized, Read, Shares};

/// `left` must be on this shard.
pub async fn inner_product(
    engine: &Engine,
    left: &Authorized<Read>,
    right: &Authorized<Read>,
    others: Option<Arc<dyn OtherShards>>,
) -> Result<InnerProduct, Error> {
    let job = left.account.shares.workers.begin_job().await;
    let (registry, account) = (engine.registry.clone(), right.account.clone());
    let (left, right) = (registry.sketch(left.name()?)?, right.name()?.clone());
    off_thread(move || {
        let (_job, sources) = (job, Sources { registry: &registry, others: others.as_deref() });
        let right = match sources.remote(&right) {
            Some(_) => sources.copy(&right, &account)?,
            None => registry.sketch(&right)?,
        };
        multiply(&left, &right, &account.shares)
    })
    .await
}

fn multiply(left: &SharedSketch, right: &SharedSketch, shares: &Shares) -> Result<InnerProduct, Error> {
    shares.workers.compute(|pause| {
        let mut multiplication = with_both(left, right, Multiplication::new)?;
        multiplication.watch_size(|| export::charging(&shares.old_counters));
        while with_both(left, right, |left, right| multiplication.step(left, right)) {
            pause();
        }
        Ok(multiplication.finish())
    })
}

/// A waiting writer holds up new readers, so the two locks are taken in one order, and one is never taken twice.
fn with_both<T>(left: &SharedSketch, right: &SharedSketch, visit: impl FnOnce(&Sketch, &Sketch) -> T) -> T {
    match std::ptr::from_ref(left).cmp(&std::ptr::from_ref(right)) {
        std::cmp::Ordering::Less => visit(&left.read(), &right.read()),
        std::cmp::Ordering::Equal => {
            let both = left.read();
            visit(&both, &both)
        }
        std::cmp::Ordering::Greater => {
            let right = right.read();
            visit(&left.read(), &right)
        }
    }
}
