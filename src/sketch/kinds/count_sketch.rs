//! `count-sketch`: Count Sketch (Charikar, Chen and Farach-Colton, 2002).
//!
//! Each row adds a key's weight with a sign of its own, so collisions cancel on average, and the estimate is
//! the median of the rows. It is unbiased, and may be negative for a rare key.

use crate::sketch::parts::linear::{self, Estimator};
use crate::sketch::parts::median::{failure, median, tail};
use crate::sketch::parts::noise::{Noise, Sample, Tail};
use crate::sketch::parts::rows::MAX_DEPTH;
use crate::sketch::parts::{Counting, Dimensions, InnerProduct, Totals};

pub fn counting(dimensions: Dimensions) -> Box<dyn Counting> {
    linear::counting::<Median>(dimensions)
}

struct Median(Tail);

impl Estimator for Median {
    const SIGNED: bool = true;

    fn new(depth: u32, risk: f64) -> Self {
        Self(tail(risk, depth))
    }

    #[inline(always)]
    fn combine(readings: &[i64], estimates: &mut [i64]) {
        let len = estimates.len();
        if readings.len() == 5 * len {
            // The default depth, without branches, so that it vectorises.
            let [a, b, c, d, e] = [0, 1, 2, 3, 4].map(|row| &readings[row * len..][..len]);
            for (at, estimate) in estimates.iter_mut().enumerate() {
                let low = a[at].min(b[at]).max(c[at].min(d[at]));
                let high = a[at].max(b[at]).min(c[at].max(d[at]));
                *estimate = low.min(high).max(low.max(high).min(e[at]));
            }
            return;
        }
        let column = &mut [0; MAX_DEPTH][..readings.len() / len];
        for (index, estimate) in estimates.iter_mut().enumerate() {
            for (row, reading) in column.iter_mut().enumerate() {
                *reading = readings[row * len + index];
            }
            *estimate = median(column, i64::midpoint);
        }
    }

    fn noise(&self, _totals: Totals, cells_at: impl Fn(usize) -> Sample) -> Noise {
        let level = self.0.level(&mut cells_at(0).map(i64::abs));
        Noise { too_high: level, too_low: level }
    }

    fn failure(share: f64, depth: u32) -> f64 {
        failure(share, depth)
    }

    fn inner_product(products: &mut [i128], _columns: u32, _totals: [Totals; 2]) -> InnerProduct {
        InnerProduct { estimate: median(products, i128::midpoint) as f64, lower: None, upper: None }
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    proptest! {
        #![proptest_config(crate::testing::seeded(512))]

        #[test]
        fn the_unrolled_median_is_the_median(mut readings: [i64; 5]) {
            let mut estimate = [0];
            Median::combine(&readings, &mut estimate);
            prop_assert_eq!(estimate[0], median(&mut readings, i64::midpoint));
        }
    }
}
