//! One queue of writes for each sketch, worked off by a thread only while there are any.
//!
//! So a sketch's writes are in order, and a busy sketch holds up no other.

use std::collections::VecDeque;
use std::sync::Arc;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;

use futures_util::FutureExt;
use parking_lot::Mutex;
use tokio::sync::{OwnedSemaphorePermit, Semaphore, oneshot};

use super::change::ChangeJob;
use super::history::{self, Receipt};
use super::insert::InsertJob;
use super::state::State;
use super::{Account, Accounts, Engine, Error, Reservation};
use crate::resource::Name;

/// Writers to a sketch wait while this much is queued for it.
const MAX_LANE_BYTES: usize = 8 << 20;
/// Counted for each job on top of its keys.
const JOB_BYTES: usize = 512;
/// A thread is given back after this many rounds, in case other lanes wait for one.
const MAX_ROUNDS: usize = 64;

pub struct Lane {
    pub name: Name,
    pub account: Arc<Account>,
    /// Only ever held briefly.
    pub state: Mutex<State>,
    /// Held from checking a write until it is applied. With it, the state includes all that is logged.
    pub turn: Mutex<()>,
    /// Since the server started.
    pub inserted_keys: AtomicU64,
    queue: Mutex<Queue>,
    room: Arc<Semaphore>,
}

#[derive(Default)]
struct Queue {
    jobs: VecDeque<(Job, Place)>,
    is_running: bool,
}

/// A job's share of the limits on what is queued.
type Place = (OwnedSemaphorePermit, Reservation);

pub enum Job {
    Insert(InsertJob),
    Change(Box<ChangeJob>),
}

pub type Reply<T> = oneshot::Sender<Result<T, Error>>;

impl Lane {
    pub fn new(name: Name, state: State, accounts: &Accounts) -> Arc<Self> {
        let room = Arc::new(Semaphore::new(MAX_LANE_BYTES));
        Arc::new(Self {
            account: accounts.of(name.tenant()),
            name,
            state: Mutex::new(state),
            turn: Mutex::default(),
            inserted_keys: 0.into(),
            queue: Mutex::default(),
            room,
        })
    }

    /// The next change, or all the inserts before it. `None` ends the lane's run.
    fn next_round(&self) -> Option<Vec<(Job, Place)>> {
        let mut queue = self.queue.lock();
        queue.is_running = !queue.jobs.is_empty();
        let inserts = queue.jobs.iter().take_while(|(job, _)| matches!(job, Job::Insert(_))).count();
        queue.is_running.then(|| queue.jobs.drain(..inserts.max(1)).collect())
    }
}

impl Engine {
    /// Waits for room and queues the job, which from then on is done whatever becomes of the caller.
    pub(super) async fn submit<T, F: FnOnce(Reply<T>) -> Job>(
        self: &Arc<Self>,
        lane: Arc<Lane>,
        bytes: usize,
        job: F,
    ) -> Result<impl Future<Output = Result<T, Error>> + Unpin + use<T, F>, Error> {
        let bytes = (bytes + JOB_BYTES).min(MAX_LANE_BYTES);
        let in_lane = lane.room.clone().acquire_many_owned(bytes as u32).await.map_err(|_| Error::Closing)?;
        // A flood of writes must not keep the token that sends them from being revoked.
        let charged = if lane.name.is_tenant() { 0 } else { bytes as u64 };
        let in_server =
            lane.account.shares.queued.reserve(charged).ok_or(Error::Overloaded("queued writes"))?;
        let (reply, outcome) = oneshot::channel();
        let mut queue = lane.queue.lock();
        queue.jobs.push_back((job(reply), (in_lane, in_server)));
        if !std::mem::replace(&mut queue.is_running, true) {
            drop(queue);
            self.clone().run_lane(lane);
        }
        Ok(outcome.map(|outcome| outcome.unwrap_or(Err(Error::Closing))))
    }

    fn run_lane(self: Arc<Self>, lane: Arc<Lane>) {
        tokio::task::spawn_blocking(move || {
            let _stop_on_panic = AbortOnPanic;
            for _ in 0..MAX_ROUNDS {
                let Some(round) = lane.next_round() else { return };
                let (jobs, _places): (Vec<_>, Vec<_>) = round.into_iter().unzip();
                let _turn = lane.turn.lock();
                // Dropping a job tells its caller that the server is closing.
                if self.is_closing.load(Relaxed) {
                    continue;
                }
                let mut inserts = Vec::with_capacity(jobs.len());
                for job in jobs {
                    match job {
                        Job::Insert(insert) => inserts.push(insert),
                        Job::Change(change) => self.run_change(&lane, *change),
                    }
                }
                if !inserts.is_empty() {
                    self.run_inserts(&lane, inserts);
                }
            }
            self.run_lane(lane);
        });
    }

    /// Whether a request repeats `last`. A new id is refused when the server cannot remember any more.
    pub(super) fn is_repeat(
        &self,
        lane: &Lane,
        receipt: &Receipt,
        last: Option<&Receipt>,
    ) -> Result<bool, Error> {
        let is_full = self.remembered_requests.load(Relaxed) >= history::MAX_PER_SERVER
            || lane.account.remembered_requests.load(Relaxed) >= lane.account.max_remembered_requests;
        // A tenant that has used them up must still be able to revoke a token.
        if last.is_none() && is_full && !lane.name.is_tenant() {
            return Err(Error::Overloaded("remembered request ids"));
        }
        receipt.repeats(last)
    }
}

/// A panic between logging and applying would leave memory behind the log. A restart puts that right.
struct AbortOnPanic;

impl Drop for AbortOnPanic {
    fn drop(&mut self) {
        if std::thread::panicking() {
            std::process::abort();
        }
    }
}
