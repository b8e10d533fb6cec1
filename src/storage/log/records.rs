//! Records, laid out in memory for a single write.

use std::ops::Range;

use super::header::{self, FIXED_BYTES, Header, MAX_PAYLOAD_BYTES, MAX_SUBJECT_BYTES};
use crate::storage::disk::BLOCK_BYTES;

pub struct Records<'a> {
    bytes: Vec<u8>,
    /// Where in `bytes` a block of memory begins, unless they outgrow their room. Zeros and the first header follow.
    block_start: usize,
    payloads: Vec<Payload<'a>>,
}

struct Payload<'a> {
    subject: &'a str,
    start: usize,
    len: u32,
    checksum: u32,
}

impl<'a> Records<'a> {
    /// `payload_bytes` is about what the records will take, their subjects included.
    pub fn new(records: usize, payload_bytes: usize) -> Self {
        let headers = records * FIXED_BYTES + header::MAX_BYTES;
        let slack = if payload_bytes > super::MAX_PADDED_WRITE_BYTES { 2 * BLOCK_BYTES } else { 0 };
        let mut bytes = Vec::<u8>::with_capacity(payload_bytes + headers + slack);
        let block_start = if slack > 0 { bytes.as_ptr().align_offset(BLOCK_BYTES) } else { 0 };
        // Room for the first header to name another subject as its previous one.
        bytes.resize(block_start + header::MAX_BYTES - MAX_SUBJECT_BYTES, 0);
        Self { bytes, block_start, payloads: Vec::with_capacity(records) }
    }

    /// Adds a record whose payload is what `write` appends. Its header stays blank until it is logged.
    pub fn push(&mut self, subject: &'a str, write: impl FnOnce(&mut Vec<u8>)) {
        assert!((1..=MAX_SUBJECT_BYTES).contains(&subject.len()));
        let previous = self.payloads.last().map_or(subject, |payload| payload.subject);
        let start = self.bytes.len() + header::len(subject, previous);
        self.bytes.resize(start, 0);
        write(&mut self.bytes);
        let payload = &self.bytes[start..];
        assert!(payload.len() <= MAX_PAYLOAD_BYTES);
        self.payloads.push(Payload {
            subject,
            start,
            len: payload.len() as u32,
            checksum: crc32fast::hash(payload),
        });
    }

    pub(super) fn len(&self) -> usize {
        self.bytes.len() - self.payloads.first().map_or(0, |first| first.start)
    }

    pub(super) fn last_subject(&self) -> &'a str {
        self.payloads.last().expect("there is a record").subject
    }

    /// Fills in the headers, from this one on. Returns the header that would be next, and where the records lie.
    pub(super) fn number<'h>(&mut self, mut header: Header<'h>, salt: u64) -> (Header<'h>, Range<usize>)
    where
        'a: 'h,
    {
        let mut first = self.bytes.len();
        for &Payload { subject, start, len, checksum } in &self.payloads {
            header = Header { subject, payload_len: len, payload_checksum: checksum, ..header };
            let header_start = start - header.len();
            first = first.min(header_start);
            header.write(salt, &mut self.bytes[header_start..start]);
            let run = if header.previous == header.subject { header.run.saturating_add(1) } else { 1 };
            header = Header { lsn: header.lsn + 1, previous: subject, run, ..header };
        }
        (header, first..self.bytes.len())
    }

    pub(super) fn bytes(&self, range: Range<usize>) -> &[u8] {
        &self.bytes[range]
    }

    /// The records, with zeros before and after them to make whole blocks.
    pub(super) fn blocks(&mut self) -> &[u8] {
        let len = (self.bytes.len() - self.block_start).next_multiple_of(BLOCK_BYTES);
        self.bytes.resize(self.block_start + len, 0);
        &self.bytes[self.block_start..]
    }
}
