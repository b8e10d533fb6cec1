//! Where a key's score sends it.

use std::ops::Range;

use crate::sketch::parts::Route;

/// How far two scores of one key may differ without harm. Back ends differ by a hundred times less.
pub(crate) fn guard_band(score: f32) -> f32 {
    score.abs().max(1.0) / 4096.0
}

/// Ranges of scores that each held a quarter of the sample's weight. They show drift, whatever the layout.
pub(super) const QUARTERS: usize = 4;

/// For these kinds a route's bits are, from the lowest: the place where a key is counted (4), whether the places below
/// and above must be read too (2), and the quarter of the sample's scores that it falls in (2).
impl Route {
    const BELOW: u8 = 1 << 4;
    const ABOVE: u8 = 1 << 5;
    /// The route of a key without a score. Such a key can be read, but not counted.
    pub const UNKNOWN: Self = Self(u8::MAX);

    /// `thresholds` rise, by more than a guard band each.
    #[inline]
    pub(super) fn of(score: f32, thresholds: &[f32], quartiles: &[f32; QUARTERS - 1]) -> Self {
        if !score.is_finite() {
            return Self::UNKNOWN;
        }
        let band = guard_band(score);
        let passed = |score, marks: &[f32]| marks.iter().map(|&mark| u8::from(score >= mark)).sum::<u8>();
        let home = passed(score, thresholds);
        let (below, above) =
            (passed(score - band, thresholds) < home, passed(score + band, thresholds) > home);
        Self(
            home | (u8::from(below) * Self::BELOW)
                | (u8::from(above) * Self::ABOVE)
                | passed(score, quartiles) << 6,
        )
    }

    #[inline(always)]
    pub(super) fn quarter(self) -> usize {
        usize::from(self.0 >> 6)
    }

    #[inline(always)]
    pub(super) fn home(self) -> Option<usize> {
        (self != Self::UNKNOWN).then_some(usize::from(self.0 & 0xf))
    }

    #[inline(always)]
    pub(super) fn is_near_threshold(self) -> bool {
        self.0 & (Self::BELOW | Self::ABOVE) != 0
    }

    /// The places to read, of `all`.
    #[inline(always)]
    pub(super) fn places(self, all: usize) -> Range<usize> {
        let flag = |bit: u8| usize::from(self.0 & bit != 0);
        self.home()
            .map_or(0..all, |home| home.saturating_sub(flag(Self::BELOW))..home + 1 + flag(Self::ABOVE))
    }
}
