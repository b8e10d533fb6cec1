//! What the threshold search asks of a method that shares the words out among partitions.

/// A partition's keys of about one count.
pub(super) struct Class {
    pub count: f64,
    pub keys: f64,
    /// Their share of all queries.
    pub asked: f64,
}

/// Each partition's words and depth, and the loss to expect.
pub(super) type Sharing = (Vec<(f64, u32)>, f64);

/// How the words are shared out for one sort of counters.
pub(super) trait Allocator {
    /// What it needs to know of a partition.
    type Profile;

    /// The classes are in rising order.
    fn profile(&self, classes: &[Class]) -> Self::Profile;

    fn share_out(&self, profiles: &[&Self::Profile], words: f64) -> Option<Sharing>;
}
