//! Sketches that change their size, merge across sizes, count distinct keys, and say when they are crowded.

use std::collections::HashMap;
use std::time::{Duration, SystemTime, UNIX_EPOCH};

use oftener::sketch::TopQuery;

use super::*;

fn minute(number: u64) -> SystemTime {
    UNIX_EPOCH + Duration::from_secs(1_800_000_000 + 60 * number)
}

fn numbered(numbers: std::ops::Range<u64>) -> Batch {
    Batch::from_keys(numbers.map(|number| format!("key-{number}"))).unwrap()
}

fn filled(settings: Settings, batch: &Batch) -> Sketch {
    let mut sketch = Sketch::new(&settings).unwrap();
    sketch.insert_at(batch, minute(0)).unwrap();
    sketch
}

fn mean_error(sketch: &Sketch, exact: &Batch) -> f64 {
    let errors =
        sketch.query(exact).into_iter().zip(exact.iter()).map(|(found, (_, count))| found.estimate - count);
    errors.inspect(|&error| assert!(error >= 0)).sum::<i64>() as f64 / exact.len() as f64
}

#[derive(Clone, Debug)]
enum Step {
    /// Keys and weights, in one of the window's minutes.
    Insert(Vec<(u16, i64)>, u64),
    Merge(Vec<(u16, i64)>, u64, u64),
    Resize(Option<u64>, Option<u32>),
    Forget(u16),
    Reload,
}

fn steps() -> impl Strategy<Value = Vec<Step>> {
    let weight = prop_oneof![8 => 1i64..5, 1 => 1i64..1 << 36];
    let entries = || prop::collection::vec((prop_oneof![0u16..12, 0u16..900], weight.clone()), 1..150);
    let memory = || 6_000u64..30_000;
    let step = prop_oneof![
        4 => (entries(), 0u64..4).prop_map(|(entries, at)| Step::Insert(entries, at)),
        2 => (entries(), 0u64..4, memory()).prop_map(|(entries, at, memory)| Step::Merge(entries, at, memory)),
        2 => (prop::option::of(memory()), prop::option::of(0u32..12)).prop_map(|(memory, k)| Step::Resize(memory, k)),
        1 => (0u16..12).prop_map(Step::Forget),
        1 => Just(Step::Reload),
    ];
    prop::collection::vec(step, 1..14)
}

proptest! {
    #![proptest_config(seeded(250))]

    #[test]
    fn no_count_is_too_low_and_every_cutoff_is_true_through_inserts_resizes_and_merges(
        has_window: bool, steps in steps(),
    ) {
        let settings = Settings::default().top_k(6);
        let settings = if has_window { settings.window(Duration::from_secs(240)).panes(4) } else { settings };
        let (mut sketch, mut counts) = (Sketch::new(&settings.memory(8_000)).unwrap(), HashMap::new());
        let name = |key: u16| format!("/path/{key}");
        let mut batch_of = |entries: Vec<(u16, i64)>| {
            entries.iter().for_each(|&(key, weight)| *counts.entry(name(key)).or_insert(0) += weight);
            Batch::from_weighted(entries.into_iter().map(|(key, weight)| (name(key), weight))).unwrap()
        };
        for step in steps {
            match step {
                Step::Insert(entries, at) => drop(sketch.insert_at(&batch_of(entries), minute(at)).unwrap()),
                Step::Merge(entries, at, memory) => {
                    let mut other = Sketch::new(&settings.memory(memory)).unwrap();
                    other.insert_at(&batch_of(entries), minute(at)).unwrap();
                    sketch.merge(&other, 1).unwrap();
                }
                Step::Resize(memory, top_k) => sketch = sketch.resized(memory, top_k).unwrap(),
                Step::Forget(key) => {
                    sketch.forget(&Batch::from_keys([name(key)]).unwrap());
                    let bytes = sketch.to_bytes();
                    let listed = Sketch::from_bytes(&bytes).unwrap().top(100).map_or(Vec::new(), |top| top.keys);
                    prop_assert!(listed.iter().all(|row| row.key != name(key).as_bytes()));
                }
                Step::Reload => sketch = Sketch::from_bytes(&sketch.to_bytes()).unwrap(),
            }
        }
        let top = (sketch.spec().top_k() > 0).then(|| sketch.top_where(TopQuery::default()).unwrap());
        for (key, count) in counts {
            prop_assert!(sketch.estimate(&key).estimate >= count, "{key} is too low");
            let is_accounted_for =
                |top: &oftener::sketch::Top| count <= top.cutoff || top.keys.iter().any(|row| row.key == key.as_bytes());
            prop_assert!(top.as_ref().is_none_or(is_accounted_for), "{key} is missing above the cutoff");
        }
    }
}

#[test]
fn a_sketch_that_grew_sixteenfold_at_a_tenth_of_the_stream_is_nearer_the_large_one_than_the_small() {
    let parts = stream::split(&zipf(3, 1_000_000, 200_000, 1.0), 100_000);
    let [mut small, mut grown, mut large] =
        [16, 16, 256].map(|kib| filled(Settings::default().memory(kib << 10), &parts[0]));
    grown = grown.resized(Some(256 << 10), None).unwrap();
    for sketch in [&mut small, &mut grown, &mut large] {
        parts[1..].iter().for_each(|part| sketch.insert(part).unwrap());
    }
    let [small, grown, large] = [small, grown, large].map(|sketch| mean_error(&sketch, &exact(&parts)));
    println!("mean error: {small} small, {grown} grown, {large} large");
    assert!(large < grown && grown < small / 8.0);
}

#[test]
fn a_linear_sketch_folds_exactly_into_a_narrower_one_and_other_sizes_are_refused_with_a_reason() {
    let keys = zipf(4, 20_000, 3_000, 1.0);
    for kind in [Kind::Cms, Kind::CountSketch] {
        let of_width = |width| Settings::default().kind(kind).size(Size::Shape { width, depth: 3 }).top_k(0);
        let mut narrow = Sketch::new(&of_width(100)).unwrap();
        narrow.merge(&filled(of_width(300), &keys), 1).unwrap();
        assert_eq!(narrow.to_bytes(), filled(of_width(100), &keys).to_bytes());
        let refusal = narrow.merge(&filled(of_width(150), &keys), 1).unwrap_err().to_string();
        assert!(refusal.contains("whose width divides its own"), "{refusal}");
    }
    for kind in kinds().filter(|&kind| kind != Kind::Compact) {
        let refusal = empty(&of_kind(kind)).resized(Some(2 << 20), None).unwrap_err().to_string();
        assert!(refusal.contains("whereas compact takes any size"), "{refusal}");
    }
}

#[track_caller]
fn assert_near(found: Option<u64>, keys: u64, share: f64) {
    assert!(found.unwrap().abs_diff(keys) as f64 <= share * keys as f64, "{found:?} for {keys}");
}

#[test]
fn distinct_keys_are_counted_for_all_time_in_a_window_and_through_merges() {
    for keys in [0, 1, 100, 10_000, 400_000] {
        let mut sketch = filled(Settings::default(), &numbered(0..keys));
        assert_near(sketch.distinct_keys(), keys, 0.02);
        sketch.merge(&filled(Settings::default().memory(2 << 20), &numbered(keys / 2..2 * keys)), 1).unwrap();
        assert_near(sketch.distinct_keys(), 2 * keys, 0.02);
    }
    let mut window = Sketch::new(&Settings::default().window(Duration::from_secs(1800))).unwrap();
    for at in 0..45 {
        window.insert_at(&numbered(1000 * at..1000 * at + 3000), minute(at)).unwrap();
    }
    assert_near(window.distinct_keys(), 33_000, 0.05);

    for kind in kinds() {
        let mut sketch = empty(&of_kind(kind));
        assert_eq!(sketch.distinct_keys().is_some(), kind == Kind::Compact);
        if !kind.counts_arrivals() {
            sketch = empty(&of_kind(kind).distinct(true));
            insert(&mut sketch, &numbered(1..5_001));
            assert_near(sketch.distinct_keys(), 5_000, 0.02);
        }
    }
    for without in [Settings::default().distinct(false), Settings::default().memory(4 << 10)] {
        let mut sum = filled(Settings::default(), &numbered(0..10));
        sum.merge(&filled(without, &numbered(10..20)), 1).unwrap();
        assert_eq!(sum.distinct_keys(), None);
    }
}

#[test]
fn the_advised_memory_mends_crowding_and_a_roomy_sketch_never_warns() {
    let keys = zipf(5, 400_000, 300_000, 0.7);
    for kind in [Kind::Compact, Kind::Cms, Kind::CountSketch] {
        for window in [None, Some(Duration::from_secs(60))] {
            let settings = Settings::default().kind(kind);
            let settings = window.map_or(settings, |length| settings.window(length).panes(3));
            let crowding = filled(settings.memory(32 << 10), &keys).crowding().unwrap();
            assert!(crowding.unseen_estimate >= 3);
            assert_eq!(filled(settings.memory(crowding.advised_memory_bytes), &keys).crowding(), None);
            let heavy = Batch::from_weighted((0..50).map(|key| (key.to_string(), 1 << 40))).unwrap();
            assert_eq!(filled(settings, &heavy).crowding(), None);
        }
    }
}
