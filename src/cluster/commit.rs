//! The cluster as the engine's [`CommitLog`]. Sketches go to the shard's log, and tenants and models to the metadata.

use std::io;
use std::sync::Arc;
use std::time::Duration;

use futures_util::future::BoxFuture;
use parking_lot::Mutex;

use super::heads::Value;
use super::metadata::{Key, Write};
use super::proposal::Proposal;
use super::retry::{from_nats, while_contended};
use super::room::Demand;
use super::{Cluster, checkpoint, features, maintenance, placement};
use crate::blocking::off_thread;
use crate::engine::{CommitBatch, CommitLog, Outcomes, Planner, Registry, Slot, dependencies};
use crate::error::Error;
use crate::format::Format;
use crate::pacer::Pacer;
use crate::resource::{Durability, Name, SketchInfo};
use crate::sketch::ModelId;
use crate::state::backup::Section;
use crate::state::{self, Command, Resource, State};

/// About what an entry takes in JetStream beside its bulk.
const ENTRY_BYTES: u64 = 256;

impl CommitLog for Cluster {
    fn commit_inserts(&self, batches: &[CommitBatch<'_>], done: Outcomes<'_>) -> Result<(), Error> {
        for batch in batches {
            let proposal = Proposal::of_inserts(self.format(), batch);
            let _room = self
                .space
                .reserve(Demand { log_bytes: proposal.bulk_bytes() + ENTRY_BYTES, stored_bytes: 0 })?;
            let outcomes = self.log.propose(proposal).inspect_err(|error| self.space.note_failure(error))?;
            outcomes.into_iter().for_each(&mut *done);
        }
        Ok(())
    }

    fn commit_change(&self, slot: &Slot, plan: &mut Planner<'_>) -> Result<(), Error> {
        let committed = match slot.name.is_sketch() {
            true => while_contended(|| change_sketch(self, slot, plan)),
            false => change_metadata(self, slot, plan),
        };
        committed.inspect_err(|error| self.space.note_failure(error))
    }

    fn is_shared(&self) -> bool {
        true
    }

    fn pacer(&self) -> &Pacer {
        &self.log.pacer
    }

    fn backlog_bytes(&self) -> u64 {
        self.space.backlog_bytes()
    }

    fn maintain(self: Arc<Self>, checkpoint_after: u64) -> BoxFuture<'static, ()> {
        Box::pin(maintenance::save_when_due(self, checkpoint_after))
    }

    /// JetStream has every acknowledged write already.
    fn close(self: Arc<Self>, timeout: Duration) -> BoxFuture<'static, io::Result<()>> {
        self.lifecycle.closing.cancel();
        Box::pin(async move {
            if let Ok(Err(error)) =
                tokio::time::timeout(timeout, off_thread(move || checkpoint::run(&self))).await
            {
                tracing::warn!(%error, "the last checkpoint failed; the next start will read more of the log");
            }
            Ok(())
        })
    }

    fn format(&self) -> Format {
        self.metadata.format()
    }

    fn capture(&self, registry: &Registry, is_wanted: &dyn Fn(&Name) -> bool) -> Section {
        let _replica = self.log.lock_at_rest();
        registry.capture(self.format(), is_wanted)
    }

    fn annotate(&self, info: &mut SketchInfo) {
        info.shard = Some(self.shard);
        info.warnings.extend(self.space.sync_warning().filter(|_| info.durability == Durability::Sync));
    }

    fn owns(&self, sketch: &Name) -> bool {
        self.metadata.cache.read().placement(sketch).is_none_or(|placement| placement.shard == self.shard)
    }

    fn find_sketch(&self, tenant: &str, is_sought: &dyn Fn(Option<&ModelId>) -> bool) -> Option<Name> {
        let cache = self.metadata.cache.read();
        let found =
            cache.reservations(tenant, "").find(|(.., reservation)| is_sought(reservation.model().as_ref()));
        found.map(|(name, ..)| name.clone())
    }
}

fn change_sketch(cluster: &Cluster, slot: &Slot, plan: &mut Planner<'_>) -> Result<(), Error> {
    // Both are taken before the plan looks at anything, so that whatever comes later voids the entry.
    let basis = cluster.log.follower.applied();
    let revision = cluster.metadata.cache.read().revision(&slot.name);
    cluster.lifecycle.block_on(cluster.await_backlogs(|name| *name == slot.name))?;
    let Some(mutation) = plan()? else { return Ok(()) };
    if !fits_format_1(&slot.name, &mutation.command) {
        cluster.lifecycle.block_on(features::await_format_2(cluster))?;
    }
    let _room = demand(cluster, &slot.name, &mutation.command)
        .map(|demand| cluster.space.reserve(demand))
        .transpose()?;
    if let Some(Resource::Sketch(sketch)) = mutation.command.new_resource() {
        placement::reserve(cluster, slot, &sketch)?;
    }
    let is_removal = matches!(mutation.command, Command::Remove);
    cluster.log.propose(Proposal::of_change(
        cluster.format(),
        &slot.name,
        cluster.registry.now(),
        basis,
        mutation,
    ))?;
    if is_removal {
        // The sketch is gone either way. If this fails, the placement is repaired later.
        let _ = placement::correct(cluster, slot, revision);
    }
    Ok(())
}

fn fits_format_1(name: &Name, command: &Command<'_>) -> bool {
    name.fits_format_1()
        && match command {
            Command::Create(sketch) | Command::Put(Resource::Sketch(sketch)) => sketch.spec().fits_format_1(),
            Command::Add { addend, own_weight } => addend.spec.fits_format_1() && *own_weight == 1,
            Command::DeleteCursor(_) | Command::Resize(_) | Command::Forget(_) => false,
            _ => true,
        }
}

/// The room that a command needs in JetStream. Deletes, resets and updates need none, so they work when it is short.
fn demand(cluster: &Cluster, name: &Name, command: &Command<'_>) -> Option<Demand> {
    let bytes = match command {
        Command::Create(sketch) | Command::Resize(sketch) | Command::Put(Resource::Sketch(sketch)) => {
            sketch.spec().memory_bytes()
        }
        Command::Add { addend, .. } => addend.spec.memory_bytes(),
        _ => return None,
    };
    let cache = cluster.metadata.cache.read();
    let reserved = cache.placement(name).and_then(|placement| placement.reservation.as_ref());
    let stored_bytes = bytes.saturating_sub(reserved.map_or(0, |reservation| reservation.bytes));
    match command {
        Command::Create(_) | Command::Resize(_) => {
            (stored_bytes > 0).then_some(Demand { log_bytes: ENTRY_BYTES, stored_bytes })
        }
        _ => Some(Demand { log_bytes: bytes + ENTRY_BYTES, stored_bytes }),
    }
}

/// The metadata store holds states rather than commands. So the command is applied to a copy, which is then written.
fn change_metadata(cluster: &Cluster, slot: &Slot, plan: &mut Planner<'_>) -> Result<(), Error> {
    let (metadata, name) = (&cluster.metadata, &slot.name);
    let current_file = || metadata.cache.read().model_files.get(name).cloned();
    // The model's file from each attempt, and the file that the last attempt was to replace.
    let (mut uploaded, mut replaced) = (Vec::new(), None);
    let written = metadata.transact(&Key::Named(name.clone()), || {
        let Some(mutation) = plan()? else { return Ok(None) };
        let _room;
        if let Some(model @ Resource::Model(_)) = mutation.command.new_resource() {
            dependencies::check(&cluster.registry, slot, &model)?;
            _room = cluster
                .space
                .reserve(Demand { log_bytes: 0, stored_bytes: model.quota_bytes().unwrap_or(0) })?;
        }
        let dedup = slot.state.lock().dedup.records().into_iter().collect();
        let next = Mutex::new(State { dedup, ..State::default() });
        state::apply(&next, name, 0, mutation)?;
        let write = Write::state(metadata.format(), next.into_inner(), &metadata.files).map_err(from_nats)?;
        if let Value::File(file) = &write.value {
            uploaded.push(file.clone());
        }
        replaced = current_file();
        Ok(Some(write))
    })?;
    let current = current_file();
    for file in uploaded.into_iter().chain(replaced.filter(|_| written.is_some())) {
        if Some(&file) != current.as_ref() {
            // A file that cannot be removed now is tidied away later.
            let _ = metadata.files.remove(&file);
        }
    }
    Ok(())
}
