//! From a key to its place in each row. All of this is part of the stored format.
//!
//! A key is hashed once, with XXH3-64 and the sketch's seed. Row `r` multiplies the hash by its own odd
//! constant. The top 32 bits of the product pick the column, and bits 16 to 31 pick a sign or a slot.

pub(crate) const MAX_DEPTH: usize = 32;
/// The most places that one chunk of keys has, over all rows.
pub(crate) const MAX_PLACES: usize = 640;

/// The outputs of SplitMix64 from state 0, made odd.
static MULTIPLIERS: [u64; MAX_DEPTH] = {
    let mut multipliers = [0; MAX_DEPTH];
    let mut row = 0;
    while row < MAX_DEPTH {
        multipliers[row] = splitmix(row as u64) | 1;
        row += 1;
    }
    multipliers
};

pub(crate) const fn splitmix(index: u64) -> u64 {
    let z = index.wrapping_add(1).wrapping_mul(0x9e37_79b9_7f4a_7c15);
    let z = (z ^ z >> 30).wrapping_mul(0xbf58_476d_1ce4_e5b9);
    let z = (z ^ z >> 27).wrapping_mul(0x94d0_49bb_1331_11eb);
    z ^ z >> 31
}

#[inline(always)]
pub(crate) fn hash(key: &[u8], seed: u64) -> u64 {
    xxhash_rust::xxh3::xxh3_64_with_seed(key, seed)
}

#[inline(always)]
pub(crate) fn product(hash: u64, row: usize) -> u64 {
    hash.wrapping_mul(MULTIPLIERS[row % MAX_DEPTH])
}

/// A key's place in one row: the cell's index above, the low half of the product below.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub(crate) struct Place(u64);

impl Place {
    /// Counted from the start of the first row.
    #[inline(always)]
    pub fn cell(self) -> usize {
        (self.0 >> 32) as usize
    }

    /// 1 or -1.
    #[inline(always)]
    pub fn sign(self) -> i64 {
        i64::from(self.0 as i32 >> 31) | 1
    }

    #[inline(always)]
    pub fn slot(self, slots: usize) -> usize {
        ((self.0 >> 16 & 0xffff) as usize * slots) >> 16
    }
}

/// `depth` rows of `columns` cells.
#[derive(Clone, Copy)]
pub(crate) struct Rows {
    pub columns: u32,
    pub depth: usize,
}

impl Rows {
    #[inline(always)]
    pub fn place(self, hash: u64, row: usize) -> Place {
        let product = product(hash, row);
        let columns = u64::from(self.columns);
        let cell = (((product >> 32) * columns) >> 32) + row as u64 * columns;
        Place(cell << 32 | product & 0xffff_ffff)
    }

    /// The places of any keys, one key after another.
    #[inline(always)]
    pub fn places(self, hashes: &[u64]) -> impl Iterator<Item = Place> + Clone {
        hashes.iter().flat_map(move |&hash| (0..self.depth).map(move |row| self.place(hash, row)))
    }

    /// The places of one chunk of keys, row after row.
    #[inline(always)]
    pub fn locate<'a>(self, hashes: &[u64], buffer: &'a mut [Place; MAX_PLACES]) -> &'a [Place] {
        for row in 0..self.depth {
            for (place, &hash) in buffer[row * hashes.len()..][..hashes.len()].iter_mut().zip(hashes) {
                *place = self.place(hash, row);
            }
        }
        &buffer[..self.depth * hashes.len()]
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;
    use crate::sketch::parts::kernel::Cpu;

    #[test]
    fn hash_and_multipliers_match_their_published_values() {
        assert_eq!(hash(b"", 0), 0x2d06_8005_38d3_94c2);
        assert_eq!(MULTIPLIERS[..2], [0xe220_a839_7b1d_cdaf, 0x6e78_9e6a_a1b9_65f5]);
    }

    proptest! {
        #![proptest_config(crate::testing::seeded(128))]

        #[test]
        fn every_cpu_locates_alike(hashes in prop::collection::vec(any::<u64>(), 1..128), columns in 1u32..1 << 27) {
            let rows = Rows { columns, depth: 5 };
            let one_by_one: Vec<_> = (0..5).flat_map(|row| hashes.iter().map(move |&hash| rows.place(hash, row))).collect();
            for cpu in Cpu::available() {
                let mut buffer = [Place::default(); MAX_PLACES];
                let located = cpu.run(#[inline(always)] |_| rows.locate(&hashes, &mut buffer).to_vec());
                prop_assert_eq!(&located, &one_by_one);
            }
        }
    }
}
