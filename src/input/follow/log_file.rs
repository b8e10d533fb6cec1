//! One open file of a log, which is read in whole lines from a mark.

use std::cell::RefCell;
use std::fs::File;
use std::io::{self, Read, Write};
use std::os::unix::fs::{FileExt, MetadataExt};
use std::path::Path;
use std::time::{Duration, SystemTime};

use bstr::ByteSlice;

use super::position::{Mark, Nanos, SAMPLE_BYTES, hash, nanos};
use super::rotated::Entry;
use crate::input::MAX_ROW_BYTES;
use crate::input::decompress::unpack;
use crate::input::holes::MIN_RUN;
use crate::progress::note;

/// A block must fit in one insert. A key and its separator take two bytes or more, except for empty lines under `--raw`.
const BLOCK_BYTES: u64 = 192 << 10;
const BLOCK_LINES: usize = 1 << 16;
/// How long a rotated file must stay unchanged before its writer is taken to have finished its last line.
const QUIET: Duration = Duration::from_secs(2);

pub struct LogFile {
    /// For a compressed file, this is a temporary one with its text.
    file: File,
    pub entry: Entry,
}

/// What a file has after a mark.
pub enum Next {
    /// Whole lines, and the mark after them.
    Lines(Vec<u8>, Mark),
    /// Bytes to pass over, and the mark after them.
    Gap(Gap, Mark),
    /// The end, after the start of a line if the text is not empty.
    End(Vec<u8>, Mark),
    /// The file no longer has what was read from it.
    Truncated,
}

pub enum Gap {
    /// This many NUL bytes, as a log has that was truncated while its writer kept its place.
    Hole(u64),
    LongLine,
    /// The rest of a line whose start has been dealt with.
    RestOfLine,
}

impl LogFile {
    /// `None` if there is no such file.
    pub fn open_live(path: &Path) -> io::Result<Option<Self>> {
        let file = match File::open(path) {
            Err(error) if error.kind() == io::ErrorKind::NotFound => return Ok(None),
            file => file?,
        };
        Ok(Some(Self { entry: Entry::new(path, &file.metadata()?)?, file }))
    }

    /// The error is `NotFound` if the file has been renamed since it was listed.
    pub fn open(entry: &Entry) -> io::Result<Self> {
        let file = open_listed(entry)?;
        let file = if entry.is_compressed { decompress(file, entry)? } else { file };
        Ok(Self { file, entry: entry.clone() })
    }

    /// Whether the file begins as the marked one did. It decompresses no more than that takes.
    pub fn begins_like(entry: &Entry, mark: &Mark) -> io::Result<bool> {
        let (file, start) = (open_listed(entry)?, RefCell::new(Vec::new()));
        let read = |text: Box<dyn Read + '_>| {
            text.take(mark.offset.min(SAMPLE_BYTES)).read_to_end(&mut start.borrow_mut()).map(drop)
        };
        let read = if entry.is_compressed { unpack(Box::new(file), &read) } else { read(Box::new(file)) };
        Ok(read.is_ok() && hash(&start.borrow()) == mark.head)
    }

    pub fn len(&self) -> io::Result<u64> {
        Ok(self.file.metadata()?.len())
    }

    pub fn is_deleted(&self) -> io::Result<bool> {
        Ok(self.file.metadata()?.nlink() == 0)
    }

    pub fn is_quiet(&self) -> io::Result<bool> {
        Ok(self.entry.is_compressed || nanos(SystemTime::now() - QUIET) > self.modified()?)
    }

    pub fn modified(&self) -> io::Result<Nanos> {
        Ok(if self.entry.is_compressed {
            self.entry.modified
        } else {
            nanos(self.file.metadata()?.modified()?)
        })
    }

    /// Whether the file has the bytes that were read up to the mark.
    pub fn holds(&self, mark: &Mark) -> io::Result<bool> {
        Ok(self.samples(mark.offset)? == Some((mark.head, mark.tail)))
    }

    /// Whether `other` begins with all that this file has.
    pub fn is_prefix_of(&self, other: &Self) -> io::Result<bool> {
        let len = self.len()?;
        Ok(self.samples(len)? == other.samples(len)?)
    }

    pub fn read(&self, mark: &Mark) -> io::Result<Next> {
        // The time is taken first, so that it never vouches for a line that was written after the read.
        let (modified, behind) = (self.modified()?, mark.offset.min(SAMPLE_BYTES));
        let mut limit = BLOCK_BYTES;
        // The bytes behind the mark come in the same read, which shows that the new ones follow on from them.
        let mut bytes = self.read_at(mark.offset - behind, behind + limit)?;
        let is_cut_short = |bytes: &[u8], limit| bytes.len() as u64 == behind + limit;
        if is_cut_short(&bytes, limit) && bytes[behind as usize..].find_byte(b'\n').is_none() {
            limit = MAX_ROW_BYTES - 1;
            bytes = self.read_at(mark.offset - behind, behind + limit)?;
        }
        let Some((old, new)) = bytes.split_at_checked(behind as usize) else { return Ok(Next::Truncated) };
        if hash(old) != mark.tail || hash(&self.read_at(0, behind)?) != mark.head {
            return Ok(Next::Truncated);
        }
        let after = |len: usize| {
            let read = &bytes[..old.len() + len];
            let sample = read.len().min(SAMPLE_BYTES as usize);
            let is_at_end = !is_cut_short(&bytes, limit) && new[len..].find_byte(b'\n').is_none();
            Mark {
                offset: mark.offset + len as u64,
                lines: mark.lines + new[..len].find_iter(b"\n").count() as u64,
                head: if behind < SAMPLE_BYTES { hash(&read[..sample]) } else { mark.head },
                tail: hash(&read[read.len() - sample..]),
                modified: if is_at_end { modified } else { mark.modified },
                id: mark.id,
            }
        };
        let most_lines = if limit == BLOCK_BYTES { BLOCK_LINES } else { 1 };
        let whole_lines = new.find_iter(b"\n").take(most_lines).last().map(|end| end + 1);
        let hole = new.iter().take_while(|&&byte| byte == 0).count();
        Ok(if !new.is_empty() && !matches!(old.last(), None | Some(b'\n' | 0)) {
            Next::Gap(Gap::RestOfLine, after(new.find_byte(b'\n').map_or(new.len(), |end| end + 1)))
        } else if hole as u64 >= BLOCK_BYTES {
            // A few are left, so that the rest of the hole is never too short to be known as one.
            Next::Gap(Gap::Hole(hole as u64 - MIN_RUN), after(hole - MIN_RUN as usize))
        } else if let Some(len) = whole_lines {
            Next::Lines(new[..len].into(), after(len))
        } else if is_cut_short(&bytes, limit) {
            Next::Gap(Gap::LongLine, after(new.len()))
        } else {
            Next::End(new.into(), after(new.len()))
        })
    }

    /// The hashes of the first and the last bytes before `offset`, if the file is that long.
    fn samples(&self, offset: u64) -> io::Result<Option<(u32, u32)>> {
        let len = offset.min(SAMPLE_BYTES);
        let (head, tail) = (self.read_at(0, len)?, self.read_at(offset - len, len)?);
        Ok((tail.len() as u64 == len).then(|| (hash(&head), hash(&tail))))
    }

    /// Fewer than `len` bytes only at the end of the file.
    fn read_at(&self, offset: u64, len: u64) -> io::Result<Vec<u8>> {
        let (mut bytes, mut filled) = (vec![0; len.min(self.len()?.saturating_sub(offset)) as usize], 0);
        while let read @ 1.. = self.file.read_at(&mut bytes[filled..], offset + filled as u64)? {
            filled += read;
        }
        bytes.truncate(filled);
        Ok(bytes)
    }
}

fn open_listed(entry: &Entry) -> io::Result<File> {
    let named = |error: io::Error| io::Error::new(error.kind(), format!("{}: {error}", entry.path.display()));
    let file = File::open(&entry.path).map_err(named)?;
    let is_same = Entry::new(&entry.path, &file.metadata()?)?.id == entry.id;
    if is_same { Ok(file) } else { Err(io::ErrorKind::NotFound.into()) }
}

/// A damaged file gives as much text as it can. Only a failure to write that text is an error, since that may pass.
fn decompress(file: File, entry: &Entry) -> io::Result<File> {
    let (copy, written) = (tempfile::tempfile()?, RefCell::new(Ok(())));
    let unpacked = unpack(Box::new(file), &|mut text| {
        let mut buffer = vec![0; BLOCK_BYTES as usize];
        while written.borrow().is_ok()
            && let len @ 1.. = text.read(&mut buffer)?
        {
            *written.borrow_mut() = (&copy).write_all(&buffer[..len]);
        }
        Ok(())
    });
    let path = entry.path.display();
    written
        .into_inner()
        .map_err(|error| io::Error::other(format!("decompressing {path} into TMPDIR: {error}")))?;
    if let Err(error) = unpacked {
        note(format!(
            "warning: {path} cannot be read to its end, and its last lines are not counted: {error}"
        ));
    }
    Ok(copy)
}
