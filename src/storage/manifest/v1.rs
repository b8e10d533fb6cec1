//! The manifest of format 1, in the files `catalogue-a` and `catalogue-b`.
//!
//! postcard has no field names, so the order and the type of every field here is the format. It must never change.

use std::collections::BTreeMap;
use std::io;

use serde::{Deserialize, Serialize};

use crate::format::{frame, invalid_data};

pub const COPIES: [&str; 2] = ["catalogue-a", "catalogue-b"];

#[derive(Default, Serialize, Deserialize)]
pub struct Manifest {
    pub serial: u64,
    pub salt: u64,
    pub first_segment: u64,
    pub first_lsn: u64,
    pub synced: u64,
    pub packs: BTreeMap<u64, Pack>,
    pub entries: BTreeMap<String, Entry>,
}

#[derive(Serialize, Deserialize)]
pub struct Pack {
    seal: u32,
    bytes: u64,
}

#[derive(Serialize, Deserialize)]
pub struct Entry {
    lsn: u64,
    location: Location,
    bytes: u64,
    checksum: u32,
    damage: Option<String>,
}

#[derive(Serialize, Deserialize)]
enum Location {
    Pack { pack: u64, item: u32 },
    File(u64),
}

impl Manifest {
    /// The contents of either file.
    pub fn encode(&self) -> Vec<u8> {
        frame::wrap(|out| _ = postcard::to_io(self, out).expect("plain data always encodes"))
    }
}

/// Reads what the frame in either file holds.
pub fn decode(bytes: &[u8]) -> io::Result<super::Manifest> {
    let (Manifest { serial, salt, first_segment, first_lsn, synced, packs, entries }, rest) =
        postcard::take_from_bytes(bytes).map_err(invalid_data)?;
    frame::expect_end(rest)?;
    let pack = |(number, Pack { seal, bytes })| (number, super::Pack { seal, bytes, is_corrupt: false });
    let entry = |(subject, Entry { lsn, location, bytes, checksum, damage })| {
        let location = match location {
            Location::Pack { pack, item } => super::Location::Pack { pack, item },
            Location::File(number) => super::Location::File(number),
        };
        (subject, super::Entry { lsn, location, bytes, checksum, damage })
    };
    Ok(super::Manifest {
        serial,
        salt,
        log_start: super::Start { segment: first_segment, lsn: first_lsn },
        synced,
        packs: packs.into_iter().map(pack).collect(),
        entries: entries.into_iter().map(entry).collect(),
        ..Default::default()
    })
}
