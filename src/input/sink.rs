//! Gathers the keys that a parser finds into chunks, and remembers where each came from.

use std::sync::Arc;
use std::time::{Duration, Instant, SystemTime};

use anyhow::{Result, anyhow, ensure};
use tokio::sync::mpsc;
use xxhash_rust::xxh3::xxh3_64_with_seed;

use super::Format;
use super::warnings::{self, InputWarnings};
use crate::sketch::Batch;
use crate::text::{grouped, quote};

const CHUNK_KEYS: usize = 8192;
const CHUNK_BYTES: usize = 256 << 10;
/// How long a key from a slow pipe may wait for others.
const LINGER: Duration = Duration::from_millis(200);

#[derive(Default)]
pub struct Chunk {
    pub batch: Batch,
    pub origin: Origin,
    /// The keys up to and with this chunk's, if the reading began at a [`Start::Cursor`].
    pub counted: Option<Counted>,
}

/// The first keys of an input, as the position of a cursor. The digest tells whether a later run has the same input.
#[derive(Clone, Copy, Default, PartialEq)]
pub struct Counted {
    pub keys: u64,
    digest: u64,
}

impl Counted {
    pub fn parse(position: &str) -> Option<Self> {
        let (keys, digest) = position.strip_prefix("keys=")?.split_once(" digest=")?;
        Some(Self { keys: keys.parse().ok()?, digest: u64::from_str_radix(digest, 16).ok()? })
    }

    pub fn position(self) -> String {
        format!("keys={} digest={:016x}", self.keys, self.digest)
    }

    fn add(&mut self, group: Option<&[u8]>, key: &[u8], weight: i64) {
        let seed = group.map_or(self.digest, |group| xxh3_64_with_seed(group, self.digest));
        self.keys += 1;
        self.digest = xxh3_64_with_seed(key, seed.wrapping_add_signed(weight));
    }
}

/// Which keys to pass over, because an earlier run has counted them.
#[derive(Clone, Copy)]
pub enum Start {
    After(u64),
    Cursor(Counted),
}

#[derive(Default)]
pub struct Origin {
    /// Each file's name, and the first entry that is from it.
    files: Vec<(usize, Arc<str>)>,
    lines: Vec<u64>,
}

impl Origin {
    pub fn line(&self, entry: usize) -> Option<u64> {
        self.lines.get(entry).copied()
    }

    pub fn remove(&mut self, entry: usize) {
        self.lines.remove(entry);
    }

    pub fn describe(&self, entry: usize) -> Option<String> {
        let (_, file) = self.files.iter().rfind(|&&(first, _)| first <= entry)?;
        Some(format!("{file}: line {}", self.lines.get(entry)?))
    }
}

pub struct Sink {
    /// Without it, all keys stay in one chunk until that is taken.
    chunks: Option<mpsc::Sender<Result<Chunk>>>,
    chunk: Chunk,
    begun: Instant,
    start: Start,
    to_skip: u64,
    is_followed: bool,
    takes_any_bytes: bool,
    ignores_bad_rows: bool,
    trims: bool,
    pub warnings: InputWarnings,
}

impl Sink {
    pub fn new(chunks: Option<mpsc::Sender<Result<Chunk>>>, start: Start, format: &Format) -> Self {
        let (to_skip, counted) = match start {
            Start::After(keys) => (keys, None),
            Start::Cursor(Counted { keys, .. }) => (keys, Some(Counted::default())),
        };
        Self {
            chunks,
            chunk: Chunk { counted, ..Chunk::default() },
            begun: Instant::now(),
            start,
            is_followed: format.target.is_followed,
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

    /// An error, since a flag would mend it. But one stray line must not stop a follower.
    pub fn undecodable_row(&mut self, line: u64, fault: String) -> Result<()> {
        ensure!(self.is_followed, "line {line}: {fault}");
        self.bad_row(line, fault)
    }

    #[inline]
    pub fn push(&mut self, key: &[u8], weight: i64, line: u64) -> Result<()> {
        self.push_entry(None, key, weight, None, line)
    }

    #[inline]
    pub fn push_entry(
        &mut self,
        group: Option<&[u8]>,
        key: &[u8],
        weight: i64,
        time: Option<SystemTime>,
        line: u64,
    ) -> Result<()> {
        let (group, key) = (group.map(|group| self.trimmed(group)), self.trimmed(key));
        if key.len() > Batch::MAX_KEY_BYTES {
            return self.bad_row(line, too_long());
        } else if group.is_some_and(|group| group.len() > Batch::MAX_GROUP_BYTES) {
            return self.bad_row(
                line,
                format!("the group is longer than the limit of {} bytes", Batch::MAX_GROUP_BYTES),
            );
        }
        if let Some(counted) = &mut self.chunk.counted {
            counted.add(group, key, weight);
        }
        if self.to_skip > 0 {
            self.to_skip -= 1;
            return if self.to_skip == 0 { self.check_skipped() } else { Ok(()) };
        }
        let is_undecoded =
            |text: &&[u8]| !self.takes_any_bytes && !text.is_ascii() && warnings::is_in_a_code_page(text);
        if let Some(text) = Some(key).filter(is_undecoded).or(group.filter(is_undecoded)) {
            const ADVICE: &str = "name its encoding, such as --encoding windows-1252, or take its bytes as they are with \
                --raw or --encoding utf-8";
            return self.undecodable_row(line, format!("{} is not UTF-8; {ADVICE}", quote(text)));
        }
        let Chunk { batch, origin, .. } = &mut self.chunk;
        if batch.is_empty() {
            self.begun = Instant::now();
        }
        batch.push_entry(group, key, weight, time)?;
        origin.lines.push(line);
        self.warnings.look_at(key);
        if batch.len() >= CHUNK_KEYS || batch.text_bytes() >= CHUNK_BYTES { self.flush() } else { Ok(()) }
    }

    /// How much longer the keys in hand may wait, if there are any.
    pub fn flush_timeout(&self) -> Option<Duration> {
        (!self.chunk.batch.is_empty()).then(|| LINGER.saturating_sub(self.begun.elapsed()))
    }

    pub fn flush(&mut self) -> Result<()> {
        let Some(chunks) = self.chunks.as_ref().filter(|_| !self.chunk.batch.is_empty()) else {
            return Ok(());
        };
        let files = Vec::from_iter(self.chunk.origin.files.last().map(|(_, name)| (0, name.clone())));
        let next = Chunk {
            origin: Origin { files, lines: Vec::new() },
            counted: self.chunk.counted,
            batch: Batch::new(),
        };
        let full = std::mem::replace(&mut self.chunk, next);
        chunks.blocking_send(Ok(full)).map_err(|_| anyhow!("nobody takes the keys any more"))
    }

    pub fn take_chunk(&mut self) -> Chunk {
        std::mem::take(&mut self.chunk)
    }

    pub fn finish(&mut self) -> Result<()> {
        if self.to_skip > 0 {
            self.check_skipped()?;
        }
        self.flush()
    }

    /// Checks that the input had the keys that were to be passed over.
    fn check_skipped(&self) -> Result<()> {
        match self.start {
            Start::After(_) => {
                ensure!(self.to_skip == 0, "--skip is {} more than the input has keys", self.to_skip)
            }
            Start::Cursor(counted) => ensure!(
                self.chunk.counted == Some(counted),
                "the input does not begin with the {} keys that --cursor has counted; give other input a cursor of its own",
                grouped(counted.keys)
            ),
        }
        Ok(())
    }
}

pub fn too_long() -> String {
    format!("the key is longer than the limit of {} bytes", Batch::MAX_KEY_BYTES)
}
