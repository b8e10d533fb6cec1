//! Which shard has a sketch: choosing one, recording it in the metadata store, and repairing that record.
//!
//! A placement and the sketch itself are written one after the other. If a server dies in between, they disagree until
//! another server of the shard repairs the placement.

use std::collections::HashSet;
use std::sync::Arc;
use std::time::Duration;

use super::Cluster;
use super::heads::{Action, Placement, Reservation};
use super::metadata::{Key, Write};
use super::proposal::Proposal;
use super::retry::{CONTENDED, while_contended};
use crate::blocking::off_thread;
use crate::engine::{Slot, dependencies};
use crate::error::Error;
use crate::nats::Position;
use crate::resource::{Name, Shard};
use crate::state::export::Capture;
use crate::state::{Resource, StoredSketch};

/// A placement that is wrong at two checks this far apart is not just in the middle of a change.
const CHECK_INTERVAL: Duration = Duration::from_secs(5);

/// What a request wants of a sketch.
#[derive(Clone, Copy)]
pub enum Intent {
    Use,
    /// To create it if it is missing, on this shard if one is given.
    Create(Option<Shard>),
}

/// The shard that must serve a request about this sketch.
pub fn shard_for(cluster: &Cluster, name: &Name, intent: Intent) -> Result<Shard, Error> {
    let cache = cluster.metadata.cache.read();
    match (cache.placement(name), intent) {
        (None | Some(Placement { reservation: None, .. }), Intent::Create(Some(shard))) => {
            if cluster.membership.live_shards().contains_key(&shard) || cache.shards_in_use().contains(&shard)
            {
                return Ok(shard);
            }
            Err(Error::Invalid {
                field: "shard",
                reason: format!("no server was started with --shard {shard}"),
            })
        }
        (Some(placement), _) => Ok(placement.shard),
        (None, Intent::Create(None)) => {
            let lack_of_room = |(shard, limit): &(Shard, u64)| {
                i128::from(cache.reserved.get(shard).copied().unwrap_or(0)) - i128::from(*limit)
            };
            Ok(cluster
                .membership
                .live_shards()
                .into_iter()
                .min_by_key(lack_of_room)
                .map_or(cluster.shard, |(shard, _)| shard))
        }
        (None, Intent::Use) => Ok(cluster.shard),
    }
}

/// The shard that has this sketch, unless that is this server's.
pub fn other_shard_with(cluster: &Cluster, name: &Name) -> Option<Shard> {
    cluster.metadata.cache.read().shard_with(name).filter(|&shard| shard != cluster.shard)
}

/// The shards that have any sketch, apart from this server's.
pub fn other_shards(cluster: &Cluster) -> Vec<Shard> {
    cluster
        .metadata
        .cache
        .read()
        .shards_in_use()
        .into_iter()
        .filter(|&shard| shard != cluster.shard)
        .collect()
}

/// Up to `limit` of a tenant's sketches whose names sort after `after`, among those that are wanted by name and shard.
pub fn sketches(
    cluster: &Cluster,
    tenant: &str,
    after: &str,
    limit: usize,
    is_wanted: impl Fn(&Name, Shard) -> bool,
) -> Vec<Name> {
    let cache = cluster.metadata.cache.read();
    let wanted = cache.reservations(tenant, after).filter(|&(name, shard, _)| is_wanted(name, shard));
    wanted.take(limit).map(|(name, ..)| name.clone()).collect()
}

/// Records that this shard is to have the sketch, if its tenant, its model and the quotas allow. Returns the revision.
pub(super) fn reserve(
    cluster: &Cluster,
    slot: &Slot,
    sketch: &StoredSketch,
) -> Result<Option<Position>, Error> {
    // Serialise a tenant's creates on this server; otherwise their compare-and-swaps conflict.
    let _one_at_a_time = slot.account.dependency_lock.write();
    cluster.metadata.transact(&Key::Named(slot.name.clone()), || {
        if other_shard_with(cluster, &slot.name).is_some() {
            return Err(Error::Overloaded("servers creating one sketch at once"));
        }
        dependencies::check(&cluster.registry, slot, &Resource::Sketch(sketch.clone()))?;
        Ok(Some(Write::placement(Placement {
            shard: cluster.shard,
            reservation: Some(Reservation::of(sketch.spec())),
        })))
    })
}

/// Makes the placement say what this replica holds, unless it has been written since `revision`.
pub(super) fn correct(cluster: &Cluster, slot: &Slot, revision: Option<Position>) -> Result<(), Error> {
    let correcting = cluster.metadata.transact(&Key::Named(slot.name.clone()), || {
        let is_unchanged = cluster.metadata.cache.read().revision(&slot.name) == revision;
        let is_ours = is_unchanged && other_shard_with(cluster, &slot.name).is_none();
        Ok(is_ours.then(|| {
            Write::placement(Placement { shard: cluster.shard, reservation: needed_reservation(slot) })
        }))
    });
    match correcting {
        Err(CONTENDED) => Ok(()),
        outcome => outcome.map(drop),
    }
}

fn needed_reservation(slot: &Slot) -> Option<Reservation> {
    slot.state.lock().any_sketch().map(|sketch| Reservation::of(sketch.spec()))
}

/// Never returns.
pub(super) async fn keep_repairing(cluster: Arc<Cluster>) {
    let mut suspects = HashSet::new();
    loop {
        tokio::time::sleep(CHECK_INTERVAL).await;
        let cluster = cluster.clone();
        suspects = off_thread(move || {
            let wrong = wrong_placements(&cluster);
            for (name, _) in wrong.intersection(&suspects) {
                // After a failure it is still wrong at the next check.
                let _ = repair(&cluster, &cluster.registry.slot_or_new(name));
            }
            wrong
        })
        .await;
    }
}

/// The sketches of this shard whose placements disagree with the replica, each with its placement's revision.
fn wrong_placements(cluster: &Cluster) -> HashSet<(Name, Option<Position>)> {
    cluster.metadata.cache.write().forget_tombstones(cluster.registry.now());
    let replica = cluster.log.lock_at_rest();
    let (slots, cache) = (cluster.registry.slots(), cluster.metadata.cache.read());
    let mut wrong = HashSet::new();
    for (name, placed) in
        cache.placements.iter().filter(|(_, placed)| placed.placement.shard == cluster.shard)
    {
        let slot = slots.binary_search_by(|slot| slot.name.cmp(name)).ok().map(|index| &*slots[index]);
        if placed.placement.reservation != slot.and_then(needed_reservation) && !replica.has_part_for(name) {
            wrong.insert((name.clone(), Some(placed.revision)));
        }
    }
    let unplaced = slots
        .iter()
        .filter(|slot| cache.placement(&slot.name).is_none() && needed_reservation(slot).is_some());
    wrong.extend(unplaced.map(|slot| (slot.name.clone(), None)));
    wrong
}

/// The server that made the reservation may only be slow. Once a fence is in the log, its entry can no longer count,
/// and the replica's state is final.
fn repair(cluster: &Cluster, slot: &Slot) -> Result<(), Error> {
    let _writer = slot.writer.lock();
    let repairing = while_contended(|| {
        let revision = cluster.metadata.cache.read().revision(&slot.name);
        let (format, now) = (cluster.metadata.format(), cluster.registry.now());
        let mut fence = Proposal::new(format, &slot.name, now, Action::Fence(()), Capture::default());
        fence.head.basis = cluster.log.follower.applied();
        cluster.log.propose(fence)?;
        correct(cluster, slot, revision)
    });
    repairing.inspect_err(|error| cluster.space.note_failure(error))
}
