//! Reading keys from users' files, in bounded memory. Every command that takes keys comes through here.

mod columns;
mod csv;
mod decompress;
mod fault;
pub mod follow;
mod format;
mod header;
mod holes;
mod json;
mod line_reader;
mod lines;
mod logs;
mod numbers;
mod parse;
mod rows;
mod sink;
mod source;
mod table;
mod times;
mod warnings;
mod words;

use std::cell::RefCell;
use std::fs::File;
use std::io;
use std::os::fd::AsFd;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, anyhow, ensure};
use indicatif::ProgressBar;
use tokio::sync::mpsc;

pub use format::{Format, GroupedFormat};
use sink::Sink;
pub use sink::{Chunk, Counted, Origin, Start};
pub use source::is_stopped_by_another;
use source::{Pieces, Text};
pub use times::Times;

use crate::machine::Headroom;
use crate::progress::note;
use crate::sketch::Tally;

const MAX_ROW_BYTES: u64 = 4 << 20;

/// A file, or standard input for `-`, and its size if it has one.
pub fn open_file(path: &Path) -> Result<(File, Option<u64>)> {
    let open = || {
        let file = if path == Path::new("-") {
            std::io::stdin().as_fd().try_clone_to_owned()?.into()
        } else {
            File::open(path)?
        };
        let found = file.metadata()?;
        ensure!(!found.is_dir(), "it is a directory");
        Ok((file, found.is_file().then_some(found.len())))
    };
    open().with_context(|| format!("cannot read {}", path.display()))
}

pub type Chunks = mpsc::Receiver<Result<Chunk>>;

/// One way to take keys from the input, such as one field of it for one sketch.
pub struct Reading {
    pub format: Format,
    pub start: Start,
    /// What the notes about this reading begin with.
    pub label: String,
}

impl Reading {
    /// Returns the notes to show.
    fn parse(
        self,
        paths: &[PathBuf],
        pieces: &Pieces,
        chunks: mpsc::Sender<Result<Chunk>>,
    ) -> Result<Vec<String>> {
        let sink = RefCell::new(Sink::new(Some(chunks), self.start, &self.format));
        for path in paths {
            let name =
                if path == Path::new("-") { "standard input".into() } else { path.display().to_string() };
            sink.borrow_mut().begin_file(&name);
            if self.format.key_name().is_none() && !self.format.words {
                sink.borrow_mut().warnings.reads_lines_of(path);
            }
            parse::parse(Text::new(pieces, &sink), None, &self.format, &sink).context(name)?;
        }
        let mut sink = sink.into_inner();
        sink.finish()?;
        Ok(if self.format.raw { Vec::new() } else { sink.warnings.take_notes(&self.label) })
    }
}

pub struct Input {
    paths: Vec<PathBuf>,
    format: Format,
    total_bytes: Option<u64>,
}

impl Input {
    /// Fails before anything is read if any file cannot be. Without paths it is standard input.
    pub fn open(paths: &[PathBuf], format: Format) -> Result<Self> {
        let paths = if paths.is_empty() { vec!["-".into()] } else { paths.to_vec() };
        let mut total_bytes = Some(0);
        for path in &paths {
            // Opening a named pipe twice would cut off its writer.
            let is_special = path.metadata().is_ok_and(|found| !found.is_file() && !found.is_dir());
            let size = if is_special { None } else { open_file(path)?.1 };
            total_bytes = total_bytes.zip(size).map(|(total, size)| total + size);
        }
        Ok(Self { paths, format, total_bytes })
    }

    /// With a time window, a log's own times are the event times.
    pub fn with_time_window(mut self, has_time_window: bool) -> Self {
        self.format.target.has_time_window = has_time_window;
        self
    }

    pub fn total_bytes(&self) -> Option<u64> {
        self.total_bytes
    }

    /// The keys in order. An error comes last, in place of the chunk that it is in.
    pub fn read(self, progress: ProgressBar) -> Chunks {
        let reading = Reading { format: self.format.clone(), start: Start::After(0), label: String::new() };
        self.read_each(vec![reading], progress).swap_remove(0)
    }

    /// Reads the files once, and parses them on a thread for each reading. All readings must be taken in together.
    pub fn read_each(self, readings: Vec<Reading>, progress: ProgressBar) -> Vec<Chunks> {
        let start_parser = |reading: Reading| {
            let ((chunks, parsed), (pieces, unparsed)) = (mpsc::channel(4), source::channel());
            let (paths, progress) = (self.paths.clone(), progress.clone());
            std::thread::spawn(move || match reading.parse(&paths, &unparsed, chunks.clone()) {
                Ok(notes) => progress.suspend(|| notes.iter().for_each(note)),
                Err(error) => drop(chunks.blocking_send(Err(error))),
            });
            (pieces, parsed)
        };
        let (parsers, parsed): (Vec<_>, _) = readings.into_iter().map(start_parser).unzip();
        std::thread::spawn(move || {
            self.paths.iter().try_for_each(|path| {
                let file = open_file(path).map(|(file, _)| progress.wrap_read(file));
                source::pump(
                    file.map_err(|error| io::Error::other(format!("{error:#}"))),
                    &self.format,
                    &parsers,
                )
            })
        });
        parsed
    }

    /// Gives `visit` every key whose weight is not 0, with a progress bar. It may say what is wrong with one.
    pub async fn for_each(self, mut visit: impl FnMut(&[u8], i64) -> Result<(), String>) -> Result<()> {
        let bar = crate::progress::bytes(self.total_bytes);
        let mut chunks = self.read(bar);
        while let Some(Chunk { batch, origin, .. }) = chunks.recv().await.transpose()? {
            for (entry, (key, weight)) in batch.iter().enumerate().filter(|&(_, (_, weight))| weight != 0) {
                visit(key, weight)
                    .map_err(|fault| anyhow!("{} {fault}", origin.describe(entry).unwrap_or_default()))?;
            }
        }
        Ok(())
    }

    pub async fn tally(self) -> Result<Tally> {
        /// For the tally to grow, and for what training makes of it.
        const BYTES_PER_KEY: u64 = 96;
        let (mut tally, mut headroom) = (Tally::new(), Headroom::default());
        let count = |key: &[u8], weight| {
            headroom.check(tally.bytes_at(BYTES_PER_KEY))?;
            tally.add_key(key, weight).map(drop)
        };
        self.for_each(count).await?;
        Ok(tally)
    }
}
