//! Packs in sled.
//!
//! sled moves old data around without fsync, and skips damage when it opens. So a database is filled once,
//! closed, and synced file by file, and later only a checked copy of it is opened.

use std::fs;
use std::io::{self, Read, Write};
use std::path::{Path, PathBuf};
use std::time::{Duration, Instant};

use bytes::Bytes;
use tempfile::TempDir;

use super::disk::{PackReader, PackWriter};
use crate::format::invalid_data;

/// Begins the name of a pack's working copy.
pub const COPY_PREFIX: &str = "copy-";

fn open_sled(dir: &Path) -> io::Result<sled::Db> {
    Ok(sled::Config::new().path(dir).cache_capacity(1 << 20).flush_every_ms(None).open()?)
}

/// sled's threads keep its file, and the lock on it, for a moment after the handle is dropped.
fn close_sled(db: sled::Db, dir: &Path) -> io::Result<()> {
    drop(db);
    let (file, began) = (fs::File::open(dir.join("db"))?, Instant::now());
    while file.try_lock().is_err() && began.elapsed() < Duration::from_secs(2) {
        std::thread::sleep(Duration::from_millis(1));
    }
    Ok(())
}

/// A checksum of a database's files, each of which is also written to what `copy_to` gives.
fn checksum<W: Write>(
    dir: &Path,
    mut copy_to: impl FnMut(&Path, &fs::File) -> io::Result<W>,
) -> io::Result<u32> {
    let blobs = fs::read_dir(dir.join("blobs"))?.map(|entry| Ok(Path::new("blobs").join(entry?.file_name())));
    let mut names =
        blobs.chain(["conf", "db"].map(|name| Ok(name.into()))).collect::<io::Result<Vec<_>>>()?;
    names.sort_unstable();
    let (mut checksum, mut buffer) = (crc32fast::Hasher::new(), vec![0; 256 << 10]);
    for name in names {
        let mut file = fs::File::open(dir.join(&name))?;
        let mut copy = copy_to(&name, &file)?;
        while let len @ 1.. = file.read(&mut buffer)? {
            checksum.update(&buffer[..len]);
            copy.write_all(&buffer[..len])?;
        }
    }
    Ok(checksum.finalize())
}

pub struct Writer {
    db: sled::Db,
    dir: PathBuf,
}

impl Writer {
    pub fn create(dir: PathBuf) -> io::Result<Self> {
        if dir.try_exists()? {
            fs::remove_dir_all(&dir)?;
        }
        Ok(Self { db: open_sled(&dir)?, dir })
    }
}

impl PackWriter for Writer {
    fn put(&mut self, key: u64, value: &[u8]) -> io::Result<()> {
        Ok(self.db.insert(key.to_be_bytes(), value).map(drop)?)
    }

    fn seal(self: Box<Self>) -> io::Result<u32> {
        let Self { db, dir } = *self;
        db.flush()?;
        close_sled(db, &dir)?;
        let seal = checksum(&dir, |_, file| file.sync_all().map(|()| io::sink()))?;
        [dir.join("blobs"), dir].iter().try_for_each(|dir| fs::File::open(dir)?.sync_all())?;
        Ok(seal)
    }
}

/// Makes `path` name a file in memory. sled syncs whatever it opens, and on a disk that is most of a restart's time.
#[cfg(target_os = "linux")]
fn link_to_memory(path: &Path) -> io::Result<fs::File> {
    use std::os::fd::AsRawFd;
    let file = fs::File::from(rustix::fs::memfd_create("pack", rustix::fs::MemfdFlags::CLOEXEC)?);
    let name = format!("/proc/self/fd/{}", file.as_raw_fd());
    // /proc may be missing or guarded.
    fs::File::options().read(true).write(true).open(&name)?;
    std::os::unix::fs::symlink(name, path)?;
    Ok(file)
}

#[cfg(not(target_os = "linux"))]
fn link_to_memory(_: &Path) -> io::Result<fs::File> {
    Err(io::ErrorKind::Unsupported.into())
}

pub struct Reader {
    /// Declared first, so that it is closed before its files go.
    db: sled::Db,
    _copy: TempDir,
}

impl Reader {
    pub fn open(dir: &Path, seal: u32) -> io::Result<Self> {
        let copy = TempDir::with_prefix_in(COPY_PREFIX, dir.parent().unwrap_or(dir))?;
        fs::create_dir(copy.path().join("blobs"))?;
        // Held until sled has opened it. If it cannot be had, the disk serves.
        let _memory = link_to_memory(&copy.path().join("db"));
        if checksum(dir, |name, _| fs::File::create(copy.path().join(name)))? != seal {
            return Err(invalid_data("its checksum is wrong"));
        }
        Ok(Self { db: open_sled(copy.path())?, _copy: copy })
    }
}

impl PackReader for Reader {
    fn get(&self, key: u64) -> io::Result<Option<Bytes>> {
        Ok(self.db.get(key.to_be_bytes())?.map(Bytes::from_owner))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Recovery would hide a failure here, by searching the files instead.
    #[test]
    fn a_sealed_pack_opens_in_sled_and_is_left_unchanged() {
        let root = TempDir::new().unwrap();
        let dir = root.path().join("pack");
        let value = |key: u64| key.to_le_bytes().repeat(500);
        let mut writer = Box::new(Writer::create(dir.clone()).unwrap());
        (0..1500).for_each(|key| writer.put(key, &value(key)).unwrap());
        let seal = writer.seal().unwrap();

        for _ in 0..2 {
            let reader = Reader::open(&dir, seal).unwrap();
            assert!((0..1500).all(|key| reader.get(key).unwrap().unwrap() == value(key)));
            assert_eq!(reader._copy.path().join("db").is_symlink(), cfg!(target_os = "linux"));
        }
        assert_eq!(Reader::open(&dir, seal ^ 1).err().unwrap().kind(), io::ErrorKind::InvalidData);
    }
}
