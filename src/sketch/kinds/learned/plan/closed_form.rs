//! The paper's closed form, which shares Count-Min's words out so that the fewest queries pass the tolerance.
//!
//! If `c` words make a partition `e` times less likely to fail, and it gets a share `q` of the queries, the best
//! chance of failure is `delta = min(1, lambda * c / q)`, with `lambda` set by the budget. The paper takes `c`
//! from Markov's inequality: a row of `e * weight / tolerance` counters. Here it comes from the counts in the
//! partition, which gives narrower rows. Depths are not rounded up, which would overshoot the budget: each
//! partition keeps its words, and takes the whole number of rows that suits them best.

use super::allocator::{Allocator, Class, Sharing};
use crate::sketch::kinds::learned::layout::MAX_DEPTH;

/// A partition is planned for an even chance of this much more load than the forecast gives it.
const OVERLOAD: f64 = 1.3;
/// Where hardly any query passes the tolerance, the mean error decides.
const MEAN_ERROR_WEIGHT: f64 = 1e-5;

pub(super) struct ClosedForm {
    /// Epsilon times the total weight.
    pub tolerance: f64,
}

/// Counts are in units of the tolerance.
#[derive(Default)]
pub(super) struct Noise {
    asked: f64,
    /// Keys that pass the tolerance all by themselves.
    large_keys: f64,
    /// The sum of the other counts, and of their squares.
    sum: f64,
    squares: f64,
    /// `c`, and the words of a row at that price.
    price: f64,
    row_words: f64,
}

impl Noise {
    /// The chance that a counter of a row holds more than the tolerance.
    fn row_fails(&self, words: f64, load: f64) -> f64 {
        let per_counter = load / (2.0 * words);
        let (mean, variance) = (self.sum * per_counter, self.squares * per_counter);
        // A gamma distribution by Wilson and Hilferty's cube root, and a logistic curve for the normal one.
        let spread = variance / (9.0 * mean * mean);
        let z = (mean.recip().cbrt() - 1.0 + spread) / spread.sqrt();
        let small_keys_fail =
            if mean > 0.0 { (1.0 + (1.5976 * z * (1.0 + 0.04417 * z * z)).exp()).recip() } else { 0.0 };
        let large_key_falls = -(-self.large_keys * per_counter).exp_m1();
        large_key_falls + (1.0 - large_key_falls) * small_keys_fail
    }

    fn fails(&self, words: f64, depth: u32) -> f64 {
        [1.0, OVERLOAD]
            .map(|load| self.row_fails(words / f64::from(depth), load).powi(depth as i32) / 2.0)
            .iter()
            .sum()
    }

    /// The words in which the mean counter holds just the tolerance.
    fn least_words(&self) -> f64 {
        ((self.sum + self.large_keys) / 2.0).max(1.0)
    }
}

impl Allocator for ClosedForm {
    type Profile = Noise;

    fn profile(&self, classes: &[Class]) -> Noise {
        let mut noise = Noise::default();
        for &Class { count, keys, asked } in classes {
            let count = count / self.tolerance;
            noise.asked += asked;
            if count > 1.0 {
                noise.large_keys += keys;
            } else {
                (noise.sum, noise.squares) = (noise.sum + keys * count, noise.squares + keys * count * count);
            }
        }
        let rows = (2..12).map(|step| noise.least_words() * 1.2f64.powi(step));
        let prices = rows.map(|words| (words / -noise.fails(words, 1).max(1e-9).ln(), words));
        (noise.price, noise.row_words) = prices.min_by(|a, b| a.0.total_cmp(&b.0)).unwrap_or_default();
        noise
    }

    fn share_out(&self, profiles: &[&Noise], words: f64) -> Option<Sharing> {
        let shares = solve(profiles, words)?;
        let mut loss = 0.0;
        let size = |(noise, words): (&&Noise, f64)| {
            let lost = |depth| {
                noise.fails(words, depth) + MEAN_ERROR_WEIGHT * noise.least_words() * f64::from(depth) / words
            };
            let depths = (1..=MAX_DEPTH as u32).map(|depth| (lost(depth), depth));
            let (lost, depth) = depths.min_by(|a, b| a.0.total_cmp(&b.0)).unwrap_or_default();
            loss += noise.asked * lost;
            (words, depth)
        };
        Some((profiles.iter().zip(shares).map(size).collect(), loss))
    }
}

/// Each partition's words, `c * ln(1 / delta)`. Those that would get less than a row are given one, and the
/// others are solved for again.
fn solve(profiles: &[&Noise], words: f64) -> Option<Vec<f64>> {
    if let [_only] = profiles {
        return Some(vec![words]);
    }
    let mut is_free = vec![true; profiles.len()];
    loop {
        let (mut room, mut prices, mut entropy) = (words, 0.0, 0.0);
        for (noise, &is_free) in profiles.iter().zip(&is_free) {
            match is_free {
                true => {
                    (prices, entropy) =
                        (prices + noise.price, entropy + noise.price * (noise.asked / noise.price).ln())
                }
                false => room -= noise.row_words,
            }
        }
        if prices == 0.0 {
            return None;
        }
        let log_lambda = (entropy - room) / prices;
        let share = |noise: &Noise| noise.price * ((noise.asked / noise.price).ln() - log_lambda);
        match (0..profiles.len()).find(|&at| is_free[at] && share(profiles[at]) < profiles[at].row_words) {
            Some(at) => is_free[at] = false,
            None => return Some(profiles.iter().map(|noise| share(noise).max(noise.row_words)).collect()),
        }
    }
}

#[cfg(test)]
mod tests {
    use std::f64::consts::E;

    use super::*;

    /// Partitions priced by Markov's inequality, from their shares of the weight and of the queries.
    fn solved<const N: usize>(shares: [(f64, f64); N], rows: f64) -> Option<Vec<f64>> {
        let noises = shares.map(|(weight, asked)| Noise {
            asked,
            price: E * weight,
            row_words: E * weight,
            ..Noise::default()
        });
        let words = solve(&noises.each_ref(), E * rows)?;
        Some(words.iter().zip(&noises).map(|(words, noise)| words / noise.row_words).collect())
    }

    #[test]
    fn with_markovs_prices_the_depths_are_the_papers() {
        let shares = [(0.5, 0.1), (0.3, 0.3), (0.2, 0.6)];
        let divergence: f64 = shares.iter().map(|&(u, v): &(f64, f64)| u * (u / v).ln()).sum();
        for ((u, v), depth) in shares.into_iter().zip(solved(shares, 4.0).unwrap()) {
            assert!((depth - (4.0 + divergence - (u / v).ln())).abs() < 1e-9);
        }
    }

    #[test]
    fn a_partition_that_is_hardly_asked_gets_one_row_and_the_others_the_rest() {
        let depths = solved([(0.5, 1e-9), (0.5, 1.0)], 2.0).unwrap();
        assert!((depths[0] - 1.0).abs() < 1e-9 && (depths[1] - 3.0).abs() < 1e-9, "{depths:?}");
        assert_eq!(solved([(0.5, 0.5), (0.5, 0.5)], 0.9), None);
    }
}
