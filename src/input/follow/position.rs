//! How far a log has been read, as the text of a cursor's position.

use std::fmt;
use std::time::{SystemTime, UNIX_EPOCH};

/// A time by the file system's clock, in nanoseconds since 1970.
pub type Nanos = u64;

/// A mark's `head` and `tail` are hashes of up to this many bytes.
pub const SAMPLE_BYTES: u64 = 1024;
/// A position remembers this many files. More would not fit the server's limit on its length.
pub const MAX_MARKS: usize = 6;

pub fn nanos(time: SystemTime) -> Nanos {
    time.duration_since(UNIX_EPOCH).map_or(0, |since| since.as_nanos() as Nanos)
}

pub fn hash(bytes: &[u8]) -> u32 {
    crc32fast::hash(bytes)
}

/// How far one file has been read, and how to know that file again under another name.
#[derive(Clone, Copy, Default, PartialEq)]
pub struct Mark {
    pub offset: u64,
    pub lines: u64,
    /// A hash of the file's inode and time of birth, which a rename keeps. It is 0 once the file has been truncated.
    pub id: u32,
    /// Hashes of the first and of the last bytes before `offset`. They are the same in a copy, compressed or not.
    pub head: u32,
    pub tail: u32,
    /// The file had no further lines when it had last been changed at this time.
    pub modified: Nanos,
}

#[derive(Clone, Default, PartialEq)]
pub struct Position {
    /// The latest files, the oldest first. Rotated ones are kept since their writer may not have let go of them yet.
    pub(super) marks: Vec<Mark>,
    /// A rotated file without a mark has yet to be read if it was changed at this time or later.
    pub(super) since: Nanos,
}

impl Position {
    pub fn parse(text: &str) -> Option<Self> {
        let (marks, since) = text.rsplit_once("since=")?;
        let marks: Vec<_> = marks.split_whitespace().rev().map(parse_mark).collect::<Option<_>>()?;
        (marks.len() <= MAX_MARKS).then_some(Self { marks, since: u64::from_str_radix(since, 16).ok()? })
    }

    /// Whether nothing has been read yet.
    pub fn is_at_start(&self) -> bool {
        self.marks.is_empty()
    }

    /// Whether a reader at `other` has read the same, and so could go on from here instead.
    pub fn stands_for(&self, other: &Self) -> bool {
        let read = |position: &Self| {
            Vec::from_iter(position.marks.iter().map(|mark| (mark.offset, mark.head, mark.tail)))
        };
        if other.is_at_start() { self == other } else { read(self).ends_with(&read(other)) }
    }

    pub fn shares_a_file_with(&self, other: &Self) -> bool {
        self.marks.iter().any(|ours| ours.id != 0 && other.marks.iter().any(|theirs| ours.id == theirs.id))
    }
}

/// The latest file comes first, since that is what `oftener cursors` is asked for.
impl fmt::Display for Position {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        for Mark { offset, lines, id, head, tail, modified } in self.marks.iter().rev() {
            write!(f, "line={lines}@{offset},{id:x}.{head:x}.{tail:x}.{modified:x} ")?;
        }
        write!(f, "since={:x}", self.since)
    }
}

fn parse_mark(text: &str) -> Option<Mark> {
    let (lines, rest) = text.strip_prefix("line=")?.split_once('@')?;
    let (offset, rest) = rest.split_once(',')?;
    let mut numbers = rest.split('.').map(|number| u64::from_str_radix(number, 16).ok());
    let mut next = || numbers.next().flatten();
    let [id, head, tail] = [next()?, next()?, next()?].map(|number| number as u32);
    let count = |text: &str| u64::try_from(text.parse::<i64>().ok()?).ok();
    Some(Mark { offset: count(offset)?, lines: count(lines)?, id, head, tail, modified: next()? })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_position_in_files_of_a_hundred_terabytes_fits_a_cursor_and_reads_back() {
        let (id, head, tail) = (u32::MAX, u32::MAX - 1, u32::MAX - 2);
        let mark = |lines| Mark { offset: 99_999_999_999_999, lines, id, head, tail, modified: u64::MAX };
        let marks = (0..MAX_MARKS as u64).map(|file| mark(9_999_999_999_999 - file)).collect();
        let position = Position { marks, since: u64::MAX };
        assert!(position.to_string().len() <= 512);
        assert!(Position::parse(&position.to_string()) == Some(position));
    }
}
