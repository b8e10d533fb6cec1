//! Merges and imports, which build a working copy in pieces and then log it. A source may be on another shard.

use std::sync::Arc;

use super::change::Change;
use super::import::Import;
use super::registry::Registry;
use super::slot::Slot;
use super::{Engine, fingerprint, sketches};
use crate::error::Error;
use crate::format::Format;
use crate::resource::{Durability, ImportMode, MAX_MERGE_SOURCES, MergeMode, Name, Shard, SketchInfo};
use crate::sketch::{self, Millis, Spec};
use crate::state::{Attributes, Command, RequestId, Resource, SharedSketch, StoredSketch};
use crate::tenancy::{Account, Authorized, Write};

/// What a source takes beside its name while its merge is queued.
const SOURCE_BYTES: usize = 64;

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
        mode: MergeMode,
        now: Millis,
    ) -> Result<SketchInfo, Error> {
        let invalid = |reason: String| Error::Invalid { field: "sources", reason };
        if !(1..=MAX_MERGE_SOURCES).contains(&sources.len()) {
            return Err(invalid(format!(
                "there must be 1 to {MAX_MERGE_SOURCES} of them, not {}",
                sources.len()
            )));
        }
        let describe = |source: &Name| {
            if source == name && mode == MergeMode::Add {
                return Err(invalid(
                    "the destination keeps its counts, so it must not be a source too, unless it is replaced as with --replace".into(),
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

/// Sums the sources, each times its weight, into the destination. A missing destination is created like the first source.
pub async fn merge(
    engine: &Arc<Engine>,
    destination: &Authorized<Write>,
    sources: Vec<(Name, i64)>,
    mode: MergeMode,
    others: Option<Arc<dyn OtherShards>>,
    request_id: Option<RequestId>,
) -> Result<SketchInfo, Error> {
    let job = destination.account.shares.workers.begin_job().await;
    let name = destination.name()?;
    let mut summary: String = sources.iter().map(|(name, weight)| format!("{name} {weight} ")).collect();
    summary.extend((mode != MergeMode::Add).then_some("replace"));
    let queued_bytes = SOURCE_BYTES * sources.len() + 2 * summary.len();
    let change = Change { queued_bytes, ..Change::new(summary, request_id) };
    let merging = change.submit(engine, engine.registry.slot_to_fill(name)?, move |engine, slot, now| {
        let _job = &job;
        let (finder, old) =
            (Sources { registry: &engine.registry, others: others.as_deref() }, slot.sketch(now));
        let first =
            finder.check(&slot.name, old.as_ref().ok().map(StoredSketch::spec), &sources, mode, now)?;
        let (own, others): (Vec<_>, Vec<_>) = sources.iter().partition(|(source, _)| *source == slot.name);
        let own_weight =
            own.iter().map(|(_, weight)| *weight).fold((mode == MergeMode::Add).into(), i64::saturating_add);
        let sum = match (old, &others[..]) {
            (Err(Error::NotFound(_)), _) if mode != MergeMode::Overwrite => Sum {
                sketch: sketches::empty(first.spec, &slot.account)?,
                fate: Fate::Replaces(Attributes::new(first.durability, now, None)),
            },
            // Passing one source through an empty sketch would take memory, and could change which keys it lists.
            (Ok(old), [(source, 1)])
                if own_weight != 0
                    && replicas_can_add(engine, old.spec(), &finder.describe(source, now)?.spec) =>
            {
                return Ok(Some(Command::Add { addend: finder.copy(source, &slot.account)?, own_weight }));
            }
            (old, _) => Sum::starting_from(engine, slot, &old?, own_weight)?,
        };
        for (source, weight) in others {
            let copy = finder.copy(source, &slot.account)?;
            let merged = sum.add(&copy, *weight, &slot.account);
            merged.map_err(|error| Error::Unmergeable { name: source.clone(), error })?;
        }
        Ok(Some(sum.into_command()))
    });
    sketches::still_there(name, merging.await?)
}

/// With `expires`, the sketch expires at that time whatever it replaces.
pub async fn import(
    engine: &Arc<Engine>,
    destination: &Authorized<Write>,
    import: Import,
    mode: ImportMode,
    expires: Option<Millis>,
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
        let mut attributes = match (slot.sketch(now), mode) {
            (Err(Error::NotFound(_)), _) => fresh,
            (_, ImportMode::Create) => return Err(Error::AlreadyExists(slot.name.clone())),
            (_, ImportMode::Replace) => sketches::to_replace(slot, now).map_or(fresh, |old| old.attributes),
            (Ok(old), ImportMode::Merge) if replicas_can_add(engine, old.spec(), &imported.spec) => {
                old.spec().check_mergeable(&imported.spec)?;
                return Ok(Some(Command::Add { addend: imported.clone(), own_weight: 1 }));
            }
            (old, ImportMode::Merge) => {
                let sum = Sum::starting_from(engine, slot, &old?, 1)?;
                sum.add(&imported, 1, &slot.account)?;
                return Ok(Some(sum.into_command()));
            }
        };
        if let Some(at) = expires {
            attributes.expires = sketches::checked_expiry(at, now)?;
        }
        Ok(Some(Command::Put(Resource::Sketch(StoredSketch::new(attributes, imported.clone())))))
    });
    sketches::still_there(name, importing.await?)
}

/// Whether there are replicas, and they can add the source as it is. Release 0.1.0 would refuse one of another size.
fn replicas_can_add(engine: &Engine, destination: &Spec, source: &Spec) -> bool {
    engine.log.is_shared() && (engine.log.format() != Format::V1 || destination.check_alike(source).is_ok())
}

/// A copy of the sketch as it is now, if the tenant and the server have the memory for it.
fn copy(sketch: &SharedSketch, account: &Account) -> Result<Arc<SharedSketch>, Error> {
    let memory = account.acquire_memory(sketch.spec.memory_bytes())?;
    Ok(SharedSketch::new(account.shares.workers.compute(|pause| sketch.copy(pause))?, memory))
}

/// A working copy that sources are merged into.
struct Sum {
    sketch: Arc<SharedSketch>,
    fate: Fate,
}

enum Fate {
    Replaces(Attributes),
    /// It is added to the destination, whose own counts have this weight.
    IsAdded(i64),
}

impl Sum {
    /// For a result in which the destination's own counts have this weight.
    fn starting_from(
        engine: &Engine,
        slot: &Slot,
        old: &StoredSketch,
        own_weight: i64,
    ) -> Result<Self, Error> {
        let (account, replaces) = (&slot.account, Fate::Replaces(old.attributes));
        let empty = || sketches::empty(old.spec().clone(), account);
        Ok(match own_weight {
            0 => Self { sketch: empty()?, fate: replaces },
            // Other servers go on inserting meanwhile, so a shared log gets what to add rather than the result.
            _ if engine.log.is_shared() => Self { sketch: empty()?, fate: Fate::IsAdded(own_weight) },
            1 => Self { sketch: copy(&old.shared, account)?, fate: replaces },
            _ => {
                let sum = Self { sketch: empty()?, fate: replaces };
                sum.add(&*copy(&old.shared, account)?, own_weight, account)?;
                sum
            }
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
        match self.fate {
            Fate::Replaces(attributes) => {
                Command::Put(Resource::Sketch(StoredSketch::new(attributes, self.sketch)))
            }
            Fate::IsAdded(own_weight) => Command::Add { addend: self.sketch, own_weight },
        }
    }
}
