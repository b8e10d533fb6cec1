//! Counts over time: the panes of a period, taken a step at a time.

use std::ops::Range;
use std::time::Duration;

use super::Sketch;
use super::lookup::Lookup;
use super::parts::answer::{Point, Series};
use super::parts::time::{Interval, Millis, Moment, Overlap, Period, Stretch, spell};
use super::parts::{Batch, Columns, Error, pairs};
use super::periods::Asked;
use super::reading::{Answers, View};

pub(crate) const MAX_POINTS: usize = 2000;
/// The limit on a series' keys times its points.
pub(crate) const MAX_SERIES_COUNTS: usize = 100_000;

/// The places in the ring of the panes that make up one point.
type Places = Vec<(usize, Overlap)>;

fn bad_step(reason: String) -> Error {
    Error::Setting { setting: "step", reason }
}

impl Sketch {
    /// The keys' counts and the total weight in each step of a period. Without keys it also gives the distinct keys,
    /// and for an empty batch [in a group](Batch::in_group) that group's total weight.
    ///
    /// The step must be a whole number of panes, and is one pane by default.
    pub fn series(&self, keys: &Batch, period: Period, step: Option<Duration>) -> Result<Series, Error> {
        self.series_at(keys, period, step, None).map(|(points, counts)| Series { points, counts })
    }

    /// The answers are those of all keys at the first point, then at the second, and so on.
    pub(crate) fn series_at<A: Answers>(
        &self,
        keys: &Batch,
        period: Period,
        step: Option<Duration>,
        now: Option<Millis>,
    ) -> Result<(Vec<Point>, A), Error> {
        self.spec.check_groups(keys)?;
        let asked = self.resolve(period, now)?;
        let (view, step) = self.view_in_steps(asked, step)?;
        let steps = view.steps(period, step)?;
        if keys.len() * steps.len() > MAX_SERIES_COUNTS {
            return Err(bad_step(format!(
                "gives {} points for each of {} keys, and the limit is {MAX_SERIES_COUNTS} counts; give a longer step, or \
                 fewer keys",
                steps.len(),
                keys.len()
            )));
        }
        let places = view.places_of(&steps);
        let points = steps.into_iter().zip(&places).map(|(times, places)| view.point(keys, times, places));
        Ok((points.collect(), view.counts_at(keys, &places)))
    }

    /// The finest panes that cover the period and fit the step, and the step in milliseconds.
    fn view_in_steps(&self, asked: Asked, step: Option<Duration>) -> Result<(View<'_>, Millis), Error> {
        let mut views =
            self.views_of(asked).filter_map(|view| Some((view, view.timing()?.0.pane_length()))).peekable();
        let &(finest, pane) = views.peek().ok_or_else(|| self.too_early(asked))?;
        let Some(step) = step else { return Ok((finest, pane)) };
        let length = step.as_millis().min(u128::from(Millis::MAX >> 8)) as Millis;
        let is_whole = length > 0 && step.subsec_nanos().is_multiple_of(1_000_000);
        let fitting = views.find(|&(_, pane)| is_whole && length.is_multiple_of(pane));
        fitting.map(|(view, _)| (view, length)).ok_or_else(|| {
            let below = (length / pane).max(1) * pane;
            bad_step(format!(
                "must be a whole number of panes, which last {} in this period; {} or {} would fit",
                spell(pane),
                spell(below),
                spell(below + pane)
            ))
        })
    }
}

impl View<'_> {
    /// Steps begin at a start that was given as a date, and otherwise at round times. So the first may be shorter.
    fn steps(&self, period: Period, step: Millis) -> Result<Vec<Range<Millis>>, Error> {
        let ((window, stretch), covered) =
            self.timing().zip(self.covered()).expect("the period was resolved");
        // A query of the last minutes passes over a pane whose events have all expired, and so must their series.
        let has_expired = |first: Millis| {
            let mut panes = self.sketch.panes.iter().filter_map(|pane| pane.times);
            period.from.is_none() && panes.any(|times| (window.floor(first)..first).contains(&times.last))
        };
        let end = window.ceil(covered.end);
        let start =
            if has_expired(covered.start) { window.ceil(covered.start) } else { window.floor(covered.start) };
        let start = start.min(end - window.pane_length());
        let origin = if matches!(period.from, Some(Moment::At(_))) { start } else { start - start % step };
        let points = (end - origin).div_ceil(step);
        if points > MAX_POINTS as u64 {
            let least = spell(window.ceil((end - start).div_ceil(MAX_POINTS as u64 - 1)));
            return Err(bad_step(format!(
                "gives {points} points, and the limit is {MAX_POINTS}; {least} would fit"
            )));
        }
        let end = if stretch.last == Millis::MAX { origin + points * step } else { end };
        let edge = |point: u64| (origin + point * step).clamp(start, end);
        let mut steps = Vec::from_iter((0..points).map(|point| edge(point)..edge(point + 1)));
        let is_empty = |times: &Range<Millis>| {
            self.sketch.panes.iter().all(|pane| Stretch::new(times.clone()).overlap(pane.times).is_none())
        };
        if origin < start && steps.len() > 1 && is_empty(&steps[0]) {
            steps.remove(0);
        }
        Ok(steps)
    }

    /// A pane lies in one step, unless it took in earlier events after the clock had stepped back.
    fn places_of(&self, steps: &[Range<Millis>]) -> Vec<Places> {
        let mut places = vec![Places::new(); steps.len()];
        for (index, pane) in self.sketch.panes.iter().enumerate() {
            let first = steps.partition_point(|step| pane.times.is_none_or(|times| step.end <= times.first));
            let overlaps =
                steps[first..].iter().map_while(|step| Stretch::new(step.clone()).overlap(pane.times));
            places[first..]
                .iter_mut()
                .zip(overlaps)
                .for_each(|(places, overlap)| places.push((index, overlap)));
        }
        places
    }

    fn point(&self, keys: &Batch, times: Range<Millis>, places: &Places) -> Point {
        let (places, Sketch { spec, panes, groups, .. }) = (places.iter().copied(), self.sketch);
        let total_weight = match groups.as_ref().zip(keys.shared_group()) {
            Some((groups, name)) => {
                let id = pairs::group_id(name, spec.seed);
                places.clone().map(|(index, _)| groups.total(id, panes, index)).sum()
            }
            None => places.clone().map(|(index, _)| panes[index].totals.net()).sum(),
        };
        let is_about_all = keys.is_empty() && keys.groups.is_none();
        let distinct_keys = is_about_all.then(|| self.distinct_keys_in(places)).flatten();
        Point { interval: Interval::new(times), total_weight, distinct_keys }
    }

    fn counts_at<A: Answers>(&self, keys: &Batch, points: &[Places]) -> A {
        let mut chunks = Vec::new();
        self.for_each_chunk(keys, |_, hashes| chunks.push(hashes.to_vec()));
        let mut chunks = Vec::from_iter(chunks.iter().map(|hashes| self.sketch.look_up(hashes, &[])));
        let mut answers = A::with_capacity(keys.len() * points.len());
        // A few keys are gathered over many points at once, since each gathering has a fixed cost.
        for points in points.chunks((1024 / keys.len().max(1)).max(1)) {
            let mut found = Columns::default();
            for places in points {
                chunks.iter_mut().for_each(|chunk| self.answer_at(places, chunk, &mut found));
            }
            answers.add(&found);
        }
        answers
    }

    fn answer_at(&self, places: &Places, keys: &mut Lookup<'_>, out: &mut Columns) {
        match places[..] {
            [(index, Overlap::Whole)] => keys.answer(index, out),
            _ => self.sum_panes(places.iter().copied(), keys.hashes.len(), out, |index, out| {
                keys.answer(index, out)
            }),
        }
    }
}
