//! Where snapshots lie, and reading them back.

use std::collections::BTreeMap;
use std::io::{self, Read};

use bytes::{Buf, Bytes};

use super::disk::PackReader;
use super::manifest::{Entry, Location, Manifest, Pack};
use super::pack::{self, Salvaged};
use super::{Damage, Disk, OpenError, Replay, is_damage, sled_pack, unknown, unreadable};
use crate::format::{frame, invalid_data};

pub const DIR: &str = "snapshots";
const READ_BYTES: u64 = 256 << 10;

pub fn path(location: Location) -> String {
    match location {
        Location::Pack { pack, .. } => format!("{DIR}/{pack:016}.sled"),
        Location::File(number) => format!("{DIR}/{number:016}.snapshot"),
    }
}

/// Everything that the store may have put among the snapshots.
pub fn paths(disk: &dyn Disk) -> io::Result<Vec<String>> {
    let is_ours = |name: &String| {
        name.ends_with(".sled") || name.ends_with(".snapshot") || name.starts_with(sled_pack::COPY_PREFIX)
    };
    Ok(disk.list(DIR)?.into_iter().filter(is_ours).map(|name| format!("{DIR}/{name}")).collect())
}

pub fn replay_all(
    disk: &dyn Disk,
    manifest: &mut Manifest,
    replay: &mut dyn Replay,
) -> Result<(), OpenError> {
    let Manifest { entries, packs, salt, .. } = manifest;
    let mut entries: Vec<_> = entries.iter().collect();
    entries.sort_unstable_by_key(|(_, entry)| entry.location);
    let places = entries.chunk_by(|a, b| path(a.1.location) == path(b.1.location));
    std::thread::scope(|scope| {
        // Opening a pack takes about as long as reading it, so the next is opened meanwhile.
        let (sender, opened) = std::sync::mpsc::sync_channel(0);
        let mut openings = places.clone().map(|entries| open(disk, entries[0].1.location, packs, *salt));
        scope.spawn(move || openings.try_for_each(|opening| sender.send(opening).ok()));
        for (entries, opening) in places.zip(opened) {
            let place = path(entries[0].1.location);
            let Opened { pack, corruption } = opening.map_err(unreadable(&place))?;
            corruption.into_iter().for_each(|corruption| replay.damage(Damage::Harmless, corruption));
            for &(subject, entry) in entries {
                match replay_one(disk, pack.as_deref(), subject, entry, replay) {
                    Ok(decoded) => decoded
                        .map_err(|error| unknown(format!("the snapshot of {subject:?} in {place}"), error))?,
                    Err(error) if is_damage(&error) => {
                        let reason = format!("its snapshot in {place} is damaged ({error})");
                        replay.damage(Damage::Snapshot { subject, lsn: entry.lsn }, reason);
                    }
                    Err(error) => return Err(unreadable(&place)(error)),
                }
                if let Some(reason) = &entry.damage {
                    replay.damage(Damage::Earlier { subject }, reason.clone());
                }
            }
        }
        Ok(())
    })
}

#[derive(Default)]
struct Opened {
    pack: Option<Box<dyn PackReader>>,
    corruption: Option<String>,
}

fn open(
    disk: &dyn Disk,
    location: Location,
    packs: &mut BTreeMap<u64, Pack>,
    salt: u64,
) -> io::Result<Opened> {
    let Location::Pack { pack: number, .. } = location else { return Ok(Opened::default()) };
    let pack = packs.get_mut(&number).ok_or_else(|| invalid_data("the manifest lacks a pack"))?;
    let place = path(location);
    match disk.open_pack(&place, pack.seal) {
        Ok(reader) => Ok(Opened { pack: Some(reader), corruption: None }),
        // The search needs no space, so it also serves on a full disk.
        Err(error) => {
            pack.is_corrupt = is_damage(&error);
            let corruption =
                pack.is_corrupt.then(|| format!("{place} is damaged ({error}); reading what is whole"));
            Ok(Opened { pack: Some(Box::new(Salvaged::search(disk, &place, salt ^ number)?)), corruption })
        }
    }
}

/// The outer error is one of reading the snapshot. The inner one is of decoding bytes that are as they were written.
fn replay_one(
    disk: &dyn Disk,
    pack: Option<&dyn PackReader>,
    subject: &str,
    entry: &Entry,
    replay: &mut dyn Replay,
) -> io::Result<io::Result<()>> {
    let piece_at: Box<dyn Fn(u64) -> io::Result<Bytes>> = match (entry.location, pack) {
        (Location::Pack { item, .. }, Some(reader)) => Box::new(move |offset| {
            let piece = reader.get(pack::piece_key(item, (offset / pack::PIECE_BYTES as u64) as u32))?;
            let (_, contents) =
                piece.as_ref().and_then(pack::unwrap).ok_or_else(|| invalid_data("a piece is lost"))?;
            Ok(contents)
        }),
        (location, _) => {
            let file = disk.open(&path(location))?;
            Box::new(move |offset| {
                let mut piece = vec![0; (entry.bytes - offset).min(READ_BYTES) as usize];
                file.read_at(&mut piece, offset)?;
                Ok(piece.into())
            })
        }
    };
    let mut reader =
        Pieces { piece_at, piece: Bytes::new(), offset: 0, len: entry.bytes, checksum: Default::default() };
    let decoded = match replay.snapshot(subject, entry.lsn, &mut reader) {
        Err(error) if error.kind() != io::ErrorKind::InvalidData => return Err(error),
        decoded => decoded,
    };
    let unread = io::copy(&mut reader, &mut io::sink())?;
    if (reader.offset, reader.checksum.finalize()) != (entry.bytes, entry.checksum) {
        return Err(frame::wrong_checksum());
    }
    Ok(decoded.and_then(|()| if unread == 0 { Ok(()) } else { Err(frame::unknown_fields()) }))
}

struct Pieces<'a> {
    piece_at: Box<dyn Fn(u64) -> io::Result<Bytes> + 'a>,
    piece: Bytes,
    offset: u64,
    len: u64,
    checksum: crc32fast::Hasher,
}

impl Read for Pieces<'_> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        if self.piece.is_empty() && self.offset < self.len {
            self.piece = (self.piece_at)(self.offset)?;
            self.offset += self.piece.len() as u64;
            self.checksum.update(&self.piece);
        }
        (&mut self.piece).reader().read(buffer)
    }
}
