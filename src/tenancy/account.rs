//! What the server has to give, and what each tenant uses of it against its quotas.

use std::collections::{BTreeMap, HashMap};
use std::ops::Bound;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicBool, AtomicU64};
use std::time::{Duration, Instant};

use parking_lot::{Mutex, RwLock};

use super::rate::{Rate, Urgency};
use super::shares::{PoolSizes, Shares};
use crate::budget::{Budget, Permit};
use crate::error::Error;
use crate::resource::{DEFAULT_TENANT, Name, Quota, Quotas, Usage};
use crate::state::MIN_COUNTED_BYTES;
use crate::telemetry::metrics;

/// A tenant's fair share of this is 100,000 at most.
const MAX_SKETCHES: u64 = 200_000;
/// A tenant may hold this many times its memory quota, with the working copies of its merges and imports.
const WORKING_ROOM: u64 = 3;
const RETRY_DELAY: Duration = Duration::from_secs(1);

pub struct Accounts {
    /// Sketches, models, and the working copies that merges and imports need.
    pub memory: Budget,
    pub sketches: Budget,
    pub pools: Shares,
    /// The share of server admins, who belong to no tenant.
    pub admin_shares: Shares,
    by_tenant: RwLock<BTreeMap<String, Arc<Account>>>,
}

pub struct Account {
    pub tenant: String,
    /// False for a tenant that has been deleted, or whose resources were read before its record.
    exists: AtomicBool,
    /// The tenant's part of the server's memory, working copies included.
    pub memory: Budget,
    /// The bytes of its sketches and models alone, which is what its memory quota counts.
    stored: Budget,
    sketches: Budget,
    /// What each of its sketches and models counts for. In a cluster, that includes those of other shards.
    charges: Mutex<HashMap<Name, Charge>>,
    /// Its open streams on all servers of a cluster, and the part of them that is on this server.
    streams: Budget,
    own_streams: Budget,
    rate: Mutex<Option<Rate>>,
    refusals: AtomicU64,
    pub shares: Shares,
    /// Inserts wait while any of this is held, because the tenant's exports keep too many old counters.
    pub brake: Budget,
    /// A sketch depends on its model and its tenant. This lock is shared while a sketch is stored, and held alone
    /// while a model changes or the tenant is deleted.
    pub dependency_lock: RwLock<()>,
}

/// What a sketch or model counts for against the quotas. A successor under the same name shares what stays the same.
#[derive(Clone)]
pub struct Charge {
    memory: Arc<Permit>,
    sketch: Option<Arc<Permit>>,
}

impl Accounts {
    pub fn new(max_memory: u64) -> Self {
        let pools = Shares::of_server(PoolSizes::new(max_memory));
        let accounts = Self {
            memory: Budget::new(max_memory),
            sketches: Budget::new(MAX_SKETCHES),
            admin_shares: pools.for_tenant(),
            pools,
            by_tenant: RwLock::default(),
        };
        accounts.of(DEFAULT_TENANT).open(Quotas::default());
        accounts
    }

    /// The tenant's account, which is made if need be. That does not bring the tenant into existence.
    pub fn of(&self, tenant: &str) -> Arc<Account> {
        if let Some(account) = self.by_tenant.read().get(tenant) {
            return account.clone();
        }
        let streams = Budget::new(u64::MAX);
        let account = Account {
            tenant: tenant.into(),
            exists: false.into(),
            charges: Mutex::default(),
            memory: self.memory.part(u64::MAX),
            stored: Budget::new(u64::MAX),
            sketches: self.sketches.fair_part(),
            own_streams: streams.part(u64::MAX),
            streams,
            rate: Mutex::default(),
            refusals: 0.into(),
            shares: self.pools.for_tenant(),
            brake: Budget::new(0),
            dependency_lock: RwLock::default(),
        };
        self.by_tenant.write().entry(tenant.into()).or_insert_with(|| account.into()).clone()
    }

    pub fn existing(&self, tenant: &str) -> Option<Arc<Account>> {
        self.by_tenant.read().get(tenant).filter(|account| account.exists()).cloned()
    }

    /// Up to `limit` of the tenants that sort after this one.
    pub fn after(&self, tenant: &str, limit: usize) -> Vec<Arc<Account>> {
        let all = self.by_tenant.read();
        let following = all.range::<str, _>((Bound::Excluded(tenant), Bound::Unbounded));
        following
            .filter(|(_, account)| account.exists())
            .take(limit)
            .map(|(_, account)| account.clone())
            .collect()
    }

    pub fn len(&self) -> usize {
        self.by_tenant.read().len()
    }

    /// Drops the accounts of deleted tenants, once nothing refers to them.
    pub fn forget_idle(&self) {
        self.by_tenant.write().retain(|_, account| {
            account.exists()
                || Arc::strong_count(account) > 1
                || account.memory.used() + account.stored.used() > 0
        });
    }
}

impl Account {
    pub fn exists(&self) -> bool {
        self.exists.load(Relaxed)
    }

    /// Makes the tenant exist, with these quotas.
    pub fn open(&self, quotas: Quotas) {
        let limit = |quota| quotas.get(quota).unwrap_or(u64::MAX);
        self.stored.set_limit(limit(Quota::Memory));
        self.sketches.set_limit(limit(Quota::Sketches));
        self.streams.set_limit(limit(Quota::Streams));
        // A tenant admin must not be able to refill the bucket by making tokens.
        let mut rate = self.rate.lock();
        if rate.as_ref().map(Rate::per_second) != quotas.get(Quota::KeysPerSecond) {
            *rate = quotas.get(Quota::KeysPerSecond).map(|per_second| Rate::new(per_second, Instant::now()));
        }
        self.exists.store(true, Relaxed);
    }

    pub fn close(&self) {
        self.exists.store(false, Relaxed);
    }

    pub fn usage(&self) -> Usage {
        let [memory_bytes, sketches, streams] =
            [&self.stored, &self.sketches, &self.streams].map(Budget::used);
        Usage { memory_bytes, sketches, streams, refusals: self.refusals.load(Relaxed) }
    }

    /// Whether nine tenths of the quota are used.
    pub fn is_near(&self, quota: Quota) -> bool {
        self.budget(quota).is_some_and(|budget| budget.used() > 0 && budget.free() <= budget.limit() / 10)
    }

    fn budget(&self, quota: Quota) -> Option<&Budget> {
        match quota {
            Quota::Memory => Some(&self.stored),
            Quota::Sketches => Some(&self.sketches),
            Quota::Streams => Some(&self.streams),
            Quota::KeysPerSecond => None,
        }
    }

    fn refuse(&self, quota: Quota, limit: u64, wanted: u64, retry_after: Option<Duration>) -> Error {
        self.refusals.fetch_add(1, Relaxed);
        metrics().refused(quota);
        Error::Quota { quota, limit, used: self.budget(quota).map_or(0, Budget::used), wanted, retry_after }
    }

    /// Room for a sketch or a model that is being made, whether or not it will be stored.
    pub fn acquire_memory(&self, bytes: u64) -> Result<Permit, Error> {
        // What is already stored may still be merged into or replaced, even if the quota has since been lowered.
        let most = self.stored.limit().max(self.stored.used());
        self.memory.set_limit(most.max(MIN_COUNTED_BYTES).saturating_mul(WORKING_ROOM));
        if bytes > most {
            return Err(self.refuse(Quota::Memory, self.stored.limit(), bytes, None));
        }
        let counted = bytes.max(MIN_COUNTED_BYTES);
        self.memory.acquire(counted).ok_or_else(|| match self.memory.free() >= counted {
            true => Error::OutOfMemory { wanted: counted },
            // The tenant's other merges and imports will end, so a retry may succeed.
            false => self.refuse(Quota::Memory, self.stored.limit(), bytes, Some(RETRY_DELAY)),
        })
    }

    /// Checks that the quotas allow a sketch or model of this size under this name, in place of any that is there.
    /// The room is held until the charge is dropped, or for good once it is given to [`Account::set_charge`].
    pub fn charge(&self, name: &Name, bytes: u64) -> Result<Charge, Error> {
        if !self.exists() {
            return Err(Error::NotFound(name.of_its_tenant()));
        }
        let former = self.charges.lock().get(name).cloned();
        let sketch = match &former {
            Some(former) => former.sketch.clone(),
            None if name.is_sketch() => Some(self.count_sketch()?.into()),
            None => None,
        };
        let memory = match former.map(|former| former.memory) {
            Some(former) if former.amount() == bytes => former,
            former => {
                let permit =
                    self.stored.acquire_in_place_of(bytes, former.map_or(0, |former| former.amount()));
                permit.ok_or_else(|| self.refuse(Quota::Memory, self.stored.limit(), bytes, None))?.into()
            }
        };
        Ok(Charge { memory, sketch })
    }

    fn count_sketch(&self) -> Result<Permit, Error> {
        self.sketches.acquire(1).ok_or_else(|| match self.sketches.free() {
            0 => self.refuse(Quota::Sketches, self.sketches.limit(), 1, None),
            _ => Error::TooManySketches(self.sketches.used()),
        })
    }

    /// Records what a name counts for from now on, which with `None` is nothing.
    pub fn set_charge(&self, name: &Name, charge: Option<Charge>) {
        match charge {
            Some(charge) => self.charges.lock().insert(name.clone(), charge),
            None => self.charges.lock().remove(name),
        };
    }

    /// Like [`Account::set_charge`], for what is stored already. It counts even if a quota has since been lowered.
    pub fn charge_anyway(&self, name: &Name, bytes: Option<u64>) {
        let charge = bytes.map(|bytes| Charge {
            memory: self.stored.overdraw(bytes).into(),
            sketch: name.is_sketch().then(|| self.sketches.overdraw(1).into()),
        });
        self.set_charge(name, charge);
    }

    /// Trying a model and laying out a sketch each take a core for a while.
    pub fn begin_preparation(&self) -> Result<Permit, Error> {
        self.shares.preparations.acquire(1).ok_or(Error::Overloaded("models and samples being tried"))
    }

    pub fn open_stream(&self) -> Result<Permit, Error> {
        let limit = self.streams.limit();
        self.own_streams
            .acquire(1)
            .ok_or_else(|| self.refuse(Quota::Streams, limit, 1, (limit > 0).then_some(RETRY_DELAY)))
    }

    /// For the other servers of a cluster: the keys since the last call, and the open streams, if quotas limit them.
    pub fn take_own_use(&self) -> (u64, u64) {
        let streams = if self.streams.limit() < u64::MAX { self.own_streams.used() } else { 0 };
        (self.rate.lock().as_mut().map_or(0, Rate::take_spent), streams)
    }

    /// Counts what another server has reported. The streams count until the permit is dropped.
    pub fn add_use(&self, keys: u64, streams: u64) -> Permit {
        if let Some(rate) = &mut *self.rate.lock() {
            rate.debit(keys, Instant::now());
        }
        self.streams.overdraw(streams)
    }

    /// Waits while [`Account::brake`] is held. That ends once the exports have moved to disk.
    pub async fn wait_for_brake(&self) {
        while self.brake.used() > 0 {
            tokio::time::sleep(Duration::from_millis(2)).await;
        }
    }

    /// Takes keys from the rate quota. Over the rate a single call is refused, and a batch of a stream is slowed down.
    pub async fn spend_keys(&self, keys: usize, urgency: Urgency) -> Result<(), Error> {
        let spend = || {
            let mut rate = self.rate.lock();
            let rate = rate.as_mut()?;
            Some((rate.spend(keys, urgency, Instant::now()).err()?, rate.per_second()))
        };
        while let Some((delay, limit)) = spend() {
            if urgency == Urgency::Call {
                return Err(self.refuse(Quota::KeysPerSecond, limit, keys as u64, Some(delay)));
            }
            // The quota may be raised meanwhile.
            tokio::time::sleep(delay.min(RETRY_DELAY)).await;
        }
        Ok(())
    }
}
