//! The header of a log record, which is built to say what was lost when a neighbour is damaged.

use bytes::{Buf, BufMut};

use crate::storage::Lsn;

pub const STAMP_BYTES: usize = 4;
pub const MAX_SUBJECT_BYTES: usize = 1600;
pub const MAX_PAYLOAD_BYTES: usize = 8 << 20;
/// The length of a header without its two names.
pub const FIXED_BYTES: usize = STAMP_BYTES + 8 + 8 + 4 + 4 + 4 + 1 + 1 + 4;
pub const MAX_BYTES: usize = FIXED_BYTES + LONG_LENGTHS_BYTES + 2 * MAX_SUBJECT_BYTES;
/// In place of the previous subject's length, when it is this record's too.
const SAME_SUBJECT: u8 = 255;
/// In place of the subject's length, when either name has this many bytes or more. Both lengths then follow as u16.
const LONG: u8 = 255;
const LONG_LENGTHS_BYTES: usize = 4;

#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Header<'a> {
    /// Empty in a mark, which has no payload and does not use up its `lsn`.
    pub subject: &'a str,
    pub lsn: Lsn,
    /// Records up to here were durable when this one was written, so a fault among them is no torn write.
    pub synced: Lsn,
    /// The subject of the last `run` records before this one.
    pub previous: &'a str,
    pub run: u32,
    pub payload_len: u32,
    pub payload_checksum: u32,
}

pub fn stamp(salt: u64) -> [u8; STAMP_BYTES] {
    // Never zeros, which is what a hole in a file reads as.
    (salt as u32 | 1).to_le_bytes()
}

fn checksum(salt: u64, bytes: &[u8]) -> u32 {
    let mut hasher = crc32fast::Hasher::new_with_initial((salt >> 32) as u32);
    hasher.update(bytes);
    hasher.finalize()
}

fn is_long(subject: &str, previous: &str) -> bool {
    subject.len().max(previous.len()) >= LONG.into()
}

/// The length of a header with these names.
pub fn len(subject: &str, previous: &str) -> usize {
    let lengths = if is_long(subject, previous) { LONG_LENGTHS_BYTES } else { 0 };
    FIXED_BYTES + lengths + subject.len() + if previous == subject { 0 } else { previous.len() }
}

impl<'a> Header<'a> {
    pub fn len(&self) -> usize {
        len(self.subject, self.previous)
    }

    /// `out` must be [`Header::len`] long.
    pub fn write(&self, salt: u64, out: &mut [u8]) {
        let (checked, trailer) = out.split_at_mut(self.len() - 4);
        let is_same = self.previous == self.subject;
        let mut fields = &mut *checked;
        fields.put_slice(&stamp(salt));
        fields.put_u64_le(self.lsn);
        fields.put_u64_le(self.synced);
        for field in [self.run, self.payload_len, self.payload_checksum] {
            fields.put_u32_le(field);
        }
        if is_long(self.subject, self.previous) {
            fields.put_slice(&[LONG, if is_same { SAME_SUBJECT } else { 0 }]);
            fields.put_u16_le(self.subject.len() as u16);
            fields.put_u16_le(self.previous.len() as u16);
        } else {
            fields.put_u8(self.subject.len() as u8);
            fields.put_u8(if is_same { SAME_SUBJECT } else { self.previous.len() as u8 });
        }
        fields.put_slice(self.subject.as_bytes());
        fields.put_slice(if is_same { b"" } else { self.previous.as_bytes() });
        trailer.copy_from_slice(&checksum(salt, checked).to_le_bytes());
    }

    /// The header that `bytes` begins with, if it is whole.
    pub fn read(salt: u64, bytes: &'a [u8]) -> Option<Self> {
        let mut fields = bytes.strip_prefix(&stamp(salt)).filter(|_| bytes.len() >= FIXED_BYTES)?;
        let (lsn, synced) = (fields.get_u64_le(), fields.get_u64_le());
        let [run, payload_len, payload_checksum] = [(); 3].map(|()| fields.get_u32_le());
        let short_lengths = [fields.get_u8(), fields.get_u8()];
        let [subject_len, previous_len] = match short_lengths {
            [LONG, _] => [fields.get_u16_le(), fields.get_u16_le()],
            _ => short_lengths.map(u16::from),
        };
        let mut name = |len: u16| str::from_utf8(fields.split_off(..usize::from(len))?).ok();
        let subject = name(subject_len)?;
        let previous = if short_lengths[1] == SAME_SUBJECT { subject } else { name(previous_len)? };

        let header = Self { subject, lsn, synced, previous, run, payload_len, payload_checksum };
        let is_whole = fields.try_get_u32_le().ok()? == checksum(salt, bytes.get(..header.len() - 4)?);
        let is_possible = synced < lsn && lsn < Lsn::MAX / 2 && payload_len as usize <= MAX_PAYLOAD_BYTES;
        (is_whole && is_possible).then_some(header)
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;
    use crate::testing;

    proptest! {
        #![proptest_config(testing::seeded(2_000))]

        #[test]
        fn a_fuzzed_header_is_refused_or_unchanged(subject in "[ab]{0,2}|a{254,256}", previous in "[ab]{0,2}|a{254,256}", edits in testing::mutations()) {
            let header = Header { subject: &subject, lsn: 9, synced: 7, previous: &previous, run: 2, payload_len: 5, payload_checksum: 1 };
            let mut bytes = vec![0; header.len()];
            header.write(u64::MAX / 3, &mut bytes);
            let fuzzed = testing::mutate(&bytes, &edits);
            prop_assert_eq!(Header::read(u64::MAX / 3, &fuzzed), fuzzed.starts_with(&bytes).then_some(header));
        }
    }
}
