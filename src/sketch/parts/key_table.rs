//! The heaviest keys with their text, in a fixed number of bytes.
//!
//! The table knows a `cutoff` that no unlisted key's count has passed. What it does next depends only on
//! which entries it holds, never on their order, so a decoded table behaves like the original.

use std::ops::{Range, RangeInclusive};

use bytes::{Buf, BufMut};

use super::chunk::Entries;
use super::key_index::KeyIndex;
pub(crate) use super::key_index::Sorted;
use super::rounded::Rounded;
use super::{Error, Route, rows};

/// Entries that share one floor.
const GROUP: usize = 32;

#[derive(Clone, Copy)]
pub(crate) struct Entry<'a> {
    pub key: &'a [u8],
    pub hash: u64,
    pub count: i64,
    /// The part of the count that the key has certainly had. Only [`Extra::Inherited`] keeps it.
    pub certain: i64,
    /// Kept only by the kinds that have routes, so that their listed keys can be read without the oracle.
    pub route: Route,
}

impl<'a> Entry<'a> {
    #[inline(always)]
    pub fn new(key: &'a [u8], hash: u64, count: i64) -> Self {
        Self { key, hash, count, certain: 0, route: Route::default() }
    }
}

/// What a table keeps about each key beside its text and its count.
#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Extra {
    Nothing,
    Route,
    /// What the key read before it was listed, which other keys may have put there. It has gathered the rest itself.
    Inherited,
}

/// The bytes of a record that say where the text is.
const SPAN_BYTES: usize = 6;

/// Count, then hash, so that exactly one entry is the lightest.
type Rank = (i64, u64);

pub(crate) struct KeyTable {
    /// These two are narrow, because the table itself must fit in what its kind allows for structs.
    capacity: u32,
    key_bytes: u32,
    hashes: Vec<u64>,
    counts: Vec<i64>,
    extra: Extra,
    /// For each key, its text's start as a u32 and length as a u16, and then one byte of route or two of [`Rounded`]
    /// weight. Three vectors would make the table too large for a tiny sketch.
    records: Vec<u8>,
    /// Evicted keys leave gaps, which are closed when the end is reached.
    text: Vec<u8>,
    live_text: u32,
    index: KeyIndex,
    /// No entry of a group ranks below its floor. Counts rise without touching it.
    floors: Box<[Rank]>,
    /// A key whose estimate is no higher than this need not be offered.
    bar: i64,
    /// The most that was left out for any other reason than being under the bar.
    left_out: i64,
}

impl KeyTable {
    pub fn empty_alike(&self) -> Self {
        Self::new(self.capacity as usize, self.key_bytes as usize, self.extra)
    }

    /// A table without room that still has a cutoff, for a pane whose keys are kept elsewhere.
    pub fn closed() -> Self {
        Self { bar: 0, ..Self::new(0, 0, Extra::Nothing) }
    }

    /// The same with this cutoff. In a merge it stands in for the table of a sketch that lists no keys.
    pub fn closed_at(cutoff: i64) -> Self {
        Self { left_out: cutoff, ..Self::closed() }
    }

    /// Whether the sketch lists no keys at all, so that the table knows nothing of their counts.
    pub fn is_off(&self) -> bool {
        self.capacity == 0 && self.bar == i64::MAX
    }

    pub fn new(capacity: usize, key_bytes: usize, extra: Extra) -> Self {
        Self {
            capacity: capacity as u32,
            key_bytes: key_bytes as u32,
            hashes: Vec::with_capacity(capacity),
            counts: Vec::with_capacity(capacity),
            extra,
            records: Vec::with_capacity(capacity * (SPAN_BYTES + extra.bytes())),
            text: Vec::with_capacity(with_slack((capacity * key_bytes) as u64) as usize),
            live_text: 0,
            index: KeyIndex::new(if capacity == 0 { 0 } else { index_places(capacity as u64) as usize }),
            floors: vec![(0, 0); capacity.div_ceil(GROUP)].into(),
            bar: if capacity == 0 { i64::MAX } else { 0 },
            left_out: 0,
        }
    }

    /// At least what [`KeyTable::new`] allocates, but for the extras. It decides widths, so it is part of the stored format.
    pub fn bytes(top_k: u32, key_bytes: u32) -> u64 {
        let top_k = u64::from(top_k);
        if top_k == 0 {
            return 0;
        }
        let index = KeyIndex::BYTES_PER_PLACE * index_places(top_k) + 16;
        let text = with_slack(top_k * u64::from(key_bytes));
        22 * top_k + text + index + 16 * top_k.div_ceil(GROUP as u64)
    }

    #[inline(always)]
    pub fn bar(&self) -> i64 {
        self.bar
    }

    pub fn cutoff(&self) -> i64 {
        self.bar.max(self.left_out)
    }

    /// Notes that a key with this count may not be listed.
    pub fn leave_out(&mut self, count: i64) {
        if self.capacity > 0 {
            self.left_out = self.left_out.max(count);
        }
    }

    #[inline(always)]
    pub fn is_empty(&self) -> bool {
        self.hashes.is_empty()
    }

    pub fn entries(&self) -> impl Iterator<Item = Entry<'_>> {
        (0..self.hashes.len()).map(|slot| self.entry(slot))
    }

    #[inline(always)]
    fn record(&self, slot: usize) -> Range<usize> {
        let each = SPAN_BYTES + self.extra.bytes();
        slot * each..(slot + 1) * each
    }

    /// Where a key's text is.
    fn span(&self, slot: usize) -> Range<usize> {
        let mut record = &self.records[self.record(slot)];
        let start = record.get_u32_le() as usize;
        start..start + usize::from(record.get_u16_le())
    }

    #[inline(always)]
    fn extra_of(&self, slot: usize) -> &[u8] {
        &self.records[self.record(slot)][SPAN_BYTES..]
    }

    fn entry(&self, slot: usize) -> Entry<'_> {
        Entry {
            key: &self.text[self.span(slot)],
            hash: self.hashes[slot],
            count: self.counts[slot],
            certain: self.certain(slot),
            route: if self.extra == Extra::Route { Route(self.extra_of(slot)[0]) } else { Route::default() },
        }
    }

    #[inline(always)]
    pub fn certain(&self, slot: usize) -> i64 {
        if self.extra != Extra::Inherited {
            return 0;
        }
        let inherited = Rounded(self.extra_of(slot).get_u16_le());
        (self.counts[slot] - inherited.weight()).max(0)
    }

    #[inline(always)]
    pub fn find(&self, hash: u64) -> Option<usize> {
        let (is_listed, slot) = self.index.find(&self.hashes, hash);
        is_listed.then_some(slot)
    }

    /// Tells the listed keys of a chunk from the others, without a branch on which they are.
    #[inline(always)]
    pub fn sort(&self, hashes: &[u64], sorted: &mut Sorted) {
        self.index.sort(&self.hashes, hashes, sorted);
    }

    /// Adds the weights of these listed entries of a chunk. None may be negative.
    #[inline(always)]
    pub fn add_all(&mut self, sorted: &Sorted, entries: Entries, weights: &[i64]) {
        let counts = &mut self.counts[..];
        entries.for_each(|index| {
            counts[sorted.slot(index)] = counts[sorted.slot(index)].saturating_add(weights[index])
        });
    }

    /// Gives each listed entry of a chunk its count.
    #[inline(always)]
    pub fn read_all(&self, sorted: &Sorted, found: &mut [i64]) {
        let counts = &self.counts[..];
        sorted.listed.for_each(|index| found[index] = counts[sorted.slot(index)]);
    }

    /// Gives each listed entry of a chunk its lower bound: what is certain, or its count less `too_high`.
    #[inline(always)]
    pub fn bound_all(&self, sorted: &Sorted, too_high: i64, lower: &mut [i64]) {
        let (counts, records) = (&self.counts[..], self.records.as_chunks::<{ SPAN_BYTES + 2 }>().0);
        assert!(self.extra == Extra::Inherited);
        sorted.listed.for_each(|index| {
            let [.., low, high] = records[sorted.slot(index)];
            let doubt = Rounded(u16::from_le_bytes([low, high])).weight().min(too_high);
            lower[index] = (counts[sorted.slot(index)] - doubt).max(0);
        });
    }

    #[inline(always)]
    pub fn count(&self, slot: usize) -> i64 {
        self.counts[slot]
    }

    /// `weight` must not be negative.
    #[inline(always)]
    pub fn add(&mut self, slot: usize, weight: i64) {
        self.counts[slot] = self.counts[slot].saturating_add(weight);
    }

    #[inline(always)]
    pub fn set(&mut self, slot: usize, count: i64) {
        let fell = count < self.counts[slot];
        self.counts[slot] = count;
        if fell {
            self.lower_floor(slot);
            self.left_out = self.cutoff();
            self.bar = self.bar.min(count.max(0));
        }
    }

    /// Takes a key's new estimate, whether it is listed or not.
    #[inline(always)]
    pub fn note(&mut self, entry: Entry<'_>) {
        match self.find(entry.hash) {
            Some(slot) => self.set(slot, entry.count),
            None => drop(self.offer(entry, |_| {})),
        }
    }

    /// Lists a new key if it is heavier than those that must make room, and says whether it did.
    #[inline(never)]
    pub fn offer(&mut self, entry: Entry<'_>, mut evicted: impl FnMut(Entry<'_>)) -> bool {
        if self.capacity == 0 {
            return false;
        }
        if self.is_too_long(entry.key) {
            self.leave_out(entry.count);
            return false;
        }
        while self.hashes.len() == self.capacity as usize
            || self.live_text as usize + entry.key.len() > self.text_limit()
        {
            let slot = self.lightest();
            self.bar = self.bar.max(self.counts[slot].min(entry.count));
            if self.counts[slot] >= entry.count {
                return false;
            }
            evicted(self.entry(slot));
            self.remove(slot);
        }
        self.push(entry);
        true
    }

    /// Lists a new key in place of the one in `slot`, or in a free place, if its text fits. Says whether it did.
    pub fn replace(
        &mut self,
        slot: Option<usize>,
        entry: Entry<'_>,
        evicted: impl FnOnce(Entry<'_>),
    ) -> bool {
        let freed = slot.map_or(0, |slot| self.span(slot).len());
        if self.is_too_long(entry.key)
            || self.live_text as usize - freed + entry.key.len() > self.text_limit()
        {
            return false;
        }
        if let Some(slot) = slot {
            evicted(self.entry(slot));
            self.evict(slot);
        }
        self.push(entry);
        true
    }

    pub fn evict(&mut self, slot: usize) {
        self.leave_out(self.counts[slot]);
        self.remove(slot);
    }

    /// Takes out the key with this hash, and returns its count.
    pub fn forget(&mut self, hash: u64) -> Option<i64> {
        let slot = self.find(hash)?;
        let count = self.counts[slot];
        self.evict(slot);
        Some(count)
    }

    /// A table with this one's cutoff and the room of `template`, which takes what fits of the entries.
    pub fn refilled<'a>(&self, template: Self, entries: impl Iterator<Item = Entry<'a>>) -> Self {
        let mut table = Self { bar: self.bar, left_out: self.left_out, ..template };
        for entry in entries {
            let has_room = table.hashes.len() < table.capacity as usize
                && table.live_text as usize + entry.key.len() <= table.text_limit();
            match has_room && table.find(entry.hash).is_none() {
                true => table.push(entry),
                false => table.raise_cutoff(entry.count),
            }
        }
        table
    }

    /// Like [`KeyTable::leave_out`], also for a table whose keys are kept elsewhere for now.
    pub fn raise_cutoff(&mut self, count: i64) {
        self.left_out = self.left_out.max(count);
    }

    /// Keys that read no higher than this are not offered any more.
    pub fn raise_bar(&mut self, count: i64) {
        self.bar = self.bar.max(count);
    }

    /// The count that a new key of this length must beat, if it needs another's place.
    pub fn lightest_in_the_way(&mut self, key_len: usize) -> Option<i64> {
        let is_full = self.hashes.len() == self.capacity as usize
            || self.live_text as usize + key_len > self.text_limit();
        let slot = (is_full && !self.hashes.is_empty()).then(|| self.lightest())?;
        Some(self.counts[slot])
    }

    fn text_limit(&self) -> usize {
        self.capacity as usize * self.key_bytes as usize
    }

    /// One huge key may not push out most of the others.
    fn is_too_long(&self, key: &[u8]) -> bool {
        key.len() > (self.text_limit() / 4).max(self.key_bytes as usize)
    }

    /// Gives every listed key a new count, and drops those that get 0.
    pub fn recount(&mut self, count: impl Fn(u64) -> i64) {
        for slot in (0..self.hashes.len()).rev() {
            match count(self.hashes[slot]) {
                0 => self.remove(slot),
                count => self.set(slot, count),
            }
        }
        if self.capacity > 0 {
            (self.bar, self.left_out) = (0, 0);
        }
    }

    /// The table of a merged sketch. `count` gives a key's merged count, and `dropped` is told of each key
    /// that either side listed and the result does not.
    pub fn merged<'a>(
        &'a self,
        source: &'a Self,
        weight: i64,
        mut count: impl FnMut(Entry<'_>) -> i64,
        mut dropped: impl FnMut(u64, i64),
    ) -> Self {
        let candidates =
            self.entries().chain(source.entries().filter(|entry| self.find(entry.hash).is_none()));
        let certain_in = |table: &Self, hash| table.find(hash).map_or(0, |slot| table.certain(slot));
        let merged = |entry: Entry<'a>| {
            let count = count(entry);
            let certain = certain_in(source, entry.hash)
                .saturating_mul(weight)
                .saturating_add(certain_in(self, entry.hash));
            Entry { count, certain: certain.min(count), ..entry }
        };
        let mut candidates: Vec<_> = candidates.map(merged).collect();
        candidates.sort_unstable_by_key(|entry| std::cmp::Reverse((entry.count, entry.hash)));

        let mut table = self.empty_alike();
        // A key that neither side listed may have been just under both cutoffs.
        if self.capacity > 0 {
            table.left_out = self.cutoff().saturating_add(source.cutoff().saturating_mul(weight.max(0)));
        }
        for entry in candidates {
            if !table.offer(entry, |evicted| dropped(evicted.hash, evicted.count)) {
                dropped(entry.hash, entry.count);
            }
        }
        table
    }

    fn rank(&self, slot: usize) -> Rank {
        (self.counts[slot], self.hashes[slot])
    }

    fn lower_floor(&mut self, slot: usize) {
        self.floors[slot / GROUP] = self.floors[slot / GROUP].min(self.rank(slot));
    }

    /// The table must not be empty.
    fn lightest(&mut self) -> usize {
        loop {
            let group =
                (0..self.hashes.len().div_ceil(GROUP)).min_by_key(|&group| self.floors[group]).unwrap_or(0);
            let members = group * GROUP..self.hashes.len().min((group + 1) * GROUP);
            let slot = members.min_by_key(|&slot| self.rank(slot)).unwrap_or(0);
            if self.floors[group] == self.rank(slot) {
                return slot;
            }
            self.floors[group] = self.rank(slot);
        }
    }

    fn push(&mut self, entry: Entry<'_>) {
        if self.text.len() + entry.key.len() > self.text.capacity() {
            self.close_gaps();
        }
        let slot = self.hashes.len();
        self.hashes.push(entry.hash);
        self.counts.push(entry.count);
        self.records.put_u32_le(self.text.len() as u32);
        self.records.put_u16_le(entry.key.len() as u16);
        match self.extra {
            Extra::Nothing => {}
            Extra::Route => self.records.put_u8(entry.route.0),
            Extra::Inherited => self.records.put_u16_le(Rounded::up(entry.count - entry.certain).0),
        }
        self.text.extend_from_slice(entry.key);
        self.live_text += entry.key.len() as u32;
        if slot.is_multiple_of(GROUP) {
            self.floors[slot / GROUP] = self.rank(slot);
        }
        self.lower_floor(slot);
        self.index.insert(&self.hashes, slot);
    }

    fn remove(&mut self, slot: usize) {
        let last = self.hashes.len() - 1;
        self.index.remove(&self.hashes, slot);
        if slot < last {
            self.index.renumber(&self.hashes, last, slot);
        }
        self.hashes.swap_remove(slot);
        self.counts.swap_remove(slot);
        self.live_text -= self.span(slot).len() as u32;
        let (moved, gap) = (self.record(last), self.record(slot));
        self.records.copy_within(moved.clone(), gap.start);
        self.records.truncate(moved.start);
        if slot < last {
            self.lower_floor(slot);
        }
    }

    fn close_gaps(&mut self) {
        let mut order: Vec<usize> = (0..self.hashes.len()).collect();
        order.sort_unstable_by_key(|&slot| self.span(slot).start);
        let mut end = 0;
        for slot in order {
            let (span, record) = (self.span(slot), self.record(slot));
            self.text.copy_within(span.clone(), end);
            (&mut self.records[record]).put_u32_le(end as u32);
            end += span.len();
        }
        self.text.truncate(end);
    }

    pub fn encode(&self, out: &mut Vec<u8>) {
        let mut entries: Vec<_> = self.entries().collect();
        entries.sort_unstable_by_key(|entry| entry.key);
        out.put_i64_le(self.bar);
        out.put_i64_le(self.left_out);
        out.put_u32_le(entries.len() as u32);
        for entry in entries {
            out.put_i64_le(entry.count);
            out.put_u16_le(entry.key.len() as u16);
            out.put_slice(entry.key);
            match self.extra {
                Extra::Nothing => {}
                Extra::Route => out.put_u8(entry.route.0),
                Extra::Inherited => out.put_i64_le(entry.certain),
            }
        }
    }

    /// Reads a table of this one's size. It refuses a count outside `counts`.
    pub fn decode(&self, input: &mut &[u8], seed: u64, counts: RangeInclusive<i64>) -> Result<Self, Error> {
        let invalid = || Error::Encoding("its key table does not fit its settings and totals".into());
        let mut table = self.empty_alike();
        (table.bar, table.left_out) = (input.try_get_i64_le()?, input.try_get_i64_le()?);
        let len = input.try_get_u32_le()?;
        if len > table.capacity || table.bar < 0 || table.left_out < 0 {
            return Err(invalid());
        }
        for _ in 0..len {
            let (count, length) = (input.try_get_i64_le()?, input.try_get_u16_le()?);
            let key = input.split_off(..usize::from(length)).ok_or_else(invalid)?;
            let route = Route(if table.extra == Extra::Route { input.try_get_u8()? } else { 0 });
            let certain = if table.extra == Extra::Inherited { input.try_get_i64_le()? } else { 0 };
            let hash = rows::hash(key, seed);
            let has_room = table.live_text as usize + key.len() <= table.text_limit();
            if !has_room
                || !counts.contains(&count)
                || !(0..=count.max(0)).contains(&certain)
                || table.find(hash).is_some()
            {
                return Err(invalid());
            }
            table.push(Entry { key, hash, count, certain, route });
        }
        Ok(table)
    }
}

impl Clone for KeyTable {
    /// A derived clone would lose the vectors' capacities.
    fn clone(&self) -> Self {
        self.refilled(self.empty_alike(), self.entries())
    }
}

impl Extra {
    pub fn bytes(self) -> usize {
        match self {
            Extra::Nothing => 0,
            Extra::Route => 1,
            Extra::Inherited => 2,
        }
    }
}

fn index_places(top_k: u64) -> u64 {
    (with_slack(top_k) * 8).div_ceil(7).next_power_of_two().max(16)
}

/// An eighth more, so that tidying up is rare even when the table is full.
fn with_slack(size: u64) -> u64 {
    size + size.div_ceil(8)
}
