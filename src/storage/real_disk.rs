//! The data directory on the real file system.

use std::fs;
use std::io;
use std::os::unix::fs::{FileExt, MetadataExt};
use std::path::{Path, PathBuf};
use std::sync::Arc;

use super::disk::{Disk, File, PackReader, PackWriter};
use super::{Lock, OpenError, sled_pack};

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
