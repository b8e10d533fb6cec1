//! Everything the store asks of a disk, so that tests can supply one that fails and loses power.

use std::fs;
use std::io;
use std::os::unix::fs::{FileExt, MetadataExt};
use std::path::{Path, PathBuf};
use std::sync::Arc;

use super::pack::{PackReader, PackWriter};
use super::{Lock, OpenError, sled_pack};

/// What a write past the page cache is aligned to, in the file and in memory.
pub const BLOCK_BYTES: usize = if cfg!(test) { 128 } else { 4096 };

/// One data directory. Paths are relative to it, and `""` is the directory itself.
pub trait Disk: Send + Sync {
    fn lock(&self) -> Result<Lock, OpenError>;
    /// The names in a directory, sorted.
    fn list(&self, dir: &str) -> io::Result<Vec<String>>;
    /// Does nothing if it exists.
    fn create_dir(&self, dir: &str) -> io::Result<()>;
    /// Makes the directory's entries durable.
    fn sync_dir(&self, dir: &str) -> io::Result<()>;
    /// An empty file, in place of any that is there.
    fn create(&self, path: &str) -> io::Result<Box<dyn File>>;
    fn open(&self, path: &str) -> io::Result<Box<dyn File>>;
    fn open_for_writing(&self, path: &str) -> io::Result<Box<dyn File>>;
    fn rename(&self, from: &str, to: &str) -> io::Result<()>;
    /// A file, or a directory with all that is in it.
    fn remove(&self, path: &str) -> io::Result<()>;
    fn create_pack(&self, dir: &str) -> io::Result<Box<dyn PackWriter>>;
    /// Fails with `InvalidData` unless the pack is as it was when it gave this seal.
    fn open_pack(&self, dir: &str, seal: u32) -> io::Result<Box<dyn PackReader>>;

    fn read(&self, path: &str) -> io::Result<Vec<u8>> {
        let file = self.open(path)?;
        let mut bytes = vec![0; file.size()? as usize];
        file.read_at(&mut bytes, 0)?;
        Ok(bytes)
    }

    /// Replaces a file in the data directory itself, durably and all at once.
    fn replace(&self, path: &str, bytes: &[u8]) -> io::Result<()> {
        let draft = format!("{path}.new");
        let file = self.create(&draft)?;
        file.write_at(bytes, 0)?;
        file.sync()?;
        self.rename(&draft, path)?;
        self.sync_dir("")
    }
}

pub trait File: Send + Sync {
    fn size(&self) -> io::Result<u64>;
    /// Fills the buffer or fails.
    fn read_at(&self, buffer: &mut [u8], offset: u64) -> io::Result<()>;
    /// If it fails, any part may have been written.
    fn write_at(&self, bytes: &[u8], offset: u64) -> io::Result<()>;
    /// The same for whole blocks that will not be read soon. No other write may be under way.
    fn write_blocks_at(&self, blocks: &[u8], offset: u64) -> io::Result<()> {
        self.write_at(blocks, offset)
    }
    fn truncate(&self, size: u64) -> io::Result<()>;
    fn sync(&self) -> io::Result<()>;
}

pub struct RealDisk {
    root: PathBuf,
}

impl RealDisk {
    pub fn existing(root: &Path) -> Arc<Self> {
        Arc::new(Self { root: root.to_owned() })
    }

    /// Creates the directory if need be.
    pub fn at(root: &Path) -> io::Result<Arc<Self>> {
        let root = std::path::absolute(root)?;
        let missing = root.ancestors().take_while(|dir| !dir.exists()).count();
        fs::create_dir_all(&root)?;
        for parent in root.ancestors().skip(1).take(missing) {
            fs::File::open(parent)?.sync_all()?;
        }
        Ok(Self::existing(&root))
    }
}

impl Disk for RealDisk {
    fn lock(&self) -> Result<Lock, OpenError> {
        Lock::take(&self.root)
    }

    fn list(&self, dir: &str) -> io::Result<Vec<String>> {
        let name = |entry: io::Result<fs::DirEntry>| Ok(entry?.file_name().to_string_lossy().into_owned());
        let mut names = fs::read_dir(self.root.join(dir))?.map(name).collect::<io::Result<Vec<_>>>()?;
        names.sort_unstable();
        Ok(names)
    }

    fn create_dir(&self, dir: &str) -> io::Result<()> {
        fs::create_dir_all(self.root.join(dir))
    }

    fn sync_dir(&self, dir: &str) -> io::Result<()> {
        fs::File::open(self.root.join(dir))?.sync_all()
    }

    fn create(&self, path: &str) -> io::Result<Box<dyn File>> {
        Ok(Box::new(fs::File::create(self.root.join(path))?))
    }

    fn open(&self, path: &str) -> io::Result<Box<dyn File>> {
        Ok(Box::new(fs::File::open(self.root.join(path))?))
    }

    fn open_for_writing(&self, path: &str) -> io::Result<Box<dyn File>> {
        Ok(Box::new(fs::File::options().write(true).open(self.root.join(path))?))
    }

    fn rename(&self, from: &str, to: &str) -> io::Result<()> {
        fs::rename(self.root.join(from), self.root.join(to))
    }

    fn remove(&self, path: &str) -> io::Result<()> {
        let path = self.root.join(path);
        if path.is_dir() { fs::remove_dir_all(path) } else { remove_gently(&path) }
    }

    fn create_pack(&self, dir: &str) -> io::Result<Box<dyn PackWriter>> {
        Ok(Box::new(sled_pack::Writer::create(self.root.join(dir))?))
    }

    fn open_pack(&self, dir: &str, seal: u32) -> io::Result<Box<dyn PackReader>> {
        Ok(Box::new(sled_pack::Reader::open(&self.root.join(dir), seal)?))
    }
}

/// Freeing a large file at once would hold up the log's fsyncs, so it is freed in steps once it has no name.
fn remove_gently(path: &Path) -> io::Result<()> {
    const STEP_BYTES: u64 = 16 << 20;
    let file = fs::File::options().write(true).open(path);
    fs::remove_file(path)?;
    let Ok(file) = file else { return Ok(()) };
    let found = file.metadata()?;
    // Someone may have linked it elsewhere to keep it.
    let steps = if found.nlink() == 0 { found.len() / STEP_BYTES } else { 0 };
    (1..steps).rev().try_for_each(|step| file.set_len(step * STEP_BYTES).and_then(|()| file.sync_data()))
}

impl File for fs::File {
    fn size(&self) -> io::Result<u64> {
        Ok(self.metadata()?.len())
    }

    fn read_at(&self, buffer: &mut [u8], offset: u64) -> io::Result<()> {
        self.read_exact_at(buffer, offset)
    }

    fn write_at(&self, bytes: &[u8], offset: u64) -> io::Result<()> {
        self.write_all_at(bytes, offset)
    }

    #[cfg(target_os = "linux")]
    fn write_blocks_at(&self, blocks: &[u8], offset: u64) -> io::Result<()> {
        use rustix::fs::{OFlags, fcntl_setfl};
        // Some file systems refuse the flag, and some the write, as for blocks that are larger than ours.
        if fcntl_setfl(self, OFlags::DIRECT).is_ok() {
            let written = self.write_all_at(blocks, offset);
            fcntl_setfl(self, OFlags::empty())?;
            if !written.as_ref().is_err_and(|error| error.kind() == io::ErrorKind::InvalidInput) {
                return written;
            }
        }
        self.write_all_at(blocks, offset)
    }

    fn truncate(&self, size: u64) -> io::Result<()> {
        self.set_len(size)
    }

    fn sync(&self) -> io::Result<()> {
        self.sync_data()
    }
}
