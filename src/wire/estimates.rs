//! `Estimates`, with its packed fields coded by hand. Generated code takes longer for them than a query does.

use bytes::Bytes;

use crate::sketch::{Answers, CONFIDENCE, Columns, Cpu, Estimate, NO_BOUND};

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

/// Appends numbers as zigzag varints.
#[inline(always)]
fn pack(numbers: &[i64], out: &mut Vec<u8>) {
    for chunk in numbers.chunks(CHUNK) {
        pack_chunk(chunk, out);
    }
}

#[inline(always)]
fn pack_chunk(numbers: &[i64], out: &mut Vec<u8>) {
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

/// Codes answers as they come, so that they never lie in memory all at once.
pub struct Packer {
    estimate: Vec<u8>,
    /// Given up at the first answer without one.
    bounds: [Option<Vec<u8>>; 2],
    /// Ends with the last one that is set.
    degraded: Vec<u8>,
    len: usize,
}

impl Packer {
    fn add_on(&mut self, cpu: Cpu, Columns { estimate, lower, upper, degraded }: &Columns) {
        cpu.run(
            #[inline(always)]
            |_| {
                let start = self.estimate.len();
                pack(estimate, &mut self.estimate);
                for (field, numbers) in self.bounds.iter_mut().zip([lower, upper]) {
                    let is_there = numbers.iter().fold(true, |all, &number| all & (number != NO_BOUND));
                    match field.as_mut().filter(|_| is_there) {
                        Some(field) if numbers == estimate => {
                            field.extend_from_slice(&self.estimate[start..])
                        }
                        Some(field) => pack(numbers, field),
                        None => *field = None,
                    }
                }
            },
        );
        for index in degraded {
            self.degraded.resize(self.len + index, 0);
            self.degraded.push(1);
        }
        self.len += estimate.len();
    }
}

impl Answers for Packer {
    fn with_capacity(keys: usize) -> Self {
        let field = || Vec::with_capacity(3 * keys);
        Self { estimate: field(), bounds: [Some(field()), Some(field())], degraded: Vec::new(), len: 0 }
    }

    fn add(&mut self, more: &Columns) {
        self.add_on(Cpu::best(), more);
    }
}

impl From<Packer> for Estimates {
    fn from(Packer { estimate, bounds, mut degraded, len, .. }: Packer) -> Self {
        degraded.resize(if degraded.is_empty() { 0 } else { len }, 0);
        let [lower, upper] = bounds.map(|field| field.unwrap_or_default().into());
        Self { estimate: estimate.into(), lower, upper, confidence: CONFIDENCE, degraded: degraded.into() }
    }
}

impl From<&[Estimate]> for Estimates {
    fn from(estimates: &[Estimate]) -> Self {
        let mut packer = Packer::with_capacity(estimates.len());
        estimates.chunks(16 * CHUNK).for_each(|some| packer.add(&some.iter().copied().collect()));
        packer.into()
    }
}

impl From<Estimates> for Vec<Estimate> {
    fn from(Estimates { estimate, lower, upper, degraded, .. }: Estimates) -> Self {
        Cpu::best().run(
            #[inline(always)]
            |_| {
                let ([mut middles, mut lowers, mut uppers], is_tight) =
                    ([&estimate[..], &lower, &upper], upper == estimate);
                let len = middles.iter().map(|&byte| u32::from(byte < 0x80)).sum::<u32>();
                let (mut estimates, mut flags) = (Vec::with_capacity(len as usize), degraded.iter());
                while let Some(estimate) = unpack(&mut middles) {
                    let (lower, upper) =
                        (unpack(&mut lowers), if is_tight { Some(estimate) } else { unpack(&mut uppers) });
                    estimates.push(Estimate {
                        estimate,
                        lower,
                        upper,
                        degraded: flags.next().is_some_and(|&flag| flag != 0),
                    });
                }
                estimates
            },
        )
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
                let mut packer = Packer::with_capacity(0);
                estimates.chunks(100).for_each(|some| packer.add_on(cpu, &some.iter().copied().collect()));
                prop_assert_eq!(&Estimates::from(packer).encode_to_vec(), &expected);
            }
            prop_assert_eq!(Vec::from(Estimates::decode(expected.as_slice()).unwrap()), estimates);
        }
    }
}
