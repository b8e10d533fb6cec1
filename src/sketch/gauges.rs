//! The few figures that describing a sketch needs of its contents.

use super::kinds::learned::Routing;
use super::parts::time::{Millis, Stretch, Times};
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
    /// How many groups have lists, if that is fewer than it should be for lack of room.
    fitting_groups: Option<u32>,
}

impl Gauges {
    pub(super) fn new(spec: &Spec, panes: &[Contents], totals: Totals, fitting_groups: Option<u32>) -> Self {
        Self {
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
        let drift = self.routing(spec).and_then(|routing| routing.warning(total_weight));
        drift.into_iter().chain(spec.overload_warning(&self.words)).chain(self.room_warning(spec)).collect()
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
