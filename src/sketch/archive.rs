//! The top lists of a time window's closed panes, with each key's text stored once.
//!
//! Only the pane that was last written to has a key table. When another pane's turn comes, the listed keys' counts are
//! written back to the counters, so that a query needs no list, and the list itself moves here.
//!
//! The keys are in byte order. For each there is the length that it shares with the key before it, the length of the rest,
//! that rest, and the number of panes that list it; and for each of those the pane's place in the ring, the key's count,
//! and how much of that is not certain. All numbers are varints.

use std::cmp::Reverse;
use std::ops::Range;

use bytes::{Buf, BufMut};
use prost::encoding::{decode_varint, encode_varint};

use super::parts::key_table::Entry;
use super::parts::{Contents, Error, KeyTable, rows};
use super::spec::Spec;

#[derive(Clone)]
pub(super) struct Archive {
    /// Up to the spec's `list_bytes`.
    bytes: Box<[u8]>,
    top_k: u32,
    /// The pane that has the key table.
    pub open: usize,
}

impl Archive {
    pub fn new(spec: &Spec) -> Option<Box<Self>> {
        spec.has_archive().then(|| Box::new(Self { bytes: Box::default(), top_k: spec.top_k, open: 0 }))
    }

    pub fn bytes(&self) -> u64 {
        self.bytes.len() as u64
    }

    pub fn unpack(&self) -> Lists {
        Lists::read(&self.bytes, usize::MAX).expect("an archive is checked when it is decoded")
    }

    /// Stores the lists. If they do not fit in `room`, the longest lose their lightest keys, and their panes' cutoffs say so.
    pub fn pack(&mut self, mut lists: Lists, room: u64, panes: &mut [Contents]) {
        let Lists { text, postings } = &mut lists;
        postings.sort_by(|one, other| {
            (&text[one.key.clone()], one.pane).cmp(&(&text[other.key.clone()], other.pane))
        });
        let (mut packed, mut most) = (lists.write(), self.top_k as usize);
        while packed.len() as u64 > room {
            most = most * 15 / 16;
            lists.trim(most, panes);
            packed = lists.write();
        }
        self.bytes = packed.into();
    }

    pub fn encode(&self, out: &mut Vec<u8>) {
        out.put_u32_le(self.open as u32);
        out.put_u32_le(self.bytes.len() as u32);
        out.put_slice(&self.bytes);
    }

    /// [`Archive::check`] must follow, once the panes' totals are known.
    pub fn decode(&mut self, input: &mut &[u8], spec: &Spec) -> Result<(), Error> {
        self.open = input.try_get_u32_le()? as usize;
        let len = input.try_get_u32_le()?;
        let bytes =
            input.split_off(..len as usize).filter(|_| len <= spec.list_bytes && self.open < spec.ring());
        self.bytes = bytes.ok_or_else(invalid)?.into();
        Ok(())
    }

    pub fn check(&self, spec: &Spec, panes: &[Contents]) -> Result<(), Error> {
        let text_limit = spec.top_k as usize * spec.key_bytes as usize;
        let lists = Lists::read(&self.bytes, text_limit * panes.len()).ok_or_else(invalid)?;
        let mut room = vec![(spec.top_k as usize, text_limit); panes.len()];
        let mut fits = |posting: &Posting| {
            let (keys, text) = room.get_mut(posting.pane).filter(|_| posting.pane != self.open)?;
            (*keys, *text) = (keys.checked_sub(1)?, text.checked_sub(posting.key.len())?);
            (posting.count as u64 <= panes[posting.pane].totals.volume()).then_some(())
        };
        lists.postings.iter().try_for_each(&mut fits).ok_or_else(invalid)
    }
}

fn invalid() -> Error {
    Error::Encoding("the top lists of its panes do not fit its settings and totals".into())
}

/// The archive unpacked, for the length of one operation.
#[derive(Default)]
pub(super) struct Lists {
    text: Vec<u8>,
    postings: Vec<Posting>,
}

/// One key on one pane's list.
struct Posting {
    key: Range<usize>,
    pane: usize,
    count: i64,
    certain: i64,
}

impl Lists {
    /// Each listed key with its pane.
    pub fn entries(
        &self,
        seed: u64,
        is_wanted: impl Fn(usize) -> bool,
    ) -> impl Iterator<Item = (usize, Entry<'_>)> {
        self.postings.iter().filter(move |posting| is_wanted(posting.pane)).map(move |posting| {
            let key = &self.text[posting.key.clone()];
            (
                posting.pane,
                Entry { certain: posting.certain, ..Entry::new(key, rows::hash(key, seed), posting.count) },
            )
        })
    }

    /// The key table that a closed pane had.
    pub fn table_of(&self, spec: &Spec, index: usize, pane: &Contents) -> KeyTable {
        let entries = self.entries(spec.seed, |other| other == index).map(|(_, entry)| entry);
        pane.table.refilled(spec.key_table(), entries)
    }

    /// Closes the pane `from`, whose listed counts must have been written back, and gives the pane `to` its key table back.
    pub fn switch(&mut self, spec: &Spec, panes: &mut [Contents], from: usize, to: usize) {
        let pane = &mut panes[from];
        for Entry { key, count, certain, .. } in pane.table.entries() {
            let start = self.text.len();
            self.text.extend_from_slice(key);
            self.postings.push(Posting { key: start..self.text.len(), pane: from, count, certain });
        }
        pane.table = pane.table.refilled(KeyTable::closed(), std::iter::empty());
        panes[to].table = self.table_of(spec, to, &panes[to]);
        self.postings.retain(|posting| posting.pane != to);
    }

    pub fn forget(&mut self, is_forgotten: impl Fn(&[u8]) -> bool, panes: &mut [Contents]) {
        for posting in self.postings.extract_if(.., |posting| is_forgotten(&self.text[posting.key.clone()])) {
            panes[posting.pane].table.raise_cutoff(posting.count);
        }
    }

    /// Leaves each pane its `most` heaviest keys. The postings must be in the order of their keys, and stay so.
    fn trim(&mut self, most: usize, panes: &mut [Contents]) {
        let mut ranked = Vec::from_iter(0..self.postings.len());
        ranked.sort_by_key(|&index| (self.postings[index].pane, Reverse(self.postings[index].count)));
        let mut is_kept = vec![false; ranked.len()];
        for list in ranked.chunk_by(|&one, &other| self.postings[one].pane == self.postings[other].pane) {
            list.iter().take(most).for_each(|&index| is_kept[index] = true);
        }
        let mut is_kept = is_kept.into_iter();
        for posting in self.postings.extract_if(.., |_| is_kept.next() == Some(false)) {
            panes[posting.pane].table.raise_cutoff(posting.count);
        }
    }

    fn write(&self) -> Vec<u8> {
        let (mut out, mut previous) = (Vec::new(), &[][..]);
        let key_of = |posting: &Posting| &self.text[posting.key.clone()];
        for postings in self.postings.chunk_by(|one, other| key_of(one) == key_of(other)) {
            let key = key_of(&postings[0]);
            let shared = key.iter().zip(previous).take_while(|(one, other)| one == other).count();
            [shared, key.len() - shared].into_iter().for_each(|len| encode_varint(len as u64, &mut out));
            out.put_slice(&key[shared..]);
            encode_varint(postings.len() as u64, &mut out);
            for &Posting { pane, count, certain, .. } in postings {
                [pane as i64, count, count - certain]
                    .into_iter()
                    .for_each(|number| encode_varint(number as u64, &mut out));
            }
            previous = key;
        }
        out
    }

    /// `None` if the bytes are not what `write` gives, or spell more than `most_text`.
    fn read(mut bytes: &[u8], most_text: usize) -> Option<Self> {
        let number = |bytes: &mut &[u8]| i64::try_from(decode_varint(bytes).ok()?).ok();
        let (Self { mut text, mut postings }, mut previous) = (Self::default(), 0..0);
        while !bytes.is_empty() {
            let (shared, rest) = (number(&mut bytes)? as usize, number(&mut bytes)? as usize);
            let (start, rest) = (text.len(), bytes.split_off(..rest)?);
            if shared > previous.len() || shared + rest.len() > (most_text - start).min(u16::MAX.into()) {
                return None;
            }
            text.extend_from_within(previous.start..previous.start + shared);
            text.extend_from_slice(rest);
            if !postings.is_empty() && text[start..] <= text[previous] {
                return None;
            }
            previous = start..text.len();
            let mut last_pane = -1;
            for _ in 0..number(&mut bytes).filter(|&panes| panes > 0)? {
                let pane = number(&mut bytes).filter(|&pane| pane > last_pane)?;
                let count = number(&mut bytes)?;
                let certain = count - number(&mut bytes).filter(|&inherited| inherited <= count)?;
                postings.push(Posting { key: previous.clone(), pane: pane as usize, count, certain });
                last_pane = pane;
            }
        }
        Some(Self { text, postings })
    }
}
