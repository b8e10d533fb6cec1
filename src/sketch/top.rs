//! Top lists, over all of a sketch or over the panes of a period.

use std::cmp::Reverse;
use std::collections::HashMap;

use super::Sketch;
use super::kinds::compact;
use super::parts::answer::{Threshold, Top, TopKey, TopQuery};
use super::parts::key_table::Entry;
use super::parts::time::Overlap;
use super::parts::{Contents, Error, Estimate, chunk};
use super::reading::View;

/// So many keys lie near a list's cutoff in any stream. If more are within the noise of it, the noise has chosen them.
const KEYS_AT_THE_EDGE: usize = 2;
/// A list's own bounds assume the worst about how many keys there are. They are not worth their width for so few rows.
const FEW_DOUBTFUL_ROWS: usize = 8;

/// The counts of the keys that closed panes list, and how much of each is certain, by pane and hash.
type Archived = HashMap<(usize, u64), (i64, i64)>;

impl View<'_> {
    /// The period is this view's, whatever the query says.
    pub fn top(&self, query: &TopQuery) -> Result<Top, Error> {
        let Sketch { spec, counting, panes, archive } = self.sketch;
        if spec.top_k == 0 {
            return Err(Error::Unsupported("the sketch has a top_k of 0, so it keeps no keys".into()));
        }
        let total_weight = self.total_weight();
        let threshold = query.above.map_or(Ok(0), |above| above.count_of(total_weight))?;

        let lists = archive.as_ref().map(|archive| archive.unpack()).unwrap_or_default();
        let archived =
            Vec::from_iter(lists.entries(spec.seed, |index| self.overlap(&panes[index]).is_some()));
        let in_tables = self.panes().flat_map(|(pane, _)| pane.table.entries());
        let mut ranked = self.rank(in_tables.chain(archived.iter().map(|&(_, entry)| entry)).collect());

        let sum = |of: &dyn Fn(&Contents, Overlap) -> i64| {
            self.panes().map(|(pane, overlap)| of(pane, overlap)).fold(0, i64::saturating_add)
        };
        // A key that no pane lists may be just under the cutoff of each.
        let unlisted = sum(&|pane, _| counting.cutoff(pane));
        let too_low = sum(&|pane, overlap| {
            counting.too_low(pane).saturating_add(if overlap == Overlap::Part {
                pane.totals.removed as i64
            } else {
                0
            })
        });
        let len = ranked.len().min(spec.top_k as usize);
        let left_out = |ranked: &[(Entry<'_>, Estimate)], listed| {
            ranked.get(listed).map_or(0, |(_, count): &(_, Estimate)| count.estimate).max(unlisted)
        };
        let listed = ranked[..len]
            .iter()
            .take(query.k.unwrap_or(len))
            .take_while(|(_, count)| count.estimate > threshold)
            .count();
        let (edge, cutoff) = (left_out(&ranked, len), left_out(&ranked, listed));
        let archived =
            archived.iter().map(|&(pane, entry)| ((pane, entry.hash), (entry.count, entry.certain)));
        self.bound_for_list(&mut ranked[..len], edge, &archived.collect());
        Ok(Top {
            keys: ranked[..listed]
                .iter()
                .map(|&(entry, count)| TopKey { key: entry.key.to_vec(), count })
                .collect(),
            cutoff: cutoff.saturating_add(too_low).min(sum(&|pane, _| pane.totals.added as i64)),
            total_weight,
        })
    }

    /// Each key once, with what a query for it gives, the heaviest first.
    fn rank<'k>(&self, mut candidates: Vec<Entry<'k>>) -> Vec<(Entry<'k>, Estimate)> {
        let Sketch { spec, counting, panes, .. } = self.sketch;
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
        let mut ranked: Vec<_> = candidates.into_iter().zip(estimates).collect();
        ranked.retain(|(_, found)| counting.may_list(found));
        match order_of_ties {
            Some(_) => ranked.sort_by_key(|(_, found)| Reverse(found.estimate)),
            None => ranked.sort_unstable_by_key(|&(entry, found)| (Reverse(found.estimate), entry.key)),
        }
        ranked
    }

    /// A query's bounds are for a key that was chosen without a look at the counters. This gives the rows of a list
    /// lower bounds that hold although they were chosen for reading more than `edge`.
    fn bound_for_list(&self, rows: &mut [(Entry<'_>, Estimate)], edge: i64, archived: &Archived) {
        let Sketch { spec, counting, .. } = self.sketch;
        let mut strict = Vec::with_capacity(rows.len());
        for rows in rows.chunks(chunk::chunk_len(spec.depth)) {
            let (hashes, routes): (Vec<_>, Vec<_>) =
                rows.iter().map(|(entry, _)| (entry.hash, entry.route)).unzip();
            self.sum_panes(hashes.len(), &mut strict, |index, pane, out| {
                let first = out.len();
                counting.answer_listed(pane, &hashes, &routes, out);
                for (found, &hash) in out[first..].iter_mut().zip(&hashes) {
                    if let Some(&(count, certain)) = archived.get(&(index, hash)) {
                        found.lower = Some(compact::listed_lower(spec.dimensions(), pane, count, certain));
                    }
                }
            });
        }
        // A key that would be listed even without its noise was not chosen for it, and keeps the bound of a query.
        let may_be_noise = |found: &Estimate| found.lower.is_some_and(|lower| lower <= edge);
        let is_suspect = rows.iter().filter(|(_, found)| may_be_noise(found)).count() > KEYS_AT_THE_EDGE
            || strict.iter().filter(|strict| may_be_noise(strict)).count() > FEW_DOUBTFUL_ROWS;
        for ((_, found), strict) in rows.iter_mut().zip(strict) {
            if spec.is_revised {
                found.lower = strict.lower;
            } else if is_suspect && may_be_noise(&strict) {
                found.lower = found.lower.min(strict.lower);
            }
        }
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
