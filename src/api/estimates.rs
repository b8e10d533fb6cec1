//! `Estimates`, with its packed fields coded by hand. Generated code takes longer for them than a query does.

use crate::sketch::{CONFIDENCE, Estimate};

/// A packed field looks on the wire like one of bytes. Only this crate's client reads it, from a server that packs.
#[derive(Clone, PartialEq, prost::Message)]
pub struct Estimates {
    #[prost(bytes = "bytes", tag = "1")]
    estimate: bytes::Bytes,
    #[prost(bytes = "bytes", tag = "2")]
    lower: bytes::Bytes,
    #[prost(bytes = "bytes", tag = "3")]
    upper: bytes::Bytes,
    #[prost(double, tag = "4")]
    confidence: f64,
    #[prost(bytes = "bytes", tag = "5")]
    degraded: bytes::Bytes,
}

/// The bit of each byte of a varint that says that another follows.
const MORE: u32 = 0x8080_8080;

fn zigzag(number: i64) -> u64 {
    (number << 1 ^ number >> 63) as u64
}

fn pack(numbers: &[u64]) -> bytes::Bytes {
    if numbers.iter().fold(0, |all, number| all | number) >= 1 << 28 {
        let mut packed = Vec::with_capacity(6 * numbers.len());
        numbers.iter().for_each(|&number| prost::encoding::encode_varint(number, &mut packed));
        return packed.into();
    }
    // Lengths differ from key to key, so nothing branches on them: four bytes are written, and some overwritten.
    const CHUNK: usize = 64;
    let (mut packed, mut end) = (vec![0; 4 * numbers.len()], 0);
    let (mut varints, mut lengths) = ([0; CHUNK], [0; CHUNK]);
    for numbers in numbers.chunks(CHUNK) {
        for ((varint, length), &number) in varints.iter_mut().zip(&mut lengths).zip(numbers) {
            let number = number as i32;
            let [second, third, fourth] = [7, 14, 21].map(|bits| i32::from(number >= 1 << bits));
            let digits =
                number & 0x7f | number << 1 & 0x7f00 | number << 2 & 0x7f_0000 | number << 3 & 0x7f00_0000;
            (*varint, *length) =
                (digits | second << 7 | third << 15 | fourth << 23, 1 + second + third + fourth);
        }
        for (varint, &length) in varints.iter().zip(&lengths[..numbers.len()]) {
            packed[end..end + 4].copy_from_slice(&varint.to_le_bytes());
            end += length as usize;
        }
    }
    packed.truncate(end);
    packed.into()
}

/// Ends early if the bytes are not varints.
fn unpack(mut packed: &[u8]) -> impl Iterator<Item = i64> {
    std::iter::from_fn(move || {
        let number = match packed.first_chunk().map(|&bytes| u32::from_le_bytes(bytes)) {
            Some(bytes) if bytes & MORE != MORE => {
                let bits = (!bytes & MORE).trailing_zeros() + 1;
                let digits = bytes & u32::MAX >> (32 - bits);
                packed = &packed[bits as usize / 8..];
                (digits & 0x7f | digits >> 1 & 0x3f80 | digits >> 2 & 0x1f_c000 | digits >> 3 & 0xfe0_0000)
                    .into()
            }
            _ if packed.is_empty() => return None,
            _ => prost::encoding::decode_varint(&mut packed).ok()?,
        };
        Some((number >> 1) as i64 ^ -((number & 1) as i64))
    })
}

impl From<&[Estimate]> for Estimates {
    fn from(estimates: &[Estimate]) -> Self {
        let [mut middles, mut lowers, mut uppers] = [(); 3].map(|()| vec![0; estimates.len()]);
        let (mut has_lower, mut has_upper, mut is_degraded) = (true, true, false);
        for (((found, middle), lower), upper) in
            estimates.iter().zip(&mut middles).zip(&mut lowers).zip(&mut uppers)
        {
            [*middle, *lower, *upper] =
                [found.estimate, found.lower.unwrap_or(0), found.upper.unwrap_or(0)].map(zigzag);
            has_lower &= found.lower.is_some();
            has_upper &= found.upper.is_some();
            is_degraded |= found.degraded;
        }
        let estimate = pack(&middles);
        let bound = |is_there: bool, numbers: Vec<u64>| match is_there {
            true if numbers == middles => estimate.clone(),
            true => pack(&numbers),
            false => bytes::Bytes::new(),
        };
        let flags = estimates.iter().take_while(|_| is_degraded).map(|found| u8::from(found.degraded));
        let (lower, upper) = (bound(has_lower, lowers), bound(has_upper, uppers));
        Self { estimate, lower, upper, confidence: CONFIDENCE, degraded: flags.collect() }
    }
}

impl From<Estimates> for Vec<Estimate> {
    fn from(Estimates { estimate, lower, upper, degraded, .. }: Estimates) -> Self {
        let (mut lowers, mut uppers, mut flags) = (unpack(&lower), unpack(&upper), degraded.iter());
        let mut estimates = Vec::with_capacity(estimate.iter().filter(|byte| byte.is_ascii()).count());
        estimates.extend(unpack(&estimate).map(|estimate| Estimate {
            estimate,
            lower: lowers.next(),
            upper: uppers.next(),
            degraded: flags.next().is_some_and(|&flag| flag != 0),
        }));
        estimates
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;
    use prost::Message;

    use super::*;

    /// The message as prost would generate it.
    #[derive(Clone, PartialEq, Message)]
    struct Generated {
        #[prost(sint64, repeated, tag = "1")]
        estimate: Vec<i64>,
        #[prost(sint64, repeated, tag = "2")]
        lower: Vec<i64>,
        #[prost(sint64, repeated, tag = "3")]
        upper: Vec<i64>,
        #[prost(double, tag = "4")]
        confidence: f64,
        #[prost(bool, repeated, tag = "5")]
        degraded: Vec<bool>,
    }

    fn rows() -> impl Strategy<Value = Vec<([i64; 3], bool)>> {
        (0u32..64).prop_flat_map(|least_shift| {
            let number = (any::<i64>(), least_shift..64).prop_map(|(number, shift)| number >> shift);
            prop::collection::vec((prop::array::uniform3(number), any::<bool>()), 0..150)
        })
    }

    proptest! {
        #![proptest_config(crate::testing::seeded(500))]

        #[test]
        fn it_writes_what_generated_code_does_and_reads_it_back(rows in rows(), [has_lower, has_upper, is_tight, may_degrade]: [bool; 4]) {
            let estimates: Vec<_> = rows.iter().map(|&([estimate, lower, upper], degraded)| Estimate {
                estimate,
                lower: has_lower.then_some(lower),
                upper: has_upper.then_some(if is_tight { estimate } else { upper }),
                degraded: degraded && may_degrade,
            }).collect();
            let flags: Vec<_> = estimates.iter().map(|found| found.degraded).collect();
            let expected = Generated {
                estimate: estimates.iter().map(|found| found.estimate).collect(),
                lower: estimates.iter().filter_map(|found| found.lower).collect(),
                upper: estimates.iter().filter_map(|found| found.upper).collect(),
                confidence: CONFIDENCE,
                degraded: if flags.contains(&true) { flags } else { Vec::new() },
            }.encode_to_vec();
            prop_assert_eq!(&Estimates::from(estimates.as_slice()).encode_to_vec(), &expected);
            prop_assert_eq!(Vec::from(Estimates::decode(expected.as_slice()).unwrap()), estimates);
        }
    }
}
