//! Time windows: a ring of panes, each a whole sketch of one stretch of time.
//!
//! Panes begin at multiples of their length since 1970, so those of two sketches line up. There is one more than
//! the window needs, since the oldest is partly expired. Nothing ages by itself: a question passes over the panes
//! that are too old, and an insert clears the one whose place it needs. So the contents depend only on the inserts
//! and their times, and a clock that steps back takes nothing away.

use std::collections::BTreeMap;
use std::num::NonZeroU64;
use std::time::{Duration, SystemTime, UNIX_EPOCH};

use bytes::{Buf, BufMut};

use super::kind::{Contents, Input};
use super::{Batch, Error, Kind, Sketch};

/// Milliseconds since 1970.
pub(crate) type Millis = u64;

const MIN_LENGTH: Duration = Duration::from_secs(1);
const MAX_LENGTH: Duration = Duration::from_secs(3660 * 24 * 3600);
const MAX_PANES: u32 = 120;
/// An event may be this far ahead of the clock, and then counts as happening now.
const MAX_SKEW: Millis = 60_000;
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

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Window {
    /// In milliseconds.
    length: NonZeroU64,
    /// Without the extra one.
    pub panes: u32,
}

/// The times of a pane's earliest and latest events.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) struct Times {
    first: Millis,
    last: Millis,
}

/// How much of a pane a period takes in.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum Overlap {
    Whole,
    Part,
}

/// A period, resolved.
#[derive(Clone, Copy)]
pub(super) struct Stretch {
    first: Millis,
    last: Millis,
}

impl Stretch {
    pub fn overlap(self, pane: Option<Times>) -> Option<Overlap> {
        let pane = pane.filter(|pane| pane.last >= self.first && pane.first <= self.last)?;
        Some(if pane.first >= self.first && pane.last <= self.last { Overlap::Whole } else { Overlap::Part })
    }
}

impl Times {
    fn at(time: Millis) -> Self {
        Self { first: time, last: time }
    }

    fn joined(self, other: Self) -> Self {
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

impl Window {
    pub(super) fn new(kind: Kind, length: Duration, panes: u32) -> Result<Self, Error> {
        let refuse = |setting, reason| Err(Error::Setting { setting, reason });
        if !matches!(kind, Kind::Compact | Kind::Cms | Kind::CountSketch) {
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
        super::spec::within("panes", panes, 1..=MAX_PANES)?;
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

    /// Of the pane that this time falls in, counted from 1970.
    fn number(self, time: Millis) -> u64 {
        time / self.pane_length()
    }

    pub(super) fn slot(self, times: Times) -> usize {
        (self.number(times.last) % self.ring() as u64) as usize
    }

    /// The ring has no place for what happened before this.
    fn horizon(self, latest: Millis) -> Millis {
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

impl Sketch {
    /// The batch must have been checked. Returns how many of its entries came too late to be counted.
    pub(super) fn insert_in_panes(&mut self, window: Window, batch: &Batch, now: Option<Millis>) -> usize {
        let now = now.unwrap_or(YEAR_10_000 - 1);
        if batch.times.is_empty() {
            self.insert_in_pane(window, batch, Times::at(now));
            return 0;
        }
        let horizon = window.horizon(latest(self.panes.iter().map(|pane| pane.times)));
        let timed =
            |&time: &Millis| if time == 0 { Some(now) } else { (time >= horizon).then_some(time.min(now)) };
        // Most batches fall in one pane, and need not be taken apart.
        let all = batch
            .times
            .iter()
            .map(|time| timed(time).map(Times::at))
            .reduce(|a, b| Some(a?.joined(b?)))
            .flatten();
        if let Some(all) = all.filter(|all| window.number(all.first) == window.number(all.last)) {
            self.insert_in_pane(window, batch, all);
            return 0;
        }
        let (mut parts, mut late) = (BTreeMap::new(), 0);
        for ((key, weight), time) in batch.iter().zip(batch.times.iter().map(timed)) {
            let Some(time) = time else {
                late += 1;
                continue;
            };
            let (part, times) =
                parts.entry(window.number(time)).or_insert_with(|| (Batch::new(), Times::at(time)));
            part.push(key, weight).expect("the key came from a batch");
            *times = times.joined(Times::at(time));
        }
        // The ring has no place either for what is too old beside this batch's own latest event.
        let newest = parts.last_key_value().map_or(0, |(&number, _)| number);
        for (part, times) in parts.split_off(&newest.saturating_sub(window.panes.into())).into_values() {
            self.insert_in_pane(window, &part, times);
        }
        late + parts.values().map(|(part, _)| part.len()).sum::<usize>()
    }

    fn insert_in_pane(&mut self, window: Window, batch: &Batch, times: Times) {
        if batch.is_empty() {
            return;
        }
        // After the clock has stepped back the place may hold a later pane, which then takes these keys too.
        let pane = &mut self.panes[window.slot(times)];
        pane.make_way(window, times);
        let totals =
            pane.totals.after_batch(self.spec.kind, batch).expect("all panes together have room for it");
        pane.change(totals, |pane| self.counting.insert(pane, Input { batch, routes: &[] }, totals));
    }
}

impl Contents {
    /// Clears the pane if it is older than events of these times, which it is about to take.
    fn make_way(&mut self, window: Window, times: Times) {
        if self.times.is_some_and(|ours| window.number(ours.last) < window.number(times.last)) {
            self.clear();
        }
        self.times = Some(self.times.map_or(times, |ours| ours.joined(times)));
    }

    /// Makes way for a source's pane, unless that is empty or has expired beside this one.
    pub(super) fn admits(&mut self, window: Window, source: &Contents) -> bool {
        let is_current = |theirs: &Times| {
            self.times.is_none_or(|ours| window.number(ours.last) <= window.number(theirs.last))
        };
        source.times.filter(is_current).map(|theirs| self.make_way(window, theirs)).is_some()
    }
}
