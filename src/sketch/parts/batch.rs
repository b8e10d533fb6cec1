//! Keys and weights, packed so that a key costs no allocation.

use std::time::SystemTime;

use super::Error;
use super::time::{Millis, millis};

/// Keys to insert or query, each with a weight.
#[derive(Clone, Debug, Default, PartialEq, Eq, Hash)]
pub struct Batch {
    /// The keys back to back.
    pub(crate) text: Vec<u8>,
    /// Adds up to the length of `text`.
    pub(crate) lengths: Vec<u16>,
    /// One for each key, or empty when all are 1.
    pub(crate) weights: Vec<i64>,
    /// One for each key, with 0 for none; or empty when no key has one.
    pub(crate) times: Vec<Millis>,
}

impl Batch {
    /// The longest key, in bytes.
    pub const MAX_KEY_BYTES: usize = u16::MAX as usize;

    /// An empty batch.
    pub fn new() -> Self {
        Self::default()
    }

    /// The given keys, each with weight 1.
    pub fn from_keys(keys: impl IntoIterator<Item = impl AsRef<[u8]>>) -> Result<Self, Error> {
        Self::from_weighted(keys.into_iter().map(|key| (key, 1)))
    }

    /// The given keys and weights.
    pub fn from_weighted(entries: impl IntoIterator<Item = (impl AsRef<[u8]>, i64)>) -> Result<Self, Error> {
        let mut batch = Self::new();
        for (key, weight) in entries {
            batch.push(key, weight)?;
        }
        Ok(batch)
    }

    /// Appends a key, unless it is longer than [`Batch::MAX_KEY_BYTES`].
    #[inline]
    pub fn push(&mut self, key: impl AsRef<[u8]>, weight: i64) -> Result<(), Error> {
        let key = key.as_ref();
        let length = Self::key_length(self.len(), key.len() as u64)?;
        if weight != 1 || !self.weights.is_empty() {
            self.weights.resize(self.len(), 1);
            self.weights.push(weight);
        }
        if !self.times.is_empty() {
            self.times.push(0);
        }
        self.lengths.push(length);
        self.text.extend_from_slice(key);
        Ok(())
    }

    /// Like [`Batch::push`], with the time of the event, for a sketch with a time window.
    pub fn push_at(&mut self, key: impl AsRef<[u8]>, weight: i64, time: SystemTime) -> Result<(), Error> {
        self.push(key, weight)?;
        self.times.resize(self.len() - 1, 0);
        self.times.push(millis(time).max(1));
        Ok(())
    }

    #[inline]
    pub(crate) fn key_length(index: usize, length: u64) -> Result<u16, Error> {
        u16::try_from(length).map_err(|_| Error::Entry {
            index,
            reason: format!("has a key of {length} bytes; the limit is {}", Self::MAX_KEY_BYTES),
        })
    }

    #[cfg(feature = "server")]
    pub(crate) fn remove(&mut self, index: usize) {
        let start: usize = self.lengths[..index].iter().copied().map(usize::from).sum();
        self.text.drain(start..start + usize::from(self.lengths.remove(index)));
        if !self.weights.is_empty() {
            self.weights.remove(index);
        }
        if !self.times.is_empty() {
            self.times.remove(index);
        }
    }

    /// The number of entries.
    pub fn len(&self) -> usize {
        self.lengths.len()
    }

    /// What its keys, their lengths, weights and times take.
    #[cfg(feature = "client")]
    pub(crate) fn bytes(&self) -> usize {
        self.text.len() + 2 * self.len() + 8 * (self.weights.len() + self.times.len())
    }

    /// Whether there are no entries.
    pub fn is_empty(&self) -> bool {
        self.lengths.is_empty()
    }

    /// The entries in order.
    pub fn iter(&self) -> impl Iterator<Item = (&[u8], i64)> + Clone {
        let mut rest = self.text.as_slice();
        self.lengths.iter().enumerate().map(move |(index, &length)| {
            let key;
            (key, rest) = rest.split_at(length.into());
            (key, self.weights.get(index).copied().unwrap_or(1))
        })
    }
}
