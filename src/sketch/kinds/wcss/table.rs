//! The entries and records, and the index that finds an entry by its key's hash.

use std::marker::PhantomData;
use std::ops::Range;

use crate::sketch::parts::Words;

/// One key's entry.
#[derive(Clone, Copy)]
pub struct Counts {
    pub hash: u64,
    /// The key's count in this frame, including the floor at which it came in.
    pub count: u64,
    /// The key's count in the previous frame, less the steps that have expired.
    pub older: u64,
}

/// A count passed a multiple of the step at this position, and `steps - 1` more, each a step later.
#[derive(Clone, Copy)]
pub struct Record {
    pub hash: u64,
    pub position: u64,
    pub steps: u64,
}

/// A hash and two numbers, neither above the window.
pub trait Row {
    fn from_parts(parts: [u64; 3]) -> Self;
    fn parts(self) -> [u64; 3];
}

impl Row for Counts {
    fn from_parts([hash, count, older]: [u64; 3]) -> Self {
        Self { hash, count, older }
    }

    fn parts(self) -> [u64; 3] {
        [self.hash, self.count, self.older]
    }
}

impl Row for Record {
    fn from_parts([hash, position, steps]: [u64; 3]) -> Self {
        Self { hash, position, steps }
    }

    fn parts(self) -> [u64; 3] {
        [self.hash, self.position, self.steps]
    }
}

/// The two numbers share a word, the first in its low half, unless the window needs more than 32 bits.
pub fn row_words(window: u64) -> usize {
    if window <= u32::MAX.into() { 2 } else { 3 }
}

#[derive(Clone, Copy)]
pub struct List<R> {
    first: usize,
    row_words: usize,
    row: PhantomData<R>,
}

impl<R: Row> List<R> {
    pub fn new(first: usize, window: u64) -> Self {
        Self { first, row_words: row_words(window), row: PhantomData }
    }

    #[inline]
    pub fn get(self, words: &[u64], at: usize) -> R {
        R::from_parts(match words[self.first + at * self.row_words..][..self.row_words] {
            [hash, both] => [hash, both & u64::from(u32::MAX), both >> 32],
            ref parts => [parts[0], parts[1], parts[2]],
        })
    }

    #[inline]
    pub fn put(self, words: &mut Words, at: usize, row: R) {
        let (start, parts) = (self.first + at * self.row_words, row.parts());
        match &mut words.edit(start..start + self.row_words)[start..start + self.row_words] {
            [hash, both] => (*hash, *both) = (parts[0], parts[1] | parts[2] << 32),
            wide => wide.copy_from_slice(&parts),
        }
    }
}

/// Entries in the order that they came, and after them an index of 32-bit slots, each 0 or an entry's number plus 1.
#[derive(Clone, Copy)]
pub struct Table {
    entries: List<Counts>,
    index: usize,
    pub capacity: usize,
}

impl Table {
    pub fn new(first: usize, capacity: usize, window: u64) -> Self {
        Self { entries: List::new(first, window), index: first + capacity * row_words(window), capacity }
    }

    /// At least a quarter of the slots stay empty.
    pub fn end(self) -> usize {
        self.index + (2 * self.capacity).div_ceil(3)
    }

    #[inline]
    pub fn get(self, words: &[u64], at: usize) -> Counts {
        self.entries.get(words, at)
    }

    /// The hash must stay the same.
    #[inline]
    pub fn put(self, words: &mut Words, at: usize, entry: Counts) {
        self.entries.put(words, at, entry);
    }

    /// The first slot of the hash that is empty or `is_wanted`, and the entry in it. Each probe mixes the whole hash
    /// again, so that nobody can choose keys that share a long run.
    #[inline]
    fn probe(
        self,
        words: &[u64],
        mut hash: u64,
        is_wanted: impl Fn(usize) -> bool,
    ) -> (usize, Option<usize>) {
        let slots: &[u32] = bytemuck::cast_slice(&words[self.index..self.end()]);
        loop {
            hash = hash.wrapping_mul(0x5851_f42d_4c95_7f2d).wrapping_add(1);
            let slot = (((hash >> 32) * slots.len() as u64) >> 32) as usize;
            let entry = (slots[slot] as usize).checked_sub(1);
            if entry.is_none_or(&is_wanted) {
                return (slot, entry);
            }
        }
    }

    #[inline]
    fn set_slot(self, words: &mut Words, slot: usize, value: usize) {
        let at = self.index + slot / 2;
        bytemuck::cast_slice_mut(&mut words.edit(at..at + 1)[at..at + 1])[slot % 2] = value as u32;
    }

    #[inline]
    pub fn find(self, words: &[u64], hash: u64) -> Option<usize> {
        self.probe(words, hash, |at| self.get(words, at).hash == hash).1
    }

    /// `len` is how many entries there are.
    #[inline]
    pub fn push(self, words: &mut Words, len: usize, entry: Counts) {
        self.put(words, len, entry);
        self.set_slot(words, self.probe(words.get(), entry.hash, |_| false).0, len + 1);
    }

    /// Replaces or drops each of the last entries, and returns how many the table then has.
    pub fn retain(
        self,
        words: &mut Words,
        last: Range<usize>,
        successor: impl Fn(&[u64], usize, Counts) -> Option<Counts>,
    ) -> usize {
        // Taken out latest first, they leave the index as it was before they came.
        for at in last.clone().rev() {
            let (slot, _) = self.probe(words.get(), self.get(words.get(), at).hash, |found| found == at);
            self.set_slot(words, slot, 0);
        }
        let mut len = last.start;
        for at in last {
            if let Some(entry) = successor(words.get(), at, self.get(words.get(), at)) {
                self.push(words, len, entry);
                len += 1;
            }
        }
        len
    }

    /// The count of the entry that is `rank`-th heaviest, from 1; or 0 if there are fewer. It is found byte by byte,
    /// which needs no memory.
    pub fn count_at_rank(self, words: &[u64], entries: Range<usize>, mut rank: usize) -> u64 {
        if entries.len() < rank {
            return 0;
        }
        let counts = entries.map(|at| self.get(words, at).count);
        let bytes = (u64::BITS - counts.clone().max().unwrap_or(0).leading_zeros()).div_ceil(8);
        (0..bytes).rev().fold(0, |higher, byte| {
            let mut histogram = [0u32; 256];
            for count in counts.clone().map(|count| count >> (8 * byte)).filter(|count| count >> 8 == higher)
            {
                histogram[count as u8 as usize] += 1;
            }
            let mut value = 255;
            while let Some(rest @ 1..) = rank.checked_sub(histogram[value] as usize) {
                (rank, value) = (rest, value - 1);
            }
            higher << 8 | value as u64
        })
    }

    /// Whether the index is what pushing these entries, all with different hashes, gives.
    pub fn is_indexed(self, words: &[u64], len: usize) -> bool {
        let slots: &[u32] = bytemuck::cast_slice(&words[self.index..self.end()]);
        let is_in_place = |at: usize| {
            let hash = self.get(words, at).hash;
            self.probe(words, hash, |found| found >= at || self.get(words, found).hash == hash).1 == Some(at)
        };
        slots.iter().filter(|&&slot| slot != 0).count() == len && (0..len).all(is_in_place)
    }
}
