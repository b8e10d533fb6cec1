//! Pairs of group and key, with a top list for each heavy group.

use std::time::Duration;

use oftener::sketch::{GroupChoice, Period, TopQuery};

use super::events::{self, Event, batch, check_lists, total};
use super::*;

#[derive(Clone, Debug)]
enum Step {
    Insert(Vec<Event>),
    /// With a sketch of so many KiB.
    Merge(Vec<Event>, u64, i64),
    Resize(u64),
    Forget(Option<u8>, Option<u8>),
    Store,
}

fn text(number: u8) -> Vec<u8> {
    vec![number; usize::from(number % 11).pow(2)]
}

fn steps() -> impl Strategy<Value = Vec<Step>> {
    let skewed = |most: u8| (1..=most).prop_flat_map(|most| 0..most);
    let weight = (0..=30u32).prop_flat_map(|bits| 0..=1i64 << (bits * bits / 30));
    let event = (skewed(40), skewed(60), weight, 0u64..60).prop_map(|(group, key, weight, second)| Event {
        group: Some(text(group)),
        key: text(key),
        weight,
        second: Some(second),
    });
    let (events, kib) = (prop::collection::vec(event, 0..300), 32u64..80);
    let step = prop_oneof![
        4 => events.clone().prop_map(Step::Insert),
        2 => (events, kib.clone(), 0i64..3).prop_map(|(events, kib, weight)| Step::Merge(events, kib, weight)),
        1 => kib.prop_map(Step::Resize),
        1 => (prop::option::of(0u8..3), prop::option::of(0u8..3)).prop_map(|(group, key)| Step::Forget(group, key)),
        1 => Just(Step::Store),
    ];
    prop::collection::vec(step, 1..7)
}

fn check(sketch: &Sketch, all: &[Event], period: Period) {
    let mut query = TopQuery::default();
    query.period = period;
    let (top, groups) = (sketch.top_where(query).unwrap(), sketch.groups(period).unwrap());
    let counts = events::exact(all, top.interval);
    assert_eq!((top.total_weight, groups.total_weight), (total(&counts), total(&counts)));
    assert!(
        groups.groups.len() <= sketch.spec().groups().unwrap() as usize
            && groups.groups.len() == top.groups.len()
    );
    check_lists(&top, &counts);
    for (count, found) in counts.iter().zip(sketch.query_during(&batch(&counts), period).unwrap()) {
        assert!(found.estimate >= count.weight, "{count:?}: {found:?}");
    }
    for of_group in counts.chunk_by(|one, other| one.group == other.group) {
        let name = of_group[0].group.clone().unwrap();
        let is_listed = groups.groups.iter().any(|(listed, _)| *listed == name);
        assert!(is_listed || total(of_group) <= groups.cutoff);
        let alone = sketch.top_of_groups(GroupChoice::One(name), query).unwrap();
        assert_eq!(alone.groups[0].is_tracked, is_listed);
        check_lists(&alone, &counts);
    }
}

proptest! {
    #![proptest_config(seeded(150))]

    #[test]
    fn counts_and_cutoffs_are_true_through_merges_resizes_and_forgetting(
        steps in steps(), groups in 1u32..12, top_k in 1u32..5, key_bytes in prop::option::of(1u32..12), has_window: bool,
    ) {
        let mut settings = Settings::default().memory(32 << 10).groups(groups).top_k(top_k);
        settings = key_bytes.map_or(settings, |bytes| settings.key_bytes(bytes));
        if has_window {
            settings = settings.window(Duration::from_secs(60)).panes(3).rollup(Duration::from_secs(120), Duration::from_secs(240));
        }
        let (mut sketch, mut all) = (Sketch::new(&settings).unwrap(), Vec::new());
        for (index, step) in (0..).zip(steps) {
            let now = |events: Vec<Event>| Vec::from_iter(
                events.into_iter().map(|event| Event { second: event.second.filter(|_| has_window).map(|second| 20 * index + second), ..event }),
            );
            match step {
                Step::Insert(events) => {
                    let events = now(events);
                    sketch.insert(&batch(&events)).unwrap();
                    all.extend(events);
                }
                Step::Merge(events, kib, weight) => {
                    let (events, mut other) = (now(events), Sketch::new(&settings.memory(kib << 10)).unwrap());
                    other.insert(&batch(&events)).unwrap();
                    sketch.merge(&other, weight).unwrap();
                    all.extend(events.into_iter().map(|event| Event { weight: event.weight * weight, ..event }));
                }
                Step::Resize(kib) => sketch = sketch.resized(Some(kib << 10), None).unwrap(),
                Step::Forget(group, key) => {
                    let keys = Batch::from_keys(key.map(text)).unwrap();
                    sketch.forget(&group.map_or(keys.clone(), |group| keys.in_group(text(group)).unwrap()));
                    let is_forgotten = |row: &oftener::sketch::TopKey| {
                        group.is_none_or(|group| row.group == Some(text(group))) && key.is_none_or(|key| row.key == text(key))
                    };
                    prop_assert!(group.or(key).is_none() || !sketch.top(9).unwrap().keys.iter().any(is_forgotten));
                }
                Step::Store => {
                    let mut twins = [Sketch::from_bytes(&sketch.to_bytes()).unwrap(), sketch.clone()];
                    twins.iter_mut().for_each(|twin| twin.insert(&batch(&all)).unwrap());
                    prop_assert!(twins[0].to_bytes() == twins[1].to_bytes());
                }
            }
            prop_assert!(Sketch::from_bytes(&sketch.to_bytes()).is_ok());
            check(&sketch, &all, Period::default());
            if has_window {
                check(&sketch, &all, events::period(0, 240));
            }
        }
    }
}

#[test]
fn the_lists_of_heavy_groups_are_found_and_within_bounds_and_a_late_group_gets_in() {
    let (groups, keys) = (zipf(1, 300_000, 20_000, 1.0), zipf(2, 300_000, 5_000, 1.1));
    let mut all = Vec::from_iter(groups.iter().zip(keys.iter()).map(|((group, _), (key, _))| Event {
        group: Some(group.into()),
        key: key.into(),
        weight: 1,
        second: None,
    }));
    all[290_000..].iter_mut().step_by(5).for_each(|event| event.group = Some(b"late".into()));
    let mut sketch = Sketch::new(&Settings::default().memory(512 << 10).groups(200)).unwrap();
    all.chunks(1000).for_each(|events| sketch.insert(&batch(events)).unwrap());

    let (counts, top) = (events::exact(&all, None), sketch.top(10).unwrap());
    assert!(top.groups[..30].iter().any(|group| group.name == b"late"));
    let (mut found, mut outside) = (0, 0);
    for (group, rows) in top.lists().take(100) {
        let of_group = counts.iter().filter(|count| count.group.as_ref() == Some(&group.name));
        let truth = exact([&Batch::from_weighted(of_group.map(|count| (&count.key, count.weight))).unwrap()]);
        found += recall(&truth, 10, rows.iter().map(|row| &row.key[..]));
        let count_of = |key: &[u8]| truth.iter().find(|&(other, _)| other == key).unwrap().1;
        outside += rows.iter().filter(|row| !holds(&row.count, count_of(&row.key))).count();
    }
    assert!(found >= 950 && outside <= 10, "{found} found, {outside} outside their bounds");
}

#[test]
fn a_batch_whose_groups_do_not_fit_the_sketch_changes_nothing() {
    let (keys, mut mixed) = (Batch::from_keys(["a", "b"]).unwrap(), Batch::new());
    ["x", "y"].into_iter().for_each(|group| mixed.push_grouped(group, "a", 1).unwrap());
    mixed.push("b", 1).unwrap();
    let grouped = Settings::default().groups(5);
    for (settings, batch, phrase) in [
        (grouped, keys.clone(), "each key needs one"),
        (grouped, mixed, "2 times for 3 keys"),
        (Settings::default(), keys.in_group("x").unwrap(), "has no groups"),
    ] {
        let mut sketch = Sketch::new(&settings).unwrap();
        assert!(sketch.insert(&batch).unwrap_err().to_string().contains(phrase), "{phrase}");
        assert_eq!(sketch.total_weight(), 0);
    }
    let mut plain = Sketch::new(&Settings::default()).unwrap();
    assert!(plain.merge(&Sketch::new(&grouped).unwrap(), 1).unwrap_err().to_string().contains("groups"));
}

#[test]
fn memory_caps_the_counters_and_all_lists_together() {
    let event = |number: u64| Event {
        group: Some((number * number % 701).to_string().repeat(number as usize % 3 * 20).into()),
        key: number.to_string().repeat(number as usize % 40).into(),
        weight: number as i64,
        second: None,
    };
    let (churn, minute) = (batch(&Vec::from_iter((0..8_000).map(event))), Duration::from_secs(60));
    let plain = Settings::default().memory(256 << 10).groups(100);
    for settings in [plain, plain.groups(1000), plain.window(minute).rollup(minute, 5 * minute)] {
        let mut kept = None;
        let held = allocation_counter::measure(|| {
            let sketch = kept.insert(Box::new(Sketch::new(&settings).unwrap()));
            (0..9).for_each(|step| _ = sketch.insert_at(&churn, events::time(20 * step)).unwrap());
        });
        assert!((180 << 10..=256 << 10).contains(&held.bytes_current), "{settings:?}: {held:?}");
    }
}
