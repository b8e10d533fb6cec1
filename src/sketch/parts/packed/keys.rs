//! Reading keys in rows of packed counters, and adding to them by conservative update.

use std::ops::ControlFlow;

#[cfg(target_arch = "x86_64")]
use super::wide::{LANES, Plan, Wide};
use super::{Counter, SLOTS, USUAL_DEPTH};
use crate::sketch::parts::Words;
use crate::sketch::parts::kernel::{Cpu, prefetch_all};
use crate::sketch::parts::rows::{MAX_DEPTH, Rows};

/// Fewer keys than this are taken one by one.
#[cfg(target_arch = "x86_64")]
const MIN_WIDE_KEYS: usize = 4;
/// A [`Plan`] cannot lengthen a counter, which most keys need while counts are small. Once more of sixteen keys than this
/// have no plan, the rest of the chunk is added one by one.
#[cfg(target_arch = "x86_64")]
const MAX_UNPLANNED: u32 = 6;

/// One key's counters. `ROWS` is at least the depth; when equal, the loops over rows unroll.
pub struct KeyCounters<const ROWS: usize> {
    counters: [(usize, Counter); ROWS],
    depth: usize,
    pub least: i64,
}

impl<const ROWS: usize> KeyCounters<ROWS> {
    #[inline(always)]
    pub fn read(cpu: Cpu, cells: &[u64], rows: Rows, hash: u64) -> Self {
        let mut found = Self { counters: [Default::default(); ROWS], depth: rows.depth, least: i64::MAX };
        for row in 0..rows.depth {
            let place = rows.place(hash, row);
            let counter = Counter::read(cpu, cells[place.cell()], place.slot(SLOTS));
            (found.counters[row], found.least) = ((place.cell(), counter), found.least.min(counter.value));
        }
        found
    }

    #[inline(always)]
    pub fn cells(&self) -> impl Iterator<Item = usize> + Clone {
        self.counters[..self.depth].iter().map(|&(cell, _)| cell)
    }

    /// Makes the key read at least `count`. The words must not have changed since they were read.
    #[inline(always)]
    pub fn raise(&self, cpu: Cpu, cells: &mut [u64], count: i64) {
        for row in 0..self.depth {
            let (cell, counter) = self.counters[row];
            cells[cell] = counter.raise(cpu, cells[cell], count);
        }
    }
}

/// Sixteen items from `first` on, padded with default values if the slice ends sooner.
#[cfg(target_arch = "x86_64")]
#[inline(always)]
fn lanes<T: Copy + Default>(items: &[T], first: usize) -> [T; LANES] {
    match items[first..].first_chunk() {
        Some(&whole) => whole,
        None => std::array::from_fn(|lane| items.get(first + lane).copied().unwrap_or_default()),
    }
}

/// Gives each key its smallest counter.
#[inline(always)]
pub fn read_keys(cpu: Cpu, cells: &[u64], rows: Rows, hashes: &[u64], least: &mut [i64]) {
    prefetch_all(cells, rows.places(hashes).map(|place| place.cell()));
    let least = &mut least[..hashes.len()];
    #[cfg(target_arch = "x86_64")]
    if let Some(wide) = Wide::on(cpu).filter(|_| hashes.len() >= MIN_WIDE_KEYS) {
        for (first, least) in (0..).step_by(LANES).zip(least.chunks_mut(LANES)) {
            let found = wide.least(cells, rows, &lanes(hashes, first));
            match least.first_chunk_mut() {
                Some(whole) => *whole = found,
                None => least.copy_from_slice(&found[..least.len()]),
            }
        }
        return;
    }
    for (least, &hash) in least.iter_mut().zip(hashes) {
        *least = read_key(cpu, cells, rows, hash);
    }
}

/// One key's smallest counter.
#[inline(always)]
pub fn read_key(cpu: Cpu, cells: &[u64], rows: Rows, hash: u64) -> i64 {
    let mut least = i64::MAX;
    for place in (0..rows.depth).map(|row| rows.place(hash, row)) {
        least = Counter::read(cpu, cells[place.cell()], place.slot(SLOTS)).value.min(least);
    }
    least
}

/// Raises each key's counters in turn to its smallest one plus its weight, which is 1 if there are no weights.
///
/// If a key has a weight and its new count would exceed `bar`, `over_bar` is called instead, with the key's index and that
/// count. The callback may change only that key's counters, unless it returns `Break`. Returns how many keys were processed.
#[inline(always)]
pub fn add_to_keys(
    cpu: Cpu,
    (words, rows): (&mut Words, Rows),
    (hashes, weights): (&[u64], Option<&[i64]>),
    bar: i64,
    over_bar: OverBar<'_>,
) -> usize {
    prefetch_all(words.get(), rows.places(hashes).map(|place| place.cell()));
    words.edit(rows.places(hashes).map(|place| place.cell()));
    let adding = Adding { cpu, rows, hashes, weights, bar };
    let stopped = match rows.depth {
        USUAL_DEPTH => {
            Adding { rows: Rows { depth: USUAL_DEPTH, ..rows }, ..adding }.add_usual(words, over_bar)
        }
        _ => adding.add_from::<MAX_DEPTH>(0, words, over_bar),
    };
    stopped.break_value().map_or(hashes.len(), |index| index + 1)
}

type OverBar<'a> = &'a mut dyn FnMut(&mut Words, usize, i64) -> ControlFlow<()>;

/// The arguments of [`add_to_keys`]. A `Break` from its methods holds the index of the last key that was processed.
struct Adding<'a> {
    cpu: Cpu,
    rows: Rows,
    hashes: &'a [u64],
    weights: Option<&'a [i64]>,
    bar: i64,
}

impl Adding<'_> {
    #[inline(always)]
    fn add_usual(&self, words: &mut Words, over_bar: OverBar<'_>) -> ControlFlow<usize> {
        #[cfg(target_arch = "x86_64")]
        if let Some(wide) = Wide::on(self.cpu).filter(|_| self.hashes.len() >= MIN_WIDE_KEYS) {
            for first in (0..self.hashes.len()).step_by(LANES) {
                let weights = self.weights.map(|weights| lanes(weights, first));
                let plan = wide.plan(
                    words.get(),
                    self.rows.columns,
                    &lanes(self.hashes, first),
                    weights.as_ref(),
                    self.bar,
                );
                self.follow(&plan, first, words, over_bar)?;
                if plan.unplanned.count_ones() > MAX_UNPLANNED {
                    return self.add_from::<USUAL_DEPTH>(first + LANES, words, over_bar);
                }
            }
            return ControlFlow::Continue(());
        }
        self.add_from::<USUAL_DEPTH>(0, words, over_bar)
    }

    #[cfg(target_arch = "x86_64")]
    #[inline(always)]
    fn follow(
        &self,
        plan: &Plan,
        first: usize,
        words: &mut Words,
        over_bar: OverBar<'_>,
    ) -> ControlFlow<usize> {
        let (len, mut start) = (LANES.min(self.hashes.len() - first), 0);
        let mut ends = u32::from(plan.unplanned) | 1 << len;
        loop {
            let (end, cells) = (ends.trailing_zeros() as usize, words.edit(std::iter::empty()));
            for lane in start..end.min(LANES) {
                for row in 0..USUAL_DEPTH {
                    cells[plan.cells[row][lane] as usize] = plan.words[row][lane];
                }
            }
            if end == len {
                return ControlFlow::Continue(());
            }
            self.add_one::<USUAL_DEPTH>(first + end, words, over_bar)?;
            (start, ends) = (end + 1, ends & (ends - 1));
        }
    }

    #[inline(always)]
    fn add_from<const ROWS: usize>(
        &self,
        first: usize,
        words: &mut Words,
        over_bar: OverBar<'_>,
    ) -> ControlFlow<usize> {
        for index in first..self.hashes.len() {
            self.add_one::<ROWS>(index, words, over_bar)?;
        }
        ControlFlow::Continue(())
    }

    #[inline(always)]
    fn add_one<const ROWS: usize>(
        &self,
        index: usize,
        words: &mut Words,
        over_bar: OverBar<'_>,
    ) -> ControlFlow<usize> {
        let counters = KeyCounters::<ROWS>::read(self.cpu, words.get(), self.rows, self.hashes[index]);
        let weight = self.weights.map_or(1, |weights| weights[index]);
        let count = counters.least.saturating_add(weight);
        if count > self.bar && weight > 0 {
            return over_bar(words, index, count).map_break(|()| index);
        }
        counters.raise(self.cpu, words.edit(std::iter::empty()), count);
        ControlFlow::Continue(())
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;
    use crate::sketch::parts::rows::splitmix;

    /// Keys that repeat, with weights that take words to every rung.
    fn batches() -> impl Strategy<Value = Vec<(Vec<(u64, i64)>, bool)>> {
        (0u32..40).prop_flat_map(|bits| {
            let entry = (
                (0..400u64).prop_map(|key| splitmix(key * key / 400)),
                (0..=bits).prop_flat_map(|bits| 0..1i64 << bits),
            );
            prop::collection::vec((prop::collection::vec(entry, 0..100), any::<bool>()), 1..12)
        })
    }

    proptest! {
        #![proptest_config(crate::testing::seeded(150))]

        #[test]
        fn every_cpu_adds_and_reads_alike(batches in batches(), columns in 1u32..300, depth in prop_oneof![Just(3), 1..6usize], bar_bits in 0..45) {
            let (rows, all) = (Rows { columns, depth }, Vec::from_iter((0..400).map(splitmix)));
            let outcome = |cpu: Cpu| {
                let (mut words, mut turns, mut least) = (Words::zeroed(columns as usize * depth).unwrap(), Vec::new(), vec![0; 399]);
                for (entries, is_weighted) in &batches {
                    let (hashes, weights): (Vec<_>, Vec<_>) = entries.iter().copied().unzip();
                    let over_bar = &mut |words: &mut Words, index: usize, count| {
                        KeyCounters::<6>::read(cpu, words.get(), rows, hashes[index]).raise(cpu, words.edit_all(), count);
                        turns.push((index, count));
                        if count % 50 == 0 { ControlFlow::Break(()) } else { ControlFlow::Continue(()) }
                    };
                    let keys = (&hashes[..], is_weighted.then_some(&weights[..]));
                    let done = cpu.run(|cpu| add_to_keys(cpu, (&mut words, rows), keys, 1i64 << bar_bits, over_bar));
                    turns.push((done, -1));
                }
                cpu.run(|cpu| read_keys(cpu, words.get(), rows, &all[1..], &mut least));
                (words.get().to_vec(), turns, least)
            };
            for cpu in Cpu::available().skip(1) {
                prop_assert_eq!(outcome(cpu), outcome(Cpu::PORTABLE));
            }
        }
    }
}
