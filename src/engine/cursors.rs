//! Listing and deleting a sketch's cursors. Only an [insert](super::insert) moves one.

use std::sync::Arc;

use super::Engine;
use super::change::Change;
use crate::error::Error;
use crate::state::{Command, Cursors, RequestId, cursors};
use crate::tenancy::{Authorized, Read, Write};

/// The most that the answer of [`list`] can take, for a sketch of which nothing is known.
pub const MAX_LIST_BYTES: u64 = cursors::MAX_PER_SKETCH as u64 * cursors::CURSOR_BYTES;

/// The most that the answer of [`list`] takes now.
pub fn list_bytes(engine: &Engine, sketch: &Authorized<Read>) -> Result<u64, Error> {
    let slot = engine.registry.slot(sketch.name()?)?;
    Ok(slot.state.lock().cursors.len() as u64 * cursors::CURSOR_BYTES)
}

pub fn list(engine: &Engine, sketch: &Authorized<Read>) -> Result<Cursors, Error> {
    let slot = engine.registry.slot(sketch.name()?)?;
    let state = slot.state.lock();
    state.sketch(&slot.name, engine.registry.now())?;
    Ok(state.cursors.clone())
}

pub async fn delete(
    engine: &Arc<Engine>,
    target: &Authorized<Write>,
    cursor: String,
    request_id: Option<RequestId>,
) -> Result<(), Error> {
    cursors::check_name(&cursor)?;
    let change = Change { is_delete: true, ..Change::new(format!("delete cursor {cursor}"), request_id) };
    let deleting = change.submit(engine, engine.registry.slot(target.name()?)?, move |_, slot, now| {
        slot.sketch(now)?;
        if !slot.state.lock().cursors.contains_key(&cursor) {
            return Err(Error::NoSuchCursor(cursor.clone()));
        }
        Ok(Some(Command::DeleteCursor(cursor.clone())))
    });
    deleting.await.map(drop)
}
