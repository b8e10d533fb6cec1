//! Why a weight or a time cannot be read.

/// What is wrong with a value, as the rest of a sentence about it.
pub enum Fault {
    Bad(String),
    /// A flag settles it, so it is never passed over.
    Ambiguous(String),
}
