//! `compact`: conservative update over variable-length counters, behind an exact table of the top keys.
//!
//! Each row is an array of 64-bit words, and a word holds up to 24 counters that take only the bits their
//! values need (see [`packed`]). An insert raises a key's counters to its smallest one plus the weight, and no
//! further (Estan and Varghese, SIGCOMM 2002). Keys in the key table are counted there alone and written
//! back when evicted, so the heaviest keys neither gather error nor widen the counters of others (as in
//! Augmented Sketch; Roy et al., SIGMOD 2016).
//!
//! An unlisted key's counters are all at least its true count, so no estimate is too low. Joining counters
//! that have run out of bits is SALSA's idea (Ben Basat et al., ICDE 2021); here a word shares its bits out
//! first, and joins only when it is full.

mod heap;

use crate::sketch::parts::chunk::{self, Chunk, MAX_CHUNK};
use crate::sketch::parts::kernel::{Cpu, prefetch_all};
use crate::sketch::parts::key_table::Entry;
use crate::sketch::parts::noise::{self, Noise, Tail};
use crate::sketch::parts::packed::{self, Counter, SLOTS};
use crate::sketch::parts::rows::{self, MAX_PLACES, Place, Rows};
use crate::sketch::parts::words::Pause;
use crate::sketch::parts::{
    Batch, Contents, Counting, Dimensions, Estimate, Evicted, Input, Kind, Route, Totals, Words,
};

const DEFAULT_DEPTH: usize = Kind::Compact.facts().default_depth as usize;

pub fn counting(dimensions: Dimensions) -> Box<dyn Counting> {
    Box::new(Compact::new(dimensions))
}

/// For a sketch whose list behaves as that of Redis's TOPK.
pub fn with_heap(dimensions: Dimensions) -> Box<dyn Counting> {
    Box::new(heap::WithHeap(Compact::new(dimensions)))
}

struct Compact {
    seed: u64,
    rows: Rows,
    tail: Tail,
}

impl Compact {
    fn new(dimensions: Dimensions) -> Self {
        let (Dimensions { width, depth, seed, .. }, risk) = (dimensions, dimensions.risk());
        let rows = Rows { columns: width, depth: depth as usize };
        Self { seed, rows, tail: Tail::of_minimum(risk, depth) }
    }

    /// How many of a pane's words hold counters. A heap may follow them.
    fn counter_words(&self) -> usize {
        self.rows.columns as usize * self.rows.depth
    }

    /// `ROWS` is at least the depth; when equal, the loops over rows unroll.
    #[inline(always)]
    fn insert_chunks<const ROWS: usize>(
        &self,
        cpu: Cpu,
        rows: Rows,
        contents: &mut Contents,
        batch: &Batch,
        evicted: Evicted<'_>,
    ) {
        let Contents { words, table, .. } = contents;
        let mut buffer = [Place::default(); MAX_PLACES];
        let mut counters = [Counter::default(); ROWS];
        chunk::for_each_chunk(
            batch,
            self.seed,
            rows.depth as u32,
            #[inline(always)]
            |Chunk { first, hashes, weights, keys }| {
                let places = rows.locate(hashes, &mut buffer);
                prefetch_all(words.get(), places.iter().map(|place| place.cell()));
                let mut cells = words.edit(places.iter().map(|place| place.cell()));

                for (index, (&hash, &weight)) in hashes.iter().zip(weights).enumerate() {
                    if let Some(slot) = table.find(hash) {
                        table.add(slot, weight);
                        continue;
                    }
                    let place = |row: usize| places[row * hashes.len() + index];
                    let mut least = i64::MAX;
                    for (row, counter) in counters[..rows.depth].iter_mut().enumerate() {
                        *counter = Counter::read(cpu, cells[place(row).cell()], place(row).slot(SLOTS));
                        least = least.min(counter.value);
                    }
                    let count = least.saturating_add(weight);
                    if count > table.bar() && weight > 0 {
                        let entry = Entry { key: &keys[index], hash, count, route: Route::default() };
                        let write_back = |left: Entry<'_>| {
                            self.raise(words, left.hash, left.count);
                            evicted(first + index, left.key);
                        };
                        if !table.offer(entry, write_back) {
                            self.raise(words, hash, count);
                        }
                        cells = words.edit(std::iter::empty());
                        continue;
                    }
                    for (row, counter) in counters[..rows.depth].iter().enumerate() {
                        let cell = &mut cells[place(row).cell()];
                        *cell = counter.raise(cpu, *cell, count);
                    }
                }
            },
        );
    }

    /// Makes the key's counters at least `count`.
    fn raise(&self, words: &mut Words, hash: u64, count: i64) {
        self.raise_on(Cpu::PORTABLE, words, hash, count);
    }

    #[inline(always)]
    fn raise_on(&self, cpu: Cpu, words: &mut Words, hash: u64, count: i64) {
        let places = (0..self.rows.depth).map(|row| self.rows.place(hash, row));
        let cells = words.edit(places.clone().map(Place::cell));
        for place in places {
            let cell = &mut cells[place.cell()];
            *cell = Counter::read(cpu, *cell, place.slot(SLOTS)).raise(cpu, *cell, count);
        }
    }

    fn read_chunk(&self, contents: &Contents, hashes: &[u64], estimates: &mut [i64]) {
        let cells = contents.words.get();
        Cpu::best().run(
            #[inline(always)]
            |cpu| {
                // Listed keys are often half of those asked about, and their counters need no decoding.
                let (mut unlisted, mut indices, mut len) = ([0; MAX_CHUNK], [0u8; MAX_CHUNK], 0);
                for (index, (estimate, &hash)) in estimates.iter_mut().zip(hashes).enumerate() {
                    let slot = contents.table.find(hash);
                    *estimate = slot.map_or(i64::MAX, |slot| contents.table.count(slot));
                    (unlisted[len % MAX_CHUNK], indices[len % MAX_CHUNK]) = (hash, index as u8);
                    len += usize::from(slot.is_none());
                }
                let mut buffer = [Place::default(); MAX_PLACES];
                let places = self.rows.locate(&unlisted[..len], &mut buffer);
                prefetch_all(cells, places.iter().map(|place| place.cell()));
                for row in places.chunks(len.max(1)) {
                    for (&index, &place) in indices.iter().zip(row) {
                        let estimate = &mut estimates[usize::from(index)];
                        *estimate = value_at(cpu, cells, place).min(*estimate);
                    }
                }
            },
        );
    }

    fn noise(&self, contents: &Contents) -> Noise {
        let mut cells = Cpu::best().run(
            #[inline(always)]
            |cpu| {
                noise::sample(
                    self.rows,
                    0,
                    #[inline(always)]
                    |place| value_at(cpu, contents.words.get(), place),
                )
            },
        );
        Noise { too_high: self.tail.level(&mut cells), too_low: 0 }
    }

    fn estimate(&self, contents: &Contents, hash: u64) -> i64 {
        let mut estimate = [0];
        self.read_chunk(contents, &[hash], &mut estimate);
        estimate[0]
    }
}

#[inline(always)]
fn value_at(cpu: Cpu, cells: &[u64], place: Place) -> i64 {
    Counter::read(cpu, cells[place.cell()], place.slot(SLOTS)).value
}

impl Counting for Compact {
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
        Cpu::best().run(
            #[inline(always)]
            |cpu| match self.rows.depth {
                DEFAULT_DEPTH => {
                    self.insert_chunks::<DEFAULT_DEPTH>(
                        cpu,
                        Rows { depth: DEFAULT_DEPTH, ..self.rows },
                        contents,
                        batch,
                        evicted,
                    );
                }
                _ => self.insert_chunks::<{ rows::MAX_DEPTH }>(cpu, self.rows, contents, batch, evicted),
            },
        );
    }

    fn answer(&self, contents: &Contents, hashes: &[u64], _routes: &[Route], out: &mut Vec<Estimate>) {
        let noise = contents.noise.of(0, || self.noise(contents));
        noise.answer(
            contents.totals,
            hashes.len(),
            |readings| self.read_chunk(contents, hashes, readings),
            out,
        );
    }

    fn read(&self, contents: &Contents, hashes: &[u64], _routes: &[Route], estimates: &mut [i64]) {
        self.read_chunk(contents, hashes, estimates);
    }

    fn spread(&self, contents: &Contents) -> Option<i64> {
        Some(contents.noise.of(0, || self.noise(contents)).spread())
    }

    fn merge(
        &self,
        contents: &mut Contents,
        source: &Contents,
        weight: i64,
        after: Totals,
        pause: Pause<'_>,
    ) {
        let mut dropped = Vec::new();
        let merged_count = |Entry { hash, .. }: Entry<'_>| {
            let theirs = self.estimate(source, hash).saturating_mul(weight);
            self.estimate(contents, hash).saturating_add(theirs).min(after.net())
        };
        contents.table = contents
            .table
            .merged(&source.table, weight, merged_count, |hash, count| dropped.push((hash, count)));
        let len = self.counter_words();
        packed::add_all(&mut contents.words.edit_all()[..len], &source.words.get()[..len], weight, pause);
        for (hash, count) in dropped {
            self.raise(&mut contents.words, hash, count);
        }
    }

    fn is_valid(&self, contents: &Contents) -> bool {
        let counters = &contents.words.get()[..self.counter_words()];
        contents.totals.removed == 0 && packed::are_valid(counters, contents.totals.volume())
    }
}
