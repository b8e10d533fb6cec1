//! Bounds from the collision noise that the counters themselves show (after Ting, KDD 2018).
//!
//! What other keys add to a key's cell is distributed like a cell picked at random. So a fixed sample of
//! cells gives the noise of one row, and the estimator says how many rows must be noisy for it to be off.

use std::sync::OnceLock;

use super::answer::CONFIDENCE;
use super::kernel::Cpu;
use super::rows::{Place, Rows, splitmix};
use super::{Columns, Totals};

const SAMPLES: usize = 512;

pub(crate) type Sample = [i64; SAMPLES];

/// The chance that may be spent on bounds that fail.
pub(crate) const RISK: f64 = 1.0 - CONFIDENCE;

/// How far a reading may be from the true count.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Noise {
    pub too_high: i64,
    pub too_low: i64,
}

impl Noise {
    /// Appends the bounded estimates of `len` keys, at most one chunk, which `read` gives.
    #[inline]
    pub fn answer(self, totals: Totals, len: usize, read: impl FnOnce(&mut [i64]), out: &mut Columns) {
        let first = out.len();
        out.estimate.resize(first + len, 0);
        read(&mut out.estimate[first..]);
        self.bound(totals, out);
    }

    /// Gives bounds to the estimates that have none yet.
    fn bound(self, totals: Totals, Columns { estimate, lower, upper, .. }: &mut Columns) {
        let (first, least, most) = (lower.len(), -(totals.removed as i64), totals.added as i64);
        lower.resize(estimate.len(), 0);
        upper.resize(estimate.len(), 0);
        Cpu::best().run(
            #[inline(always)]
            |_| {
                for ((&estimate, lower), upper) in
                    estimate[first..].iter().zip(&mut lower[first..]).zip(&mut upper[first..])
                {
                    *lower = estimate.saturating_sub(self.too_high).max(least).min(most).min(estimate);
                    *upper = estimate.saturating_add(self.too_low).max(least).min(most).max(estimate);
                }
            },
        );
    }
}

/// Each partition's noise: measured when first needed, and forgotten when the counters change.
#[derive(Clone)]
pub(crate) struct Cache(Box<[OnceLock<Noise>]>);

impl Cache {
    pub fn new(partitions: usize) -> Self {
        Self(vec![OnceLock::new(); partitions].into())
    }

    #[inline]
    pub fn of(&self, partition: usize, measure: impl FnOnce() -> Noise) -> Noise {
        *self.0[partition].get_or_init(measure)
    }

    pub fn forget(&mut self) {
        self.0.fill(OnceLock::new());
    }
}

/// The same cells for the same `number`, so that bounds depend on the counters alone.
#[inline(always)]
pub(crate) fn sample(rows: Rows, number: usize, mut read: impl FnMut(Place) -> i64) -> Sample {
    let mut cells = [0; SAMPLES];
    let mut row = 0;
    for (index, cell) in cells.iter_mut().enumerate() {
        *cell = read(rows.place(splitmix((number * SAMPLES + index) as u64), row));
        row = if row + 1 == rows.depth { 0 } else { row + 1 };
    }
    cells
}

/// A level that no more than a given share of all cells exceeds.
#[derive(Clone, Copy)]
pub(crate) struct Tail {
    samples_above: u16,
}

impl Tail {
    /// The largest share for which `failure(share)` stays within `risk`. `failure` must be increasing.
    pub fn with_risk(risk: f64, failure: impl Fn(f64) -> f64) -> Self {
        Self { samples_above: samples_above(largest_share(risk, failure), SAMPLES) as u16 }
    }

    /// The tail for the smallest of `depth` cells, which is too high only if all of them are.
    pub fn of_minimum(risk: f64, depth: u32) -> Self {
        Self::with_risk(risk, |share| power(share, depth))
    }

    pub fn level(self, cells: &mut Sample) -> i64 {
        *cells.select_nth_unstable(SAMPLES - 1 - usize::from(self.samples_above)).1
    }
}

fn largest_share(risk: f64, failure: impl Fn(f64) -> f64) -> f64 {
    let (mut share, mut step) = (0.0, 0.5);
    for _ in 0..16 {
        if failure(share + step) <= risk {
            share += step;
        }
        step /= 2.0;
    }
    share
}

/// Three standard errors allow for an unlucky sample.
fn samples_above(share: f64, samples: usize) -> usize {
    let expected = share * samples as f64;
    (expected - 3.0 * (expected * (1.0 - share)).sqrt()).max(0.0) as usize
}

/// The noise of a key that is on a top list. Of many light keys a few collide with heavy ones in every row, and a list
/// picks out exactly those. So the risk must be shared among all keys that were counted, and not only the listed ones.
pub(crate) struct ListNoise {
    /// How many listed keys may be expected to read higher than the level allows.
    pub failures: f64,
    pub cells_in_row: f64,
    /// The weight that was counted, which no number of keys can pass.
    pub volume: u64,
    pub most_samples: usize,
}

impl ListNoise {
    /// Enough for a billion keys in three rows.
    pub const MANY_SAMPLES: usize = 16;
    /// A share of the cells is unlikely to be missed by a sample in which so many of them are expected.
    const LEAST_EXPECTED: f64 = 4.6;

    /// How much too high a listed key may read, which is `i64::MAX` if the samples cannot tell. `failure` is as for
    /// [`Tail::with_risk`], and `cells_at(n)` is the nth fixed sample of the cells' magnitudes.
    pub fn level(&self, failure: impl Fn(f64) -> f64, cells_at: impl Fn(usize) -> Sample) -> i64 {
        let mut first = cells_at(0);
        // The empty cells show how many keys there are at most.
        let empty = first.iter().filter(|&&cell| cell == 0).count() as f64;
        let few_empty = (empty - 3.0 * (empty * (1.0 - empty / SAMPLES as f64)).sqrt() - 3.0).max(0.0);
        let keys =
            (self.cells_in_row * (SAMPLES as f64 / few_empty).ln()).min(self.volume.min(1 << 30) as f64);
        let share = largest_share((self.failures / keys).min(RISK), failure);
        let samples =
            ((5.0 * Self::LEAST_EXPECTED / share / SAMPLES as f64).ceil() as usize).min(self.most_samples);
        if share * ((samples * SAMPLES) as f64) < Self::LEAST_EXPECTED {
            return i64::MAX;
        }
        let mut more = Vec::from_iter((0..samples).filter(|_| samples > 1).flat_map(cells_at));
        let cells = if samples > 1 { &mut more[..] } else { &mut first };
        *cells.select_nth_unstable(cells.len() - 1 - samples_above(share, cells.len())).1
    }
}

/// Unlike `powi`, the same on every machine.
pub(crate) fn power(base: f64, exponent: u32) -> f64 {
    (0..exponent).fold(1.0, |product, _| product * base)
}
