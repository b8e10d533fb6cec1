//! What a shard's log holds. An entry is cut into pieces that each fit a message, and others may come between them.

use std::collections::HashMap;
use std::io;

use bytes::{Buf, BufMut, Bytes};
use serde::{Deserialize, Serialize};

use crate::engine::history::Receipt;
use crate::engine::state::Attributes;
use crate::nats::{Message, Position};
use crate::sketch::Millis;
use crate::storage::invalid_data;

/// Of entries and of the catalogue's values. It rises with anything that an older server would not apply alike.
pub const VERSION: u8 = 1;
/// The version, the id, the piece's number, and whether it is the last.
const PIECE_HEADER_BYTES: usize = 1 + 16 + 4 + 1;
/// An entry is given up if its next piece takes this long, or all of them that long.
const MAX_PAUSE: Millis = 30_000;
const MAX_DURATION: Millis = 300_000;
/// An entry that is older than this when JetStream takes it is void, since a retry of it may have been forgotten.
/// With the time for its pieces, that is well within the horizon of request ids.
pub const MAX_DELAY: Millis = 120_000;

pub type Id = u128;

#[derive(Serialize, Deserialize)]
pub struct Head {
    pub name: String,
    pub now: Millis,
    pub action: Action,
}

#[derive(Clone, Copy, Serialize, Deserialize)]
pub enum Action {
    /// Followed, for each, by its stream's number or 0, a length, and a record as a single server logs it.
    /// Their routes hold only for a sketch with this `layout`. With a `plain_len`, all that is one frame of zstd.
    Inserts { layout: Option<u32>, plain_len: Option<u32> },
    /// Void if the sketch was changed after `basis`, as its proposer did not know of that.
    Change { change: Change, basis: Position, receipt: Option<Receipt> },
    /// Followed by an export, which is merged into the sketch as it then is.
    Add { receipt: Option<Receipt> },
    /// Followed by a snapshot.
    Restore,
}

#[derive(Clone, Copy, Serialize, Deserialize)]
pub enum Change {
    /// Followed by a spec.
    PutEmpty(Attributes),
    /// Followed by an export.
    Put(Attributes),
    Update(Attributes),
    Remove,
    /// Does nothing but void the changes that were planned before it.
    Fence,
}

pub fn millis(message: &Message) -> Millis {
    message.stamp / 1_000_000
}

/// What follows the version, unless that is a newer one.
pub fn versioned(bytes: &[u8]) -> io::Result<&[u8]> {
    match bytes.split_first() {
        Some((&VERSION, rest)) => Ok(rest),
        Some((&version, _)) if version > VERSION => Err(invalid_data(format!(
            "it has version {version}, from a newer oftener, and this one knows only {VERSION}; upgrade this server"
        ))),
        _ => Err(invalid_data("it has no version")),
    }
}

pub fn pieces(
    id: Id,
    head: &Head,
    bulk: impl Iterator<Item = Bytes>,
    max_bytes: usize,
) -> impl Iterator<Item = Bytes> {
    let head = Bytes::from(postcard::to_stdvec(head).expect("plain data always encodes"));
    let mut chunks = [head].into_iter().chain(bulk).filter(|chunk| !chunk.is_empty()).peekable();
    (0..).map_while(move |number| {
        let mut piece = Vec::with_capacity(PIECE_HEADER_BYTES + chunks.peek()?.len().min(max_bytes));
        piece.put_u8(VERSION);
        piece.put_u128_le(id);
        piece.put_u32_le(number);
        piece.put_u8(0);
        while let Some(chunk) = chunks.peek_mut().filter(|_| piece.len() < max_bytes) {
            piece.extend_from_slice(&chunk.split_to(chunk.len().min(max_bytes - piece.len())));
            chunks.next_if(Bytes::is_empty);
        }
        piece[PIECE_HEADER_BYTES - 1] = chunks.peek().is_none().into();
        Some(piece.into())
    })
}

pub struct Entry {
    pub id: Id,
    pub head: Head,
    pub bulk: Vec<Bytes>,
    /// Where and when its first piece was taken.
    first: (Position, Millis),
    latest: Millis,
}

impl Entry {
    pub fn is_timely(&self) -> bool {
        self.head.now.abs_diff(self.first.1) <= MAX_DELAY
    }

    pub fn bytes_saved_by_packing(&self) -> u64 {
        let Action::Inserts { plain_len: Some(len), .. } = self.head.action else { return 0 };
        u64::from(len).saturating_sub(self.bulk.iter().map(|piece| piece.len() as u64).sum())
    }
}

/// The entries of which only some pieces have come.
#[derive(Default)]
pub struct Assembler(HashMap<Id, Entry>);

impl Assembler {
    /// The entry that this message completes.
    pub fn push(&mut self, message: &Message) -> io::Result<Option<Entry>> {
        let time = millis(message);
        self.0.retain(|_, open| time <= open.latest + MAX_PAUSE && time <= open.first.1 + MAX_DURATION);
        if message.payload.is_empty() {
            return Ok(None);
        }
        let mut rest = versioned(&message.payload)?;
        if message.payload.len() < PIECE_HEADER_BYTES {
            return Err(invalid_data("it is cut short"));
        }
        let (id, number, is_last) = (rest.get_u128_le(), rest.get_u32_le() as usize, rest.get_u8() == 1);
        let mut entry = match self.0.remove(&id) {
            Some(entry) if entry.bulk.len() == number => entry,
            None if number == 0 => {
                let head;
                (head, rest) = postcard::take_from_bytes(rest).map_err(invalid_data)?;
                Entry { id, head, bulk: Vec::new(), first: (message.position, time), latest: time }
            }
            // A piece before it was lost, and its proposer has been told so.
            _ => return Ok(None),
        };
        entry.bulk.push(message.payload.slice_ref(rest));
        entry.latest = time;
        Ok(if is_last { Some(entry) } else { self.0.insert(id, entry) })
    }

    /// From where the log must be read again to come to this state.
    pub fn oldest(&self) -> Option<Position> {
        self.0.values().map(|open| open.first.0).min()
    }

    pub fn has_part_for(&self, name: &str) -> bool {
        self.0.values().any(|open| open.head.name == name)
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    fn cut(id: Id, bulk: &[Vec<u8>], max_bytes: usize) -> Vec<Bytes> {
        let head = Head { name: "a/b".into(), now: 0, action: Action::Restore };
        pieces(id, &head, bulk.iter().cloned().map(Bytes::from), max_bytes).collect()
    }

    fn assemble(payloads: impl IntoIterator<Item = (Millis, Bytes)>) -> Vec<(Id, Vec<u8>)> {
        let mut assembler = Assembler::default();
        let messages = (1..).zip(payloads).map(|(position, (time, payload))| Message {
            position,
            stamp: time * 1_000_000,
            payload,
        });
        let entries = messages.filter_map(|message| assembler.push(&message).unwrap());
        entries.map(|entry| (entry.id, entry.bulk.concat())).collect()
    }

    proptest! {
        #![proptest_config(crate::testing::seeded(300))]

        #[test]
        fn mingled_entries_come_out_whole_unless_a_piece_is_lost(
            bulks in prop::collection::vec(prop::collection::vec(prop::collection::vec(any::<u8>(), 0..90), 0..5), 1..4),
            max_bytes in 32usize..80,
            lost in any::<prop::sample::Index>(),
        ) {
            let mut all: Vec<_> = (0..).zip(&bulks).flat_map(|(id, bulk)| {
                cut(id, bulk, max_bytes).into_iter().enumerate().map(move |(turn, piece)| (turn, id, piece))
            }).collect();
            all.sort();
            prop_assert!(all.iter().all(|(_, _, piece)| piece.len() <= max_bytes));
            let (_, spoilt, _) = all.remove(lost.index(all.len()));

            let mut found = assemble(all.into_iter().map(|(_, _, piece)| (0, piece)));
            found.sort();
            let whole = (0..).zip(&bulks).filter(|(id, _)| *id != spoilt).map(|(id, bulk)| (id, bulk.concat()));
            prop_assert_eq!(found, whole.collect::<Vec<_>>());
        }
    }

    #[test]
    fn an_entry_whose_pieces_come_too_slowly_is_given_up() {
        for (pause, len, entries) in [(MAX_PAUSE, 20, 1), (MAX_PAUSE + 1, 20, 0), (MAX_PAUSE, 200, 0)] {
            let pieces = (0..).map(|number| number * pause).zip(cut(1, &[vec![7; len]], 32));
            assert_eq!(assemble(pieces).len(), entries, "{len} bytes, {pause} ms apart");
        }
    }
}
