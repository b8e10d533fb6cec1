//! The keys that the panes of a period list, in the order of their counts.

use std::cmp::Reverse;
use std::collections::HashMap;

use super::Sketch;
use super::kinds::compact::Counters;
use super::parts::key_table::Entry;
use super::parts::time::Overlap;
use super::parts::{Columns, Contents, Estimate, chunk};
use super::reading::View;

/// So many keys lie near a list's cutoff in any stream. If more are within the noise of it, the noise has chosen them.
const KEYS_AT_THE_EDGE: usize = 2;
/// A list's own bounds assume the worst about how many keys there are. They are not worth their width for so few rows.
const FEW_DOUBTFUL_ROWS: usize = 8;

/// The counts of the keys that closed panes list, and how much of each is certain, by pane and hash.
type Archived = HashMap<(usize, u64), (i64, i64)>;

/// What a top list is cut from.
pub(super) struct Ranking {
    /// Heaviest first.
    pub rows: Vec<Ranked>,
    /// The most that any other key reads.
    pub unlisted: i64,
    /// How far an estimate may fall short.
    pub too_low: i64,
    /// The most that any key can have.
    pub most: i64,
}

pub(super) struct Ranked {
    pub key: Vec<u8>,
    pub hash: u64,
    pub count: Estimate,
}

impl Ranking {
    /// The most that a key can have which is not among the first `listed` rows.
    pub fn cutoff(&self, listed: usize) -> i64 {
        let left_out = self.rows.get(listed).map_or(0, |row| row.count.estimate).max(self.unlisted);
        left_out.saturating_add(self.too_low).min(self.most)
    }
}

impl View<'_> {
    /// Up to `len` of the keys in the panes' key tables.
    pub(super) fn ranking(&self, len: usize) -> Ranking {
        let Sketch { spec, counting, panes, archive, .. } = self.sketch;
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
        let len = ranked.len().min(len);
        let unlisted = ranked.get(len).map_or(0, |(_, count)| count.estimate).max(unlisted);
        let archived =
            archived.iter().map(|&(pane, entry)| ((pane, entry.hash), (entry.count, entry.certain)));
        self.bound_for_list(&mut ranked[..len], unlisted, &archived.collect());
        let rows = ranked[..len].iter().map(|&(entry, count)| Ranked {
            key: entry.key.to_vec(),
            hash: entry.hash,
            count,
        });
        Ranking { rows: rows.collect(), unlisted, too_low, most: sum(&|pane, _| pane.totals.added as i64) }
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
        let mut estimates = Columns::default();
        for entries in candidates.chunks(chunk::chunk_len(spec.depth)) {
            let (hashes, routes): (Vec<_>, Vec<_>) =
                entries.iter().map(|entry| (entry.hash, entry.route)).unzip();
            self.answer(&hashes, &routes, &mut estimates);
        }
        let mut ranked: Vec<_> = candidates.into_iter().zip(estimates.to_vec()).collect();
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
        let Sketch { spec, panes, .. } = self.sketch;
        let counters = Counters::new(spec.dimensions());
        let mut strict = Columns::default();
        for rows in rows.chunks(chunk::chunk_len(spec.depth)) {
            let (hashes, routes): (Vec<_>, Vec<_>) =
                rows.iter().map(|(entry, _)| (entry.hash, entry.route)).unzip();
            let mut keys = self.sketch.look_up(&hashes, &routes);
            self.sum_panes(self.places(), hashes.len(), &mut strict, |index, out| {
                let first = out.len();
                keys.answer_listed(index, out);
                for (lower, &hash) in out.lower[first..].iter_mut().zip(&hashes) {
                    if let Some(&(count, certain)) = archived.get(&(index, hash)) {
                        *lower = counters.listed_lower(&panes[index], count, certain);
                    }
                }
            });
        }
        let strict = strict.to_vec();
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
