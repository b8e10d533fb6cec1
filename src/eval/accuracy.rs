//! How far answers are from exact counts.

use std::collections::HashSet;

use crate::sketch::Estimate;

/// Each distinct key's answer beside its count.
pub struct Errors {
    /// The count's magnitude, and the error's.
    keys: Vec<(f64, f64)>,
    pub too_low: usize,
    /// How many counts lie within their bounds, and the sum of `upper - lower`; unless an answer lacked a bound.
    bounds: Option<(usize, f64)>,
}

impl Errors {
    /// The errors of answers that have no bounds.
    pub fn of_numbers(answers: impl IntoIterator<Item = (i64, i64)>) -> Self {
        let mut errors = Self { keys: Vec::new(), too_low: 0, bounds: None };
        for (estimate, count) in answers {
            errors.keys.push((count.unsigned_abs() as f64, estimate.abs_diff(count) as f64));
            errors.too_low += usize::from(estimate < count);
        }
        errors
    }

    pub fn of(answers: impl IntoIterator<Item = (Estimate, i64)>) -> Self {
        let mut bounds = Some((0, 0.0));
        let errors = Self::of_numbers(answers.into_iter().map(|(found, count)| {
            bounds = bounds.zip(found.lower.zip(found.upper)).map(|((within, widths), (lower, upper))| {
                (
                    within + usize::from((lower..=upper).contains(&count)),
                    widths + upper.abs_diff(lower) as f64,
                )
            });
            (found.estimate, count)
        }));
        Self { bounds, ..errors }
    }

    /// The mean of `value(error)` over the distinct keys. With `is_weighted`, a key counts as often as it occurs.
    pub fn mean_of(&self, is_weighted: bool, value: impl Fn(f64) -> f64) -> f64 {
        let asked = |count| if is_weighted { count } else { 1.0 };
        let all: f64 = self.keys.iter().map(|&(count, _)| asked(count)).sum();
        self.keys.iter().map(|&(count, error)| asked(count) * value(error)).sum::<f64>() / all.max(1.0)
    }

    pub fn mean(&self) -> f64 {
        self.mean_of(false, |error| error)
    }

    pub fn weighted(&self) -> f64 {
        self.mean_of(true, |error| error)
    }

    /// The mean of the error divided by the count, over the first so many keys.
    pub fn relative(&self, keys: usize) -> f64 {
        let first = &self.keys[..keys.min(self.keys.len())];
        first.iter().map(|(count, error)| error / count.max(1.0)).sum::<f64>() / first.len().max(1) as f64
    }

    pub fn worst(&self) -> f64 {
        self.keys.iter().map(|&(_, error)| error).fold(0.0, f64::max)
    }

    /// The share of the counts that lie within their bounds, and the mean of `upper - lower`.
    pub fn bounds(&self) -> Option<(f64, f64)> {
        let keys = self.keys.len().max(1) as f64;
        self.bounds.map(|(within, widths)| (within as f64 / keys, widths / keys))
    }
}

/// The keys that belong in a top list. One that ties with the last belongs.
pub struct Heaviest<'a> {
    keys: HashSet<&'a [u8]>,
    k: usize,
}

impl<'a> Heaviest<'a> {
    /// `counts` must be heaviest first. Only a count above 0 earns a place.
    pub fn new(counts: impl Iterator<Item = (&'a [u8], i64)> + Clone, k: usize) -> Self {
        let counts = counts.take_while(|&(_, count)| count > 0);
        let last = counts.clone().take(k).last().map_or(i64::MAX, |(_, count)| count);
        let keys: HashSet<_> = counts.take_while(|&(_, count)| count >= last).map(|(key, _)| key).collect();
        Self { k: k.min(keys.len()), keys }
    }

    /// The length of a perfect list, which is less than was asked for if there are too few keys.
    pub fn wanted(&self) -> usize {
        self.k
    }

    pub fn found(&self, listed: impl IntoIterator<Item = impl AsRef<[u8]>>) -> usize {
        listed.into_iter().take(self.k).filter(|key| self.keys.contains(key.as_ref())).count()
    }
}
