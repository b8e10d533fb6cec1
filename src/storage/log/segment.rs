//! Finding the records in one file of the log.

use bstr::ByteSlice;

use super::header::{self, Header, STAMP_BYTES};
use super::segment_path;
use crate::storage::disk::File;
use crate::storage::{Disk, OpenError, unreadable};

const READ_BYTES: usize = 1 << 20;

pub struct Found<'a> {
    pub header: Header<'a>,
    /// Unchecked, and short if the file ends first.
    pub payload: &'a [u8],
    pub offset: u64,
    pub next_offset: u64,
}

/// Finds the whole headers of one segment, searching past anything else.
pub struct Segment {
    path: String,
    file: Box<dyn File>,
    size: u64,
    salt: u64,
    offset: u64,
    window: Vec<u8>,
    window_offset: u64,
}

impl Segment {
    pub fn open(disk: &dyn Disk, number: u64, salt: u64) -> Result<Self, OpenError> {
        let path = segment_path(number);
        let file = disk.open(&path).map_err(unreadable(&path))?;
        let size = file.size().map_err(unreadable(&path))?;
        Ok(Self { path, size, file, salt, offset: 0, window: Vec::new(), window_offset: 0 })
    }

    /// The bytes from the current offset: at least `len` of them, unless the file ends first.
    fn ahead(&mut self, len: usize) -> Result<&[u8], OpenError> {
        let left = (self.size - self.offset) as usize;
        if self.offset + len.min(left) as u64 > self.window_offset + self.window.len() as u64 {
            self.window.resize(len.max(READ_BYTES).min(left), 0);
            self.window_offset = self.offset;
            self.file.read_at(&mut self.window, self.offset).map_err(unreadable(&self.path))?;
        }
        Ok(&self.window[(self.offset - self.window_offset) as usize..])
    }

    pub fn next(&mut self) -> Result<Option<Found<'_>>, OpenError> {
        let salt = self.salt;
        let len = loop {
            let bytes = self.ahead(header::MAX_BYTES)?;
            if bytes.len() < header::FIXED_BYTES {
                return Ok(None);
            }
            match Header::read(salt, bytes) {
                Some(header) => break header.len() + header.payload_len as usize,
                None => {
                    let skipped = bytes[1..].find(header::stamp(salt)).unwrap_or(bytes.len() - STAMP_BYTES);
                    self.offset += 1 + skipped as u64;
                }
            }
        };
        let len = self.ahead(len)?.len().min(len);
        let offset = self.offset;
        self.offset += len as u64;
        let bytes = &self.window[(offset - self.window_offset) as usize..][..len];
        let found = |header| Found {
            payload: &bytes[Header::len(&header)..],
            header,
            offset,
            next_offset: self.offset,
        };
        Ok(Header::read(salt, bytes).map(found))
    }
}
