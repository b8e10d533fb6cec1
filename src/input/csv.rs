//! Splits a row of CSV into its fields. The `csv` crate is not used, since it never tells of a stray or unclosed quote.

use std::io::BufRead;

use anyhow::{Result, bail, ensure};
use bstr::ByteSlice;

use super::MAX_ROW_BYTES;
use super::line_reader::{LineReader, without_ending};

#[derive(Clone, Copy, PartialEq, clap::ValueEnum)]
pub enum Quotes {
    /// "a ""b"" c"
    Double,
    /// "a \"b\" c"
    Backslash,
    /// A quote is an ordinary character
    None,
}

#[derive(Clone, Copy)]
pub struct Dialect {
    pub delimiter: u8,
    pub quotes: Quotes,
    /// A space belongs to each delimiter, as in `a, b, c`.
    pub is_spaced: bool,
}

impl Dialect {
    pub fn shown_by(headings: &[u8], delimiter: u8, quotes: Quotes) -> Self {
        let is_spaced = headings.contains(&delimiter)
            && headings.split(|&byte| byte == delimiter).skip(1).all(|field| field.starts_with(b" "));
        Self { delimiter, quotes, is_spaced }
    }
}

#[derive(Default)]
pub struct Row {
    text: Vec<u8>,
    ends: Vec<usize>,
    /// The number of the line that the row begins on.
    pub line: u64,
    /// Whether a blank row comes before this one.
    pub follows_gap: bool,
    /// The indexes of the fields that have text after their closing quote.
    pub misquoted: Vec<usize>,
    /// Set if the row spans several lines that have equally many delimiters. It is the number of fields that each line
    /// would have as a row of its own.
    pub fields_in_each_line: Option<usize>,
}

impl Row {
    pub fn of_line(line: &[u8], dialect: Dialect) -> Self {
        let mut row = Self::default();
        row.set_line(line, dialect);
        row
    }

    /// Splits a line whose quotes cannot reach into the next.
    pub fn set_line(&mut self, line: &[u8], dialect: Dialect) {
        self.clear();
        if self.split(without_ending(line), false, dialect) {
            self.misquoted.push(self.ends.len());
            self.ends.push(self.text.len());
        }
    }

    /// Reads the next row that is not blank into `self`, and returns false if there is none.
    pub fn read(&mut self, lines: &mut LineReader<impl BufRead>, dialect: Dialect) -> Result<bool> {
        let fields_in = |line: &[u8]| line.split(|&byte| byte == dialect.delimiter).count();
        self.follows_gap = false;
        let is_excerpt = lines.is_excerpt;
        while let Some((number, line)) = lines.next()? {
            let mut is_open = false;
            if is_excerpt {
                self.set_line(line, dialect);
            } else {
                self.clear();
                is_open = self.split(line, false, dialect);
            }
            (self.line, self.fields_in_each_line) = (number, is_open.then(|| fields_in(line)));
            while is_open {
                const ADVICE: &str = "--quotes none takes quotes as ordinary characters";
                ensure!(
                    ((self.text.len() + self.ends.len()) as u64) < MAX_ROW_BYTES,
                    "line {number}: the row is over 4 MiB long; is a quote never closed? {ADVICE}"
                );
                let Some((_, line)) = lines.next()? else {
                    bail!(
                        "line {number}: a quote is never closed; {ADVICE}, and --quotes backslash reads \\\""
                    )
                };
                self.fields_in_each_line.take_if(|fields| *fields != fields_in(line));
                is_open = self.split(line, true, dialect);
            }
            if !self.is_blank() {
                return Ok(true);
            }
            self.follows_gap = true;
        }
        Ok(false)
    }

    fn clear(&mut self) {
        self.text.clear();
        self.ends.clear();
        self.misquoted.clear();
    }

    /// Adds the fields of a line, and returns whether the line ends within quotes.
    fn split(&mut self, mut rest: &[u8], mut is_quoted: bool, dialect: Dialect) -> bool {
        loop {
            let start =
                if dialect.is_spaced { rest.iter().take_while(|&&byte| byte == b' ').count() } else { 0 };
            if !is_quoted && dialect.quotes != Quotes::None && rest.get(start) == Some(&b'"') {
                (rest, is_quoted) = (&rest[start + 1..], true);
            }
            if is_quoted {
                let Some(after) = self.unquote(rest, dialect.quotes) else { return true };
                rest = after;
            }
            let end = rest.find_byte(dialect.delimiter);
            let tail = end.map_or_else(|| without_ending(rest), |end| &rest[..end]);
            if !is_quoted || !tail.trim_ascii().is_empty() {
                self.text.extend_from_slice(tail);
                self.misquoted.extend(is_quoted.then_some(self.ends.len()));
            }
            self.ends.push(self.text.len());
            let Some(end) = end else { return false };
            let after = &rest[end + 1..];
            (rest, is_quoted) =
                (after.strip_prefix(b" ").filter(|_| dialect.is_spaced).unwrap_or(after), false);
        }
    }

    /// Adds the text up to the closing quote, and returns what follows that.
    fn unquote<'a>(&mut self, mut rest: &'a [u8], quotes: Quotes) -> Option<&'a [u8]> {
        let special: &[u8] = if quotes == Quotes::Backslash { b"\"\\" } else { b"\"" };
        while let Some(at) = rest.find_byteset(special) {
            self.text.extend_from_slice(&rest[..at]);
            let (byte, len) = match rest[at..] {
                [b'"', byte @ b'"', ..] | [b'\\', byte @ (b'"' | b'\\'), ..] => (byte, 2),
                [b'"', ..] => return Some(&rest[at + 1..]),
                _ => (b'\\', 1),
            };
            self.text.push(byte);
            rest = &rest[at + len..];
        }
        self.text.extend_from_slice(rest);
        None
    }

    pub fn len(&self) -> usize {
        self.ends.len()
    }

    pub fn field(&self, index: usize) -> &[u8] {
        &self.text[index.checked_sub(1).map_or(0, |before| self.ends[before])..self.ends[index]]
    }

    pub fn fields(&self) -> impl Iterator<Item = &[u8]> {
        (0..self.len()).map(|index| self.field(index))
    }

    pub fn is_blank(&self) -> bool {
        self.text.trim_ascii().is_empty()
    }

    pub fn has_one_field_filled(&self) -> bool {
        self.ends.first() == Some(&self.text.len())
    }

    pub fn is_like(&self, other: &Self) -> bool {
        (&self.text, &self.ends) == (&other.text, &other.ends)
    }
}
