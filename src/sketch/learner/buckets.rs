//! The unique buckets of a learning window: for each learned key, its id and one small counter in every pane.
//!
//! The open pane's counters have a fixed width, so that inserts are quick. Those of the closed panes take only the bits that
//! they need, in the key's [row](super::row). Nothing is left free between keys, so the table is made anew when a pane begins.
//!
//! A count that cannot be stored in place, because it is too large or its pane is closed, *spills*: it goes to the shared
//! counters, and the key and the pane are marked. A marked key reads both places in a marked pane, until the next table.

use bytes::{Buf, BufMut};

use super::bits::{self, Writer};
use super::id::{ID_BITS, Id};
use super::row::{self, Reader, Row};
use crate::sketch::parts::{Contents, Error};

/// A lookup compares so many ids at once.
const LANES: usize = 16;
const KEYS_IN_SET: usize = 8;
/// With so many sets, the ids within one differ in their lower 32 bits, and only those need to be stored.
const MIN_SETS: usize = 1 << (ID_BITS - u32::BITS);
pub const MAX_OPEN_WIDTH: u32 = 48;

/// Where the keys of one range of ids begin.
#[derive(Clone, Copy, Default)]
struct Set {
    first_key: u32,
    first_bit: u32,
}

/// How one pane of the ring stands to the buckets.
#[derive(Clone, Copy)]
pub struct Place {
    /// It is [`Place::UNRANKED`] for a pane that the table knows nothing of.
    pub rank: u16,
    pub has_spills: bool,
}

impl Place {
    pub const UNRANKED: Self = Self { rank: u16::MAX, has_spills: false };
}

/// A key's position in the table.
#[derive(Clone, Copy)]
pub struct Bucket {
    key: u32,
    set: u32,
}

#[derive(Clone, Default)]
pub struct Buckets {
    /// By the panes' places in the ring. Like all else here, it is empty if there are no keys.
    places: Box<[Place]>,
    ranks: usize,
    /// One more marks the end.
    sets: Box<[Set]>,
    /// They go on for [`LANES`] more than there are keys.
    low_ids: Box<[u32]>,
    /// For each key, a bit that marks a spill, and its count in the open pane in `open_width` bits.
    open: Box<[u8]>,
    open_width: u32,
    rows: Box<[u8]>,
}

impl Buckets {
    /// What a table takes beside [`Buckets::key_bits`] and the row of each key.
    pub fn fixed_bytes(ring: usize) -> u64 {
        (size_of::<Set>() * (MIN_SETS + 1) + size_of::<Place>() * ring + 4 * LANES + 18) as u64
    }

    /// A key's id, its share of a set, and its counter in the open pane.
    pub fn key_bits(open_width: u32) -> u32 {
        u32::BITS + (8 * size_of::<Set>() / KEYS_IN_SET) as u32 + 1 + open_width
    }

    pub fn len(&self) -> usize {
        self.low_ids.len().saturating_sub(LANES)
    }

    pub fn bytes(&self) -> u64 {
        let Self { places, sets, low_ids, open, rows, .. } = self;
        (size_of_val(&**places) + size_of_val(&**sets) + 4 * low_ids.len() + open.len() + rows.len()) as u64
    }

    #[inline(always)]
    pub fn place(&self, index: usize) -> Place {
        self.places.get(index).copied().unwrap_or(Place::UNRANKED)
    }

    /// Forgets all counts in a pane.
    pub fn unrank(&mut self, index: usize) {
        if let Some(place) = self.places.get_mut(index) {
            *place = Place::UNRANKED;
        }
    }

    #[inline(always)]
    pub fn find(&self, id: Id) -> Option<Bucket> {
        let set = id.scaled(self.sets.len().checked_sub(1)?);
        let (first, end) = (self.sets[set].first_key, self.sets[set + 1].first_key);
        // A set nearly always fits in the lanes, and is then searched without a branch.
        let lane = if end - first <= LANES as u32 {
            let ids: &[u32; LANES] = self.low_ids[first as usize..].first_chunk()?;
            let mut matches = 0u16;
            for (lane, &low_id) in ids.iter().enumerate() {
                matches |= u16::from(low_id == id.hash() as u32) << lane;
            }
            matches.trailing_zeros()
        } else {
            let lowest = self.lowest_id(set as u32) as u32;
            let ids = &self.low_ids[first as usize..end as usize];
            ids.binary_search_by_key(&(id.hash() as u32).wrapping_sub(lowest), |id| id.wrapping_sub(lowest))
                .ok()? as u32
        };
        (first + lane < end).then_some(Bucket { key: first + lane, set: set as u32 })
    }

    fn lowest_id(&self, set: u32) -> u64 {
        (u64::from(set) << ID_BITS).div_ceil(self.sets.len() as u64 - 1)
    }

    /// Every key with a reader of its row, in the order of ids.
    pub fn iter(&self) -> impl Iterator<Item = (Id, Bucket, Reader)> {
        (0..).zip(self.sets.windows(2)).flat_map(move |(set, pair): (u32, _)| {
            let (lowest, mut bit) = (self.lowest_id(set), pair[0].first_bit as usize);
            (pair[0].first_key..pair[1].first_key).map(move |key| {
                let id = Id::of(lowest + u64::from(self.low_ids[key as usize].wrapping_sub(lowest as u32)));
                let reader = Reader::new(&self.rows, bit, self.ranks);
                bit = reader.end_bit as usize;
                (id, Bucket { key, set }, reader)
            })
        })
    }

    #[inline(always)]
    pub fn reader(&self, bucket: Bucket) -> Reader {
        let Set { first_key, first_bit } = self.sets[bucket.set as usize];
        let bit = (first_key..bucket.key).fold(first_bit as usize, |bit, _| row::end_of(&self.rows, bit));
        Reader::new(&self.rows, bit, self.ranks)
    }

    /// What the bucket holds for a rank that it covers.
    #[inline(always)]
    pub fn count(&self, bucket: Bucket, reader: &mut Reader, rank: u16) -> i64 {
        if rank == 0 { self.open(bucket).0 } else { reader.count(&self.rows, rank) }
    }

    pub fn open_width(&self) -> u32 {
        self.open_width
    }

    pub fn open_counts(&self) -> impl Iterator<Item = i64> {
        (0..self.len() as u32).map(|key| self.open(Bucket { key, set: 0 }).0)
    }

    #[inline(always)]
    fn open_bit(&self, bucket: Bucket) -> usize {
        bucket.key as usize * (self.open_width as usize + 1)
    }

    /// The key's count in the open pane, and whether it has spilled in any pane.
    #[inline(always)]
    pub fn open(&self, bucket: Bucket) -> (i64, bool) {
        let bits = bits::get(&self.open, self.open_bit(bucket), self.open_width + 1);
        ((bits >> 1) as i64, bits & 1 == 1)
    }

    /// Sets the key's count in the open pane, and says whether it fitted.
    #[inline(always)]
    pub fn set_open(&mut self, bucket: Bucket, count: i64) -> bool {
        let (bit, fits) = (self.open_bit(bucket), count >> self.open_width == 0);
        if fits {
            bits::set(&mut self.open, bit + 1, self.open_width, count as u64);
        }
        fits
    }

    pub fn mark_spill(&mut self, bucket: Bucket, index: usize) {
        let bit = self.open_bit(bucket);
        bits::set(&mut self.open, bit, 1, 1);
        self.places[index].has_spills = true;
    }

    pub fn encode(&self, out: &mut Vec<u8>) {
        out.put_u32_le(self.len() as u32);
        if self.len() == 0 {
            return;
        }
        out.put_u16_le(self.ranks as u16);
        out.put_u8(self.open_width as u8);
        out.put_u32_le(self.rows.len() as u32);
        for place in &self.places {
            out.put_u16_le(place.rank);
            out.put_u8(place.has_spills.into());
        }
        self.iter().for_each(|(id, ..)| out.put_uint_le(id.hash(), ID_BITS as usize / 8));
        out.put_slice(&self.open);
        out.put_slice(&self.rows);
    }

    pub fn decode(input: &mut &[u8], panes: &[Contents]) -> Result<Self, Error> {
        let invalid = || Error::Encoding("its buckets do not fit its panes".into());
        let len = input.try_get_u32_le()? as usize;
        if len == 0 {
            return Ok(Self::default());
        }
        let (ranks, open_width) = (usize::from(input.try_get_u16_le()?), u32::from(input.try_get_u8()?));
        let row_bytes = input.try_get_u32_le()? as usize;
        let place = |_| Ok(Place { rank: input.try_get_u16_le()?, has_spills: input.try_get_u8()? != 0 });
        let places: Box<[_]> = panes.iter().map(place).collect::<Result<_, Error>>()?;
        let mut take = |len: usize| input.split_off(..len).ok_or_else(invalid);
        let ids = take(len * ID_BITS as usize / 8)?.chunks(ID_BITS as usize / 8);
        let ids = Vec::from_iter(ids.map(|mut id| Id::of(id.get_uint_le(id.len()))));
        let open = take(bits::padded_len(len * (open_width as usize + 1)))?.into();
        let rows: Box<[u8]> = take(row_bytes)?.into();

        // By rank, the total weight that no count may pass.
        let mut most = vec![None; ranks];
        let mut ranked = places.iter().zip(panes).filter(|(place, _)| place.rank != Place::UNRANKED.rank);
        let has_ranks = (1..=panes.len()).contains(&ranks)
            && ranked.all(|(place, pane)| {
                let most = most.get_mut(usize::from(place.rank)).filter(|_| pane.times.is_some());
                most.is_some_and(|most| most.replace(pane.totals.added).is_none())
            });
        if !has_ranks || open_width > MAX_OPEN_WIDTH || !ids.is_sorted_by(|one, next| one < next) {
            return Err(invalid());
        }
        let buckets =
            Self { open, open_width, ..Self::indexed(&ids, rows, places, ranks).ok_or_else(invalid)? };
        for (_, bucket, mut reader) in buckets.iter() {
            let covered = reader.covered;
            let is_too_high = |rank: u16| {
                let count = buckets.count(bucket, &mut reader, rank);
                count > bits::MAX_COUNT || most[usize::from(rank)].is_some_and(|most| count as u64 > most)
            };
            if (0..covered).rev().any(is_too_high) || !reader.is_at_end() {
                return Err(invalid());
            }
        }
        Ok(buckets)
    }

    /// A table without counters for the open pane. It is `None` if the rows are cut short.
    fn indexed(ids: &[Id], rows: Box<[u8]>, places: Box<[Place]>, ranks: usize) -> Option<Self> {
        let set_count = set_count(ids.len());
        let (mut sets, mut next) = (Vec::with_capacity(set_count + 1), Set::default());
        for id in ids {
            sets.resize(id.scaled(set_count) + 1, next);
            let end = row::end_of(&rows, next.first_bit as usize);
            if end > 8 * rows.len() {
                return None;
            }
            next = Set { first_key: next.first_key + 1, first_bit: end.try_into().ok()? };
        }
        sets.resize(set_count + 1, next);
        let low_ids = ids.iter().map(|id| id.hash() as u32).chain([0; LANES]).collect();
        Some(Self { places, ranks, sets: sets.into(), low_ids, rows, ..Self::default() })
    }
}

fn set_count(keys: usize) -> usize {
    (keys / KEYS_IN_SET).max(MIN_SETS)
}

/// Makes a table from rows that are added in the order of their ids.
#[derive(Default)]
pub struct Builder {
    keys: Vec<Added>,
    rows: Writer,
}

struct Added {
    id: Id,
    open_count: i64,
    first_bit: usize,
}

impl Builder {
    /// Returns the bits that the row takes.
    #[inline(always)]
    pub fn add(&mut self, id: Id, row: &Row) -> u32 {
        let first_bit = self.rows.len();
        self.keys.push(Added { id, open_count: row.counts[0], first_bit });
        row.write(&mut self.rows);
        (self.rows.len() - first_bit) as u32
    }

    /// Adds a key of the table before, whose open pane has been closed. Returns the bits that the row takes, or `None` if it
    /// must be written anew.
    #[inline(always)]
    pub fn carry(
        &mut self,
        old: &Buckets,
        id: Id,
        bucket: Bucket,
        reader: Reader,
        ranks: usize,
    ) -> Option<u32> {
        let ((count, has_spilled), first_bit) = (old.open(bucket), self.rows.len());
        if has_spilled || !reader.write_longer(&old.rows, count, ranks, &mut self.rows) {
            return None;
        }
        self.keys.push(Added { id, open_count: 0, first_bit });
        Some((self.rows.len() - first_bit) as u32)
    }

    /// The table of the keys that are kept. `open_width` must hold their counts in the open pane. `dropped` gets the counts
    /// of each of the others, by rank.
    pub fn finish(
        self,
        is_kept: &[bool],
        places: Box<[Place]>,
        ranks: usize,
        open_width: u32,
        mut dropped: impl FnMut(Id, &[i64]),
    ) -> Buckets {
        let all_rows = self.rows.finish();
        let (mut ids, mut open, mut rows) = (Vec::new(), Writer::default(), Writer::default());
        let mut counts = vec![0; ranks];
        for (key, &is_kept) in self.keys.iter().zip(is_kept) {
            if !is_kept {
                let mut reader = Reader::new(&all_rows, key.first_bit, ranks);
                counts[0] = key.open_count;
                (1..reader.covered)
                    .rev()
                    .for_each(|rank| counts[usize::from(rank)] = reader.count(&all_rows, rank));
                dropped(key.id, &counts[..reader.covered.into()]);
                continue;
            }
            ids.push(key.id);
            open.push((key.open_count as u64) << 1, open_width + 1);
            rows.copy(&all_rows, key.first_bit..row::end_of(&all_rows, key.first_bit));
        }
        if ids.is_empty() {
            return Buckets::default();
        }
        let indexed = Buckets::indexed(&ids, rows.finish(), places, ranks).expect("the rows are whole");
        Buckets { open: open.finish(), open_width, ..indexed }
    }
}
