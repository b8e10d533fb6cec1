//! Finding a key's slot in a key table by its hash.
//!
//! About half the keys of a skewed stream are listed, so a library's hash table, which branches on whether it found the
//! key, causes constant branch mispredictions. This table branches only on rare events.

use super::chunk::{Entries, MAX_CHUNK};
use super::kernel::{Cpu, HIGH, ONES};

const WIDTH: usize = 8;

/// Its places are taken from the first on. A key lies in its home bucket, or in the next one that had room.
#[derive(Clone, Copy, Default)]
struct Bucket {
    /// One byte for each place: 0 if it is free, and otherwise the high bit and seven bits of the hash.
    tags: u64,
    /// Sixteen bits for each place.
    slots: [u64; 2],
}

impl Bucket {
    /// The high bit of each tag that may be this hash's.
    #[inline(always)]
    fn matches(&self, hash: u64) -> u64 {
        let differences = self.tags ^ (tag(hash) * ONES);
        differences.wrapping_sub(ONES) & !differences & HIGH
    }

    #[inline(always)]
    fn first_slot(&self, matches: u64) -> usize {
        self.slot(matches.trailing_zeros() as usize / 8)
    }

    #[inline(always)]
    fn slot(&self, place: usize) -> usize {
        let word = std::hint::select_unpredictable(place & 4 == 0, self.slots[0], self.slots[1]);
        (word >> (16 * (place % 4))) as u16 as usize
    }

    fn set_slot(&mut self, place: usize, slot: usize) {
        self.slots[place / 4] ^= ((self.slot(place) ^ slot) as u64) << (16 * (place % 4));
    }

    /// The bucket without the key at `place`. Its last key moves there.
    fn without(mut self, place: usize) -> Self {
        let (last, mut tags) = (self.len() - 1, self.tags.to_le_bytes());
        self.set_slot(place, self.slot(last));
        tags[place] = tags[last];
        tags[last] = 0;
        Self { tags: u64::from_le_bytes(tags), ..self }
    }

    /// Whether the key may be elsewhere than at its first match.
    #[inline(always)]
    fn is_ambiguous(&self, matches: u64) -> bool {
        (matches & matches.wrapping_sub(1) != 0) | self.is_full()
    }

    fn len(&self) -> usize {
        (self.tags & HIGH).count_ones() as usize
    }

    #[inline(always)]
    fn is_full(&self) -> bool {
        self.tags >> 63 == 1
    }
}

#[inline(always)]
fn tag(hash: u64) -> u64 {
    hash & 0xff | 0x80
}

/// Its buckets are kept as plain words, from which vectors can be gathered. Each method takes the table's `hashes`, by slot.
pub(crate) struct KeyIndex(Box<[[u64; 3]]>);

impl KeyIndex {
    pub const BYTES_PER_PLACE: u64 = (size_of::<Bucket>() / WIDTH) as u64;

    /// `places` must be 0, or a power of two that is more than the keys.
    pub fn new(places: usize) -> Self {
        Self(vec![[0; 3]; places.div_ceil(WIDTH)].into())
    }

    /// A table without any buckets gives empty ones.
    #[inline(always)]
    fn bucket(&self, number: usize) -> Bucket {
        self.0
            .get(number)
            .map_or_else(Bucket::default, |&[tags, low, high]| Bucket { tags, slots: [low, high] })
    }

    fn store(&mut self, number: usize, Bucket { tags, slots: [low, high] }: Bucket) {
        self.0[number] = [tags, low, high];
    }

    /// The buckets in which a key may lie, in order.
    fn path(&self, hash: u64) -> impl Iterator<Item = usize> + use<> {
        let (home, len) = (self.home(hash), self.0.len());
        (home..home + len).map(move |bucket| bucket & (len - 1))
    }

    #[inline(always)]
    fn home(&self, hash: u64) -> usize {
        (hash >> 8) as usize & self.0.len().wrapping_sub(1)
    }

    /// Whether the key is there, and if so its slot.
    #[inline(always)]
    pub fn find(&self, hashes: &[u64], hash: u64) -> (bool, usize) {
        let bucket = self.bucket(self.home(hash));
        let matches = bucket.matches(hash);
        if bucket.is_ambiguous(matches) {
            return self.search(hashes, hash);
        }
        let slot = bucket.first_slot(matches);
        (hashes.get(slot) == Some(&hash), slot)
    }

    /// Looks up at most one chunk of keys.
    #[inline(never)]
    pub fn sort(&self, hashes: &[u64], keys: &[u64], sorted: &mut Sorted) {
        Cpu::best().run(
            #[inline(always)]
            |_| {
                let [mut are_listed, mut need_search] = [[false; MAX_CHUNK]; 2];
                let (words, mut slots) = (self.0.as_flattened(), [0; MAX_CHUNK]);
                let word = |index: usize| words.get(index).copied().unwrap_or(0);
                // Without any branch or panic, this loop runs in vector registers.
                let outcomes = slots.iter_mut().zip(&mut are_listed).zip(&mut need_search);
                for (((found, is_listed), needs_search), &hash) in outcomes.zip(keys) {
                    let first = 3 * self.home(hash);
                    let bucket = Bucket { tags: word(first), slots: [0; 2] };
                    let matches = bucket.matches(hash);
                    let place = matches.trailing_zeros() as usize / 8 % WIDTH;
                    let slot = (word(first + 1 + place / 4) >> (16 * (place % 4))) as u16;
                    (*found, *is_listed) =
                        (slot, hashes.get(usize::from(slot)).copied().unwrap_or(!hash) == hash);
                    *needs_search = !*is_listed & bucket.is_ambiguous(matches);
                }
                sorted.slots = slots;
                for index in Entries::marked(&need_search) {
                    let (is_listed, slot) = self.search(hashes, keys[index]);
                    (are_listed[index], sorted.slots[index]) = (is_listed, slot as u16);
                }
                sorted.set(Entries::marked(&are_listed), keys);
            },
        );
    }

    #[cold]
    fn search(&self, hashes: &[u64], hash: u64) -> (bool, usize) {
        for bucket in self.path(hash).map(|number| self.bucket(number)) {
            let mut matches = bucket.matches(hash);
            while matches != 0 {
                if hashes.get(bucket.first_slot(matches)) == Some(&hash) {
                    return (true, bucket.first_slot(matches));
                }
                matches &= matches - 1;
            }
            if !bucket.is_full() {
                break;
            }
        }
        (false, 0)
    }

    pub fn insert(&mut self, hashes: &[u64], slot: usize) {
        let free = self.path(hashes[slot]).find(|&number| !self.bucket(number).is_full());
        self.push(free.expect("there are more places than keys"), hashes, slot);
    }

    fn push(&mut self, number: usize, hashes: &[u64], slot: usize) {
        let mut bucket = self.bucket(number);
        bucket.set_slot(bucket.len(), slot);
        bucket.tags |= tag(hashes[slot]) << (8 * bucket.len());
        self.store(number, bucket);
    }

    /// A search ends at the first bucket with room. So the gap is filled by a key that had to pass it, which leaves another gap.
    pub fn remove(&mut self, hashes: &[u64], slot: usize) {
        let mut gap = None;
        for number in self.path(hashes[slot]) {
            let (bucket, distance) =
                (self.bucket(number), |from: usize| number.wrapping_sub(from) & (self.0.len() - 1));
            let is_leaving = |other: usize| match gap {
                None => other == slot,
                Some(gap) => distance(self.home(hashes[other])) >= distance(gap),
            };
            if let Some(place) = (0..bucket.len()).find(|&place| is_leaving(bucket.slot(place))) {
                self.store(number, bucket.without(place));
                if let Some(filled) = gap.replace(number) {
                    self.push(filled, hashes, bucket.slot(place));
                }
            }
            if !bucket.is_full() {
                return;
            }
        }
    }

    /// Notes that the key in slot `from` is about to move to slot `to`.
    pub fn renumber(&mut self, hashes: &[u64], from: usize, to: usize) {
        for number in self.path(hashes[from]) {
            let mut bucket = self.bucket(number);
            if let Some(place) = (0..bucket.len()).find(|&place| bucket.slot(place) == from) {
                bucket.set_slot(place, to);
                return self.store(number, bucket);
            }
        }
    }
}

/// The keys of a chunk, by whether a table lists them.
pub(crate) struct Sorted {
    pub listed: Entries,
    /// By a listed key's index in the chunk.
    slots: [u16; MAX_CHUNK],
    /// The indices of the others, in order, and their hashes.
    unlisted: [u8; MAX_CHUNK],
    hashes: [u64; MAX_CHUNK],
    unlisted_len: usize,
}

impl Sorted {
    #[inline(always)]
    pub fn new() -> Self {
        let (slots, unlisted, hashes) = ([0; MAX_CHUNK], [0; MAX_CHUNK], [0; MAX_CHUNK]);
        Self { listed: Entries::default(), slots, unlisted, hashes, unlisted_len: 0 }
    }

    #[inline(always)]
    fn set(&mut self, listed: Entries, keys: &[u64]) {
        let mut len = 0;
        listed.others(keys.len()).for_each(|index| {
            (self.unlisted[len % MAX_CHUNK], self.hashes[len % MAX_CHUNK]) = (index as u8, keys[index]);
            len += 1;
        });
        (self.listed, self.unlisted_len) = (listed, len);
    }

    #[inline(always)]
    pub fn slot(&self, index: usize) -> usize {
        self.slots[index % MAX_CHUNK].into()
    }

    #[inline(always)]
    pub fn unlisted(&self) -> &[u8] {
        &self.unlisted[..self.unlisted_len]
    }

    #[inline(always)]
    pub fn unlisted_hashes(&self) -> &[u64] {
        &self.hashes[..self.unlisted_len]
    }

    /// Those of the chunk's weights that belong to unlisted keys.
    #[inline(always)]
    pub fn pick_unlisted<'a>(&self, weights: &[i64], room: &'a mut [i64; MAX_CHUNK]) -> &'a [i64] {
        room.iter_mut()
            .zip(self.unlisted())
            .for_each(|(picked, &index)| *picked = weights[usize::from(index)]);
        &room[..self.unlisted_len]
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    proptest! {
        #![proptest_config(crate::testing::seeded(40))]

        /// Few homes and few tags make buckets overflow, wrap around and match falsely.
        #[test]
        fn it_finds_what_a_search_of_the_list_finds(changes in prop::collection::vec((0..3u64, 1..4u64, 0..5u64), 0..300)) {
            let (mut index, mut hashes) = (KeyIndex::new(32), Vec::new());
            let keys = Vec::from_iter(changes.into_iter().map(|(tag, home, rest)| tag | home << 8 | rest << 32));
            for &hash in &keys {
                match hashes.iter().position(|&listed| listed == hash) {
                    Some(slot) => {
                        index.remove(&hashes, slot);
                        if slot + 1 < hashes.len() {
                            index.renumber(&hashes, hashes.len() - 1, slot);
                        }
                        hashes.swap_remove(slot);
                    }
                    None if hashes.len() < 31 => {
                        hashes.push(hash);
                        index.insert(&hashes, hashes.len() - 1);
                    }
                    None => {}
                }
                let (asked, mut sorted) = (&keys[..keys.len().min(70)], Sorted::new());
                index.sort(&hashes, asked, &mut sorted);
                for (entry, &hash) in asked.iter().enumerate() {
                    let (is_found, slot) = index.find(&hashes, hash);
                    let is_listed = { sorted.listed }.any(|listed| listed == entry);
                    prop_assert_eq!(is_listed.then(|| sorted.slot(entry)), is_found.then_some(slot));
                    prop_assert_eq!(sorted.unlisted_hashes().contains(&hash), !is_found);
                    prop_assert_eq!(is_found.then_some(slot), hashes.iter().position(|&listed| listed == hash));
                }
            }
        }
    }
}
