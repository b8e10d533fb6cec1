//! One generation of a log: the file that is written now, or one that has been rotated away.

use std::io;

use super::heading;
use super::log_file::{Gap, LogFile, Next};
use super::position::Mark;
use crate::input::Format;
use crate::input::holes::Holes;
use crate::input::line_reader::Excerpt;

/// Some lines of one file, decoded.
#[derive(Default)]
pub struct Block {
    pub(super) file: String,
    pub(super) text: Vec<u8>,
    pub(super) excerpt: Excerpt,
    pub(super) nul_bytes: u64,
    /// Whether a line was passed over in place of any text, because it is too long.
    pub(super) is_long_line: bool,
}

impl Block {
    pub fn is_empty(&self) -> bool {
        self.text.is_empty()
    }
}

#[derive(Default)]
pub struct Generation {
    pub mark: Mark,
    /// It is absent if the file has not been found, or can get no more lines.
    pub file: Option<LogFile>,
    /// Whether lines may be lost unless its file is found.
    pub is_sought: bool,
    /// Whether its file is a copy, made before the log was truncated.
    pub is_copy: bool,
    heading: Option<Vec<u8>>,
}

impl Generation {
    pub fn at(mark: Mark) -> Self {
        Self { mark, ..Self::default() }
    }

    /// Goes on in this file, which must hold the mark.
    pub fn attach(&mut self, file: LogFile, live: Option<&LogFile>, format: &Format) -> io::Result<()> {
        let mut earlier = Self::default();
        while earlier.mark.offset < self.mark.offset
            && earlier.heading.as_deref().is_none_or(heading::may_change)
        {
            match file.read(&earlier.mark)? {
                Next::Lines(mut text, after) => {
                    text.truncate((after.offset.min(self.mark.offset) - earlier.mark.offset) as usize);
                    earlier.advance(&text, after, format);
                }
                Next::Gap(_, after) => earlier.mark = after,
                Next::End(..) | Next::Truncated => break,
            }
            // A file whose first block has no heading has none at all.
            if earlier.heading.is_none() {
                break;
            }
        }
        let is_born_after = |live: &LogFile| file.entry.created > live.entry.created;
        self.is_copy = !file.entry.is_compressed && live.is_some_and(is_born_after);
        (self.mark.id, self.is_sought, self.heading, self.file) =
            (file.entry.id, false, earlier.heading, Some(file));
        Ok(())
    }

    /// Moves past these whole lines.
    pub fn advance(&mut self, lines: &[u8], after: Mark, format: &Format) -> Block {
        let mut block = self.block(after);
        if format.raw {
            block.text = lines.into();
            return block;
        }
        let cleaned = Holes::default().remove(lines.strip_prefix("\u{feff}".as_bytes()).unwrap_or(lines));
        block.nul_bytes = cleaned.removed_bytes;
        block.text = match format.encoding.filter(|&encoding| encoding != encoding_rs::UTF_8) {
            Some(encoding) => encoding.decode_without_bom_handling(&cleaned.text).0.into_owned().into(),
            None => cleaned.text,
        };
        if let Some(heading) = heading::find(&block.text, &block.excerpt, format) {
            self.heading = Some(heading);
        }
        block
    }

    pub fn pass_over(&mut self, gap: Gap, after: Mark) -> Block {
        let nul_bytes = if let Gap::Hole(bytes) = gap { bytes } else { 0 };
        Block { nul_bytes, is_long_line: matches!(gap, Gap::LongLine), ..self.block(after) }
    }

    fn block(&mut self, after: Mark) -> Block {
        let file = self.file.as_ref().map(|file| file.entry.path.display().to_string()).unwrap_or_default();
        let lines_before = std::mem::replace(&mut self.mark, after).lines;
        Block { file, excerpt: Excerpt { lines_before, heading: self.heading.clone() }, ..Block::default() }
    }
}
