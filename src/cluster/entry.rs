//! What a shard's log holds. An entry is cut into pieces that each fit a message, and other entries' pieces may come between them.

use std::collections::HashMap;
use std::io;

use bytes::{Buf, BufMut, Bytes};

use super::heads::{self, Action, EntryHead, InsertsHead};
use crate::format::{self, Format, invalid_data};
use crate::nats::{Message, Position};
use crate::sketch::Millis;

/// The format, the entry's id, the piece's number, and whether it is the last.
const PIECE_HEADER_BYTES: usize = 1 + 16 + 4 + 1;
/// An entry is given up if its next piece takes longer than this.
const MAX_PAUSE: Millis = 30_000;
/// It is also given up if all its pieces together take longer than this.
const MAX_DURATION: Millis = 300_000;
/// An entry that is older than this when JetStream takes it is void, since a retry of it may have been forgotten.
/// With the time for its pieces, that is well within the horizon of request ids.
pub const MAX_DELAY: Millis = 120_000;

pub type Id = u128;

pub fn millis(message: &Message) -> Millis {
    message.stamp / 1_000_000
}

pub fn pieces(
    format: Format,
    id: Id,
    head: EntryHead,
    bulk: impl Iterator<Item = Bytes>,
    max_bytes: usize,
) -> impl Iterator<Item = Bytes> {
    let mut encoded = Vec::new();
    format::write_as(format, head, &mut encoded);
    let mut chunks =
        [Bytes::from(encoded)].into_iter().chain(bulk).filter(|chunk| !chunk.is_empty()).peekable();
    (0..).map_while(move |number| {
        let mut piece = Vec::with_capacity(PIECE_HEADER_BYTES + chunks.peek()?.len().min(max_bytes));
        piece.put_u8(format as u8);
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
    pub format: Format,
    pub head: EntryHead,
    pub bulk: Vec<Bytes>,
    /// The position and the time of its first piece.
    first: (Position, Millis),
    latest: Millis,
}

impl Entry {
    pub fn is_timely(&self) -> bool {
        self.head.now.abs_diff(self.first.1) <= MAX_DELAY
    }

    pub fn bytes_saved_by_packing(&self) -> u64 {
        let Some(Action::Inserts(InsertsHead { plain_len: Some(len), .. })) = self.head.action else {
            return 0;
        };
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
        let mut rest = &message.payload[..];
        let format = heads::take_format(&mut rest)?;
        if message.payload.len() < PIECE_HEADER_BYTES {
            return Err(invalid_data("it is cut short"));
        }
        let (id, number, is_last) = (rest.get_u128_le(), rest.get_u32_le() as usize, rest.get_u8() == 1);
        let mut entry = match self.0.remove(&id) {
            Some(entry) if entry.bulk.len() == number => entry,
            None if number == 0 => {
                let head = format::read_either(&mut rest)?;
                Entry { id, format, head, bulk: Vec::new(), first: (message.position, time), latest: time }
            }
            // A piece before it was lost, and its proposer has been told so.
            _ => return Ok(None),
        };
        entry.bulk.push(message.payload.slice_ref(rest));
        entry.latest = time;
        Ok(if is_last { Some(entry) } else { self.0.insert(id, entry) })
    }

    /// The first position of any incomplete entry. A restart must read the log again from there.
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
        let head =
            EntryHead { name: "a/b".into(), action: Some(Action::Restore(())), ..EntryHead::default() };
        pieces(Format::V2, id, head, bulk.iter().cloned().map(Bytes::from), max_bytes).collect()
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
            max_bytes in 36usize..80,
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
            let pieces = (0..).map(|number| number * pause).zip(cut(1, &[vec![7; len]], 36));
            assert_eq!(assemble(pieces).len(), entries, "{len} bytes, {pause} ms apart");
        }
    }
}
