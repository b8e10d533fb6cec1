//! Work on the data directory of a stopped server.

use std::io::{self, Read};
use std::sync::Arc;
use std::time::SystemTime;

use parking_lot::Mutex;

use super::Standalone;
use super::recovery::Recovery;
use crate::engine::{CommitLog, Registry};
use crate::format::Format;
use crate::resource::Name;
use crate::state::backup::{self, Summary, Tokens};
use crate::state::{Command, Mutation, Resource, State, TenantRecord, snapshot};
use crate::storage::{Disk, MissingLog, OpenError, Store};

fn unlimited_registry() -> Arc<Registry> {
    Registry::new(u64::MAX, Arc::new(SystemTime::now))
}

/// Recovers everything as a start would, without changing it. Also returns damage that belongs to no one resource.
pub fn check(disk: &dyn Disk) -> Result<(Summary, Vec<String>), OpenError> {
    let registry = unlimited_registry();
    let (mut recovery, mut summary) = (Recovery::new(&registry), Summary::default());
    Store::inspect(disk, &mut recovery)?;
    for slot in registry.slots() {
        let state = slot.state.lock();
        if !state.is_vacant() {
            summary.count(&slot.name);
        }
        summary.damaged.extend(state.damage.clone().map(|reason| (slot.name.clone(), reason)));
    }
    Ok((summary, recovery.notes))
}

/// Fills an empty directory from a backup, with one sketch in memory at a time.
pub fn restore(disk: Arc<dyn Disk>, input: &mut dyn Read, tokens: Tokens) -> Result<Summary, OpenError> {
    let (registry, mut summary) = (unlimited_registry(), Summary::default());
    Store::restore(disk, &mut Recovery::new(&registry), |checkpoint| {
        summary = backup::restore(input, tokens, |name, damage, state| {
            let capture = snapshot::capture(&Mutex::new(state), Format::V2);
            checkpoint.save(name.as_str(), 0, damage, capture.bytes, capture)
        })?;
        Ok(())
    })?;
    Ok(summary)
}

/// Accepts the loss: damaged sketches are served again with the counts that remain, or deleted if none do.
/// Returns each damaged resource, with whether it was kept.
pub fn salvage(disk: Arc<dyn Disk>) -> Result<Vec<(Name, bool)>, OpenError> {
    Store::require_existing(&*disk)?;
    let log = Standalone::open(disk, MissingLog::Accept, unlimited_registry())?;
    let mut salvaged = Vec::new();
    for slot in log.registry.slots() {
        let mut state = slot.state.lock();
        if state.damage.take().is_none() {
            continue;
        }
        salvaged.push((slot.name.clone(), state.resource.is_some()));
        if state.resource.is_none() {
            *state = State::default();
        }
        let Some(record) = state.any_tenant().cloned() else { continue };
        drop(state);
        // A lost record may have revoked any token. Without a new record, the checkpoint would keep the old snapshot.
        let record = Arc::new(TenantRecord { tokens: Vec::new(), ..(*record).clone() });
        let command = || Command::Put(Resource::Tenant(record.clone()));
        log.commit_change(&slot, &mut || Ok(Some(Mutation { command: command(), idempotency: None })))
            .map_err(io::Error::other)?;
    }
    log.checkpoint()?;
    Ok(salvaged)
}
