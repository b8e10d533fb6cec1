//! A bit set of a chunk's entries. Iterating over its bits avoids the mispredicted branches of testing each entry.

use super::MAX_CHUNK;

/// As an iterator, the set gives its entries' indices in ascending order.
#[derive(Clone, Copy, Default)]
pub(crate) struct Entries(u128);

impl Entries {
    #[inline(always)]
    pub fn marked(marks: &[bool; MAX_CHUNK]) -> Self {
        let mut bytes = [0; MAX_CHUNK / 8];
        for (byte, &eight) in bytes.iter_mut().zip(bytemuck::cast_slice::<_, [u8; 8]>(marks)) {
            // The product gathers the lowest bit of each byte in its highest byte.
            *byte = (u64::from_le_bytes(eight).wrapping_mul(0x0102_0408_1020_4080) >> 56) as u8;
        }
        Self(u128::from_le_bytes(bytes))
    }

    #[inline(always)]
    fn first(len: usize) -> u128 {
        !u128::MAX.unbounded_shl(len as u32)
    }

    /// The complement of the set, within a chunk of `len` entries.
    #[inline(always)]
    pub fn others(self, len: usize) -> Self {
        Self(!self.0 & Self::first(len))
    }

    /// Takes out the entries before this index.
    #[inline(always)]
    pub fn take_before(&mut self, end: usize) -> Self {
        let taken = self.0 & Self::first(end);
        self.0 ^= taken;
        Self(taken)
    }

    #[inline(always)]
    pub fn is_empty(self) -> bool {
        self.0 == 0
    }
}

impl Iterator for Entries {
    type Item = usize;

    #[inline(always)]
    fn next(&mut self) -> Option<usize> {
        let index = std::num::NonZero::new(self.0)?.trailing_zeros();
        self.0 &= self.0 - 1;
        Some(index as usize)
    }

    /// `for_each` runs this loop. Working on 64 bits at a time, it needs fewer instructions than `next`.
    #[inline(always)]
    fn fold<B, F: FnMut(B, usize) -> B>(self, mut folded: B, mut visit: F) -> B {
        for first in [0, 64] {
            let mut rest = (self.0 >> first) as u64;
            while rest != 0 {
                folded = visit(folded, first + rest.trailing_zeros() as usize);
                rest &= rest - 1;
            }
        }
        folded
    }
}
