//! `meta`: the Meta-sketch (Cao, Feng and Xie, AAAI 2023), a neural sketch.
//!
//! In each of four slices the [`network`] gives a key a sparse embedding `z` and a sparse address `a`. Storing adds
//! the weight times their outer product to one brick of the storage matrix, deleting subtracts it, and merging adds
//! matrices. The smallest of a key's cells, each divided by its coefficient, is the rule, which is never too low while
//! no count is negative. The [`decoder`] takes off the noise that it expects.
//!
//! Where it departs from the paper: the networks read a byte of the key's hash, so any key works and their outputs
//! are tabulated; coefficients and cells are integers, so contents are exact on any processor; the matrix is a pool of
//! bricks that share one model (as in Lego Sketch; Feng et al., ICML 2025), of which each slice picks its own; and
//! the decoder sees only ratios to the median cell, so it works at any size and scale.

mod cardinality;
pub(crate) mod decoder;
pub(crate) mod network;

use std::sync::{Arc, Mutex, PoisonError};

pub(crate) use cardinality::warning;

use crate::sketch::parts::chunk::{self, Chunk};
use crate::sketch::parts::key_table::Entry;
use crate::sketch::parts::words::Pause;
use crate::sketch::parts::{
    Columns, Contents, Counting, Dimensions, Estimate, Input, Kind, Route, Totals, Words, linear,
};
use decoder::{Lowest, Summary};
use network::{BRICK_CELLS, MAX_COEFFICIENT, Network, SLICES};

pub fn counting(Dimensions { width, seed, .. }: Dimensions, network: Arc<Network>) -> Box<dyn Counting> {
    Box::new(Meta { network, pairs: pairs(width as usize), seed, summary: Mutex::default() })
}

/// The first word is 0 while each word of the matrix holds two 32-bit cells, of two neighbouring bricks. Once a cell
/// needs more, all such pairs are added up for good. The [`cardinality`] estimator follows, and then the matrix.
const JOINED: usize = 0;
pub(crate) const HEAD_WORDS: usize = 1 + cardinality::WORDS;
pub(crate) const LEAST_WORDS: usize = HEAD_WORDS + BRICK_CELLS;

/// The most that a weight of 1 adds to one cell.
const MAX_GAIN: u64 = SLICES as u64 * MAX_COEFFICIENT as u64;
const MAX_VOLUME: u64 = Kind::Meta.facts().max_absolute_weight;

fn pairs(words: usize) -> u32 {
    ((words - HEAD_WORDS) / BRICK_CELLS) as u32
}

struct Meta {
    network: Arc<Network>,
    /// The number of pairs of bricks.
    pairs: u32,
    seed: u64,
    /// A cached summary, with the totals at which it was made. Every change raises those, which shows that it is stale.
    summary: Mutex<Option<(Totals, Summary)>>,
}

/// Cells are numbered as if no pair were joined.
#[inline(always)]
fn locate(cell: usize) -> (usize, usize) {
    let (brick, within) = (cell / BRICK_CELLS, cell % BRICK_CELLS);
    (HEAD_WORDS + brick / 2 * BRICK_CELLS + within, brick % 2)
}

#[inline(always)]
fn halves(word: u64) -> [i32; 2] {
    bytemuck::cast(word)
}

#[inline(always)]
fn read(words: &[u64], cell: usize) -> i64 {
    let (at, half) = locate(cell);
    if words[JOINED] == 0 { (words[at] >> (32 * half)) as i32 as i64 } else { words[at] as i64 }
}

#[inline(always)]
fn add(words: &mut Words, cell: usize, amount: i64) {
    let (at, half) = locate(cell);
    let sum = read(words.get(), cell) + amount;
    if words.get()[JOINED] == 0 {
        if let Ok(sum) = i32::try_from(sum) {
            bytemuck::cast_slice_mut(&mut words.edit(at..at + 1)[at..at + 1])[half] = sum;
            return;
        }
        join(words.edit_all());
    }
    let word = &mut words.edit(at..at + 1)[at];
    *word = word.wrapping_add_signed(amount);
}

#[cold]
fn join(words: &mut [u64]) {
    if std::mem::replace(&mut words[JOINED], 1) == 0 {
        linear::join_halves(&mut words[HEAD_WORDS..]);
    }
}

impl Meta {
    #[inline(always)]
    fn lowest(&self, words: &[u64], hash: u64) -> Lowest {
        let mut lowest = Lowest::default();
        self.network.probe(hash, 2 * self.pairs, |probe| lowest.offer(read(words, probe.cell), probe));
        lowest
    }

    #[inline(always)]
    fn rule(&self, words: &[u64], hash: u64) -> i64 {
        let mut rule = i64::MAX;
        self.network.probe(hash, 2 * self.pairs, |probe| {
            rule = rule.min(read(words, probe.cell).div_euclid(probe.coefficient));
        });
        rule
    }

    fn summary(&self, Contents { words, totals, .. }: &Contents) -> Summary {
        let mut known = self.summary.lock().unwrap_or_else(PoisonError::into_inner);
        let summary = known.filter(|(at, _)| at == totals).map(|(_, summary)| summary).unwrap_or_else(|| {
            Summary::of(2 * self.pairs as usize * BRICK_CELLS, |cell| read(words.get(), cell))
        });
        known.insert((*totals, summary)).1
    }
}

impl Counting for Meta {
    fn insert(&self, contents: &mut Contents, Input { batch, .. }: Input<'_>, after: Totals) {
        let (Contents { words, table, .. }, sampled) = (contents, cardinality::sampled_below(self.pairs));
        chunk::for_each_chunk(batch, self.seed, 1, |Chunk { hashes, weights, keys, .. }| {
            for ((key, &hash), &weight) in keys.iter().zip(hashes).zip(weights) {
                // The rule takes divisions, so it is worked out only for keys that pass the bar.
                let (bar, mut is_above) = (table.bar(), true);
                self.network.probe(
                    hash,
                    2 * self.pairs,
                    #[inline(always)]
                    |probe| {
                        add(words, probe.cell, weight * probe.coefficient);
                        is_above &= read(words.get(), probe.cell) > bar.saturating_mul(probe.coefficient);
                    },
                );
                if hash < sampled {
                    cardinality::add(words, hash, weight);
                }
                if !is_above && weight >= 0 {
                    continue;
                }
                let most = after.volume() as i64;
                let count = self.rule(words.get(), hash).clamp(-most, most);
                match table.find(hash) {
                    Some(slot) => table.set(slot, count),
                    None if weight > 0 && count > bar => {
                        table.offer(Entry::new(key, hash, count), |_| {});
                    }
                    None => {}
                }
            }
        });
    }

    fn answer(&self, contents: &Contents, hashes: &[u64], _routes: &[Route], out: &mut Columns) {
        let (summary, Totals { added, removed }) = (self.summary(contents), contents.totals);
        out.extend(hashes.iter().map(|&hash| {
            let lowest = self.lowest(contents.words.get(), hash);
            let (rule, estimate) = decoder::decode(self.network.weights(), &lowest, &summary);
            let possible = |count: i64| count.clamp(-(removed as i64), added as i64);
            // After a delete some count may be negative, and no cell need show it.
            let upper = (removed == 0).then_some(possible(rule));
            Estimate { estimate: possible(estimate), lower: None, upper, degraded: false }
        }));
    }

    fn merge(
        &self,
        contents: &mut Contents,
        source: &Contents,
        weight: i64,
        after: Totals,
        pause: Pause<'_>,
    ) {
        let (ours, theirs) = (contents.words.edit_all(), source.words.get());
        let fit = |(&ours, &theirs): (&u64, &u64)| {
            let mut sums = halves(ours).into_iter().zip(halves(theirs));
            sums.all(|(ours, theirs)| i32::try_from(i64::from(ours) + i64::from(theirs) * weight).is_ok())
        };
        let are_split = theirs[JOINED] == 0;
        if ours[JOINED] == 0 && !(are_split && ours[HEAD_WORDS..].iter().zip(&theirs[HEAD_WORDS..]).all(fit))
        {
            join(ours);
        }
        cardinality::merge(ours, theirs, weight);
        let is_split = ours[JOINED] == 0;
        linear::add_all(
            (&mut ours[HEAD_WORDS..], is_split),
            (&theirs[HEAD_WORDS..], are_split),
            weight,
            pause,
        );
        let most = after.volume() as i64;
        let merged_count = |entry: Entry<'_>| self.rule(ours, entry.hash).clamp(-most, most);
        contents.table = contents.table.merged(&source.table, weight, merged_count, |_, _| {});
    }

    fn is_valid(&self, contents: &Contents) -> bool {
        let (words, volume) = (contents.words.get(), contents.totals.volume());
        let magnitude = |&word: &u64| match words[JOINED] {
            0 => halves(word).into_iter().map(|half| u64::from(half.unsigned_abs())).sum(),
            _ => (word as i64).unsigned_abs(),
        };
        volume <= MAX_VOLUME && words[HEAD_WORDS..].iter().all(|word| magnitude(word) <= volume * MAX_GAIN)
    }
}
