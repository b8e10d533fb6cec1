//! Cursors, by which a sketch remembers how far each of its sources has been counted.

/// Moves one of a sketch's cursors, in the same step as an insert's keys are counted.
///
/// A reader that starts from the cursor's position, and moves the cursor with every batch, counts each key exactly once.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct CursorMove {
    /// The source's name, of 1 to 512 bytes.
    pub name: String,
    /// Where the cursor must stand now, or `None` if it must not exist yet. Otherwise the insert is refused.
    pub expected: Option<String>,
    /// Its new position, of 1 to 512 bytes. The server only compares positions for equality.
    pub position: String,
}

impl CursorMove {
    /// A move of the cursor `name` from `expected` to `position`.
    pub fn new(name: impl Into<String>, expected: Option<&str>, position: impl Into<String>) -> Self {
        Self { name: name.into(), expected: expected.map(Into::into), position: position.into() }
    }
}
