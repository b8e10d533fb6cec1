//! A pack is a key-value database of snapshots, written once by a checkpoint and then sealed.
//!
//! Snapshots are cut into pieces that say what they are. So when the database is too damaged to open, the
//! pieces can still be found in its files, and only the snapshots that were hit are lost.

use std::collections::HashMap;
use std::io;

use bstr::ByteSlice;
use bytes::{Buf, BufMut, Bytes};

use super::disk::PackReader;
use super::{Disk, is_damage};

/// Larger values make sled hold on to much more memory than its cache is given.
pub const PIECE_BYTES: usize = 4000;
/// The stamp, the key, the length and the checksum.
const PIECE_HEADER_BYTES: usize = 8 + 8 + 2 + 4;

pub fn piece_key(item: u32, index: u32) -> u64 {
    u64::from(item) << 32 | u64::from(index)
}

pub fn wrap(stamp: u64, key: u64, bytes: &[u8]) -> Vec<u8> {
    let mut piece = Vec::with_capacity(PIECE_HEADER_BYTES + bytes.len());
    piece.put_u64_le(stamp);
    piece.put_u64_le(key);
    piece.put_u16_le(bytes.len() as u16);
    piece.put_slice(bytes);
    piece.put_u32_le(crc32fast::hash(&piece));
    piece
}

/// The key and the contents of the piece that `bytes` begins with.
pub fn unwrap(bytes: &Bytes) -> Option<(u64, Bytes)> {
    let mut header = bytes.get(8..)?;
    let (key, len) = (header.try_get_u64_le().ok()?, usize::from(header.try_get_u16_le().ok()?));
    let (checked, checksum) = bytes.get(..PIECE_HEADER_BYTES + len)?.split_last_chunk()?;
    (crc32fast::hash(checked) == u32::from_le_bytes(*checksum))
        .then(|| (key, bytes.slice(checked.len() - len..checked.len())))
}

/// Where each whole piece begins, as a search of a pack's files found it.
pub struct Salvaged(HashMap<u64, Bytes>);

impl Salvaged {
    pub fn search(disk: &dyn Disk, dir: &str, stamp: u64) -> io::Result<Self> {
        let blobs = match disk.list(&format!("{dir}/blobs")) {
            Err(error) if is_damage(&error) => Vec::new(),
            listed => listed?,
        };
        let mut pieces = HashMap::new();
        for file in blobs.iter().map(|blob| format!("{dir}/blobs/{blob}")).chain([format!("{dir}/db")]) {
            let bytes = match disk.read(&file) {
                Err(error) if is_damage(&error) => continue,
                read => Bytes::from(read?),
            };
            for start in bytes.find_iter(&stamp.to_le_bytes()).map(|at| bytes.slice(at..)) {
                pieces.extend(unwrap(&start).map(|(key, _)| (key, start)));
            }
        }
        Ok(Self(pieces))
    }
}

impl PackReader for Salvaged {
    fn get(&self, key: u64) -> io::Result<Option<Bytes>> {
        Ok(self.0.get(&key).cloned())
    }
}
