//! Sharing the memory for connections.
//!
//! Whose a connection is shows only with its first call, so a new one can be neither refused nor kept waiting. Instead
//! another is closed when there are too many. Tenants together may fill seven eighths of the pool. Past that, the tenant
//! with the most loses a connection, an idle one if it has any. The last eighth is for strangers, who have made no
//! call yet or only health checks, and of whom the one that was heard longest ago goes first.

use std::cmp::Reverse;
use std::collections::HashMap;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicU32, AtomicU64};
use std::time::Instant;

use parking_lot::Mutex;
use tokio_util::sync::CancellationToken;

use crate::budget::{Budget, Permit};
use crate::error::Error;
use crate::telemetry::metrics;

/// What a connection's buffers and state take.
const CONNECTION_BYTES: u64 = 32 << 10;
/// A wide connection may be sent long frames, which cost fewer system calls but leave it with a large buffer.
const WIDE_BYTES: u64 = 512 << 10;

pub struct Connections {
    /// What the metrics call this pool.
    name: &'static str,
    all: Budget,
    claimed: Budget,
    /// The number of wide connections.
    wide: Budget,
    /// What each counts for at least.
    min_bytes: u64,
    next_id: AtomicU64,
    open: Mutex<HashMap<u64, Entry>>,
    epoch: Instant,
    hang_up_all: CancellationToken,
}

struct Entry {
    room: Permit,
    /// A tenant, or the empty name for server admins.
    owner: Option<Arc<str>>,
    activity: Arc<Activity>,
}

struct Activity {
    calls: AtomicU32,
    /// When it came or its last call ended, in microseconds since the table's epoch.
    last_heard: AtomicU64,
    hang_up: CancellationToken,
}

/// One connection's place in the table, which it leaves when this is dropped.
pub struct Seat {
    table: Arc<Connections>,
    id: u64,
    activity: Arc<Activity>,
    wide: Option<Permit>,
}

impl Connections {
    /// `most` is how many the limit on open files allows. Cancelling `hang_up_all` closes them all.
    pub fn new(name: &'static str, bytes: u64, most: u64, hang_up_all: CancellationToken) -> Arc<Self> {
        let all = Budget::new(bytes);
        Arc::new(Self {
            name,
            claimed: all.part(bytes / 8 * 7),
            wide: Budget::new(bytes / 8 / WIDE_BYTES),
            all,
            min_bytes: CONNECTION_BYTES.max(bytes / most.max(1)),
            next_id: 0.into(),
            open: Mutex::default(),
            epoch: Instant::now(),
            hang_up_all,
        })
    }

    fn now(&self) -> u64 {
        self.epoch.elapsed().as_micros() as u64
    }

    /// Seats a stranger.
    pub fn seat(self: &Arc<Self>) -> Seat {
        let (id, wide) = (self.next_id.fetch_add(1, Relaxed), self.wide.acquire(1));
        let hang_up = self.hang_up_all.child_token();
        let activity = Arc::new(Activity { calls: 0.into(), last_heard: self.now().into(), hang_up });
        let room = self.all.overdraw(self.min_bytes.max(if wide.is_some() { WIDE_BYTES } else { 0 }));
        let mut open = self.open.lock();
        while self.all.used() > self.all.limit()
            && let Some(victim) = longest_silent_stranger(&open)
        {
            evict(&mut open, victim);
        }
        open.insert(id, Entry { room, owner: None, activity: activity.clone() });
        self.report();
        Seat { table: self.clone(), id, activity, wide }
    }

    fn report(&self) {
        metrics().set_pool(self.name, self.all.used(), self.all.limit());
    }
}

fn evict(open: &mut HashMap<u64, Entry>, id: u64) {
    if let Some(entry) = open.remove(&id) {
        entry.activity.hang_up.cancel();
        metrics().evicted();
    }
}

fn longest_silent_stranger(open: &HashMap<u64, Entry>) -> Option<u64> {
    let strangers = open.iter().filter(|(_, entry)| entry.owner.is_none());
    strangers.min_by_key(|(id, entry)| (entry.activity.last_heard.load(Relaxed), **id)).map(|(&id, _)| id)
}

/// The connection to close so that `claimant` can have one more. There is none if the claimant has the most itself, and
/// all of its connections are busy.
fn least_deserving(open: &HashMap<u64, Entry>, claimant: &str) -> Option<u64> {
    let mut counts: HashMap<&str, usize> = HashMap::from([(claimant, 1)]);
    open.values()
        .filter_map(|entry| entry.owner.as_deref())
        .for_each(|owner| *counts.entry(owner).or_default() += 1);
    let (greediest, _) = counts.into_iter().max_by_key(|&(owner, count)| (count, owner == claimant))?;
    let its_own = || open.iter().filter(|(_, entry)| entry.owner.as_deref() == Some(greediest));
    let idle = its_own().filter(|(_, entry)| entry.activity.calls.load(Relaxed) == 0);
    let longest_idle = idle.min_by_key(|(id, entry)| (entry.activity.last_heard.load(Relaxed), **id));
    let newest = || its_own().min_by_key(|(id, _)| Reverse(**id)).filter(|_| greediest != claimant);
    longest_idle.or_else(newest).map(|(&id, _)| id)
}

impl Seat {
    pub fn is_wide(&self) -> bool {
        self.wide.is_some()
    }

    /// Cancelling it closes the connection.
    pub fn hang_up(&self) -> &CancellationToken {
        &self.activity.hang_up
    }

    /// Charges a stranger's connection to this owner from now on.
    pub(super) fn claim(&self, owner: &str) -> Result<(), Error> {
        let (table, full) = (&self.table, Error::Overloaded("connections"));
        let mut open = table.open.lock();
        let bytes = open.get(&self.id).ok_or(full.clone())?.room.amount();
        while table.claimed.free() < bytes {
            let victim = least_deserving(&open, owner).ok_or(full.clone())?;
            evict(&mut open, victim);
        }
        let entry = open.get_mut(&self.id).ok_or(full)?;
        (entry.room, entry.owner) = (table.claimed.overdraw(bytes), Some(owner.into()));
        Ok(())
    }

    pub(super) fn begin_call(&self) {
        self.activity.calls.fetch_add(1, Relaxed);
    }

    pub(super) fn end_call(&self) {
        self.activity.last_heard.store(self.table.now(), Relaxed);
        self.activity.calls.fetch_sub(1, Relaxed);
    }
}

impl Drop for Seat {
    fn drop(&mut self) {
        self.table.open.lock().remove(&self.id);
        self.table.report();
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// It has room for 64 connections, of which tenants get 56.
    fn table() -> Arc<Connections> {
        Connections::new("test", 64 * CONNECTION_BYTES, u64::MAX, CancellationToken::new())
    }

    fn claimed(table: &Arc<Connections>, owner: &str, is_busy: bool) -> Result<Seat, Error> {
        let seat = table.seat();
        seat.claim(owner)?;
        if is_busy {
            seat.begin_call();
        }
        Ok(seat)
    }

    fn closed(seats: &[Seat]) -> Vec<usize> {
        (0..seats.len()).filter(|&index| seats[index].hang_up().is_cancelled()).collect()
    }

    #[test]
    fn strangers_push_out_only_the_oldest_strangers() {
        let table = table();
        let tenants: Vec<_> = (0..56).map(|_| claimed(&table, "a", false).unwrap()).collect();
        let strangers: Vec<_> = (0..11).map(|_| table.seat()).collect();
        assert_eq!((closed(&tenants), closed(&strangers)), (vec![], vec![0, 1, 2]));
        drop((tenants, strangers));
        assert_eq!(table.all.used(), 0);
    }

    #[test]
    fn the_tenant_with_the_most_gives_up_idle_connections_first_and_busy_ones_only_to_others() {
        let table = table();
        let modest = [claimed(&table, "modest", false).unwrap()];
        let greedy: Vec<_> = (0..56).map(|index| claimed(&table, "greedy", index != 7).unwrap()).collect();
        assert_eq!(closed(&greedy), [7]);
        assert_eq!(claimed(&table, "greedy", true).err(), Some(Error::Overloaded("connections")));
        let _newcomer = claimed(&table, "modest", true).unwrap();
        assert_eq!((closed(&greedy), closed(&modest)), (vec![7, 55], vec![]));
    }
}
