//! The commit log of a cluster, which is kept in NATS JetStream. `docs/cluster.md` says what it promises.
//!
//! Tenants, models and each sketch's shard are in the [`metadata`] store, which every server follows. A shard's
//! sketches are what its log makes of them. A write is first checked as on a single server, and then proposed as an
//! [`entry`]. Other servers write to the same log, so each [`replica`] checks the entry again at its position, using
//! nothing but the log. The caller gets the outcome that this server's replica found.

mod apply;
mod backlog;
mod checkpoint;
mod commit;
mod entry;
mod erasure;
pub mod features;
mod follower;
mod heads;
mod join;
mod lifecycle;
mod maintenance;
mod membership;
#[cfg(test)]
pub mod memory;
mod metadata;
mod packing;
mod peer;
pub mod placement;
mod proposal;
mod readiness;
mod replica;
pub mod restore;
mod retry;
mod room;
mod shard_log;
mod snapshots;
mod space;
mod tunnels;
mod v1;

use std::io;
use std::sync::Arc;
use std::sync::atomic::AtomicBool;

use tokio_util::sync::CancellationToken;

pub use join::{Options, join};
pub use peer::{InsertBatch, Peer, Peers};
pub use readiness::{Obstacle, Readiness};
pub use tunnels::Tunnels;

use crate::engine::Registry;
use crate::error::Error;
use crate::nats::Nats;
use crate::nats::tunnel::Tunnel;
use crate::resource::{Name, Shard};
use crate::storage::Store;
use lifecycle::Lifecycle;
use membership::Membership;
use metadata::Metadata;
use shard_log::ShardLog;
use space::Space;

/// This server as one of a cluster. It only holds the parts together, and each of them has its own file.
pub struct Cluster {
    pub shard: Shard,
    nats: Nats,
    registry: Arc<Registry>,
    lifecycle: Arc<Lifecycle>,
    metadata: Arc<Metadata>,
    log: Arc<ShardLog>,
    membership: Arc<Membership>,
    space: Space,
    /// The local snapshots, which only make a restart quick.
    store: Store,
    /// Set until a checkpoint has written every local snapshot again.
    is_disk_damaged: AtomicBool,
    /// Whether the cluster held nothing when this server joined it.
    is_new: AtomicBool,
}

impl Cluster {
    /// Waits until this server knows every tenant, token, model and placement acknowledged before this call.
    pub fn catch_up_metadata(&self) -> impl Future<Output = Result<(), Error>> + use<> {
        self.metadata.follower.catch_up()
    }

    /// Waits until this server has applied every write that its shard acknowledged before this call. JetStream is
    /// asked at once, even if the future is first polled later.
    pub fn catch_up_shard(&self) -> impl Future<Output = Result<(), Error>> + use<> {
        self.log.follower.catch_up()
    }

    /// Waits for both at the same time.
    pub async fn catch_up(&self) -> Result<(), Error> {
        tokio::try_join!(self.catch_up_metadata(), self.catch_up_shard()).map(drop)
    }

    /// Completes catching up, for sketches whose slow entries are applied aside.
    pub async fn await_backlogs(&self, is_needed: impl Fn(&Name) -> bool) -> Result<(), Error> {
        self.log.await_backlogs(is_needed).await
    }

    /// Tells the other shards that this server is there, and returns the tunnels that they open. None is accepted
    /// after `draining`. All end if the server halts, so that their calls go to another server.
    pub async fn open_for_calls(
        &self,
        draining: &CancellationToken,
    ) -> io::Result<impl futures_util::Stream<Item = Tunnel> + use<>> {
        let accepting = self.nats.accept_tunnels(self.shard, draining.clone(), self.lifecycle.halted.clone());
        accepting.await.inspect(|_| self.lifecycle.readiness.clear(Obstacle::Starting))
    }
}
