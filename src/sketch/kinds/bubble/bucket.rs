//! A bucket of 128 bits, and what an arrival does to a key's two buckets.
//!
//! ```text
//! first word    | id: 32                      | count 0: 32                                          |
//! second word   | fingerprints 4, 3, 2, 1: 8  | count 1: 16 | count 2: 8 | count 3: 4 | count 4: 4 |
//! ```
//!
//! An empty slot is all zeros. When count 0 outgrows its bits they are all set, and the second word becomes the count.

use std::hint::select_unpredictable as select;

use crate::sketch::parts::kernel::ONES;

pub(super) type Bucket = [u64; 2];

pub(super) const SLOTS: usize = 5;
const WIDE: i64 = u32::MAX as i64;
/// The bit at which the counter of each of the slots 1 to 4 begins.
const SHIFTS: [u32; 4] = [16, 8, 4, 0];
const LIMITS: [i64; 4] = [0xffff, 0xff, 0xf, 0xf];
/// A key moves to its other bucket's first slot only above this count, so that light keys do not jostle.
const MIN_HOP_COUNT: i64 = 10;

#[derive(Clone, Copy, PartialEq)]
pub(super) enum Key {
    Id(u32),
    /// All that slots 1 to 4 know. Such a key cannot take a first slot.
    Fingerprint(u8),
}

impl Key {
    /// From 1 to 255.
    #[inline(always)]
    pub fn fingerprint(self) -> u32 {
        match self {
            Key::Id(id) => (id & 0xff).max(1),
            Key::Fingerprint(fingerprint) => fingerprint.max(1).into(),
        }
    }

    fn may_be(self, other: Key) -> bool {
        match (self, other) {
            (Key::Id(id), Key::Id(other)) => id == other,
            _ => self.fingerprint() == other.fingerprint(),
        }
    }
}

type Slots = [(Key, i64); SLOTS];
const EMPTY: (Key, i64) = (Key::Fingerprint(0), 0);

#[inline(always)]
fn first_count(bucket: Bucket) -> i64 {
    (bucket[0] as u32).into()
}

pub(super) fn unpack(bucket: Bucket) -> Slots {
    let is_wide = first_count(bucket) == WIDE;
    std::array::from_fn(|slot| match slot.checked_sub(1) {
        None => {
            (Key::Id((bucket[0] >> 32) as u32), if is_wide { bucket[1] as i64 } else { first_count(bucket) })
        }
        Some(_) if is_wide => EMPTY,
        Some(cold) => (
            Key::Fingerprint((bucket[1] >> (32 + 8 * cold)) as u8),
            (bucket[1] >> SHIFTS[cold]) as i64 & LIMITS[cold],
        ),
    })
}

/// What does not fit a slot's counter is lost.
fn pack(slots: &Slots) -> Bucket {
    let (id, count) = match slots[0] {
        (Key::Id(id), count @ 1..) => (id, count),
        _ => (0, 0),
    };
    let cold =
        slots[1..].iter().enumerate().filter(|(_, (_, count))| *count > 0).map(|(cold, &(key, count))| {
            u64::from(key.fingerprint()) << (32 + 8 * cold) | (count.min(LIMITS[cold]) as u64) << SHIFTS[cold]
        });
    [u64::from(id) << 32 | count.min(WIDE) as u64, if count >= WIDE { count as u64 } else { cold.sum() }]
}

/// The side and the slot of a key, first slots first.
fn find(sides: &[Slots; 2], key: Key) -> Option<(usize, usize)> {
    let mut places = [(0, 0), (1, 0)]
        .into_iter()
        .chain([0, 1].into_iter().flat_map(|side| (1..SLOTS).map(move |slot| (side, slot))));
    places.find(|&(side, slot)| sides[side][slot].1 > 0 && key.may_be(sides[side][slot].0))
}

pub(super) fn count(pair: [Bucket; 2], key: Key) -> i64 {
    let sides = pair.map(unpack);
    find(&sides, key).map_or(0, |(side, slot)| sides[side][slot].1)
}

/// If the key is in a first slot that has room, adds the weight and returns its count; otherwise 0. It never
/// branches.
#[inline(always)]
pub(super) fn add_to_first(all: &mut [Bucket], pair: [usize; 2], id: u32, weight: i64) -> i64 {
    let is_left = (all[pair[0]][0] >> 32) as u32 == id;
    let first = &mut all[select(is_left, pair[0], pair[1])][0];
    let (count, weight) = (i64::from(*first as u32), weight.min(WIDE));
    let is_held = ((*first >> 32) as u32 == id) & (count != 0) & (count + weight < WIDE);
    *first += select(is_held, weight as u64, 0);
    select(is_held, count + weight, 0)
}

/// Like [`place`], and much faster when no key changes its slot. Working out all three cases without branches is slower.
#[inline(always)]
pub(super) fn add(all: &mut [Bucket], pair: [usize; 2], id: u32, weight: i64) -> i64 {
    let ([left, right], key) = ([all[pair[0]], all[pair[1]]], Key::Id(id));
    let (fingerprint, firsts) = (u64::from(key.fingerprint()), [first_count(left), first_count(right)]);
    let holds = |bucket: Bucket| ((bucket[0] >> 32) as u32 == id) & (first_count(bucket) != 0);
    if firsts[0].max(firsts[1]) >= WIDE - weight.min(WIDE) || weight == 0 {
        return place(all, pair, key, weight);
    }
    if holds(left) | holds(right) {
        let bucket = &mut all[select(holds(left), pair[0], pair[1])];
        bucket[0] += weight as u64;
        return first_count(*bucket);
    }

    // The lowest set bit marks the first of the eight fingerprints that matches.
    let differences = (left[1] >> 32 | right[1] >> 32 << 32) ^ (ONES * fingerprint);
    let matches = differences.wrapping_sub(ONES) & !differences & (ONES << 7);
    if matches != 0 {
        let (side, cold) =
            (matches.trailing_zeros() as usize / 32, matches.trailing_zeros() as usize / 8 % 4);
        let counts = &mut all[pair[side]][1];
        let count_at = |cold: usize| (*counts >> SHIFTS[cold % 4]) as i64 & LIMITS[cold % 4];
        let above = select(cold == 0, firsts[side], count_at(cold + 3));
        let limit = above.min(LIMITS[cold]).min(firsts[1 - side].max(MIN_HOP_COUNT));
        if count_at(cold) == 0 || count_at(cold) + weight > limit {
            return place(all, pair, key, weight);
        }
        *counts += (weight as u64) << SHIFTS[cold];
        return 0;
    }

    // Count 4, and then count 3.
    let tail = |bucket: Bucket| (bucket[1] as u8).rotate_left(4);
    let counts = &mut all[select(tail(right) < tail(left), pair[1], pair[0])][1];
    let (last, above) = ((*counts & 0xf) as i64, (*counts >> 4 & 0xf) as i64);
    if weight > select(last == 0, above.min(firsts[0].min(firsts[1]).max(MIN_HOP_COUNT)), last) {
        return place(all, pair, key, weight);
    }
    let emptied = *counts & !(0xff << 56 | 0xf);
    let lowered = select(last == weight, emptied, counts.wrapping_sub(weight as u64));
    *counts = select(last == 0, emptied | fingerprint << 56 | weight as u64, lowered);
    0
}

/// Counts an arrival in a key's two buckets. Returns its count if it is now in a first slot, and otherwise 0.
#[inline(never)]
pub(super) fn place(all: &mut [Bucket], pair: [usize; 2], key: Key, weight: i64) -> i64 {
    let mut sides = pair.map(|at| unpack(all[at]));
    let first = match find(&sides, key) {
        _ if weight == 0 => return 0,
        Some((side, 0)) => {
            sides[side][0].1 += weight;
            sides[side][0].1
        }
        Some((side, slot)) => {
            let count = sides[side][slot].1 + weight;
            sides[side][slot..].rotate_left(1);
            sides[side][SLOTS - 1] = EMPTY;
            settle(&mut sides, side, key, count)
        }
        None => {
            let fullness = |slots: &Slots| {
                let used = slots.iter().filter(|(_, count)| *count > 0).count();
                (slots[0].1 >= WIDE, slots[4].1, slots[3].1, if slots[3].1 == 0 { used } else { 0 })
            };
            let side = usize::from(fullness(&sides[1]) < fullness(&sides[0]));
            if sides[side][SLOTS - 1].1 >= weight {
                sides[side][SLOTS - 1].1 -= weight;
                0
            } else {
                settle(&mut sides, side, key, weight)
            }
        }
    };
    [all[pair[0]], all[pair[1]]] = sides.each_ref().map(pack);
    first
}

/// Gives a key that has no slot the highest one that its count earns.
fn settle(sides: &mut [Slots; 2], side: usize, key: Key, mut count: i64) -> i64 {
    let highest = usize::from(matches!(key, Key::Fingerprint(_)));
    let rank = |slots: &Slots| (highest..SLOTS).find(|&slot| slots[slot].1 < count).unwrap_or(SLOTS);
    let limit = |slots: &Slots, slot: usize| match slot {
        0 => i64::MAX,
        _ if slots[0].1 >= WIDE => 0,
        _ => LIMITS.get(slot - 1).copied().unwrap_or(0),
    };
    let (here, there) = (rank(&sides[side]), rank(&sides[1 - side]));
    let hops = there < here && (count > limit(&sides[side], here) || (there == 0 && count > MIN_HOP_COUNT));
    let (slots, mut slot) = if hops { (&mut sides[1 - side], there) } else { (&mut sides[side], here) };

    // What the counter cannot hold is taken from the slot above, until the key passes it.
    while slot > highest && count > limit(slots, slot) {
        let limit = limit(slots, slot);
        let worn = (count - limit).min(slots[slot - 1].1 - limit).max(0);
        (count, slots[slot - 1].1) = (count - worn, slots[slot - 1].1 - worn);
        slot -= usize::from(count > limit);
    }
    if slot < SLOTS {
        slots[slot..].rotate_right(1);
        slots[slot] = (key, count);
        // A merge can leave a first slot empty above others, and it may just have been pushed down.
        slots[1..].sort_by_key(|&(_, count)| std::cmp::Reverse(count));
    }
    if slot == 0 { count } else { 0 }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    proptest! {
        #![proptest_config(crate::testing::seeded(1_000))]

        #[test]
        fn the_fast_paths_do_what_the_general_one_does_and_make_no_weight(
            arrivals in (1u32..36, 2u32..30).prop_flat_map(|(bits, keys)| {
                prop::collection::vec((0..keys, prop_oneof![6 => Just(1), 1 => (0..bits).prop_flat_map(|bits| 0..2i64 << bits)]), 0..600)
            }),
        ) {
            let (mut fast, mut general, mut total) = ([[0; 2]; 2], [[0; 2]; 2], 0);
            for (key, weight) in arrivals {
                // Some share a fingerprint.
                let id = (key << 8) | (key % 23);
                let (mut first, expected) = (fast, place(&mut general, [0, 1], Key::Id(id), weight));
                match add_to_first(&mut first, [0, 1], id, weight) {
                    0 => prop_assert_eq!(first, fast),
                    count => prop_assert!(first == general && (count == expected || weight == 0)),
                }
                prop_assert_eq!(add(&mut fast, [0, 1], id, weight), expected);
                prop_assert_eq!(fast, general);
                total += weight;
                let sides = fast.map(unpack);
                prop_assert!(sides.iter().all(|slots| slots.is_sorted_by_key(|(_, count)| -count)));
                prop_assert!(sides.as_flattened().iter().map(|(_, count)| count).sum::<i64>() <= total);
            }
        }
    }
}
