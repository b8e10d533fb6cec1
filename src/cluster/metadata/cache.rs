//! This server's copy of the metadata, apart from tenants and models, which go into the registry.

use std::collections::{BTreeMap, HashSet};
use std::ops::Bound;

use crate::cluster::heads::{Placement, Reservation, Snapshots};
use crate::format::{FORMAT_2, Format};
use crate::nats::Position;
use crate::resource::{Name, Shard};
use crate::sketch::Millis;
use crate::state::dedup::HORIZON;

#[derive(Default)]
pub struct Cache {
    pub placements: BTreeMap<Name, Placed>,
    /// The bytes that each shard's sketches have reserved.
    pub reserved: BTreeMap<Shard, u64>,
    /// Each model's file in the object store.
    pub model_files: BTreeMap<Name, String>,
    pub snapshots: BTreeMap<Shard, Snapshots>,
    /// The features that servers may write.
    pub features: Vec<String>,
}

pub struct Placed {
    pub placement: Placement,
    pub revision: Position,
    pub time: Millis,
}

impl Cache {
    pub fn format(&self) -> Format {
        if self.features.iter().any(|feature| feature == FORMAT_2) { Format::V2 } else { Format::V1 }
    }

    pub fn placement(&self, name: &Name) -> Option<&Placement> {
        self.placements.get(name).map(|placed| &placed.placement)
    }

    pub fn revision(&self, name: &Name) -> Option<Position> {
        self.placements.get(name).map(|placed| placed.revision)
    }

    /// The shard that has this sketch now.
    pub fn shard_with(&self, name: &Name) -> Option<Shard> {
        self.placement(name)
            .filter(|placement| placement.reservation.is_some())
            .map(|placement| placement.shard)
    }

    /// The shards that have any sketch.
    pub fn shards_in_use(&self) -> Vec<Shard> {
        self.reserved.iter().filter(|&(_, &bytes)| bytes > 0).map(|(&shard, _)| shard).collect()
    }

    pub fn snapshots_of(&self, shard: Shard) -> Snapshots {
        self.snapshots.get(&shard).cloned().unwrap_or_else(|| Snapshots { shard, ..Snapshots::default() })
    }

    /// A tenant's sketches whose names sort after `after`.
    pub fn reservations<'a>(
        &'a self,
        tenant: &'a str,
        after: &str,
    ) -> impl Iterator<Item = (&'a Name, Shard, &'a Reservation)> + use<'a> {
        let start = format!("{tenant}/{after}");
        let following = self.placements.range::<str, _>((Bound::Excluded(start.as_str()), Bound::Unbounded));
        let of_tenant = following.take_while(move |(name, _)| name.tenant() == tenant);
        of_tenant.filter_map(|(name, Placed { placement, .. })| {
            Some((name, placement.shard, placement.reservation.as_ref()?))
        })
    }

    pub fn needed_files(&self) -> HashSet<String> {
        let snapshots = self.snapshots.values().flat_map(|snapshots| &snapshots.kept);
        self.model_files.values().chain(snapshots.map(|snapshot| &snapshot.file)).cloned().collect()
    }

    pub(super) fn set_placement(&mut self, name: &Name, placed: Option<Placed>) {
        let reserved = |Placed { placement, .. }: &Placed| {
            Some((placement.shard, placement.reservation.as_ref()?.bytes))
        };
        if let Some((shard, bytes)) = placed.as_ref().and_then(reserved) {
            *self.reserved.entry(shard).or_default() += bytes;
        }
        if let Some((shard, bytes)) = self.placements.remove(name).as_ref().and_then(reserved) {
            *self.reserved.entry(shard).or_default() -= bytes;
        }
        self.placements.extend(placed.map(|placed| (name.clone(), placed)));
    }

    /// Drops the tombstones of sketches whose request ids have been forgotten.
    pub fn forget_tombstones(&mut self, now: Millis) {
        self.placements
            .retain(|_, placed| placed.placement.reservation.is_some() || now <= placed.time + 2 * HORIZON);
    }
}
