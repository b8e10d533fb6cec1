//! This server's copy of the catalogue. Tenants and models go into lanes as on a single server; the rest is here.

use std::collections::{BTreeMap, BTreeSet, HashSet};
use std::io;
use std::ops::Bound;
use std::sync::Arc;

use super::Cluster;
use super::catalogue::{Claim, Key, Place, Snapshots, Update, Value};
use crate::engine::Engine;
use crate::engine::account::{Account, Charge};
use crate::engine::history::HORIZON;
use crate::engine::state::State;
use crate::nats::Position;
use crate::resource::{Name, Shard};
use crate::sketch::Millis;

#[derive(Default)]
pub struct Directory {
    pub places: BTreeMap<Name, Placed>,
    /// The bytes that each shard's sketches claim.
    pub claimed: BTreeMap<Shard, u64>,
    /// Each model's file.
    pub files: BTreeMap<Name, String>,
    pub snapshots: BTreeMap<Shard, Snapshots>,
}

pub struct Placed {
    pub place: Place,
    pub revision: Position,
    time: Millis,
    /// This is what makes quotas span shards.
    pub charge: Option<Charge>,
    _account: Arc<Account>,
}

impl Directory {
    fn set_place(&mut self, name: &Name, placed: Option<Placed>) {
        let claimed = |placed: &Placed| Some((placed.place.shard, placed.place.claim.as_ref()?.bytes));
        if let Some((shard, bytes)) = placed.as_ref().and_then(claimed) {
            *self.claimed.entry(shard).or_default() += bytes;
        }
        if let Some((shard, bytes)) = self.places.remove(name).as_ref().and_then(claimed) {
            *self.claimed.entry(shard).or_default() -= bytes;
        }
        self.places.extend(placed.map(|placed| (name.clone(), placed)));
    }

    /// The places of sketches whose request ids have been forgotten.
    pub fn forget_vacancies(&mut self, now: Millis) {
        self.places.retain(|_, placed| placed.place.claim.is_some() || now <= placed.time + 2 * HORIZON);
    }

    /// A tenant's sketches that sort after `after`.
    pub fn claims<'a>(
        &'a self,
        tenant: &'a str,
        after: &str,
    ) -> impl Iterator<Item = (&'a Name, Shard, &'a Claim)> + use<'a> {
        let start = format!("{tenant}/{after}");
        let following = self.places.range::<str, _>((Bound::Excluded(start.as_str()), Bound::Unbounded));
        let of_tenant = following.take_while(move |(name, _)| name.tenant() == tenant);
        of_tenant.filter_map(|(name, placed)| Some((name, placed.place.shard, placed.place.claim.as_ref()?)))
    }

    pub fn needed_files(&self) -> HashSet<String> {
        let snapshots = self.snapshots.values().flat_map(|snapshots| &snapshots.kept);
        self.files.values().chain(snapshots.map(|snapshot| &snapshot.file)).cloned().collect()
    }
}

impl Cluster {
    /// The shard that has a sketch, or had it lately, and whether it still does.
    pub fn place_of(&self, name: &Name) -> Option<(Shard, bool)> {
        self.directory
            .read()
            .places
            .get(name)
            .map(|placed| (placed.place.shard, placed.place.claim.is_some()))
    }

    /// Another shard that has this sketch.
    pub fn elsewhere(&self, name: &Name) -> Option<Shard> {
        self.place_of(name)
            .filter(|&(shard, is_there)| is_there && shard != self.shard)
            .map(|(shard, _)| shard)
    }

    /// The shards but this one that have any sketch.
    pub fn other_shards(&self) -> Vec<Shard> {
        let directory = self.directory.read();
        let others = directory.claimed.iter().filter(|&(&shard, &bytes)| shard != self.shard && bytes > 0);
        others.map(|(&shard, _)| shard).collect()
    }

    /// Up to `limit` of a tenant's sketches on one shard that sort after `after`.
    pub fn sketches_on(&self, shard: Shard, tenant: &str, after: &str, limit: usize) -> Vec<Name> {
        let directory = self.directory.read();
        let there = directory.claims(tenant, after).filter(|&(_, place, _)| place == shard);
        there.take(limit).map(|(name, ..)| name.clone()).collect()
    }

    /// A sketch of this tenant, on any shard, whose model or lack of one is as sought.
    pub(in crate::engine) fn find_sketch(
        &self,
        tenant: &str,
        is_sought: impl Fn(Option<&crate::sketch::ModelId>) -> bool,
    ) -> Option<Name> {
        let claims: Vec<_> = self
            .directory
            .read()
            .claims(tenant, "")
            .map(|(name, _, claim)| (name.clone(), claim.model()))
            .collect();
        claims.into_iter().find(|(_, model)| is_sought(model.as_ref())).map(|(name, _)| name)
    }

    /// With `is_whole`, whatever is not among them is gone. With `is_last_try`, a model whose file is lost counts as
    /// damaged, rather than hold up all else.
    pub(super) fn put_into_effect(
        &self,
        engine: &Engine,
        updates: Vec<Update>,
        is_whole: bool,
        is_last_try: bool,
    ) -> io::Result<()> {
        let is_first = *self.catalogue.applied.borrow() == 0;
        let present: BTreeSet<Key> = updates.iter().map(Update::key).collect();
        for update in updates {
            match (update.key(), update.value) {
                (Key::Named(name), Value::Place { place, .. }) => {
                    let account = engine.accounts.of(name.tenant());
                    let charge = place.claim.as_ref().map(|claim| account.charge_anyway(claim.bytes, true));
                    let placed = Placed {
                        place,
                        revision: update.revision,
                        time: update.time,
                        charge,
                        _account: account,
                    };
                    self.directory.write().set_place(&name, Some(placed));
                }
                (Key::Named(name), Value::Inline { snapshot, .. }) => {
                    if let Err(error) = engine.put_snapshot(&name, update.revision, &mut &snapshot[..]) {
                        self.halt(format!("the catalogue's value for {name} cannot be read: {error}"));
                    }
                    self.settle_in(engine, &name, is_first);
                }
                (Key::Named(name), Value::Filed { file, .. }) => {
                    self.fetch_model(engine, &name, file, is_last_try)?
                }
                (_, Value::Snapshots { shard, snapshots }) => {
                    drop(self.directory.write().snapshots.insert(shard, snapshots))
                }
                (Key::Snapshots(_), _) => unreachable!("a key is made from its value"),
            }
        }
        if is_whole {
            self.drop_all_but(engine, &present);
        }
        Ok(())
    }

    fn settle_in(&self, engine: &Engine, name: &Name, is_first: bool) {
        self.directory.write().files.remove(name);
        if let (true, Ok(lane)) = (name.is_tenant(), engine.lane(name)) {
            engine.install(&lane, is_first);
        }
    }

    fn fetch_model(&self, engine: &Engine, name: &Name, file: String, is_last_try: bool) -> io::Result<()> {
        if self.directory.read().files.get(name) == Some(&file) {
            return Ok(());
        }
        match self.files.get(&file).and_then(|mut snapshot| engine.put_snapshot(name, 0, &mut snapshot)) {
            Err(error)
                if is_last_try
                    && matches!(error.kind(), io::ErrorKind::NotFound | io::ErrorKind::InvalidData) =>
            {
                let damage = Some(format!("its file in the object store is damaged ({error})"));
                tracing::error!("DATA_LOSS: {name} is not served, because its file is damaged ({error})");
                *engine.lane_or_new(name).state.lock() = State { damage, ..State::default() };
            }
            fetched => fetched?,
        }
        self.directory.write().files.insert(name.clone(), file);
        Ok(())
    }

    fn drop_all_but(&self, engine: &Engine, present: &BTreeSet<Key>) {
        let is_gone = |name: &Name| !present.contains(&Key::Named(name.clone()));
        for lane in engine.all_lanes().iter().filter(|lane| !lane.name.is_sketch() && is_gone(&lane.name)) {
            *lane.state.lock() = State::default();
            self.settle_in(engine, &lane.name, false);
        }
        let mut directory = self.directory.write();
        let gone: Vec<_> = directory.places.keys().filter(|name| is_gone(name)).cloned().collect();
        gone.iter().for_each(|name| directory.set_place(name, None));
    }
}
