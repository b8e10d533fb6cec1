//! What a learning window knows of a key.

pub const ID_BITS: u32 = 40;

/// The part of a key's hash that a learning window counts by. It also picks the key's shared counters, so that a bucket can
/// be given up, or merged, without the key.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub struct Id(u64);

impl Id {
    #[inline(always)]
    pub fn of(hash: u64) -> Self {
        Self(hash & ((1 << ID_BITS) - 1))
    }

    #[inline(always)]
    pub fn hash(self) -> u64 {
        self.0
    }

    /// Its place among so many, in the order of ids.
    #[inline(always)]
    pub fn scaled(self, places: usize) -> usize {
        ((self.0 * places as u64) >> ID_BITS) as usize
    }
}
