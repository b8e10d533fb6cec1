//! A cardinality estimator: a rough count of the distinct keys, to tell when there are more than the model was trained for.
//!
//! The cells cannot tell: under a heavy tail their spread is the same at any load. So a sample of the keys is added
//! into 32 counters, and those still at 0 give its size (Whang et al., 1990). Like the matrix, that is linear.

use super::network::{BRICK_CELLS, MAX_KEYS_PER_CELL};
use super::{HEAD_WORDS, JOINED, pairs};
use crate::sketch::parts::{Words, rows};

pub const WORDS: usize = 16;
const COUNTERS: usize = 2 * WORDS;
const PLACE: std::ops::Range<usize> = JOINED + 1..HEAD_WORDS;

fn most_keys(bricks: u32) -> u64 {
    u64::from(bricks) * (BRICK_CELLS * MAX_KEYS_PER_CELL) as u64
}

/// Hashes below this are sampled: one key for each counter at the most keys.
pub fn sampled_below(pairs: u32) -> u64 {
    u64::MAX / most_keys(2 * pairs) * COUNTERS as u64
}

pub fn add(words: &mut Words, hash: u64, weight: i64) {
    let (counters, mixed) =
        (bytemuck::cast_slice_mut::<_, u32>(&mut words.edit(PLACE)[PLACE]), rows::splitmix(hash));
    let counter = &mut counters[(mixed >> 32) as usize % COUNTERS];
    *counter = counter.wrapping_add((mixed as u32 | 1).wrapping_mul(weight as u32));
}

pub fn merge(ours: &mut [u64], theirs: &[u64], weight: i64) {
    let (ours, theirs): (&mut [u32], &[u32]) =
        (bytemuck::cast_slice_mut(&mut ours[PLACE]), bytemuck::cast_slice(&theirs[PLACE]));
    for (ours, theirs) in ours.iter_mut().zip(theirs) {
        *ours = ours.wrapping_add(theirs.wrapping_mul(weight as u32));
    }
}

/// `head` is the first words of a sketch that has `words` words.
pub fn warning(head: &[u64], words: usize) -> Option<String> {
    let empty = bytemuck::cast_slice::<_, u32>(&head[PLACE]).iter().filter(|&&counter| counter == 0).count();
    let keys = (COUNTERS as f64 / empty.max(1) as f64).ln() * most_keys(2 * pairs(words)) as f64;
    let most = most_keys(pairs(words) * if head[JOINED] == 0 { 2 } else { 1 });
    (keys > most as f64).then(|| {
        format!(
            "the load is outside what the model was trained for: {} {keys:.0} distinct keys, where this memory is \
             meant for up to {most}; estimates of light keys say little, so use a larger sketch",
            if empty == 0 { "more than" } else { "roughly" }
        )
    })
}
