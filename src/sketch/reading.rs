//! Point queries, over all of a sketch or over the panes of a period.

use super::parts::distinct::Distinct;
use super::parts::time::{Millis, Overlap, Stretch};
use super::parts::{Batch, Contents, Estimate, Route, chunk, pairs, rows};
use super::{Sketch, Spec};

/// What gathers a query's answers, a few at a time.
pub(crate) trait Answers: Send + 'static {
    fn with_capacity(keys: usize) -> Self;

    /// Takes the answers that `append` puts at the end of a list.
    fn gather(&mut self, append: impl FnOnce(&mut Vec<Estimate>));
}

impl Answers for Vec<Estimate> {
    fn with_capacity(keys: usize) -> Self {
        Vec::with_capacity(keys)
    }

    fn gather(&mut self, append: impl FnOnce(&mut Vec<Estimate>)) {
        append(self);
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
        let (mut counts, len) = (vec![0; hashes.len()], chunk::chunk_len(self.spec().depth));
        hashes
            .chunks(len)
            .zip(counts.chunks_mut(len))
            .for_each(|(hashes, sums)| self.read(hashes, &[], sums));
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

    /// How far apart a key's bounds are at most, apart from what it has in a pane that is partly expired.
    pub fn spread(&self) -> Option<i64> {
        let Sketch { spec, counting, learner, .. } = self.sketch;
        let of_pane = |pane| {
            learner.as_ref().map_or_else(|| counting.spread(pane), |learner| Some(learner.spread(pane)))
        };
        let of_panes = || self.panes().try_fold(0, |sum, (pane, _)| Some(of_pane(pane)?.saturating_add(sum)));
        spec.max_error().map(|error| error as i64).or_else(of_panes)
    }

    /// Without routes, the answers of a learned kind are degraded.
    pub fn query<A: Answers>(&self, batch: &Batch, routes: &[Route]) -> A {
        let mut answers = A::with_capacity(batch.len());
        self.for_each_chunk(batch, |first, hashes| {
            answers.gather(|out| self.answer(hashes, routes.get(first..).unwrap_or_default(), out));
        });
        answers
    }

    /// The estimates alone, without their bounds.
    pub fn counts(&self, batch: &Batch, routes: &[Route]) -> Vec<i64> {
        self.counts_with_hashes(batch, routes, |_| {})
    }

    /// For a batch that has just been inserted: each key's estimate, less the weights of its later entries. That is
    /// what it would have read if the entries had been inserted one by one.
    pub fn running_counts(&self, batch: &Batch, routes: &[Route]) -> Vec<i64> {
        if batch.len() == 1 {
            return self.counts(batch, routes);
        }
        let mut entries = Vec::with_capacity(batch.len());
        let mut counts = self.counts_with_hashes(batch, routes, |hashes| {
            let first = entries.len();
            entries.extend(hashes.iter().copied().zip(first..));
        });
        entries.sort_unstable();
        for pair in entries.windows(2).rev().filter(|pair| pair[0].0 == pair[1].0) {
            let (earlier, later) = (pair[0].1, pair[1].1);
            counts[earlier] = counts[later].saturating_sub(batch.weights.get(later).copied().unwrap_or(1));
        }
        // A window, or a kind that may read too low, can hold less of a key than this batch brought.
        if self.panes().all(|(pane, _)| pane.totals.removed == 0) {
            counts.iter_mut().for_each(|count| *count = (*count).max(0));
        }
        counts
    }

    fn counts_with_hashes(&self, batch: &Batch, routes: &[Route], mut note: impl FnMut(&[u64])) -> Vec<i64> {
        let mut counts = vec![0; batch.len()];
        self.for_each_chunk(batch, |first, hashes| {
            note(hashes);
            self.read(hashes, routes.get(first..).unwrap_or_default(), &mut counts[first..][..hashes.len()]);
        });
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
    pub(super) fn answer(&self, hashes: &[u64], routes: &[Route], out: &mut Vec<Estimate>) {
        let mut keys = self.sketch.look_up(hashes, routes);
        self.sum_panes(self.places(), hashes.len(), out, |index, out| keys.answer(index, out));
    }

    /// The estimates of any number of keys that have no routes.
    pub(super) fn answer_hashes(&self, hashes: &[u64]) -> Vec<Estimate> {
        let mut estimates = Vec::with_capacity(hashes.len());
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
        out: &mut Vec<Estimate>,
        mut answer: impl FnMut(usize, &mut Vec<Estimate>),
    ) {
        let panes = &self.sketch.panes;
        if self.stretch.is_none() {
            return answer(0, out);
        }
        let (mut sums, start) = ([[0; 3]; chunk::MAX_CHUNK], out.len());
        for (index, overlap) in places {
            let pane = &panes[index];
            answer(index, out);
            let (added, removed) = (pane.totals.added as i64, pane.totals.removed as i64);
            for (sums, found) in sums.iter_mut().zip(out.drain(start..)) {
                let (lower, upper) = (found.lower.unwrap_or(-removed), found.upper.unwrap_or(added));
                // Any of a key's weights in a pane that is partly expired may be on either side of the edge.
                let (lower, upper) = match overlap {
                    Overlap::Whole => (lower, upper),
                    Overlap::Part => (-removed, upper.saturating_add(removed).clamp(0, added)),
                };
                *sums = [sums[0] + found.estimate, sums[1] + lower, sums[2] + upper];
            }
        }
        out.extend(sums[..len].iter().map(|&[estimate, lower, upper]| Estimate {
            estimate,
            lower: Some(lower.min(estimate)),
            upper: Some(upper.max(estimate)),
            degraded: false,
        }));
    }
}
