//! What the linear kinds share: rows of counters to which weights are simply added.
//!
//! A sketch sized by memory keeps two 32-bit counters in each word for as long as its absolute weights add
//! up to less than 2^31, when none can overflow. Then each pair is summed into one 64-bit counter, which is
//! exactly the sketch of half the width. As that moment depends on the totals alone, the counters depend
//! only on what was counted, in whatever order and through whatever merges.

use std::marker::PhantomData;

use super::chunk::{self, Chunk, MAX_CHUNK};
use super::counting::Multiplying;
use super::kernel::{Cpu, prefetch_all};
use super::key_table::Entry;
use super::noise::{self, ListNoise, Noise};
use super::rows::{MAX_PLACES, Place, Rows};
use super::{
    Batch, Columns, Contents, Counting, Dimensions, InnerProduct, Input, KeyTable, Pause, Route, Totals,
    words,
};

/// The chance that may be spent on a heavy key having no cell of its own, in which it would show.
const HIDING_RISK: f64 = 1e-4;

/// What tells one linear kind from another.
pub(crate) trait Estimator: Send + Sync + 'static {
    /// Whether each row gives a key a sign.
    const SIGNED: bool;

    /// `risk` is the chance that bounds may fail.
    fn new(depth: u32, risk: f64) -> Self;

    /// Turns the keys' readings, row after row, into their estimates.
    fn combine(readings: &[i64], estimates: &mut [i64]);

    /// `cells_at(n)` is the nth fixed sample of the cells.
    fn noise(&self, totals: Totals, cells_at: impl Fn(usize) -> noise::Sample) -> Noise;

    /// The chance that an estimate is too high by more than a level that this share of the cells exceeds.
    fn failure(share: f64, depth: u32) -> f64;

    /// Turns the rows' dot products into the inner product.
    fn inner_product(products: &mut [i128], columns: u32, totals: [Totals; 2]) -> InnerProduct;
}

pub(crate) fn counting<E: Estimator>(shape: Dimensions) -> Box<dyn Counting> {
    Box::new(Linear { shape, estimator: E::new(shape.depth, shape.risk()) })
}

struct Linear<E> {
    shape: Dimensions,
    estimator: E,
}

trait Cell: bytemuck::Pod + Into<i64> {
    const PER_WORD: usize = 8 / size_of::<Self>();

    /// The totals guarantee that the value fits.
    fn narrow(value: i64) -> Self;
}

impl Cell for i32 {
    #[inline(always)]
    fn narrow(value: i64) -> Self {
        value as i32
    }
}

impl Cell for i64 {
    #[inline(always)]
    fn narrow(value: i64) -> Self {
        value
    }
}

/// The batch kernels for one cell size.
struct Grid<C, E> {
    rows: Rows,
    types: PhantomData<(C, E)>,
}

impl<C: Cell, E: Estimator> Grid<C, E> {
    fn new(shape: &Dimensions) -> Self {
        Self {
            rows: Rows { columns: shape.width * C::PER_WORD as u32, depth: shape.depth as usize },
            types: PhantomData,
        }
    }

    #[inline(always)]
    fn sign(place: Place) -> i64 {
        if E::SIGNED { place.sign() } else { 1 }
    }

    #[inline(always)]
    fn locate<'a>(&self, words: &[u64], hashes: &[u64], buffer: &'a mut [Place; MAX_PLACES]) -> &'a [Place] {
        let places = self.rows.locate(hashes, buffer);
        prefetch_all(words, places.iter().map(|place| place.cell() / C::PER_WORD));
        places
    }

    fn insert(&self, shape: &Dimensions, contents: &mut Contents, batch: &Batch) {
        let mut buffer = [Place::default(); MAX_PLACES];
        let (mut readings, mut estimates) = ([0; MAX_PLACES], [0; MAX_CHUNK]);
        Cpu::best().run(
            #[inline(always)]
            |_| {
                chunk::for_each_chunk(
                    batch,
                    shape.seed,
                    shape.depth,
                    #[inline(always)]
                    |chunk| {
                        let len = chunk.hashes.len();
                        let places = self.locate(contents.words.get(), chunk.hashes, &mut buffer);
                        let words =
                            contents.words.edit(places.iter().map(|place| place.cell() / C::PER_WORD));
                        let cells: &mut [C] = bytemuck::cast_slice_mut(words);
                        for (places, readings) in places.chunks(len).zip(readings.chunks_mut(len)) {
                            for ((&place, reading), &weight) in places.iter().zip(readings).zip(chunk.weights)
                            {
                                let cell = &mut cells[place.cell()];
                                let value = (*cell).into() + Self::sign(place) * weight;
                                *cell = C::narrow(value);
                                *reading = Self::sign(place) * value;
                            }
                        }
                        if shape.top_k > 0 {
                            E::combine(&readings[..places.len()], &mut estimates[..len]);
                            list_heavy_keys(&mut contents.table, &chunk, &estimates[..len]);
                        }
                    },
                );
            },
        );
    }

    fn read(&self, words: &[u64], hashes: &[u64], estimates: &mut [i64]) {
        Cpu::best().run(
            #[inline(always)]
            |_| {
                let (mut buffer, mut readings) = ([Place::default(); MAX_PLACES], [0; MAX_PLACES]);
                let places = self.locate(words, hashes, &mut buffer);
                let cells: &[C] = bytemuck::cast_slice(words);
                for (reading, &place) in readings.iter_mut().zip(places) {
                    *reading = Self::sign(place) * cells[place.cell()].into();
                }
                E::combine(&readings[..places.len()], estimates);
            },
        );
    }

    /// The most that any cell would read for a key in it, apart from the cells of these keys.
    fn highest_reading_beside(&self, words: &[u64], hashes: &[u64]) -> i64 {
        let cells: &[C] = bytemuck::cast_slice(words);
        let cells_of = |&hash: &u64| (0..self.rows.depth).map(move |row| self.rows.place(hash, row).cell());
        let mut skipped: Vec<usize> = hashes.iter().flat_map(cells_of).chain([cells.len()]).collect();
        skipped.sort_unstable();
        skipped.dedup();
        let reading = |&cell: &C| if E::SIGNED { cell.into().abs() } else { cell.into() };
        let (mut highest, mut start) = (0, 0);
        for end in skipped {
            highest = cells[start..end].iter().map(reading).fold(highest, i64::max);
            start = end + 1;
        }
        highest
    }

    fn sample(&self, words: &[u64], number: usize) -> noise::Sample {
        let cells: &[C] = bytemuck::cast_slice(words);
        noise::sample(self.rows, number, |place| cells[place.cell()].into())
    }
}

/// Brings the key table up to date with a chunk's estimates.
#[inline(always)]
fn list_heavy_keys(table: &mut KeyTable, chunk: &Chunk<'_>, estimates: &[i64]) {
    // A negative weight may lower a listed key, and with it the bar.
    let bar =
        if chunk.weights.iter().fold(0, |all, weight| all | weight) < 0 { i64::MIN } else { table.bar() };
    // Picked out without a branch, as on a skewed stream it would be a coin toss.
    let (mut notable, mut len) = ([0u8; MAX_CHUNK], 0);
    for (index, &estimate) in estimates.iter().enumerate() {
        notable[len % MAX_CHUNK] = index as u8;
        len += usize::from(estimate > bar);
    }
    for index in notable[..len].iter().map(|&index| usize::from(index)) {
        let (hash, count) = (chunk.hashes[index], estimates[index]);
        if let Some(slot) = table.find(hash) {
            table.set(slot, count);
        } else if count > table.bar() && chunk.weights[index] > 0 {
            table.offer(Entry::new(&chunk.keys[index], hash, count), |_| {});
        }
    }
}

fn halves(word: u64) -> [i64; 2] {
    bytemuck::cast::<u64, [i32; 2]>(word).map(i64::from)
}

/// A word's value as one counter.
fn whole(word: u64, is_split: bool) -> i64 {
    if is_split { halves(word).iter().sum() } else { word as i64 }
}

/// Whether no 32-bit counter can have overflowed.
pub(crate) fn fits_in_halves(totals: Totals) -> bool {
    totals.volume() <= i32::MAX as u64
}

pub(crate) fn join_halves(words: &mut [u64]) {
    words.iter_mut().filter(|word| **word != 0).for_each(|word| *word = whole(*word, true) as u64);
}

/// Each side comes with whether its words are split, and ours are only if theirs are.
pub(crate) fn add_all(
    (ours, is_split): (&mut [u64], bool),
    (theirs, are_split): (&[u64], bool),
    weight: i64,
    pause: Pause<'_>,
) {
    words::in_blocks(ours, theirs, pause, |ours, theirs| {
        for (ours, &theirs) in ours.iter_mut().zip(theirs) {
            *ours = if is_split {
                let (ours, theirs) = (halves(*ours), halves(theirs));
                bytemuck::cast([0, 1].map(|half| (ours[half] + weight * theirs[half]) as i32))
            } else {
                (*ours as i64 + weight * whole(theirs, are_split)) as u64
            };
        }
    });
}

/// Like [`add_all`], where their width is a whole multiple of ours. Each of our counters then stands for a run of theirs.
fn add_folded(
    (ours, is_split): (&mut [u64], bool),
    (theirs, are_split): (&[u64], bool),
    weight: i64,
    pause: Pause<'_>,
) {
    let multiple = theirs.len() / ours.len();
    for (word, run) in words::pausing(ours.iter_mut().zip(theirs.chunks(multiple)), pause) {
        if is_split {
            let sum = |cells: &[i32]| cells.iter().copied().map(i64::from).sum::<i64>();
            let (ours, (first, second)) = (halves(*word), bytemuck::cast_slice(run).split_at(multiple));
            *word = bytemuck::cast(
                [ours[0] + weight * sum(first), ours[1] + weight * sum(second)].map(|half| half as i32),
            );
        } else {
            *word =
                (*word as i64 + weight * run.iter().map(|&word| whole(word, are_split)).sum::<i64>()) as u64;
        }
    }
}

/// Each weight went to one cell of a row, so a row's magnitudes add up to the volume at most.
pub(crate) fn are_valid(words: &[u64], width: u32, is_split: bool, volume: u64) -> bool {
    let magnitude = |&word: &u64| match is_split {
        true => halves(word).iter().map(|half| half.unsigned_abs()).sum(),
        false => (word as i64).unsigned_abs(),
    };
    words.chunks(width as usize).all(|row| row.iter().map(magnitude).fold(0, u64::saturating_add) <= volume)
}

impl<E: Estimator> Linear<E> {
    fn is_split(&self, totals: Totals) -> bool {
        self.shape.sized_by_memory && fits_in_halves(totals)
    }

    fn make_room(&self, contents: &mut Contents, after: Totals) {
        if self.is_split(contents.totals) && !self.is_split(after) {
            join_halves(contents.words.edit_all());
        }
    }

    fn sample(&self, contents: &Contents, number: usize) -> noise::Sample {
        match self.is_split(contents.totals) {
            true => Grid::<i32, E>::new(&self.shape).sample(contents.words.get(), number),
            false => Grid::<i64, E>::new(&self.shape).sample(contents.words.get(), number),
        }
    }

    fn columns(&self, totals: Totals) -> f64 {
        f64::from(self.shape.width) * if self.is_split(totals) { 2.0 } else { 1.0 }
    }

    fn noise(&self, contents: &Contents) -> Noise {
        contents.noise.of(0, || self.estimator.noise(contents.totals, |number| self.sample(contents, number)))
    }

    fn estimate(&self, contents: &Contents, hash: u64) -> i64 {
        let mut estimate = [0];
        self.read_words(contents.words.get(), contents.totals, &[hash], &mut estimate);
        estimate[0]
    }

    fn read_words(&self, words: &[u64], totals: Totals, hashes: &[u64], estimates: &mut [i64]) {
        match self.is_split(totals) {
            true => Grid::<i32, E>::new(&self.shape).read(words, hashes, estimates),
            false => Grid::<i64, E>::new(&self.shape).read(words, hashes, estimates),
        }
    }
}

impl<E: Estimator> Counting for Linear<E> {
    fn insert(&self, contents: &mut Contents, Input { batch, .. }: Input<'_>, after: Totals) {
        self.make_room(contents, after);
        match self.is_split(after) {
            true => Grid::<i32, E>::new(&self.shape).insert(&self.shape, contents, batch),
            false => Grid::<i64, E>::new(&self.shape).insert(&self.shape, contents, batch),
        }
    }

    fn answer(&self, contents: &Contents, hashes: &[u64], _routes: &[Route], out: &mut Columns) {
        let read =
            |readings: &mut [i64]| self.read_words(contents.words.get(), contents.totals, hashes, readings);
        self.noise(contents).answer(contents.totals, hashes.len(), read, out);
    }

    fn read(&self, contents: &Contents, hashes: &[u64], _routes: &[Route], estimates: &mut [i64]) {
        self.read_words(contents.words.get(), contents.totals, hashes, estimates);
    }

    fn answer_listed(&self, contents: &Contents, hashes: &[u64], _routes: &[Route], out: &mut Columns) {
        let list = ListNoise {
            failures: self.shape.failures_in_list(),
            cells_in_row: self.columns(contents.totals),
            volume: contents.totals.volume(),
            most_samples: ListNoise::MANY_SAMPLES,
        };
        let too_high = list.level(
            |share| E::failure(share, self.shape.depth),
            |number| self.sample(contents, number).map(i64::abs),
        );
        let read = |readings: &mut [i64]| self.read(contents, hashes, &[], readings);
        Noise { too_high, ..self.noise(contents) }.answer(contents.totals, hashes.len(), read, out);
    }

    fn too_low(&self, contents: &Contents) -> i64 {
        self.noise(contents).too_low
    }

    /// It takes a pass over all counters.
    ///
    /// An unlisted key shows in each of its cells that it does not share with a listed key. So the cells of the heaviest
    /// listed keys are left out, but only so many that a key is most unlikely to have all its cells among them.
    fn highest_unlisted(&self, contents: &Contents) -> i64 {
        let (words, is_split) = (contents.words.get(), self.is_split(contents.totals));
        let columns = self.columns(contents.totals);
        let may_skip = |&keys: &u32| noise::power(f64::from(keys) / columns, self.shape.depth) <= HIDING_RISK;
        let Some(most) = (1..=self.shape.top_k).take_while(may_skip).last() else {
            // In so few counters two keys may well cancel each other in every row.
            return i64::MAX;
        };
        let ranked = contents.table.entries().map(|entry| (self.estimate(contents, entry.hash), entry.hash));
        let mut ranked: Vec<_> = ranked.filter(|&(estimate, _)| estimate > 0).collect();
        ranked.sort_unstable();
        let heaviest: Vec<u64> = ranked.iter().rev().take(most as usize).map(|&(_, hash)| hash).collect();
        match is_split {
            true => Grid::<i32, E>::new(&self.shape).highest_reading_beside(words, &heaviest),
            false => Grid::<i64, E>::new(&self.shape).highest_reading_beside(words, &heaviest),
        }
    }

    fn merge(
        &self,
        contents: &mut Contents,
        source: &Contents,
        weight: i64,
        after: Totals,
        pause: Pause<'_>,
    ) {
        self.make_room(contents, after);
        let ours = (contents.words.edit_all(), self.is_split(after));
        let theirs = (source.words.get(), self.is_split(source.totals));
        match ours.0.len() == theirs.0.len() {
            true => add_all(ours, theirs, weight, pause),
            false => add_folded(ours, theirs, weight, pause),
        }
        let merged_count = |Entry { hash, .. }: Entry<'_>| {
            let mut estimate = [0];
            self.read_words(contents.words.get(), after, &[hash], &mut estimate);
            estimate[0]
        };
        contents.table = contents.table.merged(&source.table, weight, merged_count, |_, _| {});
    }

    fn multiplying(&self) -> Option<&dyn Multiplying> {
        Some(self)
    }

    fn is_valid(&self, contents: &Contents) -> bool {
        are_valid(
            contents.words.get(),
            self.shape.width,
            self.is_split(contents.totals),
            contents.totals.volume(),
        )
    }
}

impl<E: Estimator> Multiplying for Linear<E> {
    fn dot(&self, left: &[u64], right: &[u64], totals: [Totals; 2]) -> i128 {
        let splits = totals.map(|totals| self.is_split(totals));
        let product = |(&left, &right): (&u64, &u64)| match splits {
            [true, true] => halves(left)
                .into_iter()
                .zip(halves(right))
                .map(|(left, right)| i128::from(left * right))
                .sum(),
            _ => i128::from(whole(left, splits[0])) * i128::from(whole(right, splits[1])),
        };
        left.iter().zip(right).map(product).sum()
    }

    fn inner_product(&self, products: &mut [i128], totals: [Totals; 2]) -> InnerProduct {
        let both_split = totals.into_iter().all(|totals| self.is_split(totals));
        E::inner_product(products, self.shape.width << u32::from(both_split), totals)
    }
}
