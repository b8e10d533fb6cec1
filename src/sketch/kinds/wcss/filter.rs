//! The Bloom filter of the keys that `lwcss` has skipped in a frame. A key sets two bits of one word.
//!
//! It lies in the frame's list of records, which has room for the worst case and is far from full where most keys
//! are light. A word that a record has taken holds every key. Any other names its frame in its top eight bits, so a
//! new frame need clear nothing. Stale bits that pass for current are false positives, which only have an arrival
//! counted after all.

use std::ops::Range;

use crate::sketch::parts::Words;

const BITS: u64 = 56;

pub struct Filter {
    pub words: Range<usize>,
    /// The first word that no record has taken.
    pub free: usize,
    pub frame: u64,
}

impl Filter {
    /// The key's word with its bits set, unless they were set already.
    #[inline]
    fn with(&self, words: &[u64], hash: u64) -> Option<(usize, u64)> {
        let at = self.words.start + (((hash >> 32) * self.words.len() as u64) >> 32) as usize;
        let (empty, bit) = (!self.frame << BITS, |piece: u64| 1 << (((piece & 0xffff) * BITS) >> 16));
        let word = if (words[at] ^ empty) >> BITS == 0 { words[at] } else { empty };
        Some((at, word | bit(hash) | bit(hash >> 16))).filter(|&(_, added)| at >= self.free && added != word)
    }

    #[inline]
    pub fn holds(&self, words: &[u64], hash: u64) -> bool {
        self.with(words, hash).is_none()
    }

    /// Whether the key is new.
    #[inline]
    pub fn add(&self, words: &mut Words, hash: u64) -> bool {
        self.with(words.get(), hash).map(|(at, added)| words.edit(at..at + 1)[at] = added).is_some()
    }
}
