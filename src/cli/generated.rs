//! A made-up stream of page views, for commands that were given no file.

use rand::SeedableRng;
use rand_distr::{Distribution, Zipf};

use crate::sketch::Batch;

const KEYS: usize = 2_000_000;
const BATCH_KEYS: usize = 5_000;
const PAGES: f64 = 200_000.0;

/// A stream that is the same on every run. Its keys follow Zipf's law with exponent 1.
pub fn batches() -> impl Iterator<Item = Batch> {
    let (mut rng, pages) =
        (rand::rngs::StdRng::seed_from_u64(1), Zipf::new(PAGES, 1.0).expect("both are positive"));
    (0..KEYS / BATCH_KEYS).map(move |_| {
        let ranks = pages.sample_iter(&mut rng).take(BATCH_KEYS);
        Batch::from_keys(ranks.map(|rank: f64| format!("/page/{}", rank as u64))).expect("the keys are short")
    })
}
