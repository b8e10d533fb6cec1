//! Time windows that learn from their own stream.

use std::collections::{BTreeMap, HashMap};
use std::time::{Duration, SystemTime, UNIX_EPOCH};

use oftener::sketch::{Period, TopQuery, Trend};

use super::*;

const PANES: u64 = 30;
const MINUTE: Duration = Duration::from_secs(60);

fn minute(number: u64) -> SystemTime {
    UNIX_EPOCH + Duration::from_secs(1_800_000_000 + 60 * number)
}

fn window(kind: Kind) -> Settings {
    Settings::default()
        .kind(kind)
        .window(PANES as u32 * MINUTE)
        .panes(PANES as u32)
        .memory(160 << 10)
        .top_k(30)
}

/// One pane of a stream whose keys all have this prefix.
fn recurring(prefix: &str, pane: u64) -> Batch {
    let keys = zipf(pane, 12_000, 20_000, 1.0);
    Batch::from_keys(keys.iter().map(|(key, _)| [prefix.as_bytes(), key].concat())).unwrap()
}

fn never_recurring(pane: u64) -> Batch {
    Batch::from_keys((0..3_000).map(|number| format!("{pane}-{number}"))).unwrap()
}

/// A learning window beside a plain one.
struct Pair {
    sketches: [Sketch; 2],
    panes: Vec<Batch>,
}

impl Pair {
    fn new() -> Self {
        let sketches = [Kind::Compact, Kind::Lcms].map(|kind| Sketch::new(&window(kind)).unwrap());
        Self { sketches, panes: Vec::new() }
    }

    fn run(&mut self, panes: u64, pane_at: impl Fn(u64) -> Batch) -> &mut Self {
        for _ in 0..panes {
            let number = self.panes.len() as u64;
            self.panes.push(pane_at(number));
            for sketch in &mut self.sketches {
                sketch.insert_at(&self.panes[number as usize], minute(number)).unwrap();
            }
        }
        self
    }

    /// How many times less mean and weighted error the learning window has.
    fn gains(&self) -> [f64; 2] {
        let counts = exact(self.panes.iter().rev().take(PANES as usize));
        let [plain, learning] = self.sketches.each_ref().map(|sketch| errors(sketch, &counts));
        [0, 1].map(|measure| plain[measure] / learning[measure])
    }

    fn learning(&self) -> oftener::sketch::Learning {
        self.sketches[1].learning().unwrap()
    }
}

/// The sums of the errors, without and with the counts as weights. No key may read too low, and the bounds must hold.
fn errors(sketch: &Sketch, counts: &Batch) -> [f64; 2] {
    assert!(coverage(sketch, counts) >= CONFIDENCE);
    sketch.query(counts).iter().zip(counts.iter()).fold([0.0; 2], |[plain, weighted], (found, (_, count))| {
        assert!(found.estimate >= count);
        let error = (found.estimate - count) as f64;
        [plain + error, weighted + error * count as f64]
    })
}

#[test]
fn it_gains_where_keys_recur_follows_a_switch_and_gives_its_buckets_up_where_they_do_not() {
    let mut pair = Pair::new();
    let [mean, weighted] = pair.run(2 * PANES, |pane| recurring("a", pane)).gains();
    assert!(mean > 2.0 && weighted > 3.0, "{mean} and {weighted}");
    let learned = pair.learning();
    assert!(learned.keys > 500 && learned.weight_share > 0.6 && learned.drift < 0.05, "{learned:?}");

    assert!(pair.run(2, |pane| recurring("b", pane)).learning().drift > 0.5);
    for _ in 0..2 {
        pair.run(PANES - 1, |pane| recurring("b", pane)).gains();
    }
    let again = pair.gains();
    assert!(again[0] > 0.8 * mean && again[1] > 0.8 * weighted, "{again:?} after {mean} and {weighted}");

    let [mean, _] = pair.run(2 * PANES, never_recurring).gains();
    // Among so many keys, one may by chance read high in most panes, as if it recurred.
    assert!(mean > 0.95 && pair.learning().keys <= 2, "{mean} with {:?}", pair.learning());
}

#[test]
fn a_learned_key_has_bounds_that_meet_once_its_bucket_covers_the_window() {
    let mut pair = Pair::new();
    let [plain, learning] = &pair.run(PANES + 8, |pane| recurring("", pane)).sketches;
    let [plain, found] = [plain, learning].map(|sketch| sketch.estimate("key-200"));
    assert!(found.lower == found.upper && plain.lower < plain.upper, "{found:?} beside {plain:?}");
}

#[test]
fn memory_covers_all_that_it_holds_after_every_pane() {
    for bytes in [20_000, 64 << 10, 256 << 10] {
        let panes = Vec::from_iter((0..40).map(|pane| recurring(if pane < 25 { "a" } else { "b" }, pane)));
        let (mut kept, settings) = (None, window(Kind::Lcms).memory(bytes).panes(12).top_k(10));
        let mut held = allocation_counter::measure(|| kept = Some(Box::new(Sketch::new(&settings).unwrap())));
        for (number, pane) in (0..).zip(&panes) {
            held += allocation_counter::measure(|| {
                _ = kept.as_mut().unwrap().insert_at(pane, minute(3 * number))
            });
            assert!(held.bytes_current <= bytes as i64, "{held:?} of {bytes} in pane {number}");
        }
        assert!(held.bytes_current > bytes as i64 / 4 * 3, "{held:?} of {bytes}");
    }
}

#[test]
fn it_has_lists_series_roll_ups_rising_keys_and_distinct_keys() {
    let mut sketch =
        Sketch::new(&window(Kind::Lcms).memory(1 << 20).rollup(10 * MINUTE, 120 * MINUTE)).unwrap();
    let mut panes = Vec::from_iter((0..50).map(|pane| zipf(pane, 3_000, 2_000, 1.0)));
    panes[45..].iter_mut().for_each(|pane| pane.push("key-900", 150).unwrap());
    (0..).zip(&panes).for_each(|(number, pane)| _ = sketch.insert_at(pane, minute(number)).unwrap());
    let (counts, key) = (exact(&panes[20..]), Batch::from_keys(["key-40"]).unwrap());
    let count_in = |panes: &[Batch]| {
        panes.iter().flat_map(Batch::iter).filter(|(key, _)| key == b"key-40").count() as i64
    };

    let top = sketch.top(20).unwrap();
    assert_eq!(recall(&counts, 20, top.keys.iter().map(|row| &row.key[..])), 20);
    assert!(sketch.distinct_keys().unwrap().abs_diff(counts.len() as u64) < 200);
    let series = sketch.series(&key, Period::default(), None).unwrap();
    let estimates = Vec::from_iter(series.of_key(0).map(|(_, count)| count.estimate));
    assert_eq!(estimates, Vec::from_iter(panes[20..].chunks(1).map(count_in)));
    let mut all = Period::default();
    all.span = Some(100 * MINUTE);
    assert_eq!(sketch.query_during(&key, all).unwrap()[0].estimate, count_in(&panes));
    let mut rising = TopQuery::default();
    rising.trend = Some(Trend::Rising);
    assert_eq!(sketch.top_where(rising).unwrap().keys[0].key, b"key-900");
}

#[test]
fn two_windows_that_learned_other_keys_merge_and_a_copy_or_a_larger_one_keeps_the_gain() {
    let (mut one, mut other) = (Pair::new(), Pair::new());
    one.run(PANES + 10, |pane| recurring("a", pane));
    other.run(PANES + 10, |pane| recurring("b", pane));
    let counts = exact(&one.panes[10..]);
    let [before, _] = errors(&one.sketches[1], &counts);
    for memory in [160 << 10, 1 << 20] {
        let copy = one.sketches[1].resized(Some(memory), None).unwrap();
        assert!(errors(&copy, &counts)[0] < 1.15 * before, "{memory}");
    }
    let counts = exact(one.panes[10..].iter().chain(&other.panes[10..]));
    let [plain, learning] = [0, 1].map(|side| {
        let mut sum = one.sketches[side].resized(Some(400 << 10), None).unwrap();
        sum.merge(&other.sketches[side], 1).unwrap();
        assert_eq!(recall(&counts, 20, sum.top(20).unwrap().keys.iter().map(|row| &row.key[..])), 20);
        errors(&sum, &counts)
    });
    assert!(learning[0] < plain[0] && learning[1] < plain[1], "{learning:?} beside {plain:?}");
}

#[test]
fn a_good_model_speeds_up_learning_and_a_bad_one_does_little_harm() {
    let panes = Vec::from_iter((0..12).map(|pane| recurring("", pane)));
    let counts = exact(&panes);
    let error_with = |score: &dyn Fn(&Batch) -> Vec<f32>| {
        let mut sketch = Sketch::new(&window(Kind::Lcms)).unwrap();
        for (number, pane) in (0..).zip(&panes) {
            let mut timed = Batch::new();
            pane.iter().for_each(|(key, weight)| timed.push_at(key, weight, minute(number)).unwrap());
            sketch.insert_scored(&timed, &score(pane)).unwrap();
        }
        errors(&sketch, &counts)[1]
    };
    let (none, good) = (error_with(&|_| Vec::new()), error_with(&scores));
    let upside_down = error_with(&|keys| scores(keys).iter().map(|score| -score).collect());
    assert!(good < 0.9 * none && upside_down < 1.15 * none, "{good} and {upside_down} beside {none}");
}

/// For each of some panes, how far it lies from the newest so far, and its keys and weights.
type Panes = Vec<(i64, Vec<(u16, i64)>)>;

#[derive(Clone, Debug)]
enum Step {
    Insert(Panes),
    Merge(Panes, u64, i64),
    Resize(Option<u64>, Option<u32>),
    Forget(u16),
}

fn steps() -> impl Strategy<Value = Vec<Step>> {
    let weight = prop_oneof![200 => 1i64..4, 8 => 0i64..3_000, 1 => 1i64..1 << 50];
    let entries = prop::collection::vec((prop_oneof![0u16..12, 0u16..90, 0u16..2_000], weight), 1..150);
    let panes = || {
        prop::collection::vec((prop_oneof![6 => Just(1), 3 => -5i64..1, 1 => 2i64..9], entries.clone()), 1..7)
    };
    let memory = || 9_000u64..40_000;
    let step = prop_oneof![
        5 => panes().prop_map(Step::Insert),
        2 => (panes(), memory(), 1i64..3).prop_map(|(panes, memory, weight)| Step::Merge(panes, memory, weight)),
        2 => (prop::option::of(memory()), prop::option::of(0u32..12)).prop_map(|(memory, k)| Step::Resize(memory, k)),
        1 => (0u16..12).prop_map(Step::Forget),
    ];
    prop::collection::vec(step, 1..10)
}

/// Each pane's exact counts.
#[derive(Default)]
struct Truth(BTreeMap<u64, HashMap<String, i64>>);

impl Truth {
    fn newest(&self) -> u64 {
        self.0.last_key_value().map_or(10, |(&pane, _)| pane)
    }

    /// `factor` is what the sketch will be multiplied by.
    fn insert(&mut self, sketch: &mut Sketch, mut newest: u64, panes: &Panes, factor: i64) {
        for (offset, entries) in panes {
            let (pane, mut batch) = (newest.saturating_add_signed(*offset), Batch::new());
            newest = newest.max(pane);
            for &(key, weight) in entries {
                batch.push_at(format!("key-{key}"), weight, minute(pane)).unwrap();
                *self.0.entry(pane).or_default().entry(format!("key-{key}")).or_default() += factor * weight;
            }
            sketch.insert_scored(&batch, &scores(&batch)).unwrap();
        }
    }

    fn of_last(&self, panes: u64) -> Batch {
        let mut counts = BTreeMap::<_, i64>::new();
        for (key, count) in self.0.range(self.newest() + 1 - panes..).flat_map(|(_, counts)| counts) {
            *counts.entry(key).or_default() += count;
        }
        Batch::from_weighted(counts).unwrap()
    }
}

proptest! {
    #![proptest_config(seeded(150))]

    #[test]
    fn no_count_is_too_low_and_a_reloaded_twin_stays_the_same_whatever_happens(steps in steps()) {
        let settings = Settings::default().kind(Kind::Lcms).window(6 * MINUTE).panes(6).top_k(5).memory(16_000);
        let (mut sketch, mut truth) = (Sketch::new(&settings).unwrap(), Truth::default());
        for step in steps {
            let (mut twin, newest) = (Sketch::from_bytes(&sketch.to_bytes()).unwrap(), truth.newest());
            for (sketch, truth) in [(&mut sketch, &mut truth), (&mut twin, &mut Truth::default())] {
                match &step {
                    Step::Insert(panes) => truth.insert(sketch, newest, panes, 1),
                    Step::Merge(panes, memory, weight) => {
                        let mut other = Sketch::new(&settings.memory(*memory)).unwrap();
                        truth.insert(&mut other, newest - 3, panes, *weight);
                        sketch.merge(&other, *weight).unwrap();
                    }
                    Step::Resize(memory, top_k) => *sketch = sketch.resized(*memory, *top_k).unwrap(),
                    Step::Forget(key) => sketch.forget(&Batch::from_keys([format!("key-{key}")]).unwrap()),
                }
            }
            prop_assert!(sketch.to_bytes() == twin.to_bytes());
            for panes in [1, 3, 6] {
                let (counts, mut query) = (truth.of_last(panes), TopQuery::default());
                query.period.span = Some(panes as u32 * MINUTE);
                let answers = sketch.query_during(&counts, query.period).unwrap();
                let (top, mut outside) = (sketch.top_where(query), 0);
                for (found, (key, count)) in answers.iter().zip(counts.iter()) {
                    prop_assert!(found.estimate >= count, "{found:?} for {count}");
                    outside += usize::from(!holds(found, count));
                    let is_covered = |top: &oftener::sketch::Top| count <= top.cutoff || top.keys.iter().any(|row| row.key == key);
                    prop_assert!(top.as_ref().map_or(true, is_covered));
                }
                prop_assert!(outside <= 2 + counts.len() / 50, "{outside} of {}", counts.len());
            }
        }
    }
}
