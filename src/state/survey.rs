//! What describing a sketch says about its keys. Finding that out takes a pass over some counters, so it is kept.

use crate::sketch::{Crowding, Millis, Totals, View};

#[derive(Clone, Copy, Default)]
pub struct Survey {
    pub distinct_keys: Option<u64>,
    pub crowding: Option<Crowding>,
    /// When it was taken.
    pub time: Millis,
    /// The sketch's totals and its window's weight back then. While they stay the same, so does the survey.
    pub(super) basis: Option<(Totals, i64)>,
}

impl Survey {
    pub fn of(view: &View<'_>) -> Self {
        Self { distinct_keys: view.distinct_keys(), crowding: view.crowding(), ..Self::default() }
    }
}
