//! The weight that a sketch has taken in, and the checks that keep every counter from overflowing.

use super::{Batch, Error, Kind};

/// No counter's magnitude can pass `added + removed`, and that sum is kept within `i64`.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) struct Totals {
    pub(crate) added: u64,
    pub(crate) removed: u64,
}

impl Totals {
    pub(crate) fn new(added: u128, removed: u128) -> Option<Self> {
        (added + removed <= i64::MAX as u128).then_some(Self { added: added as u64, removed: removed as u64 })
    }

    /// `index` names the entry that brings them there.
    fn within(kind: Kind, added: u128, removed: u128, index: Option<usize>) -> Result<Self, Error> {
        let limit = kind.max_absolute_weight();
        Self::new(added, removed)
            .filter(|totals| totals.volume() <= limit)
            .ok_or(Error::Overflow { index, limit })
    }

    pub(crate) fn sum(parts: impl Iterator<Item = Self>) -> Option<Self> {
        let (added, removed) = parts
            .fold((0, 0), |sums, part| (sums.0 + u128::from(part.added), sums.1 + u128::from(part.removed)));
        Self::new(added, removed)
    }

    pub(crate) fn net(self) -> i64 {
        self.added as i64 - self.removed as i64
    }

    pub(crate) fn volume(self) -> u64 {
        self.added + self.removed
    }

    /// The totals once the batch is in, or the first entry that a sketch of this kind must refuse.
    pub(crate) fn after_batch(self, kind: Kind, batch: &Batch) -> Result<Self, Error> {
        let (mut added, mut removed) = (u128::from(self.added), u128::from(self.removed));
        let room = (kind.max_absolute_weight() - self.volume()) as usize;
        if batch.weights.is_empty() {
            return Self::within(kind, added + batch.len() as u128, removed, Some(room));
        }
        let mut totals = self;
        for (index, &weight) in batch.weights.iter().enumerate() {
            if weight >= 0 {
                added += weight as u128;
            } else if kind.is_linear() {
                removed += u128::from(weight.unsigned_abs());
            } else {
                return Err(Error::Entry {
                    index,
                    reason: format!("has weight {weight}, but {}", only_adds(kind)),
                });
            }
            totals = Self::within(kind, added, removed, Some(index))?;
        }
        Ok(totals)
    }

    pub(crate) fn after_merge(self, kind: Kind, source: Self, weight: i64) -> Result<Self, Error> {
        let (more, less) = match weight {
            0.. => (source.added, source.removed),
            _ if kind.is_linear() => (source.removed, source.added),
            _ => return Err(Error::Unsupported(only_adds(kind))),
        };
        let scaled = |ours: u64, theirs: u64| {
            u128::from(ours) + u128::from(theirs) * u128::from(weight.unsigned_abs())
        };
        Self::within(kind, scaled(self.added, more), scaled(self.removed, less), None)
    }
}

fn only_adds(kind: Kind) -> String {
    format!("{kind} takes no negative weights; use cms, count-sketch or meta")
}
