//! Inserting a batch. The result is that of taking its keys one by one, but the work is done in another order.
//!
//! A listed key changes only its count in the table, and any other only its counters. So the two are counted in separate
//! loops, which avoids a mispredicted branch for each key. Their order matters only when a key is offered to the table.

use std::ops::{ControlFlow, Range};

use super::Compact;
use crate::sketch::parts::chunk::{self, Chunk, MAX_CHUNK};
use crate::sketch::parts::kernel::Cpu;
use crate::sketch::parts::key_table::{Entry, Sorted};
use crate::sketch::parts::{Batch, Contents, Evicted, KeyTable, Totals, Words, packed};

/// When the list changes, the later keys must be looked up again. So while it changes often, as few as this are looked up at a time.
const MIN_RUN: usize = 8;

struct Inserting<'a> {
    compact: &'a Compact,
    after: Totals,
    sorted: Sorted,
    /// Room for the weights of the unlisted keys, if the batch has any.
    weights: Option<[i64; MAX_CHUNK]>,
}

impl Inserting<'_> {
    /// Counts these entries of the chunk, but stops after one that changes the list. Returns how many it counted.
    #[inline(always)]
    fn insert_run(
        &mut self,
        cpu: Cpu,
        contents: &mut Contents,
        chunk: &Chunk<'_>,
        run: Range<usize>,
        evicted: Evicted<'_>,
    ) -> usize {
        let (Contents { words, table, distinct, .. }, Self { compact, after, sorted, weights: room }) =
            (contents, self);
        let weights = &chunk.weights[run.clone()];
        table.sort(&chunk.hashes[run.clone()], sorted);
        let (hashes, their_weights) =
            (sorted.unlisted_hashes(), room.as_mut().map(|room| sorted.pick_unlisted(weights, room)));

        // The listed keys are counted only as far as an offer needs them.
        let (bar, mut listed, mut end) = (table.bar(), sorted.listed, None);
        let offer = &mut |words: &mut Words, rank: usize, count| {
            let index = sorted.unlisted()[rank] as usize;
            table.add_all(sorted, listed.take_before(index), weights);
            let entry = Entry {
                certain: weights[index],
                ..Entry::new(&chunk.keys[run.start + index], hashes[rank], count)
            };
            if !compact
                .offer(table, words, entry, *after, &mut |key| evicted(chunk.first + run.start + index, key))
            {
                return ControlFlow::Continue(());
            }
            end = Some(index + 1);
            ControlFlow::Break(())
        };
        let added = packed::add_to_keys(cpu, (words, compact.rows), (hashes, their_weights), bar, offer);
        distinct.add_all(&hashes[..added], their_weights);
        end.unwrap_or_else(|| {
            table.add_all(sorted, listed, weights);
            run.len()
        })
    }
}

impl Compact {
    pub(super) fn insert_batch(
        &self,
        contents: &mut Contents,
        batch: &Batch,
        after: Totals,
        evicted: Evicted<'_>,
    ) {
        let weights = (!batch.weights.is_empty()).then_some([0; MAX_CHUNK]);
        let (mut inserting, mut most) =
            (Inserting { compact: self, after, sorted: Sorted::new(), weights }, MAX_CHUNK);
        chunk::for_each_chunk(batch, self.seed, self.rows.depth as u32, |chunk| {
            let mut start = 0;
            while start < chunk.hashes.len() {
                let run = start..chunk.hashes.len().min(start + most);
                let counted = Cpu::best().run(
                    #[inline(always)]
                    |cpu| inserting.insert_run(cpu, contents, &chunk, run.clone(), evicted),
                );
                most = (2 * if counted < run.len() { counted } else { most }).clamp(MIN_RUN, MAX_CHUNK);
                start += counted;
            }
        });
    }

    /// Lists the key, or else raises its counters. Returns whether the list has changed.
    #[inline(never)]
    fn offer(
        &self,
        table: &mut KeyTable,
        words: &mut Words,
        entry: Entry<'_>,
        after: Totals,
        evicted: &mut dyn FnMut(&[u8]),
    ) -> bool {
        // An earlier offer may have raised the bar.
        let is_wanted = entry.count > table.bar() && !self.is_doubtful(table, words, entry, after);
        let mut has_evicted = false;
        let write_back = |left: Entry<'_>| {
            self.raise(words, left.hash, left.count);
            evicted(left.key);
            has_evicted = true;
        };
        let is_listed = is_wanted && table.offer(entry, write_back);
        if !is_listed {
            self.raise(words, entry.hash, entry.count);
        }
        is_listed || has_evicted
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;
    use crate::sketch::{Settings, Sketch};

    proptest! {
        #![proptest_config(crate::testing::seeded(60))]

        /// Keys of many lengths make one newcomer push out several others, or push some out and still find no room.
        #[test]
        fn a_batch_counts_and_evicts_as_its_keys_do_one_by_one(
            entries in prop::collection::vec((0..60u32, 0..60u32, 0..9i64), 0..1500),
            is_weighted: bool,
            top_k in 0..40u32,
        ) {
            let key = |rank: u32| format!("{rank:width$}", width = rank as usize % 30);
            let entries = entries.iter().map(|&(one, other, weight)| (key(one * other), if is_weighted { weight } else { 1 }));
            let settings = Settings::default().memory(6_000).top_k(top_k).key_bytes(12).distinct(true);
            let whole = Batch::from_weighted(entries.clone()).unwrap();
            let count = |batches: &[Batch]| {
                let (mut sketch, mut evictions) = (Sketch::new(&settings).unwrap(), Vec::new());
                let after = Totals::default().after_batch(sketch.spec.kind, &whole).unwrap();
                for (first, batch) in batches.iter().enumerate() {
                    let input = crate::sketch::Input { batch, routes: &[] };
                    sketch.count_in_pane(0, input, after, &mut |index, key| evictions.push((first + index, key.to_vec())));
                }
                (sketch.to_bytes(), evictions)
            };
            let singles = Vec::from_iter(entries.map(|entry| Batch::from_weighted([entry]).unwrap()));
            prop_assert_eq!(count(std::slice::from_ref(&whole)), count(&singles));
        }
    }
}
