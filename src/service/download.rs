//! An export or a backup on its way to a caller, who may be slow.
//!
//! A download is of one moment. Until a counter has been read, its old value is kept when an insert changes it, so a slow
//! reader of a busy sketch would come to keep a whole copy. Once it keeps too much, the rest of it is therefore written
//! to a temporary file without waiting for the caller, and the caller is served from there.

use std::fs::File;
use std::io;
use std::os::unix::fs::FileExt;
use std::path::Path;
use std::sync::Arc;
use std::time::{Duration, Instant};

use bytes::{Bytes, BytesMut};
use futures_util::{Stream, stream};
use parking_lot::Mutex;

use super::call::Context;
use crate::blocking::off_thread;
use crate::budget::Budget;
use crate::error::{Error, Refusal};
use crate::tenancy::Workers;

/// Small chunks are gathered into a piece until it is this long. No chunk is longer.
pub const PIECE_BYTES: usize = 256 << 10;
/// A download goes to disk when what it keeps has grown by one part in this many of the pool.
const POOL_PARTS: u64 = 32;
const CHECK_INTERVAL: Duration = Duration::from_millis(5);
/// A temporary file must leave this much of the disk to the log.
const MIN_FREE_DISK_BYTES: u64 = 256 << 20;

/// Some bytes, and the length of the whole as far as it is known yet.
pub type Piece = (Bytes, u64);

#[derive(Clone)]
pub struct Download {
    len: u64,
    source: Arc<Mutex<Source>>,
    /// What its chunks keep in memory, as a part of the pool of old counters.
    kept: Budget,
    workers: Workers,
}

struct Source {
    chunks: Box<dyn Iterator<Item = Bytes> + Send>,
    /// The bytes that are still in `chunks`.
    left: u64,
    /// What it holds comes before `chunks`.
    spool: Option<Spool>,
}

struct Spool {
    file: Arc<File>,
    read: u64,
    written: u64,
    /// A piece that could not be written, which comes after the file.
    unwritten: Option<Bytes>,
}

impl Source {
    fn next_of_chunks(&mut self) -> Option<Bytes> {
        let mut data = BytesMut::new();
        while data.len() < PIECE_BYTES
            && let Some(chunk) = self.chunks.next()
        {
            if data.is_empty() && chunk.len() >= PIECE_BYTES {
                self.left -= chunk.len() as u64;
                return Some(chunk);
            }
            data.extend_from_slice(&chunk);
        }
        self.left -= data.len() as u64;
        if self.left == 0 {
            // This lets go of the sketch, which may have been deleted.
            self.chunks = Box::new(std::iter::empty());
        }
        Some(data.freeze()).filter(|data| !data.is_empty())
    }

    fn next(&mut self) -> io::Result<Option<Bytes>> {
        let Some(spool) = &mut self.spool else { return Ok(self.next_of_chunks()) };
        if spool.read == spool.written {
            return Ok(spool.unwritten.take().or_else(|| self.next_of_chunks()));
        }
        let mut data = vec![0; PIECE_BYTES.min((spool.written - spool.read) as usize)];
        spool.file.read_exact_at(&mut data, spool.read)?;
        spool.read += data.len() as u64;
        Ok(Some(data.into()))
    }

    /// Moves one piece to the file, and returns the file if there was a piece. After an error the download is still whole.
    fn spool_piece(&mut self, dir: &Path) -> io::Result<Option<Arc<File>>> {
        let disk = rustix::fs::statvfs(dir)?;
        if disk.f_bavail.saturating_mul(disk.f_frsize) < self.left + MIN_FREE_DISK_BYTES {
            return Err(io::ErrorKind::StorageFull.into());
        }
        if self.spool.is_none() {
            self.spool = Some(Spool {
                file: tempfile::tempfile_in(dir)?.into(),
                read: 0,
                written: 0,
                unwritten: None,
            });
        }
        let Some((piece, spool)) = self.next_of_chunks().zip(self.spool.as_mut()) else { return Ok(None) };
        spool
            .file
            .write_all_at(&piece, spool.written)
            .inspect_err(|_| spool.unwritten = Some(piece.clone()))?;
        spool.written += piece.len() as u64;
        Ok(Some(spool.file.clone()))
    }
}

impl Download {
    pub fn new(
        len: u64,
        chunks: impl Iterator<Item = Bytes> + Send + 'static,
        kept: Budget,
        workers: &Workers,
    ) -> Self {
        let source = Source { chunks: Box::new(chunks), left: len, spool: None };
        Self { len, source: Arc::new(source.into()), kept, workers: workers.clone() }
    }

    /// Reading a chunk takes a sketch's lock, so it is done off the network's thread.
    async fn with_source<T: Send + 'static>(
        &self,
        work: impl FnOnce(&mut Source) -> T + Send + 'static,
    ) -> T {
        let source = self.source.clone();
        self.workers.run(self.len, move || work(&mut source.lock())).await
    }

    pub fn pieces(&self) -> impl Stream<Item = Result<Piece, Refusal>> + use<> {
        stream::try_unfold(self.clone(), |download| async move {
            let piece = download.with_source(Source::next).await.map_err(Error::from)?;
            Ok(piece.map(|data| ((data, download.len), download)))
        })
    }

    /// Waits until the download keeps too much, and then moves it to a file. While the pool is half full
    /// meanwhile, it holds `brake`, which keeps the tenant's inserts from outrunning it.
    pub async fn spool_when_needed(&self, context: &Context, brake: Option<&Budget>) -> io::Result<()> {
        let (pool, dir) = (self.kept.root(), Arc::<Path>::from(context.spool_dir()));
        let mut least = self.kept.used();
        while self.kept.used() <= least + pool.limit() / POOL_PARTS {
            least = least.min(self.kept.used());
            tokio::time::sleep(CHECK_INTERVAL).await;
        }
        let (mut braking, began) = (brake.map(Budget::empty_permit), Instant::now());
        loop {
            if let Some(braking) = &mut braking {
                braking.resize((pool.used() > pool.limit() / 2).into());
            }
            let dir = dir.clone();
            let Some(file) = self.with_source(move |source| source.spool_piece(&dir)).await? else {
                return Ok(());
            };
            // The file need not be durable, but the kernel would write it back in one burst, ahead of the log's fsyncs.
            let log = context.engine().log.clone();
            off_thread(move || log.pacer().step(began, || file.sync_data())).await?;
        }
    }

    /// Ends once the download keeps more than its tenant's share allows.
    pub async fn overflow(&self) -> Error {
        while self.kept.has_room(1) {
            tokio::time::sleep(CHECK_INTERVAL).await;
        }
        Error::Overloaded("old counters kept for slow exports, which have no room on its disk either")
    }
}
