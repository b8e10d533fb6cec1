//! Erasing the text of forgotten keys from JetStream.
//!
//! A new snapshot replaces all others, and the log before it is trimmed. That is not enough, because NATS frees its files
//! only a block at a time, and keeps a second copy of each message in a Raft log. So padding first pushes the old messages
//! out of the blocks that are still in use. NATS drops those of a Raft log by itself, every two to three minutes.

use std::time::Duration;

use super::heads::{Action, Snapshots};
use super::metadata::{Key, Write};
use super::proposal::Proposal;
use super::retry::from_nats;
use super::room::Demand;
use super::{Cluster, snapshots};
use crate::error::Error;
use crate::format::Format;
use crate::resource::{DEFAULT_TENANT, Name};
use crate::state::export::Capture;

/// NATS begins a new block at least every 8 MiB. It takes two of those to leave a block behind.
const PADDING_BYTES: usize = 17 << 20;

pub fn run_if_due(cluster: &Cluster) -> Result<(), Error> {
    let Cluster { registry, log, metadata, .. } = cluster;
    let forgotten = log.replica.lock().forgotten();
    let is_due = |snapshots: &Snapshots| {
        let age =
            snapshots.kept.first().map(|latest| Duration::from_millis(registry.now().abs_diff(latest.time)));
        forgotten > snapshots.erased
            && (snapshots.erased == 0 || age.is_none_or(|age| age >= registry.erasures.interval()))
    };
    if !snapshots::lease(cluster, is_due)? {
        return Ok(());
    }
    let padding = || bytes::Bytes::from(vec![0; PADDING_BYTES]);
    let room = cluster.space.reserve(Demand { log_bytes: PADDING_BYTES as u64, stored_bytes: 0 })?;
    let name = Name::new(DEFAULT_TENANT, "padding").expect("the name is valid");
    let mut fence = Proposal::new(
        Format::V2,
        &name,
        registry.now(),
        Action::Fence(()),
        Capture::default().preceded_by(padding()),
    );
    fence.head.basis = log.follower.applied();
    log.propose(fence)?;
    drop(room);
    snapshots::publish(cluster, snapshots::store(cluster)?, 1)?;

    let file = metadata.files.put("padding", [padding()].into_iter()).map_err(from_nats)?;
    metadata.files.remove(&file).map_err(from_nats)?;
    metadata.transact(&Key::Snapshots(cluster.shard), || {
        let listed = snapshots::listed(cluster);
        Ok(Some(Write::snapshots(Snapshots { erased: forgotten.max(listed.erased), ..listed })))
    })?;
    tracing::info!("erased forgotten keys from JetStream");
    Ok(())
}
