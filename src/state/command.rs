//! The commands that a log holds, and the one function that applies them.

use std::sync::Arc;

use parking_lot::Mutex;

use super::heads::{Attributes, IdempotencyRecord, StoredMove};
use super::resource::{Resource, SharedSketch, StoredSketch};
use super::{Cursors, Position, State};
use crate::error::Error;
use crate::resource::Name;
use crate::sketch::{Batch, Eviction, InsertContext, Pause, Sketch};

/// A change to the state of one name. It carries all that could differ on a second run, such as the time.
pub enum Command<'a> {
    /// `notes_evictions` changes only what [`apply`] returns, and so is not logged.
    Insert {
        batch: &'a Batch,
        context: InsertContext<'a>,
        cursor: Option<&'a StoredMove>,
        notes_evictions: bool,
    },
    /// Like `Put`, for an empty sketch. A log need hold only its spec.
    Create(StoredSketch),
    /// Replaces whatever is there.
    Put(Resource),
    /// Merges the addend into the sketch as it is by then, whose own counts are first multiplied by `own_weight`. Only
    /// a log that other servers write to holds this.
    Add {
        addend: Arc<SharedSketch>,
        own_weight: i64,
    },
    /// Like `Create`, and the empty sketch first takes in the counts of the one that it replaces, as they are by then. It
    /// may have another size, or another model. Only a log that other servers write to holds this.
    Resize(StoredSketch),
    Update(Attributes),
    /// Takes the keys with these hashes off the sketch's lists.
    Forget(Vec<u64>),
    DeleteCursor(String),
    Remove,
}

impl Command<'_> {
    /// The resource that this command stores, if it stores a new one.
    pub fn new_resource(&self) -> Option<Resource> {
        match self {
            Command::Create(sketch) | Command::Resize(sketch) => Some(Resource::Sketch(sketch.clone())),
            Command::Put(resource) => Some(resource.clone()),
            _ => None,
        }
    }
}

/// A command, and what to remember about the request that it came from.
pub struct Mutation<'a> {
    pub command: Command<'a>,
    pub idempotency: Option<IdempotencyRecord>,
}

#[derive(Default)]
pub struct Applied {
    /// The keys of an insert that were too old for the sketch's time window.
    pub late_keys: u64,
    pub evictions: Vec<Eviction>,
    /// What was replaced or removed. Freeing a large sketch takes a while, so the caller drops it outside its locks.
    pub former: Option<Resource>,
}

/// Does the slow part of a command ahead, in pieces. Applying the result next has the same effect as the command.
pub fn prepare<'a>(
    state: &Mutex<State>,
    name: &Name,
    command: Command<'a>,
    pause: Pause<'_>,
) -> Result<Command<'a>, Error> {
    match command {
        Command::Add { addend, own_weight } => sum(state, name, &addend, own_weight, pause).map(Command::Put),
        Command::Resize(empty) => resize(state, name, empty, pause).map(Command::Put),
        command => Ok(command),
    }
}

/// Nobody else has the empty sketch yet, and only the caller writes to the old one, so queries go on meanwhile.
fn resize(
    state: &Mutex<State>,
    name: &Name,
    empty: StoredSketch,
    pause: Pause<'_>,
) -> Result<Resource, Error> {
    let old = state.lock().any_sketch().ok_or_else(|| Error::NotFound(name.clone()))?.shared.clone();
    empty.shared.write().take_over(&old.read(), pause)?;
    Ok(Resource::Sketch(StoredSketch::new(empty.attributes, empty.shared)))
}

/// The merge goes into a copy, so that queries need not wait for it.
fn sum(
    state: &Mutex<State>,
    name: &Name,
    addend: &SharedSketch,
    own_weight: i64,
    pause: Pause<'_>,
) -> Result<Resource, Error> {
    let current = state.lock().any_sketch().cloned();
    let StoredSketch { attributes, shared, .. } = current.ok_or_else(|| Error::NotFound(name.clone()))?;
    let mut sum = shared.copy(pause)?;
    if own_weight != 1 {
        let own = std::mem::replace(&mut sum, Sketch::empty(shared.spec.clone())?);
        sum.merge_in_pieces(&own, own_weight, pause)?;
    }
    sum.merge_in_pieces(&addend.read(), 1, pause)?;
    Ok(Resource::Sketch(StoredSketch::new(
        attributes,
        SharedSketch::overdrawing(sum, shared.memory.budget()),
    )))
}

/// Applies the mutation at this position of the log. After an error nothing has changed.
///
/// Only one thread at a time may apply mutations to a state. The mutex is there for readers, and is not held while
/// counters are touched, so that describing a sketch never waits for an insert.
pub fn apply(
    state: &Mutex<State>,
    name: &Name,
    position: Position,
    Mutation { command, idempotency }: Mutation<'_>,
) -> Result<Applied, Error> {
    let missing = || Error::NotFound(name.clone());
    let finish = |state: &mut State, late_keys: u64| {
        state.position = position;
        if let Some(record) = idempotency {
            state.dedup.remember(IdempotencyRecord { late_keys: late_keys as u32, ..record });
        }
    };
    let edit_sketch = |late_keys: u64, edit: &mut dyn FnMut(&mut StoredSketch, &mut Cursors)| {
        let mut state = state.lock();
        let State { resource: Some(Resource::Sketch(stored)), cursors, .. } = &mut *state else {
            return Err(missing());
        };
        edit(stored, cursors);
        finish(&mut state, late_keys);
        Ok(Applied { late_keys, ..Applied::default() })
    };

    let successor = match command {
        Command::Insert { batch, context, cursor, notes_evictions } => {
            let shared = state.lock().any_sketch().ok_or_else(missing)?.shared.clone();
            let (mut sketch, mut evictions) = (shared.write(), Vec::new());
            let late_keys = sketch.insert_reporting(batch, context, &mut |index, key| {
                evictions.extend(notes_evictions.then(|| Eviction { index, key: key.into() }));
            })?;
            let applied = edit_sketch(late_keys as u64, &mut |stored, cursors| {
                stored.gauges = sketch.gauges();
                if let Some(StoredMove { name, position, .. }) = cursor {
                    cursors.insert(name.clone(), position.clone());
                }
            })?;
            return Ok(Applied { evictions, ..applied });
        }
        Command::Update(attributes) => {
            return edit_sketch(0, &mut |stored, _| stored.attributes = attributes);
        }
        Command::DeleteCursor(name) => return edit_sketch(0, &mut |_, cursors| drop(cursors.remove(&name))),
        Command::Add { addend, own_weight } => Some(sum(state, name, &addend, own_weight, &|| {})?),
        Command::Forget(hashes) => {
            let shared = state.lock().any_sketch().ok_or_else(missing)?.shared.clone();
            shared.write().forget_hashes(&hashes);
            return edit_sketch(0, &mut |_, _| {});
        }
        Command::Resize(empty) => Some(resize(state, name, empty, &|| {})?),
        Command::Create(sketch) => Some(Resource::Sketch(sketch)),
        Command::Put(resource) => Some(resource),
        Command::Remove => None,
    };
    let mut state = state.lock();
    finish(&mut state, 0);
    // Whatever was lost before a replacement no longer matters.
    state.damage = None;
    if !matches!(&successor, Some(Resource::Sketch(sketch)) if state.is_continued_by(&sketch.attributes)) {
        state.cursors.clear();
    }
    Ok(Applied { former: std::mem::replace(&mut state.resource, successor), ..Applied::default() })
}
