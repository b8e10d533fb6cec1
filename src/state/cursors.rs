//! A sketch's cursors: for each named source, the position up to which it has been counted.

use std::collections::BTreeMap;

use super::heads::StoredMove;
use crate::error::Error;
use crate::resource::CursorMove;

pub const MAX_PER_SKETCH: usize = 1024;
const MAX_NAME_BYTES: usize = 512;
const MAX_POSITION_BYTES: usize = 512;
/// The most that a cursor takes in memory, with its share of the map. Each cursor counts for this much, so that
/// moving one never needs more room.
pub const CURSOR_BYTES: u64 = (MAX_NAME_BYTES + MAX_POSITION_BYTES + 128) as u64;

/// Each cursor's position, by its name.
pub type Cursors = BTreeMap<String, String>;

pub fn check_name(name: &str) -> Result<(), Error> {
    check_length("name", name, MAX_NAME_BYTES)
}

fn check_length(what: &str, text: &str, limit: usize) -> Result<(), Error> {
    if (1..=limit).contains(&text.len()) {
        return Ok(());
    }
    let reason = format!("its {what} has {} bytes, and must have 1 to {limit}", text.len());
    Err(Error::Invalid { field: "cursor", reason })
}

impl StoredMove {
    pub fn new(CursorMove { name, expected, position }: CursorMove) -> Result<Self, Error> {
        check_name(&name)?;
        check_length("position", &position, MAX_POSITION_BYTES)?;
        if let Some(expected) = &expected {
            check_length("expected position", expected, MAX_POSITION_BYTES)?;
        }
        Ok(Self { name, expected, position })
    }

    /// Checks that the cursor can move, given its current position and the number of cursors that the sketch has.
    pub fn check(&self, current: Option<&String>, cursors: usize) -> Result<(), Error> {
        if current != self.expected.as_ref() {
            return Err(Error::CursorMismatch { cursor: self.name.clone(), position: current.cloned() });
        }
        if current.is_none() && cursors >= MAX_PER_SKETCH {
            return Err(Error::TooManyCursors(MAX_PER_SKETCH));
        }
        Ok(())
    }
}
