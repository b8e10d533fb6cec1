//! Writing snapshots, so that the log before them can go.

use std::collections::{BTreeMap, BTreeSet};
use std::io;

use bytes::{Bytes, BytesMut};
use parking_lot::MutexGuard;

use super::disk::PackWriter;
use super::manifest::{Entry, Location, Manifest, Pack, v1};
use super::pack::{self, PIECE_BYTES};
use super::{Disk, Log, Lsn, log, snapshot};

/// Larger snapshots get a plain file, which is several times faster to write than sled and half the size.
pub(super) const MAX_PACKED_BYTES: u64 = 2 << 20;
/// sled's memory grows with the database that it has open.
const PACK_BYTES: u64 = 8 << 20;
/// Stale snapshots may always take this much.
const TOLERATED_WASTE_BYTES: u64 = 32 << 20;
/// Packs under a quarter full are gathered up once there are more of them than this.
const MAX_SMALL_PACKS: usize = 32;
/// A large snapshot is synced in steps of this size, so that the log's fsyncs never queue behind much.
const SYNC_BYTES: u64 = 1 << 20;

/// Changes nothing unless committed.
pub struct Checkpoint<'a> {
    disk: &'a dyn Disk,
    log: &'a Log,
    current: MutexGuard<'a, Manifest>,
    next: Manifest,
    /// Packs whose snapshots should be written again, so that the packs can go.
    retiring: BTreeSet<u64>,
    filling: Option<Filling>,
    /// The files written so far, which are deleted if the checkpoint is abandoned.
    written: Vec<String>,
}

struct Filling {
    writer: Box<dyn PackWriter>,
    number: u64,
    items: u32,
    bytes: u64,
}

impl<'a> Checkpoint<'a> {
    pub(super) fn begin(
        disk: &'a dyn Disk,
        log: &'a Log,
        current: MutexGuard<'a, Manifest>,
    ) -> io::Result<Self> {
        let next = Manifest {
            serial: current.serial,
            salt: current.salt,
            log_start: log.start_segment()?,
            ..Manifest::default()
        };
        Ok(Self {
            disk,
            log,
            retiring: packs_to_retire(&current),
            current,
            next,
            filling: None,
            written: Vec::new(),
        })
    }

    /// Has every pack written again that may hold an earlier snapshot of one of these subjects.
    pub fn leave_no_trace_of<'s>(&mut self, subjects: impl ExactSizeIterator<Item = &'s str>) {
        if subjects.len() == 0 {
            return;
        }
        let (subjects, mut kept_bytes) = (BTreeSet::from_iter(subjects), BTreeMap::new());
        for (_, entry) in
            self.current.entries.iter().filter(|(subject, _)| !subjects.contains(subject.as_str()))
        {
            if let Location::Pack { pack, .. } = entry.location {
                *kept_bytes.entry(pack).or_default() += entry.bytes;
            }
        }
        let has_more = |(number, pack): &(&u64, &Pack)| kept_bytes.get(*number) != Some(&pack.bytes);
        self.retiring.extend(self.current.packs.iter().filter(has_more).map(|(&number, _)| number));
    }

    /// Carries the stored snapshot over if it includes everything up to `lsn` and may stay where it is, and says
    /// whether it did.
    pub fn keep_if_current(&mut self, subject: &str, lsn: Lsn) -> bool {
        let is_current = self.current.entries.get(subject).is_some_and(|entry| {
            entry.lsn == lsn
                && entry.damage.is_none()
                && !matches!(entry.location, Location::Pack { pack, .. } if self.retiring.contains(&pack))
        });
        if is_current {
            self.keep_snapshot(subject);
        }
        is_current
    }

    /// Leaves a damaged subject's snapshot and records as they are, so that every start tries them again. `lsn` is
    /// its last record, whether that could be applied or not.
    pub fn keep_damaged(&mut self, subject: &str, lsn: Lsn) {
        self.keep_snapshot(subject);
        let mut extents = self.current.held.get(subject).cloned().unwrap_or_default();
        // A damaged subject takes no writes, so it has no records after those that the start found.
        extents.extend(self.current.replayed.filter(|replayed| lsn >= replayed.start.lsn));
        if !extents.is_empty() {
            self.next.held.insert(subject.to_owned(), extents);
        }
    }

    fn keep_snapshot(&mut self, subject: &str) {
        let Some(entry) = self.current.entries.get(subject) else { return };
        if let Location::Pack { pack, .. } = entry.location {
            self.next.packs.extend(self.current.packs.get(&pack).map(|kept| (pack, kept.clone())));
        }
        self.next.entries.insert(subject.to_owned(), entry.clone());
    }

    /// Stores a snapshot of `bytes` bytes that includes the subject's records up to `lsn`.
    pub fn save(
        &mut self,
        subject: &str,
        lsn: Lsn,
        damage: Option<String>,
        bytes: u64,
        chunks: impl Iterator<Item = Bytes>,
    ) -> io::Result<()> {
        let mut checksum = crc32fast::Hasher::new();
        let chunks = chunks.inspect(|chunk| checksum.update(chunk));
        let location = if bytes > MAX_PACKED_BYTES {
            self.write_file(chunks)?
        } else {
            self.add_to_pack(bytes, chunks)?
        };
        self.next.entries.insert(
            subject.to_owned(),
            Entry { lsn, location, bytes, checksum: checksum.finalize(), damage },
        );
        Ok(())
    }

    /// Numbers are used up even by a checkpoint that fails, since its manifest may have reached the disk.
    fn next_serial(&mut self) -> u64 {
        self.current.serial += 1;
        self.current.serial
    }

    fn write_file(&mut self, chunks: impl Iterator<Item = Bytes>) -> io::Result<Location> {
        let location = Location::File(self.next_serial());
        self.written.push(snapshot::path(location));
        let file = self.disk.create(&snapshot::path(location))?;
        let (mut end, mut synced) = (0, 0);
        for chunk in chunks {
            file.write_at(&chunk, end)?;
            end += chunk.len() as u64;
            if end - synced >= SYNC_BYTES {
                file.sync()?;
                synced = end;
            }
        }
        file.sync()?;
        Ok(location)
    }

    fn add_to_pack(&mut self, bytes: u64, chunks: impl Iterator<Item = Bytes>) -> io::Result<Location> {
        let mut filling = match self.filling.take() {
            Some(filling) => filling,
            None => {
                let number = self.next_serial();
                let path = snapshot::path(Location::Pack { pack: number, item: 0 });
                self.written.push(path.clone());
                Filling { writer: self.disk.create_pack(&path)?, number, items: 0, bytes: 0 }
            }
        };
        let mut whole = BytesMut::with_capacity(bytes as usize);
        whole.extend(chunks);
        for (index, piece) in (0..).zip(whole.chunks(PIECE_BYTES)) {
            let key = pack::piece_key(filling.items, index);
            filling.writer.put(key, &pack::wrap(self.next.salt ^ filling.number, key, piece))?;
        }
        let location = Location::Pack { pack: filling.number, item: filling.items };
        filling.items += 1;
        filling.bytes += bytes;
        if filling.bytes >= PACK_BYTES {
            self.seal(filling)?;
        } else {
            self.filling = Some(filling);
        }
        Ok(location)
    }

    fn seal(&mut self, Filling { writer, number, bytes, .. }: Filling) -> io::Result<()> {
        self.next.packs.insert(number, Pack { seal: writer.seal()?, bytes, is_corrupt: false });
        Ok(())
    }

    pub fn commit(mut self) -> io::Result<()> {
        if let Some(filling) = self.filling.take() {
            self.seal(filling)?;
        }
        self.disk.sync_dir(snapshot::DIR)?;
        // Otherwise a crash could hand out again a sequence number that a snapshot has already passed.
        self.next.synced = self.log.sync_for(self.next.log_start)?;
        self.next.serial = self.next_serial();

        self.written.clear();
        self.next.align_copies(self.disk)?;
        std::mem::swap(&mut *self.current, &mut self.next);
        self.log.begins_at(self.current.log_start);
        remove_unused(self.disk, &self.current)
    }
}

impl Drop for Checkpoint<'_> {
    fn drop(&mut self) {
        self.filling = None;
        // What cannot be removed now goes with the next commit.
        self.written.iter().for_each(|path| drop(self.disk.remove(path)));
    }
}

/// Deletes what the manifest does not need. Both of its copies must hold it.
pub(super) fn remove_unused(disk: &dyn Disk, manifest: &Manifest) -> io::Result<()> {
    for segment in log::segments(disk)?.into_iter().filter(|&segment| !manifest.needs_segment(segment)) {
        disk.remove(&log::segment_path(segment))?;
    }
    let used: BTreeSet<String> =
        manifest.entries.values().map(|entry| snapshot::path(entry.location)).collect();
    snapshot::paths(disk)?
        .iter()
        .filter(|path| !used.contains(*path))
        .try_for_each(|path| disk.remove(path))?;
    disk.list("")?
        .iter()
        .filter(|name| v1::COPIES.contains(&name.as_str()))
        .try_for_each(|name| disk.remove(name))
}

/// Idle snapshots are moved only when their packs waste more space than they use, or grow too many.
fn packs_to_retire(manifest: &Manifest) -> BTreeSet<u64> {
    let mut used: BTreeMap<u64, u64> = BTreeMap::new();
    for entry in manifest.entries.values() {
        if let Location::Pack { pack, .. } = entry.location {
            *used.entry(pack).or_default() += entry.bytes;
        }
    }
    let in_use: u64 = used.values().sum();
    let wasted = manifest.packs.values().map(|pack| pack.bytes).sum::<u64>().saturating_sub(in_use);
    let is_small = |used: u64| used < PACK_BYTES / 4;
    let too_many = used.values().filter(|&&used| is_small(used)).count() > MAX_SMALL_PACKS;
    let too_wasteful = wasted > in_use.max(TOLERATED_WASTE_BYTES);

    let retires = |pack: &Pack, used: u64| {
        pack.is_corrupt || (too_many && is_small(used)) || (too_wasteful && 2 * used < pack.bytes)
    };
    let is_retiring =
        |(number, used): &(u64, u64)| manifest.packs.get(number).is_some_and(|pack| retires(pack, *used));
    used.into_iter().filter(is_retiring).map(|(number, _)| number).collect()
}
