//! Telling when a sketch has too many keys for its counters, and what size would do.

use super::parts::Kind;
use super::parts::rows::splitmix;
use super::reading::View;
use super::spec::MAX_MEMORY;
use super::{Sketch, Spec};

/// How many keys that were never inserted are asked about.
const PROBES: usize = 101;
/// A sketch is crowded once half of those read this much or more.
const CROWDED_READING: i64 = 3;

/// A sketch has too many keys for its memory.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Crowding {
    /// What a key that never occurred typically reads. Other keys are too high by up to about as much.
    pub unseen_estimate: i64,
    /// The memory in which the same keys would leave such a key at about 0.
    pub advised_memory_bytes: u64,
}

impl Sketch {
    /// Present if a `compact`, a `cms`, a `count-sketch` or any time window has too many keys for its memory.
    pub fn crowding(&self) -> Option<Crowding> {
        self.whole().crowding()
    }
}

impl View<'_> {
    pub fn crowding(&self) -> Option<Crowding> {
        let spec = self.whole;
        if !matches!(spec.kind, Kind::Compact | Kind::Cms | Kind::CountSketch) && !spec.learns() {
            return None;
        }
        let mut readings = self.read_hashes(&Vec::from_iter((0..PROBES as u64).map(splitmix)));
        let unseen_estimate =
            readings.select_nth_unstable_by_key(PROBES / 2, |reading| reading.abs()).1.abs();
        if unseen_estimate < CROWDED_READING {
            return None;
        }
        let panes =
            Vec::from_iter(self.panes().map(|(pane, _)| pane).filter(|pane| pane.totals.volume() > 0));
        let words = panes.iter().map(|pane| {
            // Without a count of distinct keys, each unit of noise is taken for a few more keys in every counter.
            let from_noise =
                f64::from(spec.width) * 16.0 * (unseen_estimate as f64 / panes.len() as f64 + 1.0);
            let weight = pane.totals.volume() as f64;
            let keys = pane.distinct.estimate().map_or(from_noise.min(weight), |keys| keys as f64).max(1.0);
            words_for(spec, keys, weight, panes.len())
        });
        let counter_bytes = 8.0 * f64::from(spec.depth) * spec.all_panes() as f64 * words.fold(0.0, f64::max);
        let needed = (counter_bytes * 1.1 + spec.bytes_beside_words() as f64).min(MAX_MEMORY as f64);
        let advised_memory_bytes = (needed as u64).next_power_of_two();
        // A sketch that has just grown keeps its old noise, which no further memory would mend.
        (advised_memory_bytes > spec.memory_bytes)
            .then_some(Crowding { unseen_estimate, advised_memory_bytes })
    }
}

/// The words of a row in which so many keys leave an unseen one at 0 half of the time, in all of these panes together.
fn words_for(spec: &Spec, keys: f64, weight: f64, panes: usize) -> f64 {
    // A minimum is wrong only if every row is, and a median if half of them are.
    let rows = if spec.kind == Kind::CountSketch { spec.depth.div_ceil(3) } else { spec.depth };
    let share_in_use = (0.5 / panes as f64).powf(1.0 / f64::from(rows));
    let counters_in_word = match spec.kind {
        Kind::Compact | Kind::Lcms | Kind::OptLcms => {
            (59.0 / (1.0 + 2.0 * (1.0 + weight / keys).log2())).max(1.0)
        }
        _ if weight <= i32::MAX.into() => 2.0,
        _ => 1.0,
    };
    keys / -(1.0 - share_in_use).ln() / counters_in_word
}
