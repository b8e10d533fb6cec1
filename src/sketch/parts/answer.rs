//! What sketches are asked, and what they answer with.

use std::time::Duration;

use super::time::{Interval, Period};

/// The least probability that a key's true count lies within its bounds.
pub const CONFIDENCE: f64 = 0.99;

/// How often a key occurred. A bound that a kind cannot give is absent.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub struct Estimate {
    /// The best guess.
    pub estimate: i64,
    /// The true count is at least this, at the stated [`CONFIDENCE`].
    pub lower: Option<i64>,
    /// The true count is at most this. For `compact` and `cms` that is certain while no count is negative.
    pub upper: Option<i64>,
    /// The key had no score, as when the oracle is down. The bounds hold, but are wider than usual.
    pub degraded: bool,
}

/// The heaviest keys at one moment, or those that changed most.
#[derive(Clone, Debug, Default, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub struct Top {
    /// Heaviest first. In a sketch with groups, the lists follow each other in the order of [`Top::groups`].
    pub keys: Vec<TopKey>,
    /// Every key whose count is above this is listed, as surely as [`Estimate::upper`] holds. With a [`Trend`], every key
    /// that changed by more than this. For several groups it is the highest of their cutoffs.
    pub cutoff: i64,
    /// The total weight of the sketch, or of the period or the one group that was asked about.
    pub total_weight: i64,
    /// The time that the counts cover, in a sketch with a time window.
    pub interval: Option<Interval>,
    /// With a [`Trend`], the time that they are compared with.
    pub before_interval: Option<Interval>,
    /// The groups that the keys are in, heaviest first.
    pub groups: Vec<Group>,
    /// If this is one page of several, the last name of its groups in byte order.
    pub(crate) page_end: Option<Vec<u8>>,
}

/// One group of a sketch.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub struct Group {
    /// Its name.
    pub name: Vec<u8>,
    /// The sum of its keys' weights. Like an estimate it is never too low.
    pub total_weight: i64,
    /// Whether it is among the heaviest groups. Only those have a top list.
    pub is_tracked: bool,
    /// The [`Top::cutoff`] of its list.
    pub cutoff: i64,
}

/// The heaviest groups at one moment.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct TopGroups {
    /// Each name with its total weight, heaviest first.
    pub groups: Vec<(Vec<u8>, i64)>,
    /// Every group whose total weight is above this is listed.
    pub cutoff: i64,
    /// The total weight of the sketch, or of the period that was asked about.
    pub total_weight: i64,
    /// The time that the weights cover, in a sketch with a time window.
    pub interval: Option<Interval>,
}

impl From<Top> for TopGroups {
    fn from(Top { groups, cutoff, total_weight, interval, .. }: Top) -> Self {
        let groups = groups.into_iter().map(|group| (group.name, group.total_weight)).collect();
        Self { groups, cutoff, total_weight, interval }
    }
}

/// Whose lists a [`Top`] is to hold, in a sketch with groups.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub enum GroupChoice {
    /// Those of all tracked groups.
    #[default]
    All,
    /// Those of so many of the heaviest groups.
    Heaviest(usize),
    /// That of the group with this name.
    One(Vec<u8>),
}

/// All that can be asked of a top list.
#[derive(Clone, Debug, Default)]
pub(crate) struct TopRequest {
    pub query: TopQuery,
    pub groups: GroupChoice,
    /// Without it, all chosen groups come at once.
    pub page: Option<GroupPage>,
    /// Asks only for the groups and their totals. The cutoff is then that of the groups.
    pub omits_keys: bool,
}

/// Pages follow the order of names. In the order of weights a group could move past a reader, and be missed.
#[derive(Clone, Debug, Default)]
pub(crate) struct GroupPage {
    pub after: Option<Vec<u8>>,
    /// The most groups, or 0 for the default.
    pub size: usize,
}

impl TopRequest {
    /// Asks for the `k` heaviest groups without their keys, or with 0 for all tracked groups.
    #[cfg(feature = "client")]
    pub fn for_groups(k: u32, period: Period, page: GroupPage) -> Self {
        let groups = if k == 0 { GroupChoice::All } else { GroupChoice::Heaviest(k as usize) };
        Self { query: TopQuery { period, ..TopQuery::default() }, groups, page: Some(page), omits_keys: true }
    }

    /// Whether it asks for something that release 0.1.0 would pass over.
    #[cfg(feature = "server")]
    pub fn is_beyond_first_release(&self) -> bool {
        let TopQuery { period, trend, against, .. } = self.query;
        self.omits_keys
            || self.groups != GroupChoice::All
            || period.has_edges()
            || trend.is_some()
            || against.is_some()
    }
}

impl From<TopQuery> for TopRequest {
    fn from(query: TopQuery) -> Self {
        Self { query, ..Self::default() }
    }
}

impl Top {
    /// Each group with its rows.
    pub fn lists(&self) -> impl Iterator<Item = (&Group, &[TopKey])> {
        let mut rest = &self.keys[..];
        self.groups.iter().map(move |group| {
            let rows;
            (rows, rest) =
                rest.split_at(rest.iter().take_while(|row| row.group.as_ref() == Some(&group.name)).count());
            (group, rows)
        })
    }

    /// Takes in the groups' lists, and puts the heaviest group first.
    pub(crate) fn set_lists(&mut self, mut lists: Vec<(Group, Vec<TopKey>)>) {
        lists.sort_by_key(|(group, _)| std::cmp::Reverse(group.total_weight));
        (self.groups, self.keys) = Default::default();
        for (group, keys) in lists {
            self.cutoff = self.cutoff.max(group.cutoff);
            self.groups.push(group);
            self.keys.extend(keys);
        }
    }
}

/// Which keys a [`Top`] is to hold. The default is all that the sketch lists.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
#[non_exhaustive]
pub struct TopQuery {
    /// No more than this many.
    pub k: Option<usize>,
    /// Only those whose estimates are above this. None is missing if [`Top::cutoff`] is no higher.
    pub above: Option<Threshold>,
    /// The period to list keys for, in a sketch with a time window.
    pub period: Period,
    /// Ranks keys by their change from the period before. The default period is then half of the window, and `above`
    /// is about the size of the change.
    pub trend: Option<Trend>,
    /// With a trend, how long the period before is. Unset, it is as long as the one that is asked about.
    pub against: Option<Duration>,
}

/// The way in which the keys of a list have changed.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Trend {
    /// They have more than before.
    Rising,
    /// They have less than before, or nothing.
    Falling,
}

/// How a key's count differs from that of an earlier period.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub struct Change {
    /// Its estimate in the earlier period, scaled to the length of the later one.
    pub before: i64,
    /// Its estimate now, less `before`.
    pub change: i64,
    /// The sketch's error or chance could explain the change. Such keys come last.
    pub is_within_noise: bool,
}

/// What a key must pass to be listed.
#[derive(Clone, Copy, Debug, PartialEq)]
#[non_exhaustive]
pub enum Threshold {
    /// A count.
    Count(i64),
    /// A share of the total weight, from 0 to 1.
    Share(f64),
}

/// One row of a [`Top`].
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub struct TopKey {
    /// The key, whole.
    pub key: Vec<u8>,
    /// What a query for it gives, with a lower bound that allows for its having been picked from many keys.
    pub count: Estimate,
    /// Its group, in a sketch with groups.
    pub group: Option<Vec<u8>>,
    /// Present with a [`Trend`].
    pub change: Option<Change>,
}

/// Counts over time, one step after another.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Series {
    /// Earliest first. Each begins where the last one ends.
    pub points: Vec<Point>,
    /// The estimates of all keys at the first point, then at the second, and so on.
    pub(crate) counts: Vec<Estimate>,
}

impl Series {
    /// The estimate at each point, of the key that was asked about in this place.
    pub fn of_key(&self, index: usize) -> impl Iterator<Item = (Interval, Estimate)> + Clone {
        let keys = self.counts.chunks((self.counts.len() / self.points.len().max(1)).max(1));
        self.points
            .iter()
            .zip(keys)
            .filter_map(move |(point, keys)| Some((point.interval, *keys.get(index)?)))
    }

    /// The first of the keys that were asked about at each step, with its group; then the second, and so on.
    #[cfg(feature = "server")]
    pub(crate) fn rows<'a>(
        &self,
        keys: &'a super::Batch,
    ) -> impl Iterator<Item = (&'a [u8], Option<&'a [u8]>, Interval, Estimate)> {
        keys.iter().zip(keys.each_group()).enumerate().flat_map(|(index, ((key, _), group))| {
            self.of_key(index).map(move |(interval, count)| (key, group, interval, count))
        })
    }
}

/// One step of a [`Series`].
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Point {
    /// The time that it covers.
    pub interval: Interval,
    /// The total weight of the sketch, or of the group if the question was about one.
    pub total_weight: i64,
    /// About how many distinct keys there were. It is present if the sketch tracks that, and no key or group was asked about.
    pub distinct_keys: Option<u64>,
}

/// The inner product of two sketches. It can pass 2^63, so it is a float.
#[derive(Clone, Copy, Debug, PartialEq)]
#[non_exhaustive]
pub struct InnerProduct {
    /// The best guess.
    pub estimate: f64,
    /// The true product is at least this, at the stated [`CONFIDENCE`].
    pub lower: Option<f64>,
    /// The true product is at most this.
    pub upper: Option<f64>,
}
