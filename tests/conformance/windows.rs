//! Time windows, against a list of every event.

use std::time::{Duration, SystemTime, UNIX_EPOCH};

use oftener::sketch::{Period, Threshold, TopQuery};

use super::*;

const KINDS: [Kind; 3] = [Kind::Compact, Kind::Cms, Kind::CountSketch];
const DAY: u64 = 24 * 3600 * 1000;

fn at(millis: u64) -> SystemTime {
    UNIX_EPOCH + Duration::from_millis(20_000 * DAY + millis)
}

fn period(span: Option<u64>, end: u64) -> Period {
    let mut period = Period::default();
    (period.span, period.end_time) = (span.map(Duration::from_millis), Some(at(end)));
    period
}

fn windowed(kind: Kind, millis: u64) -> Settings {
    Settings::default().kind(kind).window(Duration::from_millis(millis))
}

fn timed<'a>(events: impl IntoIterator<Item = (&'a str, i64, u64)>) -> Batch {
    let mut batch = Batch::new();
    events.into_iter().for_each(|(key, weight, time)| batch.push_at(key, weight, at(time)).unwrap());
    batch
}

fn one(sketch: &Sketch, key: &str, period: Period) -> [i64; 3] {
    let found = sketch.query_during(&Batch::from_keys([key]).unwrap(), period).unwrap()[0];
    [found.lower.unwrap(), found.estimate, found.upper.unwrap()]
}

fn top_of(sketch: &Sketch, period: Period) -> oftener::sketch::Top {
    let mut query = TopQuery::default();
    query.period = period;
    sketch.top_where(query).unwrap()
}

/// A pause, whether the keys bring their own times, and each key with its weight and its age.
type Step = (u64, bool, Vec<(u8, i64, u64)>);

fn steps() -> impl Strategy<Value = Vec<Step>> {
    let pause = prop_oneof![8 => 0u64..400, 1 => 0u64..6_000];
    let event = (0u8..12, prop_oneof![-3i64..40, Just(1 << 33)], prop_oneof![0u64..60, 0u64..4_000]);
    prop::collection::vec((pause, any::<bool>(), prop::collection::vec(event, 0..12)), 1..30)
}

proptest! {
    #![proptest_config(seeded(500))]

    #[test]
    fn bounds_hold_for_every_span_through_late_events_exports_and_merges(
        kind in prop::sample::select(&KINDS), length in 1_000u64..3_000, panes in 1u32..9, top_k in 1u32..14,
        is_signed: bool, steps in steps(), span in 1u64..3_000, wait in 0u64..1_000,
    ) {
        // So roomy that all error comes from the panes.
        let settings = windowed(kind, length).panes(panes).top_k(top_k).memory(400_000);
        let (mut sides, mut events, mut now) = ([(); 2].map(|()| Sketch::new(&settings).unwrap()), Vec::new(), 10_000);
        for (index, (pause, has_times, step)) in steps.into_iter().enumerate() {
            now += pause;
            let mut batch = Batch::new();
            for (key, weight, age) in step {
                let (weight, time) = (if is_signed && kind.is_linear() { weight } else { weight.abs() }, now - age * u64::from(has_times));
                if has_times { batch.push_at([key], weight, at(time)) } else { batch.push([key], weight) }.unwrap();
                events.push((key, weight, time));
            }
            sides[index % 2].insert_at(&batch, at(now)).unwrap();
        }
        let [mut sketch, other] = sides;
        sketch.merge(&Sketch::from_bytes(&other.to_bytes()).unwrap(), 1).unwrap();
        prop_assert!(Sketch::from_bytes(&sketch.to_bytes()).is_ok());

        let (span, end) = (span.min(length), now + wait);
        let (period, pane) = (period(Some(span), end), length.div_ceil(panes.into()));
        let top = top_of(&sketch, period);
        for key in 0..12 {
            let within = |span: u64| events.iter().filter(|event| event.0 == key && event.2 + span > end).map(|event| event.1).sum::<i64>();
            let (count, found) = (within(span), sketch.query_during(&Batch::from_keys([[key]]).unwrap(), period).unwrap()[0]);
            prop_assert!(holds(&found, count) && holds(&found, found.estimate), "{:?} for {}", found, count);
            prop_assert!(is_signed || (count..=within(span + pane)).contains(&found.estimate));
            let row = top.keys.iter().find(|row| row.key == [key]);
            prop_assert!(row.map_or(is_signed || count <= top.cutoff, |row| agrees(&row.count, &found) && holds(&row.count, count)));
        }
    }
}

#[test]
fn bounds_hold_at_the_stated_confidence_over_many_crowded_panes() {
    // Each pane has keys of its own, so that their noise is independent.
    let batches: Vec<_> = (0..45).map(|seed| zipf(seed, 3_000, 200_000, 0.8)).collect();
    for (kind, bytes) in
        KINDS.into_iter().flat_map(|kind| [(kind, 60 << 10), (kind, 250 << 10), (kind, 2 << 20)])
    {
        let mut sketch = Sketch::new(&windowed(kind, 30_000).panes(30).memory(bytes).top_k(0)).unwrap();
        (0..)
            .zip(&batches)
            .for_each(|(second, batch)| _ = sketch.insert_at(batch, at(1_000 * second)).unwrap());
        let counts = exact(&batches[15..]);
        assert!(
            coverage(&sketch, &counts) >= CONFIDENCE,
            "{kind} in {bytes}: {}",
            coverage(&sketch, &counts)
        );
        assert_eq!(sketch.total_weight(), 90_000);
    }
}

#[test]
fn a_key_that_was_heavy_31_days_ago_is_not_in_the_top_of_30_days() {
    for (kind, start) in KINDS.into_iter().flat_map(|kind| [0, DAY / 2, DAY - 1].map(|start| (kind, start))) {
        let mut sketch = Sketch::new(&windowed(kind, 30 * DAY)).unwrap();
        sketch.insert(&timed([("old", 1_000_000, start)])).unwrap();
        for hour in 0..=31 * 24 {
            sketch.insert(&timed([("steady", 1, start + hour * DAY / 24)])).unwrap();
            let heaviest = &sketch.top(1).unwrap().keys[0].key;
            assert!(hour >= 30 * 24 || heaviest == b"old");
        }
        assert_eq!(
            sketch.top(9).unwrap().keys.iter().map(|row| &row.key[..]).collect::<Vec<_>>(),
            [b"steady"]
        );
    }
}

#[test]
fn counts_age_without_inserts_and_a_pane_on_the_edge_widens_the_bounds() {
    for kind in KINDS {
        let mut sketch = Sketch::new(&windowed(kind, 60_000).panes(6)).unwrap();
        sketch.insert(&timed([("a", 1, 1_000), ("a", 10, 9_000), ("a", 100, 30_000)])).unwrap();
        let answers = [60_999, 61_000, 69_000, 90_000].map(|end| one(&sketch, "a", period(None, end)));
        assert_eq!(answers, [[111; 3], [100, 111, 111], [100; 3], [0; 3]]);
        assert_eq!(one(&sketch, "a", period(Some(5_000), 30_000)), [100; 3]);
        assert_eq!(one(&sketch, "a", period(Some(20_000), 20_000)), [11; 3]);
        assert_eq!(top_of(&sketch, period(None, 90_000)).keys, []);
    }
}

#[test]
fn a_clock_that_steps_back_takes_nothing_away() {
    for (kind, step) in KINDS.into_iter().flat_map(|kind| [5_000, 70_000, 140_000].map(|step| (kind, step))) {
        let mut sketch = Sketch::new(&windowed(kind, 60_000).panes(6)).unwrap();
        sketch.insert_at(&Batch::from_keys(["before"]).unwrap(), at(200_000)).unwrap();
        for second in 0..step / 1_000 {
            assert_eq!(
                sketch.insert_at(&Batch::from_keys(["after"]).unwrap(), at(200_000 - step + 1_000 * second)),
                Ok(0)
            );
        }
        assert_eq!(sketch.estimate("before").estimate, 1);
        assert!(sketch.estimate("after").estimate >= (step as i64 / 1_000).min(59));
    }
}

#[test]
fn late_events_are_reported_and_future_ones_refused() {
    let mut sketch = Sketch::new(&windowed(Kind::Compact, 60_000).panes(6)).unwrap();
    assert_eq!(sketch.insert_at(&timed([("a", 1, 500_000)]), at(500_000)), Ok(0));
    assert_eq!(
        sketch
            .insert_at(&timed([("a", 10, 439_999), ("a", 100, 450_000), ("a", 1_000, 560_000)]), at(500_000)),
        Ok(1)
    );
    let error = sketch.insert_at(&timed([("a", 1, 500_000), ("a", 1, 560_001)]), at(500_000)).unwrap_err();
    assert!(
        matches!(error, Error::Entry { index: 1, .. }) && error.to_string().contains("future"),
        "{error}"
    );
    assert_eq!(one(&sketch, "a", period(None, 500_000)), [1_101; 3]);

    let keys = Batch::from_keys(["a"]).unwrap();
    assert!(sketch.insert(&keys).is_err_and(|error| error.to_string().contains("no event time")));
    assert!(
        sketch
            .query_during(&keys, period(None, 499_000))
            .is_err_and(|error| error.to_string().contains("999ms too early"))
    );
    assert!(sketch.query_during(&keys, period(Some(60_001), 500_000)).is_err());
    let mut plain = Sketch::new(&Settings::default()).unwrap();
    assert!(
        plain.insert(&timed([("a", 1, 0)])).is_err() && plain.query_during(&keys, period(None, 0)).is_err()
    );
}

#[test]
fn memory_caps_all_panes_together() {
    for (kind, bytes) in KINDS.into_iter().flat_map(|kind| [(kind, 5_000), (kind, 64 << 10), (kind, 1 << 20)])
    {
        let (batch, mut kept) = (zipf(1, 3_000, 2_000, 1.0), None);
        let held = allocation_counter::measure(|| {
            let sketch = kept.insert(Box::new(Sketch::new(&windowed(kind, 6_000).memory(bytes)).unwrap()));
            (0..70).for_each(|step| _ = sketch.insert_at(&batch, at(200 * step)).unwrap());
        });
        // The lists of `compact`'s closed panes take only what they need of their room.
        let unused = if kind == Kind::Compact { bytes as i64 / 4 } else { 0 };
        let slack = unused + 300 * i64::from(kept.unwrap().spec().panes().unwrap() + 1);
        assert!(
            (bytes as i64 - slack..=bytes as i64).contains(&held.bytes_current),
            "{kind}: {held:?} of {bytes}"
        );
    }
}

#[test]
fn every_kind_lists_the_keys_above_a_count_or_a_share() {
    let counts = Batch::from_weighted([("a", 60), ("b", 25), ("c", 10), ("d", 5)]).unwrap();
    for (settings, top_k) in variants().into_iter().flat_map(|variant| [(variant, 10), (variant, 2)]) {
        let sketch = filled(&settings.top_k(top_k), [&counts]);
        let above = |threshold| {
            let mut query = TopQuery::default();
            query.above = Some(threshold);
            sketch.top_where(query).map(|top| (top.keys.len(), top.cutoff))
        };
        assert_eq!(
            [above(Threshold::Count(10)).unwrap().0, above(Threshold::Share(0.25)).unwrap().0],
            [2, 1]
        );
        let (listed, cutoff) = above(Threshold::Count(5)).unwrap();
        assert!(if top_k == 10 { listed == 3 && cutoff <= 5 } else { listed == 2 && cutoff >= 10 });
        assert!(
            [Threshold::Count(-1), Threshold::Share(1.5), Threshold::Share(f64::NAN)]
                .map(above)
                .iter()
                .all(Result::is_err)
        );
    }
}
