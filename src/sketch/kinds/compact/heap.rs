//! `compact` with the list of Redis's TOPK, whose replies show how it breaks ties.
//!
//! The listed keys form a binary heap with the lightest on top. A newcomer whose count is at least that key's takes
//! its place. The heap is stored after the counters, as one hash for each place in the list, and the keys' counts and
//! text are in the key table as usual. A free place weighs 0.

use super::{Compact, value_at};
use crate::sketch::parts::chunk::{self, Chunk};
use crate::sketch::parts::kernel::Cpu;
use crate::sketch::parts::key_table::Entry;
use crate::sketch::parts::{Columns, Contents, Counting, Evicted, Input, Pause, Route, Totals};

/// A key with this hash is counted, but never listed.
const FREE: u64 = 0;

pub struct WithHeap(pub(super) Compact);

impl WithHeap {
    fn heap<'a>(&self, contents: &'a Contents) -> &'a [u64] {
        &contents.words.get()[self.0.counter_words()..]
    }

    fn weight_at(&self, contents: &Contents, place: usize) -> i64 {
        contents.table.find(self.heap(contents)[place]).map_or(0, |slot| contents.table.count(slot))
    }

    fn put(&self, contents: &mut Contents, place: usize, hash: u64) {
        let word = self.0.counter_words() + place;
        contents.words.edit(std::iter::once(word))[word] = hash;
    }

    /// Puts a key at `start` and lets it sink. It passes an equal key on its first step only, as in Redis.
    fn sink(&self, contents: &mut Contents, start: usize, hash: u64, count: i64) {
        let (len, mut place) = (self.heap(contents).len(), start);
        loop {
            let children = (2 * place + 1..len).take(2);
            match children.map(|child| (self.weight_at(contents, child), child)).min() {
                Some((weight, child)) if weight < count || (weight == count && place == start) => {
                    self.put(contents, place, self.heap(contents)[child]);
                    place = child;
                }
                _ => return self.put(contents, place, hash),
            }
        }
    }

    /// Makes the heap anew from the key table. A list that is sorted with the lightest first is a heap.
    fn rebuild(&self, contents: &mut Contents) {
        let mut ranked: Vec<_> = contents.table.entries().map(|entry| (entry.count, entry.hash)).collect();
        ranked.resize(self.heap(contents).len(), (0, FREE));
        ranked.sort_unstable();
        ranked.into_iter().enumerate().for_each(|(place, (_, hash))| self.put(contents, place, hash));
    }

    /// For a key that is not listed, and is at least as heavy as the top of the heap.
    #[inline(never)]
    fn admit(&self, contents: &mut Contents, entry: Entry<'_>, mut evicted: impl FnMut(&[u8])) {
        let lightest = contents.table.find(self.heap(contents)[0]);
        let (Contents { words, table, .. }, mut has_evicted) = (&mut *contents, false);
        let mut write_back = |left: Entry<'_>| {
            self.0.raise(words, left.hash, left.count);
            evicted(left.key);
            has_evicted = true;
        };
        if table.replace(lightest, entry, &mut write_back) {
            return self.sink(contents, 0, entry.hash, entry.count);
        }
        // The table is short of room for text, so it may have to let several keys go.
        let is_listed = entry.count > table.bar() && table.offer(entry, write_back);
        if !is_listed {
            self.0.raise(words, entry.hash, entry.count);
        }
        if is_listed || has_evicted {
            self.rebuild(contents);
        }
    }
}

impl Counting for WithHeap {
    fn insert(&self, contents: &mut Contents, input: Input<'_>, after: Totals) {
        self.insert_reporting(contents, input, after, &mut |_, _| {});
    }

    fn insert_reporting(
        &self,
        contents: &mut Contents,
        Input { batch, .. }: Input<'_>,
        _: Totals,
        evicted: Evicted<'_>,
    ) {
        let Compact { seed, rows, .. } = self.0;
        Cpu::best().run(
            #[inline(always)]
            |cpu| {
                chunk::for_each_chunk(
                    batch,
                    seed,
                    rows.depth as u32,
                    #[inline(always)]
                    |Chunk { first, hashes, weights, keys }| {
                        for (index, (&hash, &weight)) in hashes.iter().zip(weights).enumerate() {
                            if let Some(slot) = contents.table.find(hash) {
                                contents.table.add(slot, weight);
                                // The keys that come most often are at the bottom.
                                let place = self.heap(contents).iter().rposition(|&listed| listed == hash);
                                let place = place.expect("every listed key is in the heap");
                                self.sink(contents, place, hash, contents.table.count(slot));
                                continue;
                            }
                            let mut least = i64::MAX;
                            for row in 0..rows.depth {
                                least = least.min(value_at(cpu, contents.words.get(), rows.place(hash, row)));
                            }
                            let count = least.saturating_add(weight);
                            if count < self.weight_at(contents, 0) || hash == FREE {
                                self.0.raise_on(cpu, &mut contents.words, hash, count);
                                contents.table.leave_out(count);
                            } else {
                                let entry = Entry::new(&keys[index], hash, count);
                                self.admit(contents, entry, |key| evicted(first + index, key));
                            }
                        }
                    },
                );
            },
        );
    }

    fn answer_listed(&self, contents: &Contents, hashes: &[u64], routes: &[Route], out: &mut Columns) {
        self.0.answer_listed(contents, hashes, routes, out);
    }

    fn answer(&self, contents: &Contents, hashes: &[u64], routes: &[Route], out: &mut Columns) {
        self.0.answer(contents, hashes, routes, out);
    }

    fn read(&self, contents: &Contents, hashes: &[u64], _routes: &[Route], estimates: &mut [i64]) {
        self.0.read_chunk(contents, hashes, estimates);
    }

    fn order_of_ties<'a>(&self, contents: &'a Contents) -> Option<&'a [u64]> {
        Some(self.heap(contents))
    }

    fn merge(
        &self,
        contents: &mut Contents,
        source: &Contents,
        weight: i64,
        after: Totals,
        pause: Pause<'_>,
    ) {
        self.0.merge(contents, source, weight, after, pause);
        // A source without a heap may have listed a key that this list cannot hold.
        if let Some(slot) = contents.table.find(FREE) {
            self.0.raise(&mut contents.words, FREE, contents.table.count(slot));
            contents.table.evict(slot);
        }
        self.rebuild(contents);
    }

    fn forget(&self, contents: &mut Contents, hash: u64) {
        if contents.table.find(hash).is_some() {
            self.0.forget(contents, hash);
            self.rebuild(contents);
        }
    }

    fn is_valid(&self, contents: &Contents) -> bool {
        let mut in_heap: Vec<_> = self.heap(contents).iter().copied().filter(|&hash| hash != FREE).collect();
        let mut in_table: Vec<_> = contents.table.entries().map(|entry| entry.hash).collect();
        in_heap.sort_unstable();
        in_table.sort_unstable();
        in_heap == in_table && self.0.is_valid(contents)
    }
}
