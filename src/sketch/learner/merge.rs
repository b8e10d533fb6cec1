//! Adding one learning window into another, which may have learned other keys and have another size.
//!
//! The shared counters are added as in `compact`. Every key that either side has learned then applies for a bucket, with the
//! sum of what the two sides read for it. So both must be kept as they were until the merge is over.

use super::buckets::Buckets;
use super::candidates::Candidates;
use super::id::Id;
use super::review::{Review, Standing};
use super::row::{Reading, Row};
use super::turn::set_width;
use super::{Found, Learner};
use crate::sketch::parts::kernel::Cpu;
use crate::sketch::parts::key_table::Entry;
use crate::sketch::parts::words::pausing;
use crate::sketch::parts::{Contents, KeyTable, Pause, packed};

/// One window, or one of its roll-ups.
#[derive(Clone, Copy)]
pub struct Side<'a> {
    pub learner: &'a Learner,
    pub panes: &'a [Contents],
}

pub struct Merge<'a> {
    our_learner: Learner,
    our_panes: Vec<Contents>,
    theirs: Side<'a>,
    /// What each of their panes is multiplied by. It is 0 for one that is left out.
    weights: Vec<i64>,
    /// The largest count in their buckets, in each pane.
    largest: Vec<i64>,
}

impl<'a> Merge<'a> {
    /// Our panes must have been made ready to take theirs.
    pub fn new(learner: &mut Learner, panes: &[Contents], theirs: Side<'a>, weights: Vec<i64>) -> Self {
        learner.candidates = Candidates::unscreened(0);
        let buckets = std::mem::take::<Buckets>(&mut learner.buckets);
        let our_learner = Learner { buckets, ..learner.clone() };
        Self { our_learner, our_panes: panes.into(), theirs, largest: vec![0; weights.len()], weights }
    }

    /// Adds all but the lists. `archived` is what the merged lists may take, and our panes must have their new totals.
    pub fn add_counts(
        &mut self,
        learner: &mut Learner,
        panes: &mut [Contents],
        archived: u64,
        pause: Pause<'_>,
    ) {
        let merged = Vec::from_iter((0..panes.len()).filter(|&index| self.weights[index] != 0));
        for &index in &merged {
            let theirs = &self.theirs.panes[index];
            if self.our_panes[index].totals.added == 0 {
                set_width(&mut panes[index], learner.room.width_like(theirs.width, self.theirs.learner.room));
            }
            let Contents { words, width, .. } = &mut panes[index];
            packed::add_rows(
                (words.edit_all(), *width),
                (theirs.words.get(), theirs.width),
                self.weights[index],
                pause,
            );
        }
        if self.our_learner.buckets.len() == 0 {
            learner.progress = self.theirs.learner.progress;
        }
        let sides = [&self.our_learner, self.theirs.learner];
        let open_width = sides[0].buckets.open_width().max(sides[1].buckets.open_width());
        let Some(mut review) = Review::new(panes, open_width) else { return };
        let mut ids = Vec::from_iter(sides.iter().flat_map(|side| side.buckets.iter().map(|(id, ..)| id)));
        ids.sort_unstable();
        ids.dedup();
        let mut row = Row::new(review.order.len());
        for id in pausing(ids.into_iter(), pause) {
            let mut keys = self.find(id);
            row.fill(&review.order, |index| {
                let [ours, theirs] = self.read(index, &mut keys);
                self.largest[index] = self.largest[index].max(theirs.count);
                ours.plus(theirs, self.weights[index])
            });
            review.appraise(panes, id, &row, Standing::Learned);
        }
        let list_reserve = learner.room.list_reserve(panes, archived);
        let split = learner.room.split(panes, list_reserve, &review.demand(0.0), false);
        learner.conclude(panes, review, &split);
    }

    fn find(&self, id: Id) -> [Found; 2] {
        [self.our_learner.find(id), self.theirs.learner.find(id)]
    }

    /// What a key read on each side before the merge, unless a key table had it.
    fn read(&self, index: usize, [ours, theirs]: &mut [Found; 2]) -> [Reading; 2] {
        let cpu = Cpu::best();
        [
            self.our_learner.read(cpu, &self.our_panes[index].words, index, ours),
            self.theirs.learner.read(cpu, &self.theirs.panes[index].words, index, theirs),
        ]
    }

    /// Adds their list of one pane to ours, which must be in that pane's key table.
    pub fn add_list(&self, learner: &mut Learner, pane: &mut Contents, index: usize, their_table: &KeyTable) {
        let (weight, mut dropped) = (self.weights[index], Vec::new());
        let count = |Entry { hash, .. }: Entry<'_>| {
            let [ours, theirs] = self.read(index, &mut self.find(Id::of(hash)));
            let listed = |table: &KeyTable| table.find(hash).map_or(0, |slot| table.count(slot));
            listed(&pane.table).max(ours.count) + weight * listed(their_table).max(theirs.count)
        };
        let largest = || self.largest[index].max(packed::largest(self.theirs.panes[index].words.get()));
        let stand_in = their_table.is_off().then(|| KeyTable::closed_at(largest()));
        let their_table = stand_in.as_ref().unwrap_or(their_table);
        pane.table = pane.table.merged(their_table, weight, count, |hash, count| dropped.push((hash, count)));
        for (hash, count) in dropped {
            learner.put_back(&mut pane.words, index, hash, count);
        }
    }
}
