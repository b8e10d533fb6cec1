//! The manifest of format 2, in the files `manifest-a` and `manifest-b`. Each holds a frame with a protobuf head.

use std::collections::BTreeMap;
use std::io;

use prost::Message;

use super::{Entry, Extent, Location, Manifest, Pack, Start};
use crate::format::{self, Head, frame, invalid_data};

pub const COPIES: [&str; 2] = ["manifest-a", "manifest-b"];

#[derive(Message)]
struct ManifestHead {
    #[prost(uint64, tag = "1")]
    serial: u64,
    #[prost(fixed64, tag = "2")]
    salt: u64,
    #[prost(message, required, tag = "3")]
    log_start: Start,
    #[prost(uint64, tag = "4")]
    synced: u64,
    #[prost(btree_map = "uint64, message", tag = "5")]
    packs: BTreeMap<u64, StoredPack>,
    #[prost(btree_map = "string, message", tag = "6")]
    entries: BTreeMap<String, StoredEntry>,
    #[prost(btree_map = "string, message", tag = "7")]
    held: BTreeMap<String, Extents>,
}

impl Head for ManifestHead {}

#[derive(PartialEq, Message)]
struct StoredPack {
    #[prost(fixed32, tag = "1")]
    seal: u32,
    #[prost(uint64, tag = "2")]
    bytes: u64,
}

#[derive(PartialEq, Message)]
struct StoredEntry {
    #[prost(uint64, tag = "1")]
    lsn: u64,
    /// The number of the pack or of the plain file.
    #[prost(uint64, tag = "2")]
    number: u64,
    /// The snapshot's place in the pack. It is absent for a plain file.
    #[prost(uint32, optional, tag = "3")]
    item: Option<u32>,
    #[prost(uint64, tag = "4")]
    bytes: u64,
    #[prost(fixed32, tag = "5")]
    checksum: u32,
    #[prost(string, optional, tag = "6")]
    damage: Option<String>,
}

#[derive(PartialEq, Message)]
struct Extents {
    #[prost(message, repeated, tag = "1")]
    extents: Vec<Extent>,
}

/// The contents of either file.
pub fn encode(manifest: &Manifest) -> Vec<u8> {
    let Manifest { serial, salt, log_start, synced, packs, entries, held, replayed: _ } = manifest.clone();
    let entry = |(subject, Entry { lsn, location, bytes, checksum, damage })| {
        let (number, item) = match location {
            Location::Pack { pack, item } => (pack, Some(item)),
            Location::File(number) => (number, None),
        };
        (subject, StoredEntry { lsn, number, item, bytes, checksum, damage })
    };
    let head = ManifestHead {
        serial,
        salt,
        log_start,
        synced,
        packs: packs
            .into_iter()
            .map(|(number, Pack { seal, bytes, .. })| (number, StoredPack { seal, bytes }))
            .collect(),
        entries: entries.into_iter().map(entry).collect(),
        held: held.into_iter().map(|(subject, extents)| (subject, Extents { extents })).collect(),
    };
    frame::wrap(|out| format::write(head, out))
}

/// Reads what the frame in either file holds.
pub fn decode(mut bytes: &[u8]) -> io::Result<Manifest> {
    let ManifestHead { serial, salt, log_start, synced, packs, entries, held } =
        format::read(&mut bytes).map_err(invalid_data)?;
    frame::expect_end(bytes)?;
    let pack = |(number, StoredPack { seal, bytes })| (number, Pack { seal, bytes, is_corrupt: false });
    let entry = |(subject, StoredEntry { lsn, number, item, bytes, checksum, damage })| {
        let location = item.map_or(Location::File(number), |item| Location::Pack { pack: number, item });
        (subject, Entry { lsn, location, bytes, checksum, damage })
    };
    Ok(Manifest {
        serial,
        salt,
        log_start,
        synced,
        packs: packs.into_iter().map(pack).collect(),
        entries: entries.into_iter().map(entry).collect(),
        held: held.into_iter().map(|(subject, Extents { extents })| (subject, extents)).collect(),
        replayed: None,
    })
}
