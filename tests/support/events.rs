//! Events with groups and times, and what is exactly true of them.
#![allow(dead_code)]

use std::collections::BTreeMap;
use std::time::{Duration, SystemTime, UNIX_EPOCH};

use oftener::sketch::{Batch, Interval, Moment, Period, Top};

/// A midnight in January 2026, in seconds since 1970.
const START: u64 = 1_769_817_600;

pub fn time(second: u64) -> SystemTime {
    UNIX_EPOCH + Duration::from_secs(START + second)
}

pub fn period(from: u64, to: u64) -> Period {
    let mut period = Period::default();
    (period.from, period.to) = (Some(Moment::At(time(from))), Some(Moment::At(time(to))));
    period
}

#[derive(Clone, Debug)]
pub struct Event {
    pub group: Option<Vec<u8>>,
    pub key: Vec<u8>,
    pub weight: i64,
    pub second: Option<u64>,
}

pub fn batch<'a>(events: impl IntoIterator<Item = &'a Event>) -> Batch {
    let mut batch = Batch::new();
    for Event { group, key, weight, second } in events {
        match (group, second.map(time)) {
            (Some(group), Some(time)) => batch.push_grouped_at(group, key, *weight, time),
            (Some(group), None) => batch.push_grouped(group, key, *weight),
            (None, Some(time)) => batch.push_at(key, *weight, time),
            (None, None) => batch.push(key, *weight),
        }
        .unwrap();
    }
    batch
}

/// Each pair of group and key that ever occurred, with its count in the interval.
pub fn exact(events: &[Event], interval: Option<Interval>) -> Vec<Event> {
    let mut counts = BTreeMap::new();
    for Event { group, key, weight, second } in events {
        let is_within = interval
            .zip(*second)
            .is_none_or(|(interval, second)| (interval.start..interval.end).contains(&time(second)));
        *counts.entry((group, key)).or_insert(0) += weight * i64::from(is_within);
    }
    counts
        .into_iter()
        .map(|((group, key), weight)| Event { group: group.clone(), key: key.clone(), weight, second: None })
        .collect()
}

pub fn total<'a>(counts: impl IntoIterator<Item = &'a Event>) -> i64 {
    counts.into_iter().map(|count| count.weight).sum()
}

/// No row is too low, and no key above its group's cutoff is missing.
#[track_caller]
pub fn check_lists(top: &Top, counts: &[Event]) {
    for (group, rows) in top.lists() {
        let counts = Vec::from_iter(counts.iter().filter(|count| count.group.as_ref() == Some(&group.name)));
        assert!(group.total_weight >= total(counts.iter().copied()), "{group:?}");
        assert!(rows.is_sorted_by_key(|row| -row.count.estimate) && group.cutoff <= top.cutoff);
        for count in counts {
            let row = rows.iter().find(|row| row.key == count.key);
            assert!(
                count.weight <= row.map_or(group.cutoff, |row| row.count.estimate),
                "{count:?} in {group:?}: {row:?}"
            );
        }
    }
    assert_eq!(top.lists().map(|(_, rows)| rows.len()).sum::<usize>(), top.keys.len());
}
