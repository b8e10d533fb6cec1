//! Counting distinct keys, with ExaLogLog (Ertl, EDBT 2025). It needs 40% fewer bytes than HyperLogLog for the same error.
//!
//! A key's hash picks a register and a value from 1 up, and every four values the chance of one halves. A register holds the
//! highest value that it has seen, and a bit for each of the 24 below that. The estimate is the number of keys that makes
//! the registers most likely. Its standard error is 0.34 divided by the square root of the number of registers.

use bytes::{Buf, BufMut};

use super::Error;
use super::chunk::{Entries, MAX_CHUNK};

/// The number of registers is this times a power of two, so that more of them can always be folded into fewer. With 32,
/// those of the default time window would take just over 3% of its memory.
pub(crate) const MIN_REGISTERS: u32 = 31;
pub(crate) const MAX_REGISTERS: u32 = MIN_REGISTERS << 6;
pub(crate) const REGISTER_BYTES: u64 = 4;

const HISTORY_BITS: u32 = 24;
const INDEX_BITS: u32 = 20;
/// The most leading zeros that are counted in a hash. The bits below them pick the register, and one value of four.
const MAX_ZEROS: u32 = 64 - INDEX_BITS - 2;
const MAX_VALUE: u32 = 4 * MAX_ZEROS + 4;

pub(crate) fn is_register_count(registers: u32) -> bool {
    registers == 0
        || (registers <= MAX_REGISTERS
            && registers.is_multiple_of(MIN_REGISTERS)
            && (registers / MIN_REGISTERS).is_power_of_two())
}

#[derive(Clone)]
pub(crate) struct Distinct {
    registers: Box<[u32]>,
    /// How many registers are in use. A merge with a coarser sketch lowers it, down to 0 if that one counted nothing.
    len: u32,
}

impl Distinct {
    pub fn new(registers: u32) -> Self {
        Self { registers: vec![0; registers as usize].into(), len: registers }
    }

    pub fn clear(&mut self) {
        self.registers.fill(0);
        self.len = self.registers.len() as u32;
    }

    #[inline(always)]
    pub fn add(&mut self, hash: u64) {
        if self.len == 0 {
            return;
        }
        let register = &mut self.registers[index_of(hash, self.len) as usize];
        *register = union(*register, value_of(hash) << HISTORY_BITS);
    }

    /// Adds at most one chunk of keys, but for those with a weight of 0.
    #[inline(always)]
    pub fn add_all(&mut self, hashes: &[u64], weights: Option<&[i64]>) {
        // Few keys change their register, and a loop that only finds those runs in vector registers.
        let (registers, len, mut are_new) =
            (&self.registers[..self.len as usize], self.len, [false; MAX_CHUNK]);
        for (is_new, &hash) in are_new.iter_mut().zip(hashes) {
            let register = registers.get(index_of(hash, len) as usize).copied().unwrap_or(u32::MAX);
            *is_new = union(register, value_of(hash) << HISTORY_BITS) != register;
        }
        for index in
            Entries::marked(&are_new).filter(|&index| weights.is_none_or(|weights| weights[index] != 0))
        {
            self.add(hashes[index]);
        }
    }

    /// Adds the other's keys.
    pub fn merge(&mut self, other: &Self) {
        let len = self.len.min(other.len) as usize;
        for index in 0..len {
            let folded = |side: &Self| {
                let each = side.len as usize / len;
                side.registers[index * each..][..each].iter().copied().fold(0, union)
            };
            self.registers[index] = union(folded(self), folded(other));
        }
        self.registers[len..].fill(0);
        self.len = len as u32;
    }

    /// `None` if some keys were not counted here.
    pub fn estimate(&self) -> Option<u64> {
        // The chance of all the values that are known to be absent, and how many are present at each chance of 2^-level.
        let (mut absent, mut present) = (0.0, [0u32; MAX_ZEROS as usize + 3]);
        let level = |value: u32| ((value - 1) / 4 + 1).min(MAX_ZEROS) + 2;
        let chance = |level: u32| 1.0 / (1u64 << level) as f64;
        let mut above = [0.0; MAX_VALUE as usize + 1];
        for value in (1..=MAX_VALUE).rev() {
            above[value as usize - 1] = above[value as usize] + chance(level(value));
        }
        for &register in self.registers.get(..self.len as usize).filter(|registers| !registers.is_empty())? {
            let highest = register >> HISTORY_BITS;
            absent += above[highest as usize];
            for value in highest.saturating_sub(HISTORY_BITS).max(1)..=highest {
                match seen(register) >> (HISTORY_BITS + value - highest) & 1 {
                    1 => present[level(value) as usize] += 1,
                    _ => absent += chance(level(value)),
                }
            }
        }
        // The slope of the log-likelihood falls as the keys for each register rise, so bisection finds where it is 0.
        let is_rising = |keys: f64| {
            let levels = (0..).zip(present).filter(|&(_, count)| count > 0);
            levels
                .map(|(level, count)| f64::from(count) * chance(level) / (keys * chance(level)).exp_m1())
                .sum::<f64>()
                > absent
        };
        let (mut low, mut high) = (1e-9f64, 1e15);
        for _ in 0..32 {
            let middle = (low * high).sqrt();
            (low, high) = if is_rising(middle) { (middle, high) } else { (low, middle) };
        }
        Some((low * f64::from(self.len)).round() as u64)
    }

    /// Writes nothing for a sketch that has no registers.
    pub fn encode(&self, out: &mut Vec<u8>) {
        if !self.registers.is_empty() {
            out.put_u32_le(self.len);
            out.put_slice(bytemuck::cast_slice(&self.registers));
        }
    }

    pub fn decode(&mut self, input: &mut &[u8]) -> Result<(), Error> {
        if self.registers.is_empty() {
            return Ok(());
        }
        self.len = input.try_get_u32_le()?;
        self.registers
            .iter_mut()
            .try_for_each(|register| input.try_get_u32_le().map(|read| *register = read))?;
        let is_valid = is_register_count(self.len)
            && self.len as usize <= self.registers.len()
            && self.registers.iter().all(|register| register >> HISTORY_BITS <= MAX_VALUE);
        is_valid
            .then_some(())
            .ok_or_else(|| Error::Encoding("its count of distinct keys is not valid".into()))
    }
}

#[inline(always)]
fn index_of(hash: u64, registers: u32) -> u32 {
    ((hash as u32 & ((1 << INDEX_BITS) - 1)) * registers) >> INDEX_BITS
}

#[inline(always)]
fn value_of(hash: u64) -> u32 {
    4 * (hash | u64::MAX >> MAX_ZEROS).leading_zeros() + (hash >> INDEX_BITS & 3) as u32 + 1
}

/// The register's history, with a bit for its highest value on top.
#[inline(always)]
fn seen(register: u32) -> u32 {
    register & ((1 << HISTORY_BITS) - 1) | 1 << HISTORY_BITS
}

#[inline(always)]
fn union(one: u32, other: u32) -> u32 {
    let highest = one.max(other) >> HISTORY_BITS;
    let aligned = |register: u32| seen(register) >> (highest - (register >> HISTORY_BITS)).min(31);
    highest << HISTORY_BITS | (aligned(one) | aligned(other)) & ((1 << HISTORY_BITS) - 1)
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::sketch::parts::rows::splitmix;

    fn of(registers: u32, keys: std::ops::Range<u64>) -> Distinct {
        let mut distinct = Distinct::new(registers);
        keys.for_each(|key| distinct.add(splitmix(key)));
        distinct
    }

    #[test]
    fn the_standard_error_is_as_stated_from_few_keys_to_many() {
        assert_eq!([0, 1, 5].map(|keys| of(248, 0..keys).estimate()), [0, 1, 5].map(Some));
        for keys in [100, 3_000, 50_000] {
            let error = |run: u64| {
                of(248, run << 32..(run << 32) + keys).estimate().unwrap() as f64 / keys as f64 - 1.0
            };
            let errors = Vec::from_iter((0..100).map(error));
            let (bias, variance) = (
                errors.iter().sum::<f64>() / 100.0,
                errors.iter().map(|error| error * error).sum::<f64>() / 100.0,
            );
            assert!(bias.abs() < 0.006 && variance.sqrt() < 0.4 / 248f64.sqrt(), "{keys}: {bias} {variance}");
        }
    }

    #[test]
    fn a_merge_of_any_two_sizes_is_the_coarser_count_of_both_streams() {
        for (ours, theirs) in [(62, 62), (496, 31), (31, 496)] {
            let mut merged = of(ours, 0..5_000);
            merged.merge(&of(theirs, 3_000..9_000));
            let whole = of(ours.min(theirs), 0..9_000);
            assert_eq!(merged.registers[..merged.len as usize], whole.registers[..]);
        }
    }
}
