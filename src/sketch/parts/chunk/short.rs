//! XXH3-64 of short keys. Up to 8 bytes it has no branch, so that it runs in vector registers.
//!
//! The library takes one path up to 3 bytes and another up to 8. On words and small numbers the processor guesses the
//! path wrongly so often that it costs more than working out both. The constants are those of the specification.

use crate::sketch::parts::rows;

pub const MAX_BYTES: u16 = 8;

/// The default secret's first two 32-bit words, and its second and third 64-bit words, each pair joined by XOR.
const TINY_SECRET: u64 = 0x396c_feb8 ^ 0xbe4b_a423;
const SHORT_SECRET: u64 = 0x1cad_21f7_2c81_017c ^ 0xdb97_9083_e96d_d4de;

/// The key is the low `len` bytes of `word`. For any other length the result means nothing.
#[inline(always)]
pub fn hash(word: u64, len: u64, seed: u64) -> u64 {
    let from_byte = |byte: u64| word.wrapping_shr(byte.wrapping_mul(8) as u32);
    let is_tiny = len < 4;

    let [first, middle, last] =
        [word, from_byte(len / 2), from_byte(len.wrapping_sub(1))].map(|bytes| bytes & 0xff);
    let tiny = (first << 16 | middle << 24 | last | len << 8) ^ TINY_SECRET.wrapping_add(seed);
    let tiny = tiny ^ tiny >> 33;

    let short_seed = seed ^ u64::from((seed as u32).swap_bytes()) << 32;
    let short =
        (word << 32 | from_byte(len.wrapping_sub(4)) & 0xffff_ffff) ^ SHORT_SECRET.wrapping_sub(short_seed);
    let short = short ^ short.rotate_left(49) ^ short.rotate_left(24);

    // Both go on to multiply, fold, multiply and fold, so they share the multiplications.
    let either = |tiny: u64, short: u64| if is_tiny { tiny } else { short };
    let mixed = either(tiny, short).wrapping_mul(either(0xc2b2_ae3d_27d4_eb4f, 0x9fb2_1c65_1e98_df25));
    let mixed = mixed ^ either(mixed >> 29, (mixed >> 35) + len);
    let mixed = mixed.wrapping_mul(either(0x1656_67b1_9e37_79f9, 0x9fb2_1c65_1e98_df25));
    mixed ^ mixed >> either(32, 28)
}

/// The default secret's fourth and fifth 64-bit words, and its sixth and seventh, each pair joined by XOR.
const MEDIUM_SECRETS: [u64; 2] =
    [0x1f67_b3b7_a4a4_4072 ^ 0x78e5_c0cc_4ee6_79cb, 0x2172_ffcc_7dd0_5a82 ^ 0x8e24_43f7_7446_08b8];

/// Hashes a key of any length. Keys of 9 to 16 bytes, such as ids and addresses, are hashed inline to save a library call.
#[inline(always)]
pub fn hash_one(key: &[u8], seed: u64) -> u64 {
    let (9..=16, Some(&first), Some(&last)) = (key.len(), key.first_chunk(), key.last_chunk()) else {
        return rows::hash(key, seed);
    };
    let low = u64::from_le_bytes(first) ^ MEDIUM_SECRETS[0].wrapping_add(seed);
    let high = u64::from_le_bytes(last) ^ MEDIUM_SECRETS[1].wrapping_sub(seed);
    let product = u128::from(low) * u128::from(high);
    let folded = product as u64 ^ (product >> 64) as u64;
    let sum = (key.len() as u64).wrapping_add(low.swap_bytes()).wrapping_add(high).wrapping_add(folded);
    let mixed = (sum ^ sum >> 37).wrapping_mul(0x1656_6791_9e37_79f9);
    mixed ^ mixed >> 32
}
