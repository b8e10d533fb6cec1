//! The streams that `meta` learns from. Keys are hashed, so a task is only its counts.

use std::ops::Range;

use anyhow::{Result, ensure};
use rand::rngs::StdRng;
use rand::{RngExt, SeedableRng};
use rand_distr::Binomial;

use crate::sketch::Tally;
use crate::sketch::meta::network::{BRICK_CELLS, MAX_KEYS_PER_CELL};

/// The decoder sees only ratios, so one size teaches all.
pub const BRICKS: usize = 32;
/// Below this most cells are empty, and the decoder is not asked.
const MIN_KEYS_PER_CELL: f64 = 0.15;
const EXPONENTS: Range<f64> = 0.2..1.7;
/// The count of the lightest key, before it is rounded up to 1.
const LIGHTEST: Range<f64> = 0.1..256.0;
const MIN_SAMPLE_KEYS: usize = 1_000;
/// A sample is also thinned, each time to half its events, to stand for shorter streams.
const THINNINGS: usize = 6;
/// Larger counts are cut to this, which keeps a task's cells within 64 bits.
const MAX_COUNT: i64 = 1 << 40;

pub struct Tasks {
    /// The counts of a sample and of its thinnings. Without any, tasks follow Zipf's law.
    pools: Vec<Vec<i64>>,
}

fn log_uniform(range: Range<f64>, rng: &mut StdRng) -> f64 {
    rng.random_range(range.start.ln()..range.end.ln()).exp()
}

impl Tasks {
    pub fn synthetic() -> Self {
        Self { pools: Vec::new() }
    }

    pub fn like(sample: &Tally) -> Result<Self> {
        let keys = sample.iter().len();
        ensure!(
            keys >= MIN_SAMPLE_KEYS,
            "the sample is too small to adapt on: it must have at least {MIN_SAMPLE_KEYS} distinct keys, not {keys}"
        );
        let mut rng = StdRng::seed_from_u64(0);
        let thin = |counts: &Vec<i64>| {
            let halved = counts
                .iter()
                .filter_map(|&count| Some(rng.sample(Binomial::new(count as u64, 0.5).ok()?) as i64));
            Some(halved.filter(|&count| count > 0).collect::<Vec<_>>())
                .filter(|counts| counts.len() >= MIN_SAMPLE_KEYS)
        };
        let counts = sample.iter().map(|(_, count)| count.min(MAX_COUNT)).collect();
        Ok(Self { pools: std::iter::successors(Some(counts), thin).take(1 + THINNINGS).collect() })
    }

    pub(super) fn are_synthetic(&self) -> bool {
        self.pools.is_empty()
    }

    /// Heaviest first.
    pub(super) fn draw(&self, rng: &mut StdRng) -> Vec<i64> {
        // The larger of two, since heavy loads are both harder and what a sketch is for.
        let [first, second] = [(); 2].map(|()| log_uniform(MIN_KEYS_PER_CELL..MAX_KEYS_PER_CELL as f64, rng));
        let keys = (first.max(second) * (BRICKS * BRICK_CELLS) as f64) as usize;
        if self.are_synthetic() {
            let (exponent, lightest) = (rng.random_range(EXPONENTS), log_uniform(LIGHTEST, rng));
            let count =
                |rank: usize| (lightest * (keys as f64 / rank as f64).powf(exponent)).round().max(1.0) as i64;
            return (1..=keys).map(count).collect();
        }
        let pool = &self.pools[if rng.random() { 0 } else { rng.random_range(0..self.pools.len()) }];
        let mut counts: Vec<_> = (0..keys).map(|_| pool[rng.random_range(0..pool.len())]).collect();
        counts.sort_unstable_by(|a, b| b.cmp(a));
        counts
    }
}
