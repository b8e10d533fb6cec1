//! The median of a key's rows as its estimate, and how likely that is to be far off.

use super::noise::{Tail, power};

pub(crate) fn tail(risk: f64, depth: u32) -> Tail {
    Tail::with_risk(risk, |share| failure(share, depth))
}

/// The median is off only if half the rows are off in the same direction.
pub(crate) fn failure(share: f64, depth: u32) -> f64 {
    2.0 * at_least(depth.div_ceil(2), depth, share / 2.0)
}

pub(crate) fn median<T: Ord + Copy>(values: &mut [T], midpoint: fn(T, T) -> T) -> T {
    values.sort_unstable();
    midpoint(values[(values.len() - 1) / 2], values[values.len() / 2])
}

/// The chance of at least this many successes: the upper tail of the binomial distribution.
pub(crate) fn at_least(successes: u32, trials: u32, chance: f64) -> f64 {
    let ways =
        |count| (0..count).fold(1.0, |ways, step| ways * f64::from(trials - step) / f64::from(step + 1));
    (successes..=trials)
        .map(|count| ways(count) * power(chance, count) * power(1.0 - chance, trials - count))
        .sum()
}
