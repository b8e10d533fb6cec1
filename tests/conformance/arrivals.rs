//! `wcss` and `lwcss` against the exact counts of a sliding window.

use std::collections::{HashMap, VecDeque};

use super::*;

/// The last so many arrivals, as runs of one key.
struct Exact {
    window: i64,
    runs: VecDeque<(Vec<u8>, i64)>,
    counts: HashMap<Vec<u8>, i64>,
    total: i64,
}

impl Exact {
    fn new(window: u64) -> Self {
        Self { window: window as i64, runs: VecDeque::new(), counts: HashMap::new(), total: 0 }
    }

    fn add(&mut self, key: &[u8], weight: i64) {
        self.runs.push_back((key.into(), weight));
        *self.counts.entry(key.into()).or_default() += weight;
        self.total += weight;
        while self.total > self.window {
            let (key, run) = self.runs.front_mut().unwrap();
            let leaving = (self.total - self.window).min(*run);
            *self.counts.get_mut(key).unwrap() -= leaving;
            (*run, self.total) = (*run - leaving, self.total - leaving);
            self.runs.pop_front_if(|(_, run)| *run == 0);
        }
    }

    fn check(&self, sketch: &Sketch, most: i64) -> Result<(), TestCaseError> {
        let top = sketch.top(usize::MAX).ok();
        prop_assert_eq!(sketch.total_weight(), self.total);
        for (key, &count) in self.counts.iter().chain([(&b"absent".to_vec(), &0)]) {
            let found = sketch.estimate(key);
            prop_assert!(
                (0..=most).contains(&(found.estimate - count)),
                "{found:?} for {count}, within {most}"
            );
            prop_assert!(
                found.upper == Some(found.estimate) && found.lower.is_some() && holds(&found, count)
            );
            let Some(top) = &top else { continue };
            match top.keys.iter().find(|row| row.key == *key) {
                Some(row) => prop_assert!(row.count == found && count > 0),
                None => prop_assert!(count <= top.cutoff),
            }
        }
        Ok(())
    }
}

#[derive(Clone, Copy, Debug)]
enum Predictor {
    None,
    Perfect,
    AlwaysWrong,
}

impl Predictor {
    fn scores(self, entries: &[(Vec<u8>, i64)], at: usize, window: u64) -> Vec<f32> {
        let between = entries[at + 1..].iter().take_while(|(key, _)| *key != entries[at].0);
        let (len, weight) = between.fold((0, 0), |(len, sum), (_, weight)| (len + 1, sum + weight));
        let returns = at + 1 + len < entries.len() && weight < window as i64;
        match self {
            Predictor::None => Vec::new(),
            Predictor::Perfect => vec![if returns { 1.0 } else { -1.0 }],
            Predictor::AlwaysWrong => vec![if returns { -1.0 } else { 1.0 }],
        }
    }
}

fn predicted_kinds() -> impl Strategy<Value = (Kind, Predictor)> {
    let learned = [Predictor::None, Predictor::Perfect, Predictor::AlwaysWrong].map(|by| (Kind::Lwcss, by));
    prop::sample::select([&[(Kind::Wcss, Predictor::None)], &learned[..]].concat())
}

/// A window, and entries of which some are skewed, some flat, and some as heavy as several windows.
fn streams() -> impl Strategy<Value = (u64, Vec<(Vec<u8>, i64)>)> {
    let windows = prop_oneof![4 => 1u64..300, 1 => 1u64 << 31..1 << 34];
    (windows, 0u32..3, 2u8..120).prop_flat_map(|(window, heaviness, keys)| {
        let key = (0..keys, 0u8..3).prop_map(|(key, skew)| vec![key >> (3 * skew); usize::from(key % 3)]);
        let unit = if window < 300 { 1 } else { window as i64 / 150 };
        let weight = (0u32..100, 0..=4 * window as i64).prop_map(move |(draw, large)| match draw {
            _ if draw < heaviness => large,
            _ if draw < 10 * heaviness => large / 60,
            90.. => 1,
            _ => unit,
        });
        (Just(window), prop::collection::vec((key, weight), 0..700))
    })
}

proptest! {
    #![proptest_config(seeded(250))]

    #[test]
    fn every_estimate_is_within_epsilon_of_the_window_at_every_step(
        (kind, predictor) in predicted_kinds(), (window, entries) in streams(), epsilon in 0.03..1.0, top_k in 0u32..4,
    ) {
        let settings = Settings::default().kind(kind).window_arrivals(window).top_k(top_k);
        // A window too short for any epsilon still counts, in a given number of words.
        let (sketch, most) = match Sketch::new(&settings.size(Size::Accuracy { epsilon, delta: 0.0 })) {
            Ok(sketch) => (sketch, epsilon * window as f64),
            Err(_) => {
                prop_assert!(epsilon * (window as f64) < 4.0);
                (Sketch::new(&settings.size(Size::Shape { width: (200.0 * epsilon) as u32, depth: 1 })).unwrap(), f64::MAX)
            }
        };
        let (max_error, mut sketch, mut exact) = (sketch.spec().max_error().unwrap(), sketch, Exact::new(window));
        prop_assert!(max_error as f64 <= most);
        for (at, (key, weight)) in entries.iter().enumerate() {
            sketch.insert_scored(&Batch::from_weighted([(key, *weight)]).unwrap(), &predictor.scores(&entries, at, window)).unwrap();
            exact.add(key, *weight);
            exact.check(&sketch, max_error as i64)?;
        }
    }

    #[test]
    fn neither_batching_nor_decoding_changes_what_follows(
        kind in prop::sample::select(&[Kind::Wcss, Kind::Lwcss]), (window, entries) in streams(), width in 1u32..200, keys_each in 1usize..90,
    ) {
        let settings = Settings::default().kind(kind).window_arrivals(window).size(Size::Shape { width, depth: 1 }).top_k(3).key_bytes(1);
        let (all, mut whole) = (Batch::from_weighted(entries).unwrap(), Sketch::new(&settings).unwrap());
        let in_parts = stream::split(&all, keys_each).iter().fold(whole.to_bytes(), |bytes, batch| {
            let mut sketch = Sketch::from_bytes(&bytes).unwrap();
            sketch.insert(batch).unwrap();
            sketch.to_bytes()
        });
        whole.insert(&all).unwrap();
        prop_assert!(in_parts == whole.to_bytes());
    }
}

#[test]
fn the_top_follows_the_window_and_drops_keys_that_have_left_it() {
    for kind in [Kind::Wcss, Kind::Lwcss] {
        let mut sketch = Sketch::new(&sized(kind, 200 << 10).window_arrivals(50_000).top_k(40)).unwrap();
        for era in 0..5u8 {
            // Each era is longer than the window, and ends at another point of a frame.
            let stream = zipf(era.into(), 61_000, 20_000, 1.1);
            let keys: Vec<_> = stream.iter().map(|(key, _)| [&[era], key].concat()).collect();
            sketch.insert(&Batch::from_keys(&keys).unwrap()).unwrap();
            let (top, counts) =
                (sketch.top(40).unwrap(), exact([&Batch::from_keys(&keys[11_000..]).unwrap()]));
            assert!(top.keys.iter().all(|row| row.key[0] == era), "{kind}");
            assert!(recall(&counts, 20, top.keys.iter().map(|row| &row.key[..])) >= 19, "{kind}");
            assert!(top.cutoff < counts.iter().nth(20).unwrap().1, "{kind}: the cutoff must fall too");
        }
    }
}

#[test]
fn skipping_first_arrivals_lowers_the_error_where_most_keys_come_once() {
    let stream = zipf(1, 60_000, 10_000_000, 0.9);
    let [plain, learned] = [Kind::Wcss, Kind::Lwcss].map(|kind| {
        let mut sketch = Sketch::new(&sized(kind, 16 << 10).window_arrivals(8_192).top_k(0)).unwrap();
        sketch.insert(&stream).unwrap();
        mean_error(&sketch, &exact([&Batch::from_weighted(stream.iter().skip(60_000 - 8_192)).unwrap()]))
    });
    assert!(learned < 0.7 * plain, "{learned} and {plain}");
}

#[test]
fn a_merge_is_refused_and_points_to_time_windows() {
    for kind in [Kind::Wcss, Kind::Lwcss] {
        let mut sketch = Sketch::new(&sized(kind, 8 << 10)).unwrap();
        let refusal = sketch.merge(&sketch.clone(), 1).unwrap_err();
        assert!(
            matches!(&refusal, Error::Unsupported(reason) if reason.contains("time window")),
            "{refusal}"
        );
    }
}
