//! Gathers the keys that a parser finds into chunks, and remembers where each came from.

use std::sync::Arc;
use std::time::{Duration, Instant, SystemTime};

use anyhow::{Result, anyhow, ensure};
use tokio::sync::mpsc;

use super::Format;
use super::warnings::{self, InputWarnings};
use crate::sketch::Batch;
use crate::text::quote;

const CHUNK_KEYS: usize = 8192;
const CHUNK_BYTES: usize = 256 << 10;
/// How long a key from a slow pipe may wait for others.
const LINGER: Duration = Duration::from_millis(200);

#[derive(Default)]
pub struct Chunk {
    pub batch: Batch,
    pub origin: Origin,
}

#[derive(Default)]
pub struct Origin {
    /// Each file's name, and the first entry that is from it.
    files: Vec<(usize, Arc<str>)>,
    lines: Vec<u64>,
}

impl Origin {
    pub fn describe(&self, entry: usize) -> Option<String> {
        let (_, file) = self.files.iter().rfind(|&&(first, _)| first <= entry)?;
        Some(format!("{file}: line {}", self.lines.get(entry)?))
    }
}

pub struct Sink {
    chunks: mpsc::Sender<Result<Chunk>>,
    chunk: Chunk,
    begun: Instant,
    to_skip: u64,
    takes_any_bytes: bool,
    ignores_bad_rows: bool,
    trims: bool,
    pub warnings: InputWarnings,
}

impl Sink {
    pub fn new(chunks: mpsc::Sender<Result<Chunk>>, to_skip: u64, format: &Format) -> Self {
        Self {
            chunks,
            chunk: Chunk::default(),
            begun: Instant::now(),
            to_skip,
            takes_any_bytes: format.raw || format.encoding.is_some(),
            trims: format.trim,
            ignores_bad_rows: format.ignore_bad_rows,
            warnings: InputWarnings::default(),
        }
    }

    pub fn begin_file(&mut self, name: &str) {
        self.chunk.origin.files.push((self.chunk.batch.len(), name.into()));
        self.warnings.file = name.into();
    }

    #[inline]
    pub fn trimmed<'a>(&self, key: &'a [u8]) -> &'a [u8] {
        if self.trims { key.trim_ascii() } else { key }
    }

    /// An error, unless such rows are to be passed over.
    pub fn bad_row(&mut self, line: u64, fault: String) -> Result<()> {
        ensure!(self.ignores_bad_rows, "line {line}: {fault}");
        self.warnings.passed_over(line, fault);
        Ok(())
    }

    #[inline]
    pub fn push(&mut self, key: &[u8], weight: i64, line: u64) -> Result<()> {
        self.push_at(key, weight, None, line)
    }

    #[inline]
    pub fn push_at(&mut self, key: &[u8], weight: i64, time: Option<SystemTime>, line: u64) -> Result<()> {
        let key = self.trimmed(key);
        if key.len() > Batch::MAX_KEY_BYTES {
            return self.bad_row(line, too_long());
        }
        if self.to_skip > 0 {
            self.to_skip -= 1;
            return Ok(());
        }
        ensure!(
            self.takes_any_bytes || key.is_ascii() || !warnings::is_in_a_code_page(key),
            "line {line}: {} is not UTF-8; name its encoding, such as --encoding windows-1252, or take its bytes as they are \
             with --raw or --encoding utf-8",
            quote(key)
        );
        let Chunk { batch, origin } = &mut self.chunk;
        if batch.is_empty() {
            self.begun = Instant::now();
        }
        match time {
            Some(time) => batch.push_at(key, weight, time),
            None => batch.push(key, weight),
        }?;
        origin.lines.push(line);
        self.warnings.look_at(key);
        if batch.len() >= CHUNK_KEYS || batch.text.len() >= CHUNK_BYTES { self.flush() } else { Ok(()) }
    }

    /// How much longer the keys in hand may wait, if there are any.
    pub fn flush_timeout(&self) -> Option<Duration> {
        (!self.chunk.batch.is_empty()).then(|| LINGER.saturating_sub(self.begun.elapsed()))
    }

    pub fn flush(&mut self) -> Result<()> {
        if self.chunk.batch.is_empty() {
            return Ok(());
        }
        let full = std::mem::take(&mut self.chunk);
        self.chunk.origin.files.extend(full.origin.files.last().map(|(_, name)| (0, name.clone())));
        self.chunks.blocking_send(Ok(full)).map_err(|_| anyhow!("nobody takes the keys any more"))
    }

    pub fn finish(&mut self) -> Result<()> {
        ensure!(self.to_skip == 0, "--skip is {} more than the input has keys", self.to_skip);
        self.flush()
    }
}

pub fn too_long() -> String {
    format!("the key is longer than the limit of {} bytes", Batch::MAX_KEY_BYTES)
}
