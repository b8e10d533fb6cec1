//! `Estimates`, with its packed fields coded by hand. Generated code takes longer for them than a query does.

use bytes::Bytes;

use crate::sketch::{CONFIDENCE, Cpu, Estimate};

/// A packed field looks on the wire like one of bytes. Only this crate's client reads it, from a server that packs.
#[derive(Clone, PartialEq, prost::Message)]
pub struct Estimates {
    #[prost(bytes = "bytes", tag = "1")]
    estimate: Bytes,
    #[prost(bytes = "bytes", tag = "2")]
    lower: Bytes,
    #[prost(bytes = "bytes", tag = "3")]
    upper: Bytes,
    #[prost(double, tag = "4")]
    confidence: f64,
    #[prost(bytes = "bytes", tag = "5")]
    degraded: Bytes,
}

/// The bit of each byte of a varint that says that another follows.
const MORE: u32 = 0x8080_8080;

/// Keys that are coded at a time, so that the work stays in the nearest cache.
const CHUNK: usize = 64;

/// Appends up to a chunk of numbers as zigzag varints.
#[inline(always)]
fn pack(numbers: &[i64], out: &mut Vec<u8>) {
    let zigzag = |number: i64| (number << 1 ^ number >> 63) as u64;
    if numbers.iter().fold(0, |all, &number| all | zigzag(number)) >= 1 << 28 {
        return numbers.iter().for_each(|&number| prost::encoding::encode_varint(zigzag(number), out));
    }
    // Lengths differ from key to key, so nothing branches on them: four bytes are written, and some overwritten.
    let (mut varints, mut lengths) = ([0; CHUNK], [0; CHUNK]);
    for ((varint, length), &number) in varints.iter_mut().zip(&mut lengths).zip(numbers) {
        let number = zigzag(number) as u32;
        let [second, third, fourth] = [7, 14, 21].map(|bits| u32::from(number >= 1 << bits));
        let digits =
            number & 0x7f | number << 1 & 0x7f00 | number << 2 & 0x7f_0000 | number << 3 & 0x7f00_0000;
        (*varint, *length) = (digits | second << 7 | third << 15 | fourth << 23, 1 + second + third + fourth);
    }
    let (mut packed, mut end) = ([0; 4 * CHUNK + 4], 0);
    for (varint, &length) in varints.iter().zip(&lengths[..numbers.len()]) {
        packed[end % (4 * CHUNK)..][..4].copy_from_slice(&varint.to_le_bytes());
        end += length as usize;
    }
    out.extend_from_slice(&packed[..end]);
}

/// Takes the next number off a packed field, unless it has ended or is no varint.
#[inline(always)]
fn unpack(packed: &mut &[u8]) -> Option<i64> {
    let number = match packed.first_chunk().map(|&bytes| u32::from_le_bytes(bytes)) {
        Some(bytes) if bytes & MORE != MORE => {
            let last_bit = (!bytes & MORE).trailing_zeros();
            let digits = bytes & u32::MAX >> (31 - last_bit);
            *packed = &packed[last_bit as usize / 8 + 1..];
            (digits & 0x7f | digits >> 1 & 0x3f80 | digits >> 2 & 0x1f_c000 | digits >> 3 & 0xfe0_0000).into()
        }
        _ if packed.is_empty() => return None,
        _ => {
            // Through a copy, so that the field's place can stay in registers.
            let mut rest = *packed;
            let number = prost::encoding::decode_varint(&mut rest).ok()?;
            *packed = rest;
            number
        }
    };
    Some((number >> 1) as i64 ^ -((number & 1) as i64))
}

impl Estimates {
    #[inline(always)]
    fn new(estimates: &[Estimate]) -> Self {
        let [mut estimate, mut lower, mut upper] = [(); 3].map(|()| Vec::with_capacity(3 * estimates.len()));
        let (mut has_lower, mut has_upper, mut is_degraded) = (true, true, false);
        let [mut middles, mut lowers, mut uppers] = [[0; CHUNK]; 3];
        for chunk in estimates.chunks(CHUNK) {
            let mut are_tight = true;
            for (((found, middle), lower), upper) in
                chunk.iter().zip(&mut middles).zip(&mut lowers).zip(&mut uppers)
            {
                (*middle, *lower, *upper) =
                    (found.estimate, found.lower.unwrap_or(0), found.upper.unwrap_or(0));
                has_lower &= found.lower.is_some();
                has_upper &= found.upper.is_some();
                is_degraded |= found.degraded;
                are_tight &= *upper == *middle;
            }
            let start = estimate.len();
            pack(&middles[..chunk.len()], &mut estimate);
            pack(&lowers[..chunk.len()], &mut lower);
            match are_tight {
                true => upper.extend_from_slice(&estimate[start..]),
                false => pack(&uppers[..chunk.len()], &mut upper),
            }
        }
        let field = |is_there: bool, packed: Vec<u8>| if is_there { packed.into() } else { Bytes::new() };
        let flags = estimates.iter().take_while(|_| is_degraded).map(|found| u8::from(found.degraded));
        let (lower, upper) = (field(has_lower, lower), field(has_upper, upper));
        Self { estimate: estimate.into(), lower, upper, confidence: CONFIDENCE, degraded: flags.collect() }
    }
}

impl From<&[Estimate]> for Estimates {
    fn from(estimates: &[Estimate]) -> Self {
        Cpu::best().run(
            #[inline(always)]
            |_| Self::new(estimates),
        )
    }
}

impl From<Estimates> for Vec<Estimate> {
    fn from(Estimates { estimate, lower, upper, degraded, .. }: Estimates) -> Self {
        let [mut middles, mut lowers, mut uppers] = [&estimate[..], &lower, &upper];
        let mut estimates =
            Vec::with_capacity(middles.iter().map(|&byte| u32::from(byte < 0x80)).sum::<u32>() as usize);
        while let Some(estimate) = unpack(&mut middles) {
            let degraded = degraded.get(estimates.len()).is_some_and(|&flag| flag != 0);
            estimates.push(Estimate {
                estimate,
                lower: unpack(&mut lowers),
                upper: unpack(&mut uppers),
                degraded,
            });
        }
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
            for cpu in Cpu::available() {
                prop_assert_eq!(&cpu.run(#[inline(always)] |_| Estimates::new(&estimates)).encode_to_vec(), &expected);
            }
            prop_assert_eq!(Vec::from(Estimates::decode(expected.as_slice()).unwrap()), estimates);
        }
    }
}
