//! What `meta` does with its built-in model, in place of giving a guarantee.

use super::*;

fn bare(kind: Kind, bytes: u64) -> Settings {
    sized(kind, bytes).top_k(0)
}

/// The paper's task: counts by Zipf's law with a mean of 50, times a factor.
fn task(keys: usize, exponent: f64, factor: i64) -> Batch {
    let share = |rank: usize| (rank as f64).powf(-exponent);
    let scale = 50.0 * keys as f64 / (1..=keys).map(share).sum::<f64>();
    let count = |rank| (share(rank) * scale).round().max(1.0) as i64 * factor;
    Batch::from_weighted((1..=keys).map(|rank| (rank.to_string(), count(rank)))).unwrap()
}

#[test]
fn the_built_in_model_is_more_accurate_than_the_paper() {
    let paper = [(5_000, 9_000, [24.7, 15.0, 8.93]), (40_000, 15_000, [25.04, 21.75, 14.06])];
    for (keys, bytes, errors) in paper {
        for (exponent, most) in [0.5, 1.1, 1.5].into_iter().zip(errors) {
            let counts = task(keys, exponent, 1);
            let error = mean_error(&filled(&bare(Kind::Meta, bytes), [&counts]), &counts);
            assert!(error < most, "{keys} keys at {exponent}: {error}");
        }
    }
}

#[test]
fn it_beats_count_min_at_any_size_load_and_scale_of_counts() {
    // The last factor takes both past 32-bit cells.
    for (keys, bytes, factor) in
        [(1_000, 5_000, 1), (20_000, 5_000, 1), (400_000, 1 << 20, 1), (5_000, 20_000, 1 << 30)]
    {
        let counts = task(keys, 1.0, factor);
        let [ours, plain] =
            [Kind::Meta, Kind::Cms].map(|kind| mean_error(&filled(&bare(kind, bytes), [&counts]), &counts));
        assert!(ours < 0.9 * plain, "{keys} keys in {bytes} bytes: {ours} and {plain}");
    }
}

#[test]
fn a_light_load_is_counted_exactly() {
    let counts = task(2_000, 1.0, 1);
    assert_eq!(mean_error(&filled(&bare(Kind::Meta, 1 << 20), [&counts]), &counts), 0.0);
}

#[test]
fn the_upper_bound_is_certain_and_is_withheld_once_a_count_may_be_negative() {
    let counts = task(5_000, 1.1, 1);
    let mut sketch = filled(&bare(Kind::Meta, 9_000), [&counts]);
    let is_bounded =
        |(found, (_, count)): (&Estimate, (_, i64))| found.lower.is_none() && found.upper >= Some(count);
    assert!(sketch.query(&counts).iter().zip(counts.iter()).all(is_bounded));
    insert(&mut sketch, &Batch::from_weighted([("absent", -1)]).unwrap());
    assert!(sketch.query(&counts).iter().all(|found| (found.lower, found.upper) == (None, None)));
}

/// Stored sketches depend on the built-in model, the hash and the rounding, on every processor.
#[test]
fn the_same_keys_always_give_the_same_cells() {
    let export =
        filled(&bare(Kind::Meta, 9_000), [&Batch::from_keys((0..5_000u32).map(u32::to_le_bytes)).unwrap()])
            .to_bytes();
    assert_eq!(xxhash_rust::xxh3::xxh3_64(&export), 849_193_099_570_963_573);
}
