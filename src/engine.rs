//! Tenants, their sketches and their models: a command becomes a log record, and the record is applied.
//!
//! Every write goes through its sketch's [`lane`], which checks it, logs it, applies it and replies, whether
//! or not the caller still waits. A [`record`] holds all that is needed to apply it again, and touches one
//! sketch only, so [`recovery`] replays each sketch from its own snapshot. Nothing is done for a caller without a
//! pass from [`access`]. In a [`cluster`] the log is a shared one.

pub mod access;
mod account;
pub mod backup;
mod budget;
mod change;
pub mod cluster;
mod error;
mod fingerprint;
mod history;
mod insert;
mod lane;
mod maintenance;
mod merge;
mod models;
pub mod offline;
mod rate;
mod record;
mod recovery;
mod scoring;
mod state;
mod stored;
mod tenants;
#[cfg(test)]
mod tests;
mod transfer;
mod vitals;

use std::collections::BTreeMap;
use std::ops::Bound;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicBool, AtomicU64, AtomicUsize};
use std::time::SystemTime;

use parking_lot::RwLock;

pub use budget::{Budget, Reservation};
pub use change::Change;
pub use error::Error;
pub use history::RequestId;
pub use insert::Insert;
pub use merge::{Elsewhere, Merge, OtherShards};
pub use rate::Urgency;
pub use transfer::Import;

use crate::oracle::Oracle;
use crate::resource::{DamagedSketch, Durability, Listing, Name, SketchInfo};
use crate::sketch::{self, Answers, Batch, Millis, Period, Sketch, Top, TopQuery};
use crate::storage::{Disk, MissingLog, OpenError, Store};
use crate::telemetry::metrics;
use access::{Grants, Pass, Read};
use account::{Account, Accounts};
use cluster::Cluster;
use lane::Lane;
use scoring::{Purpose, Scored};
use state::{Held, Resident, State};

pub const MAX_SKETCHES: u64 = 100_000;
/// A query of up to this many keys, times the panes, is answered on the caller's thread, if the sketch is free.
const MAX_INLINE_KEYS: usize = 4096;
/// The spec of a `meta` sketch holds its model's weights, and a page must stay within a client's 4 MiB.
const MAX_LISTED_NETWORKS: usize = 100;

pub type Clock = Arc<dyn Fn() -> SystemTime + Send + Sync>;

pub struct Engine {
    store: Store,
    pub cluster: Option<Arc<Cluster>>,
    lanes: RwLock<BTreeMap<Name, Arc<Lane>>>,
    clock: Clock,
    oracle: Arc<Oracle>,
    accounts: Arc<Accounts>,
    grants: Grants,
    /// Shared while a record is applied, so that holding it alone stops all sketches at one moment.
    apply_gate: RwLock<()>,
    /// As of the last sweep.
    remembered_requests: AtomicUsize,
    /// Keys that a restart would have to insert again.
    unsaved_keys: AtomicU64,
    is_closing: AtomicBool,
}

impl Engine {
    /// Recovers the data directory. [`Engine::maintain`] must then run for as long as it is in use.
    pub fn open(
        disk: Arc<dyn Disk>,
        missing_log: MissingLog,
        max_memory: u64,
        clock: Clock,
        oracle: Arc<Oracle>,
    ) -> Result<Arc<Self>, OpenError> {
        let accounts = Arc::new(Accounts::new(max_memory));
        let mut recovery = recovery::Recovery::new(accounts.clone());
        let store = Store::open(disk, missing_log, &mut recovery)?;
        recovery.log_findings();
        let engine = Self::assemble(store, recovery.states, accounts, clock, oracle, None);
        engine.unsaved_keys.store(recovery.keys, Relaxed);
        engine
            .all_lanes()
            .iter()
            .filter(|lane| lane.name.is_tenant())
            .for_each(|lane| engine.install(lane, true));
        Ok(engine)
    }

    fn assemble(
        store: Store,
        states: BTreeMap<Name, State>,
        accounts: Arc<Accounts>,
        clock: Clock,
        oracle: Arc<Oracle>,
        cluster: Option<Arc<Cluster>>,
    ) -> Arc<Self> {
        let lane = |(name, state): (Name, _)| (name.clone(), Lane::new(name, state, &accounts));
        Arc::new(Self {
            store,
            cluster,
            lanes: RwLock::new(states.into_iter().map(lane).collect()),
            clock,
            oracle,
            accounts,
            grants: Grants::default(),
            apply_gate: RwLock::default(),
            remembered_requests: 0.into(),
            unsaved_keys: 0.into(),
            is_closing: false.into(),
        })
    }

    fn now(&self) -> Millis {
        sketch::millis((self.clock)())
    }

    fn lane(&self, name: &Name) -> Result<Arc<Lane>, Error> {
        self.lanes.read().get(name).cloned().ok_or_else(|| Error::NotFound(name.clone()))
    }

    fn lane_or_new(&self, name: &Name) -> Arc<Lane> {
        let new = || Lane::new(name.clone(), State::default(), &self.accounts);
        self.lane(name).unwrap_or_else(|_| self.lanes.write().entry(name.clone()).or_insert_with(new).clone())
    }

    fn all_lanes(&self) -> Vec<Arc<Lane>> {
        self.lanes.read().values().cloned().collect()
    }

    fn sketch(&self, name: &Name) -> Result<Arc<Held>, Error> {
        Ok(self.lane(name)?.state.lock().resident(name, self.now())?.sketch.clone())
    }

    /// For work that takes long or waits for a lock, which the network's threads must not.
    async fn off_thread<T: Send + 'static>(
        self: &Arc<Self>,
        work: impl FnOnce(&Self) -> T + Send + 'static,
    ) -> T {
        let engine = self.clone();
        match tokio::task::spawn_blocking(move || work(&engine)).await {
            Ok(value) => value,
            Err(error) if error.is_panic() => std::panic::resume_unwind(error.into_panic()),
            Err(_runtime_is_gone) => std::future::pending().await,
        }
    }

    fn info(&self, name: &Name, resident: &Resident, now: Millis) -> SketchInfo {
        let mut info = resident.info(name, now);
        if let Some(cluster) = &self.cluster {
            info.shard = Some(cluster.shard);
            info.warnings.extend(cluster.sync_warning().filter(|_| info.durability == Durability::Sync));
        }
        info
    }

    pub fn describe(&self, pass: &Pass<Read>) -> Result<SketchInfo, Error> {
        let (name, now) = (pass.name()?, self.now());
        let mut info = self.info(name, self.lane(name)?.state.lock().resident(name, now)?, now);
        let missing = info.spec.model().and_then(|model| self.pinned(name.tenant(), model).err());
        info.warnings.extend(missing.map(|error| error.to_string()));
        Ok(info)
    }

    /// Up to `limit` of a tenant's sketches that sort after `after`, and the last of them if more follow.
    pub fn list(
        &self,
        pass: &Pass<Read>,
        after: &str,
        limit: usize,
    ) -> Result<(Listing, Option<Name>), Error> {
        let tenant = pass.name()?.tenant();
        let (start, now) = (format!("{tenant}/{after}"), self.now());
        let (mut listing, mut last, mut networks) = (Listing::default(), None, 0);
        let lanes = self.lanes.read();
        let following = lanes.range::<str, _>((Bound::Excluded(start.as_str()), Bound::Unbounded));
        for (name, lane) in following.take_while(|(name, _)| name.tenant() == tenant && !name.is_model()) {
            let is_full =
                listing.sketches.len() + listing.damaged.len() == limit || networks == MAX_LISTED_NETWORKS;
            match lane.state.lock().resident(name, now) {
                Err(Error::NotFound(_)) => continue,
                _ if is_full => return Ok((listing, last)),
                Ok(resident) => {
                    networks += usize::from(resident.sketch.spec.network().is_some());
                    listing.sketches.push(self.info(name, resident, now));
                }
                Err(error) => {
                    listing.damaged.push(DamagedSketch { name: name.id().into(), reason: error.to_string() })
                }
            }
            last = Some(name.clone());
        }
        Ok((listing, None))
    }

    pub async fn query<A: Answers>(
        self: &Arc<Self>,
        pass: &Pass<Read>,
        batch: Batch,
        period: Period,
        urgency: Urgency,
    ) -> Result<A, Error> {
        pass.account.admit(batch.len(), urgency).await?;
        let name = pass.name()?;
        let held = self.sketch(name)?;
        metrics().queried(batch.len());
        let scored = self.score(name, &held.spec, &batch, Purpose::Query).await;
        let routes = Scored::routes(scored.as_ref(), &held.spec);
        let (is_small, now) = (batch.len() * held.spec.ring() <= MAX_INLINE_KEYS, self.now());
        let answer = move |sketch: &Sketch| Ok(sketch.view(period, Some(now))?.query(&batch, &routes));
        if is_small && let Some(sketch) = held.try_read() {
            return answer(&sketch);
        }
        self.off_thread(move |_| answer(&held.read())).await
    }

    pub async fn top(self: &Arc<Self>, pass: &Pass<Read>, query: TopQuery) -> Result<Top, Error> {
        let held = self.sketch(pass.name()?)?;
        Ok(self
            .off_thread(move |engine| held.read().view(query.period, Some(engine.now()))?.top(&query))
            .await?)
    }
}
