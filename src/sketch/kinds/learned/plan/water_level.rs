//! Shares the words out among partitions of `compact`'s counters, for the least mean error.
//!
//! Markov's inequality says next to nothing about conservative update, so this has a model of its own. Light keys
//! fill the counters evenly, like water, up to the level at which the sum of `min(count, level)` over all keys is
//! what the counters hold. A key below the water reads the level. Above it, a key reads too high only if heavier
//! keys cover all of its counters, as in a Bloom filter. The constants were fitted to the benchmarks'
//! streams and a Zipf stream, whose errors it then gives to within about a quarter.

use super::allocator::{Allocator, Class, Sharing};
use crate::sketch::parts::noise::power;
use crate::sketch::parts::packed;

/// For one to four rows: the keys of one count that a counter keeps apart.
const KEYS_PER_COUNTER: [f64; 4] = [1.8, 1.07, 0.87, 0.75];
/// What the order of arrival adds to the error of keys near the level.
const ORDER_ERROR: [f64; 4] = [0.0, 0.48, 0.34, 0.29];
/// What keys above the water suffer from each other, as a multiple of a Bloom filter's errors.
const COVER_ERROR: [f64; 4] = [0.0, 1.08, 0.83, 0.66];
/// Joined counters make each key cover more of a row.
const COVER_PER_KEY: f64 = 1.25;
/// The bits of a word that hold codes, on average, and the most counters in it.
const BITS_PER_WORD: f64 = 57.0;
const COUNTERS_PER_WORD: f64 = packed::SLOTS as f64;
/// The orders of the Exp-Golomb codes that are compared.
const ORDERS: usize = 8;

pub(super) struct Greedy {
    /// Epsilon times the total weight.
    pub tolerance: f64,
    /// The 64-bit words of the whole sketch.
    pub words: f64,
}

/// One way to build a partition.
#[derive(Clone, Copy)]
pub(super) struct Choice {
    words: f64,
    depth: u32,
    loss: f64,
}

impl Choice {
    /// The loss saved for each word spent on going to `larger`.
    fn gain(self, larger: Choice) -> f64 {
        (self.loss - larger.loss) / (larger.words - self.words)
    }
}

/// For each order, on average over the counts near this one.
fn code_bits(count: f64) -> [f32; ORDERS] {
    let extra_digits = |order: usize| ((count as f32 / (1 << order) as f32 + 1.0).log2() - 0.45).max(0.0);
    std::array::from_fn(|order| order as f32 + 1.0 + 2.0 * extra_digits(order))
}

fn level(keys: &Keys<'_>, capacity: f64) -> f64 {
    let (mut below, mut keys_above) = (0.0, keys.keys);
    for class in keys.classes {
        if below + keys_above * class.count < capacity * class.count {
            return below / (capacity - keys_above);
        }
        (below, keys_above) = (below + class.keys * class.count, keys_above - class.keys);
    }
    below / capacity
}

/// What a partition's classes have in common for every choice.
struct Keys<'a> {
    classes: &'a [Class],
    bits: Vec<[f32; ORDERS]>,
    /// One over the square root of each class's count.
    inverse_roots: Vec<f64>,
    keys: f64,
    weight: f64,
}

impl Greedy {
    /// `covered` is, for each class, the share of a row's counters that keys at least that heavy fall on.
    fn choice<const DEPTH: u32>(&self, keys: &Keys<'_>, covered: &[f64], counters: f64) -> Choice {
        let (depth, row) = (DEPTH, DEPTH as usize - 1);
        let level = level(keys, counters * f64::from(depth) * KEYS_PER_COUNTER[row]);
        let (mut last_count, mut last_bits, level_power) = (level, code_bits(level), level * level.sqrt());
        let (mut bits, mut asked_below, mut loss) = (last_bits, 0.0, 0.0);
        for (((class, &covered), inverse_root), class_bits) in
            keys.classes.iter().zip(covered).zip(&keys.inverse_roots).zip(&keys.bits)
        {
            let near_level = class.count.min(level_power * inverse_root);
            let error = match depth {
                1 => keys.weight / counters,
                _ => (level - class.count).max(0.0) + ORDER_ERROR[row] * near_level,
            };
            // An error near the tolerance costs far more than its size.
            loss += class.asked
                * (error + 10.0 * (error - self.tolerance / 2.0).max(0.0).min(self.tolerance / 2.0));
            if class.count > level {
                let all_covered = power(covered, depth) * COVER_ERROR[row];
                loss += (asked_below + class.asked * 2.0 / 3.0) * (class.count - last_count) * all_covered;
                for order in 0..ORDERS {
                    bits[order] += covered as f32 * (class_bits[order] - last_bits[order]);
                }
                (last_count, last_bits) = (class.count, *class_bits);
            }
            asked_below += class.asked;
        }
        let bits = f64::from(bits.into_iter().fold(f32::INFINITY, f32::min));
        let words_per_counter = (bits / BITS_PER_WORD).clamp(COUNTERS_PER_WORD.recip(), 1.0);
        Choice { words: counters * f64::from(depth) * words_per_counter, depth, loss }
    }
}

impl Allocator for Greedy {
    /// The choices on the lower convex hull of loss against words, smallest first.
    type Profile = Vec<Choice>;

    fn profile(&self, classes: &[Class]) -> Vec<Choice> {
        let keys = Keys {
            classes,
            bits: classes.iter().map(|class| code_bits(class.count)).collect(),
            inverse_roots: classes.iter().map(|class| class.count.sqrt().recip()).collect(),
            keys: classes.iter().map(|class| class.keys).sum(),
            weight: classes.iter().map(|class| class.keys * class.count).sum(),
        };
        let most = (self.words * COUNTERS_PER_WORD).min(256.0 * keys.keys).max(COUNTERS_PER_WORD);
        let fewest = (most / 4096.0).max(COUNTERS_PER_WORD);
        let (mut choices, mut covered) = (Vec::new(), Vec::new());
        for counters in
            std::iter::successors(Some(fewest), |counters| Some(counters * 1.25).filter(|&more| more <= most))
        {
            let mut heavier = keys.keys;
            covered.clear();
            for class in classes {
                covered.push(1.0 - (-COVER_PER_KEY * heavier / counters).exp());
                heavier -= class.keys;
            }
            // Few rows suit a crowded partition, and many a roomy one.
            let depths = match counters / keys.keys {
                ..0.1 => 1..=3,
                ..1.0 => 1..=4,
                ..4.0 => 2..=4,
                _ => 4..=4,
            };
            let by_depth = [Self::choice::<1>, Self::choice::<2>, Self::choice::<3>, Self::choice::<4>];
            choices.extend(depths.map(|depth: usize| by_depth[depth - 1](self, &keys, &covered, counters)));
        }
        choices.sort_unstable_by(|a, b| a.words.total_cmp(&b.words));

        let mut hull: Vec<Choice> = Vec::new();
        for choice in choices {
            if hull.last().is_some_and(|last| last.loss <= choice.loss) {
                continue;
            }
            while matches!(hull[..], [.., before, last] if before.gain(last) <= last.gain(choice)) {
                hull.pop();
            }
            hull.push(choice);
        }
        hull
    }

    fn share_out(&self, hulls: &[&Vec<Choice>], words: f64) -> Option<Sharing> {
        let mut hulls: Vec<&[Choice]> = hulls.iter().map(|hull| hull.as_slice()).collect();
        let mut spent: f64 = hulls.iter().map(|hull| hull[0].words).sum();
        loop {
            let affordable = hulls
                .iter_mut()
                .filter(|hull| hull.len() > 1 && spent + hull[1].words - hull[0].words <= words);
            let Some(hull) = affordable.max_by(|a, b| a[0].gain(a[1]).total_cmp(&b[0].gain(b[1]))) else {
                break;
            };
            spent += hull[1].words - hull[0].words;
            *hull = &hull[1..];
        }
        // What is left over widens every partition alike.
        let loss = hulls.iter().map(|hull| hull[0].loss).sum::<f64>() * spent / words;
        (spent <= words).then(|| (hulls.iter().map(|hull| (hull[0].words, hull[0].depth)).collect(), loss))
    }
}
