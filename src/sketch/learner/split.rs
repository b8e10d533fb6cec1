//! Dividing a learning window's memory among its buckets, its candidates, its top lists and the panes' shared counters.
//!
//! A pane keeps the width that it began with, since narrowing it would add noise. So the buckets grow into what narrower new
//! panes leave free, and give memory back by widening the panes to come. They also use the room that the top lists do not
//! need, which is much of it if the same keys are listed in every pane.

use super::shared::Shared;
use crate::sketch::parts::Contents;

const COLUMN_BYTES: u64 = 8 * Shared::DEPTH as u64;
/// A review takes time in proportion to the buckets, while inserts wait.
pub const MAX_BUCKET_BYTES: u64 = 16 << 20;
const MAX_CANDIDATE_BYTES: u64 = 1 << 20;
/// Each key that a review has found worth a bucket makes room for two more candidates.
const BYTES_FOR_NEWCOMER: u64 = 16;

/// What a plain window of the same settings has for its counters and its archive of top lists.
#[derive(Clone, Copy)]
pub struct Room {
    /// The words in a row of each pane. No pane is wider.
    pub full_width: u32,
    pub list_bytes: u32,
}

/// What a review asks for.
pub struct Demand {
    /// The bytes of all buckets that pay now.
    pub present: u64,
    /// The bytes of those that will go on paying, once they cover every pane.
    pub lasting: u64,
    /// The share of the last pane's load that they would have left to the shared counters.
    pub uncovered: f32,
    pub newcomers: u64,
}

/// What it gets.
pub struct Split {
    /// The words in a row of the next pane to begin.
    pub width: u32,
    pub for_buckets: u64,
    /// For the buckets and the candidates together.
    free: u64,
}

impl Room {
    fn bytes(self, panes: &[Contents]) -> u64 {
        COLUMN_BYTES * u64::from(self.full_width) * panes.len() as u64 + u64::from(self.list_bytes)
    }

    /// What the shared counters and so many other bytes leave, or `None` if they take more than there is.
    pub fn spare_bytes(self, panes: &[Contents], others: u64) -> Option<u64> {
        let columns: u64 = panes.iter().map(|pane| u64::from(pane.width)).sum();
        self.bytes(panes).checked_sub(COLUMN_BYTES * columns + others)
    }

    /// What to keep for an archive that takes so many bytes now. It may gain a few panes' lists before the next review.
    pub fn list_reserve(self, panes: &[Contents], archived: u64) -> u64 {
        let most = u64::from(self.list_bytes);
        most.min(archived + 2 * most / panes.len() as u64)
    }

    /// As much of the wanted width as there is room for beside so many other bytes, for a pane whose width is now 1.
    pub fn width_within(self, panes: &[Contents], others: u64, wanted: u32) -> u32 {
        u64::from(wanted).min(1 + self.spare_bytes(panes, others).unwrap_or(0) / COLUMN_BYTES) as u32
    }

    /// The width for a copy of another sketch's pane. If it grows, then by a whole multiple, which adds no noise.
    pub fn width_like(self, their_width: u32, theirs: Room) -> u32 {
        let scaled =
            (u64::from(their_width) * u64::from(self.full_width) / u64::from(theirs.full_width)) as u32;
        if scaled > their_width { scaled - scaled % their_width } else { scaled.max(1) }
    }

    /// While the first pane is counted, the others' memory is free.
    pub fn for_first_candidates(self, panes: &[Contents], archived: u64) -> u64 {
        (self.spare_bytes(panes, archived).unwrap_or(0) / 8).min(MAX_CANDIDATE_BYTES)
    }

    pub fn split(
        self,
        panes: &[Contents],
        list_reserve: u64,
        demand: &Demand,
        is_pane_beginning: bool,
    ) -> Split {
        let (room, full_width) = (self.bytes(panes) - list_reserve, u64::from(self.full_width));
        let (most, least_for_candidates) =
            (MAX_BUCKET_BYTES.min(room / 4 * 3), (room / 256).min(MAX_CANDIDATE_BYTES));
        let for_panes = room - demand.lasting.min(most) - least_for_candidates;
        // A pane is not made more crowded than a plain one for buckets that have yet to take their share.
        let least_width = (full_width as f32 * demand.uncovered) as u64;
        let planned = (for_panes / COLUMN_BYTES / panes.len() as u64).max(least_width).clamp(1, full_width);

        let widths = panes
            .iter()
            .map(|pane| u64::from(pane.width).max(if pane.totals.added > 0 { 0 } else { planned }));
        let taken = COLUMN_BYTES * widths.sum::<u64>();
        // While keys wait for room, the next pane gives up a little more.
        let for_candidates =
            (least_for_candidates + BYTES_FOR_NEWCOMER * demand.newcomers).min(MAX_CANDIDATE_BYTES);
        let lacking = (taken + demand.present.min(most) + for_candidates).saturating_sub(room);
        let given_up = lacking.div_ceil(COLUMN_BYTES).min(if is_pane_beginning { planned / 4 } else { 0 });
        let free = (room + COLUMN_BYTES * given_up).saturating_sub(taken);
        Split {
            width: (planned - given_up) as u32,
            for_buckets: free.saturating_sub(least_for_candidates).min(most),
            free,
        }
    }
}

impl Split {
    pub fn for_candidates(&self, bucket_bytes: u64) -> u64 {
        self.free.saturating_sub(bucket_bytes).min(MAX_CANDIDATE_BYTES)
    }
}
