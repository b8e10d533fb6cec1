//! Ranking keys by their change from one period to the next.
//!
//! A change counts for what is left of it once three things are taken off: the sketch's own error, the chance variation
//! of a count, and the drift that heavy keys show in any real stream. So a small key that has tripled leads a large one
//! that has moved by a few percent.

use std::ops::Range;
use std::time::Duration;

use super::Sketch;
use super::parts::answer::{Change, TopKey, TopQuery, Trend};
use super::parts::time::{Interval, Millis, Period, Stretch};
use super::parts::{Error, Estimate};
use super::periods::{humane, no_window};
use super::ranking::{Ranked, Ranking};
use super::reading::View;

/// Chance explains a change of so many standard deviations, if events come independently.
const DEVIATIONS: f64 = 3.0;
/// Drift explains a change of this share of the smaller count.
const DRIFT: f64 = 0.1;

/// Two periods that have no pane in common.
#[derive(Clone, Copy)]
pub(super) struct Comparison<'a> {
    pub trend: Trend,
    pub now: View<'a>,
    pub before: View<'a>,
    pub before_interval: Interval,
    /// The length of the later period over that of the earlier one.
    scale: f64,
}

impl<'a> View<'a> {
    /// The view of exactly the time that this one covers, and the part of that time which lies before `limit`.
    fn in_whole_panes(self, limit: Millis) -> (View<'a>, Range<Millis>) {
        let edges = self.edges().expect("the period was resolved");
        let passed = edges.start..edges.end.min(limit).max(edges.start + 1);
        (View { stretch: Some(Stretch::new(edges)), ..self }, passed)
    }
}

impl Sketch {
    pub(super) fn compare(
        &self,
        trend: Trend,
        query: &TopQuery,
        now: Option<Millis>,
    ) -> Result<Comparison<'_>, Error> {
        let window = self.spec.finest().ok_or_else(no_window)?;
        let half = Duration::from_millis(window.pane_length() * u64::from(window.panes / 2).max(1));
        let span = query.period.span.or(query.period.from.is_none().then_some(half.min(window.length())));
        let view = self.view(Period { span, ..query.period }, now)?;
        let Stretch { first: asked_first, last } = view.stretch.expect("the period was resolved");
        // Without a clock, a period whose end is given is taken to have passed.
        let (view, later) = view.in_whole_panes(if now.is_none() && last < Millis::MAX {
            Millis::MAX
        } else {
            view.present + 1
        });
        let against =
            query.against.or(span).map(|length| length.as_millis().min(Millis::MAX.into()) as Millis);
        let length = against.unwrap_or(later.end.saturating_sub(asked_first).max(1));
        if length == 0 {
            return Err(Error::Setting { setting: "against", reason: "must be at least 1 ms".into() });
        }
        let earlier = self.tiers().find_map(|tier| {
            // A pane that reaches into the later period is left out. Only a coarser one can.
            let reaching =
                tier.panes.iter().filter_map(|pane| pane.times).filter(|times| times.last >= later.start);
            let (window, first) = (tier.spec.finest()?, reaching.map(|times| times.first).min());
            let end =
                first.filter(|&first| first < later.start).map_or(later.start, |first| window.floor(first));
            // Widening the later period to whole panes must not make the question fail.
            let start = end.saturating_sub(length).max(tier.horizon());
            let is_covered = tier.horizon() <= asked_first.saturating_sub(length) && start < end;
            is_covered.then(|| View { sketch: tier, stretch: Some(Stretch::new(start..end)), ..view })
        });
        let (before, earlier) = earlier.map(|before| before.in_whole_panes(later.start)).ok_or_else(|| Error::Setting {
            setting: "period",
            reason: format!(
                "cannot be compared with the {} before it: the sketch keeps only the {} before its latest event; give a \
                 shorter span, or less to compare against",
                humane(length.min(Millis::MAX >> 8)),
                self.spec.kept()
            ),
        })?;
        let scale = (later.end - later.start) as f64 / (earlier.end - earlier.start) as f64;
        Ok(Comparison { trend, now: view, before, before_interval: Interval::new(earlier), scale })
    }
}

/// A key's change in the direction of the trend.
struct Scored {
    row: TopKey,
    size: i64,
    /// What is left of it beyond the noise.
    excess: f64,
    /// The most that it can truly be.
    most: i64,
}

impl Comparison<'_> {
    /// Up to `k` of the ranked keys that changed by more than the threshold, and the most that any other has changed.
    pub fn list(&self, ranking: Ranking, k: usize, threshold: i64) -> (Vec<TopKey>, i64) {
        let other = if self.trend == Trend::Rising { self.before } else { self.now };
        let removed = other.panes().map(|(pane, _)| pane.totals.removed as i64).sum();
        let unlisted = match (self.trend, ranking.cutoff(ranking.rows.len())) {
            (Trend::Rising, most) => most.saturating_add(self.scaled(removed, f64::ceil)),
            (Trend::Falling, most) => self.scaled(most, f64::ceil).saturating_add(removed),
        };
        let counts = other.answer_hashes(&Vec::from_iter(ranking.rows.iter().map(|row| row.hash)));
        let mut scored =
            Vec::from_iter(ranking.rows.into_iter().zip(counts).map(|(row, count)| self.score(row, count)));
        let order = |key: &Scored| (key.size > threshold, key.excess.max(0.0), key.size);
        scored.sort_by(|one, other| order(other).partial_cmp(&order(one)).expect("no score is NaN"));
        let listed = scored.iter().take(k).take_while(|key| key.size > threshold).count();
        let cutoff = scored[listed..].iter().map(|key| key.most).fold(unlisted, i64::max);
        (scored.into_iter().take(listed).map(|key| key.row).collect(), cutoff)
    }

    /// Between periods of equal length a count stays exact, however large it is.
    fn scaled(&self, count: i64, round: fn(f64) -> f64) -> i64 {
        if self.scale == 1.0 { count } else { round(count as f64 * self.scale) as i64 }
    }

    fn score(&self, Ranked { key, count: listed, .. }: Ranked, other: Estimate) -> Scored {
        let (now, earlier) = if self.trend == Trend::Rising { (listed, other) } else { (other, listed) };
        let bounds =
            |count: Estimate| [count.lower, count.upper].map(|bound| bound.unwrap_or(count.estimate));
        let ([low, high], [earlier_low, earlier_high]) = (bounds(now), bounds(earlier));
        let before = self.scaled(earlier.estimate, f64::round);
        let (before_low, before_high) =
            (self.scaled(earlier_low, f64::floor), self.scaled(earlier_high, f64::ceil));
        let change = now.estimate.saturating_sub(before);
        let (size, least, most) = match self.trend {
            Trend::Rising => (change, low.saturating_sub(before_high), high.saturating_sub(before_low)),
            Trend::Falling => {
                (change.saturating_neg(), before_low.saturating_sub(high), before_high.saturating_sub(low))
            }
        };
        let [after, prior] = [now.estimate, before].map(|count| count.max(0) as f64);
        let excess =
            least as f64 - DEVIATIONS * (after + prior * self.scale).sqrt() - DRIFT * after.min(prior);
        let change = Some(Change { before, change, is_within_noise: excess <= 0.0 });
        Scored { row: TopKey { key, count: now, group: None, change }, size, excess, most }
    }
}
