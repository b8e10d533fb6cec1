//! One tracked group: its total weight in each pane, and the keys that may be on its top list.

use bytes::{Buf, BufMut};

use crate::sketch::parts::kernel::prefetch;
use crate::sketch::parts::rounded::Rounded;
use crate::sketch::parts::{pairs, rows};

/// A group's struct, and what an allocator adds to each of its four allocations.
const FIXED_BYTES: u64 = 144;
/// The hashes and the text grow by so many bytes at a time. Growing for each key took a sixth of an insert's time.
const GROWTH_BYTES: usize = 32;
/// A key's hash, and the length before its text.
const KEY_BYTES: u64 = 10;

/// The most that something which is not on a shortlist has in one pane.
#[derive(Clone, Copy, Default)]
pub struct Cutoff {
    /// What reads no higher than this is not put on the shortlist.
    bar: Rounded,
    /// The most that was left out for any other reason.
    left_out: Rounded,
}

impl Cutoff {
    #[inline(always)]
    pub fn bar(self) -> i64 {
        self.bar.weight()
    }

    pub fn get(self) -> i64 {
        self.bar.max(self.left_out).weight()
    }

    pub fn with_bar(self, count: i64) -> Self {
        Self { bar: self.bar.max(Rounded::up(count)), ..self }
    }

    pub fn leaving_out(self, count: i64) -> Self {
        Self { left_out: self.left_out.max(Rounded::up(count)), ..self }
    }

    /// After a merge, a key that neither side listed may have been just under both cutoffs.
    pub fn plus(self, theirs: i64) -> Self {
        self.leaving_out(self.get().saturating_add(theirs))
    }

    pub fn encode(self, out: &mut Vec<u8>) {
        out.put_u16_le(self.bar.0);
        out.put_u16_le(self.left_out.0);
    }

    pub fn decode(input: &mut &[u8]) -> Option<Self> {
        Some(Self {
            bar: Rounded(input.try_get_u16_le().ok()?),
            left_out: Rounded(input.try_get_u16_le().ok()?),
        })
    }
}

/// A group in one pane. There is one for every pair of them, so it is packed.
#[derive(Clone, Copy, Default)]
#[repr(C, packed(4))]
pub struct Tally {
    pub total: i64,
    pub cutoff: Cutoff,
}

/// Its lists have no more room than [`room_for`] their contents, so that its size in memory follows from what it holds.
#[derive(Clone)]
pub struct Group {
    pub id: u64,
    pub tallies: Box<[Tally]>,
    /// The hashes of the pairs on its shortlist, sorted.
    hashes: Vec<u64>,
    /// Its name and then each key, with a 16-bit length before each.
    text: Vec<u8>,
}

/// The capacity of a list with so many items.
fn room_for<T>(len: usize) -> usize {
    len.next_multiple_of(GROWTH_BYTES / size_of::<T>())
}

fn make_room<T>(list: &mut Vec<T>, more: usize) {
    list.reserve_exact(room_for::<T>(list.len() + more) - list.len());
}

fn put_text(text: &[u8], out: &mut Vec<u8>) {
    out.put_u16_le(text.len() as u16);
    out.put_slice(text);
}

fn take_text<'a>(input: &mut &'a [u8]) -> Option<&'a [u8]> {
    let len = input.try_get_u16_le().ok()?;
    input.split_off(..usize::from(len))
}

impl Group {
    pub fn new(id: u64, name: &[u8], tallies: Box<[Tally]>) -> Self {
        let mut text = Vec::with_capacity(room_for::<u8>(2 + name.len()));
        put_text(name, &mut text);
        Self { id, tallies, hashes: Vec::new(), text }
    }

    /// What a group with so many panes and keys takes, if its name and each key have this length.
    pub fn bytes_for(panes: usize, keys: u64, text_bytes: u64) -> u64 {
        let beside_keys = size_of::<Tally>() * panes + 2 * GROWTH_BYTES + 2;
        FIXED_BYTES + beside_keys as u64 + text_bytes + keys * (KEY_BYTES + text_bytes)
    }

    pub fn bytes(&self) -> u64 {
        let lists = [size_of_val(&*self.hashes), self.text.len()].map(room_for::<u8>);
        FIXED_BYTES + (size_of_val(&*self.tallies) + lists[0] + lists[1]) as u64
    }

    pub fn name(&self) -> &[u8] {
        take_text(&mut &self.text[..]).unwrap_or_default()
    }

    pub fn len(&self) -> usize {
        self.hashes.len()
    }

    #[inline(always)]
    pub fn prefetch(&self, pane: usize) {
        prefetch(&self.tallies, pane);
        [0, self.len() / 2, self.len()].into_iter().for_each(|index| prefetch(&self.hashes, index));
    }

    #[inline(always)]
    pub fn has(&self, hash: u64) -> bool {
        self.hashes.binary_search(&hash).is_ok()
    }

    /// Each key with the hash of its pair.
    pub fn keys(&self, seed: u64) -> impl Iterator<Item = (&[u8], u64)> {
        self.texts().map(move |key| (key, pairs::pair_hash(self.id, rows::hash(key, seed))))
    }

    fn texts(&self) -> impl Iterator<Item = &[u8]> {
        let mut rest = &self.text[..];
        std::iter::from_fn(move || take_text(&mut rest)).skip(1)
    }

    pub fn has_key_longer_than(&self, bytes: usize) -> bool {
        self.text.len() > bytes && self.texts().any(|key| key.len() > bytes)
    }

    pub fn add(&mut self, key: &[u8], hash: u64) {
        make_room(&mut self.hashes, 1);
        self.hashes.insert(self.hashes.partition_point(|&other| other < hash), hash);
        make_room(&mut self.text, 2 + key.len());
        put_text(key, &mut self.text);
    }

    /// The same group with another shortlist.
    pub fn with_keys<'a>(&self, keys: impl Iterator<Item = (&'a [u8], u64)>) -> Self {
        let (mut hashes, mut text) = (Vec::with_capacity(self.len()), Vec::with_capacity(self.text.len()));
        put_text(self.name(), &mut text);
        for (key, hash) in keys {
            put_text(key, &mut text);
            hashes.push(hash);
        }
        hashes.sort_unstable();
        hashes.shrink_to(room_for::<u64>(hashes.len()));
        text.shrink_to(room_for::<u8>(text.len()));
        Self { id: self.id, tallies: self.tallies.clone(), hashes, text }
    }

    pub fn encode(&self, out: &mut Vec<u8>) {
        out.put_u32_le(self.text.len() as u32);
        out.put_slice(&self.text);
        for &Tally { total, cutoff } in &self.tallies {
            out.put_i64_le(total);
            cutoff.encode(out);
        }
    }

    /// `None` if the bytes are not what `encode` gives.
    pub fn decode(input: &mut &[u8], seed: u64, panes: usize) -> Option<Self> {
        let len = input.try_get_u32_le().ok()?;
        let text = input.split_off(..len as usize)?;
        let tally = |_| Some(Tally { total: input.try_get_i64_le().ok()?, cutoff: Cutoff::decode(input)? });
        let tallies = (0..panes).map(tally).collect::<Option<_>>()?;
        let id = pairs::group_id(take_text(&mut &text[..])?, seed);
        let unchecked = Self { id, tallies, hashes: Vec::new(), text: text.into() };
        let group = unchecked.with_keys(unchecked.keys(seed));
        (*group.text == *text && group.hashes.is_sorted_by(|one, other| one < other)).then_some(group)
    }
}
