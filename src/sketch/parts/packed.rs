//! Up to 24 counters in one 64-bit word.
//!
//! ```text
//!  63   62..59   58 ...                                    ... 0
//! | 0 |  rung  | digits of counter 0, 1, ... ->  <- ..., 1, 0 lengths |
//! | 1 | one counter of 63 bits                                        |
//! ```
//!
//! A counter is an Exp-Golomb code of order `k`: `e` ones and a zero among the lengths, and `k + e` digits,
//! for the value `digits + ((2^e - 1) << k)`. With the lengths kept together, one select finds any counter.
//!
//! When the codes no longer fit, the word steps down the [`LADDER`]: some neighbours join, keeping the larger
//! value, and `k` rises to suit larger counts. A zero word is 24 counters at 0.

mod keys;
#[cfg(target_arch = "x86_64")]
mod wide;

pub use keys::{KeyCounters, add_to_keys, read_key, read_keys};

use super::kernel::Cpu;
use super::words::{Pause, in_blocks, pausing};

pub const SLOTS: usize = 24;
/// The depth for which adding has a vector kernel.
pub const USUAL_DEPTH: usize = 3;
const BODY_BITS: u32 = 59;
const SINGLE: u64 = 1 << 63;

/// The number of counters and the order `k` at each rung.
#[rustfmt::skip]
const LADDER: [(u32, u32); 16] = [
    (24, 0), (21, 0), (18, 1), (16, 1), (14, 1), (12, 2), (11, 2), (10, 3),
    (9, 4), (8, 4), (7, 5), (6, 6), (5, 8), (4, 10), (3, 14), (2, 22),
];

/// How often all slots have been paired at a rung, and how many more pairs have joined. Pairs join from the left, then
/// pairs of pairs, so slots that share a counter never part again.
const fn joins(rung: usize) -> (u32, u32) {
    let (counters, mut pairings) = (LADDER[rung].0, 0);
    while counters <= SLOTS as u32 >> (pairings + 1) {
        pairings += 1;
    }
    (pairings, (SLOTS as u32 >> pairings) - counters)
}

/// The counter that serves each slot at each rung.
static COUNTER_OF: [[u8; 32]; 16] = {
    let mut table = [[0; 32]; 16];
    let mut entry = 0;
    while entry < LADDER.len() * SLOTS {
        let (rung, slot) = (entry / SLOTS, entry % SLOTS);
        let (pairings, joined) = joins(rung);
        let index = slot as u32 >> pairings;
        table[rung][slot] = if index < 2 * joined { index / 2 } else { index - joined } as u8;
        entry += 1;
    }
    table
};

/// One counter, as found in its word.
#[derive(Clone, Copy, Default)]
pub struct Counter {
    pub value: i64,
    /// The largest value that its digits can hold.
    limit: i64,
    /// Where its digits end.
    shift: u32,
    slot: u32,
}

impl Counter {
    #[inline(always)]
    pub fn read(cpu: Cpu, word: u64, slot: usize) -> Self {
        if word & SINGLE != 0 {
            return Self { value: (word ^ SINGLE) as i64, limit: i64::MAX, shift: 0, slot: 0 };
        }
        let code = Code::find(cpu, word, slot);
        let base = (1 << code.digits()) - (1 << code.order);
        Self {
            value: (base + (word >> code.shift & mask(code.digits()))) as i64,
            limit: (base + mask(code.digits())) as i64,
            shift: code.shift,
            slot: slot as u32,
        }
    }

    /// The word that this counter was read from, with the counter at least `value`.
    #[inline(always)]
    pub fn raise(self, cpu: Cpu, word: u64, value: i64) -> u64 {
        if value <= self.limit {
            return word + (((value - self.value).max(0) as u64) << self.shift);
        }
        lengthen(cpu, word, self.slot as usize, value as u64)
    }
}

struct Code {
    order: u32,
    extra: u32,
    /// Where its run of ones starts.
    start: u32,
    shift: u32,
}

impl Code {
    #[inline(always)]
    fn find(cpu: Cpu, word: u64, slot: usize) -> Self {
        let order = LADDER[rung(word)].1;
        let index = u32::from(COUNTER_OF[rung(word)][slot % 32]);
        let start = lengths_before(cpu, word, index);
        let extra = (word >> start).trailing_ones();
        let shift = BODY_BITS - ((index + 1) * order + (start - index) + extra);
        Self { order, extra, start, shift }
    }

    #[inline(always)]
    fn digits(&self) -> u32 {
        self.order + self.extra
    }
}

#[inline(always)]
fn rung(word: u64) -> usize {
    (word >> BODY_BITS) as usize % LADDER.len()
}

#[inline(always)]
fn mask(bits: u32) -> u64 {
    (1 << bits) - 1
}

/// The bits that the lengths of the first `counters` counters take.
#[inline(always)]
fn lengths_before(cpu: Cpu, word: u64, counters: u32) -> u32 {
    cpu.select(!word << 1 | 1, counters)
}

#[inline(always)]
fn bits_used(rung: usize, lengths: u32) -> u32 {
    let (counters, order) = LADDER[rung];
    2 * lengths - counters + counters * order
}

#[inline(always)]
fn extra_for(value: u64, order: u32) -> u32 {
    ((value >> order) + 1).ilog2()
}

#[inline(always)]
fn digits_for(value: u64, order: u32, extra: u32) -> u64 {
    value - (mask(extra) << order)
}

/// Gives one counter more digits, moving the codes after it.
#[inline(always)]
fn lengthen(cpu: Cpu, word: u64, slot: usize, value: u64) -> u64 {
    let code = Code::find(cpu, word, slot);
    let extra = extra_for(value, code.order);
    let more = extra - code.extra;
    let lengths = lengths_before(cpu, word, LADDER[rung(word)].0);
    if bits_used(rung(word), lengths + more) > BODY_BITS {
        return step_down(word, slot, value);
    }
    let unmoved = word & (!mask(code.shift + code.digits()) | mask(code.start));
    let later_digits = word & mask(code.shift) & !mask(lengths);
    let later_lengths = word & mask(lengths) & !mask(code.start);
    unmoved
        | digits_for(value, code.order, extra) << (code.shift - more)
        | later_digits >> more
        | later_lengths << more
        | mask(more) << code.start
}

#[cold]
fn step_down(word: u64, slot: usize, value: u64) -> u64 {
    let mut slots = unpack(word);
    slots[slot] = value;
    pack(&slots, rung(word) + 1)
}

fn unpack(word: u64) -> [u64; SLOTS] {
    if word & SINGLE != 0 {
        return [word ^ SINGLE; SLOTS];
    }
    let (counters, order) = LADDER[rung(word)];
    let mut values = [0; SLOTS];
    let (mut start, mut shift) = (0, BODY_BITS);
    for value in &mut values[..counters as usize] {
        let extra = (word >> start).trailing_ones();
        start += extra + 1;
        shift -= order + extra;
        *value = (mask(extra) << order) + (word >> shift & mask(order + extra));
    }
    std::array::from_fn(|slot| values[usize::from(COUNTER_OF[rung(word)][slot])])
}

/// The first rung from `highest` down at which the slots fit.
fn pack(slots: &[u64; SLOTS], highest: usize) -> u64 {
    for (rung, &(counters, order)) in LADDER.iter().enumerate().skip(highest) {
        let mut values = [0; SLOTS];
        for (&value, &index) in slots.iter().zip(&COUNTER_OF[rung]) {
            values[usize::from(index)] = value.max(values[usize::from(index)]);
        }
        let values = &values[..counters as usize];
        if bits_used(rung, values.iter().map(|&value| extra_for(value, order) + 1).sum()) > BODY_BITS {
            continue;
        }
        let (mut word, mut start, mut shift) = ((rung as u64) << BODY_BITS, 0, BODY_BITS);
        for &value in values {
            let extra = extra_for(value, order);
            shift -= order + extra;
            word |= mask(extra) << start | digits_for(value, order, extra) << shift;
            start += extra + 1;
        }
        return word;
    }
    SINGLE | slots.iter().max().unwrap_or(&0)
}

pub fn add_all(ours: &mut [u64], theirs: &[u64], weight: i64, pause: Pause<'_>) {
    in_blocks(ours, theirs, pause, |ours, theirs| {
        for (ours, &theirs) in ours.iter_mut().zip(theirs).filter(|&(_, &theirs)| theirs != 0) {
            *ours = sum(*ours, theirs, weight);
        }
    });
}

/// Like [`add_all`], for as many rows as we have. Each side comes with the width of its rows.
pub fn add_rows(ours: (&mut [u64], u32), theirs: (&[u64], u32), weight: i64, pause: Pause<'_>) {
    for (ours, theirs) in ours.0.chunks_mut(ours.1 as usize).zip(theirs.0.chunks(theirs.1 as usize)) {
        match ours.len() == theirs.len() {
            true => add_all(ours, theirs, weight, pause),
            false => add_resized(ours, theirs, weight, pause),
        }
    }
}

/// Like [`add_all`], for one row of any other width. A key's slot does not depend on the width, and its word lies among
/// those that overlap the same stretch of the row. So each slot takes the largest of them, and no key reads too low.
fn add_resized(ours: &mut [u64], theirs: &[u64], weight: i64, pause: Pause<'_>) {
    let (our_width, their_width) = (ours.len() as u64, theirs.len() as u64);
    for (column, word) in pausing((0..).zip(ours), pause) {
        let first = column * their_width / our_width;
        let overlapping = &theirs[first as usize..((column + 1) * their_width).div_ceil(our_width) as usize];
        let largest = overlapping.iter().copied().reduce(larger).unwrap_or(0);
        if largest != 0 {
            *word = sum(*word, largest, weight);
        }
    }
}

/// Slot by slot, the larger of the two.
fn larger(one: u64, other: u64) -> u64 {
    if one == 0 || other == 0 {
        return one | other;
    }
    let (slots, others) = (unpack(one), unpack(other));
    pack(&std::array::from_fn(|slot| slots[slot].max(others[slot])), (one.max(other) >> BODY_BITS) as usize)
}

/// The word's counters. Slots that have joined give one.
pub fn counters(word: u64) -> impl Iterator<Item = i64> {
    let (slots, counter_of) = (unpack(word), &COUNTER_OF[rung(word)]);
    let is_first =
        move |&slot: &usize| slot == 0 || (word & SINGLE == 0 && counter_of[slot] != counter_of[slot - 1]);
    (0..SLOTS).filter(is_first).map(move |slot| slots[slot] as i64)
}

/// The largest counter.
pub fn largest(words: &[u64]) -> i64 {
    words.iter().filter(|&&word| word != 0).flat_map(|&word| unpack(word)).max().unwrap_or(0) as i64
}

/// Slot by slot, `ours + weight * theirs`.
fn sum(ours: u64, theirs: u64, weight: i64) -> u64 {
    if ours == 0 && weight == 1 {
        return theirs;
    }
    let mut slots = unpack(ours);
    for (slot, value) in slots.iter_mut().zip(unpack(theirs)) {
        *slot = slot.saturating_add(value.saturating_mul(weight as u64)).min(i64::MAX as u64);
    }
    pack(&slots, (ours.max(theirs) >> BODY_BITS) as usize)
}

pub fn are_valid(words: &[u64], most: u64) -> bool {
    Cpu::best().run(
        #[inline(always)]
        |cpu| {
            let mut sound = true;
            for &word in words {
                sound &= is_valid(cpu, word, most);
            }
            sound
        },
    )
}

/// Whether the codes lie within the word with nothing between them, and no counter is above `most`.
#[inline(always)]
fn is_valid(cpu: Cpu, word: u64, most: u64) -> bool {
    if word & SINGLE != 0 {
        return word ^ SINGLE <= most;
    }
    let (counters, order) = LADDER[rung(word)];
    if (!word & mask(BODY_BITS)).count_ones() < counters {
        return false;
    }
    let lengths = lengths_before(cpu, word, counters);
    let Some(spare) = BODY_BITS.checked_sub(bits_used(rung(word), lengths)) else { return false };
    let ceiling = mask(order + lengths - counters + 1);
    word >> lengths & mask(spare) == 0
        && (ceiling <= most || word == 0 || unpack(word).iter().all(|&value| value <= most))
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    fn raises() -> impl Strategy<Value = Vec<(usize, u64)>> {
        (1u32..63).prop_flat_map(|bits| {
            let value = (0..=bits).prop_flat_map(|bits| 0..1u64 << bits);
            prop::collection::vec((0..SLOTS, value), 0..60)
        })
    }

    fn raised(cpu: Cpu, word: u64, (slot, value): (usize, u64)) -> u64 {
        Counter::read(cpu, word, slot).raise(cpu, word, value as i64)
    }

    #[test]
    fn slots_that_share_a_counter_never_part() {
        for (rung, pair) in COUNTER_OF.windows(2).enumerate() {
            assert_eq!(u32::from(pair[1][SLOTS - 1]) + 1, LADDER[rung + 1].0);
            for slot in 1..SLOTS {
                assert!(pair[0][slot] != pair[0][slot - 1] || pair[1][slot] == pair[1][slot - 1]);
            }
        }
    }

    proptest! {
        #![proptest_config(crate::testing::seeded(512))]

        #[test]
        fn a_raise_in_place_equals_packing_afresh_on_every_cpu(raises in raises()) {
            let (mut word, mut wanted) = (0, [0; SLOTS]);
            for (slot, value) in raises {
                wanted[slot] = value.max(wanted[slot]);
                let packed = pack(&wanted, (word >> BODY_BITS) as usize);
                for cpu in Cpu::available() {
                    prop_assert_eq!(cpu.run(|cpu| raised(cpu, word, (slot, value))), packed);
                }
                word = packed;
                prop_assert!(is_valid(Cpu::best(), word, *wanted.iter().max().unwrap()));
                for (slot, value) in unpack(word).into_iter().enumerate() {
                    prop_assert!(value >= wanted[slot]);
                    prop_assert_eq!(Counter::read(Cpu::best(), word, slot).value as u64, value);
                }
            }
        }

        #[test]
        fn a_sum_is_at_least_its_parts(ours in raises(), theirs in raises()) {
            let build = |raises: Vec<_>| raises.into_iter().fold(0, |word, raise| raised(Cpu::best(), word, raise));
            let (ours, theirs) = (build(ours), build(theirs));
            for (slot, value) in unpack(sum(ours, theirs, 1)).into_iter().enumerate() {
                prop_assert!(value >= unpack(ours)[slot] + unpack(theirs)[slot]);
            }
        }

        #[test]
        fn any_word_that_passes_as_sound_is_one_that_packing_gives(bits: [u64; 3], top in 0u64..32) {
            let word = top << BODY_BITS | bits[0] & bits[1] & bits[2] & mask(BODY_BITS);
            if is_valid(Cpu::best(), word, u64::MAX) {
                prop_assert_eq!(pack(&unpack(word), top as usize), word);
            }
        }
    }
}
