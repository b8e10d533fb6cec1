//! A batch's keys, hashed a chunk at a time, so that their counters are all being fetched before the first is used.

mod entries;
mod short;

use std::ops::Index;

pub(crate) use entries::Entries;

use super::Batch;
use super::kernel::{Cpu, prefetch};
use super::rows::MAX_PLACES;

pub(crate) const MAX_CHUNK: usize = 128;

/// A batch was mostly written by another core, so its text is asked for this far ahead.
const LOOKAHEAD_BYTES: usize = 2048;
const LINE_BYTES: usize = 64;

pub(crate) fn chunk_len(depth: u32) -> usize {
    (MAX_PLACES / depth as usize).min(MAX_CHUNK)
}

/// Consecutive entries of a batch. Never empty.
pub(crate) struct Chunk<'a> {
    /// The index of its first entry.
    pub first: usize,
    pub hashes: &'a [u64],
    pub weights: &'a [i64],
    pub keys: Keys<'a>,
}

#[derive(Clone, Copy)]
pub(crate) struct Keys<'a> {
    text: &'a [u8],
    starts: &'a Starts,
}

/// Where each key begins, and the last ends.
type Starts = [u32; MAX_CHUNK + 1];

impl<'a> Keys<'a> {
    /// It may go on past the chunk's last key.
    #[inline(always)]
    pub fn iter(self) -> impl Iterator<Item = &'a [u8]> {
        self.starts
            .windows(2)
            .map(|ends| self.text.get(ends[0] as usize..ends[1] as usize).unwrap_or_default())
    }
}

impl Index<usize> for Keys<'_> {
    type Output = [u8];

    #[inline(always)]
    fn index(&self, index: usize) -> &[u8] {
        &self.text[self.starts[index] as usize..self.starts[index + 1] as usize]
    }
}

/// Returns the bytes that the keys take, at the start of `text`.
#[inline(never)]
fn hash_all(
    cpu: Cpu,
    text: &[u8],
    lengths: &[u16],
    seed: u64,
    starts: &mut Starts,
    hashes: &mut [u64; MAX_CHUNK],
) -> usize {
    let is_short = |length: u16| length.wrapping_sub(1) < short::MAX_BYTES;
    cpu.run(
        #[inline(always)]
        move |cpu| {
            let short_keys: u16 = lengths.iter().map(|&length| u16::from(is_short(length))).sum();
            let slots = lengths.iter().zip(&mut starts[1..]).zip(&mut *hashes);
            let has_many_short = cpu.has_vectors() && usize::from(short_keys) >= MAX_CHUNK / 8;
            let Some(last_word) = text.len().checked_sub(8).filter(|_| has_many_short) else {
                let mut end = 0;
                for ((&length, next_start), key_hash) in slots {
                    prefetch(text, end + LOOKAHEAD_BYTES);
                    *key_hash = short::hash_one(&text[end..][..length.into()], seed);
                    end += usize::from(length);
                    *next_start = end as u32;
                }
                return end;
            };
            // Every key is hashed as if it were short, and the others are then done again.
            let (mut end, mut are_others) = (0, [false; MAX_CHUNK]);
            for ((&length, next_start), word) in slots {
                *word =
                    text[end.min(last_word)..].first_chunk().map_or(0, |&bytes| u64::from_le_bytes(bytes));
                end += usize::from(length);
                *next_start = end as u32;
            }
            (0..end).step_by(LINE_BYTES).for_each(|at| prefetch(text, at + LOOKAHEAD_BYTES));
            for (word, &length) in hashes.iter_mut().zip(lengths) {
                *word = short::hash(*word, length.into(), seed);
            }
            for ((is_other, &length), &start) in are_others.iter_mut().zip(lengths).zip(&*starts) {
                *is_other = !is_short(length) | (start > last_word.min(u32::MAX as usize) as u32);
            }
            for index in Entries::marked(&are_others) {
                hashes[index] = short::hash_one(&Keys { text, starts }[index], seed);
            }
            end
        },
    )
}

#[inline(always)]
pub(crate) fn for_each_chunk(batch: &Batch, seed: u64, depth: u32, mut visit: impl FnMut(Chunk<'_>)) {
    static ONES: [i64; MAX_CHUNK] = [1; MAX_CHUNK];
    let (mut hashes, mut starts) = ([0; MAX_CHUNK], [0; MAX_CHUNK + 1]);
    let mut text = batch.text.as_slice();
    let chunk_len = chunk_len(depth);
    let mut weights = batch.weights.chunks(chunk_len);
    (0..text.len().min(LOOKAHEAD_BYTES)).step_by(LINE_BYTES).for_each(|at| prefetch(text, at));
    for (first, lengths) in (0..).step_by(chunk_len).zip(batch.lengths.chunks(chunk_len)) {
        (0..MAX_CHUNK).step_by(LINE_BYTES / 2).for_each(|at| prefetch(lengths, chunk_len + at));
        let (len, bytes) =
            (lengths.len(), hash_all(Cpu::best(), text, lengths, seed, &mut starts, &mut hashes));
        visit(Chunk {
            first,
            hashes: &hashes[..len],
            weights: weights.next().unwrap_or(&ONES[..len]),
            keys: Keys { text, starts: &starts },
        });
        text = &text[bytes..];
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    proptest! {
        #![proptest_config(crate::testing::seeded(512))]

        #[test]
        fn every_cpu_hashes_as_the_library_does(
            keys in prop::collection::vec(prop_oneof![9 => 0..19usize, 1 => 0..300usize].prop_flat_map(|len| prop::collection::vec(any::<u8>(), len)), 1..=MAX_CHUNK),
            seed in prop_oneof![Just(0), any::<u64>()],
        ) {
            let Batch { text, lengths, .. } = Batch::from_keys(&keys).unwrap();
            for cpu in Cpu::available() {
                let (mut hashes, mut starts) = ([0; MAX_CHUNK], [0; MAX_CHUNK + 1]);
                prop_assert_eq!(hash_all(cpu, &text, &lengths, seed, &mut starts, &mut hashes), text.len());
                for (index, key) in keys.iter().enumerate() {
                    prop_assert_eq!(hashes[index], xxhash_rust::xxh3::xxh3_64_with_seed(key, seed));
                    prop_assert_eq!(&Keys { text: &text, starts: &starts }[index], key.as_slice());
                }
            }
        }
    }
}
