//! The few figures that describing a sketch needs of its contents.

use super::kinds::learned::Routing;
use super::learner::Learning;
use super::parts::time::{Millis, Stretch, Times};
use super::parts::{Contents, Totals, linear};
use super::spec::Spec;

/// A stream with less weight than this has not shown its shape yet.
const MIN_TELLING_WEIGHT: i64 = 1_000;
const MAX_QUIET_DRIFT: f64 = 0.2;

/// They are cheap to copy, so that a server can describe a sketch without waiting for an insert.
#[derive(Clone, Debug, Default)]
pub(crate) struct Gauges {
    pub totals: Totals,
    /// The first words, for a kind that keeps figures there.
    words: Box<[u64]>,
    /// The times and the weight of each pane of a time window.
    panes: Box<[(Times, i64)]>,
    /// How many groups have lists, if that is fewer than it should be for lack of room.
    fitting_groups: Option<u32>,
    pub learning: Option<Box<Learning>>,
}

impl Gauges {
    pub(super) fn new(
        spec: &Spec,
        panes: &[Contents],
        totals: Totals,
        fitting_groups: Option<u32>,
        learning: Option<Learning>,
    ) -> Self {
        Self {
            learning: learning.map(Box::new),
            totals,
            fitting_groups,
            words: panes[0].words.get()[..spec.gauge_words()].into(),
            panes: panes.iter().filter_map(|pane| Some((pane.times?, pane.totals.net()))).collect(),
        }
    }

    pub(crate) fn total_weight(&self, spec: &Spec, now: Millis) -> i64 {
        let Some(length) = spec.window() else { return spec.within_arrivals(self.totals.net()) };
        let stretch =
            Stretch { first: (now + 1).saturating_sub(length.as_millis() as Millis), last: Millis::MAX };
        self.panes
            .iter()
            .filter(|&&(times, _)| stretch.overlap(Some(times)).is_some())
            .map(|(_, weight)| weight)
            .sum()
    }

    /// Reasons to trust the sketch less than when it was created.
    pub(crate) fn warnings(&self, spec: &Spec, total_weight: i64) -> Vec<String> {
        let warnings = [
            self.drift_warning(spec, total_weight),
            spec.overload_warning(&self.words),
            self.room_warning(spec),
        ];
        warnings.into_iter().flatten().collect()
    }

    /// The share of the weight that goes elsewhere than a learned sketch expects, once it has enough weight to tell.
    pub(crate) fn drift(&self, spec: &Spec, total_weight: i64) -> Option<f64> {
        let of_window = self.learning.as_ref().map(|learning| learning.drift);
        of_window.or_else(|| Some(self.routing(spec)?.drift)).filter(|_| total_weight >= MIN_TELLING_WEIGHT)
    }

    fn drift_warning(&self, spec: &Spec, total_weight: i64) -> Option<String> {
        let percent = 100.0 * self.drift(spec, total_weight).filter(|&drift| drift > MAX_QUIET_DRIFT)?;
        Some(match spec.learns() {
            true => format!(
                "the stream has changed: {percent:.0}% of its weight has moved away from the keys that were learned; the \
                 sketch learns the new ones by itself, and has its accuracy back within two windows"
            ),
            false => format!(
                "the stream no longer looks like the sample: {percent:.0}% of its weight has other scores than expected; \
                 train on newer keys, and create the sketch again"
            ),
        })
    }

    fn room_warning(&self, spec: &Spec) -> Option<String> {
        let (expected, groups) = (spec.group_limits()?.usually_fitting(), u64::from(spec.groups));
        let fitting = self.fitting_groups.map_or(expected, u64::from);
        let mebibytes = ((spec.memory_bytes * groups).div_ceil(fitting.max(1) << 20)).next_power_of_two();
        (fitting < groups).then(|| {
            format!(
                "the sketch has room for the lists of only about {fitting} of its {groups} groups; `update --memory \
                 {mebibytes}MiB` or a lower --top-k would mend that"
            )
        })
    }

    pub(crate) fn routing(&self, spec: &Spec) -> Option<Routing> {
        Some(spec.layout.as_ref()?.report(&self.words, linear::fits_in_halves(self.totals)))
    }
}
