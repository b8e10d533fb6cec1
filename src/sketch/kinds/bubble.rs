//! `bubble`: Bubble Sketch, for top-k. Two arrays of [`bucket`]s, each with five slots in falling order of count.
//!
//! A key has one bucket in each array, and rises through the slots as its count grows. One that finds no room
//! lowers the smallest count there instead. Errors go both ways, and there are no bounds: a key loses what it had
//! when it is pushed out, and gains from keys with its fingerprint until it reaches the first slot.
//!
//! Beyond the paper, a key whose counter is full wears down the slot that blocks it, so that one that turns heavy
//! late gets in; and the keys in first slots are offered to the key table, which holds their text. For speed, of
//! each 128 arrivals those of keys in first slots are counted before the others.

mod bucket;

use crate::sketch::parts::chunk::{self, Chunk, MAX_CHUNK};
use crate::sketch::parts::kernel::{Cpu, prefetch_all};
use crate::sketch::parts::key_table::Entry;
use crate::sketch::parts::words::{Pause, pausing};
use crate::sketch::parts::{Columns, Contents, Counting, Dimensions, Estimate, Input, Route, Totals};
use bucket::{Bucket, Key};

/// The two arrays are the sketch's rows.
pub const DEPTH: u32 = 2;
/// The words of one bucket.
pub const MIN_WIDTH: u32 = 2;

pub fn counting(Dimensions { width, seed, .. }: Dimensions) -> Box<dyn Counting> {
    Box::new(Bubble { buckets: width / 2, seed })
}

struct Bubble {
    /// The buckets in each of the two arrays.
    buckets: u32,
    seed: u64,
}

impl Bubble {
    /// A key's bucket in the second array follows from that in the first and its fingerprint, and the other way round.
    #[inline(always)]
    fn pair(&self, first: u32, key: Key) -> [usize; 2] {
        let second =
            first + if self.buckets > 0xff { key.fingerprint() } else { key.fingerprint() % self.buckets };
        [first as usize, (self.buckets + second.min(second.wrapping_sub(self.buckets))) as usize]
    }

    #[inline(always)]
    fn locate(&self, hash: u64) -> ([usize; 2], Key) {
        let key = Key::Id(hash as u32);
        (self.pair((((hash >> 32) * u64::from(self.buckets)) >> 32) as u32, key), key)
    }

    fn pair_of(&self, bucket: usize, key: Key) -> [usize; 2] {
        let first = match (bucket as u32).checked_sub(self.buckets) {
            Some(second) => (second + self.buckets - key.fingerprint() % self.buckets) % self.buckets,
            None => bucket as u32,
        };
        self.pair(first, key)
    }

    fn read(&self, words: &[u64], hash: u64) -> i64 {
        let (pair, key) = self.locate(hash);
        bucket::count(pair.map(|at| buckets(words)[at]), key)
    }
}

/// A row of an odd width has a word to spare, which lies at the very end.
#[inline(always)]
fn buckets(words: &[u64]) -> &[Bucket] {
    words.as_chunks().0
}

/// Whether the key table must hear that a count rose by `weight`. Far above the bar, a count that lags a little
/// keeps its key just as safe, and most arrivals are spared the look-up.
#[inline(always)]
fn is_news(count: i64, weight: i64, bar: i64) -> bool {
    let is_near = count / 2 < bar;
    (count > bar) & (is_near | ((count ^ (count - weight)) > bar / 8))
}

impl Counting for Bubble {
    fn insert(&self, contents: &mut Contents, Input { batch, .. }: Input<'_>, _after: Totals) {
        let Contents { words, table, .. } = contents;
        let mut pairs = [[0; 2]; MAX_CHUNK];
        Cpu::best().run(
            #[inline(always)]
            |_| {
                chunk::for_each_chunk(
                    batch,
                    self.seed,
                    2,
                    #[inline(always)]
                    |Chunk { hashes, weights, keys, .. }| {
                        let pairs = &mut pairs[..hashes.len()];
                        for (pair, &hash) in pairs.iter_mut().zip(hashes) {
                            *pair = self.locate(hash).0;
                        }
                        prefetch_all(words.get(), pairs.as_flattened().iter().map(|&at| 2 * at));
                        let touched = pairs.as_flattened().iter().flat_map(|&at| [2 * at, 2 * at + 1]);
                        let all = words.edit(touched).as_chunks_mut().0;
                        // Whether a key is in a first slot is a coin toss, so those go first, and nothing branches on it.
                        let (mut counts, mut others, mut len) = ([0; MAX_CHUNK], [0u8; MAX_CHUNK], 0);
                        for (index, ((&pair, &hash), &weight)) in
                            pairs.iter().zip(hashes).zip(weights).enumerate()
                        {
                            counts[index % MAX_CHUNK] = bucket::add_to_first(all, pair, hash as u32, weight);
                            others[len % MAX_CHUNK] = index as u8;
                            len += usize::from(counts[index % MAX_CHUNK] == 0);
                        }
                        for index in others[..len].iter().map(|&index| usize::from(index)) {
                            counts[index] =
                                bucket::add(all, pairs[index], hashes[index] as u32, weights[index]);
                        }
                        let (bar, mut news, mut len) = (table.bar(), others, 0);
                        for (index, (&count, &weight)) in counts.iter().zip(weights).enumerate() {
                            news[len % MAX_CHUNK] = index as u8;
                            len += usize::from(is_news(count, weight, bar));
                        }
                        for index in news[..len].iter().map(|&index| usize::from(index)) {
                            table.note(Entry::new(&keys[index], hashes[index], counts[index]));
                        }
                    },
                );
            },
        );
    }

    fn answer(&self, contents: &Contents, hashes: &[u64], _routes: &[Route], out: &mut Columns) {
        let estimates = hashes.iter().map(|&hash| self.read(contents.words.get(), hash));
        out.extend(estimates.map(|estimate| Estimate {
            estimate,
            lower: None,
            upper: None,
            degraded: false,
        }));
    }

    /// The source's slots arrive as weighted keys, those with ids first.
    fn merge(
        &self,
        contents: &mut Contents,
        source: &Contents,
        weight: i64,
        _after: Totals,
        pause: Pause<'_>,
    ) {
        let ours = contents.words.edit_all().as_chunks_mut().0;
        for slots in [0..1, 1..bucket::SLOTS] {
            for (at, &theirs) in
                pausing(buckets(source.words.get())[..2 * self.buckets as usize].iter().enumerate(), pause)
            {
                for &(key, count) in
                    bucket::unpack(theirs)[slots.clone()].iter().filter(|(_, count)| *count > 0)
                {
                    bucket::place(ours, self.pair_of(at, key), key, count * weight);
                }
            }
        }
        let merged_count = |entry: Entry<'_>| self.read(contents.words.get(), entry.hash);
        contents.table = contents.table.merged(&source.table, weight, merged_count, |_, _| {});
    }

    /// Weight is moved and lost, but never made.
    fn is_valid(&self, contents: &Contents) -> bool {
        let counts = buckets(contents.words.get()).iter().flat_map(|&bucket| bucket::unpack(bucket));
        let weight: u128 = counts.map(|(_, count)| u128::from(count as u64)).sum();
        contents.totals.removed == 0 && weight <= contents.totals.added.into()
    }
}
