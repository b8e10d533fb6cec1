//! What a learning window does when a pane begins.

use super::buckets::Buckets;
use super::candidates::Candidates;
use super::review::{Review, Standing};
use super::row::Row;
use super::split::Split;
use super::{DEPTH, Found, Learner};
use crate::sketch::parts::kernel::Cpu;
use crate::sketch::parts::{Contents, Words};

/// One learned key is appraised for so many entries that were counted, so that a review costs less than the inserts before it.
const ENTRIES_FOR_APPRAISAL: u64 = 64;
/// Even so, each key is appraised about once in so many panes.
const PANES_FOR_APPRAISAL: u64 = 16;
const LEAST_APPRAISALS: u64 = 256;
/// A key that a model vouches for has so many panes to show that it recurs.
const TRIAL_PANES: u16 = 4;
/// A candidate is screened as if its bucket took so many times the fewest bits. Few that fall short of it would pass the review.
const USUAL_BITS: f32 = 1.6;

/// What one review leaves for the next.
#[derive(Clone, Copy, Default)]
pub struct Progress {
    /// The entries of batches since then.
    pub entries: u64,
    /// Where the keys that are next to be appraised begin, by the lowest bits of their ids.
    pub cursor: u32,
    /// The share of the last finished pane's weight that went to learned keys, and a moving average of it.
    pub weight_share: f32,
    pub usual_share: f32,
}

impl Learner {
    /// Readies the pane at `index`, which has just been given its first times and has no counts. The archive of top lists
    /// takes `archived` bytes.
    pub fn begin_pane(&mut self, panes: &mut [Contents], index: usize, archived: u64) {
        // The pane gives its memory up, and gets its new width afterwards.
        set_width(&mut panes[index], 1);
        let list_reserve = self.room.list_reserve(panes, archived);
        match Review::new(panes, self.buckets.open_width()) {
            Some(review) if review.order[0] == index => self.turn(panes, review, list_reserve),
            // A pane for late events is left to the shared counters.
            Some(_) => {}
            None => {
                self.buckets = Buckets::default();
                self.candidates = Candidates::unscreened(self.room.for_first_candidates(panes, archived));
            }
        }
        let width = self.room.width_within(panes, self.bytes() + archived, self.next_width);
        set_width(&mut panes[index], width);
    }

    fn turn(&mut self, panes: &mut [Contents], mut review: Review, list_reserve: u64) {
        let last_load = self.look_back(panes, &review);
        self.advice.settle(review.order.len() == 2 && self.buckets.len() == 0);
        let has_moved_by_one =
            (0..).zip(&review.order[1..]).all(|(rank, &index)| self.buckets.place(index).rank == rank);
        let stretch = if has_moved_by_one { self.affordable_stretch() } else { u32::MAX };
        self.apply(panes, &mut review, stretch);
        let mut split = self.room.split(panes, list_reserve, &review.demand(last_load), true);
        if review.must_compare_all(split.for_buckets) {
            review =
                Review::new(panes, self.buckets.open_width()).expect("the panes still have their counts");
            self.apply(panes, &mut review, u32::MAX);
            split = self.room.split(panes, list_reserve, &review.demand(last_load), true);
        }
        (self.progress.entries, self.progress.cursor) = (0, self.progress.cursor.wrapping_add(stretch));
        self.conclude(panes, review, &split);
    }

    /// Notes how much of the last finished pane went to learned keys, and returns its whole load.
    fn look_back(&mut self, panes: &[Contents], review: &Review) -> f32 {
        let (last, worth) = (&panes[review.order[1]], &review.worth);
        let (mut weight, mut load) = (0.0, 0);
        for count in self.buckets.open_counts().filter(|_| self.buckets.place(review.order[1]).rank == 0) {
            (weight, load) = (weight + count as f64, load + u64::from(worth.scale.load(count)));
        }
        let (share, fullness) =
            ((weight / last.totals.added.max(1) as f64).min(1.0) as f32, worth.fullness(last));
        let Progress { weight_share, usual_share, .. } = &mut self.progress;
        *usual_share += (*weight_share - *usual_share) / 8.0;
        *weight_share += (share - *weight_share) * fullness;
        load as f32 + worth.shared_load(last)
    }

    /// Has the learned keys and the candidates apply. Of the learned, only a stretch of ids from the cursor on is appraised.
    fn apply(&self, panes: &mut [Contents], review: &mut Review, stretch: u32) {
        let (mut row, mut candidates) = (Row::new(review.order.len()), self.candidates.iter().peekable());
        let newcomer = |(id, route)| {
            let standing = if self.advice.vouches_for(route) { Standing::Recommended } else { Standing::New };
            (Found { id, bucket: None }, standing)
        };
        for (id, bucket, reader) in self.buckets.iter() {
            while let Some(candidate) = candidates.next_if(|&(other, _)| other < id) {
                self.appraise(panes, review, &mut row, newcomer(candidate));
            }
            candidates.next_if(|&(other, _)| other == id);
            let is_due = (id.hash() as u32).wrapping_sub(self.progress.cursor) <= stretch;
            if is_due || !review.carry(&self.buckets, id, bucket, reader) {
                let is_on_trial =
                    self.advice.is_trusted() && reader.covered < TRIAL_PANES.min(panes.len() as u16 / 2);
                let standing = if is_on_trial { Standing::OnTrial } else { Standing::Learned };
                self.appraise(
                    panes,
                    review,
                    &mut row,
                    (Found { id, bucket: Some((bucket, reader)) }, standing),
                );
            }
        }
        candidates.for_each(|candidate| self.appraise(panes, review, &mut row, newcomer(candidate)));
    }

    #[inline(never)]
    fn appraise(
        &self,
        panes: &mut [Contents],
        review: &mut Review,
        row: &mut Row,
        (mut key, standing): (Found, Standing),
    ) {
        Cpu::best().run(
            #[inline(always)]
            |cpu| {
                row.fill(
                    &review.order,
                    #[inline(always)]
                    |index| self.read(cpu, &panes[index].words, index, &mut key),
                );
                review.appraise(panes, key.id, row, standing);
            },
        )
    }

    /// The share of the learned keys that this review can afford to appraise, in parts of `u32::MAX`.
    fn affordable_stretch(&self) -> u32 {
        let keys = self.buckets.len() as u64;
        let appraisals = (self.progress.entries / ENTRIES_FOR_APPRAISAL).max(keys / PANES_FOR_APPRAISAL);
        (u64::from(u32::MAX) * appraisals.max(LEAST_APPRAISALS).min(keys) / keys.max(1)) as u32
    }

    pub(super) fn conclude(&mut self, panes: &mut [Contents], review: Review, split: &Split) {
        let (scale, bar) = (review.worth.scale, review.worth.bar(review.least_bits() as f32 * USUAL_BITS));
        self.buckets = review.finish(panes, split.for_buckets);
        self.candidates = Candidates::new(split.for_candidates(self.buckets.bytes()), scale, bar);
        self.next_width = split.width;
    }
}

pub fn set_width(pane: &mut Contents, width: u32) {
    pane.words.replace(Words::from(vec![0; (width * DEPTH) as usize]));
    pane.width = width;
}
