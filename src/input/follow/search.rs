//! Finding out, after a rotation or a restart, where each generation is now and which one comes next.
//!
//! A rotation may go on during a search. A file that holds a mark is the right one whatever happens meanwhile, but
//! that a file is missing counts only if the folder has not changed.

use std::io;
use std::path::Path;

use super::generation::Generation;
use super::log_file::LogFile;
use super::position::{Nanos, SAMPLE_BYTES};
use super::rotated::{self, Entry};

/// Some programs that copy or compress a file keep its time only to the second.
const TIME_SLACK: Nanos = 1_000_000_000;

pub struct Search<'a> {
    log: &'a Path,
    live: Option<&'a LogFile>,
    since: Nanos,
    entries: Vec<Entry>,
}

/// A file that is the one that a mark was made in, or a copy of it.
pub enum Found {
    Holding(LogFile),
    /// A copy that has nothing after the mark. It may even be shorter than what was read of the original.
    Spent(Entry),
}

impl<'a> Search<'a> {
    pub fn new(log: &'a Path, live: Option<&'a LogFile>, since: Nanos, takes_all: bool) -> io::Result<Self> {
        Ok(Self { log, live, since, entries: rotated::list(log, takes_all)? })
    }

    /// Looks for the file of one generation. No file can belong to two.
    pub fn find(&self, generation: &Generation, all: &[Generation]) -> io::Result<Option<Found>> {
        let Generation { mark, is_sought, .. } = generation;
        let is_candidate = |entry: &&Entry| match entry.id == mark.id {
            true => *is_sought || !entry.is_compressed || entry.modified > mark.modified,
            // Every file begins like an empty one.
            false if mark.offset == 0 || is_taken(entry, all) => false,
            false if *is_sought => entry.modified.saturating_add(TIME_SLACK) >= mark.modified,
            false => entry.is_generation && entry.modified >= self.since.min(mark.modified),
        };
        let mut candidates = Vec::from_iter(self.entries.iter().filter(is_candidate));
        // If only a heading has been read, many files hold the mark.
        candidates.sort_by_key(|entry| {
            (
                entry.id != mark.id,
                !entry.is_generation,
                entry.modified < mark.modified,
                entry.modified.abs_diff(mark.modified),
            )
        });
        for entry in candidates {
            match compare(entry, generation) {
                Ok(None) => {}
                Err(error) if error.kind() == io::ErrorKind::PermissionDenied && !entry.is_generation => {}
                found => return found,
            }
        }
        Ok(None)
    }

    /// The oldest rotated file that has not been read.
    pub fn next_unread(&self, all: &[Generation]) -> io::Result<Option<LogFile>> {
        let is_unread =
            |entry: &&Entry| entry.is_generation && entry.modified >= self.since && !is_taken(entry, all);
        for entry in self.entries.iter().filter(is_unread) {
            let file = LogFile::open(entry)?;
            // Until the log is truncated, its copy has no lines of its own.
            let is_copy = match self.live.filter(|_| !entry.is_compressed) {
                Some(live) => {
                    (entry.created.is_none() || entry.created > live.entry.created)
                        && file.is_prefix_of(live)?
                }
                None => false,
            };
            if !is_copy {
                return Ok(Some(file));
            }
        }
        Ok(None)
    }

    /// Whether no generation has been renamed, made or deleted since the search began.
    pub fn is_settled(&self) -> io::Result<bool> {
        let names = |entries: &[Entry]| {
            let generations = entries.iter().filter(|entry| entry.is_generation);
            std::collections::BTreeSet::from_iter(generations.map(|entry| (entry.id, entry.path.clone())))
        };
        let has_same_names = names(&self.entries) == names(&rotated::list(self.log, false)?);
        let live_now = LogFile::open_live(self.log)?;
        Ok(has_same_names && live_now.map(|live| live.entry.id) == self.live.map(|live| live.entry.id))
    }
}

fn is_taken(entry: &Entry, all: &[Generation]) -> bool {
    all.iter().any(|generation| generation.mark.id == entry.id)
}

fn compare(entry: &Entry, Generation { mark, is_sought, .. }: &Generation) -> io::Result<Option<Found>> {
    if !LogFile::begins_like(entry, mark)? {
        return Ok(None);
    }
    // This spares unpacking each generation once logrotate has compressed it.
    if entry.is_compressed && entry.modified == mark.modified && !is_sought {
        return Ok(Some(Found::Spent(entry.clone())));
    }
    let file = LogFile::open(entry)?;
    let is_shorter = entry.is_generation && (SAMPLE_BYTES..mark.offset).contains(&file.len()?);
    Ok(match file.holds(mark)? {
        true => Some(Found::Holding(file)),
        false => is_shorter.then(|| Found::Spent(entry.clone())),
    })
}
