//! One key's counts in the closed panes, as a string of bits.
//!
//! Panes are ranked from the open one, which has rank 0. A row is four numbers and then the counts, the oldest first. The
//! numbers are the length of the rest in bits, the order of the counts' [codes](super::bits), how many of the oldest ranks
//! the row leaves out, and how many of its own oldest counts may hold noise.

use super::bits::{self, MAX_ORDER, Writer};

/// The order of the code of a row's length.
const LENGTH_ORDER: u32 = 6;
/// A count that has more digits than this beyond its row's order makes the row pick another order.
const MAX_EXTRA_DIGITS: u32 = 6;

/// What a key reads in one pane.
#[derive(Clone, Copy)]
pub struct Reading {
    pub count: i64,
    /// The part of it that the key has certainly had.
    pub certain: i64,
    /// Whether a bucket holds any of it, so that the shared counters alone may read too low.
    pub is_covered: bool,
}

impl Reading {
    pub fn plus(self, other: Self, weight: i64) -> Self {
        Self {
            count: self.count + weight * other.count,
            certain: self.certain + weight * other.certain,
            is_covered: self.is_covered || (other.is_covered && weight != 0),
        }
    }
}

/// A key's counts by rank.
#[derive(Clone)]
pub struct Row {
    pub counts: Vec<i64>,
    /// The bucket holds the counts of so many ranks, at least 1. In older panes the key is in the shared counters.
    pub covered: usize,
    /// So many of those are exact.
    pub exact: usize,
}

impl Row {
    pub fn new(ranks: usize) -> Self {
        Self { counts: vec![0; ranks], covered: 1, exact: 1 }
    }

    /// `order` has the panes' places by rank, and `read` reads the key in the pane at a place.
    #[inline(always)]
    pub fn fill(&mut self, order: &[usize], mut read: impl FnMut(usize) -> Reading) {
        let mut first_inexact = order.len();
        self.covered = 1;
        for (rank, &index) in order.iter().enumerate().rev() {
            let Reading { count, certain, is_covered } = read(index);
            self.counts[rank] = count;
            self.covered = self.covered.max(if is_covered { rank + 1 } else { 0 });
            first_inexact = if certain < count { rank } else { first_inexact };
        }
        self.exact = first_inexact.min(self.covered);
    }

    /// Writes the covered counts of the closed panes.
    #[inline(always)]
    pub fn write(&self, out: &mut Writer) {
        let counts = &self.counts[1..self.covered];
        let order = bits::order_for(counts);
        let count_bits = counts.iter().map(|&count| bits::length(count, order)).sum();
        write_head(
            out,
            [order as usize, self.counts.len() - self.covered, self.covered - self.exact],
            count_bits,
        );
        for &count in counts.iter().rev() {
            out.write(count, order);
        }
    }
}

#[inline(always)]
fn write_head(out: &mut Writer, numbers: [usize; 3], count_bits: u32) {
    let len = numbers.iter().map(|&number| bits::length(number as i64, 0)).sum::<u32>() + count_bits;
    out.write(len.into(), LENGTH_ORDER);
    for number in numbers {
        out.write(number as i64, 0);
    }
}

/// Where the row that begins at this bit ends.
#[inline(always)]
pub fn end_of(rows: &[u8], mut bit: usize) -> usize {
    let len = bits::read(rows, &mut bit, LENGTH_ORDER);
    bit + len as usize
}

/// Reads one row's counts. That is quickest from the oldest to the newest.
#[derive(Clone, Copy)]
pub struct Reader {
    pub covered: u16,
    pub exact: u16,
    order: u8,
    first_bit: u32,
    pub end_bit: u32,
    /// The next count's first bit, and one more than its rank.
    bit: u32,
    left: u16,
}

impl Reader {
    /// `ranks` is at least 1.
    #[inline(always)]
    pub fn new(rows: &[u8], mut bit: usize, ranks: usize) -> Self {
        let end_bit = (bits::read(rows, &mut bit, LENGTH_ORDER) as usize + bit) as u32;
        let mut number = |most: usize| (bits::read(rows, &mut bit, 0) as usize).min(most);
        let (order, covered) = (number(MAX_ORDER as usize) as u8, ranks - number(ranks - 1));
        let (covered, exact) = (covered as u16, (covered - number(covered)) as u16);
        Self { covered, exact, order, first_bit: bit as u32, end_bit, bit: bit as u32, left: covered }
    }

    /// The rank must be that of a closed pane, and covered.
    #[inline(always)]
    pub fn count(&mut self, rows: &[u8], rank: u16) -> i64 {
        if rank >= self.left {
            (self.bit, self.left) = (self.first_bit, self.covered);
        }
        let (mut bit, mut count) = (self.bit as usize, 0);
        for _ in rank..self.left {
            count = bits::read(rows, &mut bit, self.order.into());
        }
        (self.bit, self.left) = (bit as u32, rank);
        count
    }

    /// Whether the counts that have been read end where the row says.
    pub fn is_at_end(&self) -> bool {
        self.bit == self.end_bit
    }

    /// Writes the row with one more count as its newest, in a table of so many ranks. Says whether its code suits that count.
    #[inline(always)]
    pub fn write_longer(self, rows: &[u8], count: i64, ranks: usize, out: &mut Writer) -> bool {
        let (order, mut bit) = (u32::from(self.order), self.first_bit as usize);
        if bits::width_of(count) > (order + MAX_EXTRA_DIGITS).min(MAX_ORDER / 2 + order / 2) {
            return false;
        }
        let covered = ranks.min(usize::from(self.covered) + 1);
        for _ in covered..=self.covered.into() {
            bits::read(rows, &mut bit, order);
        }
        let Some(old_bits) = self.end_bit.checked_sub(bit as u32) else { return false };
        let inexact = covered.saturating_sub(usize::from(self.exact) + 1);
        write_head(out, [order as usize, ranks - covered, inexact], old_bits + bits::length(count, order));
        out.copy(rows, bit..self.end_bit as usize);
        out.write(count, order);
        true
    }
}
