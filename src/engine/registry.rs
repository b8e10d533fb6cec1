//! Everything that a server holds, by name. Commit logs change it through [`Registry::apply`].

use std::collections::BTreeMap;
use std::io::{self, Read};
use std::ops::Bound;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicBool, AtomicUsize};
use std::time::SystemTime;

use parking_lot::RwLock;

use super::erasure::Erasures;
use super::slot::Slot;
use crate::error::Error;
use crate::format::Format;
use crate::resource::{DEFAULT_TENANT, Name};
use crate::sketch::{self, Millis};
use crate::state::backup::Section;
use crate::state::{
    self, Applied, Command, MIN_COUNTED_BYTES, Mutation, Position, SharedSketch, State, StoredModel, snapshot,
};
use crate::tenancy::{Accounts, Tokens};

pub type Clock = Arc<dyn Fn() -> SystemTime + Send + Sync>;

pub struct Registry {
    slots: RwLock<BTreeMap<Name, Arc<Slot>>>,
    pub accounts: Accounts,
    pub tokens: Tokens,
    pub erasures: Erasures,
    clock: Clock,
    /// Shared while a record is applied. Holding it alone stops all resources at one moment, as a backup needs.
    apply_barrier: RwLock<()>,
    /// The records in all dedup tables, as of the last sweep.
    pub remembered_requests: AtomicUsize,
    is_closing: AtomicBool,
}

impl Registry {
    pub fn new(max_memory: u64, clock: Clock) -> Arc<Self> {
        Arc::new(Self {
            slots: RwLock::default(),
            accounts: Accounts::new(max_memory),
            tokens: Tokens::default(),
            erasures: Erasures::default(),
            clock,
            apply_barrier: RwLock::default(),
            remembered_requests: 0.into(),
            is_closing: false.into(),
        })
    }

    pub fn now(&self) -> Millis {
        sketch::millis((self.clock)())
    }

    /// From now on writes are refused.
    pub fn close(&self) {
        self.is_closing.store(true, Relaxed);
    }

    pub fn is_closing(&self) -> bool {
        self.is_closing.load(Relaxed)
    }

    pub fn slot(&self, name: &Name) -> Result<Arc<Slot>, Error> {
        self.slots.read().get(name).cloned().ok_or_else(|| Error::NotFound(name.clone()))
    }

    pub fn slot_or_new(&self, name: &Name) -> Arc<Slot> {
        if let Some(slot) = self.slots.read().get(name) {
            return slot.clone();
        }
        let slot = Slot::new(name.clone(), self.accounts.of(name.tenant()));
        self.slots.write().entry(name.clone()).or_insert_with(|| slot.into()).clone()
    }

    /// Like [`Registry::slot_or_new`], for a caller's request. A new name is refused if its tenant has no room for it.
    pub(super) fn slot_to_fill(&self, name: &Name) -> Result<Arc<Slot>, Error> {
        if self.slot(name).is_err()
            && !self.accounts.of(name.tenant()).shares.dedup.has_room(MIN_COUNTED_BYTES)
        {
            return Err(Error::Overloaded("remembered request ids"));
        }
        Ok(self.slot_or_new(name))
    }

    /// In the order of their names.
    pub fn slots(&self) -> Vec<Arc<Slot>> {
        self.slots.read().values().cloned().collect()
    }

    /// Gives `visit` the tenant's slots whose stored names sort after `after`, while the map is locked. A tenant's
    /// own record sorts first, then its sketches, and then its models.
    pub fn scan<T>(
        &self,
        tenant: &str,
        after: &str,
        visit: impl FnOnce(&mut dyn Iterator<Item = &Arc<Slot>>) -> T,
    ) -> T {
        let slots = self.slots.read();
        let following = slots.range::<str, _>((Bound::Excluded(after), Bound::Unbounded));
        visit(&mut following.map(|(_, slot)| slot).take_while(|slot| slot.name.tenant() == tenant))
    }

    /// Drops those of these slots that hold nothing and that nobody is using.
    pub(super) fn drop_if_blank(&self, names: &[Name]) {
        let mut slots = self.slots.write();
        for name in names {
            // Nobody can get hold of a slot while the map is locked.
            if slots
                .get(name)
                .is_some_and(|slot| Arc::strong_count(slot) == 1 && slot.state.lock().is_blank())
            {
                slots.remove(name);
            }
        }
    }

    pub fn sketch(&self, name: &Name) -> Result<Arc<SharedSketch>, Error> {
        self.sketch_at(name, self.now())
    }

    pub(super) fn sketch_at(&self, name: &Name, now: Millis) -> Result<Arc<SharedSketch>, Error> {
        let slots = self.slots.read();
        let slot = slots.get(name).ok_or_else(|| Error::NotFound(name.clone()))?;
        Ok(slot.state.lock().sketch(name, now)?.shared.clone())
    }

    pub fn model(&self, name: &Name) -> Result<Arc<StoredModel>, Error> {
        self.slot(name)?.state.lock().model(name)
    }

    /// Applies a logged mutation with [`state::apply`].
    pub fn apply(&self, slot: &Slot, position: Position, mutation: Mutation<'_>) -> Result<Applied, Error> {
        let keeps_cost =
            matches!(mutation, Mutation { command: Command::Insert { cursor: None, .. }, idempotency: None });
        let forgets = matches!(mutation.command, Command::Forget(_));
        let barrier = self.apply_barrier.read();
        let mut applied = state::apply(&slot.state, &slot.name, position, mutation)?;
        drop(barrier);
        applied.former = None;
        if forgets {
            self.erasures.add([slot.name.clone()]);
        }
        if !keeps_cost {
            slot.recount();
        }
        self.put_tenant_into_effect(slot);
        Ok(applied)
    }

    /// Whether [`Registry::apply`] would have to wait for a backup.
    pub(super) fn is_being_captured(&self) -> bool {
        self.apply_barrier.is_locked_exclusive()
    }

    /// Makes the slot's state that of a snapshot.
    pub fn restore(&self, slot: &Slot, position: Position, input: &mut dyn Read) -> io::Result<()> {
        let state = snapshot::read(&slot.name, input, &slot.account.memory)?;
        self.replace(slot, State { position, ..state });
        Ok(())
    }

    pub fn replace(&self, slot: &Slot, state: State) {
        let barrier = self.apply_barrier.read();
        let former = std::mem::replace(&mut *slot.state.lock(), state);
        drop(barrier);
        drop(former);
        slot.recount();
        self.put_tenant_into_effect(slot);
    }

    /// If the slot is a tenant's, makes its quotas and its tokens those of its record.
    pub fn put_tenant_into_effect(&self, slot: &Slot) {
        if !slot.name.is_tenant() {
            return;
        }
        let state = slot.state.lock();
        if state.is_vacant() && slot.name.tenant() != DEFAULT_TENANT {
            slot.account.close();
        } else {
            slot.account.open(state.any_tenant().map(|record| record.quotas()).unwrap_or_default());
        }
        let tokens: Vec<_> = state.tokens().iter().map(|token| (token.token_hash(), token.role())).collect();
        self.tokens.replace(Some(&slot.account), &tokens);
    }

    /// The wanted resources, all as of one moment.
    pub fn capture(&self, format: Format, is_wanted: impl Fn(&Name) -> bool) -> Section {
        let mut section = Section::new(format);
        let _barrier = self.apply_barrier.write();
        for slot in self.slots().iter().filter(|slot| is_wanted(&slot.name)) {
            section.add(&slot.name, &slot.state);
        }
        section
    }
}
