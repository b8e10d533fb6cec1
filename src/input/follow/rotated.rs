//! Finding the files beside a log, and telling by their names which are its rotated generations.

use std::collections::HashSet;
use std::fs::{self, Metadata};
use std::io;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};

use super::position::{Nanos, hash, nanos};

const COMPRESSED: [&str; 6] = [".gz", ".zst", ".bz2", ".xz", ".zip", ".lz4"];
/// The fewest digits of a date.
const DATE_DIGITS: usize = 6;

/// A file as it was when it was looked at.
#[derive(Clone)]
pub struct Entry {
    pub path: PathBuf,
    pub id: u32,
    pub modified: Nanos,
    /// Not every file system keeps the time of birth.
    pub created: Option<Nanos>,
    /// Whether its name is that of a rotated generation, and whether that name says that it is compressed.
    pub is_generation: bool,
    pub is_compressed: bool,
}

impl Entry {
    pub fn new(path: &Path, found: &Metadata) -> io::Result<Self> {
        let created = found.created().ok().map(nanos);
        // The time of birth tells a new file from a deleted one whose inode it has taken.
        let id = hash(bytemuck::bytes_of(&[found.ino(), created.unwrap_or(0)])).max(1);
        let modified = nanos(found.modified()?);
        Ok(Self { path: path.into(), id, modified, created, is_generation: false, is_compressed: false })
    }
}

/// The log's generations, the oldest first; with `takes_all`, every other file beside it too. If the log is a symbolic
/// link, the files beside its target are included.
pub fn list(log: &Path, takes_all: bool) -> io::Result<Vec<Entry>> {
    let target = log.is_symlink().then(|| log.canonicalize().ok()).flatten();
    let mut entries = Vec::new();
    for log in [Some(log), target.as_deref()].into_iter().flatten() {
        list_beside(log, takes_all, &mut entries)?;
    }
    // Of two files that were changed in the same instant, logrotate gives the older the higher number.
    entries.sort_by(|one, other| {
        (one.modified, one.created, &other.path).cmp(&(other.modified, other.created, &one.path))
    });
    let live = fs::metadata(log).and_then(|found| Entry::new(log, &found));
    let mut seen = HashSet::<u32>::from_iter(live.map(|live| live.id));
    entries.retain(|entry| seen.insert(entry.id));
    Ok(entries)
}

fn list_beside(log: &Path, takes_all: bool, entries: &mut Vec<Entry>) -> io::Result<()> {
    let folder = log.parent().filter(|folder| !folder.as_os_str().is_empty()).unwrap_or(Path::new("."));
    let log_name = log.file_name().unwrap_or_default().to_string_lossy();
    let listing = match fs::read_dir(folder) {
        Err(error) if error.kind() == io::ErrorKind::NotFound => return Ok(()),
        listing => listing?,
    };
    for found in listing {
        let name = found?.file_name();
        let (path, name) = (log.with_file_name(&name), name.to_string_lossy());
        let plain_name = COMPRESSED.iter().find_map(|ending| name.strip_suffix(ending));
        let is_generation = is_generation(&log_name, plain_name.unwrap_or(&name));
        let is_compressed = is_generation && plain_name.is_some();
        // While the plain file is still there, the compressed one may be incomplete.
        if (is_generation || takes_all)
            && !(is_compressed && path.with_extension("").exists())
            && let Ok(found) = fs::metadata(&path)
            && found.is_file()
        {
            entries.push(Entry { is_generation, is_compressed, ..Entry::new(&path, &found)? });
        }
    }
    Ok(())
}

/// `access-2.log` is left out, because it is more often the log of a second server.
fn is_generation(log: &str, name: &str) -> bool {
    let digits = |label: &str| {
        let is_label = label.starts_with(['.', '-', '_'])
            && label.chars().all(|character| character.is_ascii_digit() || ".-_:TZ".contains(character));
        if is_label { label.chars().filter(char::is_ascii_digit).count() } else { 0 }
    };
    let after = name.strip_prefix(log).is_some_and(|label| label == ".old" || digits(label) > 0);
    let (stem, extension) = log.split_at(log.rfind('.').unwrap_or(log.len()));
    let within = name.strip_prefix(stem).and_then(|rest| rest.strip_suffix(extension));
    after || within.is_some_and(|label| digits(label) >= if label.starts_with('.') { 1 } else { DATE_DIGITS })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn generations_are_told_from_other_logs() {
        for name in ["a.log.1", "a.log-20261225", "a.log.old", "a.2.log", "a-2026-12-25T10-00-00.000.log"] {
            assert!(is_generation("a.log", name), "{name}");
        }
        for name in ["a.log", "a-2.log", "a2.log", "a.log2", "a-api.log.1", "a.log.pos", "b.log.1", "a.log."]
        {
            assert!(!is_generation("a.log", name), "{name}");
        }
    }
}
