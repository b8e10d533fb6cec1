//! Counting keys in a learning window. As in `compact`, a listed key is counted in the pane's key table alone.

use std::ops::ControlFlow;

use super::buckets::Place;
use super::id::Id;
use super::shared::Shared;
use super::{DEPTH, Found, Learner};
use crate::sketch::parts::chunk::{self, Chunk, MAX_CHUNK};
use crate::sketch::parts::kernel::Cpu;
use crate::sketch::parts::key_table::{Entry, Sorted};
use crate::sketch::parts::{Contents, Input, Route, Totals, Words, packed};

/// Some entries of a chunk, by their indices in the order in which they were picked.
struct Picked {
    indices: [u8; MAX_CHUNK],
    len: usize,
}

impl Picked {
    fn new() -> Self {
        Self { indices: [0; MAX_CHUNK], len: 0 }
    }

    /// It has no branch, which on a skewed stream would be a coin toss.
    #[inline(always)]
    fn push_if(&mut self, entry: usize, is_wanted: bool) {
        self.indices[self.len % MAX_CHUNK] = entry as u8;
        self.len += usize::from(is_wanted);
    }

    #[inline(always)]
    fn iter(&self) -> impl Iterator<Item = usize> {
        self.indices[..self.len].iter().map(|&entry| usize::from(entry) % MAX_CHUNK)
    }
}

impl Learner {
    /// Counts a batch in the pane at `index`, whose totals become `after`.
    pub fn insert(&mut self, panes: &mut [Contents], index: usize, input: Input<'_>, after: Totals) {
        let previous = (index + panes.len() - 1) % panes.len();
        panes[index].change(after, |_| {});
        self.progress.entries = self.progress.entries.saturating_add(input.batch.len() as u64);
        Cpu::best().run(
            #[inline(always)]
            |cpu| {
                chunk::for_each_chunk(
                    input.batch,
                    self.seed,
                    DEPTH,
                    #[inline(always)]
                    |chunk| {
                        let [learned, unlearned] = self.insert_chunk(
                            cpu,
                            &mut panes[index],
                            index,
                            &chunk,
                            !input.batch.weights.is_empty(),
                        );
                        if let Some(routes) =
                            input.routes.get(chunk.first..).filter(|routes| !routes.is_empty())
                        {
                            self.heed(chunk.hashes, routes, &learned, &unlearned);
                        }
                        let ids = unlearned.iter().map(|entry| Id::of(chunk.hashes[entry]));
                        self.candidates.screen(cpu, panes, previous, ids, chunk.hashes.len());
                    },
                );
            },
        );
    }

    /// Sorts the entries by where their keys are counted, and takes each sort in a loop of its own. Of those whose keys are
    /// not listed, returns the ones with a bucket and the ones without.
    #[inline(always)]
    fn insert_chunk(
        &mut self,
        cpu: Cpu,
        pane: &mut Contents,
        index: usize,
        chunk: &Chunk<'_>,
        is_weighted: bool,
    ) -> [Picked; 2] {
        let (&Chunk { hashes, weights, keys, .. }, bar) = (chunk, pane.table.bar());
        let ([mut learned, mut unlearned, mut others], mut sorted) =
            (std::array::from_fn(|_| Picked::new()), Sorted::new());
        pane.table.sort(hashes, &mut sorted);
        pane.table.add_all(&sorted, sorted.listed, weights);
        let (mut buckets, mut room) = ([None; MAX_CHUNK], [0; MAX_CHUNK]);
        pane.distinct
            .add_all(sorted.unlisted_hashes(), is_weighted.then(|| sorted.pick_unlisted(weights, &mut room)));
        let mut ids = [0; MAX_CHUNK];
        for entry in sorted
            .unlisted()
            .iter()
            .map(|&entry| usize::from(entry) % MAX_CHUNK)
            .filter(|&entry| weights[entry] > 0)
        {
            let id = Id::of(hashes[entry]);
            buckets[entry] = self.buckets.find(id);
            (ids[unlearned.len % MAX_CHUNK], room[unlearned.len % MAX_CHUNK]) = (id.hash(), weights[entry]);
            learned.push_if(entry, buckets[entry].is_some());
            unlearned.push_if(entry, buckets[entry].is_none());
        }
        let is_open = self.buckets.place(index).rank == 0;
        for (entry, bucket) in learned.iter().filter_map(|entry| Some((entry, buckets[entry]?))) {
            let (held, has_spilled) = self.buckets.open(bucket);
            let count = held + weights[entry];
            let is_counted = is_open && !has_spilled && count <= bar && self.buckets.set_open(bucket, count);
            others.push_if(entry, !is_counted);
        }
        let (rows, ids) = (
            Shared::rows(&pane.words),
            (&ids[..unlearned.len], is_weighted.then_some(&room[..unlearned.len])),
        );
        packed::add_to_keys(cpu, (&mut pane.words, rows), ids, bar, &mut |_, rank, _| {
            others.push_if(unlearned.indices[rank].into(), true);
            ControlFlow::Continue(())
        });
        for entry in others.iter() {
            self.insert_one(pane, index, &keys[entry], hashes[entry], weights[entry]);
        }
        [learned, unlearned]
    }

    /// Notes how the model has scored a chunk's keys, and makes candidates of those that it vouches for.
    fn heed(&mut self, hashes: &[u64], routes: &[Route], learned: &Picked, unlearned: &Picked) {
        learned.iter().for_each(|entry| self.advice.note(routes[entry], true));
        for entry in unlearned.iter() {
            self.advice.note(routes[entry], false);
            if self.advice.vouches_for(routes[entry]) {
                self.candidates.add(Id::of(hashes[entry]), routes[entry]);
            }
        }
    }

    /// Counts any key in any pane, and offers it to the key table if it then reads high enough.
    #[inline(never)]
    fn insert_one(&mut self, pane: &mut Contents, index: usize, key: &[u8], hash: u64, weight: i64) {
        if let Some(slot) = pane.table.find(hash) {
            return pane.table.add(slot, weight);
        }
        let before = Cpu::best().run(
            #[inline(always)]
            |cpu| self.read(cpu, &pane.words, index, &mut self.find(Id::of(hash))),
        );
        let entry =
            Entry { certain: before.certain + weight, ..Entry::new(key, hash, before.count + weight) };
        let is_offered = entry.count > pane.table.bar() && !self.counters.is_doubtful(pane, entry);
        let Contents { words, table, .. } = pane;
        if !is_offered || !table.offer(entry, |left| self.put_back(words, index, left.hash, left.count)) {
            self.put_back(words, index, hash, entry.count);
        }
    }

    /// Stores the count of a key that is not listed, or no longer.
    pub(super) fn put_back(&mut self, words: &mut Words, index: usize, hash: u64, count: i64) {
        let id = Id::of(hash);
        Cpu::best().run(
            #[inline(always)]
            |cpu| {
                let key = self.find(id);
                self.raise(cpu, words, index, key, count);
                if key.bucket.is_none() {
                    self.candidates.add(id, Route::default());
                }
            },
        );
    }

    /// Makes a key read at least `count` in one pane.
    #[inline(always)]
    fn raise(&mut self, cpu: Cpu, words: &mut Words, index: usize, Found { id, bucket }: Found, count: i64) {
        let Place { rank, has_spills } = self.buckets.place(index);
        if let Some((bucket, mut reader)) = bucket.filter(|(_, reader)| rank < reader.covered) {
            let is_held = count <= self.buckets.count(bucket, &mut reader, rank);
            // A count that was read from the shared counters may hold their noise, which must stay out of the bucket.
            let is_exact = !(has_spills && self.buckets.open(bucket).1);
            if is_held || (rank == 0 && is_exact && self.buckets.set_open(bucket, count)) {
                return;
            }
            self.buckets.mark_spill(bucket, index);
        }
        Shared::find(cpu, words, id).raise(cpu, words, count);
    }

    /// Writes the listed keys' counts back, so that the pane can do without its key table.
    pub fn write_back(&mut self, pane: &mut Contents, index: usize) {
        // The order can decide which counters join, and so must not depend on that of the table.
        let mut counts = Vec::from_iter(pane.table.entries().map(|entry| (entry.hash, entry.count)));
        counts.sort_unstable();
        counts.into_iter().for_each(|(hash, count)| self.put_back(&mut pane.words, index, hash, count));
        pane.noise.forget();
    }

    /// Takes a key off a pane's list, and keeps its count.
    pub fn forget(&mut self, pane: &mut Contents, index: usize, hash: u64) {
        if let Some(count) = pane.table.forget(hash) {
            self.put_back(&mut pane.words, index, hash, count);
        }
    }
}
