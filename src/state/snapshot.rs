//! A snapshot: the state of one name as bytes. It is a frame with a [`SnapshotHead`], and then an export or a model.

use std::io::{self, Read};

use parking_lot::Mutex;

use super::export::{self, Capture};
use super::heads::SnapshotHead;
use super::resource::{Resource, StoredModel, StoredSketch};
use super::{State, cursors, dedup};
use crate::budget::Budget;
use crate::format::{Format, frame, invalid_data};
use crate::resource::{MAX_MODEL_BYTES, Name};

/// Ample for a full dedup table and all cursors.
const MAX_HEAD_BYTES: u32 =
    64 * dedup::MAX_PER_SKETCH as u32 + cursors::CURSOR_BYTES as u32 * cursors::MAX_PER_SKETCH as u32;

/// Nothing may be applied to the state during this call. Afterwards it may, while the chunks are read.
pub fn capture(state: &Mutex<State>, format: Format) -> Capture {
    let (resource, dedup, cursors) = {
        let state = state.lock();
        (state.resource.clone(), state.dedup.records(), state.cursors.clone())
    };
    let mut head = SnapshotHead { dedup, cursors, ..SnapshotHead::default() };
    let body = match resource {
        Some(Resource::Sketch(sketch)) => {
            head.sketch = Some(sketch.attributes);
            Capture::of_sketch(&sketch.shared)
        }
        Some(Resource::Model(model)) => {
            head.model = Some(model.head());
            Capture::of_model(&model)
        }
        Some(Resource::Tenant(record)) => {
            head.tenant = Some((*record).clone());
            Capture::default()
        }
        None => Capture::default(),
    };
    body.preceded_by(frame::encode(format, head))
}

/// Reads a snapshot to its end. What it holds is counted against `memory`, even above that budget's limit.
pub fn read(name: &Name, input: &mut dyn Read, memory: &Budget) -> io::Result<State> {
    let SnapshotHead { sketch, model, tenant, dedup, cursors } = frame::read(input, MAX_HEAD_BYTES)?;
    let resource = match (sketch, model, tenant) {
        (Some(attributes), None, None) if name.is_sketch() => {
            Some(Resource::Sketch(StoredSketch::decoded(attributes, export::read(input)?, memory)?))
        }
        (None, Some(head), None) if name.is_model() => {
            let mut file = Vec::new();
            if input.take(MAX_MODEL_BYTES as u64 + 1).read_to_end(&mut file)? > MAX_MODEL_BYTES {
                return Err(invalid_data("its model is too large"));
            }
            Some(Resource::Model(StoredModel::decoded(head, file, memory)?))
        }
        (None, None, Some(record)) if name.is_tenant() => Some(Resource::Tenant(record.validated()?)),
        (None, None, None) => None,
        _ => return Err(invalid_data("it does not hold what its name says")),
    };
    Ok(State { resource, dedup: dedup.into_iter().collect(), cursors, ..State::default() })
}
