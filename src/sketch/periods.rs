//! Finding the panes that a question's period takes in, and the time that those really cover.

use std::ops::Range;
use std::time::Duration;

use super::Sketch;
use super::parts::Error;
use super::parts::time::{Interval, Millis, Moment, Period, Stretch, YEAR_10_000, millis, spell};
use super::reading::View;
use super::window::{self, Window};

/// A period in milliseconds, before it is known which panes will answer for it.
#[derive(Clone, Copy)]
pub(super) struct Asked {
    pub period: Period,
    pub stretch: Stretch,
    /// Now, or the time of the latest event if that is later.
    pub present: Millis,
}

fn invalid<T>(setting: &'static str, reason: impl Into<String>) -> Result<T, Error> {
    Err(Error::Setting { setting, reason: reason.into() })
}

pub(super) fn no_window() -> Error {
    Error::Unsupported("the sketch has no time window, so it knows no spans or times".into())
}

impl Sketch {
    pub(super) fn whole(&self) -> View<'_> {
        self.view(Period::default(), None).expect("every sketch can be asked about its whole window")
    }

    /// The finest panes that still cover the period. `now` is where a period without an end ends.
    pub(crate) fn view(&self, period: Period, now: Option<Millis>) -> Result<View<'_>, Error> {
        if self.spec.finest().is_none() && period == Period::default() {
            return Ok(View { sketch: self, whole: &self.spec, stretch: None, present: 0 });
        }
        let asked = self.resolve(period, now)?;
        self.views_of(asked).next().ok_or_else(|| self.too_early(asked))
    }

    /// A view in each tier that still covers the period, the finest first.
    pub(super) fn views_of(
        &self,
        Asked { period, stretch, present }: Asked,
    ) -> impl Iterator<Item = View<'_>> {
        // After the clock has stepped back, the last minutes can lie before the horizon. They are answered all the same.
        let ends_now = !period.has_edges() && period.end_time.is_none();
        let covers = move |tier: &&Sketch| {
            tier.horizon() <= stretch.first || (ends_now && period.span <= tier.spec.window())
        };
        let view = move |sketch| View { sketch, whole: &self.spec, stretch: Some(stretch), present };
        self.tiers().filter(covers).map(view)
    }

    fn latest(&self) -> Millis {
        window::latest(self.panes.iter().map(|pane| pane.times))
    }

    /// This tier has no place for what happened before this.
    pub(super) fn horizon(&self) -> Millis {
        self.spec.finest().map_or(0, |window| window.horizon(self.latest()))
    }

    pub(super) fn resolve(&self, period: Period, now: Option<Millis>) -> Result<Asked, Error> {
        let (Period { span, end_time, from, to }, windows) = (period, self.spec.windows());
        let (window, longest) = windows.first().zip(windows.last()).ok_or_else(no_window)?;
        if let Some(span) = span.filter(|span| !(Duration::from_millis(1)..=longest.length()).contains(span))
        {
            let whose = if windows.len() > 1 { "longest roll-up" } else { "window" };
            return invalid(
                "span",
                format!("must be from 1 ms to the {whose}'s {:?}, not {span:?}", longest.length()),
            );
        }
        let latest = self.latest();
        let (now, length) = (now.unwrap_or(latest), span.unwrap_or(window.length()).as_millis() as Millis);
        let present = now.max(latest);
        let time = |moment| match moment {
            Moment::At(time) => millis(time),
            Moment::Ago(age) => (now + 1).saturating_sub(age.as_millis().min(YEAR_10_000.into()) as Millis),
        };
        let end = match (to, end_time) {
            (Some(_), Some(_)) => return invalid("to", "and at both say when the period ends; give one"),
            _ => to.map(time).or(end_time.map(|last| millis(last) + 1)),
        };
        let (first, end) = match (from.map(time), span, end) {
            (Some(_), Some(_), Some(_)) => {
                return invalid("span", "is given beside both ends of the period; leave one out");
            }
            (Some(first), Some(_), None) => (first, Some(first + length)),
            (Some(first), None, end) => (first, end),
            (None, _, end) => (end.unwrap_or(now + 1).saturating_sub(length), end),
        };
        if first >= end.unwrap_or(present + 1) {
            return invalid(
                "from",
                if end.is_some() { "must be before the period's end" } else { "is in the future" },
            );
        }
        Ok(Asked {
            period,
            stretch: Stretch { first, last: end.map_or(Millis::MAX, |end| end - 1) },
            present,
        })
    }

    pub(super) fn too_early(&self, Asked { period, stretch, .. }: Asked) -> Error {
        let early = self.tiers().map(Sketch::horizon).min().unwrap_or(0).saturating_sub(stretch.first);
        let (setting, reason) = match period.has_edges() {
            true => (
                "period",
                format!(
                    "begins {} too early: the sketch keeps only the {} before its latest event",
                    humane(early),
                    self.spec.kept()
                ),
            ),
            false => (
                "end_time",
                format!(
                    "is {:?} too early for this span: the sketch has since taken later events, and dropped those",
                    Duration::from_millis(early)
                ),
            ),
        };
        Error::Setting { setting, reason }
    }
}

/// Rounded up to two or three digits.
pub(super) fn humane(length: Millis) -> String {
    let unit =
        [86_400_000, 3_600_000, 60_000, 1000].into_iter().find(|&unit| length >= 5 * unit).unwrap_or(1);
    spell(length.next_multiple_of(unit))
}

impl View<'_> {
    /// Only a view of a time window has them.
    pub(super) fn timing(&self) -> Option<(Window, Stretch)> {
        self.spec().finest().zip(self.stretch)
    }

    /// The period, widened to the edges of the panes that have events on both sides of one of its ends.
    pub(super) fn covered(&self) -> Option<Range<Millis>> {
        let (window, Stretch { first, last }) = self.timing()?;
        let mut covered = first..if last == Millis::MAX { self.present } else { last } + 1;
        for times in self.panes().filter_map(|(pane, _)| pane.times) {
            if times.first < first {
                covered.start = covered.start.min(window.floor(times.first));
            }
            if times.last > last {
                covered.end = covered.end.max(window.ceil(times.last + 1));
            }
        }
        Some(covered)
    }

    /// The time whose events are counted. It ends at the edges of panes, unless that would claim events that are left out.
    pub fn interval(&self) -> Option<Interval> {
        self.edges().map(Interval::new)
    }

    pub(super) fn edges(&self) -> Option<Range<Millis>> {
        let ((window, _), Range { start, end }) = self.timing().zip(self.covered())?;
        let is_quiet = |gap: Range<Millis>| {
            let left_out = self.sketch.panes.iter().filter(|pane| self.overlap(pane).is_none());
            left_out
                .filter_map(|pane| pane.times)
                .all(|times| times.last < gap.start || times.first >= gap.end)
        };
        let start = if is_quiet(window.floor(start)..start) { window.floor(start) } else { start };
        let end = if is_quiet(end..window.ceil(end)) { window.ceil(end) } else { end };
        Some(start..end)
    }
}
