//! Seeded key streams, and their exact counts.
#![allow(dead_code)]

use std::collections::HashMap;

use oftener::sketch::Batch;
use rand::SeedableRng;
use rand::rngs::StdRng;
use rand_distr::{Distribution, Zipf};

/// `len` keys drawn from `distinct` by Zipf's law.
pub fn zipf(seed: u64, len: usize, distinct: u64, exponent: f64) -> Batch {
    let ranks = Zipf::new(distinct as f64, exponent).unwrap().sample_iter(StdRng::seed_from_u64(seed));
    Batch::from_keys(ranks.take(len).map(|rank| format!("key-{}", rank as u64))).unwrap()
}

pub fn split(batch: &Batch, keys_each: usize) -> Vec<Batch> {
    let mut entries = batch.iter().peekable();
    std::iter::from_fn(|| {
        entries.peek().is_some().then(|| Batch::from_weighted(entries.by_ref().take(keys_each)).unwrap())
    })
    .collect()
}

/// Each distinct key with its count as its weight, heaviest first.
pub fn exact<'a>(batches: impl IntoIterator<Item = &'a Batch>) -> Batch {
    let mut counts: HashMap<&[u8], i64> = HashMap::new();
    for (key, weight) in batches.into_iter().flat_map(Batch::iter) {
        *counts.entry(key).or_default() += weight;
    }
    let mut counts: Vec<_> = counts.into_iter().collect();
    counts.sort_unstable_by_key(|&(key, count)| (-count, key));
    Batch::from_weighted(counts).unwrap()
}

/// How many of the listed keys belong in the top `k` of these exact counts. A tie with the last belongs.
pub fn recall<'a>(exact: &Batch, k: usize, listed: impl Iterator<Item = &'a [u8]>) -> usize {
    let last = exact.iter().take(k).last().map_or(0, |(_, count)| count);
    let heavy: Vec<&[u8]> =
        exact.iter().take_while(|&(_, count)| count >= last).map(|(key, _)| key).collect();
    listed.take(k).filter(|key| heavy.contains(key)).count()
}
