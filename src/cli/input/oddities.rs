//! What may be a mistake in the input, though it is valid. Keys are taken as they are, but not silently.

use crate::cli::output::grouped;

#[derive(Default)]
pub struct Oddities {
    pub empty_lines: u64,
    empty_keys: u64,
    padded_keys: u64,
    binary_keys: u64,
}

impl Oddities {
    #[inline]
    pub fn look_at(&mut self, key: &[u8]) {
        self.empty_keys += u64::from(key.is_empty());
        self.padded_keys += u64::from(key.trim_ascii().len() != key.len());
        self.binary_keys += u64::from(!key.is_ascii() && str::from_utf8(key).is_err());
    }

    pub fn notes(&self) -> impl Iterator<Item = String> {
        let tallies = [
            (self.empty_lines, "empty lines passed over (--raw takes them as keys)"),
            (self.empty_keys, "empty fields taken as the empty key"),
            (self.padded_keys, "keys that begin or end with a space, which is kept"),
            (self.binary_keys, "keys that are not UTF-8, taken as bytes (--encoding converts them)"),
        ];
        let noted = tallies.into_iter().filter(|&(count, _)| count > 0);
        noted.map(|(count, what)| format!("note: {what}: {}", grouped(count)))
    }
}
