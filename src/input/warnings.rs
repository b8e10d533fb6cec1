//! What may be a mistake in the input, though it is valid. Keys are taken as they are, but not silently.

use std::path::Path;

use crate::text::grouped;

/// The report names only this many of the rows that were skipped.
const MAX_NAMED_ROWS: u64 = 10;
const MAX_REMARKS: usize = 100;

/// Whether a key that is not UTF-8 looks like text with accents, where it might also be binary.
pub fn is_in_a_code_page(key: &[u8]) -> bool {
    let has_letter = key.iter().any(|&byte| byte >= 0xc0 || matches!(byte, 0x91..=0x97));
    let is_binary =
        key.iter().any(|&byte| (byte.is_ascii_control() && !byte.is_ascii_whitespace()) || byte >= 0xfe);
    has_letter && !is_binary && str::from_utf8(key).is_err()
}

#[derive(Default)]
pub struct InputWarnings {
    /// The one that is being read.
    pub file: String,
    remarks: Vec<String>,
    remarks_made: usize,
    bad_rows: u64,
    pub late_keys: u64,
    pub repeated_headings: u64,
    pub comments: u64,
    pub rows_of_other_tables: u64,
    pub short_rows: u64,
    pub nul_bytes: u64,
    pub empty_lines: u64,
    empty_keys: u64,
    padded_keys: u64,
    binary_keys: u64,
}

impl InputWarnings {
    #[inline]
    pub fn look_at(&mut self, key: &[u8]) {
        self.empty_keys += u64::from(key.is_empty());
        self.padded_keys += u64::from(key.trim_ascii().len() != key.len());
        self.binary_keys += u64::from(!key.is_ascii() && str::from_utf8(key).is_err());
    }

    pub fn passed_over(&mut self, line: u64, fault: String) {
        self.bad_rows += 1;
        if self.bad_rows <= MAX_NAMED_ROWS {
            self.remark(format!("line {line} was passed over: {fault}"));
        }
    }

    /// Something to say about the file that is being read.
    pub fn remark(&mut self, remark: String) {
        if self.remarks_made < MAX_REMARKS {
            self.remarks_made += 1;
            self.remarks.push(format!("{}: {remark}", self.file));
        }
    }

    pub fn reads_lines_of(&mut self, path: &Path) {
        let name = path.to_string_lossy().to_lowercase();
        let name = [".gz", ".zst", ".bz2", ".xz", ".zip"].into_iter().fold(&*name, str::trim_end_matches);
        let flags =
            [(".csv", "--column"), (".tsv", "--column"), (".jsonl", "--field"), (".ndjson", "--field")];
        let flag = flags.into_iter().find(|(ending, _)| name.ends_with(ending));
        if let Some((_, flag)) = flag {
            self.remark(format!("each whole line is a key ({flag} takes a part of it)"));
        }
    }

    /// The remarks since the last call, as notes. They go on counting against their limit.
    pub fn take_remarks(&mut self, label: &str) -> Vec<String> {
        self.remarks.drain(..).map(|remark| format!("note: {label}{remark}")).collect()
    }

    /// The remarks that were not taken yet, and the tallies. Counting then begins anew.
    pub fn take_notes(&mut self, label: &str) -> Vec<String> {
        let tallies = [
            (self.bad_rows, "bad rows passed over"),
            (
                self.late_keys,
                "keys not counted, as they are more than a window older than the sketch's latest",
            ),
            (self.repeated_headings, "repeated rows of headings passed over"),
            (self.comments, "comments passed over"),
            (self.rows_of_other_tables, "rows of other tables passed over"),
            (self.short_rows, "rows counted that have fewer fields than the first"),
            (
                self.nul_bytes,
                "NUL bytes before a line passed over, as a truncated log has them (--raw keeps them)",
            ),
            (self.empty_lines, "empty lines passed over (--raw takes them as keys)"),
            (self.empty_keys, "empty fields taken as the empty key"),
            (self.padded_keys, "keys that begin or end with a space, which is kept (--trim takes it off)"),
            (self.binary_keys, "keys that are not UTF-8, taken as bytes (--encoding converts them)"),
        ];
        let noted = tallies.into_iter().filter(|&(count, _)| count > 0);
        let mut notes = self.take_remarks(label);
        notes.extend(noted.map(|(count, what)| format!("note: {label}{what}: {}", grouped(count))));
        *self = Self { file: std::mem::take(&mut self.file), ..Self::default() };
        notes
    }
}
