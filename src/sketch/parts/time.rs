//! Times and periods, as sketches with a time window use them.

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

/// The stretch of a time window that a question is about. The default is all of it.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct Period {
    /// How long it is, up to the window's length.
    pub span: Option<Duration>,
    /// When it ends. Unset, that is now on a server, and in this process the time of the latest event.
    pub end_time: Option<SystemTime>,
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

/// A period as its first and last millisecond.
#[derive(Clone, Copy)]
pub(crate) struct Stretch {
    pub first: Millis,
    pub last: Millis,
}

impl Stretch {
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
