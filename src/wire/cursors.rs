//! A cursor's move as a message, in which an empty position stands for none.

use super::pb;
use crate::resource::CursorMove;

#[doc(hidden)]
impl From<pb::CursorMove> for CursorMove {
    fn from(pb::CursorMove { name, expected, position }: pb::CursorMove) -> Self {
        Self { name, expected: (!expected.is_empty()).then_some(expected), position }
    }
}

#[doc(hidden)]
impl From<CursorMove> for pb::CursorMove {
    fn from(CursorMove { name, expected, position }: CursorMove) -> Self {
        Self { name, expected: expected.unwrap_or_default(), position }
    }
}
