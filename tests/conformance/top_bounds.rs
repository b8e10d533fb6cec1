//! The bounds of listed keys, which are picked for reading high.

use std::collections::HashMap;

use rand::rngs::StdRng;
use rand::seq::SliceRandom;
use rand::{RngExt, SeedableRng};

use super::*;

const KEYS: usize = 505_000;

/// A few very heavy keys before many light ones; the same shuffled; and weights with a heavy tail.
fn streams() -> [Vec<(String, i64)>; 3] {
    let mut random = StdRng::seed_from_u64(1);
    let mut stream = |weight: fn(usize, &mut StdRng) -> i64| {
        Vec::from_iter((0..KEYS).map(|number| (format!("k{number}"), weight(number, &mut random))))
    };
    let ordered =
        stream(|number, random| if number < 5_000 { 5_000_000 } else { random.random_range(40..=1_500) });
    let heavy_tailed = stream(|_, random| (40.0 / random.random_range(1e-9..1.0f64).powf(1.0 / 0.7)) as i64);
    let mut shuffled = ordered.clone();
    shuffled.shuffle(&mut random);
    [ordered, shuffled, heavy_tailed]
}

#[test]
fn a_lists_bounds_hold_when_light_keys_share_counters_with_very_heavy_ones() {
    for (number, stream) in streams().into_iter().enumerate() {
        let counts =
            HashMap::<&[u8], i64>::from_iter(stream.iter().map(|(key, weight)| (key.as_bytes(), *weight)));
        let batch = Batch::from_weighted(stream.iter().map(|(key, weight)| (key, *weight))).unwrap();
        for kind in [Kind::Compact, Kind::Cms, Kind::CountSketch, Kind::Lcms, Kind::OptLcms, Kind::Wcss] {
            let mut sketch = empty(&of_kind(kind));
            insert(&mut sketch, &batch);
            let listed = sketch.top(100).unwrap().keys;
            let outside = listed.iter().filter(|row| {
                !(row.count.lower.unwrap()..=row.count.upper.unwrap()).contains(&counts[&row.key[..]])
            });
            assert!(outside.count() <= 1, "{kind} on stream {number}");
            if kind == Kind::Compact && number < 2 {
                assert_eq!(listed.iter().filter(|row| counts[&row.key[..]] == 5_000_000).count(), 100);
            }
        }
    }
}
