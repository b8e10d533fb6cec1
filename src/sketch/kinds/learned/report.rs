//! What a learned sketch says about itself.

use super::{Layout, Queries};
use crate::sketch::parts::noise::power;
use crate::sketch::parts::{Kind, ModelId, median};

/// Where a learned sketch sends its keys, and what has gone there.
#[derive(Clone, Debug, PartialEq)]
#[non_exhaustive]
pub struct Routing {
    /// Whose scores decide.
    pub model: ModelId,
    /// The kind whose counters the partitions use.
    pub counters: Kind,
    /// What the layout was chosen for.
    pub queries: Queries,
    /// The error that is tolerated, as a share of the total weight.
    pub epsilon: f64,
    /// At most this share of the queries has a larger error, given the weight that is now in each partition.
    pub error_bound: f64,
    /// The share of the weight whose scores lie elsewhere than the sample's did, from 0 to 1.
    pub drift: f64,
    /// Lowest scores first.
    pub partitions: Vec<Partition>,
    /// Absent if the memory was better spent on partitions.
    pub buckets: Option<Buckets>,
}

/// A sketch for one range of scores.
#[derive(Clone, Copy, Debug, PartialEq)]
#[non_exhaustive]
pub struct Partition {
    /// The lowest score that goes here; absent for the first partition.
    pub threshold: Option<f32>,
    /// The 64-bit words in a row.
    pub width: u32,
    /// Rows.
    pub depth: u32,
    /// The weight in it. The last partition's includes what the buckets had no room for.
    pub weight: i64,
    /// The share of the weight that the sample led to expect.
    pub expected_share: f32,
}

/// The exact counters for the keys that score highest.
#[derive(Clone, Copy, Debug, PartialEq)]
#[non_exhaustive]
pub struct Buckets {
    /// The lowest score that goes here.
    pub threshold: f32,
    /// How many there are.
    pub capacity: u64,
    /// How many are taken.
    pub used: u64,
    /// The weight in them.
    pub weight: i64,
    /// The share of the weight that the sample led to expect.
    pub expected_share: f32,
}

impl Layout {
    /// `gauges` are the sketch's first words.
    pub(crate) fn report(&self, gauges: &[u64], has_split_words: bool) -> Routing {
        let weights = &gauges[..self.places()];
        let total = weights.iter().sum::<u64>() as f64;
        let rest = |share: fn(&super::layout::Shape) -> f32| {
            (1.0 - self.shapes.iter().map(share).sum::<f32>()).max(0.0)
        };
        let partitions = self.shapes.iter().enumerate().map(|(place, shape)| Partition {
            threshold: place.checked_sub(1).map(|before| self.thresholds[before]),
            width: shape.width,
            depth: shape.depth,
            weight: weights[place] as i64,
            expected_share: shape.weight_share,
        });
        let partitions: Vec<_> = partitions.collect();
        let buckets = (self.bucket_sets > 0).then(|| Buckets {
            threshold: self.thresholds[self.places() - 2],
            capacity: self.buckets(),
            used: gauges[self.places()],
            weight: weights[self.places() - 1] as i64,
            expected_share: rest(|shape| shape.weight_share),
        });

        let mut error_bound = 0.0;
        for (place, shape) in self.shapes.iter().enumerate().filter(|_| total > 0.0) {
            let share = weights[place] as f64 / total;
            // How many distinct keys have spilled is unknown, so all that might have are counted.
            let may_spill = place + 1 == self.partitions() && buckets.is_some();
            let asked = match self.queries {
                Queries::Weighted => share,
                Queries::Uniform if may_spill => (shape.key_share + rest(|shape| shape.key_share)).into(),
                Queries::Uniform => shape.key_share.into(),
            };
            // Markov's inequality for one row. A word of `compact` is at worst one counter.
            let columns = f64::from(shape.width << u32::from(has_split_words && self.counters.is_linear()));
            let row_fails = (share / (columns * self.epsilon)).min(1.0);
            error_bound += asked
                * match self.counters {
                    Kind::CountSketch => median::at_least(shape.depth.div_ceil(2), shape.depth, row_fails),
                    _ => power(row_fails, shape.depth),
                };
        }
        let moved = |weights: &[u64], expected: &mut dyn Iterator<Item = f32>| {
            let gaps = weights
                .iter()
                .zip(expected)
                .map(|(&weight, share)| (weight as f64 / total - f64::from(share)).abs());
            if total > 0.0 { gaps.sum::<f64>() / 2.0 } else { 0.0 }
        };
        let of_buckets = buckets.map(|buckets| buckets.expected_share);
        let drift = moved(weights, &mut self.shapes.iter().map(|shape| shape.weight_share).chain(of_buckets))
            .max(moved(&gauges[self.quarter_gauges()], &mut self.quarter_shares.into_iter()));
        Routing {
            model: self.model.clone(),
            counters: self.counters,
            queries: self.queries,
            epsilon: self.epsilon,
            error_bound: error_bound.min(1.0),
            drift: drift.min(1.0),
            partitions,
            buckets,
        }
    }
}
