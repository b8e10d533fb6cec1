//! Numbered lines, with a look ahead, for the formats that have a row on each.

use std::collections::VecDeque;
use std::io::{BufRead, Read};

use anyhow::{Result, ensure};
use bstr::ByteSlice;

use super::MAX_ROW_BYTES;

/// Where some whole lines of a followed file stand in it.
#[derive(Default)]
pub struct Excerpt {
    pub lines_before: u64,
    /// The earlier line that names the fields of these lines.
    pub heading: Option<Vec<u8>>,
}

pub struct LineReader<R> {
    text: R,
    line: Vec<u8>,
    ahead: VecDeque<Vec<u8>>,
    /// The number of the line that `next` last gave, counted from 1.
    pub number: u64,
    /// Whether the text is only a part of a file. A row then cannot go on in the next line, which may be in another part.
    pub is_excerpt: bool,
    /// Whether the next line is an excerpt's heading, which has been read before and so takes no number.
    pub has_heading: bool,
}

impl<R: BufRead> LineReader<R> {
    pub fn new(text: R, excerpt: Option<&Excerpt>) -> Self {
        let ahead = VecDeque::from_iter(excerpt.and_then(|excerpt| excerpt.heading.clone()));
        let number = excerpt.map_or(0, |excerpt| excerpt.lines_before);
        Self {
            text,
            line: Vec::new(),
            number,
            is_excerpt: excerpt.is_some(),
            has_heading: !ahead.is_empty(),
            ahead,
        }
    }

    /// The next line's number, and its text with its ending: LF, CRLF or CR.
    pub fn next(&mut self) -> Result<Option<(u64, &[u8])>> {
        self.number += u64::from(!std::mem::take(&mut self.has_heading));
        match self.ahead.pop_front() {
            Some(line) => self.line = line,
            None => read_line(&mut self.text, &mut self.line, self.number)?,
        }
        Ok((!self.line.is_empty()).then_some((self.number, &self.line[..])))
    }

    /// The next line that is not blank, without its ending.
    pub fn next_filled(&mut self) -> Result<Option<(u64, &[u8])>> {
        while let Some((_, line)) = self.next()? {
            if !line.trim_ascii().is_empty() {
                return Ok(Some((self.number, without_ending(&self.line))));
            }
        }
        Ok(None)
    }

    /// The line that `next` will give after `skip` others.
    pub fn peek(&mut self, skip: usize) -> Result<Option<&[u8]>> {
        while self.ahead.len() <= skip {
            let mut line = Vec::new();
            read_line(&mut self.text, &mut line, self.number + self.ahead.len() as u64 + 1)?;
            self.ahead.push_back(line);
        }
        Ok(Some(&self.ahead[skip][..]).filter(|line| !line.is_empty()))
    }
}

pub fn without_ending(line: &[u8]) -> &[u8] {
    let line = line.strip_suffix(b"\n").unwrap_or(line);
    line.strip_suffix(b"\r").unwrap_or(line)
}

/// Leaves `line` empty at the end of the text.
fn read_line(text: &mut impl BufRead, line: &mut Vec<u8>, number: u64) -> Result<()> {
    let mut text = text.take(MAX_ROW_BYTES);
    line.clear();
    while !line.ends_with(b"\n")
        && let block @ [first, ..] = text.fill_buf()?
    {
        let len = match line.ends_with(b"\r") {
            true if *first != b'\n' => break,
            _ => block.find_byteset(b"\r\n").map_or(block.len(), |end| end + 1),
        };
        line.extend_from_slice(&block[..len]);
        text.consume(len);
    }
    ensure!((line.len() as u64) < MAX_ROW_BYTES, "line {number}: the row is over 4 MiB long");
    // Files that were joined may each have brought a byte-order mark.
    if line.starts_with("\u{feff}".as_bytes()) {
        line.drain(..'\u{feff}'.len_utf8());
    }
    Ok(())
}
