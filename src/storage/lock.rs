//! Keeping a second process out of a data directory.
//!
//! Both the directory and a file in it are locked. NFS shares only the file's lock between hosts, and release 0.1.0
//! takes only the directory's.

use std::fs::{self, File, TryLockError};
use std::io::{self, ErrorKind};
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};

use super::error::{OpenError, unreadable};

pub const FILE: &str = "LOCK";

/// Held until it is dropped. The default holds nothing.
#[derive(Default)]
pub struct Lock {
    files: Vec<File>,
    /// The lock file, if it was made for this lock. It is removed again, so that a check or a start that fails
    /// leaves the directory as it was.
    created: Option<PathBuf>,
}

impl Lock {
    pub fn take(dir: &Path) -> Result<Self, OpenError> {
        let (mut lock, path) = (Self::default(), dir.join(FILE));
        let directory = File::open(dir)?;
        directory.try_lock().map_err(refusal)?;
        lock.files.push(directory);

        let (file, is_new) = match File::create_new(&path) {
            Err(error) if error.kind() == ErrorKind::AlreadyExists => (lock_existing(&path)?, false),
            // A disk that is full or read-only can still be read.
            Err(error) if forbids_writing(&error) => return Ok(lock),
            created => {
                let file = created.map_err(unreadable(FILE))?;
                file.try_lock().map_err(refusal)?;
                (file, true)
            }
        };
        // Its last holder may have removed the file between our opening and our locking it.
        let inode =
            |found: io::Result<fs::Metadata>| found.map(|found| found.ino()).map_err(unreadable(FILE));
        if inode(file.metadata())? != inode(fs::metadata(&path))? {
            return Err(OpenError::Locked);
        }
        lock.files.push(file);
        lock.created = is_new.then_some(path);
        Ok(lock)
    }

    /// Leaves the lock file in place for good.
    pub fn keep_file(&mut self) {
        self.created = None;
    }
}

impl Drop for Lock {
    fn drop(&mut self) {
        if let Some(path) = &self.created {
            let _ = fs::remove_file(path);
        }
    }
}

/// NFS gives an exclusive lock only on a file that is open for writing. A shared one keeps out every writer too.
fn lock_existing(path: &Path) -> Result<File, OpenError> {
    let (file, try_lock): (_, fn(&File) -> _) = match File::options().write(true).open(path) {
        Err(error) if forbids_writing(&error) => (File::open(path), File::try_lock_shared),
        opened => (opened, File::try_lock),
    };
    let file = file.map_err(unreadable(FILE))?;
    try_lock(&file).map_err(refusal)?;
    Ok(file)
}

fn forbids_writing(error: &io::Error) -> bool {
    use ErrorKind::{PermissionDenied, QuotaExceeded, ReadOnlyFilesystem, StorageFull};
    matches!(error.kind(), PermissionDenied | QuotaExceeded | ReadOnlyFilesystem | StorageFull)
}

fn refusal(error: TryLockError) -> OpenError {
    match error {
        TryLockError::WouldBlock => OpenError::Locked,
        TryLockError::Error(error) => io::Error::new(error.kind(), format!("cannot lock it: {error}")).into(),
    }
}
