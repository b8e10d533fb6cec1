//! What every kind of sketch must do. A kind is covered as soon as it is in `Kind::ALL`.

mod arrivals;
mod bubble;
#[path = "../support/events.rs"]
mod events;
mod groups;
mod learned;
mod learning;
mod meta;
mod series;
mod signed;
mod sizes;
#[path = "../support/stream.rs"]
mod stream;
mod top_bounds;
mod windows;

use std::sync::LazyLock;

use oftener::sketch::{
    Batch, CONFIDENCE, Error, Estimate, Kind, ModelId, Sample, Settings, Size, Sketch, Tally,
};
use proptest::prelude::*;
use proptest::test_runner::{Config, RngSeed};
use stream::{exact, recall, zipf};

fn kinds() -> impl Iterator<Item = Kind> {
    Kind::ALL.iter().copied()
}

fn linear_kinds() -> impl Iterator<Item = Kind> {
    kinds().filter(|kind| kind.is_linear())
}

/// A window of arrivals is so long that it holds the whole stream.
fn of_kind(kind: Kind) -> Settings {
    let settings = Settings::default().kind(kind);
    if kind.counts_arrivals() { settings.window_arrivals(i64::MAX as u64) } else { settings }
}

/// Each kind, and the learned ones with each sort of counters.
fn variants() -> Vec<Settings> {
    let learned = [(Kind::Lcms, Kind::Cms), (Kind::Lcms, Kind::CountSketch), (Kind::OptLcms, Kind::Cms)];
    let learned = learned.map(|(kind, counters)| Settings::default().kind(kind).counters(counters));
    kinds().map(of_kind).chain(learned).collect()
}

fn may_read_too_low(sketch: &Sketch) -> bool {
    matches!(
        sketch.routing().map_or(sketch.spec().kind(), |routing| routing.counters),
        Kind::CountSketch | Kind::Bubble | Kind::Meta
    )
}

/// A number from 0 to 1 that depends on nothing else.
fn noise(key: &[u8], seed: u64) -> f32 {
    (xxhash_rust::xxh3::xxh3_64_with_seed(key, seed) >> 40) as f32 / (1 << 24) as f32
}

/// An oracle that has a rough idea of the ranks of [`zipf`]'s keys, and none of other keys.
fn scores(keys: &Batch) -> Vec<f32> {
    let rank = |key: &[u8]| str::from_utf8(key).ok()?.rsplit_once("key-")?.1.parse::<f32>().ok();
    keys.iter()
        .map(|(key, _)| rank(key).map_or(9.0 * noise(key, 0), |rank| 9.0 - rank.ln() + noise(key, 0)))
        .collect()
}

fn sample_of(batch: &Batch) -> Sample {
    let mut tally = Tally::new();
    tally.add(batch).unwrap();
    tally.sample()
}

fn planned(settings: &Settings, sample: &Sample, scores: impl FnOnce(&Batch) -> Vec<f32>) -> Sketch {
    Sketch::empty(settings.plan(ModelId::new("m", [0; 32]), sample, scores).unwrap()).unwrap()
}

fn empty(settings: &Settings) -> Sketch {
    static SAMPLE: LazyLock<Sample> = LazyLock::new(|| sample_of(&zipf(9, 1_000, 300, 1.0)));
    planned(settings, &SAMPLE, scores)
}

fn insert(sketch: &mut Sketch, batch: &Batch) {
    sketch.insert_scored(batch, &scores(batch)).unwrap();
}

fn query(sketch: &Sketch, keys: &Batch) -> Vec<Estimate> {
    sketch.query_scored(keys, &scores(keys))
}

fn sized(kind: Kind, bytes: u64) -> Settings {
    of_kind(kind).memory(bytes)
}

fn filled<'a>(settings: &Settings, batches: impl IntoIterator<Item = &'a Batch>) -> Sketch {
    let mut sketch = empty(settings);
    batches.into_iter().for_each(|batch| insert(&mut sketch, batch));
    sketch
}

fn scaled(batch: &Batch, factor: i64) -> Batch {
    Batch::from_weighted(batch.iter().map(|(key, weight)| (key, weight * factor))).unwrap()
}

fn holds(found: &Estimate, count: i64) -> bool {
    found.lower.is_none_or(|lower| lower <= count) && found.upper.is_none_or(|upper| count <= upper)
}

/// The share of these keys whose counts lie within their bounds.
fn coverage(sketch: &Sketch, counts: &Batch) -> f64 {
    let covered = query(sketch, counts)
        .iter()
        .zip(counts.iter())
        .filter(|(found, (_, count))| holds(found, *count))
        .count();
    covered as f64 / counts.len() as f64
}

fn mean_error(sketch: &Sketch, counts: &Batch) -> f64 {
    let errors = query(sketch, counts)
        .into_iter()
        .zip(counts.iter())
        .map(|(found, (_, count))| found.estimate.abs_diff(count) as f64);
    errors.sum::<f64>() / counts.len() as f64
}

/// Sketches small enough to be crowded, with tables small enough to run out of slots and of text.
fn crowded(variants: Vec<Settings>) -> impl Strategy<Value = Settings> {
    let size = prop_oneof![
        (1u32..6, 1u32..6).prop_map(|(width, depth)| Size::Shape { width, depth }),
        (4_900u64..6_000).prop_map(Size::Memory),
    ];
    (prop::sample::select(variants), size, prop_oneof![0u32..5, Just(40)], 1u32..12, 0u64..3).prop_map(
        |(variant, size, top_k, key_bytes, seed)| {
            variant.size(size).top_k(top_k).key_bytes(key_bytes).seed(seed)
        },
    )
}

fn mergeable_variants() -> Vec<Settings> {
    variants().into_iter().filter(|variant| empty(variant).spec().window_arrivals().is_none()).collect()
}

fn batches() -> impl Strategy<Value = Vec<Batch>> {
    prop_oneof![Just(1u32), Just(8), Just(27), Just(42)].prop_flat_map(|bits| {
        let key = (0u8..90).prop_map(|key| vec![key; usize::from(key % 13)]);
        let weight = (0..=bits).prop_flat_map(|bits| 0..=1i64 << bits);
        let batch = prop::collection::vec((key, weight), 0..160)
            .prop_map(|entries| Batch::from_weighted(entries).unwrap());
        prop::collection::vec(batch, 1..4)
    })
}

/// A list has lower bounds of its own, and otherwise answers as a query does.
fn agrees(listed: &Estimate, queried: &Estimate) -> bool {
    (listed.estimate, listed.upper) == (queried.estimate, queried.upper) && holds(listed, listed.estimate)
}

/// What holds of any sketch that was given only these batches, in whatever way.
fn check_against_exact(sketch: &Sketch, counts: &Batch) -> Result<(), TestCaseError> {
    let top = sketch.top(usize::MAX).ok();
    prop_assert_eq!(top.is_some(), sketch.spec().top_k() > 0);
    prop_assert_eq!(sketch.total_weight(), counts.iter().map(|(_, count)| count).sum::<i64>());
    for ((key, count), found) in counts.iter().zip(query(sketch, counts)) {
        let unscored = sketch.estimate(key);
        prop_assert_eq!((found.degraded, unscored.degraded), (false, sketch.spec().model().is_some()));
        prop_assert!(holds(&unscored, count) || !unscored.degraded);
        prop_assert!(unscored == found || unscored.degraded);
        prop_assert!(holds(&found, found.estimate));
        let rows: Vec<_> = top.iter().flat_map(|top| &top.keys).filter(|row| row.key == key).collect();
        prop_assert!(rows.len() <= 1 && rows.iter().all(|row| agrees(&row.count, &found)));
        if !may_read_too_low(sketch) {
            prop_assert!(found.estimate >= count && found.estimate <= sketch.total_weight());
            prop_assert!(top.as_ref().is_none_or(|top| rows.len() == 1 || count <= top.cutoff));
        }
    }
    prop_assert!(top.is_none_or(|top| top.keys.is_sorted_by_key(|row| -row.count.estimate)));
    Ok(())
}

fn seeded(cases: u32) -> Config {
    let scale = std::env::var("OFTENER_TEST_SCALE").map_or(1, |scale| scale.parse().unwrap());
    Config {
        cases: cases * scale,
        rng_seed: RngSeed::Fixed(1),
        failure_persistence: None,
        ..Config::default()
    }
}

proptest! {
    #![proptest_config(seeded(600))]

    #[test]
    fn answers_agree_with_exact_counts(settings in crowded(variants()), batches in batches()) {
        check_against_exact(&filled(&settings, &batches), &exact(&batches))?;
    }

    #[test]
    fn a_merge_answers_for_both_streams_and_goes_on_counting(
        settings in crowded(mergeable_variants()), ours in batches(), theirs in batches(), later in batches(), weight in 0i64..4,
    ) {
        let mut merged = filled(&settings, &ours);
        merged.merge(&filled(&settings, &theirs), weight).unwrap();
        let mut all: Vec<_> = ours.into_iter().chain(theirs.iter().map(|batch| scaled(batch, weight))).collect();
        check_against_exact(&merged, &exact(&all))?;

        later.iter().for_each(|batch| insert(&mut merged, batch));
        all.extend(later);
        check_against_exact(&merged, &exact(&all))?;
        prop_assert!(Sketch::from_bytes(&merged.to_bytes()).is_ok());
    }

    #[test]
    fn a_decoded_or_cloned_sketch_goes_on_exactly_as_the_original(settings in crowded(variants()), before in batches(), after in batches()) {
        let original = filled(&settings, &before);
        let endings = [Sketch::from_bytes(&original.to_bytes()).unwrap(), original.clone(), original].map(|mut sketch| {
            after.iter().for_each(|batch| insert(&mut sketch, batch));
            sketch.to_bytes()
        });
        prop_assert!(endings[0] == endings[2] && endings[1] == endings[2]);
    }

    #[test]
    fn a_linear_merge_is_the_joined_streams_bit_for_bit(
        settings in crowded(vec![Settings::default()]), ours in batches(), theirs in batches(), weight in -3i64..4,
    ) {
        for kind in linear_kinds() {
            let settings = settings.kind(kind).top_k(0);
            let mut merged = filled(&settings, &ours);
            merged.merge(&filled(&settings, &theirs), weight).unwrap();
            let theirs: Vec<_> = theirs.iter().map(|batch| scaled(batch, weight)).collect();
            prop_assert!(merged.to_bytes() == filled(&settings, theirs.iter().chain(&ours)).to_bytes());
        }
    }

    #[test]
    fn taking_everything_out_of_a_linear_kind_leaves_it_empty(settings in crowded(vec![Settings::default()]), batches in batches()) {
        for kind in linear_kinds() {
            let counts = exact(&batches);
            let sketch = filled(&settings.kind(kind).top_k(4), batches.iter().chain([&scaled(&counts, -1)]));
            prop_assert!(sketch.query(&counts).iter().all(|found| [found.lower, found.upper].iter().flatten().chain([&found.estimate]).all(|&count| count == 0)));
            prop_assert_eq!(sketch.top(4).unwrap().keys, []);
        }
    }
}

#[test]
fn bounds_hold_at_the_stated_confidence_for_light_and_heavy_keys() {
    let shapes = [1, 2, 4, 7].map(|depth| Size::Shape { width: 700, depth });
    for exponent in [0.3, 1.0, 1.3] {
        let stream = zipf(1, 200_000, 30_000, exponent);
        let counts = exact([&stream]);
        let heavy = Batch::from_weighted(counts.iter().take(1_000)).unwrap();
        let sizes = || shapes.into_iter().chain([Size::Memory(32 << 10)]);
        for settings in variants().into_iter().flat_map(|variant| sizes().map(move |size| variant.size(size)))
        {
            let sketch = filled(&settings, [&stream]);
            let (of_all, of_heavy) = (coverage(&sketch, &counts), coverage(&sketch, &heavy));
            // A thousand keys are too few to tell 99% from a little less.
            assert!(
                of_all >= CONFIDENCE && of_heavy >= CONFIDENCE - 0.005,
                "{settings:?} {exponent}: {of_all}, {of_heavy}"
            );
        }
    }
}

#[test]
fn bounds_hold_for_the_difference_of_two_streams() {
    let streams = [zipf(1, 100_000, 20_000, 1.0), scaled(&zipf(2, 100_000, 20_000, 1.0), -1)];
    for kind in linear_kinds() {
        let covered = coverage(&filled(&sized(kind, 32 << 10), &streams), &exact(&streams));
        assert!(covered >= CONFIDENCE, "{kind}: {covered}");
    }
}

#[test]
fn compact_is_far_more_accurate_than_count_min_in_the_same_bytes() {
    let stream = zipf(1, 500_000, 100_000, 1.0);
    let errors = [Kind::Compact, Kind::Cms]
        .map(|kind| mean_error(&filled(&sized(kind, 128 << 10), [&stream]), &exact([&stream])));
    assert!(15.0 * errors[0] < errors[1], "{errors:?}");
}

#[test]
fn the_top_keys_are_found_also_when_they_change_half_way() {
    let late = Batch::from_weighted(
        zipf(2, 150_000, 50_000, 1.1).iter().map(|(key, _)| ([b"late-", key].concat(), 3)),
    )
    .unwrap();
    let streams = [zipf(1, 150_000, 50_000, 1.1), late];
    for settings in variants() {
        let top = filled(&settings, &streams).top(100).unwrap();
        assert!(recall(&exact(&streams), 100, top.keys.iter().map(|row| &row.key[..])) >= 99, "{settings:?}");
    }
}

#[test]
fn a_key_whose_count_is_taken_out_makes_way_in_the_top() {
    for kind in linear_kinds() {
        let steps = [vec![("a", 90), ("b", 80), ("c", 70)], vec![("a", -90), ("d", 5)]]
            .map(|step| Batch::from_weighted(step).unwrap());
        let top = filled(&Settings::default().kind(kind).top_k(2), &steps).top(2).unwrap();
        assert_eq!(top.keys.iter().map(|row| &row.key[..]).collect::<Vec<_>>(), [b"b", b"d"]);
        assert!(top.cutoff >= 70, "c was forgotten, and the cutoff must say so");
    }
}

#[test]
fn the_largest_count_is_exact_and_one_more_is_refused() {
    for (variant, top_k) in variants().into_iter().flat_map(|variant| [(variant, 0), (variant, 5)]) {
        let mut sketch = empty(&variant.memory(4096).top_k(top_k));
        let limit = sketch.spec().kind().max_absolute_weight();
        insert(&mut sketch, &Batch::from_weighted([("a", limit as i64 - 1), ("a", 1)]).unwrap());
        let overflow = |outcome| match outcome {
            Err(Error::Overflow { index, limit, .. }) => Some((index, limit)),
            _ => None,
        };
        assert_eq!(overflow(sketch.insert(&Batch::from_keys(["b"]).unwrap())), Some((Some(0), limit)));
        assert!(
            sketch.spec().window_arrivals().is_some()
                || overflow(sketch.merge(&sketch.clone(), 1)) == Some((None, limit))
        );
        assert_eq!(query(&sketch, &Batch::from_keys(["a"]).unwrap())[0].estimate, limit as i64);
    }
}

#[test]
fn inner_products_of_the_linear_kinds_are_close_and_bounded() {
    let streams = [zipf(1, 50_000, 5_000, 1.0), zipf(2, 50_000, 5_000, 1.0)];
    let [ours, theirs] = [0, 1].map(|side| exact([&streams[side]]));
    let theirs: std::collections::HashMap<_, _> = theirs.iter().collect();
    let truth: i64 = ours.iter().map(|(key, count)| count * theirs.get(key).unwrap_or(&0)).sum();
    // The larger factor takes one side past 32-bit counters.
    for (kind, factor) in kinds().flat_map(|kind| [(kind, 1), (kind, 1 << 36)]) {
        let settings = sized(kind, 64 << 10);
        let product = filled(&settings, [&scaled(&streams[0], factor)])
            .inner_product(&filled(&settings, [&streams[1]]));
        assert_eq!(product.is_ok(), matches!(kind, Kind::Cms | Kind::CountSketch));
        let (Ok(product), truth) = (product, truth as f64 * factor as f64) else { continue };
        assert!((product.estimate / truth - 1.0).abs() < 0.05, "{kind}: {product:?} for {truth}");
        assert!(
            product.lower.is_none_or(|lower| lower <= truth)
                && product.upper.is_none_or(|upper| truth <= upper)
        );
    }
}

#[test]
fn memory_caps_all_that_a_sketch_holds() {
    let churn = Batch::from_weighted(
        (1..6_000).map(|number| (number.to_string().repeat(number % 40), number as i64)),
    )
    .unwrap();
    let budgets = [
        (600, None),
        (5_000, None),
        (64 << 10, None),
        (64 << 10, Some(0)),
        (58_000, Some(1_000)),
        (1 << 20, Some(112)),
    ];
    for (kind, (bytes, top_k)) in kinds().flat_map(|kind| budgets.map(|budget| (kind, budget))) {
        let bytes = bytes.max(match kind {
            Kind::Lcms | Kind::OptLcms | Kind::Meta => 1_300,
            Kind::Wcss | Kind::Lwcss => 3_400,
            _ => 0,
        });
        let settings = top_k.map_or(sized(kind, bytes), |top_k| sized(kind, bytes).top_k(top_k));
        // The first sketch also makes the sample that all share.
        drop(empty(&settings));
        let mut kept = None;
        let held =
            allocation_counter::measure(|| kept = Some(Box::new(filled(&settings, [&churn])))).bytes_current;
        assert_eq!(kept.unwrap().spec().memory_bytes(), bytes);
        let slack = if kind.is_routed() || matches!(kind, Kind::Lwcss | Kind::Meta) { 700 } else { 200 };
        assert!((bytes as i64 - slack..=bytes as i64).contains(&held), "{kind} holds {held} of {bytes}");
    }
}

#[test]
fn inserts_and_queries_allocate_nothing_per_key() {
    let stream = zipf(1, 50_000, 20_000, 1.0);
    for kind in kinds() {
        let (mut sketch, scores) = (empty(&Settings::default().kind(kind)), scores(&stream));
        let inserting = allocation_counter::measure(|| sketch.insert_scored(&stream, &scores).unwrap());
        let querying = allocation_counter::measure(|| drop(sketch.query_scored(&stream, &scores)));
        let for_routes = u64::from(kind.is_routed() || kind == Kind::Lwcss);
        // A query has its answers, and one chunk's estimates and two bounds.
        assert_eq!([inserting.count_total, querying.count_total], [for_routes, for_routes + 4], "{kind}");
    }
}

#[test]
fn epsilon_and_delta_give_the_textbook_shape() {
    let spec = Settings::default().size(Size::Accuracy { epsilon: 0.001, delta: 0.01 }).resolve().unwrap();
    assert_eq!((spec.width(), spec.depth()), (2719, 5));
}
