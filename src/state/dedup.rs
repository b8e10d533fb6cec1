//! The dedup table: the request ids that a resource has seen, which make retries safe.

use std::hash::RandomState;

use hashlink::LinkedHashMap;

use super::heads::IdempotencyRecord;
use crate::error::Error;
use crate::sketch::Millis;

/// How long a request id is remembered.
pub const HORIZON: Millis = 10 * 60 * 1000;
/// A sketch remembers this many of its latest request ids. A writer that sends more than that between a failure and
/// its retry should number its batches instead.
pub const MAX_PER_SKETCH: usize = 100_000;
/// What a record takes in memory, with its share of the table.
pub const RECORD_BYTES: u64 = 112;
const MAX_ID_BYTES: usize = 128;
/// Release 0.1.0 stored this for every numbered batch.
const NO_FINGERPRINT: u32 = 0;

/// A caller's name for one request. With a sequence number, it names one batch of a producer session.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct RequestId {
    hash: [u64; 2],
    /// From 1, or 0 for a request that stands alone.
    sequence: u64,
}

impl RequestId {
    /// The id of a request that is no part of a producer session. `None` for an empty id.
    pub fn alone(id: &str) -> Result<Option<Self>, Error> {
        Self::new(id, 0)
    }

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
                Ok(Some(Self { hash: bytemuck::cast(xxhash_rust::xxh3::xxh3_128(id.as_bytes())), sequence }))
            }
        }
    }
}

impl IdempotencyRecord {
    pub fn new(
        RequestId { hash: [id_low, id_high], sequence }: RequestId,
        time: Millis,
        fingerprint: u32,
    ) -> Self {
        let is_reserved = sequence > 0 && fingerprint == NO_FINGERPRINT;
        let fingerprint = fingerprint + u32::from(is_reserved);
        Self { id_low, id_high, sequence, fingerprint, time, late_keys: 0 }
    }

    pub fn id(&self) -> RequestId {
        RequestId { hash: [self.id_low, self.id_high], sequence: self.sequence }
    }

    /// Whether both are batches of one producer session with the same number, and are known to differ.
    pub fn conflicts_in_session(&self, last: &Self) -> bool {
        let [ours, theirs] = [self.fingerprint, last.fingerprint];
        self.id() == last.id()
            && self.sequence > 0
            && ours != theirs
            && ![ours, theirs].contains(&NO_FINGERPRINT)
    }

    /// Whether this request was applied before, given the last one with its id. Of a producer session only the latest
    /// batch is remembered, so a batch with an earlier number counts as a duplicate without being compared.
    pub fn is_duplicate(&self, last: Option<&Self>) -> Result<bool, Error> {
        let (sequence, reached) = (self.sequence, last.map_or(0, |last| last.sequence));
        match last {
            None if sequence == 0 => Ok(false),
            Some(last) if sequence == 0 || reached == 0 => {
                let is_same = sequence == reached && last.fingerprint == self.fingerprint;
                if is_same { Ok(true) } else { Err(Error::RequestIdReused) }
            }
            Some(last) if self.conflicts_in_session(last) => Err(Error::RequestIdReused),
            _ if sequence - 1 <= reached => Ok(sequence <= reached),
            _ => Err(Error::OutOfOrder { expected: reached + 1, got: sequence }),
        }
    }
}

/// The last record of each request id, the least recently used first.
///
/// What it forgets depends only on its records and their order, so a table that was read from a snapshot forgets alike.
#[derive(Default)]
pub struct DedupTable(LinkedHashMap<[u64; 2], IdempotencyRecord, RandomState>);

impl DedupTable {
    pub fn len(&self) -> usize {
        self.0.len()
    }

    /// The last record with this id, whatever its sequence number.
    pub fn last_with(&self, id: RequestId) -> Option<&IdempotencyRecord> {
        self.0.get(&id.hash)
    }

    pub fn is_duplicate(&self, record: &IdempotencyRecord) -> Result<bool, Error> {
        record.is_duplicate(self.last_with(record.id()))
    }

    /// Whether a request with this id would change nothing, because it is either a duplicate or refused.
    pub fn has_seen(&self, id: RequestId) -> bool {
        self.last_with(id).is_some_and(|last| id.sequence <= last.sequence)
    }

    /// The late keys of the insert with this id, or 0 if a later batch of its session has taken its place.
    pub fn late_keys(&self, id: RequestId) -> u64 {
        self.last_with(id).filter(|last| last.id() == id).map_or(0, |last| last.late_keys.into())
    }

    pub fn remember(&mut self, record: IdempotencyRecord) {
        self.0.insert(record.id().hash, record);
        self.keep_latest(MAX_PER_SKETCH);
    }

    pub fn keep_latest(&mut self, most: usize) {
        while self.len() > most {
            self.0.pop_front();
        }
    }

    pub fn forget_older_than_horizon(&mut self, now: Millis) {
        while self.0.front().is_some_and(|(_, oldest)| now.saturating_sub(oldest.time) > HORIZON) {
            self.0.pop_front();
        }
        if self.0.capacity() > 4 * self.len() {
            self.0.shrink_to_fit();
        }
    }

    pub fn records(&self) -> Vec<IdempotencyRecord> {
        self.0.values().copied().collect()
    }
}

impl FromIterator<IdempotencyRecord> for DedupTable {
    fn from_iter<T: IntoIterator<Item = IdempotencyRecord>>(records: T) -> Self {
        let mut table = Self::default();
        records.into_iter().for_each(|record| table.remember(record));
        table
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn record(id: impl ToString, sequence: u64, time: Millis) -> IdempotencyRecord {
        IdempotencyRecord::new(RequestId::new(&id.to_string(), sequence).unwrap().unwrap(), time, 7)
    }

    #[test]
    fn a_full_table_forgets_its_oldest_id_but_not_a_session_that_goes_on() {
        let mut table = DedupTable::default();
        table.remember(record("session", 1, 0));
        (0..MAX_PER_SKETCH - 1).for_each(|id| table.remember(record(id, 0, 0)));
        table.remember(record("session", 2, 0));
        table.remember(record("one more", 0, 0));

        let known = [record("session", 2, 0), record(0, 0, 0), record(1, 0, 0)];
        assert_eq!(known.map(|record| table.has_seen(record.id())), [true, false, true]);
        assert_eq!(table.len(), MAX_PER_SKETCH);
    }

    #[test]
    fn a_numbered_batch_is_compared_unless_either_has_no_fingerprint() {
        let batch = |fingerprint| IdempotencyRecord::new(record("session", 3, 0).id(), 0, fingerprint);
        let of_first_release = IdempotencyRecord { fingerprint: NO_FINGERPRINT, ..batch(1) };
        assert_eq!(batch(8).is_duplicate(Some(&batch(8))), Ok(true));
        assert_eq!(batch(8).is_duplicate(Some(&batch(0))), Err(Error::RequestIdReused));
        assert_eq!(batch(8).is_duplicate(Some(&of_first_release)), Ok(true));
        assert_eq!(of_first_release.is_duplicate(Some(&batch(8))), Ok(true));
    }

    #[test]
    fn ids_are_kept_for_the_horizon_and_through_a_clock_that_steps_back() {
        let mut table = DedupTable::default();
        table.remember(record("a", 0, 5_000));
        for (now, len) in [(0, 1), (5_000 + HORIZON, 1), (5_001 + HORIZON, 0)] {
            table.forget_older_than_horizon(now);
            assert_eq!(table.len(), len);
        }
    }
}
