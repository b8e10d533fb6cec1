//! The write-ahead log: numbered segment files of checksummed records, shared by all subjects.
//!
//! Group commit needs no thread of its own: whoever wants an fsync and finds none running does one for all.

mod header;
mod reader;
mod records;
mod reserve;
mod segment;

use std::io;
use std::ops::Range;
use std::sync::Arc;
use std::time::Instant;

use parking_lot::{Condvar, Mutex, MutexGuard, RwLock, RwLockWriteGuard};

use super::disk::{BLOCK_BYTES, File};
use super::manifest::{Manifest, Start};
use super::{Disk, Lsn};
use crate::telemetry::metrics;
use header::Header;
pub use reader::{End, replay, replay_held};
pub use records::Records;
use reserve::Reserve;

pub const DIR: &str = "log";
/// An fsync that need not record a new file size costs about half as much. So short writes go into zeros that
/// were written ahead, this many at a time. Long ones would pay more for the zeros than they save.
const PADDING_BYTES: usize = if cfg!(test) { 8 << 10 } else { 512 << 10 };
const MAX_PADDED_WRITE_BYTES: usize = PADDING_BYTES / 8;
/// Long writes go past the page cache, which for them costs more than all else that an insert does. One that is not
/// to be synced then waits for the disk after all, so it must be this long.
const MIN_DIRECT_UNSYNCED_BYTES: usize = 4 * MAX_PADDED_WRITE_BYTES;

pub fn segment_path(segment: u64) -> String {
    format!("{DIR}/{segment:016}.log")
}

/// The numbers of the segments on disk, in order.
pub fn segments(disk: &dyn Disk) -> io::Result<Vec<u64>> {
    let names = match disk.list(DIR) {
        Err(error) if error.kind() == io::ErrorKind::NotFound => Vec::new(),
        listed => listed?,
    };
    Ok(names.iter().filter_map(|name| name.strip_suffix(".log")?.parse().ok()).collect())
}

pub struct Log {
    disk: Arc<dyn Disk>,
    salt: u64,
    state: Mutex<State>,
    sync_ended: Condvar,
    /// It is locked before `state`.
    reserve: Mutex<Reserve>,
    /// Shared by all who may wait for the disk while they hold `state`. It too is locked before that.
    slow: RwLock<()>,
}

struct State {
    file: Arc<dyn File>,
    segment: u64,
    len: u64,
    /// How far zeros were written ahead.
    padded_len: u64,
    /// How much of the segment may have been acknowledged.
    promised_len: u64,
    next_lsn: Lsn,
    synced: Lsn,
    is_syncing: bool,
    previous: String,
    run: u32,
    /// Where the manifest says that the log begins, and the bytes of the segments before this one.
    first_lsn: Lsn,
    earlier_bytes: u64,
    failure: Option<Failure>,
}

/// After a failed fsync nobody knows what the segment holds, so nothing more is written until a checkpoint
/// has made it needless.
struct Failure {
    error: io::Error,
    segment: u64,
}

impl State {
    fn check(&self) -> io::Result<()> {
        self.failure.as_ref().map_or(Ok(()), |Failure { error, .. }| Err(copy_of(error)))
    }

    fn fail(&mut self, error: &io::Error) {
        tracing::error!(%error, "the log failed; writes are refused until a checkpoint succeeds");
        metrics().failed_to_write("log");
        self.failure = Some(Failure { error: copy_of(error), segment: self.segment });
        // The writes that are now refused are cut off if possible, so that they do not turn up after a restart.
        let _ = self.file.truncate(self.promised_len);
    }

    fn write(&mut self, bytes: &[u8]) -> io::Result<()> {
        self.advance(self.file.write_at(bytes, self.len), self.len + bytes.len() as u64)
    }

    /// Writes at the start of the next block, so that nothing already written is written again. The reader passes over the gap.
    fn write_blocks(&mut self, blocks: &[u8]) -> io::Result<()> {
        let offset = self.len.next_multiple_of(BLOCK_BYTES as u64);
        self.advance(self.file.write_blocks_at(blocks, offset), offset + blocks.len() as u64)
    }

    fn advance(&mut self, written: io::Result<()>, end: u64) -> io::Result<()> {
        match &written {
            Ok(()) => self.len = end,
            // Once the part that got through is gone the segment is sound, as after filling the disk.
            Err(_) if self.file.truncate(self.len).is_ok() => metrics().failed_to_write("log"),
            Err(error) => self.fail(error),
        }
        written
    }

    fn pad_for(&mut self, bytes: usize) {
        static ZEROS: [u8; PADDING_BYTES] = [0; PADDING_BYTES];
        if self.len + (bytes + header::MAX_BYTES) as u64 > self.padded_len {
            // It is only for speed, and the write that follows reports a disk that is really full.
            let _ = self.file.write_at(&ZEROS, self.len);
            self.padded_len = self.len + PADDING_BYTES as u64;
        }
    }

    fn next_header(&self) -> Header<'_> {
        let Self { next_lsn: lsn, synced, run, .. } = *self;
        Header {
            subject: "",
            lsn,
            synced,
            previous: &self.previous,
            run,
            payload_len: 0,
            payload_checksum: 0,
        }
    }

    /// Leaves proof of how far the log is durable. Without it, damage to the last records would look torn.
    fn mark(&mut self, salt: u64) {
        let (header, mut bytes) = (self.next_header(), [0; header::MAX_BYTES]);
        let bytes = &mut bytes[..header.len()];
        header.write(salt, bytes);
        let _ = self.write(bytes);
    }
}

fn goes_past_cache(records: &Records<'_>, sync: bool) -> bool {
    records.len() > if sync { MAX_PADDED_WRITE_BYTES } else { MIN_DIRECT_UNSYNCED_BYTES }
}

fn copy_of(error: &io::Error) -> io::Error {
    io::Error::new(error.kind(), error.to_string())
}

impl Log {
    /// Cuts off any torn end, and makes the rest durable.
    pub(super) fn resume(disk: Arc<dyn Disk>, manifest: &Manifest, end: End) -> io::Result<Self> {
        disk.create_dir(DIR)?;
        let (mut last, mut earlier_bytes) = (None, 0);
        for &(segment, len) in end.segments.iter().rev() {
            let file = disk.open_for_writing(&segment_path(segment))?;
            if file.size()? != len {
                file.truncate(len)?;
            }
            file.sync()?;
            earlier_bytes += if last.is_some() { len } else { 0 };
            last.get_or_insert((file, segment, len));
        }
        let (file, segment, len) = match last {
            Some(last) => last,
            // The first segment stays missing, so that the loss is still seen after another restart.
            None => (
                disk.create(&segment_path(manifest.log_start.segment + 1))?,
                manifest.log_start.segment + 1,
                0,
            ),
        };
        disk.sync_dir(DIR)?;
        let mut state = State {
            file: file.into(),
            segment,
            len,
            padded_len: len,
            promised_len: len,
            next_lsn: end.next_lsn,
            synced: end.next_lsn - 1,
            is_syncing: false,
            previous: end.previous,
            run: end.run,
            first_lsn: manifest.log_start.lsn,
            earlier_bytes,
            failure: None,
        };
        if end.proven < state.synced {
            state.mark(manifest.salt);
        }
        Ok(Self {
            disk,
            salt: manifest.salt,
            state: Mutex::new(state),
            sync_ended: Condvar::new(),
            reserve: Mutex::default(),
            slow: RwLock::default(),
        })
    }

    /// Writes all the records, and returns their sequence numbers. With `sync` they are then durable.
    ///
    /// After an error they may still be found by a restart, each whole or not at all.
    pub fn append(&self, records: Records<'_>, sync: bool) -> io::Result<Range<Lsn>> {
        let _slow = goes_past_cache(&records, sync).then(|| self.slow.read());
        self.append_to(&mut self.state.lock(), records, sync)
    }

    /// While this is held, a short append without `sync` does not wait for the disk. It must be the only kind made.
    pub fn try_keep_quick(&self) -> Option<RwLockWriteGuard<'_, ()>> {
        self.slow.try_write()
    }

    /// Like [`Log::append`] with `sync`, but on a full disk it draws on the reserve.
    pub fn append_urgently<'a>(&self, records: impl Fn() -> Records<'a>) -> io::Result<Range<Lsn>> {
        use io::ErrorKind::{FileTooLarge, QuotaExceeded, StorageFull};
        let mut reserve = self.reserve.lock();
        // While this is held, no other write to the log can take the space that is given back.
        let mut state = self.state.lock();
        loop {
            let error = match self.append_to(&mut state, records(), true) {
                Err(error) if state.failure.is_none() => error,
                outcome => return outcome,
            };
            match error.kind() {
                StorageFull | QuotaExceeded if reserve.release() => {}
                FileTooLarge if state.len > 0 => {
                    drop(state);
                    return self.start_segment().and_then(|_| self.append(records(), true));
                }
                _ => return Err(error),
            }
        }
    }

    /// Sets aside the space that [`Log::append_urgently`] needs, or as much of it as there is.
    pub fn fill_reserve(&self) {
        let _ = self.reserve.lock().fill(&*self.disk);
    }

    fn append_to(
        &self,
        state: &mut MutexGuard<'_, State>,
        mut records: Records<'_>,
        sync: bool,
    ) -> io::Result<Range<Lsn>> {
        state.check()?;
        let (header, range) = records.number(state.next_header(), self.salt);
        let (first_lsn, next_lsn, run) = (state.next_lsn, header.lsn, header.run);
        if goes_past_cache(&records, sync) {
            state.write_blocks(records.blocks())?;
        } else {
            if sync {
                state.pad_for(range.len());
            }
            state.write(records.bytes(range))?;
        }
        (state.next_lsn, state.run) = (next_lsn, run);
        records.last_subject().clone_into(&mut state.previous);
        if sync {
            self.sync_through(state, next_lsn - 1)?;
        } else {
            state.promised_len = state.len;
        }
        Ok(first_lsn..next_lsn)
    }

    /// Makes every record so far durable.
    pub fn sync(&self) -> io::Result<Lsn> {
        let mut state = self.state.lock();
        let last = state.next_lsn - 1;
        self.sync_through(&mut state, last).map(|()| last)
    }

    fn sync_through(&self, state: &mut MutexGuard<'_, State>, lsn: Lsn) -> io::Result<()> {
        while state.synced < lsn {
            state.check()?;
            if state.is_syncing {
                self.sync_ended.wait(state);
                continue;
            }
            let (file, last, len) = (state.file.clone(), state.next_lsn - 1, state.len);
            state.is_syncing = true;
            let synced = MutexGuard::unlocked(state, || {
                let began = Instant::now();
                file.sync().inspect(|()| metrics().synced(began.elapsed()))
            });
            state.is_syncing = false;
            self.sync_ended.notify_all();
            state.check()?;
            synced.inspect_err(|error| state.fail(error))?;
            (state.synced, state.promised_len) = (last, len.max(state.promised_len));
            state.mark(self.salt);
        }
        Ok(())
    }

    /// Goes on in a new segment.
    pub(super) fn start_segment(&self) -> io::Result<Start> {
        // Most of the syncing is done here, while others can still write.
        let _ = self.sync();
        let _slow = self.slow.read();
        let mut state = self.state.lock();
        while state.is_syncing {
            self.sync_ended.wait(&mut state);
        }
        if state.len > 0 || state.failure.as_ref().is_some_and(|failure| failure.segment == state.segment) {
            if state.failure.is_none() {
                state.file.sync().inspect_err(|error| state.fail(error))?;
                (state.synced, state.promised_len) = (state.next_lsn - 1, state.len);
            }
            let file = self.disk.create(&segment_path(state.segment + 1))?;
            self.disk.sync_dir(DIR)?;
            state.earlier_bytes += state.len;
            (state.file, state.segment) = (file.into(), state.segment + 1);
            (state.len, state.padded_len, state.promised_len) = (0, 0, 0);
        }
        Ok(Start { segment: state.segment, lsn: state.next_lsn })
    }

    /// Like [`Log::sync`], but a failure in a segment before `start` does not count.
    pub(super) fn sync_for(&self, start: Start) -> io::Result<Lsn> {
        let is_superseded =
            self.state.lock().failure.as_ref().is_some_and(|failure| failure.segment < start.segment);
        if is_superseded { Ok(start.lsn - 1) } else { self.sync() }
    }

    /// Notes that the segments before `start` are no longer needed.
    pub(super) fn begins_at(&self, start: Start) {
        let mut state = self.state.lock();
        (state.first_lsn, state.earlier_bytes) = (start.lsn, 0);
        if state.failure.take_if(|failure| failure.segment < start.segment).is_some() {
            tracing::info!("the log works again");
        }
    }

    pub fn backlog(&self) -> Backlog {
        let state = self.state.lock();
        Backlog {
            first_lsn: state.first_lsn,
            bytes: state.earlier_bytes + state.len,
            has_failed: state.failure.is_some(),
        }
    }
}

/// What a checkpoint would clear.
pub struct Backlog {
    pub first_lsn: Lsn,
    pub bytes: u64,
    pub has_failed: bool,
}
