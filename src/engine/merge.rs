//! Work on two or more sketches at once: merges, imports and inner products. A source may be on another shard.

use std::sync::Arc;

use super::change::Change;
use super::import::{self, Import};
use super::registry::{Registry, Slot};
use super::{Engine, fingerprint, sketches};
use crate::blocking::off_thread;
use crate::error::Error;
use crate::resource::{Durability, ImportMode, Name, Shard, SketchInfo};
use crate::sketch::{InnerProduct, Millis, Spec};
use crate::state::{Attributes, Command, RequestId, Resource, SharedSketch, StoredSketch};
use crate::tenancy::{Account, Authorized, Read, Write};

const MAX_SOURCES: usize = 256;
/// What a source's name takes while its merge is queued, at most.
const SOURCE_BYTES: usize = 256;

/// Asks other shards in the caller's name. Its methods block.
pub trait OtherShards: Send + Sync {
    /// The other shard that has this sketch, if any.
    fn shard_of(&self, name: &Name) -> Option<Shard>;

    fn describe(&self, shard: Shard, name: &Name) -> Result<SketchInfo, Error>;

    fn export(&self, shard: Shard, name: &Name, into: &mut Import) -> Result<(), Error>;
}

/// Finds sketches here, or else on other shards.
struct Sources<'a> {
    registry: &'a Registry,
    others: Option<&'a dyn OtherShards>,
}

impl Sources<'_> {
    fn remote(&self, name: &Name) -> Option<(Shard, &dyn OtherShards)> {
        self.others.and_then(|others| Some((others.shard_of(name)?, others)))
    }

    fn describe(&self, name: &Name, now: Millis) -> Result<SketchInfo, Error> {
        match self.remote(name) {
            Some((shard, others)) => others.describe(shard, name),
            None => Ok(self.registry.slot(name)?.sketch(now)?.info(name, now)),
        }
    }

    fn copy(&self, name: &Name, account: &Arc<Account>) -> Result<Arc<SharedSketch>, Error> {
        let Some((shard, others)) = self.remote(name) else {
            return import::copy(&self.registry.sketch(name)?, account);
        };
        let mut import = Import::new(account);
        others.export(shard, name, &mut import)?;
        import.finish()
    }

    /// Finds what would stop a merge before any memory is spent on it, and describes the first source.
    fn check(
        &self,
        name: &Name,
        destination: Option<&Spec>,
        sources: &[(Name, i64)],
        now: Millis,
    ) -> Result<SketchInfo, Error> {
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
            self.describe(source, now)
        };
        let first = describe(&sources[0].0)?;
        for (source, _) in sources {
            let alike = destination.unwrap_or(&first.spec).check_mergeable(&describe(source)?.spec);
            alike.map_err(|error| Error::Unmergeable { name: source.clone(), error })?;
        }
        Ok(first)
    }
}

/// Adds each source, times its weight, to the destination. A missing destination is created like the first source.
pub async fn merge(
    engine: &Arc<Engine>,
    destination: &Authorized<Write>,
    sources: Vec<(Name, i64)>,
    others: Option<Arc<dyn OtherShards>>,
    request_id: Option<RequestId>,
) -> Result<SketchInfo, Error> {
    let name = destination.name()?;
    let summary: String = sources.iter().map(|(name, weight)| format!("{name} {weight} ")).collect();
    let change = Change { queued_bytes: SOURCE_BYTES * sources.len(), ..Change::new(summary, request_id) };
    let merging = change.submit(engine, engine.registry.slot_or_new(name), move |engine, slot, now| {
        let (finder, old) =
            (Sources { registry: &engine.registry, others: others.as_deref() }, slot.sketch(now));
        let first = finder.check(&slot.name, old.as_ref().ok().map(StoredSketch::spec), &sources, now)?;
        let sum = match (old, &sources[..]) {
            (Err(Error::NotFound(_)), _) => Sum {
                sketch: sketches::empty(first.spec, &slot.account)?,
                replaces_with: Some(Attributes::new(first.durability, now, None)),
            },
            // Passing one source through an empty sketch would take memory, and could change which keys it lists.
            (Ok(_), [(source, 1)]) if engine.log.is_shared() => {
                return Ok(Some(Command::Add(finder.copy(source, &slot.account)?)));
            }
            (old, _) => Sum::for_adding_to(engine, slot, &old?)?,
        };
        for (source, weight) in &sources {
            let copy = finder.copy(source, &slot.account)?;
            let merged = sum.sketch.write().merge(&copy.read(), *weight);
            merged.map_err(|error| Error::Unmergeable { name: source.clone(), error })?;
        }
        Ok(Some(sum.into_command()))
    });
    sketches::still_there(name, merging.await?)
}

pub async fn import(
    engine: &Arc<Engine>,
    destination: &Authorized<Write>,
    import: Import,
    mode: ImportMode,
    request_id: Option<RequestId>,
) -> Result<SketchInfo, Error> {
    let details = Some(fingerprint::of_import(import.hash(), mode));
    let imported = off_thread(|| import.finish()).await?;
    let summary = format!("import {}", imported.read().total_weight());
    let (name, change) = (destination.name()?, Change { details, ..Change::new(summary, request_id) });
    let importing = change.submit(engine, engine.registry.slot_or_new(name), move |engine, slot, now| {
        let fresh = Attributes::new(Durability::default(), now, None);
        let attributes = match (slot.sketch(now), mode) {
            (Err(Error::NotFound(_)), _) => fresh,
            (_, ImportMode::Create) => return Err(Error::AlreadyExists(slot.name.clone())),
            (_, ImportMode::Replace) => sketches::to_replace(slot, now).map_or(fresh, |old| old.attributes),
            (Ok(old), ImportMode::Merge) if engine.log.is_shared() => {
                old.spec().check_mergeable(&imported.spec)?;
                return Ok(Some(Command::Add(imported.clone())));
            }
            (old, ImportMode::Merge) => {
                let sum = Sum::for_adding_to(engine, slot, &old?)?;
                sum.sketch.write().merge(&imported.read(), 1)?;
                return Ok(Some(sum.into_command()));
            }
        };
        Ok(Some(Command::Put(Resource::Sketch(StoredSketch::new(attributes, imported.clone())))))
    });
    sketches::still_there(name, importing.await?)
}

/// A working copy that sources are merged into.
struct Sum {
    sketch: Arc<SharedSketch>,
    /// Present if it is to replace the destination. Otherwise it is to be added to the destination.
    replaces_with: Option<Attributes>,
}

impl Sum {
    fn for_adding_to(engine: &Engine, slot: &Slot, old: &StoredSketch) -> Result<Self, Error> {
        // Other servers go on inserting meanwhile, so a shared log gets what to add rather than the result.
        Ok(if engine.log.is_shared() {
            Self { sketch: sketches::empty(old.spec().clone(), &slot.account)?, replaces_with: None }
        } else {
            Self { sketch: import::copy(&old.shared, &slot.account)?, replaces_with: Some(old.attributes) }
        })
    }

    fn into_command(self) -> Command<'static> {
        match self.replaces_with {
            Some(attributes) => Command::Put(Resource::Sketch(StoredSketch::new(attributes, self.sketch))),
            None => Command::Add(self.sketch),
        }
    }
}

/// `left` must be on this shard.
pub async fn inner_product(
    engine: &Engine,
    left: &Authorized<Read>,
    right: &Authorized<Read>,
    others: Option<Arc<dyn OtherShards>>,
) -> Result<InnerProduct, Error> {
    let (registry, account) = (engine.registry.clone(), right.account.clone());
    let (left, right) = (registry.sketch(left.name()?)?, right.name()?.clone());
    off_thread(move || {
        let finder = Sources { registry: &registry, others: others.as_deref() };
        let right = if finder.remote(&right).is_some() {
            finder.copy(&right, &account)?
        } else {
            registry.sketch(&right)?
        };
        // A waiting writer holds up new readers, so the two locks are taken in one order, and one is never taken twice.
        let mut pair = [left, right];
        pair.sort_by_key(Arc::as_ptr);
        let first = pair[0].read();
        Ok(if Arc::ptr_eq(&pair[0], &pair[1]) {
            first.inner_product(&first)?
        } else {
            first.inner_product(&pair[1].read())?
        })
    })
    .await
}
