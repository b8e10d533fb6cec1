//! The write queue of one resource. It keeps that resource's writes in order, and a busy one holds up no other.

use std::collections::VecDeque;
use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;

use futures_util::future::OptionFuture;
use parking_lot::Mutex;
use tokio::sync::{OwnedSemaphorePermit, Semaphore};

use super::replies::ReplySender;
use super::routing::Scored;
use crate::budget::{Budget, Permit};
use crate::error::Error;
use crate::sketch::{Batch, Family};
use crate::state::{RequestId, StoredMove};

/// Writers to a sketch wait while this much is queued for it.
const MAX_QUEUED_BYTES: usize = 8 << 20;
/// Counted for each job on top of its keys.
const JOB_BYTES: usize = 512;

/// Counting a key takes about as long as logging this many bytes.
const KEY_COST: usize = 32;

/// What the reply to an insert is to hold.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub enum Wanted {
    #[default]
    Nothing,
    Estimates,
    /// Each entry's running count, without bounds.
    Counts,
    Evictions,
}

#[derive(Default)]
pub struct Insert {
    pub batch: Batch,
    pub cursor: Option<Box<StoredMove>>,
    pub request_id: Option<RequestId>,
    pub wanted: Wanted,
    /// The Redis commands that the sketch must serve.
    pub family: Option<Family>,
    /// A flag that the batches of one stream share, so that none is counted after an earlier one was refused.
    pub stream_has_refused: Option<Arc<AtomicBool>>,
}

impl Insert {
    /// The work that it makes, in bytes of log.
    pub(super) fn cost(&self) -> usize {
        self.batch.bytes() + KEY_COST * (self.batch.len() + 16)
    }

    pub(super) fn follows_refusal(&self) -> bool {
        self.stream_has_refused.as_ref().is_some_and(|has_refused| has_refused.load(Relaxed))
    }

    pub(super) fn note_refusal(&self) {
        if let Some(has_refused) = &self.stream_has_refused {
            has_refused.store(true, Relaxed);
        }
    }
}

pub struct InsertJob {
    pub insert: Insert,
    pub scored: Option<Box<Scored>>,
    pub reply: ReplySender,
}

pub enum Job {
    Insert(InsertJob),
    /// Any other write. It runs alone, with the writer lock held.
    Change(Box<dyn FnOnce() + Send>),
}

/// A job's part of the limits on what is queued.
pub struct Room {
    _in_queue: OwnedSemaphorePermit,
    _in_share: Option<Permit>,
}

pub struct WriteQueue {
    waiting: Mutex<Waiting>,
    room: Arc<Semaphore>,
}

#[derive(Default)]
struct Waiting {
    jobs: VecDeque<(Job, Room)>,
    has_worker: bool,
}

impl WriteQueue {
    pub fn new() -> Self {
        Self { waiting: Mutex::default(), room: Arc::new(Semaphore::new(MAX_QUEUED_BYTES)) }
    }

    /// Waits for room in this queue, and then in the tenant's share of all queues.
    pub async fn make_room(&self, bytes: usize, share: Option<&Budget>) -> Result<Room, Error> {
        let bytes = (bytes + JOB_BYTES).min(MAX_QUEUED_BYTES);
        let in_queue =
            self.room.clone().acquire_many_owned(bytes as u32).await.map_err(|_| Error::Closing)?;
        // The log record is a second copy.
        let in_share = OptionFuture::from(share.map(|share| share.acquire_when_free(2 * bytes as u64))).await;
        Ok(Room { _in_queue: in_queue, _in_share: in_share })
    }

    /// Returns whether the caller must start a worker. There is one only while there are jobs.
    pub fn push(&self, job: Job, room: Room) -> bool {
        let mut waiting = self.waiting.lock();
        waiting.jobs.push_back((job, room));
        !std::mem::replace(&mut waiting.has_worker, true)
    }

    /// Lets the worker go if nothing is queued, and says whether it did.
    pub fn dismiss_if_empty(&self) -> bool {
        let mut waiting = self.waiting.lock();
        waiting.has_worker = !waiting.jobs.is_empty();
        if !waiting.has_worker {
            // Most sketches are idle, and their queues should cost nothing.
            waiting.jobs = VecDeque::new();
        }
        !waiting.has_worker
    }

    /// The change that is first in the queue.
    pub fn take_change(&self) -> Option<(Box<dyn FnOnce() + Send>, Room)> {
        match self.waiting.lock().jobs.pop_front_if(|(job, _)| matches!(job, Job::Change(_)))? {
            (Job::Change(run), room) => Some((run, room)),
            (Job::Insert(_), _) => unreachable!("only a change was taken"),
        }
    }

    /// All inserts up to the first change, with their cost, if there are any and they cost no more than this.
    pub fn take_inserts(&self, max_cost: usize) -> Option<(Vec<InsertJob>, Vec<Room>, usize)> {
        let mut waiting = self.waiting.lock();
        let (mut len, mut cost) = (0, 0);
        while let Some((Job::Insert(job), _)) = waiting.jobs.get(len) {
            (len, cost) = (len + 1, cost + job.insert.cost());
        }
        if len == 0 || cost > max_cost {
            return None;
        }
        let inserts = waiting.jobs.drain(..len).map(|(job, room)| match job {
            Job::Insert(job) => (job, room),
            Job::Change(_) => unreachable!("only inserts were counted"),
        });
        let (jobs, rooms) = inserts.unzip();
        Some((jobs, rooms, cost))
    }
}
