//! Work on the data directory of a stopped server.

use std::io::Read;
use std::sync::Arc;
use std::time::SystemTime;

use parking_lot::Mutex;

use super::backup::{self, Summary};
use super::change::Plan;
use super::recovery::Recovery;
use super::state::State;
use super::transfer::{self, Capture};
use super::{Accounts, Engine};
use crate::oracle::Oracle;
use crate::resource::Name;
use crate::storage::{Disk, MissingLog, OpenError, Store};

/// Recovers everything as a start would, without changing it. Also returns damage that is no one sketch's.
pub fn check(disk: &dyn Disk) -> Result<(Summary, Vec<String>), OpenError> {
    let mut recovery = Recovery::new(Accounts::new(u64::MAX).into());
    Store::inspect(disk, &mut recovery)?;
    let damaged = recovery.damaged().map(|(name, reason)| (name.clone(), reason.clone())).collect();
    let mut summary = Summary { damaged, ..Summary::default() };
    let present = recovery.states.iter().filter(|(_, state)| state.is_occupied() || state.damage.is_some());
    present.for_each(|(name, _)| summary.count(name));
    Ok((summary, recovery.notes))
}

/// Fills an empty directory from a backup, with one sketch in memory at a time.
pub fn restore(disk: Arc<dyn Disk>, input: &mut dyn Read) -> Result<Summary, OpenError> {
    let (accounts, mut summary) = (Arc::new(Accounts::new(u64::MAX)), Summary::default());
    Store::restore(disk, &mut Recovery::new(accounts.clone()), |checkpoint| {
        summary = backup::read(input, |name, damage, snapshot| {
            let capture = Capture::snapshot(&Mutex::new(transfer::read_snapshot(
                name,
                snapshot,
                &accounts.of(name.tenant()),
            )?));
            checkpoint.save(name.as_str(), 0, damage, capture.bytes, capture)
        })?;
        Ok(())
    })?;
    Ok(summary)
}

/// Accepts the loss: damaged sketches are served again with the counts that remain, or deleted if none do.
/// Returns each with whether it was kept.
pub fn salvage(disk: Arc<dyn Disk>) -> Result<Vec<(Name, bool)>, OpenError> {
    Store::require_current(&*disk)?;
    let engine =
        Engine::open(disk, MissingLog::Accept, u64::MAX, Arc::new(SystemTime::now), Oracle::local(None))?;
    let mut salvaged = Vec::new();
    for lane in engine.all_lanes() {
        let mut state = lane.state.lock();
        if state.damage.take().is_some() {
            salvaged.push((lane.name.clone(), state.is_occupied()));
            state.tenant = state.tenant.take().map(|record| record.without_tokens().into());
            if !state.is_occupied() {
                *state = State::default();
            }
        }
    }
    // A checkpoint would keep the snapshot that still holds the tokens.
    for lane in engine.all_lanes().iter().filter(|lane| lane.name.is_tenant()) {
        let is_salvaged = salvaged.iter().any(|(name, _)| *name == lane.name);
        let record = lane.state.lock().tenant.clone().filter(|_| is_salvaged);
        record
            .map(|record| engine.commit(lane, Plan::Tenant(record), None))
            .transpose()
            .map_err(std::io::Error::other)?;
    }
    engine.checkpoint()?;
    Ok(salvaged)
}
