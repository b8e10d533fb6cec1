//! Whether a key's bucket pays for itself.
//!
//! The shared counters' error follows from their load for each bit of memory. A bucket takes a key's load off them, and its
//! own bits too. So it pays if the key's load, at the going price in bits, is worth more than the bucket takes.
//!
//! The load of a count is `log2(1 + count / scale)`, where the scale is the median of the counters in use. Light keys add up
//! to the noise, and so weigh in proportion. A heavy key stands out of the noise, and costs little more than its digits.
//! Only exactly rounded arithmetic is used, in a fixed order, so that every machine learns the same.

use super::id::Id;
use super::row::Row;
use super::shared::Shared;
use crate::sketch::parts::rows::splitmix;
use crate::sketch::parts::{Contents, packed};

/// How many words the price is taken from.
const SAMPLED_WORDS: usize = 256;
/// How many keys that never occurred are read in each pane, to learn its noise.
const DECOYS: u64 = 64;
/// The scale and the price are those of so many of the latest panes.
const RECENT_PANES: usize = 8;
/// A learned key also loses its own error, which the load leaves out. This factor was chosen on streams of words and ids.
const EXACTNESS_BONUS: f32 = 1.3;

/// Turns a count into its load. It holds the inverse of the scale.
#[derive(Clone, Copy)]
pub struct Scale(pub f32);

impl Scale {
    /// In 256ths. The bits of a float are its logarithm to within 0.09, and unlike `log2` they are the same everywhere.
    #[inline(always)]
    pub fn load(self, count: i64) -> u32 {
        ((1.0 + count as f32 * self.0).to_bits() - 1f32.to_bits()) >> 15
    }
}

/// What the panes say about buckets. Its lists go by rank.
pub struct Worth {
    pub scale: Scale,
    /// The bits of shared counters that one unit of load takes up.
    price: f32,
    ring: f32,
    usual_weight: f32,
    /// How much each pane says about those to come, from 0 to 256.
    weights: Vec<u32>,
    all_weights: f32,
    /// The weighted load that a key may seem to have by noise alone, in the panes from each rank on.
    doubts: Vec<f32>,
    /// The same without weights, in all panes.
    noise: f32,
}

/// The bits of shared counters that a key's bucket saves.
pub struct Saving {
    /// In the panes that it covers now.
    pub present: f32,
    /// In a whole window of panes to come.
    pub expected: f32,
}

impl Worth {
    /// The panes go by rank. It is `None` if none has counts.
    pub fn new(panes: &[&Contents], ring: usize) -> Option<Self> {
        let counted = Vec::from_iter(panes.iter().filter(|pane| pane.totals.added > 0));
        let recent = &counted[..counted.len().min(RECENT_PANES)];
        recent.first()?;
        let mut counters = sample(|number| recent[number % recent.len()]);
        counters.push(1);
        let middle = counters.len() / 2;
        let scale = Scale(1.0 / *counters.select_nth_unstable(middle).1 as f32);
        let load: u32 = counters.iter().map(|&count| scale.load(count)).sum();
        let price = EXACTNESS_BONUS * (64 * Shared::DEPTH * SAMPLED_WORDS) as f32 / load as f32;

        let usual_weight =
            counted.iter().map(|pane| pane.totals.added as f32).sum::<f32>() / counted.len() as f32;
        let (weights, doubts) = Default::default();
        let mut worth = Self {
            scale,
            price,
            ring: ring as f32,
            usual_weight,
            weights,
            all_weights: 0.0,
            doubts,
            noise: 0.0,
        };
        worth.weigh(panes);
        Some(worth)
    }

    fn weigh(&mut self, panes: &[&Contents]) {
        // Later panes say more, and so do fuller ones: a quiet hour is no reason to forget a key.
        let weight = |(rank, pane): (usize, &&Contents)| {
            (256.0 * self.fullness(pane) * (1.0 - 0.5 * rank as f32 / self.ring)) as u32
        };
        self.weights = panes.iter().enumerate().map(weight).collect();
        self.all_weights = self.weights.iter().sum::<u32>() as f32;
        self.doubts = vec![0.0; panes.len() + 1];
        let (mut weighted, mut unweighted) = (Noise::default(), Noise::default());
        for (rank, pane) in panes.iter().enumerate().rev() {
            let noise = Noise::of(pane, rank, self.scale);
            weighted.add(noise, self.weights[rank] as f32);
            unweighted.add(noise, 1.0);
            self.doubts[rank] = weighted.high();
        }
        self.noise = unweighted.high();
    }

    /// From 0 to 1, how near a pane comes to the usual weight.
    pub fn fullness(&self, pane: &Contents) -> f32 {
        (pane.totals.added as f32 / self.usual_weight).min(1.0)
    }

    /// The load of the keys in a pane's shared counters.
    pub fn shared_load(&self, pane: &Contents) -> f32 {
        let load: u32 = sample(|_| pane).iter().map(|&count| self.scale.load(count)).sum();
        load as f32 * pane.width as f32 / SAMPLED_WORDS as f32
    }

    #[inline(always)]
    pub fn saving(&self, row: &Row) -> Saving {
        let (mut present, mut sum, mut largest) = (0, 0, 0);
        for (rank, (&count, &weight)) in row.counts.iter().zip(&self.weights).enumerate() {
            let load = self.scale.load(count);
            present += if rank < row.covered { load } else { 0 };
            (sum, largest) = (sum + u64::from(weight * load), (weight * load).max(largest));
        }
        // One pane alone does not show that a key recurs, so its best is left out.
        let recurring = sum as f32 - largest as f32 - self.doubts[row.covered];
        Saving {
            present: self.price * present as f32,
            expected: self.price * self.ring * recurring / self.all_weights,
        }
    }

    /// The sum of its loads in all panes with which a key may be worth a bucket of so many bits.
    pub fn bar(&self, bits: f32) -> u32 {
        (self.noise + 256.0 + self.weights.len() as f32 / self.ring * bits / self.price) as u32
    }
}

/// The counters in use in some words, each from the pane that is given for its number.
fn sample<'a>(pane_for: impl Fn(usize) -> &'a Contents) -> Vec<i64> {
    let mut counters = Vec::new();
    for number in 0..SAMPLED_WORDS {
        let words = pane_for(number).words.get();
        let word = words[splitmix(number as u64) as usize % words.len()];
        packed::counters(word).filter(|&count| count > 0).for_each(|count| counters.push(count));
    }
    counters
}

/// The load that a key which never occurred seems to have.
#[derive(Clone, Copy, Default)]
struct Noise {
    mean: f32,
    variance: f32,
}

impl Noise {
    fn of(pane: &Contents, rank: usize, scale: Scale) -> Self {
        let decoys = (0..DECOYS).map(|decoy| Id::of(splitmix(rank as u64 * DECOYS + decoy)));
        let loads = decoys.map(|id| u64::from(scale.load(Shared::read(pane, id))));
        let (sum, squares) = loads.fold((0, 0), |(sum, squares), load| (sum + load, squares + load * load));
        let variance = (DECOYS * squares - sum * sum) as f32 / (DECOYS * DECOYS) as f32;
        Self { mean: sum as f32 / DECOYS as f32, variance }
    }

    fn add(&mut self, other: Self, weight: f32) {
        self.mean += weight * other.mean;
        self.variance += weight * weight * other.variance;
    }

    /// One standard deviation above the mean.
    fn high(self) -> f32 {
        self.mean + self.variance.sqrt()
    }
}
