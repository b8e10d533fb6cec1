//! Point queries and top-k, over all of a sketch or over the panes of a period.

use std::cmp::Reverse;

use super::parts::answer::{Threshold, Top, TopKey, TopQuery};
use super::parts::time::{Millis, Overlap, Period, Stretch};
use super::parts::{Batch, Contents, Error, Estimate, Route, chunk, rows};
use super::{Sketch, window};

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
pub(crate) struct View<'a> {
    sketch: &'a Sketch,
    stretch: Option<Stretch>,
}

impl Sketch {
    pub(super) fn whole(&self) -> View<'_> {
        self.view(Period::default(), None).expect("every sketch can be asked about its whole window")
    }

    /// `now` is where a period without an end ends.
    pub(crate) fn view(&self, period: Period, now: Option<Millis>) -> Result<View<'_>, Error> {
        if self.spec.window.is_none() && period != Period::default() {
            return Err(Error::Unsupported(
                "the sketch has no time window, so it knows no spans or times".into(),
            ));
        }
        let latest = || window::latest(self.panes.iter().map(|pane| pane.times));
        let stretch = self.spec.window.map(|window| window.stretch(period, now, latest())).transpose()?;
        Ok(View { sketch: self, stretch })
    }
}

impl<'a> View<'a> {
    fn panes(&self) -> impl Iterator<Item = (&'a Contents, Overlap)> {
        let overlap = |pane: &Contents| {
            self.stretch.map_or(Some(Overlap::Whole), |stretch| stretch.overlap(pane.times))
        };
        self.sketch.panes.iter().filter_map(move |pane| Some((pane, overlap(pane)?)))
    }

    pub fn total_weight(&self) -> i64 {
        self.sketch.spec.within_arrivals(self.panes().map(|(pane, _)| pane.totals.net()).sum())
    }

    /// How far apart a key's bounds are at most, apart from what it has in a pane that is partly expired.
    pub fn spread(&self) -> Option<i64> {
        let Sketch { spec, counting, .. } = self.sketch;
        let of_panes =
            || self.panes().try_fold(0, |sum, (pane, _)| Some(counting.spread(pane)?.saturating_add(sum)));
        spec.max_error().map(|error| error as i64).or_else(of_panes)
    }

    /// Without routes, the answers of a learned kind are degraded.
    pub fn query<A: Answers>(&self, batch: &Batch, routes: &[Route]) -> A {
        let (spec, mut answers) = (&self.sketch.spec, A::with_capacity(batch.len()));
        chunk::for_each_chunk(batch, spec.seed, spec.depth, |chunk| {
            answers
                .gather(|out| self.answer(chunk.hashes, routes.get(chunk.first..).unwrap_or_default(), out));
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
        let (Sketch { spec, counting, panes }, mut counts) = (self.sketch, vec![0; batch.len()]);
        chunk::for_each_chunk(batch, spec.seed, spec.depth, |chunk| {
            note(chunk.hashes);
            let routes = routes.get(chunk.first..).unwrap_or_default();
            let sums = &mut counts[chunk.first..][..chunk.hashes.len()];
            if self.stretch.is_none() {
                return counting.read(&panes[0], chunk.hashes, routes, sums);
            }
            let found = &mut [0; chunk::MAX_CHUNK][..sums.len()];
            for (pane, _) in self.panes() {
                counting.read(pane, chunk.hashes, routes, found);
                sums.iter_mut().zip(&*found).for_each(|(sum, found)| *sum += found);
            }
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
        let Sketch { counting, panes, .. } = self.sketch;
        if self.stretch.is_none() {
            return counting.answer(&panes[0], hashes, routes, out);
        }
        let (mut sums, start) = ([[0; 3]; chunk::MAX_CHUNK], out.len());
        for (pane, overlap) in self.panes() {
            counting.answer(pane, hashes, routes, out);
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
        out.extend(sums[..hashes.len()].iter().map(|&[estimate, lower, upper]| Estimate {
            estimate,
            lower: Some(lower.min(estimate)),
            upper: Some(upper.max(estimate)),
            degraded: false,
        }));
    }

    /// The period is this view's, whatever the query says.
    pub fn top(&self, query: &TopQuery) -> Result<Top, Error> {
        let Sketch { spec, counting, panes } = self.sketch;
        if spec.top_k == 0 {
            return Err(Error::Unsupported(
                "the sketch was created with top_k 0, so it keeps no keys".into(),
            ));
        }
        let total_weight = self.total_weight();
        let threshold = query.above.map_or(Ok(0), |above| above.count_of(total_weight))?;

        let mut candidates: Vec<_> = self.panes().flat_map(|(pane, _)| pane.table.entries()).collect();
        candidates.sort_unstable_by_key(|entry| entry.hash);
        candidates.dedup_by_key(|entry| entry.hash);
        let order_of_ties = counting.order_of_ties(&panes[0]);
        if let Some(hashes) = order_of_ties {
            let find = |hash| candidates.binary_search_by_key(hash, |entry| entry.hash).ok();
            candidates = hashes.iter().filter_map(find).map(|index| candidates[index]).collect();
        }
        let mut estimates = Vec::with_capacity(candidates.len());
        for entries in candidates.chunks(chunk::chunk_len(spec.depth)) {
            let (hashes, routes): (Vec<_>, Vec<_>) =
                entries.iter().map(|entry| (entry.hash, entry.route)).unzip();
            self.answer(&hashes, &routes, &mut estimates);
        }
        let mut ranked: Vec<_> = candidates.iter().map(|entry| entry.key).zip(estimates).collect();
        ranked.retain(|(_, found)| counting.may_list(found));
        match order_of_ties {
            Some(_) => ranked.sort_by_key(|(_, found)| Reverse(found.estimate)),
            None => ranked.sort_unstable_by_key(|&(key, found)| (Reverse(found.estimate), key)),
        }
        let most = query.k.unwrap_or(usize::MAX).min(spec.top_k as usize);
        let listed = ranked.iter().take(most).take_while(|(_, count)| count.estimate > threshold).count();

        let sum = |of: &dyn Fn(&Contents, Overlap) -> i64| {
            self.panes().map(|(pane, overlap)| of(pane, overlap)).fold(0, i64::saturating_add)
        };
        // A key that no pane lists may be just under the cutoff of each.
        let left_out = ranked
            .get(listed)
            .map_or(0, |(_, count)| count.estimate)
            .max(sum(&|pane, _| counting.cutoff(pane)));
        let too_low = sum(&|pane, overlap| {
            counting.too_low(pane).saturating_add(if overlap == Overlap::Part {
                pane.totals.removed as i64
            } else {
                0
            })
        });
        Ok(Top {
            keys: ranked[..listed].iter().map(|&(key, count)| TopKey { key: key.to_vec(), count }).collect(),
            cutoff: left_out.saturating_add(too_low).min(sum(&|pane, _| pane.totals.added as i64)),
            total_weight,
        })
    }
}

impl Threshold {
    pub(crate) fn count_of(self, total_weight: i64) -> Result<i64, Error> {
        let refuse = |reason| Err(Error::Setting { setting: "above", reason });
        match self {
            Threshold::Count(count @ 0..) => Ok(count),
            Threshold::Share(share @ 0.0..=1.0) => Ok((share * total_weight.max(0) as f64) as i64),
            Threshold::Count(count) => refuse(format!("must be a count of 0 or more, not {count}")),
            Threshold::Share(share) => refuse(format!("must be a share from 0 to 1, not {share}")),
        }
    }
}
