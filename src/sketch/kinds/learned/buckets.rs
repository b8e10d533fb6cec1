//! Unique buckets: an exact counter for each key, for as long as there is room.
//!
//! ```text
//!  63       37     36      35     0
//! | fingerprint | spilled | count |
//! ```
//!
//! A key may sit in either of two sets of eight, which fills the table evenly. A bucket is never given up, so a
//! key that has none, while one of its sets has room, has not been counted.

use crate::sketch::parts::rows::splitmix;

pub(super) const PER_SET: usize = 8;
const MAX_COUNT: u64 = (1 << 36) - 1;
/// Part of the count is in the spill partition.
const SPILLED: u64 = 1 << 36;
const FINGERPRINT_SHIFT: u32 = 37;
/// Takes up a bucket without holding a key.
const CLOSED: u64 = SPILLED;

#[derive(Clone, Copy)]
pub(super) struct Table {
    /// Its first word.
    pub first: usize,
    pub sets: u32,
}

/// All that the table knows of a key, and all that a merge can learn from it.
#[derive(Clone, Copy)]
pub(super) struct Id {
    /// The lower first.
    sets: [u32; 2],
    /// Never 0.
    fingerprint: u64,
}

impl Id {
    /// Stands for the key in the spill partition.
    #[inline(always)]
    pub fn hash(self) -> u64 {
        splitmix(u64::from(self.sets[0]) << 27 | self.fingerprint)
    }
}

#[derive(Clone, Copy, PartialEq)]
pub(super) enum Found {
    Held(usize),
    Room(usize),
    Full,
}

/// A bucket's count, and whether more of it has spilled.
#[inline(always)]
pub(super) fn open(bucket: u64) -> (i64, bool) {
    ((bucket & MAX_COUNT) as i64, bucket & SPILLED != 0)
}

/// The bucket with the weight added, and the weight that did not fit.
#[inline(always)]
pub(super) fn add(bucket: u64, id: Id, weight: i64) -> (u64, i64) {
    let taken = (weight as u64).min(MAX_COUNT - (bucket & MAX_COUNT));
    let rest = weight - taken as i64;
    ((bucket + taken) | id.fingerprint << FINGERPRINT_SHIFT | (u64::from(rest > 0) * SPILLED), rest)
}

impl Table {
    #[inline(always)]
    pub fn id(self, hash: u64) -> Id {
        self.id_in(self.scaled(hash), (hash & (u64::MAX >> FINGERPRINT_SHIFT)).max(1))
    }

    #[inline(always)]
    fn scaled(self, hash: u64) -> u32 {
        (((hash >> 32) * u64::from(self.sets)) >> 32) as u32
    }

    /// The two sets add up to a function of the fingerprint, so either gives the other.
    #[inline(always)]
    fn id_in(self, set: u32, fingerprint: u64) -> Id {
        let sum = self.scaled(fingerprint.wrapping_mul(0x9e37_79b9_7f4a_7c15));
        let other = if sum >= set { sum - set } else { sum + self.sets - set };
        Id { sets: [set.min(other), set.max(other)], fingerprint }
    }

    #[inline(always)]
    pub fn find(self, words: &[u64], id: Id) -> Found {
        let starts = id.sets.map(|set| self.first + set as usize * PER_SET);
        // One bit for each of the sixteen buckets, gathered without branches.
        let those_with = |is_wanted: fn(u64, u64) -> bool| {
            let buckets = starts.iter().flat_map(|&start| &words[start..start + PER_SET]);
            (0..)
                .zip(buckets)
                .fold(0u16, |bits, (bit, &bucket)| bits | u16::from(is_wanted(bucket, id.fingerprint)) << bit)
        };
        let word_of = |bit: u32| starts[bit as usize / PER_SET] + bit as usize % PER_SET;
        let held = those_with(|bucket, fingerprint| bucket >> FINGERPRINT_SHIFT == fingerprint);
        if held != 0 {
            return Found::Held(word_of(held.trailing_zeros()));
        }
        let free = those_with(|bucket, _| bucket == 0);
        let [lower, upper] = [free & 0xff, free & 0xff00];
        match if upper.count_ones() > lower.count_ones() { upper } else { lower } {
            0 => Found::Full,
            emptier => Found::Room(word_of(emptier.trailing_zeros())),
        }
    }

    fn id_at(self, at: usize, bucket: u64) -> Option<Id> {
        let (set, fingerprint) = ((at - self.first) / PER_SET, bucket >> FINGERPRINT_SHIFT);
        (fingerprint != 0).then(|| self.id_in(set as u32, fingerprint))
    }

    /// Each key, with its word.
    pub fn held(self, words: &[u64]) -> impl Iterator<Item = (usize, Id)> {
        (self.first..words.len()).filter_map(move |at| Some((at, self.id_at(at, words[at])?)))
    }

    pub fn mark_spilled(self, words: &mut [u64], has_spilled: impl Fn(Id) -> bool) {
        for (at, bucket) in words.iter_mut().enumerate().skip(self.first) {
            if self.id_at(at, *bucket).is_some_and(&has_spilled) {
                *bucket |= SPILLED;
            }
        }
    }

    /// A key that spilled from `theirs` must not find room here and start again from 0.
    pub fn close_sets_full_in(self, ours: &mut [u64], theirs: &[u64]) {
        for (ours, theirs) in ours[self.first..].chunks_mut(PER_SET).zip(theirs[self.first..].chunks(PER_SET))
        {
            if !theirs.contains(&0) {
                ours.iter_mut().filter(|bucket| **bucket == 0).for_each(|bucket| *bucket = CLOSED);
            }
        }
    }

    pub fn in_use(self, words: &[u64]) -> u64 {
        words[self.first..].iter().filter(|&&bucket| bucket != 0).count() as u64
    }

    pub fn weight(self, words: &[u64]) -> u128 {
        self.held(words).map(|(at, _)| u128::from(words[at] & MAX_COUNT)).sum()
    }
}
