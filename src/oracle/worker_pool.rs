//! Starting and ending [`Worker`]s, so that their limits on memory never add up to more than is allowed.
//!
//! When a container passes its memory limit, Kubernetes ends all of its processes. So the workers must not get it there.

use std::path::PathBuf;
use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::SeqCst;
use std::sync::{Arc, Weak};

use parking_lot::Mutex;
use tokio::sync::{OwnedSemaphorePermit, Semaphore};

use super::Error;
use super::worker::{self, Worker};
use crate::sketch::Batch;

/// The memory limits that a worker can have. It starts with the smallest that may hold its model, and is restarted with
/// the next if it runs out. Most models need only the first.
const LIMITS_MIB: [u32; 3] = [64, 256, 512];
/// A worker holds about this many copies of a model's file while it loads it.
const COPIES_OF_FILE: usize = 4;

pub(super) struct WorkerPool {
    onnx_runtime: Option<PathBuf>,
    /// A permit for each MiB that no worker has.
    memory: Arc<Semaphore>,
    total_mib: u32,
    /// The slots of the workers that have no call, with the longest idle first.
    idle: Mutex<Vec<Weak<WorkerSlot>>>,
    /// The calls that wait for memory. While there are any, a worker ends with its call.
    waiting: AtomicUsize,
}

/// Where one model's worker is kept between its calls. The worker ends when this is dropped.
#[derive(Default)]
pub(super) struct WorkerSlot {
    /// The limit with which the model last ran, or 0. A call holds this lock, so that a model has one worker.
    limit_mib: tokio::sync::Mutex<u32>,
    worker: Mutex<Option<Worker>>,
}

/// A guard that takes a call off the count of waiting ones when it is dropped, as when the call is cancelled.
struct Waiting<'a>(&'a AtomicUsize);

impl Drop for Waiting<'_> {
    fn drop(&mut self) {
        self.0.fetch_sub(1, SeqCst);
    }
}

impl WorkerPool {
    /// However little `total_bytes` is, there is room for one worker of the least size.
    pub fn new(onnx_runtime: Option<PathBuf>, total_bytes: u64) -> Self {
        let total_mib = u32::try_from(total_bytes >> 20).unwrap_or(u32::MAX).max(LIMITS_MIB[0]);
        let memory = Arc::new(Semaphore::new(total_mib as usize));
        Self { onnx_runtime, memory, total_mib, idle: Mutex::default(), waiting: AtomicUsize::new(0) }
    }

    /// Finds out whether ONNX Runtime can be loaded.
    pub async fn check(&self) -> Result<(), Error> {
        self.start(LIMITS_MIB[0]).await.map(drop)
    }

    /// Dropping this future ends the worker.
    pub async fn score(&self, slot: &Arc<WorkerSlot>, file: &[u8], keys: &Batch) -> Result<Vec<f32>, Error> {
        let mut last_limit = slot.limit_mib.lock().await;
        let for_file = ((COPIES_OF_FILE * file.len()) >> 20) as u32;
        let mut limit = if *last_limit > 0 { *last_limit } else { self.limit_above(for_file) };
        loop {
            match self.score_within(limit, slot, file, keys).await {
                Err(error) if worker::lacked_memory(&error) && self.limit_above(limit) > limit => {
                    limit = self.limit_above(limit)
                }
                outcome => return outcome.inspect(|_| *last_limit = limit),
            }
        }
    }

    /// The next larger of [`LIMITS_MIB`], or the largest if there is none. It is never more than the whole pool.
    fn limit_above(&self, mib: u32) -> u32 {
        let [.., greatest] = LIMITS_MIB;
        LIMITS_MIB.into_iter().find(|&limit| limit > mib).unwrap_or(greatest).min(self.total_mib)
    }

    async fn score_within(
        &self,
        limit_mib: u32,
        slot: &Arc<WorkerSlot>,
        file: &[u8],
        keys: &Batch,
    ) -> Result<Vec<f32>, Error> {
        let kept = slot.worker.lock().take().and_then(Worker::if_alive);
        let mut worker = match kept {
            Some(worker) => worker,
            None => self.start(limit_mib).await?.load(file).await?,
        };
        let scores = worker.score(keys).await?;
        self.keep(slot, worker);
        Ok(scores)
    }

    fn keep(&self, slot: &Arc<WorkerSlot>, worker: Worker) {
        let mut idle = self.idle.lock();
        idle.retain(|other| other.strong_count() > 0 && other.as_ptr() != Arc::as_ptr(slot));
        // A call that begins to wait after this check then finds the worker in the list.
        if self.waiting.load(SeqCst) == 0 {
            *slot.worker.lock() = Some(worker);
            idle.push(Arc::downgrade(slot));
        }
    }

    async fn start(&self, limit_mib: u32) -> Result<Worker, Error> {
        Worker::start(self.onnx_runtime.as_deref(), self.reserve(limit_mib).await).await
    }

    /// Ends idle workers until there is room. If that is not enough, it waits for busy ones.
    async fn reserve(&self, mib: u32) -> OwnedSemaphorePermit {
        let _waiting = loop {
            let mut idle = self.idle.lock();
            if let Ok(memory) = self.memory.clone().try_acquire_many_owned(mib) {
                return memory;
            }
            if idle.is_empty() {
                self.waiting.fetch_add(1, SeqCst);
                break Waiting(&self.waiting);
            }
            if let Some(slot) = idle.remove(0).upgrade() {
                slot.worker.lock().take();
            }
        };
        self.memory.clone().acquire_many_owned(mib).await.expect("the semaphore is never closed")
    }
}
