//! `KeyBatch`, coded by hand. Generated code would allocate for each key, and before any limit is checked.

use bytes::{Buf, BufMut};
use prost::DecodeError;
use prost::encoding::{self, DecodeContext, WireType};

use super::Invalid;
use crate::resource::MAX_BATCH_KEYS;
use crate::sketch::{self, Batch};

const KEYS: u32 = 1;
const PACKED_KEYS: u32 = 2;
const PACKED_LENGTHS: u32 = 3;
const WEIGHTS: u32 = 4;
const EVENT_TIMES: u32 = 5;
/// The groups' three fields are like those of the keys, and their tags are so much higher.
const GROUPS_OFFSET: u32 = 5;
const GROUPS: u32 = KEYS + GROUPS_OFFSET;
const PACKED_GROUP_LENGTHS: u32 = PACKED_LENGTHS + GROUPS_OFFSET;

/// While it is decoded the batch may be inconsistent, so it leaves only through [`KeyBatch::into_batch`].
#[derive(Clone, Debug, Default, PartialEq, Eq, Hash)]
pub struct KeyBatch {
    batch: Batch,
    has_listed_keys: bool,
    has_packed_keys: bool,
    /// The groups that have been decoded.
    groups: Option<Box<KeyBatch>>,
    /// The first fault and its entry. It is kept for later, because an error in decoding would reach the
    /// caller as INTERNAL.
    fault: Option<(String, Option<usize>)>,
}

impl From<Batch> for KeyBatch {
    fn from(batch: Batch) -> Self {
        Self { batch, ..Self::default() }
    }
}

impl KeyBatch {
    pub fn into_batch(mut self) -> Result<Batch, Invalid> {
        let Some(groups) = self.groups.take() else { return self.into_keys() };
        let (batch, groups) = (self.into_keys()?, groups.into_groups()?);
        if groups.len() > 1 && groups.len() != batch.len() {
            let reason = format!(
                "it has {} keys and {} groups; give one for each key, or one for all",
                batch.len(),
                groups.len()
            );
            return Err(Invalid::new("batch", reason));
        }
        Ok(Batch { groups: (!groups.is_empty()).then(|| Box::new(groups)), ..batch })
    }

    fn into_groups(self) -> Result<Batch, Invalid> {
        let about_groups =
            |reason: String| reason.replace("packed_lengths", "packed_group_lengths").replace("key", "group");
        let groups = self
            .into_keys()
            .map_err(|invalid| Invalid { reason: about_groups(invalid.reason), ..invalid })?;
        for (entry, &length) in groups.lengths.iter().enumerate() {
            let too_long = |error: sketch::Error| Invalid {
                field: "batch",
                reason: error.to_string(),
                entry: Some(entry),
            };
            Batch::group_length(entry, length.into()).map_err(too_long)?;
        }
        Ok(groups)
    }

    fn into_keys(self) -> Result<Batch, Invalid> {
        let Batch { text, lengths, weights, times, .. } = &self.batch;
        // Lengths are added in 32 bits, which is faster, over stretches that are too short to overflow.
        let sum = |lengths: &[u16]| lengths.iter().map(|&length| u32::from(length)).sum::<u32>() as usize;
        let text_len: usize = lengths.chunks(1 << 16).map(sum).sum();
        let reason = match self.fault {
            Some((reason, entry)) => return Err(Invalid { field: "batch", reason, entry }),
            None if self.has_listed_keys && self.has_packed_keys => {
                "it has both keys and packed keys; use one or the other".into()
            }
            None if text_len != text.len() => {
                format!("packed_lengths add up to {text_len}, but packed_keys has {} bytes", text.len())
            }
            None => {
                let lists = [("weights", weights.len()), ("event times", times.len())];
                let misfit = lists.into_iter().find(|&(_, len)| len != 0 && len != lengths.len());
                let Some((what, len)) = misfit else { return Ok(self.batch) };
                format!("it has {} keys and {len} {what}; give one for each key, or none", lengths.len())
            }
        };
        Err(Invalid::new("batch", reason))
    }

    #[inline]
    fn has_room(&mut self, len: usize) -> bool {
        if len >= MAX_BATCH_KEYS {
            self.fault.get_or_insert_with(|| {
                (format!("it has more than {MAX_BATCH_KEYS} entries; split it"), None)
            });
        }
        self.fault.is_none()
    }

    #[inline]
    fn push_length(&mut self, length: u64) {
        if self.has_room(self.batch.len()) {
            match Batch::key_length(self.batch.len(), length) {
                Ok(length) => self.batch.lengths.push(length),
                Err(error) => self.fault = Some((error.to_string(), Some(self.batch.len()))),
            }
        }
    }

    fn push_weight(&mut self, zigzag: u64) {
        if self.has_room(self.batch.weights.len()) {
            self.batch.weights.push((zigzag >> 1) as i64 ^ -((zigzag & 1) as i64));
        }
    }

    fn push_time(&mut self, time: u64) {
        if self.has_room(self.batch.times.len()) {
            self.batch.times.push(time);
        }
    }

    fn merge_lengths(&mut self, mut packed: &[u8]) -> Result<(), DecodeError> {
        // Keys under 128 bytes have one-byte lengths, and those widen in bulk.
        if packed.is_ascii() && self.batch.len() + packed.len() <= MAX_BATCH_KEYS {
            self.batch.lengths.extend(packed.iter().map(|&length| u16::from(length)));
            return Ok(());
        }
        while !packed.is_empty() {
            self.push_length(encoding::decode_varint(&mut packed)?);
        }
        Ok(())
    }
}

fn lengths_len(lengths: &[u16]) -> usize {
    if lengths.iter().fold(0, |all, length| all | length) < 1 << 7 {
        return lengths.len();
    }
    lengths.iter().map(|&length| encoding::encoded_len_varint(length.into())).sum()
}

/// Writes keys, or with an offset to the tags, the names of groups.
fn encode_packed(Batch { text, lengths, .. }: &Batch, offset: u32, out: &mut impl BufMut) {
    encoding::bytes::encode(PACKED_KEYS + offset, text, out);
    encoding::encode_key(PACKED_LENGTHS + offset, WireType::LengthDelimited, out);
    let lengths_len = lengths_len(lengths);
    encoding::encode_varint(lengths_len as u64, out);
    if lengths_len == lengths.len() {
        out.put_slice(&lengths.iter().map(|&length| length as u8).collect::<Vec<_>>());
    } else {
        lengths.iter().for_each(|&length| encoding::encode_varint(length.into(), out));
    }
}

/// It is the same for keys and groups, since each tag takes one byte.
fn packed_len(Batch { text, lengths, .. }: &Batch) -> usize {
    let lengths_len = lengths_len(lengths);
    encoding::bytes::encoded_len(PACKED_KEYS, text)
        + (encoding::key_len(PACKED_LENGTHS) + encoding::encoded_len_varint(lengths_len as u64) + lengths_len)
}

/// Gives `visit` the contents of a length-delimited field, without copying them.
#[inline]
fn delimited(
    wire_type: WireType,
    input: &mut impl Buf,
    context: DecodeContext,
    visit: impl FnOnce(&[u8]) -> Result<(), DecodeError>,
) -> Result<(), DecodeError> {
    encoding::check_wire_type(WireType::LengthDelimited, wire_type)?;
    let mut rest = input.chunk();
    if let Some(contents) =
        encoding::decode_varint(&mut rest).ok().and_then(|len| rest.get(..usize::try_from(len).ok()?))
    {
        let len = input.chunk().len() - rest.len() + contents.len();
        visit(contents)?;
        input.advance(len);
        return Ok(());
    }
    // It is cut short or lies in several chunks, and prost deals with both.
    let mut contents = Vec::new();
    encoding::bytes::merge(wire_type, &mut contents, input, context)?;
    visit(&contents)
}

/// Gives `visit` each varint of a repeated field, packed or not.
fn numbers(
    wire_type: WireType,
    input: &mut impl Buf,
    context: DecodeContext,
    mut visit: impl FnMut(u64),
) -> Result<(), DecodeError> {
    if wire_type == WireType::Varint {
        return encoding::decode_varint(input).map(visit);
    }
    delimited(wire_type, input, context, |mut packed| {
        while !packed.is_empty() {
            visit(encoding::decode_varint(&mut packed)?);
        }
        Ok(())
    })
}

impl prost::Message for KeyBatch {
    fn encode_raw(&self, out: &mut impl BufMut) {
        let Batch { weights, times, groups, .. } = &self.batch;
        encode_packed(&self.batch, 0, out);
        encoding::sint64::encode_packed(WEIGHTS, weights, out);
        encoding::uint64::encode_packed(EVENT_TIMES, times, out);
        groups.iter().for_each(|groups| encode_packed(groups, GROUPS_OFFSET, out));
    }

    fn encoded_len(&self) -> usize {
        packed_len(&self.batch)
            + self.batch.groups.as_deref().map_or(0, packed_len)
            + encoding::sint64::encoded_len_packed(WEIGHTS, &self.batch.weights)
            + encoding::uint64::encoded_len_packed(EVENT_TIMES, &self.batch.times)
    }

    fn merge_field(
        &mut self,
        tag: u32,
        wire_type: WireType,
        input: &mut impl Buf,
        context: DecodeContext,
    ) -> Result<(), DecodeError> {
        match (tag, wire_type) {
            (KEYS, _) => delimited(wire_type, input, context, |key| {
                self.has_listed_keys = true;
                self.push_length(key.len() as u64);
                self.batch.text.extend_from_slice(key);
                Ok(())
            }),
            (PACKED_KEYS, _) => delimited(wire_type, input, context, |text| {
                // As with any singular field, the last one counts.
                self.has_packed_keys |= !text.is_empty();
                if !self.has_listed_keys {
                    text.clone_into(&mut self.batch.text);
                }
                Ok(())
            }),
            (PACKED_LENGTHS, WireType::Varint) => {
                self.has_packed_keys = true;
                encoding::decode_varint(input).map(|length| self.push_length(length))
            }
            (PACKED_LENGTHS, _) => delimited(wire_type, input, context, |packed| {
                self.has_packed_keys |= !packed.is_empty();
                self.merge_lengths(packed)
            }),
            (WEIGHTS, _) => numbers(wire_type, input, context, |weight| self.push_weight(weight)),
            (EVENT_TIMES, _) => numbers(wire_type, input, context, |time| self.push_time(time)),
            (GROUPS..=PACKED_GROUP_LENGTHS, _) => self.groups.get_or_insert_default().merge_field(
                tag - GROUPS_OFFSET,
                wire_type,
                input,
                context,
            ),
            _ => encoding::skip_field(wire_type, tag, input, context),
        }
    }

    fn clear(&mut self) {
        *self = Self::default();
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;
    use prost::Message;

    use super::*;
    use crate::testing;

    /// The message as prost would generate it.
    #[derive(Clone, Message)]
    struct Generated {
        #[prost(bytes = "vec", repeated, tag = "1")]
        keys: Vec<Vec<u8>>,
        #[prost(bytes = "vec", tag = "2")]
        packed_keys: Vec<u8>,
        #[prost(uint32, repeated, tag = "3")]
        packed_lengths: Vec<u32>,
        #[prost(sint64, repeated, tag = "4")]
        weights: Vec<i64>,
    }

    impl Generated {
        fn entries(&self) -> Vec<(Vec<u8>, i64)> {
            let mut text = self.packed_keys.as_slice();
            let unpacked =
                self.packed_lengths.iter().map(|&length| text.split_off(..length as usize).unwrap().to_vec());
            self.keys
                .iter()
                .cloned()
                .chain(unpacked)
                .zip(self.weights.iter().copied().chain(std::iter::repeat(1)))
                .collect()
        }
    }

    fn decode(bytes: &[u8]) -> Option<Vec<(Vec<u8>, i64)>> {
        let batch = KeyBatch::decode(bytes).ok()?.into_batch().ok()?;
        Some(batch.iter().map(|(key, weight)| (key.to_vec(), weight)).collect())
    }

    fn entries() -> impl Strategy<Value = Vec<(Vec<u8>, i64)>> {
        let key = prop_oneof![9 => prop::collection::vec(any::<u8>(), 0..4), 1 => Just(vec![7; 200])];
        prop::collection::vec((key, prop_oneof![Just(1), any::<i64>()]), 0..6)
    }

    #[test]
    fn millions_of_empty_keys_are_refused_without_being_stored() {
        let decoded = KeyBatch::decode([10, 0].repeat(2_000_000).as_slice()).unwrap();
        assert_eq!(decoded.batch.len(), MAX_BATCH_KEYS);
        assert!(decoded.into_batch().unwrap_err().reason.contains("more than 100000"));
    }

    proptest! {
        #![proptest_config(testing::seeded(3_000))]

        #[test]
        fn it_agrees_with_generated_code_also_when_fuzzed(entries in entries(), is_packed: bool, edits in testing::mutations()) {
            let bytes = if is_packed {
                KeyBatch::from(Batch::from_weighted(entries.clone()).unwrap()).encode_to_vec()
            } else {
                let (keys, weights) = entries.iter().cloned().unzip();
                Generated { keys, weights, ..Generated::default() }.encode_to_vec()
            };
            prop_assert_eq!(&Generated::decode(bytes.as_slice()).unwrap().entries(), &entries);
            prop_assert_eq!(decode(&bytes), Some(entries));

            let fuzzed = testing::mutate(&bytes, &edits);
            if let Some(decoded) = decode(&fuzzed) {
                prop_assert_eq!(Generated::decode(fuzzed.as_slice()).unwrap().entries(), decoded);
            }
        }
    }
}
