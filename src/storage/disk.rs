//! Everything the store asks of a disk, so that tests can supply one that fails and loses power.

use std::io;

use bytes::Bytes;

use super::{Lock, OpenError};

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

pub trait PackWriter {
    fn put(&mut self, key: u64, value: &[u8]) -> io::Result<()>;
    /// Makes all of it durable, and returns a checksum of its files.
    fn seal(self: Box<Self>) -> io::Result<u32>;
}

pub trait PackReader: Send {
    fn get(&self, key: u64) -> io::Result<Option<Bytes>>;
}
