//! The few figures that describing a sketch needs of its contents.

use super::kinds::learned::Routing;
use super::parts::time::{Millis, Period, Times};
use super::parts::{Contents, Totals, linear};
use super::spec::Spec;

/// They are cheap to copy, so that a server can describe a sketch without waiting for an insert.
#[derive(Clone, Debug, Default)]
pub(crate) struct Gauges {
    pub totals: Totals,
    /// The first words, for a kind that keeps figures there.
    words: Box<[u64]>,
    /// The times and the weight of each pane of a time window.
    panes: Box<[(Times, i64)]>,
}

impl Gauges {
    pub(super) fn new(spec: &Spec, panes: &[Contents], totals: Totals) -> Self {
        Self {
            totals,
            words: panes[0].words.get()[..spec.gauge_words()].into(),
            panes: panes.iter().filter_map(|pane| Some((pane.times?, pane.totals.net()))).collect(),
        }
    }

    pub(crate) fn total_weight(&self, spec: &Spec, now: Millis) -> i64 {
        let Some(Ok(stretch)) = spec.window.map(|window| window.stretch(Period::default(), Some(now), 0))
        else {
            return spec.within_arrivals(self.totals.net());
        };
        self.panes
            .iter()
            .filter(|&&(times, _)| stretch.overlap(Some(times)).is_some())
            .map(|(_, weight)| weight)
            .sum()
    }

    /// Reasons to trust the sketch less than when it was created.
    pub(crate) fn warnings(&self, spec: &Spec, total_weight: i64) -> Vec<String> {
        let drift = self.routing(spec).and_then(|routing| routing.warning(total_weight));
        drift.into_iter().chain(spec.overload_warning(&self.words)).collect()
    }

    pub(crate) fn routing(&self, spec: &Spec) -> Option<Routing> {
        Some(spec.layout.as_ref()?.report(&self.words, linear::fits_in_halves(self.totals)))
    }
}
