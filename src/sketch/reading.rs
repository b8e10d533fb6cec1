//! Point queries, over all of a sketch or over the panes of a period.

use super::parts::columns::NO_BOUND;
use super::parts::distinct::Distinct;
use super::parts::kernel::Cpu;
use super::parts::repeats::Repeats;
use super::parts::time::{Millis, Overlap, Stretch};
use super::parts::{Batch, Columns, Contents, Estimate, Route, Totals, chunk, pairs, rows};
use super::{Sketch, Spec};

/// In more panes than this, reading a key costs much more than finding that a batch repeats it.
const FEW_PANES: usize = 3;

/// What gathers a query's answers, a few at a time.
pub(crate) trait Answers: Send + 'static {
    fn with_capacity(keys: usize) -> Self;

    fn add(&mut self, more: &Columns);
}

impl Answers for Vec<Estimate> {
    fn with_capacity(keys: usize) -> Self {
        Vec::with_capacity(keys)
    }

    fn add(&mut self, more: &Columns) {
        more.append_to(self);
    }
}

/// The panes that a question takes in. A sketch without a window has just one.
#[derive(Clone, Copy)]
pub(crate) struct View<'a> {
    /// The window or the roll-up that answers.
    pub(super) sketch: &'a Sketch,
    /// The spec of the whole sketch, whichever part of it answers.
    pub(super) whole: &'a Spec,
    pub(super) stretch: Option<Stretch>,
    /// Now, or the time of the latest event if that is later.
    pub(super) present: Millis,
}

impl<'a> View<'a> {
    pub(super) fn spec(&self) -> &'a Spec {
        &self.sketch.spec
    }

    pub(super) fn overlap(&self, pane: &Contents) -> Option<Overlap> {
        self.stretch.map_or(Some(Overlap::Whole), |stretch| stretch.overlap(pane.times))
    }

    pub(super) fn panes(&self) -> impl Iterator<Item = (&'a Contents, Overlap)> {
        self.sketch.panes.iter().filter_map(move |pane| Some((pane, self.overlap(pane)?)))
    }

    /// The same panes, by their places in the ring.
    pub(super) fn places(&self) -> impl Iterator<Item = (usize, Overlap)> + Clone {
        self.sketch.panes.iter().enumerate().filter_map(|(index, pane)| Some((index, self.overlap(pane)?)))
    }

    pub fn distinct_keys(&self) -> Option<u64> {
        self.distinct_keys_in(self.places())
    }

    pub(super) fn distinct_keys_in(&self, places: impl Iterator<Item = (usize, Overlap)>) -> Option<u64> {
        let mut all = Distinct::new(self.spec().registers.into());
        places.for_each(|(index, _)| all.merge(&self.sketch.panes[index].distinct));
        all.estimate()
    }

    /// Gives `visit` the index of a chunk's first key, and the hashes by which the sketch knows the chunk's keys.
    #[inline(always)]
    pub(super) fn for_each_chunk(&self, batch: &Batch, mut visit: impl FnMut(usize, &[u64])) {
        let &Spec { seed, depth, groups, .. } = self.spec();
        match groups {
            0 => chunk::for_each_chunk(batch, seed, depth, |chunk| visit(chunk.first, chunk.hashes)),
            _ => pairs::for_each_chunk(batch, seed, depth, |chunk, _| visit(chunk.first, chunk.hashes)),
        }
    }

    /// The estimates of keys that have no routes.
    pub(super) fn read_hashes(&self, hashes: &[u64]) -> Vec<i64> {
        self.read_routed(hashes, &[])
    }

    fn read_routed(&self, hashes: &[u64], routes: &[Route]) -> Vec<i64> {
        let (mut counts, len) = (vec![0; hashes.len()], chunk::chunk_len(self.spec().depth));
        for ((first, hashes), sums) in (0..).step_by(len).zip(hashes.chunks(len)).zip(counts.chunks_mut(len))
        {
            self.read(hashes, routes.get(first..).unwrap_or_default(), sums);
        }
        counts
    }

    /// For at most one chunk of keys, whose `sums` are 0 so far.
    fn read(&self, hashes: &[u64], routes: &[Route], sums: &mut [i64]) {
        let mut keys = self.sketch.look_up(hashes, routes);
        if self.stretch.is_none() {
            return keys.read(0, sums);
        }
        let found = &mut [0; chunk::MAX_CHUNK][..sums.len()];
        for (index, _) in self.places() {
            keys.read(index, found);
            sums.iter_mut().zip(&*found).for_each(|(sum, found)| *sum += found);
        }
    }

    pub fn total_weight(&self) -> i64 {
        self.sketch.spec.within_arrivals(self.panes().map(|(pane, _)| pane.totals.net()).sum())
    }

    /// Without routes, the answers of a learned kind are degraded.
    pub fn query<A: Answers>(&self, batch: &Batch, routes: &[Route]) -> A {
        let (mut answers, mut latest) =
            (A::with_capacity(batch.len()), Columns::with_capacity(batch.len().min(chunk::MAX_CHUNK)));
        let mut hand_over = |answer: &dyn Fn(&mut Columns)| {
            latest.truncate(0);
            answer(&mut latest);
            answers.add(&latest);
        };
        if batch.len() > 1 && self.places().nth(FEW_PANES).is_some() {
            let Repeats { distinct, indices } = self.repeats(batch);
            let found = self.answer_all(&distinct);
            indices
                .chunks(chunk::MAX_CHUNK)
                .for_each(|indices| hand_over(&|out| out.extend_picking(&found, indices)));
        } else {
            self.for_each_chunk(batch, |first, hashes| {
                hand_over(&|out| self.answer(hashes, routes.get(first..).unwrap_or_default(), out));
            });
        }
        answers
    }

    fn repeats(&self, batch: &Batch) -> Repeats {
        let mut all = Vec::with_capacity(batch.len());
        self.for_each_chunk(batch, |_, hashes| all.extend_from_slice(hashes));
        Repeats::of(&all)
    }

    /// The estimates alone, without their bounds.
    pub fn counts(&self, batch: &Batch, routes: &[Route]) -> Vec<i64> {
        let mut counts = vec![0; batch.len()];
        self.for_each_chunk(batch, |first, hashes| {
            self.read(hashes, routes.get(first..).unwrap_or_default(), &mut counts[first..][..hashes.len()]);
        });
        counts
    }

    /// For a batch that has just been inserted: each key's estimate, less the weights of its later entries. That is
    /// what it would have read if the entries had been inserted one by one.
    pub fn running_counts(&self, batch: &Batch, routes: &[Route]) -> Vec<i64> {
        if batch.len() == 1 {
            return self.counts(batch, routes);
        }
        let Repeats { distinct, indices } = self.repeats(batch);
        let mut their_routes = vec![Route::default(); distinct.len().min(routes.len())];
        indices.iter().zip(routes).for_each(|(&index, &route)| their_routes[index as usize] = route);
        let (mut left, mut counts) = (self.read_routed(&distinct, &their_routes), vec![0; batch.len()]);
        // A window, or a kind that may read too low, can hold less of a key than this batch brought.
        let least = if self.panes().all(|(pane, _)| pane.totals.removed == 0) { 0 } else { i64::MIN };
        for (entry, (count, &index)) in counts.iter_mut().zip(&indices).enumerate().rev() {
            let left = &mut left[index as usize];
            *count = least.max(*left);
            *left = left.saturating_sub(batch.weights.get(entry).copied().unwrap_or(1));
        }
        counts
    }

    /// For each key, 1 if the key table of a sketch without a time window holds it, and otherwise 0.
    pub fn memberships(&self, batch: &Batch) -> Vec<i64> {
        let Sketch { spec, panes, .. } = self.sketch;
        batch
            .iter()
            .map(|(key, _)| panes[0].table.find(rows::hash(key, spec.seed)).is_some().into())
            .collect()
    }

    /// Appends the estimates of at most one chunk of keys.
    pub(super) fn answer(&self, hashes: &[u64], routes: &[Route], out: &mut Columns) {
        let mut keys = self.sketch.look_up(hashes, routes);
        self.sum_panes(self.places(), hashes.len(), out, |index, out| keys.answer(index, out));
    }

    /// The estimates of any number of keys that have no routes.
    pub(super) fn answer_hashes(&self, hashes: &[u64]) -> Vec<Estimate> {
        self.answer_all(hashes).to_vec()
    }

    fn answer_all(&self, hashes: &[u64]) -> Columns {
        let mut estimates = Columns::with_capacity(hashes.len());
        hashes
            .chunks(chunk::chunk_len(self.spec().depth))
            .for_each(|hashes| self.answer(hashes, &[], &mut estimates));
        estimates
    }

    /// `answer` is given a pane's index, and appends the estimates of `len` keys in it.
    #[inline]
    pub(super) fn sum_panes(
        &self,
        places: impl Iterator<Item = (usize, Overlap)>,
        len: usize,
        out: &mut Columns,
        mut answer: impl FnMut(usize, &mut Columns),
    ) {
        let panes = &self.sketch.panes;
        if self.stretch.is_none() {
            return answer(0, out);
        }
        let (mut sums, first) = ([[0; chunk::MAX_CHUNK]; 3], out.len());
        for (index, overlap) in places {
            answer(index, out);
            add_pane(&mut sums, out, first, panes[index].totals, overlap);
            out.truncate(first);
        }
        let [estimate, lower, upper] = sums.each_ref().map(|sums| &sums[..len]);
        out.estimate.extend_from_slice(estimate);
        out.lower.extend(lower.iter().zip(estimate).map(|(&lower, &estimate)| lower.min(estimate)));
        out.upper.extend(upper.iter().zip(estimate).map(|(&upper, &estimate)| upper.max(estimate)));
    }
}

/// Adds one pane's estimates, from `first` on, to the sums of the estimates and of each bound.
fn add_pane(
    sums: &mut [[i64; chunk::MAX_CHUNK]; 3],
    found: &Columns,
    first: usize,
    totals: Totals,
    overlap: Overlap,
) {
    let [estimates, lowers, uppers] = sums;
    Cpu::best().run(
        #[inline(always)]
        move |_| {
            let (added, removed) = (totals.added as i64, totals.removed as i64);
            for (sum, &estimate) in estimates.iter_mut().zip(&found.estimate[first..]) {
                *sum += estimate;
            }
            // Any of a key's weights in a pane that is partly expired may be on either side of the edge.
            let is_part = matches!(overlap, Overlap::Part);
            for (sum, &lower) in lowers.iter_mut().zip(&found.lower[first..]) {
                *sum += if is_part || lower == NO_BOUND { -removed } else { lower };
            }
            for (sum, &upper) in uppers.iter_mut().zip(&found.upper[first..]) {
                let upper = if upper == NO_BOUND { added } else { upper };
                *sum += if is_part { upper.saturating_add(removed).max(0).min(added) } else { upper };
            }
        },
    );
}
