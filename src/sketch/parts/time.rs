//! Times and periods, as sketches with a time window use them.

use std::ops::Range;
use std::time::{Duration, SystemTime, UNIX_EPOCH};

use bytes::{Buf, BufMut};

use super::Error;

/// Milliseconds since 1970.
pub(crate) type Millis = u64;

/// Where the API's timestamps end.
pub(crate) const YEAR_10_000: Millis = 253_402_300_800_000;

pub(crate) fn millis(time: SystemTime) -> Millis {
    time.duration_since(UNIX_EPOCH)
        .map_or(0, |since| since.as_millis().min(u128::from(YEAR_10_000 - 1)) as Millis)
}

pub(crate) fn system_time(time: Millis) -> SystemTime {
    UNIX_EPOCH + Duration::from_millis(time)
}

/// A length of time in its largest whole unit, as it can be typed: `90s`, `48m` or `2d`.
pub(crate) fn spell(length: Millis) -> String {
    let units = [(86_400_000, "d"), (3_600_000, "h"), (60_000, "m"), (1000, "s")];
    let (unit, name) = units.into_iter().find(|&(unit, _)| length.is_multiple_of(unit)).unwrap_or((1, "ms"));
    format!("{}{name}", length / unit)
}

/// The time that a question is about, given by any two of its start, its length and its end. The default is the window.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct Period {
    /// How long it is, up to the length of the window or of the longest roll-up.
    pub span: Option<Duration>,
    /// Its last millisecond. Unset, that is now on a server, and in this process the time of the latest event.
    pub end_time: Option<SystemTime>,
    /// Its start, which is included.
    pub from: Option<Moment>,
    /// In place of `end_time`: its end, which is not included.
    pub to: Option<Moment>,
}

impl Period {
    /// Whether it has a `from` or a `to`, which release 0.1.0 does not know.
    pub(crate) fn has_edges(self) -> bool {
        self.from.or(self.to).is_some()
    }
}

/// One end of a [`Period`].
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Moment {
    /// A date and time.
    At(SystemTime),
    /// So long before now, by the server's clock. In this process, so long before the latest event.
    Ago(Duration),
}

/// The time that an answer covers.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub struct Interval {
    /// It is included.
    pub start: SystemTime,
    /// It is not included. It lies in the future if the last pane is still filling.
    pub end: SystemTime,
}

impl Interval {
    pub(crate) fn new(times: Range<Millis>) -> Self {
        let [start, end] = [times.start, times.end].map(|time| system_time(time.min(YEAR_10_000 - 1)));
        Self { start, end }
    }
}

/// The times of a pane's earliest and latest events.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) struct Times {
    pub first: Millis,
    pub last: Millis,
}

/// How much of a pane a period takes in.
#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Overlap {
    Whole,
    Part,
}

/// A period as its first and last millisecond. The last is `Millis::MAX` if the period goes up to now.
#[derive(Clone, Copy)]
pub(crate) struct Stretch {
    pub first: Millis,
    pub last: Millis,
}

impl Stretch {
    /// The range must not be empty.
    pub fn new(times: Range<Millis>) -> Self {
        Self { first: times.start, last: times.end - 1 }
    }

    pub fn overlap(self, pane: Option<Times>) -> Option<Overlap> {
        let pane = pane.filter(|pane| pane.last >= self.first && pane.first <= self.last)?;
        Some(if pane.first >= self.first && pane.last <= self.last { Overlap::Whole } else { Overlap::Part })
    }
}

impl Times {
    pub fn at(time: Millis) -> Self {
        Self { first: time, last: time }
    }

    pub fn joined(self, other: Self) -> Self {
        Self { first: self.first.min(other.first), last: self.last.max(other.last) }
    }

    pub fn encode(times: Option<Self>, out: &mut Vec<u8>) {
        let Self { first, last } = times.unwrap_or(Self { first: 1, last: 0 });
        [first, last].into_iter().for_each(|time| out.put_u64_le(time));
    }

    pub fn decode(input: &mut &[u8]) -> Result<Option<Self>, Error> {
        match (input.try_get_u64_le()?, input.try_get_u64_le()?) {
            (1, 0) => Ok(None),
            (first, last) if first <= last && last < YEAR_10_000 => Ok(Some(Self { first, last })),
            _ => Err(Error::Encoding("the times of a pane are out of range".into())),
        }
    }
}
