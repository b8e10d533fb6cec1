//! What the server has to give, and what each tenant uses of it against its quotas.

use std::collections::BTreeMap;
use std::ops::Bound;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicBool, AtomicU64, AtomicUsize};
use std::time::{Duration, Instant};

use parking_lot::{Mutex, RwLock};

use super::rate::{Rate, Urgency};
use super::{Budget, Error, MAX_SKETCHES, Reservation, history};
use crate::resource::{DEFAULT_TENANT, Quota, Quotas, Usage};
use crate::telemetry::metrics;

/// A tenant may hold this many times its memory quota, with the working copies of its merges and imports.
const WORKING_ROOM: u64 = 3;
const RETRY_DELAY: Duration = Duration::from_secs(1);

/// What all callers draw on for as long as a call lasts.
pub struct Shares {
    /// The bytes of messages and replies.
    pub in_flight: Budget,
    /// The bytes of inserts that wait for their lanes.
    pub queued: Budget,
    /// Models on trial and sketches being laid out.
    pub preparations: Budget,
    /// Exports and backups, each of which makes its sketches keep their old counters.
    pub downloads: Budget,
    pub watchers: Budget,
}

impl Shares {
    fn of_server() -> Self {
        let [in_flight, queued, preparations, downloads, watchers] =
            [128 << 20, 64 << 20, 8, 8, 256].map(Budget::new);
        Self { in_flight, queued, preparations, downloads, watchers }
    }

    fn one_in(&self, parts: u64) -> Self {
        let [in_flight, queued, preparations, downloads, watchers] =
            [&self.in_flight, &self.queued, &self.preparations, &self.downloads, &self.watchers]
                .map(|whole| whole.part(whole.limit() / parts));
        Self { in_flight, queued, preparations, downloads, watchers }
    }
}

pub struct Accounts {
    /// Sketches, models, and the working copies that merges and imports need.
    pub memory: Budget,
    pub sketches: Budget,
    pub shares: Shares,
    by_tenant: RwLock<BTreeMap<String, Arc<Account>>>,
}

pub struct Account {
    /// False for one that only has leftovers, or that has just been deleted.
    exists: AtomicBool,
    /// Its part of the server's memory, working copies included.
    held: Budget,
    /// Only its sketches and models, which is what its quota counts.
    stored: Budget,
    sketches: Budget,
    /// Those on all servers of a cluster, and the part that is here.
    streams: Budget,
    own_streams: Budget,
    rate: Mutex<Option<Rate>>,
    refusals: AtomicU64,
    pub shares: Shares,
    /// As of the last sweep, and the most that there may be.
    pub remembered_requests: AtomicUsize,
    pub max_remembered_requests: usize,
    /// Shared while a sketch is put in place, and held alone while a model changes or the tenant is deleted.
    pub pins: RwLock<()>,
}

/// What a stored sketch or model counts for against the quotas. Its successor under the same name takes over all
/// that stays the same.
#[derive(Clone)]
pub struct Charge {
    memory: Arc<Reservation>,
    sketch: Option<Arc<Reservation>>,
}

impl Charge {
    pub fn nothing() -> Self {
        Self { memory: Budget::new(0).overdraw(0).into(), sketch: None }
    }
}

impl Accounts {
    pub fn new(max_memory: u64) -> Self {
        let accounts = Self {
            memory: Budget::new(max_memory),
            sketches: Budget::new(MAX_SKETCHES),
            shares: Shares::of_server(),
            by_tenant: RwLock::default(),
        };
        accounts.of(DEFAULT_TENANT).open(Quotas::default());
        accounts
    }

    /// Made if need be, without bringing the tenant into existence.
    pub fn of(&self, tenant: &str) -> Arc<Account> {
        if let Some(account) = self.by_tenant.read().get(tenant) {
            return account.clone();
        }
        // No one tenant may take all that the server shares out, unless it is the one that is there for a sole user.
        let parts = if tenant == DEFAULT_TENANT { 1 } else { 2 };
        let streams = Budget::new(u64::MAX);
        let account = Account {
            exists: false.into(),
            held: self.memory.part(u64::MAX),
            stored: Budget::new(u64::MAX),
            sketches: self.sketches.part(u64::MAX),
            own_streams: streams.part(u64::MAX),
            streams,
            rate: Mutex::default(),
            refusals: 0.into(),
            shares: self.shares.one_in(parts),
            remembered_requests: 0.into(),
            max_remembered_requests: history::MAX_PER_SERVER / parts as usize,
            pins: RwLock::default(),
        };
        self.by_tenant.write().entry(tenant.into()).or_insert_with(|| account.into()).clone()
    }

    pub fn existing(&self, tenant: &str) -> Option<Arc<Account>> {
        self.by_tenant.read().get(tenant).filter(|account| account.exists()).cloned()
    }

    /// Up to `limit` of the tenants that sort after this one.
    pub fn after(&self, tenant: &str, limit: usize) -> Vec<(String, Arc<Account>)> {
        let all = self.by_tenant.read();
        let following = all.range::<str, _>((Bound::Excluded(tenant), Bound::Unbounded));
        following
            .filter(|(_, account)| account.exists())
            .take(limit)
            .map(|(name, account)| (name.clone(), account.clone()))
            .collect()
    }

    pub fn len(&self) -> usize {
        self.by_tenant.read().len()
    }

    /// Those of deleted tenants, once nothing refers to them.
    pub fn forget_idle(&self) {
        self.by_tenant.write().retain(|_, account| {
            account.exists() || Arc::strong_count(account) > 1 || account.held.used() > 0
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

    /// Whether nine tenths of it are used.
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
    pub fn hold(&self, bytes: u64) -> Result<Reservation, Error> {
        // What is already stored may still be merged into or replaced, even if the quota has since been lowered.
        let most = self.stored.limit().max(self.stored.used());
        self.held.set_limit(most.saturating_mul(WORKING_ROOM));
        if bytes > most {
            return Err(self.refuse(Quota::Memory, self.stored.limit(), bytes, None));
        }
        self.held.reserve(bytes).ok_or_else(|| match self.held.free() >= bytes {
            true => Error::OutOfMemory { wanted: bytes },
            // Its other merges and imports will end.
            false => self.refuse(Quota::Memory, self.stored.limit(), bytes, Some(RETRY_DELAY)),
        })
    }

    /// For what exists already, and so cannot be refused.
    pub fn hold_anyway(&self, bytes: u64) -> Reservation {
        self.held.overdraw(bytes)
    }

    pub fn charge(&self, bytes: u64, is_sketch: bool, former: Option<&Charge>) -> Result<Charge, Error> {
        let count = || {
            self.sketches.reserve(1).map(Arc::new).ok_or_else(|| match self.sketches.free() {
                0 => self.refuse(Quota::Sketches, self.sketches.limit(), 1, None),
                _ => Error::TooManySketches,
            })
        };
        let sketch = former
            .and_then(|former| former.sketch.clone())
            .map(Ok)
            .or_else(|| is_sketch.then(count))
            .transpose()?;
        let memory = match former.map(|former| &former.memory) {
            Some(former) if former.amount() == bytes => former.clone(),
            former => {
                let memory =
                    self.stored.reserve_in_place_of(bytes, former.map_or(0, |former| former.amount()));
                memory.ok_or_else(|| self.refuse(Quota::Memory, self.stored.limit(), bytes, None))?.into()
            }
        };
        Ok(Charge { memory, sketch })
    }

    /// What was stored is loaded even if a limit has since been lowered.
    pub fn charge_anyway(&self, bytes: u64, is_sketch: bool) -> Charge {
        Charge {
            memory: self.stored.overdraw(bytes).into(),
            sketch: is_sketch.then(|| self.sketches.overdraw(1).into()),
        }
    }

    /// Trying a model and laying out a sketch each take a core for a while.
    pub fn begin_preparation(&self) -> Result<Reservation, Error> {
        self.shares.preparations.reserve(1).ok_or(Error::Overloaded("models and samples being tried"))
    }

    pub fn open_stream(&self) -> Result<Reservation, Error> {
        let limit = self.streams.limit();
        self.own_streams
            .reserve(1)
            .ok_or_else(|| self.refuse(Quota::Streams, limit, 1, (limit > 0).then_some(RETRY_DELAY)))
    }

    /// For the other servers of a cluster: the keys since the last call, and the open streams, if quotas limit them.
    pub fn take_own_use(&self) -> (u64, u64) {
        let streams = if self.streams.limit() < u64::MAX { self.own_streams.used() } else { 0 };
        (self.rate.lock().as_mut().map_or(0, Rate::take_spent), streams)
    }

    /// What another server has said.
    pub fn add_use(&self, keys: u64, streams: u64) -> Reservation {
        self.rate.lock().iter_mut().for_each(|rate| rate.debit(keys, Instant::now()));
        self.streams.overdraw(streams)
    }

    /// Over the tenant's rate a single call is refused, and a batch of a stream is slowed down.
    pub async fn admit(&self, keys: usize, urgency: Urgency) -> Result<(), Error> {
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
