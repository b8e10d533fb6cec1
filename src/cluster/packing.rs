//! Compressing inserts. A byte costs NATS, which replicates it and sends it to each reader, far more than it costs zstd.

use std::io;

use bytes::Bytes;

use crate::format::invalid_data;

const LEVEL: i32 = 1;
/// Compressing fewer bytes gains nothing beside the cost of a message, and more are never queued for one sketch.
const PLAIN_BYTES: std::ops::RangeInclusive<usize> = 2 << 10..=32 << 20;

/// Returns the compressed bytes and their plain length, or the plain bytes if compressing saves too little.
pub fn pack(plain: Vec<u8>) -> (Bytes, Option<u32>) {
    let packed = PLAIN_BYTES.contains(&plain.len()).then(|| zstd::bulk::compress(&plain, LEVEL).ok());
    match packed.flatten().filter(|packed| packed.len() < plain.len() / 8 * 7) {
        Some(packed) => (packed.into(), Some(plain.len() as u32)),
        None => (plain.into(), None),
    }
}

pub fn unpack(bulk: Bytes, plain_len: Option<u32>) -> io::Result<Bytes> {
    let Some(len) = plain_len.map(|len| len as usize) else { return Ok(bulk) };
    let plain = PLAIN_BYTES.contains(&len).then(|| zstd::bulk::decompress(&bulk, len).ok()).flatten();
    let plain = plain.filter(|plain| plain.len() == len).map(Bytes::from);
    plain.ok_or_else(|| invalid_data("it does not decompress to its stated length"))
}

#[cfg(test)]
mod tests {
    use rand::rngs::StdRng;
    use rand::{RngExt, SeedableRng};

    use super::*;

    #[test]
    fn only_what_shrinks_is_packed_and_all_comes_back() {
        let random: Vec<u8> = StdRng::seed_from_u64(1).random_iter().take(9000).collect();
        for (plain, plain_len) in [(vec![7; 9000], Some(9000)), (vec![7; 100], None), (random, None)] {
            let packed = pack(plain.clone());
            assert_eq!((packed.0.len() < plain.len(), packed.1), (plain_len.is_some(), plain_len));
            assert_eq!(unpack(packed.0, packed.1).unwrap(), plain);
        }
    }

    #[test]
    fn a_wrong_length_is_refused() {
        let (packed, _) = pack(vec![7; 9000]);
        for len in [0, 8999, 9001, u32::MAX] {
            assert!(unpack(packed.clone(), Some(len)).is_err(), "{len}");
        }
        assert!(unpack(packed.slice(1..), Some(9000)).is_err());
    }
}
