//! Periods, series, roll-ups and trends, against exact counts.

use std::time::Duration;

use oftener::sketch::{Period, TopQuery, Trend};

use super::events::{self, Event, batch, period, time, total};
use super::*;

const SECOND: Duration = Duration::from_secs(1);
/// Each tier's step and how long it is kept, in seconds.
const TIERS: [(u32, u32); 3] = [(10, 60), (60, 600), (300, 3600)];

fn tiered(kind: Kind) -> Settings {
    let window =
        Settings::default().kind(kind).memory(96 << 10).top_k(4).key_bytes(4).window(60 * SECOND).panes(6);
    TIERS[1..].iter().fold(window, |settings, &(step, keep)| settings.rollup(step * SECOND, keep * SECOND))
}

/// Batches after idle gaps, with events that are up to half an hour late. Each goes to one of two sketches.
fn history() -> impl Strategy<Value = Vec<(bool, Vec<Event>)>> {
    let up_to = |most: u32| (0..=most).prop_flat_map(|bits| 0..1u64 << bits);
    let events =
        prop::collection::vec((0u8..50, 1i64..100, prop_oneof![5 => 0u64..10, 1 => up_to(11)]), 1..60);
    prop::collection::vec((any::<bool>(), up_to(12), events), 1..12).prop_map(|batches| {
        let mut now = 10_000;
        let timed = |(side, gap, events): (bool, u64, Vec<(u8, i64, u64)>)| {
            now += gap;
            let event = |(key, weight, age): (u8, i64, u64)| Event {
                group: None,
                key: vec![key],
                weight,
                second: Some(now - age),
            };
            (side, events.into_iter().map(event).collect())
        };
        batches.into_iter().map(timed).collect()
    })
}

proptest! {
    #![proptest_config(seeded(200))]

    #[test]
    fn periods_and_series_agree_with_exact_counts_in_every_tier(
        history in history(), is_linear: bool, age in 1u64..3600, length in 1u64..3600, steps in 1u32..4,
    ) {
        let settings = tiered(if is_linear { Kind::Cms } else { Kind::Compact });
        let mut sides = [(); 2].map(|()| Sketch::new(&settings).unwrap());
        for (side, events) in &history {
            let sketch = &mut sides[usize::from(*side)];
            sketch.insert(&batch(events)).unwrap();
            *sketch = Sketch::from_bytes(&sketch.to_bytes()).unwrap();
        }
        let [mut sketch, other] = sides;
        sketch.merge(&other, 1).unwrap();
        let all = Vec::from_iter(history.into_iter().flat_map(|(_, events)| events));
        let latest = all.iter().filter_map(|event| event.second).max().unwrap();

        // Lower bounds hold for 99% of the keys, and a key that is unlucky in one pane is so in others too.
        let mut unlucky = std::collections::HashSet::new();
        let mut check = |found: Estimate, count: &Event| {
            unlucky.extend((!holds(&found, count.weight)).then(|| count.key.clone()));
            assert!(found.estimate >= count.weight && found.upper >= Some(count.weight) && unlucky.len() <= 2);
        };
        for (pane, keep) in TIERS {
            let from = latest - age % u64::from(keep);
            let mut query = TopQuery::default();
            query.period = period(from, from + length);
            let top = sketch.top_where(query).unwrap();
            let covered = top.interval.unwrap();
            prop_assert!(covered.start <= time(from) && time(from) < covered.start + pane * SECOND);
            prop_assert!(covered.end >= time(from + length) && time(from + length) + pane * SECOND > covered.end);
            let counts = events::exact(&all, top.interval);
            prop_assert_eq!(top.total_weight, total(&counts));
            for (count, found) in counts.iter().zip(sketch.query_during(&batch(&counts), query.period).unwrap()) {
                check(found, count);
                prop_assert!(count.weight <= top.cutoff || top.keys.iter().any(|row| row.key == count.key));
            }

            let series = sketch.series(&batch(&counts), query.period, Some(steps * pane * SECOND)).unwrap();
            prop_assert!(series.points.windows(2).all(|pair| pair[0].interval.end == pair[1].interval.start));
            prop_assert!(series.points[0].interval.start <= time(from) && series.points.last().unwrap().interval.end >= time(from + length));
            for (index, point) in series.points.iter().enumerate().step_by(1 + series.points.len() / 20) {
                let counts = events::exact(&all, Some(point.interval));
                prop_assert_eq!(point.total_weight, total(&counts));
                for (key, count) in counts.iter().enumerate() {
                    let (_, found) = series.of_key(key).nth(index).unwrap();
                    check(found, count);
                }
            }
        }
        let of_window = sketch.series(&Batch::new(), Period::default(), None).unwrap();
        prop_assert_eq!(of_window.points.iter().map(|point| point.total_weight).sum::<i64>(), sketch.total_weight());
    }

    #[test]
    fn no_key_that_changed_by_more_than_the_cutoff_is_missing(history in history(), is_rising: bool, span in 1u32..30, against in 1u32..3000) {
        let (mut sketch, all) = (Sketch::new(&tiered(Kind::Compact)).unwrap(), Vec::from_iter(history.into_iter().flat_map(|(_, events)| events)));
        sketch.insert(&batch(&all)).unwrap();
        let mut query = TopQuery::default();
        (query.period.span, query.against) = (Some(span * SECOND), Some(against * SECOND));
        query.trend = Some(if is_rising { Trend::Rising } else { Trend::Falling });
        let top = sketch.top_where(query).unwrap();
        let [now, before] = [top.interval, top.before_interval].map(Option::unwrap);
        let latest = time(all.iter().filter_map(|event| event.second).max().unwrap()) + Duration::from_millis(1);
        prop_assert!(before.end <= now.start);
        let scale = latest.duration_since(now.start).unwrap().div_duration_f64(before.end.duration_since(before.start).unwrap());
        for (now, before) in events::exact(&all, Some(now)).iter().zip(events::exact(&all, Some(before))) {
            let rise = now.weight as f64 - before.weight as f64 * scale;
            match top.keys.iter().find(|row| row.key == now.key) {
                Some(row) => prop_assert!((row.change.unwrap().change as f64 - rise).abs() <= 1.0, "{row:?}: {rise}"),
                None => assert!(if is_rising { rise } else { -rise } <= top.cutoff as f64 + 1.0),
            }
        }
    }
}

#[test]
fn planted_changes_lead_the_lists_ahead_of_heavy_keys_that_only_waver() {
    let mut sketch = Sketch::new(&Settings::default().window(120 * SECOND).panes(12)).unwrap();
    for pane in 0..12 {
        let mut batch = Batch::new();
        zipf(pane, 30_000, 20_000, 1.0)
            .iter()
            .for_each(|(key, _)| batch.push_at(key, 1, time(10 * pane)).unwrap());
        for number in 0..20 {
            let [riser, faller] = if pane < 6 { [12, 60] } else { [60, 12 * (number % 2)] };
            batch.push_at(format!("Rising-{number}"), riser, time(10 * pane)).unwrap();
            batch.push_at(format!("Falling-{number}"), faller, time(10 * pane)).unwrap();
        }
        sketch.insert(&batch).unwrap();
    }
    for trend in [Trend::Rising, Trend::Falling] {
        let mut query = TopQuery::default();
        (query.trend, query.period) = (Some(trend), period(60, 120));
        let rows = sketch.top_where(query).unwrap().keys;
        assert!(
            rows[..20].iter().all(|row| row.key.starts_with(format!("{trend:?}").as_bytes())),
            "{trend:?}"
        );
        assert!(
            rows.iter().enumerate().all(|(rank, row)| row.change.unwrap().is_within_noise == (rank >= 20))
        );
    }
}

#[test]
fn a_step_or_a_period_that_does_not_fit_is_refused_with_what_would() {
    let mut sketch = Sketch::new(&tiered(Kind::Compact)).unwrap();
    sketch.insert(&batch(&[Event { group: None, key: vec![], weight: 1, second: Some(10_000) }])).unwrap();
    for (from, step, phrase) in [
        (9_950, 25, "20s or 30s would fit"),
        (9_500, 10, "1m or 2m would fit"),
        (1_000, 300, "keeps only the 1h before"),
        (10_001, 10, "before the period's end"),
    ] {
        let error = sketch.series(&Batch::new(), period(from, 10_000), Some(step * SECOND)).unwrap_err();
        assert!(error.to_string().contains(phrase), "{error}");
    }
}
