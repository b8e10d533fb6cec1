//! Where the current frame stands, and what is left of the one before. These are a sketch's first words.

use crate::sketch::parts::Words;

pub const WORDS: usize = 10;

#[derive(Clone, Copy, Default)]
pub struct Frames {
    /// Goes up by one with each frame.
    pub number: u64,
    /// The arrivals in this frame, and so also those of the previous one that have left the window.
    pub position: u64,
    /// The first entries, which were there when the frame began. They stay, and count exactly.
    pub kept: usize,
    /// The entries in the table.
    pub len: usize,
    /// The most that a key without an entry has in this frame, beside a skipped arrival.
    pub floor: u64,
    /// The most that a key which was not kept had in the previous frame.
    pub older_floor: u64,
    pub has_skipped: bool,
    pub records: usize,
    pub older_records: usize,
    /// How many of the older records have expired.
    pub expired: usize,
}

impl Frames {
    pub fn read(words: &[u64]) -> Self {
        let [number, position, kept, len, floor, older_floor, has_skipped, records, older_records, expired] =
            std::array::from_fn(|at| words[at]);
        let [kept, len, records, older_records, expired] =
            [kept, len, records, older_records, expired].map(|count| count as usize);
        let has_skipped = has_skipped != 0;
        Self { number, position, kept, len, floor, older_floor, has_skipped, records, older_records, expired }
    }

    pub fn write(self, words: &mut Words) {
        let Self { number, position, floor, older_floor, has_skipped, .. } = self;
        let [kept, len, records, older_records, expired] =
            [self.kept, self.len, self.records, self.older_records, self.expired].map(|count| count as u64);
        let all = [
            number,
            position,
            kept,
            len,
            floor,
            older_floor,
            has_skipped.into(),
            records,
            older_records,
            expired,
        ];
        words.edit(0..WORDS)[..WORDS].copy_from_slice(&all);
    }
}
