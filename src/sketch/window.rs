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
use super::parts::time::{Millis, Times, spell};
use super::parts::{Batch, Error, Kind};

const MIN_LENGTH: Duration = Duration::from_secs(1);
const MAX_LENGTH: Duration = Duration::from_secs(3660 * 24 * 3600);
const MAX_PANES: u32 = 120;
pub(crate) const MAX_ROLLUPS: usize = 4;
/// The limit on the panes of a window and its roll-ups together.
const MAX_ALL_PANES: usize = 2000;
/// An event may be this far ahead of the clock, and then counts as happening now.
pub(crate) const MAX_SKEW: Millis = 60_000;

/// Coarser panes that are kept for longer than the window.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Rollup {
    /// The length of each pane.
    pub step: Duration,
    /// How far back they reach.
    pub keep: Duration,
}

impl std::fmt::Display for Rollup {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        let [step, keep] = [self.step, self.keep].map(|length| spell(length.as_millis() as Millis));
        write!(f, "{step}:{keep}")
    }
}

/// The panes of a time window, or of one of its roll-ups.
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
                format!(
                    "of time is only for compact, cms, count-sketch, lcms and optlcms, not {kind}{instead}"
                ),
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

    /// This window and after it those of the roll-ups, from the finest to the coarsest.
    pub(super) fn with_rollups(self, mut rollups: Vec<Rollup>) -> Result<Vec<Self>, Error> {
        let refuse = |reason| Err(Error::Setting { setting: "rollup", reason });
        if rollups.len() > MAX_ROLLUPS {
            return refuse(format!("may be given up to {MAX_ROLLUPS} times"));
        }
        rollups.sort_by_key(|rollup| rollup.step);
        let mut windows = vec![self];
        for rollup @ Rollup { step, keep } in rollups {
            let finer = windows[windows.len() - 1];
            if step > keep || keep > MAX_LENGTH {
                return refuse(
                    "must be a step and then a longer time to keep it, of up to 3660 days, such as 1h:2d"
                        .into(),
                );
            }
            let (step, keep) = (step.as_millis() as Millis, keep.as_millis() as Millis);
            if step <= finer.pane_length() || keep <= finer.length.get() {
                let (step, keep) = (spell(finer.pane_length()), spell(finer.length.get()));
                return refuse(format!(
                    "{rollup} adds nothing to panes of {step} that are kept for {keep}; both of its times must be longer"
                ));
            }
            let panes = keep.div_ceil(step);
            let all_panes = windows.iter().map(|window| window.ring() as u64).sum::<u64>() + panes + 1;
            if all_panes > MAX_ALL_PANES as u64 {
                return refuse(format!(
                    "{rollup} makes {all_panes} panes in all, and the limit is {MAX_ALL_PANES}; give it a longer step"
                ));
            }
            let length = NonZeroU64::new(panes * step).expect("it is longer than the window");
            if length.get() > MAX_LENGTH.as_millis() as Millis {
                return refuse(format!(
                    "{rollup} is longer than 3660 days once it is rounded up to whole steps"
                ));
            }
            windows.push(Self { length, panes: panes as u32 });
        }
        Ok(windows)
    }

    pub(super) fn as_rollup(self) -> Rollup {
        Rollup { step: Duration::from_millis(self.pane_length()), keep: self.length() }
    }

    /// The number of panes nearest to this window's with which they all begin at round times, such as whole hours.
    pub fn round_panes(self) -> Option<u32> {
        let is_round = |panes: &u32| {
            let pane = self.length.get() / u64::from(*panes);
            let units: [(Millis, Millis); 4] =
                [(1, 1000), (1000, 60_000), (60_000, 3_600_000), (3_600_000, 86_400_000)];
            let divides_a_unit =
                units.iter().any(|&(small, large)| pane.is_multiple_of(small) && large.is_multiple_of(pane));
            pane * u64::from(*panes) == self.length.get()
                && (divides_a_unit || pane.is_multiple_of(86_400_000))
        };
        let near = self.panes.div_ceil(2)..=MAX_PANES.min(2 * self.panes);
        near.filter(is_round).min_by_key(|panes| panes.abs_diff(self.panes))
    }

    pub fn length(self) -> Duration {
        Duration::from_millis(self.length.get())
    }

    pub(super) fn ring(self) -> usize {
        self.panes as usize + 1
    }

    pub fn pane_length(self) -> Millis {
        self.length.get().div_ceil(self.panes.into())
    }

    /// The number of the pane that this time falls in, counted from 1970.
    pub(super) fn number(self, time: Millis) -> u64 {
        time / self.pane_length()
    }

    /// The edge of a pane at or before this time.
    pub(super) fn floor(self, time: Millis) -> Millis {
        self.number(time) * self.pane_length()
    }

    /// The edge of a pane at or after this time.
    pub(super) fn ceil(self, time: Millis) -> Millis {
        time.next_multiple_of(self.pane_length())
    }

    pub(super) fn slot(self, times: Times) -> usize {
        (self.number(times.last) % self.ring() as u64) as usize
    }

    /// The ring has no place for what happened before this.
    pub(super) fn horizon(self, latest: Millis) -> Millis {
        self.number(latest).saturating_sub(self.panes.into()) * self.pane_length()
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
