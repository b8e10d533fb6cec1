//! `compact`'s counters without a key table, for a sketch that keeps its lists in another way.

use super::{Compact, DEFAULT_DEPTH};
use crate::sketch::parts::chunk;
use crate::sketch::parts::kernel::{Cpu, prefetch_all};
use crate::sketch::parts::key_table::Entry;
use crate::sketch::parts::noise::{ListNoise, Noise};
use crate::sketch::parts::packed::{KeyCounters, read_key};
use crate::sketch::parts::rows::{MAX_DEPTH, Place, Rows};
use crate::sketch::parts::{Contents, Dimensions, Words};

/// No counter is raised above its pane's total weight, which must already include what is added.
#[derive(Clone)]
pub struct Counters(Compact);

/// Raises one key's counters to its smallest one plus the weight, and returns that smallest one. `ROWS` is at least the depth.
#[inline(always)]
fn add_at<const ROWS: usize>(
    cpu: Cpu,
    words: &mut Words,
    rows: Rows,
    hash: u64,
    (weight, most): (i64, i64),
) -> i64 {
    let counters = KeyCounters::<ROWS>::read(cpu, words.get(), rows, hash);
    counters.raise(cpu, words.edit(counters.cells()), counters.least.saturating_add(weight).min(most));
    counters.least
}

impl Counters {
    pub fn new(dimensions: Dimensions) -> Self {
        Self(Compact::new(dimensions))
    }

    pub fn depth(&self) -> u32 {
        self.0.rows.depth as u32
    }

    /// Counts at most one chunk of keys, also as distinct keys. `counts` gets what each reads once its own weight is in.
    pub fn add_all(&self, contents: &mut Contents, hashes: &[u64], weights: &[i64], counts: &mut [i64]) {
        let rows = self.0.rows;
        Cpu::best().run(
            #[inline(always)]
            |cpu| match rows.depth {
                DEFAULT_DEPTH => {
                    let rows = Rows { depth: DEFAULT_DEPTH, ..rows };
                    Self::add_chunk::<DEFAULT_DEPTH>(cpu, rows, contents, hashes, weights, counts)
                }
                _ => Self::add_chunk::<MAX_DEPTH>(cpu, rows, contents, hashes, weights, counts),
            },
        );
    }

    #[inline(always)]
    fn add_chunk<const ROWS: usize>(
        cpu: Cpu,
        rows: Rows,
        Contents { words, distinct, totals, .. }: &mut Contents,
        hashes: &[u64],
        weights: &[i64],
        counts: &mut [i64],
    ) {
        prefetch_all(words.get(), rows.places(hashes).map(Place::cell));
        distinct.add_all(hashes, Some(weights));
        for ((&hash, &weight), count) in hashes.iter().zip(weights).zip(counts) {
            *count = add_at::<ROWS>(cpu, words, rows, hash, (weight, totals.net())).saturating_add(weight);
        }
    }

    pub fn prefetch(&self, contents: &Contents, hash: u64) {
        prefetch_all(
            contents.words.get(),
            (0..self.0.rows.depth).map(|row| self.0.rows.place(hash, row).cell()),
        );
    }

    /// Counts one key, and returns what it read before.
    pub fn add(&self, Contents { words, totals, .. }: &mut Contents, hash: u64, weight: i64) -> i64 {
        let (rows, amounts) = (self.0.rows, (weight, totals.net()));
        Cpu::best().run(
            #[inline(always)]
            |cpu| match rows.depth {
                DEFAULT_DEPTH => {
                    add_at::<DEFAULT_DEPTH>(cpu, words, Rows { depth: DEFAULT_DEPTH, ..rows }, hash, amounts)
                }
                _ => add_at::<MAX_DEPTH>(cpu, words, rows, hash, amounts),
            },
        )
    }

    /// Makes the key read at least `count`.
    pub fn raise(&self, contents: &mut Contents, hash: u64, count: i64) {
        contents.change(contents.totals, |contents| self.0.raise(&mut contents.words, hash, count));
    }

    pub fn read(&self, contents: &Contents, hash: u64) -> i64 {
        read_key(Cpu::PORTABLE, contents.words.get(), self.0.rows, hash)
    }

    pub fn read_all(&self, contents: &Contents, hashes: &[u64], readings: &mut [i64]) {
        let len = chunk::chunk_len(self.depth());
        for (hashes, readings) in hashes.chunks(len).zip(readings.chunks_mut(len)) {
            self.0.read_chunk(contents, hashes, readings);
        }
    }

    /// The same counters in a pane that has a width of its own.
    fn sized_for(&self, contents: &Contents) -> Compact {
        Compact {
            rows: Rows { columns: contents.width, ..self.0.rows },
            keeps_certain_counts: true,
            ..self.0
        }
    }

    pub fn noise(&self, contents: &Contents) -> Noise {
        self.sized_for(contents).noise(contents)
    }

    /// The lower bound of a key that is listed in this pane, with this count and this much of it certain.
    pub fn listed_lower(&self, contents: &Contents, count: i64, certain: i64) -> i64 {
        certain.max(count.saturating_sub(self.sized_for(contents).noise_of_listed(contents)))
    }

    /// Whether the key would push another off the pane's list only by weight that collisions may have given it.
    pub fn is_doubtful(&self, contents: &mut Contents, entry: Entry<'_>) -> bool {
        self.sized_for(contents).is_doubtful(&mut contents.table, &contents.words, entry, contents.totals)
    }

    /// How much too high a key may read that is listed for reading highest among `most_keys`.
    pub fn list_noise(&self, contents: &Contents, most_keys: u64) -> i64 {
        self.0.list_noise(contents, most_keys, ListNoise::MANY_SAMPLES).too_high
    }
}
