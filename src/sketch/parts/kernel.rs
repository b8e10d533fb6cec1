//! Instructions chosen at run time, each with a portable twin that gives the same results.
//!
//! The sketches' `unsafe` code is all here, or in a module that runs only where [`Cpu::has_avx512`].
#![allow(unsafe_code)]

use std::sync::LazyLock;

/// The lowest and the highest bit of each byte, for working on eight bytes in one word.
pub const ONES: u64 = 0x0101_0101_0101_0101;
pub const HIGH: u64 = ONES << 7;

/// An instruction set that this processor was seen to have.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Cpu(Level);

#[derive(Clone, Copy, Debug, PartialEq)]
enum Level {
    Portable,
    #[cfg(target_arch = "x86_64")]
    Avx2,
    #[cfg(target_arch = "x86_64")]
    Avx512,
}

impl Cpu {
    pub const PORTABLE: Self = Self(Level::Portable);

    pub fn best() -> Self {
        static BEST: LazyLock<Cpu> = LazyLock::new(|| Cpu::available().last().unwrap_or(Cpu::PORTABLE));
        *BEST
    }

    /// Slowest first.
    pub fn available() -> impl Iterator<Item = Self> {
        #[cfg(target_arch = "x86_64")]
        let faster = [x86::has_avx2().then_some(Level::Avx2), x86::has_avx512().then_some(Level::Avx512)];
        #[cfg(not(target_arch = "x86_64"))]
        let faster = [None];
        std::iter::once(Self::PORTABLE).chain(faster.into_iter().flatten().map(Self))
    }

    /// Runs `work` compiled for this instruction set. Only what is inlined into it gains.
    #[inline(always)]
    pub fn run<R>(self, work: impl FnOnce(Cpu) -> R) -> R {
        match self.0 {
            Level::Portable => work(Self::PORTABLE),
            // SAFETY: this level comes only from `available`, which saw every feature that the function enables.
            #[cfg(target_arch = "x86_64")]
            Level::Avx2 => unsafe { x86::with_avx2(work) },
            // SAFETY: as above.
            #[cfg(target_arch = "x86_64")]
            Level::Avx512 => unsafe { x86::with_avx512(work) },
        }
    }

    #[inline(always)]
    pub fn has_vectors(self) -> bool {
        self.0 != Level::Portable
    }

    /// Whether it has all that `with_avx512` enables.
    #[cfg(target_arch = "x86_64")]
    #[inline(always)]
    pub fn has_avx512(self) -> bool {
        self.0 == Level::Avx512
    }

    /// The position of set bit number `rank`, counting from 0. There must be such a bit.
    #[inline(always)]
    pub fn select(self, bits: u64, rank: u32) -> u32 {
        #[cfg(target_arch = "x86_64")]
        if self.0 != Level::Portable {
            // SAFETY: every level above the portable one has BMI2.
            return unsafe { std::arch::x86_64::_pdep_u64(1 << rank, bits) }.trailing_zeros();
        }
        portable_select(bits, rank)
    }
}

/// Finds the byte by a running count of bits in each, then the bit by table (Vigna, WEA 2008).
#[inline(always)]
fn portable_select(bits: u64, rank: u32) -> u32 {
    static IN_BYTE: [[u8; 8]; 256] = {
        let mut table = [[0; 8]; 256];
        let mut entry = 0;
        while entry < 256 * 8 {
            let (byte, bit) = (entry / 8, entry % 8);
            if byte >> bit & 1 == 1 {
                table[byte][(byte & ((1usize << bit) - 1)).count_ones() as usize] = bit as u8;
            }
            entry += 1;
        }
        table
    };
    let pairs = bits - (bits >> 1 & (ONES * 0x55));
    let nibbles = (pairs & (ONES * 0x33)) + (pairs >> 2 & (ONES * 0x33));
    let running = ((nibbles + (nibbles >> 4)) & (ONES * 0x0f)).wrapping_mul(ONES);
    let passed = (((u64::from(rank) * ONES) | HIGH) - running) & HIGH;
    let offset = (!passed & HIGH).trailing_zeros() & 56;
    let before = (running << 8 >> offset) as u8;
    offset + u32::from(IN_BYTE[usize::from((bits >> offset) as u8)][(rank - u32::from(before)) as usize & 7])
}

/// Up to 512 KiB a core's own cache holds the words, and asking for them ahead only costs time.
const CACHED_WORDS: usize = 1 << 16;

/// Starts loading words that will soon be needed.
#[inline(always)]
pub(crate) fn prefetch_all(words: &[u64], indices: impl Iterator<Item = usize>) {
    if words.len() > CACHED_WORDS {
        indices.for_each(|index| prefetch(words, index));
    }
}

#[inline(always)]
pub(crate) fn prefetch<T>(items: &[T], index: usize) {
    let address = items.as_ptr().wrapping_add(index);
    // SAFETY: a prefetch is only a hint. It changes nothing and cannot fault, whatever the address.
    #[cfg(target_arch = "x86_64")]
    unsafe {
        std::arch::x86_64::_mm_prefetch::<{ std::arch::x86_64::_MM_HINT_T0 }>(address.cast());
    }
    #[cfg(not(target_arch = "x86_64"))]
    let _ = address;
}

#[cfg(target_arch = "x86_64")]
mod x86 {
    use std::arch::x86_64::__cpuid;

    use super::{Cpu, Level};

    pub fn has_avx2() -> bool {
        is_x86_feature_detected!("avx2")
            && is_x86_feature_detected!("bmi1")
            && is_x86_feature_detected!("bmi2")
            && is_x86_feature_detected!("lzcnt")
            && !has_slow_pdep()
    }

    pub fn has_avx512() -> bool {
        has_avx2()
            && is_x86_feature_detected!("avx512f")
            && is_x86_feature_detected!("avx512dq")
            && is_x86_feature_detected!("avx512vl")
            && is_x86_feature_detected!("avx512bw")
            && is_x86_feature_detected!("avx512cd")
            && is_x86_feature_detected!("avx512vpopcntdq")
    }

    /// Before Zen 3 (family 0x19), AMD runs PDEP as a loop in microcode.
    fn has_slow_pdep() -> bool {
        let signature = __cpuid(1).eax;
        let family = (signature >> 8 & 0xf) + (signature >> 20 & 0xff);
        __cpuid(0).ebx.to_le_bytes() == *b"Auth" && family < 0x19
    }

    #[target_feature(enable = "avx2,bmi1,bmi2,lzcnt")]
    pub fn with_avx2<R>(work: impl FnOnce(Cpu) -> R) -> R {
        work(Cpu(Level::Avx2))
    }

    #[target_feature(
        enable = "avx2,bmi1,bmi2,lzcnt,avx512f,avx512dq,avx512vl,avx512bw,avx512cd,avx512vpopcntdq"
    )]
    pub fn with_avx512<R>(work: impl FnOnce(Cpu) -> R) -> R {
        work(Cpu(Level::Avx512))
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    proptest! {
        #![proptest_config(crate::testing::seeded(512))]

        #[test]
        fn select_finds_every_set_bit_on_every_cpu(bits: u64, mask: u64, sparse: bool) {
            let bits = if sparse { bits & mask } else { bits | mask };
            for (rank, position) in (0..64).filter(|position| bits >> position & 1 == 1).enumerate() {
                for cpu in Cpu::available() {
                    prop_assert_eq!(cpu.run(|cpu| cpu.select(bits, rank as u32)), position);
                }
            }
        }
    }
}
