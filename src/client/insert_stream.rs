//! Streaming inserts that count exactly once through lost connections and restarts.

use std::collections::VecDeque;

use tonic::{Response, Status, Streaming};

use super::error::may_have_been_applied;
use super::pipeline::{Pipeline, Pipelined, Requests};
use super::retry::Backoff;
use super::sessions::Session;
use super::{Client, CursorMove, Error, MAX_RETRY_TIMEOUT};
use crate::sketch::Batch;
use crate::wire::pb;

const BATCH_KEYS: usize = 8192;
const BATCH_BYTES: usize = 256 << 10;
/// What may be sent and not yet acknowledged: as much as a server queues, since all that waits there shares an fsync.
const WINDOW: usize = 256;
const WINDOW_BYTES: usize = 8 << 20;

/// Gathers keys into batches, keeps several in flight, and sends again whatever was not acknowledged.
///
/// Keys are counted in order. After an error nothing more is counted, and every call returns that error.
/// Call [`InsertStream::flush`] before a long pause and before dropping it.
pub struct InsertStream {
    client: Client,
    name: String,
    gathered: Batch,
    session: Session,
    pipeline: Pipeline<pb::StreamInsertRequest>,
    /// The keys and bytes of each batch in the pipeline.
    unacknowledged: VecDeque<(usize, usize)>,
    unacknowledged_bytes: usize,
    /// How many of the first unacknowledged batches may have been counted by a call that then failed.
    in_doubt: usize,
    acknowledged: u64,
    late_keys: u64,
    failure: Option<Error>,
}

impl Pipelined for pb::StreamInsertRequest {
    type Reply = pb::StreamInsertResponse;

    async fn open(
        client: &Client,
        requests: Requests<Self>,
    ) -> Result<Response<Streaming<Self::Reply>>, Status> {
        client.stub().stream_insert(requests).await
    }
}

impl InsertStream {
    pub(super) fn new(client: Client, name: String) -> Self {
        Self {
            client,
            name,
            gathered: Batch::new(),
            session: Session::new(),
            pipeline: Pipeline::new(),
            unacknowledged: VecDeque::new(),
            unacknowledged_bytes: 0,
            in_doubt: 0,
            acknowledged: 0,
            late_keys: 0,
            failure: None,
        }
    }

    /// Adds one key, which is sent when its batch is full or flushed. A key that is too long is refused alone.
    pub async fn add(&mut self, key: impl AsRef<[u8]>, weight: i64) -> Result<(), Error> {
        self.add_entry(None, key.as_ref(), weight).await
    }

    /// Like [`InsertStream::add`], for a sketch with groups.
    pub async fn add_grouped(
        &mut self,
        group: impl AsRef<[u8]>,
        key: impl AsRef<[u8]>,
        weight: i64,
    ) -> Result<(), Error> {
        self.add_entry(Some(group.as_ref()), key.as_ref(), weight).await
    }

    async fn add_entry(&mut self, group: Option<&[u8]>, key: &[u8], weight: i64) -> Result<(), Error> {
        self.failure.clone().map_or(Ok(()), Err)?;
        // Keys with and without groups cannot share a batch. The server refuses one of the two sorts.
        if !self.gathered.is_empty() && self.gathered.groups.is_some() != group.is_some() {
            self.send_gathered().await?;
        }
        self.gathered.push_entry(group, key, weight, None)?;
        if self.gathered.len() >= BATCH_KEYS || self.gathered.text_bytes() >= BATCH_BYTES {
            self.send_gathered().await?;
        }
        Ok(())
    }

    /// Sends a batch as it is, after any keys added before it. It is counted whole or not at all.
    pub async fn send(&mut self, batch: Batch) -> Result<(), Error> {
        self.send_whole(batch, None).await
    }

    /// Like [`InsertStream::send`], and moves a cursor in the same step, as [`Client::insert_with_cursor`] does.
    pub async fn send_with_cursor(&mut self, batch: Batch, cursor: CursorMove) -> Result<(), Error> {
        self.send_whole(batch, Some(cursor)).await
    }

    async fn send_whole(&mut self, batch: Batch, cursor: Option<CursorMove>) -> Result<(), Error> {
        if !self.gathered.is_empty() {
            self.send_gathered().await?;
        }
        self.failure.clone().map_or(Ok(()), Err)?;
        self.end_pause().await?;
        self.queue(batch, cursor);
        self.settle(WINDOW).await
    }

    /// Waits until every key so far is acknowledged.
    pub async fn flush(&mut self) -> Result<(), Error> {
        self.send_gathered().await?;
        self.settle(0).await
    }

    /// Waits until the first `keys` that were added or sent are acknowledged, or all of them if they are fewer. It may be
    /// cancelled.
    pub async fn wait_for(&mut self, keys: u64) -> Result<(), Error> {
        while self.acknowledged < keys && !(self.unacknowledged.is_empty() && self.gathered.is_empty()) {
            match self.unacknowledged.len().checked_sub(1) {
                Some(all_but_one) => self.settle(all_but_one).await?,
                None => self.send_gathered().await?,
            }
        }
        self.failure.clone().map_or(Ok(()), Err)
    }

    /// How many keys have been acknowledged. They are the first that were added or sent.
    pub fn acknowledged(&self) -> u64 {
        self.acknowledged
    }

    /// How many of those were not counted, as their event times were too old for the sketch's window. A batch that
    /// had to be sent again may be left out of this.
    pub fn late_keys(&self) -> u64 {
        self.late_keys
    }

    async fn send_gathered(&mut self) -> Result<(), Error> {
        if !self.gathered.is_empty() {
            self.end_pause().await?;
            let batch = std::mem::take(&mut self.gathered);
            self.queue(batch, None);
        }
        self.settle(WINDOW).await
    }

    async fn end_pause(&mut self) -> Result<(), Error> {
        if self.session.is_stale() {
            self.settle(0).await?;
            self.session = Session::new();
        }
        Ok(())
    }

    fn queue(&mut self, batch: Batch, cursor: Option<CursorMove>) {
        let (request_id, sequence) = self.session.advance();
        let (keys, bytes) = (batch.len(), batch.bytes());
        let insert = pb::InsertRequest {
            name: self.name.clone(),
            batch: Some(batch.into()),
            request_id,
            sequence,
            return_estimates: false,
            cursor: cursor.map(|cursor| Box::new(cursor.into())),
        };
        self.pipeline.push(pb::StreamInsertRequest { insert: Some(insert) });
        self.unacknowledged.push_back((keys, bytes));
        self.unacknowledged_bytes += bytes;
    }

    /// Takes in the acknowledgements that have come, and waits for more until at most `window` are missing.
    async fn settle(&mut self, window: usize) -> Result<(), Error> {
        let mut backoff = Backoff::new(self.client.retry_timeout);
        while self.failure.is_none() && !self.unacknowledged.is_empty() {
            let must_wait = self.unacknowledged.len() > window || self.unacknowledged_bytes > WINDOW_BYTES;
            match self.pipeline.next_reply(&self.client, must_wait).await {
                Ok(None) => break,
                Ok(Some(reply)) => {
                    self.late_keys += reply.insert.map_or(0, |inserted| inserted.late_keys);
                    let (keys, bytes) = self.unacknowledged.pop_front().unwrap_or_default();
                    self.acknowledged += keys as u64;
                    self.unacknowledged_bytes -= bytes;
                    self.in_doubt = self.in_doubt.saturating_sub(1);
                    backoff = Backoff::new(self.client.retry_timeout);
                }
                Err(status) => {
                    if may_have_been_applied(&status) {
                        self.in_doubt = self.unacknowledged.len();
                    }
                    let failure = match self.session.last_used.elapsed() > MAX_RETRY_TIMEOUT {
                        // The server may have forgotten the id, and would then count the batches again.
                        true => Some(Error::from_status(status)),
                        false => backoff.wait(status).await.err(),
                    };
                    self.failure = if self.in_doubt > 0 { failure.map(Error::after_doubt) } else { failure };
                }
            }
        }
        self.failure.clone().map_or(Ok(()), Err)
    }
}

impl std::fmt::Debug for InsertStream {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.debug_struct("InsertStream")
            .field("name", &self.name)
            .field("acknowledged", &self.acknowledged)
            .finish_non_exhaustive()
    }
}
