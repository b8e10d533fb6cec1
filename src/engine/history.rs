//! The request ids that a sketch has seen, which make retries safe.

use std::collections::{BTreeMap, HashMap};

use serde::{Deserialize, Serialize};

use super::{Error, Millis};

pub const HORIZON: Millis = 10 * 60 * 1000;
pub const MAX_PER_SKETCH: usize = 100_000;
pub const MAX_PER_SERVER: usize = 2_000_000;
const MAX_ID_BYTES: usize = 128;
const NO_FINGERPRINT: u32 = 0;

type Digest = [u8; 16];

/// A caller's name for one request, or with a sequence number for one of a run of inserts.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub struct RequestId {
    digest: Digest,
    /// From 1; 0 when it stands alone.
    sequence: u64,
}

impl RequestId {
    /// `None` for an empty id.
    pub fn new(id: &str, sequence: u64) -> Result<Option<Self>, Error> {
        let invalid = |reason: String| Err(Error::Invalid { field: "request_id", reason });
        match id.len() {
            0 if sequence == 0 => Ok(None),
            0 => invalid("a sequence number needs one".into()),
            len if len > MAX_ID_BYTES => {
                invalid(format!("it is {len} bytes long; the limit is {MAX_ID_BYTES}"))
            }
            _ => {
                Ok(Some(Self { digest: xxhash_rust::xxh3::xxh3_128(id.as_bytes()).to_le_bytes(), sequence }))
            }
        }
    }
}

/// A request as it is remembered.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub struct Receipt {
    id: RequestId,
    /// Of what was asked, so that an id used again by mistake is an error and not a silent loss. It is
    /// [`NO_FINGERPRINT`] for a numbered batch that release 0.1.0 took.
    fingerprint: u32,
    time: Millis,
}

impl Receipt {
    pub fn new(id: RequestId, time: Millis, fingerprint: u32) -> Self {
        let is_reserved = id.sequence > 0 && fingerprint == NO_FINGERPRINT;
        Self { id, fingerprint: fingerprint + u32::from(is_reserved), time }
    }

    /// Whether both are batches of one run with the same number, and are known to differ.
    pub fn conflicts_in_run(&self, last: &Receipt) -> bool {
        let [ours, theirs] = [self.fingerprint, last.fingerprint];
        self.id == last.id
            && self.id.sequence > 0
            && ours != theirs
            && ![ours, theirs].contains(&NO_FINGERPRINT)
    }

    /// Whether it repeats a request, given the last one with its id. Of a run only the latest batch is remembered, so
    /// a batch with an earlier number counts as a repeat without being compared.
    pub fn repeats(&self, last: Option<&Receipt>) -> Result<bool, Error> {
        let (sequence, reached) = (self.id.sequence, last.map_or(0, |last| last.id.sequence));
        match last {
            None if sequence == 0 => Ok(false),
            Some(last) if sequence == 0 || reached == 0 => (last.id == self.id
                && last.fingerprint == self.fingerprint)
                .then_some(true)
                .ok_or(Error::RequestIdReused),
            Some(last) if self.conflicts_in_run(last) => Err(Error::RequestIdReused),
            _ if sequence - 1 <= reached => Ok(sequence <= reached),
            _ => Err(Error::OutOfOrder { expected: reached + 1, got: sequence }),
        }
    }
}

/// What it forgets depends only on its receipts and their order, so one read from a snapshot forgets alike.
#[derive(Default)]
pub struct History {
    /// Each id's key in `order`.
    turns: HashMap<Digest, u64>,
    /// The last receipt of each id, the least recent first.
    order: BTreeMap<u64, Receipt>,
}

impl History {
    pub fn len(&self) -> usize {
        self.order.len()
    }

    pub fn last_like(&self, receipt: &Receipt) -> Option<&Receipt> {
        self.last_with(receipt.id)
    }

    fn last_with(&self, id: RequestId) -> Option<&Receipt> {
        self.order.get(self.turns.get(&id.digest)?)
    }

    /// Whether a request with this id would change nothing, because it is either a repeat or refused.
    pub fn has_seen(&self, id: RequestId) -> bool {
        self.last_with(id).is_some_and(|last| id.sequence <= last.id.sequence)
    }

    pub fn remember(&mut self, receipt: Receipt) {
        let turn = self.order.last_key_value().map_or(0, |(last, _)| last + 1);
        self.order.insert(turn, receipt);
        match self.turns.insert(receipt.id.digest, turn) {
            Some(former) => drop(self.order.remove(&former)),
            None => self.keep_latest(MAX_PER_SKETCH),
        }
    }

    pub fn keep_latest(&mut self, most: usize) {
        self.forget_while(|len, _| len > most);
    }

    pub fn forget_older_than_horizon(&mut self, now: Millis) {
        self.forget_while(|_, oldest| now.saturating_sub(oldest.time) > HORIZON);
        if self.turns.capacity() > 4 * self.len() {
            self.turns.shrink_to_fit();
        }
    }

    fn forget_while(&mut self, is_due: impl Fn(usize, &Receipt) -> bool) {
        while let Some(oldest) =
            self.order.first_entry().filter(|oldest| is_due(self.turns.len(), oldest.get()))
        {
            self.turns.remove(&oldest.remove().id.digest);
        }
    }

    pub fn receipts(&self) -> Vec<Receipt> {
        self.order.values().copied().collect()
    }
}

impl FromIterator<Receipt> for History {
    fn from_iter<T: IntoIterator<Item = Receipt>>(receipts: T) -> Self {
        let mut history = Self::default();
        receipts.into_iter().for_each(|receipt| history.remember(receipt));
        history
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn receipt(id: impl ToString, sequence: u64, time: Millis) -> Receipt {
        Receipt::new(RequestId::new(&id.to_string(), sequence).unwrap().unwrap(), time, 7)
    }

    #[test]
    fn a_full_history_forgets_its_oldest_id_but_not_a_run_that_goes_on() {
        let mut history = History::default();
        history.remember(receipt("run", 1, 0));
        (0..MAX_PER_SKETCH - 1).for_each(|id| history.remember(receipt(id, 0, 0)));
        history.remember(receipt("run", 2, 0));
        history.remember(receipt("one more", 0, 0));

        let knows = |receipt: Receipt| history.last_like(&receipt).is_some();
        assert_eq!(
            [knows(receipt("run", 2, 0)), knows(receipt(0, 0, 0)), knows(receipt(1, 0, 0))],
            [true, false, true]
        );
        assert_eq!(history.len(), MAX_PER_SKETCH);
    }

    #[test]
    fn a_numbered_batch_is_compared_unless_either_has_no_fingerprint() {
        let batch = |fingerprint| Receipt::new(RequestId::new("run", 3).unwrap().unwrap(), 0, fingerprint);
        let of_first_release = Receipt { fingerprint: NO_FINGERPRINT, ..batch(1) };
        assert_eq!(batch(8).repeats(Some(&batch(8))), Ok(true));
        assert_eq!(batch(8).repeats(Some(&batch(0))), Err(Error::RequestIdReused));
        assert_eq!(batch(8).repeats(Some(&of_first_release)), Ok(true));
        assert_eq!(of_first_release.repeats(Some(&batch(8))), Ok(true));
    }

    #[test]
    fn ids_are_kept_for_the_horizon_and_through_a_clock_that_steps_back() {
        let mut history = History::default();
        history.remember(receipt("a", 0, 5_000));
        for (now, len) in [(0, 1), (5_000 + HORIZON, 1), (5_001 + HORIZON, 0)] {
            history.forget_older_than_horizon(now);
            assert_eq!(history.len(), len);
        }
    }
}
