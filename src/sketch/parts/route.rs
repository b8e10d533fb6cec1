//! A model's score for a key, reduced to the one byte that a kind needs of it.

/// Each learned kind gives the bits its own meaning. The log holds routes, so that a replay needs no model.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) struct Route(pub u8);
