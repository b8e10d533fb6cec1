//! A weight in 16 bits, for bounds that are kept for very many keys.

const MANTISSA_BITS: u32 = 10;

/// A float that is exact up to 2,048, and otherwise at most a thousandth too high. Its order is that of the weights.
#[derive(Clone, Copy, Default, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct Rounded(pub u16);

impl Rounded {
    /// The weight must not be negative.
    pub fn up(weight: i64) -> Self {
        let shift = (weight | 1).ilog2().saturating_sub(MANTISSA_BITS);
        Self((u64::from(shift << MANTISSA_BITS) + (weight as u64).div_ceil(1 << shift)) as u16)
    }

    #[inline(always)]
    pub fn weight(self) -> i64 {
        let shift = u32::from(self.0 >> MANTISSA_BITS).saturating_sub(1);
        (i64::from(self.0) - i64::from(shift << MANTISSA_BITS)).saturating_mul(1 << shift)
    }
}
