//! A server as one of several. `docs/cluster.md` says what it promises.
//!
//! Tenants, models and each sketch's place are in the [`catalogue`], which every server follows. A shard's sketches
//! are what its log makes of them. A write is checked here as on a single server, and [`propose`]d as an [`entry`].
//! But other servers write too, so each [`replica`] of the shard judges it once more where it stands in the log, by
//! nothing but the log. The caller gets what this server's replica found.

mod catalogue;
mod directory;
mod entry;
mod follow;
mod join;
mod neighbours;
mod packing;
mod propose;
mod readiness;
mod replica;
pub mod restore;
mod room;
mod snapshots;
mod space;
mod upkeep;

use std::collections::HashMap;
use std::io;
use std::sync::atomic::{AtomicBool, AtomicU64};
use std::sync::{Arc, OnceLock};
use std::time::Duration;

use parking_lot::{Mutex, RwLock};
use tokio::runtime::Handle;
use tokio::sync::watch;
use tokio_util::sync::CancellationToken;

pub use join::Membership;
pub use neighbours::Intent;
pub use readiness::{Obstacle, Readiness};

use super::{Engine, Error};
use crate::nats::{Files, Nats, Position, Stream};
use crate::resource::Shard;
use crate::telemetry::metrics;
use directory::Directory;

/// How long a call waits for this server to apply what the log already has.
const APPLY_PATIENCE: Duration = Duration::from_secs(10);

pub struct Cluster {
    pub nats: Nats,
    pub shard: Shard,
    log: Followed,
    catalogue: Followed,
    files: Files,
    directory: RwLock<Directory>,
    /// Held while the log is applied, so that with it all sketches are as of one position.
    replica: Mutex<replica::Replica>,
    /// The replica's count of the log's bytes, for those who may not wait for it.
    log_bytes: AtomicU64,
    /// Likewise, where the log last changed a sketch other than by adding to it.
    last_change: AtomicU64,
    /// Until a checkpoint has written everything anew.
    is_disk_damaged: AtomicBool,
    /// This server's entries that are on their way.
    awaited: Mutex<HashMap<entry::Id, replica::Awaited>>,
    neighbours: Mutex<neighbours::Neighbours>,
    /// Why `sync` cannot be promised.
    sync_doubt: Mutex<Option<String>>,
    space: space::Space,
    pub readiness: Readiness,
    halt: OnceLock<String>,
    halted: CancellationToken,
    closing: CancellationToken,
    runtime: Handle,
}

/// A stream, and how far this server has come in it.
struct Followed {
    stream: Stream,
    applied: watch::Sender<Position>,
    /// What someone waits for, which is therefore known to be there.
    wanted: watch::Sender<Position>,
}

/// What a read may miss.
#[derive(Clone, Copy, PartialEq)]
pub enum Freshness {
    /// Nothing that was acknowledged before it.
    Current,
    Stale,
}

fn from_nats(error: io::Error) -> Error {
    match error.kind() {
        io::ErrorKind::StorageFull => Error::JetStreamFull(error.to_string()),
        io::ErrorKind::InvalidInput => Error::UnfitNats(error.to_string()),
        _ => Error::NoQuorum(error.to_string()),
    }
}

impl Engine {
    /// For what is read later than its call began, or without one. A single server is never behind.
    pub async fn catch_up(&self, freshness: Freshness) -> Result<(), Error> {
        match self.cluster.as_ref().filter(|_| freshness == Freshness::Current) {
            Some(cluster) => {
                tokio::try_join!(cluster.catch_up_catalogue(), cluster.catch_up_shard()).map(drop)
            }
            None => Ok(()),
        }
    }
}

impl Cluster {
    /// Waits until this server knows every tenant, token, model and place acknowledged before this call.
    pub fn catch_up_catalogue(self: &Arc<Self>) -> impl Future<Output = Result<(), Error>> + use<> {
        self.catch_up(|cluster| &cluster.catalogue)
    }

    /// Likewise, every write to this shard. The work begins at once.
    pub fn catch_up_shard(self: &Arc<Self>) -> impl Future<Output = Result<(), Error>> + use<> {
        self.catch_up(|cluster| &cluster.log)
    }

    fn catch_up(
        self: &Arc<Self>,
        of: fn(&Self) -> &Followed,
    ) -> impl Future<Output = Result<(), Error>> + use<> {
        let (cluster, before) = (self.clone(), *of(self).applied.borrow());
        let barrier = of(self).stream.barrier();
        async move {
            cluster.check_running()?;
            let end = barrier.await.map_err(from_nats)?;
            if end.is_new && end.position <= before {
                cluster.halt(follow::lost(before));
                return cluster.check_running();
            }
            cluster.reach(of(&cluster), end.position, APPLY_PATIENCE).await
        }
    }

    async fn reach(&self, followed: &Followed, position: Position, patience: Duration) -> Result<(), Error> {
        followed
            .wanted
            .send_if_modified(|wanted| std::mem::replace(wanted, position.max(*wanted)) < position);
        let mut applied = followed.applied.subscribe();
        let reaching = self.halted.run_until_cancelled(applied.wait_for(|&applied| applied >= position));
        let is_reached = tokio::time::timeout(patience, reaching).await.is_ok();
        self.check_running()?;
        is_reached.then_some(()).ok_or(Error::Behind)
    }

    /// For good, rather than go on and differ from the other servers.
    fn halt(&self, reason: String) {
        if self.halt.set(reason.clone()).is_ok() {
            tracing::error!("this server has stopped applying the log, because {reason}");
            metrics().set_cluster_trouble("halted", true);
            self.halted.cancel();
            self.readiness.set(Obstacle::Halted, Error::Halted(reason).to_string());
        }
    }

    fn check_running(&self) -> Result<(), Error> {
        self.halt.get().map_or(Ok(()), |reason| Err(Error::Halted(reason.clone())))
    }

    /// For a sketch whose durability is `sync`.
    pub(super) fn sync_warning(&self) -> Option<String> {
        let doubt = self.sync_doubt.lock().clone()?;
        Some(format!(
            "`sync` cannot be promised: {doubt}. Writes are replicated, but a power cut could take the latest"
        ))
    }

    /// For the threads that may block.
    pub fn wait<T>(&self, call: impl Future<Output = Result<T, Error>>) -> Result<T, Error> {
        self.runtime.block_on(self.closing.run_until_cancelled(call)).unwrap_or(Err(Error::Closing))
    }
}
