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
//!
//! A light key that collides with heavy ones in every row reads as heavy. So from revision 2 on, the table also keeps
//! what each key has gathered since it was listed, which is certain. That bounds its count from below, and a newcomer
//! must [make up for](Compact::doubt) what it only inherits.

mod counters;
mod heap;
mod insert;

pub use counters::Counters;

use crate::sketch::parts::chunk::MAX_CHUNK;
use crate::sketch::parts::kernel::Cpu;
use crate::sketch::parts::key_table::{Entry, Sorted};
use crate::sketch::parts::noise::{self, ListNoise, Noise, Tail};
use crate::sketch::parts::packed::{self, Counter, SLOTS};
use crate::sketch::parts::rows::{self, Place, Rows};
use crate::sketch::parts::words::Pause;
use crate::sketch::parts::{
    Columns, Contents, Counting, Dimensions, Evicted, Input, KeyTable, Kind, Route, Totals, Words,
};

const DEFAULT_DEPTH: usize = Kind::Compact.facts().default_depth as usize;

pub fn counting(dimensions: Dimensions, keeps_certain_counts: bool) -> Box<dyn Counting> {
    Box::new(Compact { keeps_certain_counts, ..Compact::new(dimensions) })
}

/// Writes the listed keys' counts into the counters, so that the pane can do without its table.
pub fn write_back(dimensions: Dimensions, Contents { words, table, noise, .. }: &mut Contents) {
    let compact = Compact::new(dimensions);
    // The order can decide which counters join, and so must not depend on that of the table.
    let mut counts = Vec::from_iter(table.entries().map(|entry| (entry.hash, entry.count)));
    counts.sort_unstable();
    counts.into_iter().for_each(|(hash, count)| compact.raise(words, hash, count));
    noise.forget();
}

/// For a sketch whose list behaves as that of Redis's TOPK.
pub fn with_heap(dimensions: Dimensions) -> Box<dyn Counting> {
    Box::new(heap::WithHeap(Compact::new(dimensions)))
}

#[derive(Clone)]
struct Compact {
    seed: u64,
    rows: Rows,
    tail: Tail,
    keeps_certain_counts: bool,
    failures_in_list: f32,
}

impl Compact {
    fn new(dimensions: Dimensions) -> Self {
        let (Dimensions { width, depth, seed, .. }, risk) = (dimensions, dimensions.risk());
        let rows = Rows { columns: width, depth: depth as usize };
        Self {
            seed,
            rows,
            tail: Tail::of_minimum(risk, depth),
            keeps_certain_counts: false,
            failures_in_list: dimensions.failures_in_list() as f32,
        }
    }

    /// How many of a pane's words hold counters. A heap may follow them.
    fn counter_words(&self) -> usize {
        self.rows.columns as usize * self.rows.depth
    }

    /// Whether the key would push out another only by weight that collisions may have given it. It is then left out.
    #[inline(never)]
    fn is_doubtful(&self, table: &mut KeyTable, words: &Words, entry: Entry<'_>, totals: Totals) -> bool {
        let is_doubtful = self.keeps_certain_counts
            && table.lightest_in_the_way(entry.key.len()).is_some_and(|lightest| {
                (1..=self.doubt(words, entry, totals)).contains(&(entry.count - lightest))
            });
        if is_doubtful {
            table.raise_bar(entry.count);
        }
        is_doubtful
    }

    /// How much of a newcomer's inherited count is not believed. It is 0 in a roomy sketch, whose list is then exact. A
    /// heavy key soon makes it up, and a light one cannot. The factors were chosen on streams of words, word pairs and URLs.
    fn doubt(&self, words: &Words, Entry { hash, count, certain, .. }: Entry<'_>, totals: Totals) -> i64 {
        let inherited = (count - certain).max(1) as f64;
        // The key may have met a heavy one in every row. That grows likelier with the share of words that can be so high.
        let share = totals.added as f64 / (inherited * f64::from(self.rows.columns));
        let for_heavy_keys = inherited * (4.0 * noise::power(share, self.rows.depth as u32)).min(1.0 / 128.0);
        // Or most counters may be nearly as high, which shows in what a made-up key reads.
        let places = (0..self.rows.depth).map(|row| self.rows.place(rows::splitmix(hash), row));
        let decoy = places.map(|place| value_at(Cpu::PORTABLE, words.get(), place)).min().unwrap_or(0) as f64;
        let for_light_keys =
            decoy.min(inherited) / 4.0 * noise::power(decoy.min(inherited) / count as f64, 4);
        (for_heavy_keys.max(for_light_keys) as i64).min(count - certain)
    }

    /// Makes the key's counters at least `count`.
    fn raise(&self, words: &mut Words, hash: u64, count: i64) {
        Cpu::best().run(
            #[inline(always)]
            |cpu| self.raise_on(cpu, words, hash, count),
        );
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

    /// `sorted` must be new. It is left with the keys that the table lists.
    fn read_chunk_noting(
        &self,
        contents: &Contents,
        hashes: &[u64],
        estimates: &mut [i64],
        sorted: &mut Sorted,
    ) {
        let Contents { words, table, .. } = contents;
        Cpu::best().run(
            #[inline(always)]
            |cpu| {
                if table.is_empty() {
                    return packed::read_keys(cpu, words.get(), self.rows, hashes, estimates);
                }
                // Listed keys are often half of those asked about, and their counters need no decoding.
                let mut least = [0; MAX_CHUNK];
                table.sort(hashes, sorted);
                packed::read_keys(cpu, words.get(), self.rows, sorted.unlisted_hashes(), &mut least);
                for (&index, &least) in sorted.unlisted().iter().zip(&least) {
                    estimates[usize::from(index)] = least;
                }
                table.read_all(sorted, estimates);
            },
        );
    }

    fn read_chunk(&self, contents: &Contents, hashes: &[u64], estimates: &mut [i64]) {
        self.read_chunk_noting(contents, hashes, estimates, &mut Sorted::new());
    }

    fn sample(&self, contents: &Contents, number: usize) -> noise::Sample {
        Cpu::best().run(
            #[inline(always)]
            |cpu| {
                noise::sample(
                    self.rows,
                    number,
                    #[inline(always)]
                    |place| value_at(cpu, contents.words.get(), place),
                )
            },
        )
    }

    fn noise(&self, contents: &Contents) -> Noise {
        contents
            .noise
            .of(0, || Noise { too_high: self.tail.level(&mut self.sample(contents, 0)), too_low: 0 })
    }

    /// For a list that was picked from at most `volume` keys.
    fn list_noise(&self, contents: &Contents, volume: u64, most_samples: usize) -> Noise {
        let cells_in_row = f64::from(self.rows.columns) * SLOTS as f64;
        let list = ListNoise { failures: self.failures_in_list.into(), cells_in_row, volume, most_samples };
        let failure = |share| noise::power(share, self.rows.depth as u32);
        Noise { too_high: list.level(failure, |number| self.sample(contents, number)), too_low: 0 }
    }

    /// One sample is enough here, since what is certain is a good bound where that sample can tell nothing.
    #[inline(always)]
    fn noise_of_listed(&self, contents: &Contents) -> i64 {
        contents.noise.of(1, || self.list_noise(contents, contents.totals.volume(), 1)).too_high
    }

    /// Like [`Compact::estimate`], in a pane of any width.
    fn estimate_in(&self, other: &Contents, hash: u64) -> i64 {
        Self { rows: Rows { columns: other.width, ..self.rows }, ..*self }.estimate(other, hash)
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
        after: Totals,
        evicted: Evicted<'_>,
    ) {
        self.insert_batch(contents, batch, after, evicted);
    }

    fn answer(&self, contents: &Contents, hashes: &[u64], _routes: &[Route], out: &mut Columns) {
        let (first, mut sorted) = (out.len(), Sorted::new());
        let read = |readings: &mut [i64]| self.read_chunk_noting(contents, hashes, readings, &mut sorted);
        self.noise(contents).answer(contents.totals, hashes.len(), read, out);
        if self.keeps_certain_counts && !sorted.listed.is_empty() {
            let too_high = self.noise_of_listed(contents);
            Cpu::best().run(
                #[inline(always)]
                |_| contents.table.bound_all(&sorted, too_high, &mut out.lower[first..]),
            );
        }
    }

    fn answer_listed(&self, contents: &Contents, hashes: &[u64], routes: &[Route], out: &mut Columns) {
        if self.keeps_certain_counts {
            return self.answer(contents, hashes, routes, out);
        }
        let read = |readings: &mut [i64]| self.read_chunk(contents, hashes, readings);
        self.list_noise(contents, contents.totals.volume(), ListNoise::MANY_SAMPLES).answer(
            contents.totals,
            hashes.len(),
            read,
            out,
        );
    }

    fn counts_distinct_keys(&self) -> bool {
        true
    }

    fn read(&self, contents: &Contents, hashes: &[u64], _routes: &[Route], estimates: &mut [i64]) {
        self.read_chunk(contents, hashes, estimates);
    }

    fn merge(
        &self,
        contents: &mut Contents,
        source: &Contents,
        weight: i64,
        after: Totals,
        pause: Pause<'_>,
    ) {
        let (mut dropped, len) = (Vec::new(), self.counter_words());
        let merged_count = |Entry { hash, .. }: Entry<'_>| {
            let theirs = self.estimate_in(source, hash).saturating_mul(weight);
            self.estimate(contents, hash).saturating_add(theirs).min(after.net())
        };
        let lacks_list = self.keeps_certain_counts && source.table.is_off();
        let stand_in = lacks_list.then(|| KeyTable::closed_at(packed::largest(source.words.get())));
        let their_table = stand_in.as_ref().unwrap_or(&source.table);
        contents.table = contents
            .table
            .merged(their_table, weight, merged_count, |hash, count| dropped.push((hash, count)));
        let ours = (&mut contents.words.edit_all()[..len], self.rows.columns);
        packed::add_rows(ours, (source.words.get(), source.width), weight, pause);
        for (hash, count) in dropped {
            self.raise(&mut contents.words, hash, count);
        }
    }

    fn forget(&self, contents: &mut Contents, hash: u64) {
        if let Some(count) = contents.table.forget(hash) {
            self.raise(&mut contents.words, hash, count);
        }
    }

    fn is_valid(&self, contents: &Contents) -> bool {
        let counters = &contents.words.get()[..contents.width as usize * self.rows.depth];
        contents.totals.removed == 0 && packed::are_valid(counters, contents.totals.volume())
    }
}
