//! Time windows: a ring of panes, each a whole sketch of one stretch of time.
//!
//! Panes begin at multiples of their length since 1970, so those of two sketches line up. There is one more than
//! the window needs, since the oldest is partly expired. Nothing ages by itself: a question passes over the panes
//! that are too old, and an insert clears the one whose place it needs. So the contents depend only on the inserts
//! and their times, and a clock that steps back takes nothing away.

use std::num::NonZeroU64;
use std::time::Duration;

use bytes::{Buf, BufMut};

use super::parts::error::within;
use super::parts::time::{Millis, Period, Stretch, Times, millis};
use super::parts::{Batch, Error, Kind};

const MIN_LENGTH: Duration = Duration::from_secs(1);
const MAX_LENGTH: Duration = Duration::from_secs(3660 * 24 * 3600);
const MAX_PANES: u32 = 120;
/// An event may be this far ahead of the clock, and then counts as happening now.
pub(crate) const MAX_SKEW: Millis = 60_000;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Window {
    /// The window's length in milliseconds.
    length: NonZeroU64,
    /// The ring holds one pane more than this.
    pub panes: u32,
}

impl Window {
    pub(super) fn new(kind: Kind, length: Duration, panes: u32) -> Result<Self, Error> {
        let refuse = |setting, reason| Err(Error::Setting { setting, reason });
        if !kind.facts().takes_time_window {
            let instead = if kind.counts_arrivals() {
                ", which takes a number of arrivals, such as 100000"
            } else {
                ""
            };
            return refuse(
                "window",
                format!("of time is only for compact, cms and count-sketch, not {kind}{instead}"),
            );
        }
        if !(MIN_LENGTH..=MAX_LENGTH).contains(&length) {
            return refuse("window", format!("must be from 1 second to 3660 days, not {length:?}"));
        }
        within("panes", panes, 1..=MAX_PANES)?;
        Ok(Self {
            length: NonZeroU64::new(length.as_millis() as Millis).expect("it is at least a second"),
            panes,
        })
    }

    pub fn length(self) -> Duration {
        Duration::from_millis(self.length.get())
    }

    pub(super) fn ring(self) -> usize {
        self.panes as usize + 1
    }

    fn pane_length(self) -> Millis {
        self.length.get().div_ceil(self.panes.into())
    }

    /// The number of the pane that this time falls in, counted from 1970.
    pub(super) fn number(self, time: Millis) -> u64 {
        time / self.pane_length()
    }

    pub(super) fn slot(self, times: Times) -> usize {
        (self.number(times.last) % self.ring() as u64) as usize
    }

    /// The ring has no place for what happened before this.
    pub(super) fn horizon(self, latest: Millis) -> Millis {
        self.number(latest).saturating_sub(self.panes.into()) * self.pane_length()
    }

    /// `now` stands in for a missing end. Events that a clock saw before it stepped back are then still included.
    pub(super) fn stretch(
        self,
        period: Period,
        now: Option<Millis>,
        latest: Millis,
    ) -> Result<Stretch, Error> {
        let span = period.span.unwrap_or(self.length());
        if !(Duration::from_millis(1)..=self.length()).contains(&span) {
            let reason = format!("must be from 1 ms to the window's {:?}, not {span:?}", self.length());
            return Err(Error::Setting { setting: "span", reason });
        }
        let end = period.end_time.map(millis);
        let first = (end.or(now).unwrap_or(latest) + 1).saturating_sub(span.as_millis() as Millis);
        match self.horizon(latest).checked_sub(first) {
            Some(early @ 1..) if end.is_some() => Err(Error::Setting {
                setting: "end_time",
                reason: format!(
                    "is {:?} too early for this span: the sketch has since taken later events, and dropped those",
                    Duration::from_millis(early)
                ),
            }),
            _ => Ok(Stretch { first, last: end.unwrap_or(Millis::MAX) }),
        }
    }

    pub(super) fn encode(self, out: &mut Vec<u8>) {
        out.put_u64_le(self.length.get());
        out.put_u32_le(self.panes);
    }

    pub(super) fn decode(input: &mut &[u8], kind: Kind) -> Result<Self, Error> {
        let window = Self::new(kind, Duration::from_millis(input.try_get_u64_le()?), input.try_get_u32_le()?);
        window.map_err(|error| Error::Encoding(error.to_string()))
    }
}

/// Whether a sketch with this window, or with none, can take the batch's event times.
pub(super) fn check_times(window: Option<Window>, batch: &Batch, now: Option<Millis>) -> Result<(), Error> {
    let (index, reason) = match (window, now) {
        (None, _) => (
            batch.times.iter().position(|&time| time != 0),
            "has an event time, but the sketch has no time window",
        ),
        (Some(_), None) => (
            (0..batch.len()).find(|&index| batch.times.get(index).is_none_or(|&time| time == 0)),
            "has no event time; give it one, or use insert_at",
        ),
        (Some(_), Some(now)) => (
            batch.times.iter().position(|&time| time > now + MAX_SKEW),
            "has an event time more than a minute in the future",
        ),
    };
    index.map_or(Ok(()), |index| Err(Error::Entry { index, reason: reason.into() }))
}

pub(super) fn latest(panes: impl Iterator<Item = Option<Times>>) -> Millis {
    panes.flatten().map(|times| times.last).max().unwrap_or(0)
}
