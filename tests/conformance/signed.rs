//! The cutoff of a top list, after negative weights in inserts and merges.

use super::*;

#[derive(Clone, Debug)]
enum Step {
    Insert(usize, Batch),
    /// Into the first sketch, from the second, with a weight.
    Merge(usize, usize, i64),
    /// Inserts the opposite of an earlier batch, so that keys which hid others go again.
    Undo(usize, prop::sample::Index),
}

const SKETCHES: usize = 3;

fn steps() -> impl Strategy<Value = Vec<Step>> {
    prop_oneof![Just(3u32), Just(12), Just(34)].prop_flat_map(|bits| {
        let weight = (0..=bits).prop_flat_map(|bits| -(1i64 << bits)..=1 << bits);
        let entry = ((0u8..120).prop_map(|key| [key]), weight);
        // Weights of both signs, or of only one.
        let batch = (prop::collection::vec(entry, 1..60), -1i64..2).prop_map(|(entries, sign)| {
            let signed = |(key, weight): (_, i64)| (key, if sign == 0 { weight } else { sign * weight.abs() });
            Batch::from_weighted(entries.into_iter().map(signed)).unwrap()
        });
        let step = prop_oneof![
            3 => (0..SKETCHES, batch).prop_map(|(sketch, batch)| Step::Insert(sketch, batch)),
            3 => (0..SKETCHES, 0..SKETCHES, -2i64..3).prop_map(|(into, from, weight)| Step::Merge(into, from, weight)),
            1 => (0..SKETCHES, any::<prop::sample::Index>()).prop_map(|(sketch, index)| Step::Undo(sketch, index)),
        ];
        prop::collection::vec(step, 1..10)
    })
}

/// From so small that every cell is shared, to roomy; with and without a time window.
fn signed_settings() -> impl Strategy<Value = Settings> {
    let width = prop_oneof![1u32..30, 30u32..400, Just(4_000)];
    let size = prop_oneof![
        3 => (width, 1u32..6).prop_map(|(width, depth)| Size::Shape { width, depth }),
        1 => (4_900u64..40_000).prop_map(Size::Memory),
    ];
    (prop::sample::select(linear_kinds().collect::<Vec<_>>()), size, 1u32..12, 0u64..1_000, any::<bool>())
        .prop_map(|(kind, size, top_k, seed, has_window)| {
            let settings = of_kind(kind).size(size).top_k(top_k).key_bytes(1).seed(seed);
            let windowed = settings.window(std::time::Duration::from_secs(60)).panes(3);
            if has_window && windowed.resolve().is_ok() { windowed } else { settings }
        })
}

/// The keys whose counts are above the cutoff, and which the sketch's table does not hold.
///
/// The bounds of a count-sketch hold only with a probability, and its cutoff as surely as they do. So a key whose
/// own upper bound fails, as when two keys cancel out in the only cell, is left out for that kind.
fn missing(sketch: &Sketch, counts: &Batch) -> Vec<(Vec<u8>, i64)> {
    let top = sketch.top(usize::MAX).unwrap();
    let is_missing = |&((key, count), ref answer): &((&[u8], i64), Estimate)| {
        let has_failed_bound =
            sketch.spec().kind() == Kind::CountSketch && answer.upper.is_some_and(|upper| count > upper);
        count > top.cutoff && !has_failed_bound && top.keys.iter().all(|row| row.key != key)
    };
    let answers = counts.iter().zip(sketch.query(counts));
    answers.filter(is_missing).map(|((key, count), _)| (key.to_vec(), count)).collect()
}

proptest! {
    #![proptest_config(seeded(3_000))]

    #[test]
    fn no_key_above_the_cutoff_is_missing_after_any_signed_inserts_and_merges(settings in signed_settings(), steps in steps()) {
        let mut sketches = [(); SKETCHES].map(|()| (empty(&settings), Vec::<Batch>::new()));
        for (second, step) in (0..).step_by(5).zip(steps) {
            let (index, batch) = match step {
                Step::Insert(index, batch) => (index, Some(batch)),
                Step::Undo(index, earlier) => {
                    let history = &sketches[index].1;
                    (index, (!history.is_empty()).then(|| scaled(earlier.get(history), -1)))
                }
                Step::Merge(into, from, weight) => {
                    let (source, history) = sketches[from].clone();
                    sketches[into].0.merge(&source, weight).unwrap();
                    sketches[into].1.push(scaled(&exact(&history), weight));
                    (into, None)
                }
            };
            let (sketch, history) = &mut sketches[index];
            if let Some(batch) = batch {
                let now = std::time::UNIX_EPOCH + std::time::Duration::from_secs(6_000 + second);
                sketch.insert_at(&batch, now).unwrap();
                history.push(batch);
            }
            prop_assert_eq!(missing(sketch, &exact(&*history)), []);
        }
    }
}

#[test]
fn a_negated_difference_misses_no_key_and_its_cutoff_is_still_of_use() {
    let halves = [zipf(1, 200_000, 20_000, 1.0), zipf(2, 200_000, 20_000, 1.0)];
    let counts = exact([&scaled(&halves[0], -1), &halves[1]]);
    let largest_change = counts.iter().map(|(_, count)| count.abs()).max().unwrap();
    for kind in [Kind::Cms, Kind::CountSketch] {
        let (mut difference, mut negated) = (filled(&of_kind(kind), [&halves[0]]), empty(&of_kind(kind)));
        difference.merge(&filled(&of_kind(kind), [&halves[1]]), -1).unwrap();
        negated.merge(&difference, -1).unwrap();
        assert_eq!(missing(&negated, &counts), [], "{kind}");
        assert!(negated.top(100).unwrap().cutoff < 2 * largest_change, "{kind}");
    }
}

#[test]
fn deleting_counts_leaves_the_cutoff_near_the_lightest_listed_key() {
    let stream = zipf(1, 200_000, 20_000, 1.0);
    let deleted = Batch::from_weighted(stream.iter().take(2_000).map(|(key, _)| (key, -1))).unwrap();
    for kind in [Kind::Cms, Kind::CountSketch] {
        let top = filled(&of_kind(kind), [&stream, &deleted]).top(100).unwrap();
        assert!(top.cutoff < 2 * top.keys[99].count.estimate, "{kind}: {}", top.cutoff);
    }
}
