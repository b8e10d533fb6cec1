//! Exact counts of a stream, and the bounded sample of them from which a learned sketch is laid out.

use hashbrown::HashTable;

use super::{Batch, Error, rows};

/// The most that a [`Tally`] holds.
const MAX_KEYS: usize = 50_000_000;
const MAX_TEXT_BYTES: usize = u32::MAX as usize;
/// A [`Sample`] fits in one request.
const MAX_SAMPLE_KEYS: f64 = 95_000.0;
const MAX_SAMPLE_BYTES: f64 = (3 << 20) as f64;
/// For a key's length, count and flag on the wire.
const ENTRY_BYTES: f64 = 8.0;

/// Exact counts. Its memory grows with the distinct keys, up to 50 million of them and 4 GiB of their text.
#[derive(Clone, Default)]
pub struct Tally {
    text: Vec<u8>,
    entries: Vec<Entry>,
    index: HashTable<u32>,
    events: u64,
    total: i64,
    /// False for as long as each key's occurrences are side by side, as in a sorted file or a table of counts.
    shows_time: bool,
}

#[derive(Clone, Copy)]
struct Entry {
    start: u32,
    length: u16,
    count: i64,
    /// Among the events.
    first: u64,
    last: u64,
}

impl Entry {
    fn key<'a>(&self, text: &'a [u8]) -> &'a [u8] {
        &text[self.start as usize..][..self.length.into()]
    }
}

impl Tally {
    /// An empty tally.
    pub fn new() -> Self {
        Self::default()
    }

    /// Counts the stream's next keys, up to the first that is refused. Weights must not be negative.
    pub fn add(&mut self, batch: &Batch) -> Result<(), Error> {
        for (index, (key, weight)) in batch.iter().enumerate().filter(|&(_, (_, weight))| weight != 0) {
            self.add_key(key, weight).map_err(|reason| Error::Entry { index, reason })?;
        }
        Ok(())
    }

    /// Returns the key's number, in order of first occurrence.
    pub(crate) fn add_key(&mut self, key: &[u8], weight: i64) -> Result<usize, String> {
        if weight < 0 {
            return Err(format!("has weight {weight}, but a sample takes no negative weights"));
        }
        let total = self.total.checked_add(weight).ok_or("would overflow the sample's total weight")?;
        let Self { text, entries, index, events, .. } = self;
        let hash = rows::hash(key, 0);
        let number = match index.find(hash, |&number| entries[number as usize].key(text) == key) {
            Some(&number) => number as usize,
            None if entries.len() == MAX_KEYS || text.len() + key.len() > MAX_TEXT_BYTES => {
                return Err(format!("is past a sample's limit of {MAX_KEYS} distinct keys or 4 GiB of them"));
            }
            None => {
                let (start, length) = (text.len() as u32, key.len() as u16);
                entries.push(Entry { start, length, count: 0, first: *events, last: *events });
                text.extend_from_slice(key);
                let rehash = |&number: &u32| rows::hash(entries[number as usize].key(text), 0);
                *index.insert_unique(hash, entries.len() as u32 - 1, rehash).get() as usize
            }
        };
        let entry = &mut entries[number];
        self.shows_time |= entry.last + 1 < *events;
        (entry.count, entry.last) = (entry.count + weight, *events);
        (self.events, self.total) = (self.events + 1, total);
        Ok(number)
    }

    /// What it would take at this cost for each distinct key, with one more copy of their text.
    pub(crate) fn bytes_at(&self, bytes_per_key: u64) -> u64 {
        self.entries.len() as u64 * bytes_per_key + self.text.len() as u64
    }

    pub(crate) fn key(&self, number: usize) -> &[u8] {
        self.entries[number].key(&self.text)
    }

    /// Each distinct key with its count, in order of first occurrence.
    pub fn iter(&self) -> impl ExactSizeIterator<Item = (&[u8], i64)> {
        self.entries.iter().map(|entry| (entry.key(&self.text), entry.count))
    }

    /// All heavy keys, and as many of the light ones as fit in one request.
    pub fn sample(&self) -> Sample {
        let is_kept = |entry: &Entry, threshold: u64| {
            let draw = u128::from(rows::hash(entry.key(&self.text), 1));
            (draw * u128::from(threshold)) >> 64 < entry.count as u128
        };
        let fits = |threshold: u64| {
            let kept = self.entries.iter().filter(|entry| is_kept(entry, threshold));
            let (keys, bytes) = kept.fold((0.0, 0.0), |(keys, bytes), entry| {
                (keys + 1.0, bytes + f64::from(entry.length) + ENTRY_BYTES)
            });
            keys <= MAX_SAMPLE_KEYS && bytes <= MAX_SAMPLE_BYTES
        };
        let threshold =
            (0..64).map(|power| 1 << power).find(|&threshold| fits(threshold)).unwrap_or(u64::MAX);

        let mut sample = Sample { keys: Batch::new(), transient: Vec::new(), threshold };
        for entry in self.entries.iter().filter(|entry| is_kept(entry, threshold)) {
            sample.keys.push(entry.key(&self.text), entry.count).expect("the key came from a batch");
            let half = self.events / 2;
            sample.transient.push(self.shows_time && (entry.last < half || entry.first >= half));
        }
        sample
    }
}

impl std::fmt::Debug for Tally {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.debug_struct("Tally").field("keys", &self.entries.len()).field("total", &self.total).finish()
    }
}

/// What a stream is expected to look like, from [`Tally::sample`].
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Sample {
    /// Distinct, each with its count as its weight.
    pub(crate) keys: Batch,
    /// For each key, whether it occurred in only one half of the stream.
    pub(crate) transient: Vec<bool>,
    /// A key with a lower count was kept with probability `count / threshold`.
    pub(crate) threshold: u64,
}

impl Sample {
    /// From a request, whose keys are a piece of the stream itself unless `transient` says more about each.
    pub(crate) fn from_parts(keys: Batch, transient: Vec<bool>, threshold: u64) -> Result<Self, String> {
        if transient.is_empty() && threshold <= 1 {
            let mut tally = Tally::new();
            return tally.add(&keys).map(|()| tally.sample()).map_err(|error| error.to_string());
        }
        if transient.len() != keys.len() {
            return Err(format!(
                "it has {} keys and {} flags; give one for each",
                keys.len(),
                transient.len()
            ));
        }
        match keys.weights.iter().position(|&weight| weight <= 0) {
            Some(index) => Err(format!("entry {index} has a count of 0 or less")),
            None => Ok(Self { keys, transient, threshold: threshold.max(1) }),
        }
    }
}
