//! Numbers in a string of bits, the lowest bit first.
//!
//! A count of 0 is one zero. Any other is a one, and then the Exp-Golomb code of the count less 1: `e` zeros, a one, and
//! `order + e` digits. A higher order suits larger counts.

/// A number is read with one load of eight bytes, which may begin up to seven bits before it.
const MAX_BITS: u32 = 56;
/// With the order that [`order_for`] gives, the code of a count up to this is short enough.
pub const MAX_COUNT: i64 = (1 << 48) - 1;
pub const MAX_ORDER: u32 = 48;

#[inline(always)]
fn mask(bits: u32) -> u64 {
    (1 << bits) - 1
}

/// The bits from this one on. Past the end they are zeros.
#[inline(always)]
fn load(bytes: &[u8], bit: usize) -> u64 {
    let bytes = bytes.get(bit / 8..).and_then(<[u8]>::first_chunk);
    bytes.map_or(0, |&bytes| u64::from_le_bytes(bytes)) >> (bit % 8)
}

#[inline(always)]
pub fn get(bytes: &[u8], bit: usize, width: u32) -> u64 {
    load(bytes, bit) & mask(width)
}

#[inline(always)]
pub fn set(bytes: &mut [u8], bit: usize, width: u32, value: u64) {
    let others = load(bytes, bit & !7) & !(mask(width) << (bit % 8));
    bytes[bit / 8..][..8].copy_from_slice(&(others | value << (bit % 8)).to_le_bytes());
}

/// Reads the count at `bit`, and moves on past it. Any bits give some count, so a damaged string is safe to read.
#[inline(always)]
pub fn read(bytes: &[u8], bit: &mut usize, order: u32) -> i64 {
    let bits = load(bytes, *bit);
    let extra = (bits >> 1 | 1 << ((MAX_BITS - 2 - order) / 2)).trailing_zeros();
    let count = 1 + (mask(extra) << order) + (bits >> (extra + 2) & mask(order + extra));
    // A branch here would be a coin toss.
    let is_present = (bits & 1).wrapping_neg();
    *bit += 1 + (u64::from(2 * extra + order + 1) & is_present) as usize;
    (count & is_present) as i64
}

/// A count's code, and its length.
#[inline(always)]
fn code(count: i64, order: u32) -> (u64, u32) {
    let (is_present, rest) = (u64::from(count > 0).wrapping_neg(), (count.max(1) - 1) as u64 + (1 << order));
    let extra = (rest | 1).ilog2() - order;
    let code = 1 | 2 << extra | (rest & mask(order + extra)) << (extra + 2);
    (code & is_present, 1 + ((2 * extra + order + 1) & is_present as u32))
}

#[inline(always)]
pub fn length(count: i64, order: u32) -> u32 {
    code(count, order).1
}

pub fn width_of(count: i64) -> u32 {
    i64::BITS - count.leading_zeros()
}

/// The order in which these counts take about the fewest bits.
#[inline(always)]
pub fn order_for(counts: &[i64]) -> u32 {
    let (mut present, mut widths, mut all) = (0, 0, 0);
    for &count in counts {
        (present, widths, all) = (present + u32::from(count > 0), widths + width_of(count), all | count);
    }
    let usual = (4 * widths).saturating_sub(3 * present) / (4 * present.max(1));
    usual.max((2 * width_of(all) + 2).saturating_sub(MAX_BITS))
}

#[derive(Default)]
pub struct Writer {
    bytes: Vec<u8>,
    pending: u64,
    pending_bits: u32,
}

impl Writer {
    pub fn len(&self) -> usize {
        8 * self.bytes.len() + self.pending_bits as usize
    }

    #[inline(always)]
    pub fn push(&mut self, value: u64, bits: u32) {
        self.pending |= value << self.pending_bits;
        self.pending_bits += bits;
        if self.pending_bits >= u64::BITS {
            self.bytes.extend_from_slice(&self.pending.to_le_bytes());
            self.pending_bits -= u64::BITS;
            self.pending = value >> (bits - self.pending_bits);
        }
    }

    #[inline(always)]
    pub fn write(&mut self, count: i64, order: u32) {
        let (code, bits) = code(count, order);
        self.push(code, bits);
    }

    pub fn copy(&mut self, bytes: &[u8], bits: std::ops::Range<usize>) {
        for bit in bits.clone().step_by(MAX_BITS as usize) {
            let width = MAX_BITS.min((bits.end - bit) as u32);
            self.push(get(bytes, bit, width), width);
        }
    }

    pub fn finish(mut self) -> Box<[u8]> {
        let len = padded_len(self.len());
        self.bytes.extend_from_slice(&self.pending.to_le_bytes());
        self.bytes.resize(len, 0);
        self.bytes.into()
    }
}

/// The bytes of a string of so many bits, with room to load eight at its last one.
pub fn padded_len(bits: usize) -> usize {
    bits / 8 + 8
}
