//! `cms`: Count-Min (Cormode and Muthukrishnan, 2005). The estimate is the smallest of a key's cells.
//!
//! While no key's count is negative it is never too low, and is more than `e / width` times the total weight
//! too high with probability at most `exp(-depth)`.

use crate::sketch::parts::linear::{self, Estimator};
use crate::sketch::parts::noise::{Noise, RISK, Sample, Tail, power};
use crate::sketch::parts::{Counting, Dimensions, InnerProduct, Totals};

pub fn counting(dimensions: Dimensions) -> Box<dyn Counting> {
    linear::counting::<Minimum>(dimensions)
}

struct Minimum {
    one_sided: Tail,
    /// With negative weights the error can go both ways, and each way gets half the risk.
    two_sided: Tail,
    samples_for_lowest: u32,
}

impl Estimator for Minimum {
    const SIGNED: bool = false;

    fn new(depth: u32, risk: f64) -> Self {
        Self {
            one_sided: Tail::of_minimum(risk, depth),
            two_sided: Tail::of_minimum(risk / 2.0, depth),
            // A share of risk / 2 / depth of the cells is then expected to show up five times.
            samples_for_lowest: 2 * depth * (RISK / risk).round() as u32,
        }
    }

    #[inline(always)]
    fn combine(readings: &[i64], estimates: &mut [i64]) {
        estimates.fill(i64::MAX);
        for row in readings.chunks(estimates.len()) {
            for (estimate, &reading) in estimates.iter_mut().zip(row) {
                *estimate = reading.min(*estimate);
            }
        }
    }

    fn noise(&self, totals: Totals, cells_at: impl Fn(usize) -> Sample) -> Noise {
        let mut cells = cells_at(0);
        if totals.removed == 0 {
            return Noise { too_high: self.one_sided.level(&mut cells).max(0), too_low: 0 };
        }
        // One negative cell pulls a minimum down, so rare ones matter and more cells are looked at.
        let lowest = (0..self.samples_for_lowest as usize).flat_map(cells_at).min().unwrap_or(0);
        Noise { too_high: self.two_sided.level(&mut cells).max(0), too_low: -lowest.min(0) }
    }

    fn failure(share: f64, depth: u32) -> f64 {
        power(share, depth)
    }

    fn inner_product(products: &mut [i128], columns: u32, [left, right]: [Totals; 2]) -> InnerProduct {
        let least = products.iter().copied().min().unwrap_or(0);
        let estimate = least as f64;
        if left.removed > 0 || right.removed > 0 {
            return InnerProduct { estimate, lower: None, upper: None };
        }
        // Markov's inequality on each row's collisions.
        let expected = left.added as f64 * right.added as f64 / f64::from(columns);
        let lower = (estimate - expected * RISK.powf(-1.0 / products.len() as f64)).floor().max(0.0);
        let upper = if (estimate as i128) < least { estimate.next_up() } else { estimate };
        InnerProduct { estimate, lower: Some(lower), upper: Some(upper) }
    }
}
