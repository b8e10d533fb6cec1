//! Work on several sketches at once, some of which may be on other shards.

use std::sync::Arc;

use super::access::{Pass, Read};
use super::account::Account;
use super::change::Plan;
use super::lane::Lane;
use super::state::{Attributes, Held, Resident};
use super::transfer::{self, Import};
use super::{Engine, Error};
use crate::resource::{Durability, Name, Shard, SketchInfo};
use crate::sketch::{InnerProduct, Millis, Spec};

const MAX_SOURCES: usize = 256;

/// Asks other shards in the caller's name. Its calls block.
pub trait OtherShards: Send + Sync {
    fn describe(&self, shard: Shard, name: &Name) -> Result<SketchInfo, Error>;

    fn export(&self, shard: Shard, name: &Name, into: &mut Import) -> Result<(), Error>;
}

pub type Elsewhere = Option<Arc<dyn OtherShards>>;

#[derive(Clone)]
pub struct Merge {
    /// Each with its weight.
    pub sources: Vec<(Name, i64)>,
    pub elsewhere: Elsewhere,
}

impl Engine {
    fn remote<'a>(&self, name: &Name, elsewhere: &'a Elsewhere) -> Option<(Shard, &'a dyn OtherShards)> {
        self.cluster.as_ref()?.elsewhere(name).zip(elsewhere.as_deref())
    }

    /// Made without holding up the sketch's inserts.
    fn copy_of(
        &self,
        name: &Name,
        account: &Arc<Account>,
        elsewhere: &Elsewhere,
    ) -> Result<Arc<Held>, Error> {
        let Some((shard, others)) = self.remote(name, elsewhere) else {
            return transfer::copy(&self.sketch(name)?, account);
        };
        let mut import = Import::new(account);
        others.export(shard, name, &mut import)?;
        import.finish()
    }

    pub(super) fn plan_merge(
        &self,
        lane: &Lane,
        destination: Result<Resident, Error>,
        merge: Merge,
        now: Millis,
    ) -> Result<Plan, Error> {
        let (spec, durability) = self.check_sources(&lane.name, destination.as_ref().ok(), &merge, now)?;
        let (result, plan) = match destination {
            Err(Error::NotFound(_)) => {
                let result = Held::empty(spec, &lane.account)?;
                (result.clone(), Plan::Filled(Attributes { durability, created: now, expires: None }, result))
            }
            destination => self.begin_adding(lane, destination?)?,
        };
        for (source, weight) in merge.sources {
            let copy = self.copy_of(&source, &lane.account, &merge.elsewhere)?;
            result
                .write()
                .merge(&copy.read(), weight)
                .map_err(|error| Error::Unmergeable { name: source, error })?;
        }
        Ok(plan)
    }

    /// A sketch to merge into, and the plan that then takes it. In a cluster other servers go on inserting, so
    /// what is logged is not the result but what to add.
    pub(super) fn begin_adding(&self, lane: &Lane, old: Resident) -> Result<(Arc<Held>, Plan), Error> {
        Ok(if self.cluster.is_some() {
            let sum = Held::empty(old.sketch.spec.clone(), &lane.account)?;
            (sum.clone(), Plan::Add(sum))
        } else {
            let result = transfer::copy(&old.sketch, &lane.account)?;
            (result.clone(), Plan::Filled(old.attributes, result))
        })
    }

    /// Finds what would stop a merge before any memory is spent on it, and describes the first source.
    fn check_sources(
        &self,
        name: &Name,
        destination: Option<&Resident>,
        Merge { sources, elsewhere }: &Merge,
        now: Millis,
    ) -> Result<(Spec, Durability), Error> {
        let invalid = |reason: String| Error::Invalid { field: "sources", reason };
        if !(1..=MAX_SOURCES).contains(&sources.len()) {
            return Err(invalid(format!("there must be 1 to {MAX_SOURCES} of them, not {}", sources.len())));
        }
        let describe = |source: &Name| {
            if source == name {
                return Err(invalid(
                    "the destination keeps its counts, so it must not be a source too".into(),
                ));
            }
            if source.tenant() != name.tenant() {
                return Err(invalid("they must be in the destination's tenant".into()));
            }
            let info = match self.remote(source, elsewhere) {
                Some((shard, others)) => others.describe(shard, source)?,
                None => self.lane(source)?.state.lock().resident(source, now)?.info(source, now),
            };
            Ok((info.spec, info.durability))
        };
        let first = describe(&sources[0].0)?;
        let spec = destination.map_or(&first.0, |resident| &resident.sketch.spec);
        for (source, _) in sources {
            let alike = spec.check_mergeable(&describe(source)?.0);
            alike.map_err(|error| Error::Unmergeable { name: source.clone(), error })?;
        }
        Ok(first)
    }

    pub async fn inner_product(
        self: &Arc<Self>,
        left: &Pass<Read>,
        right: &Pass<Read>,
        elsewhere: Elsewhere,
    ) -> Result<InnerProduct, Error> {
        let (left, account, right) =
            (self.sketch(left.name()?)?, right.account.clone(), right.name()?.clone());
        let product = self.off_thread(move |engine| {
            let mut pair = match engine.remote(&right, &elsewhere) {
                Some(_) => [left, engine.copy_of(&right, &account, &elsewhere)?],
                None => [left, engine.sketch(&right)?],
            };
            // Locks are taken in one order and never twice, since a waiting writer holds up new readers.
            pair.sort_by_key(Arc::as_ptr);
            let first = pair[0].read();
            Ok(match Arc::ptr_eq(&pair[0], &pair[1]) {
                true => first.inner_product(&first)?,
                false => first.inner_product(&pair[1].read())?,
            })
        });
        product.await
    }
}
