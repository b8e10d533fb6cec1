//! Bounds from the collision noise that the counters themselves show (after Ting, KDD 2018).
//!
//! What other keys add to a key's cell is distributed like a cell picked at random. So a fixed sample of
//! cells gives the noise of one row, and the estimator says how many rows must be noisy for it to be off.

use std::sync::OnceLock;

use super::answer::CONFIDENCE;
use super::chunk::MAX_CHUNK;
use super::rows::{Place, Rows, splitmix};
use super::{Estimate, Totals};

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
    pub fn spread(self) -> i64 {
        self.too_high.saturating_add(self.too_low)
    }

    #[inline]
    fn bound(self, estimate: i64, totals: Totals) -> Estimate {
        let (least, most) = (-(totals.removed as i64), totals.added as i64);
        let lower = estimate.saturating_sub(self.too_high).max(least).min(most).min(estimate);
        let upper = estimate.saturating_add(self.too_low).max(least).min(most).max(estimate);
        Estimate { estimate, lower: Some(lower), upper: Some(upper), degraded: false }
    }

    /// Appends the bounded estimates of `len` keys, at most one chunk, which `read` gives.
    #[inline]
    pub fn answer(self, totals: Totals, len: usize, read: impl FnOnce(&mut [i64]), out: &mut Vec<Estimate>) {
        let readings = &mut [0; MAX_CHUNK][..len];
        read(readings);
        // The usual case, in which most of the arithmetic falls away: nothing is negative, and no reading too low.
        let most = totals.added as i64;
        let is_in_range =
            readings.iter().fold(0, |all, &reading| all | reading | most.wrapping_sub(reading)) >= 0;
        if is_in_range && self.too_low == 0 && self.too_high >= 0 && totals.removed == 0 {
            let bound = |estimate: i64| Estimate {
                estimate,
                lower: Some((estimate - self.too_high).max(0)),
                upper: Some(estimate),
                degraded: false,
            };
            return out.extend(readings.iter().map(|&reading| bound(reading)));
        }
        out.extend(readings.iter().map(|&reading| self.bound(reading, totals)));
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
        let (mut share, mut step) = (0.0, 0.5);
        for _ in 0..16 {
            if failure(share + step) <= risk {
                share += step;
            }
            step /= 2.0;
        }
        // Three standard errors allow for an unlucky sample.
        let expected = share * SAMPLES as f64;
        Self { samples_above: (expected - 3.0 * (expected * (1.0 - share)).sqrt()).max(0.0) as u16 }
    }

    /// The tail for the smallest of `depth` cells, which is too high only if all of them are.
    pub fn of_minimum(risk: f64, depth: u32) -> Self {
        Self::with_risk(risk, |share| power(share, depth))
    }

    pub fn level(self, cells: &mut Sample) -> i64 {
        *cells.select_nth_unstable(SAMPLES - 1 - usize::from(self.samples_above)).1
    }
}

/// Unlike `powi`, the same on every machine.
pub(crate) fn power(base: f64, exponent: u32) -> f64 {
    (0..exponent).fold(1.0, |product, _| product * base)
}
