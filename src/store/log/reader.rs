//! Reading the log back, and telling a torn end from damage.
//!
//! A fault is damage if any later header proves that the place had been synced. Otherwise nothing from there
//! on was ever acknowledged as durable, and it is cut off.

use std::io;

use bstr::ByteSlice;

use super::header::{self, Header, STAMP_BYTES};
use super::{segment_path, segments};
use crate::store::catalogue::Catalogue;
use crate::store::disk::File;
use crate::store::{Damage, Disk, Lsn, Replay, is_damage};

const READ_BYTES: usize = 1 << 20;
const SECTOR_BYTES: usize = 4096;

/// Where the log goes on.
pub struct End {
    /// Each segment, and how much of it stays.
    pub(super) segments: Vec<(u64, u64)>,
    pub(super) next_lsn: Lsn,
    /// How far the headers that stay show the log to be durable.
    pub(super) proven: Lsn,
    pub(super) previous: String,
    pub(super) run: u32,
}

pub fn replay(disk: &dyn Disk, catalogue: &Catalogue, replay: &mut dyn Replay) -> io::Result<End> {
    let start = catalogue.log_start;
    let numbers: Vec<u64> = segments(disk)?.into_iter().filter(|&segment| segment >= start.segment).collect();
    if numbers.first() != Some(&start.segment) {
        let reason = format!("{} is missing", segment_path(start.segment));
        replay.damage(Damage::Records { subject: None, through: Lsn::MAX }, reason);
    }
    // Most logs are whole, and then need no second reading to learn how far they were synced.
    let mut durable = None;
    let mut is_durable = |lsn: Lsn| -> io::Result<bool> {
        let known = durable.map_or_else(|| highest_synced(disk, catalogue, &numbers), Ok)?;
        Ok(lsn <= *durable.insert(known))
    };

    let segments = numbers.iter().map(|&number| (number, 0)).collect();
    let mut end =
        End { segments, next_lsn: start.lsn, proven: catalogue.synced, previous: String::new(), run: 0 };
    'log: for (index, &number) in numbers.iter().enumerate() {
        let mut segment = Segment::open(disk, number, catalogue.salt)?;
        while let Some(Found { header, payload, offset, next_offset }) = segment.next()? {
            let reason = || format!("{} is damaged near byte {offset}", segment_path(number));
            if header.lsn < end.next_lsn {
                continue;
            }
            if header.lsn > end.next_lsn {
                if !is_durable(end.next_lsn)? {
                    break 'log;
                }
                let subject = (header.lsn - end.next_lsn <= header.run.into()).then_some(header.previous);
                replay.damage(Damage::Records { subject, through: header.lsn - 1 }, reason());
                (end.next_lsn, end.previous, end.run) = (header.lsn, header.previous.into(), header.run);
            }
            if !header.subject.is_empty() {
                if payload.len() == header.payload_len as usize
                    && crc32fast::hash(payload) == header.payload_checksum
                {
                    replay.record(header.subject, header.lsn, payload)?;
                } else if is_durable(header.lsn)? {
                    replay.damage(
                        Damage::Records { subject: Some(header.subject), through: header.lsn },
                        reason(),
                    );
                } else {
                    // The header may be the only proof of damage before it, so a mark must take its place.
                    end.proven = 0;
                    break 'log;
                }
                end.run = if header.previous == header.subject { header.run.saturating_add(1) } else { 1 };
                header.subject.clone_into(&mut end.previous);
                end.next_lsn += 1;
            }
            (end.segments[index].1, end.proven) = (next_offset, header.synced.max(end.proven));
        }
    }
    if end.next_lsn <= catalogue.synced {
        replay.damage(
            Damage::Records { subject: None, through: catalogue.synced },
            "the log ends too early".into(),
        );
        (end.next_lsn, end.run) = (catalogue.synced + 1, 0);
    }
    Ok(end)
}

fn highest_synced(disk: &dyn Disk, catalogue: &Catalogue, numbers: &[u64]) -> io::Result<Lsn> {
    let mut highest = catalogue.synced;
    for &number in numbers {
        let mut segment = Segment::open(disk, number, catalogue.salt)?;
        while let Some(found) = segment.next()? {
            highest = highest.max(found.header.synced);
        }
    }
    Ok(highest)
}

struct Found<'a> {
    header: Header<'a>,
    /// Unchecked, and short if the file ends first.
    payload: &'a [u8],
    offset: u64,
    next_offset: u64,
}

/// Finds the whole headers of one segment, searching past anything else.
struct Segment {
    file: Box<dyn File>,
    size: u64,
    salt: u64,
    offset: u64,
    window: Vec<u8>,
    window_offset: u64,
}

impl Segment {
    fn open(disk: &dyn Disk, number: u64, salt: u64) -> io::Result<Self> {
        let file = disk.open(&segment_path(number))?;
        Ok(Self { size: file.size()?, file, salt, offset: 0, window: Vec::new(), window_offset: 0 })
    }

    /// The bytes from the current offset: at least `len` of them, unless the file ends first.
    fn ahead(&mut self, len: usize) -> io::Result<&[u8]> {
        let left = (self.size - self.offset) as usize;
        if self.offset + len.min(left) as u64 > self.window_offset + self.window.len() as u64 {
            self.window.resize(len.max(READ_BYTES).min(left), 0);
            self.window_offset = self.offset;
            if self.file.read_at(&mut self.window, self.offset).is_err() {
                self.read_around_bad_sectors()?;
            }
        }
        Ok(&self.window[(self.offset - self.window_offset) as usize..])
    }

    fn read_around_bad_sectors(&mut self) -> io::Result<()> {
        for (sector, offset) in
            self.window.chunks_mut(SECTOR_BYTES).zip((self.offset..).step_by(SECTOR_BYTES))
        {
            match self.file.read_at(sector, offset) {
                Err(error) if is_damage(&error) => sector.fill(0),
                read => read?,
            }
        }
        Ok(())
    }

    fn next(&mut self) -> io::Result<Option<Found<'_>>> {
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
