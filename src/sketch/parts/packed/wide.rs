//! Reading and raising sixteen counters at once, with AVX-512. [`Counter`](super::Counter) is its portable twin.
//!
//! A code has at most 17 ones and 28 digits, so all but the words themselves fits in lanes of 32 bits.
#![allow(unsafe_code)]

use std::arch::x86_64::*;

use bytemuck::cast;

use super::{BODY_BITS, LADDER, SLOTS, USUAL_DEPTH, joins};
use crate::sketch::parts::kernel::Cpu;
use crate::sketch::parts::rows::{Rows, product};

pub const LANES: usize = 16;

/// For each rung: its order, how often all its slots have been paired, and how many more pairs have joined.
const BY_RUNG: [[u32; LANES]; 3] = {
    let (mut tables, mut rung) = ([[0; LANES]; 3], 0);
    while rung < LADDER.len() {
        (tables[0][rung], (tables[1][rung], tables[2][rung])) = (LADDER[rung].1, joins(rung));
        rung += 1;
    }
    tables
};

/// What adding to sixteen keys, one after another, does to their words.
pub struct Plan {
    pub cells: [[u32; LANES]; USUAL_DEPTH],
    /// The word in each of those cells once the key has been added.
    pub words: [[u64; LANES]; USUAL_DEPTH],
    /// A bit for each key that has no plan, and must be added in another way when its turn comes.
    pub unplanned: u16,
}

/// Proof that the processor has the instructions that this module needs.
#[derive(Clone, Copy)]
pub struct Wide(());

impl Wide {
    #[inline(always)]
    pub fn on(cpu: Cpu) -> Option<Self> {
        cpu.has_avx512().then_some(Self(()))
    }

    /// The smallest counter of each key.
    #[inline(always)]
    pub fn least(self, cells: &[u64], rows: Rows, hashes: &[u64; LANES]) -> [i64; LANES] {
        // SAFETY: `self` shows that the processor has the features that the function enables.
        unsafe {
            match rows.depth {
                USUAL_DEPTH => least::<USUAL_DEPTH>(cells, rows, hashes),
                _ => least::<1>(cells, rows, hashes),
            }
        }
    }

    /// Without weights, each is 1. A key that would read more than `bar` gets no plan.
    #[inline(always)]
    pub fn plan(
        self,
        cells: &[u64],
        columns: u32,
        hashes: &[u64; LANES],
        weights: Option<&[i64; LANES]>,
        bar: i64,
    ) -> Plan {
        // SAFETY: as above.
        unsafe { plan(cells, columns, hashes, weights, bar) }
    }
}

#[inline]
#[target_feature(enable = "avx512f,avx512dq,avx512vpopcntdq")]
fn least<const ROWS: usize>(cells: &[u64], rows: Rows, hashes: &[u64; LANES]) -> [i64; LANES] {
    let mut least = [_mm512_set1_epi64(i64::MAX); 2];
    for first in (0..rows.depth).step_by(ROWS) {
        let fetched = fetch::<ROWS>(cells, rows.columns, first, cast(*hashes));
        for (Fetched { words, .. }, counters) in fetched.iter().zip(decode(&fetched)) {
            for (half, value) in widened(counters.value).into_iter().enumerate() {
                let (is_single, all_but_top) =
                    (_mm512_movepi64_mask(words[half]), _mm512_set1_epi64(i64::MAX));
                let value = _mm512_mask_and_epi64(value, is_single, words[half], all_but_top);
                least[half] = _mm512_min_epi64(least[half], value);
            }
        }
    }
    cast(least)
}

#[inline]
#[target_feature(enable = "avx512f,avx512cd,avx512dq,avx512vpopcntdq")]
fn plan(
    cells: &[u64],
    columns: u32,
    hashes: &[u64; LANES],
    weights: Option<&[i64; LANES]>,
    bar: i64,
) -> Plan {
    let (hashes, zero) = (cast(*hashes), _mm512_setzero_si512());
    // Each lane has a bit for every earlier one with the same key, or with a word in common.
    let [low, high] = halves(hashes);
    let (same_key, mut same_word) =
        (_mm512_and_si512(_mm512_conflict_epi32(low), _mm512_conflict_epi32(high)), zero);
    let (mut least, mut limit, mut unplanned) =
        (splat(u32::MAX), splat(bar.clamp(0, u32::MAX.into()) as u32), 0);
    let mut plan = Plan { cells: [[0; LANES]; USUAL_DEPTH], words: [[0; LANES]; USUAL_DEPTH], unplanned: 0 };
    let fetched = fetch::<USUAL_DEPTH>(cells, columns, 0, hashes);
    let counters = decode(&fetched);
    for row in 0..USUAL_DEPTH {
        let (Fetched { cells, words, .. }, counters) = (fetched[row], counters[row]);
        // The sign bit marks a word that is a single counter.
        unplanned |= _mm512_movepi32_mask(halves(words)[1]);
        same_word = _mm512_or_si512(same_word, _mm512_conflict_epi32(cells));
        (least, limit) = (_mm512_min_epu32(least, counters.value), _mm512_min_epu32(limit, counters.limit));
        plan.cells[row] = cast(_mm512_add_epi32(cells, splat(row as u32 * columns)));
    }

    // A repeat of a key adds the weight of the earlier ones too. That is simple to work out only while all weights are 1.
    let (added, may_share) = match weights {
        None => (_mm512_add_epi32(_mm512_popcnt_epi32(same_key), splat(1)), same_key),
        Some(weights) => (cast(weights.map(|weight| weight.min(1 << 30) as u32)), zero),
    };
    let count = _mm512_add_epi32(least, added);
    unplanned |= _mm512_cmpgt_epu32_mask(count, limit) | _mm512_cmpneq_epi32_mask(same_word, may_share);
    plan.unplanned = unplanned | _mm512_test_epi32_mask(same_word, splat(unplanned.into()));
    for (row, raised) in plan.words.iter_mut().enumerate() {
        let (words, Counters { value, shift, .. }) = (fetched[row].words, counters[row]);
        let (more, shift) = (widened(_mm512_max_epi32(_mm512_sub_epi32(count, value), zero)), widened(shift));
        let raise = |half: usize| _mm512_add_epi64(words[half], _mm512_sllv_epi64(more[half], shift[half]));
        *raised = cast([raise(0), raise(1)]);
    }
    plan
}

/// Sixteen keys' places in one row, as [`Rows::place`] gives them, and the words there.
#[derive(Clone, Copy)]
struct Fetched {
    /// Counted from the start of the row.
    cells: __m512i,
    words: [__m512i; 2],
    slots: __m512i,
}

/// Locates and loads the keys' words in `ROWS` rows, starting at row `first`.
#[inline]
#[target_feature(enable = "avx512f,avx512dq")]
fn fetch<const ROWS: usize>(
    words: &[u64],
    columns: u32,
    first: usize,
    hashes: [__m512i; 2],
) -> [Fetched; ROWS] {
    assert!(columns > 0 && (first + ROWS) * columns as usize <= words.len());
    let mut rows = [Fetched { cells: splat(0), words: hashes, slots: splat(0) }; ROWS];
    for (row, fetched) in (first..).zip(&mut rows) {
        let start = words.as_ptr().wrapping_add(row * columns as usize);
        let (multiplier, columns) =
            (_mm512_set1_epi64(product(1, row) as i64), _mm512_set1_epi64(columns.into()));
        let products = [_mm512_mullo_epi64(hashes[0], multiplier), _mm512_mullo_epi64(hashes[1], multiplier)];
        let cell = |half: usize| {
            _mm512_srli_epi64::<32>(_mm512_mul_epu32(_mm512_srli_epi64::<32>(products[half]), columns))
        };
        let cells = [cell(0), cell(1)];
        // SAFETY: the row lies within `words`, and a number under 2^32, times its length and divided by 2^32, is an index in it.
        let load = |half: usize| unsafe { _mm512_i64gather_epi64::<8>(cells[half], start.cast()) };
        let slots = _mm512_mullo_epi32(_mm512_srli_epi32::<16>(halves(products)[0]), splat(SLOTS as u32));
        *fetched = Fetched {
            cells: halves(cells)[0],
            words: [load(0), load(1)],
            slots: _mm512_srli_epi32::<16>(slots),
        };
    }
    rows
}

#[inline]
#[target_feature(enable = "avx512f")]
fn widened(lanes: __m512i) -> [__m512i; 2] {
    [
        _mm512_cvtepu32_epi64(_mm512_castsi512_si256(lanes)),
        _mm512_cvtepu32_epi64(_mm512_extracti64x4_epi64::<1>(lanes)),
    ]
}

#[inline]
#[target_feature(enable = "avx512f")]
fn splat(number: u32) -> __m512i {
    _mm512_set1_epi32(number as i32)
}

/// The low halves of sixteen numbers, and their high halves.
#[inline]
#[target_feature(enable = "avx512f")]
fn halves([first, second]: [__m512i; 2]) -> [__m512i; 2] {
    let even = _mm512_setr_epi32(0, 2, 4, 6, 8, 10, 12, 14, 16, 18, 20, 22, 24, 26, 28, 30);
    let odd = _mm512_add_epi32(even, splat(1));
    [_mm512_permutex2var_epi32(first, even, second), _mm512_permutex2var_epi32(first, odd, second)]
}

/// The fields of sixteen [`Counter`](super::Counter)s.
#[derive(Clone, Copy)]
struct Counters {
    value: __m512i,
    limit: __m512i,
    shift: __m512i,
}

/// The counter of each slot. It means nothing for a word that is a single counter.
///
/// Nearly every instruction needs the one before it. So each step is taken in all rows, which lets them overlap.
#[inline]
#[target_feature(enable = "avx512f,avx512vpopcntdq")]
fn decode<const ROWS: usize>(rows: &[Fetched; ROWS]) -> [Counters; ROWS] {
    macro_rules! each {
        ($row:ident => $value:expr) => {{
            let mut values = [splat(0); ROWS];
            for ($row, value) in values.iter_mut().enumerate() {
                *value = $value;
            }
            values
        }};
    }
    // A shift by 32 or more gives 0, and so does one by a negative count.
    let (left, right) = (|bits, by| _mm512_sllv_epi32(bits, by), |bits, by| _mm512_srlv_epi32(bits, by));
    let (add, sub) = (|one, other| _mm512_add_epi32(one, other), |one, other| _mm512_sub_epi32(one, other));
    let (or, one, all) = (|one, other| _mm512_or_si512(one, other), splat(1), splat(32));

    let (low, high) = (each!(r => halves(rows[r].words)[0]), each!(r => halves(rows[r].words)[1]));
    let rung = each!(r => _mm512_srli_epi32::<{ BODY_BITS - 32 }>(high[r]));
    let by_rung = |table: usize| each!(r => _mm512_permutexvar_epi32(rung[r], cast(BY_RUNG[table])));
    let (order, pairings, joined) = (by_rung(0), by_rung(1), by_rung(2));
    let group = each!(r => right(rows[r].slots, pairings[r]));
    let index = each!(r => _mm512_max_epi32(_mm512_srli_epi32::<1>(group[r]), sub(group[r], joined[r])));

    // The counter's length begins after `index` zeros. The word's first `index` bits lack as many zeros as they have ones, and a
    // binary search finds how many more bits make up for that.
    let missing = each!(r => _mm512_popcnt_epi32(left(low[r], sub(all, index[r]))));
    let lengths = each!(r => or(right(low[r], index[r]), left(high[r], sub(all, index[r]))));
    let (zeros, mut unseen) = (each!(r => _mm512_xor_si512(lengths[r], splat(u32::MAX))), [all; ROWS]);
    for step in [16, 8, 4, 2, 1] {
        let fewer = each!(r => sub(unseen[r], splat(step)));
        let found = each!(r => _mm512_popcnt_epi32(left(zeros[r], fewer[r])));
        unseen = each!(r => _mm512_mask_mov_epi32(unseen[r], _mm512_cmplt_epi32_mask(found[r], missing[r]), fewer[r]));
    }
    let more = each!(r => _mm512_maskz_sub_epi32(_mm512_test_epi32_mask(missing[r], missing[r]), splat(33), unseen[r]));

    let run = each!(r => right(lengths[r], more[r]));
    let above = each!(r => add(add(_mm512_mullo_epi32(index[r], order[r]), splat(64 - BODY_BITS)), more[r]));
    let digits =
        each!(r => add(order[r], _mm512_popcnt_epi32(_mm512_andnot_si512(add(run[r], one), run[r]))));
    let of_low = each!(r => or(right(low[r], sub(all, above[r])), left(low[r], sub(above[r], all))));
    let mut counters = [Counters { value: all, limit: all, shift: all }; ROWS];
    for (r, counters) in counters.iter_mut().enumerate() {
        let (span, unused) = (left(one, digits[r]), sub(all, digits[r]));
        let base = sub(span, left(one, order[r]));
        let value = add(base, right(or(left(high[r], above[r]), of_low[r]), unused));
        *counters =
            Counters { value, limit: add(base, sub(span, one)), shift: add(unused, sub(all, above[r])) };
    }
    counters
}
