//! Merges and imports, which build a working copy in pieces and then log it. A source may be on another shard.

use std::sync::Arc;

use super::change::Change;
use super::import::Import;
use super::registry::Registry;
use super::slot::Slot;
use super::{Engine, fingerprint, sketches};
use crate::error::Error;
use crate::resource::{Durability, ImportMode, Name, Shard, SketchInfo};
use crate::sketch::{self, Millis, Spec};
use crate::state::{Attributes, Command, RequestId, Resource, SharedSketch, StoredSketch};
use crate::tenancy::{Account, Authorized, Write};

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
pub(super) struct Sources<'a> {
    pub registry: &'a Registry,
    pub others: Option<&'a dyn OtherShards>,
}

impl Sources<'_> {
    pub fn remote(&self, name: &Name) -> Option<(Shard, &dyn OtherShards)> {
        self.others.and_then(|others| Some((others.shard_of(name)?, others)))
    }

    fn describe(&self, name: &Name, now: Millis) -> Result<SketchInfo, Error> {
        match self.remote(name) {
            Some((shard, others)) => others.describe(shard, name),
            None => Ok(self.registry.slot(name)?.sketch(now)?.info(name, now)),
        }
    }

    pub fn copy(&self, name: &Name, account: &Arc<Account>) -> Result<Arc<SharedSketch>, Error> {
        let Some((shard, others)) = self.remote(name) else {
            return copy(&*self.registry.sketch(name)?, account);
        };
        let mut import = Import::new(account);
        others.export(shard, name, &mut import)?;
        account.shares.workers.compute(|_| import.finish())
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
    let job = destination.account.shares.workers.begin_job().await;
    let name = destination.name()?;
    let summary: String = sources.iter().map(|(name, weight)| format!("{name} {weight} ")).collect();
    let change = Change { queued_bytes: SOURCE_BYTES * sources.len(), ..Change::new(summary, request_id) };
    let merging = change.submit(engine, engine.registry.slot_to_fill(name)?, move |engine, slot, now| {
        let _job = &job;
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
            let merged = sum.add(&copy, *weight, &slot.account);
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
    let workers = &destination.account.shares.workers;
    let job = workers.begin_job().await;
    let imported = workers.run(import.memory_bytes(), || import.finish()).await?;
    let summary = format!("import {}", imported.read().total_weight());
    let (name, change) = (destination.name()?, Change { details, ..Change::new(summary, request_id) });
    let importing = change.submit(engine, engine.registry.slot_to_fill(name)?, move |engine, slot, now| {
        let _job = &job;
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
                sum.add(&imported, 1, &slot.account)?;
                return Ok(Some(sum.into_command()));
            }
        };
        Ok(Some(Command::Put(Resource::Sketch(StoredSketch::new(attributes, imported.clone())))))
    });
    sketches::still_there(name, importing.await?)
}

/// A copy of the sketch as it is now, if the tenant and the server have the memory for it.
fn copy(sketch: &SharedSketch, account: &Account) -> Result<Arc<SharedSketch>, Error> {
    let memory = account.acquire_memory(sketch.spec.memory_bytes())?;
    Ok(SharedSketch::new(account.shares.workers.compute(|pause| sketch.copy(pause))?, memory))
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
            Self { sketch: copy(&old.shared, &slot.account)?, replaces_with: Some(old.attributes) }
        })
    }

    /// Nobody else has either sketch, so their locks may be held through the pauses.
    fn add(&self, source: &SharedSketch, weight: i64, account: &Account) -> Result<(), sketch::Error> {
        account
            .shares
            .workers
            .compute(|pause| self.sketch.write().merge_in_pieces(&source.read(), weight, pause))
    }

    fn into_command(self) -> Command<'static> {
        match self.replaces_with {
            Some(attributes) => Command::Put(Resource::Sketch(StoredSketch::new(attributes, self.sketch))),
            None => Command::Add(self.sketch),
        }
    }
}
