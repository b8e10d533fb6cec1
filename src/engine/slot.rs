//! One name's state and write queue, and what they cost its tenant.

use std::sync::Arc;
use std::sync::atomic::AtomicU64;

use parking_lot::Mutex;

use super::queue::WriteQueue;
use crate::budget::Permit;
use crate::error::Error;
use crate::resource::Name;
use crate::sketch::Millis;
use crate::state::{MIN_COUNTED_BYTES, State, StoredSketch, cursors, dedup};
use crate::tenancy::Account;

/// One name's state and write queue. It outlives its resource for as long as request ids are remembered.
pub struct Slot {
    pub name: Name,
    pub account: Arc<Account>,
    /// This lock is only ever held briefly.
    pub state: Mutex<State>,
    /// The writer lock, held from checking a write until it has been applied. While it is held on a single server,
    /// every logged record of this resource has been applied.
    pub writer: Mutex<()>,
    /// The keys inserted since the server started.
    pub inserted_keys: AtomicU64,
    pub(super) queue: WriteQueue,
    cost: Mutex<Cost>,
}

/// What the slot holds beside its resource.
struct Cost {
    dedup: Permit,
    /// The slot itself, while it has no resource that counts for it.
    vacancy: Option<Permit>,
    /// The sketch's cursors, and a long name while it has a resource.
    extras: Permit,
}

/// A name is held up to this many times, as during a checkpoint.
const COPIES_OF_NAME: u64 = 4;
/// A stored name of up to this length is a part of what every sketch counts for.
const FREE_NAME_BYTES: u64 = 192;

impl Slot {
    pub(super) fn new(name: Name, account: Arc<Account>) -> Self {
        let cost = Cost {
            dedup: account.shares.dedup.empty_permit(),
            vacancy: None,
            extras: account.memory.empty_permit(),
        }
        .into();
        let (state, writer, inserted_keys) = Default::default();
        let slot = Self { name, account, state, writer, inserted_keys, queue: WriteQueue::new(), cost };
        slot.recount();
        slot
    }

    /// Charges the tenant for what the state now holds. It must be called whenever a name is vacated or filled, or its
    /// dedup table or its cursors change.
    pub fn recount(&self) {
        let Account { shares, memory, .. } = &*self.account;
        let (state, mut cost) = (self.state.lock(), self.cost.lock());
        cost.dedup.resize(state.dedup.len() as u64 * dedup::RECORD_BYTES);
        let name_bytes = COPIES_OF_NAME * (self.name.as_str().len() as u64).saturating_sub(FREE_NAME_BYTES);
        let cursor_bytes = state.cursors.len() as u64 * cursors::CURSOR_BYTES;
        cost.extras.resize(if state.resource.is_some() { name_bytes + cursor_bytes } else { 0 });
        if state.resource.is_some() {
            cost.vacancy = None;
        } else if cost.vacancy.is_none() {
            // A sketch's end cannot be refused. If its share is full, the name keeps a little of the sketch's memory.
            let bytes = MIN_COUNTED_BYTES + name_bytes;
            cost.vacancy = Some(shares.dedup.acquire(bytes).unwrap_or_else(|| memory.overdraw(bytes)));
        }
    }

    /// Checks that the tenant has room for one more record here, after `unapplied` others.
    pub(super) fn check_room_to_remember(&self, unapplied: usize) -> Result<(), Error> {
        let has_room = self.account.shares.dedup.has_room((unapplied as u64 + 1) * dedup::RECORD_BYTES);
        // A full table forgets a record for each that it takes.
        let fits = has_room || self.state.lock().dedup.len() == dedup::MAX_PER_SKETCH;
        fits.then_some(()).ok_or(Error::Overloaded("remembered request ids"))
    }

    /// The sketch, if it may be served.
    pub fn sketch(&self, now: Millis) -> Result<StoredSketch, Error> {
        self.state.lock().sketch(&self.name, now).cloned()
    }
}
