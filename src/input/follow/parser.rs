//! Turns the blocks of a followed log into keys, and reports bad lines without flooding.

use std::cell::RefCell;
use std::time::{Duration, Instant};

use anyhow::{Context, Result};

use super::generation::Block;
use crate::input::sink::{Sink, Start};
use crate::input::{Chunk, Format, parse};
use crate::progress::note;
use crate::resource::MAX_BATCH_KEYS;

/// The first ten bad lines of a period are named, and all are summed up at its end. While there are any, each period is
/// twice as long as the last.
const FIRST_PERIOD: Duration = Duration::from_secs(60);
const MAX_PERIOD: Duration = Duration::from_secs(3600);

pub struct Parser {
    format: Format,
    sink: RefCell<Sink>,
    /// What its notes begin with.
    label: String,
    period: Duration,
    period_began: Instant,
}

impl Parser {
    pub fn new(format: Format, label: String) -> Self {
        let format = format.followed();
        let sink = Sink::new(None, Start::After(0), &format).into();
        Self { format, sink, label, period: FIRST_PERIOD, period_began: Instant::now() }
    }

    /// An error is about the whole file, and a flag mends it.
    pub fn parse(&mut self, block: &Block) -> Result<Chunk> {
        self.sink.get_mut().begin_file(&block.file);
        parse::parse(&block.text[..], Some(&block.excerpt), &self.format, &self.sink)
            .with_context(|| block.file.clone())?;
        let (sink, first_line) = (self.sink.get_mut(), block.excerpt.lines_before + 1);
        let chunk = sink.take_chunk();
        sink.warnings.nul_bytes += block.nul_bytes;
        // Only a block of one very long line can have so many keys.
        if block.is_long_line || chunk.batch.len() > MAX_BATCH_KEYS {
            sink.warnings.passed_over(first_line, "it is too long".into());
            return Ok(Chunk::default());
        }
        Ok(chunk)
    }

    /// Takes out an entry that the server has refused.
    pub fn pass_over(&mut self, chunk: &mut Chunk, entry: usize, fault: String) {
        self.sink.get_mut().warnings.passed_over(chunk.origin.line(entry).unwrap_or(0), fault);
        chunk.origin.remove(entry);
        chunk.batch.remove(entry);
    }

    pub fn count_late_keys(&mut self, keys: u64) {
        self.sink.get_mut().warnings.late_keys += keys;
    }

    /// Shows the notes that are due.
    pub fn report(&mut self) {
        self.sink.get_mut().warnings.take_remarks(&self.label).iter().for_each(note);
        if self.period_began.elapsed() >= self.period {
            self.period = if self.sum_up() { MAX_PERIOD.min(2 * self.period) } else { FIRST_PERIOD };
        }
    }

    /// Ends the period, and returns whether there was anything to say about it.
    pub fn sum_up(&mut self) -> bool {
        self.period_began = Instant::now();
        let notes = self.sink.get_mut().warnings.take_notes(&self.label);
        notes.iter().for_each(note);
        !notes.is_empty()
    }
}
