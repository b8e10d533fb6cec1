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
    /// The name of each key's group, or of one group that all the keys are in.
    pub(crate) groups: Option<Box<Batch>>,
}

impl Batch {
    /// The longest key, in bytes.
    pub const MAX_KEY_BYTES: usize = u16::MAX as usize;
    /// The longest name of a group, in bytes.
    pub const MAX_GROUP_BYTES: usize = 1024;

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

    /// Like [`Batch::push`], for a sketch with groups. Either all keys of a batch have a group, or none has.
    pub fn push_grouped(
        &mut self,
        group: impl AsRef<[u8]>,
        key: impl AsRef<[u8]>,
        weight: i64,
    ) -> Result<(), Error> {
        self.push_entry(Some(group.as_ref()), key.as_ref(), weight, None)
    }

    /// Like [`Batch::push_grouped`], with the time of the event.
    pub fn push_grouped_at(
        &mut self,
        group: impl AsRef<[u8]>,
        key: impl AsRef<[u8]>,
        weight: i64,
        time: SystemTime,
    ) -> Result<(), Error> {
        self.push_entry(Some(group.as_ref()), key.as_ref(), weight, Some(time))
    }

    #[inline]
    pub(crate) fn push_entry(
        &mut self,
        group: Option<&[u8]>,
        key: &[u8],
        weight: i64,
        time: Option<SystemTime>,
    ) -> Result<(), Error> {
        if let Some(group) = group {
            Self::group_length(self.len(), group.len() as u64)?;
            if self.group_count() != self.len() {
                let reason = "has a group of its own, but the keys before it do not".into();
                return Err(Error::Entry { index: self.len(), reason });
            }
        }
        match time {
            Some(time) => self.push_at(key, weight, time),
            None => self.push(key, weight),
        }?;
        group.map_or(Ok(()), |group| self.groups.get_or_insert_default().push(group, 1))
    }

    /// The same keys, all in one group.
    pub fn in_group(self, group: impl AsRef<[u8]>) -> Result<Self, Error> {
        Self::group_length(0, group.as_ref().len() as u64)?;
        Ok(Self { groups: Some(Box::new(Self::from_keys([group])?)), ..self })
    }

    /// How many names of groups it holds: none, one for all keys, or one for each.
    pub(crate) fn group_count(&self) -> usize {
        self.groups.as_ref().map_or(0, |groups| groups.len())
    }

    pub(crate) fn shared_group(&self) -> Option<&[u8]> {
        self.groups.as_ref().filter(|groups| groups.len() == 1).map(|groups| &groups.text[..])
    }

    /// The group of each entry in turn. It never ends.
    pub(crate) fn each_group(&self) -> impl Iterator<Item = Option<&[u8]>> + Clone {
        let own = self.groups.iter().flat_map(|groups| groups.iter().map(|(name, _)| Some(name)));
        own.chain(std::iter::repeat(self.shared_group()))
    }

    pub(crate) fn group_length(index: usize, length: u64) -> Result<u16, Error> {
        if length <= Self::MAX_GROUP_BYTES as u64 {
            return Ok(length as u16);
        }
        let reason = format!("has a group of {length} bytes; the limit is {}", Self::MAX_GROUP_BYTES);
        Err(Error::Entry { index, reason })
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
        if let Some(groups) = self.groups.as_mut().filter(|groups| groups.len() == self.lengths.len()) {
            groups.remove(index);
        }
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

    /// What its keys, their lengths, weights, times and groups take.
    #[cfg(feature = "client")]
    pub(crate) fn bytes(&self) -> usize {
        let groups = self.groups.as_ref().map_or(0, |groups| groups.bytes());
        self.text.len() + 2 * self.len() + 8 * (self.weights.len() + self.times.len()) + groups
    }

    /// The length of its keys and its groups' names together.
    #[cfg(feature = "client")]
    pub(crate) fn text_bytes(&self) -> usize {
        self.text.len() + self.groups.as_ref().map_or(0, |groups| groups.text.len())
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
