//! Reading keys from users' files, in bounded memory. Every command that takes keys comes through here.

mod columns;
mod csv;
mod decompress;
mod fault;
mod format;
mod header;
mod holes;
mod json;
mod line_reader;
mod lines;
mod logs;
mod numbers;
mod rows;
mod sink;
mod source;
mod table;
mod times;
mod warnings;
mod words;

use std::cell::RefCell;
use std::fs::File;
use std::io::BufRead;
use std::os::fd::AsFd;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, anyhow, ensure};
use indicatif::ProgressBar;
use tokio::sync::mpsc;

pub use format::Format;
use format::Target;
use line_reader::LineReader;
use logs::{access, directives, pattern};
use sink::Sink;
pub use sink::{Chunk, Origin};
pub use times::Times;

use crate::machine::Headroom;
use crate::progress::note;
use crate::sketch::{Spec, Tally};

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

    /// Says which sketch gets the keys, so that a log's times are used for its window and rows that it refuses can be skipped.
    pub fn for_sketch(mut self, spec: &Spec) -> Self {
        self.format.target = Target {
            has_time_window: spec.window().is_some(),
            refuses_the_future: true,
            refuses_negative_weights: !spec.kind().is_linear(),
        };
        self
    }

    /// With a time window, a log's own times are the event times.
    pub fn with_time_window(mut self, has_time_window: bool) -> Self {
        self.format.target.has_time_window = has_time_window;
        self
    }

    pub fn total_bytes(&self) -> Option<u64> {
        self.total_bytes
    }

    /// The keys after the first `skip`, in order. An error comes last, in place of the chunk that it is in.
    pub fn read(self, skip: u64, progress: ProgressBar) -> mpsc::Receiver<Result<Chunk>> {
        let (chunks, receiver) = mpsc::channel(4);
        std::thread::spawn(move || {
            let sink = RefCell::new(Sink::new(chunks.clone(), skip, &self.format));
            let read = self.paths.iter().try_for_each(|path| self.read_file(path, &sink, &progress));
            let mut sink = sink.into_inner();
            if let Err(error) = read.and_then(|()| sink.finish()) {
                let _ = chunks.blocking_send(Err(error));
            } else if !self.format.raw {
                progress.suspend(|| sink.warnings.notes().for_each(note));
            }
        });
        receiver
    }

    /// Gives `visit` every key whose weight is not 0, with a progress bar. It may say what is wrong with one.
    pub async fn for_each(self, mut visit: impl FnMut(&[u8], i64) -> Result<(), String>) -> Result<()> {
        let bar = crate::progress::bytes(self.total_bytes);
        let mut chunks = self.read(0, bar);
        while let Some(Chunk { batch, origin }) = chunks.recv().await.transpose()? {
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

    fn read_file(&self, path: &Path, sink: &RefCell<Sink>, progress: &ProgressBar) -> Result<()> {
        let name = if path == Path::new("-") { "standard input".into() } else { path.display().to_string() };
        sink.borrow_mut().begin_file(&name);
        let format = &self.format;
        let text = source::Text::start(progress.wrap_read(open_file(path)?.0), format, sink);
        let read = if format.key_name().is_some() {
            read_rows(&mut LineReader::new(text), format, sink)
        } else if format.words {
            words::read(text, sink)
        } else {
            sink.borrow_mut().warnings.reads_lines_of(path);
            lines::read(text, format.raw, sink)
        };
        read.context(name)
    }
}

/// Reads by the format that the flags name, or else by the one that the first lines show.
fn read_rows(lines: &mut LineReader<impl BufRead>, format: &Format, sink: &RefCell<Sink>) -> Result<()> {
    if let Some(log) = format.log {
        return logs::read(lines, log, format, sink);
    } else if let Some(regex) = &format.regex {
        return pattern::read(lines, regex, format, sink);
    }
    let mut is_json = format.field.is_some();
    for skip in 0..header::MAX_HEADER_LINE as usize {
        let Some(line) = lines.peek(skip)? else { break };
        if !format.no_header && directives::names(line).is_some() {
            return directives::read(lines, format, sink);
        } else if !line.starts_with(b"#") && !line.trim_ascii().is_empty() {
            ensure!(
                format.delimiter.is_some() || !access::is_line(line),
                "it looks like a web server's access log; give --format combined, and a field such as --field client or --field path"
            );
            is_json |= json::begins_object(line);
            break;
        }
    }
    if is_json { json::read(lines, format, sink) } else { table::read(lines, format, sink) }
}
