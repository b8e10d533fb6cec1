//! What sketches are asked, and what they answer with.

use super::time::Period;

/// The least probability that a key's true count lies within its bounds.
pub const CONFIDENCE: f64 = 0.99;

/// How often a key occurred. A bound that a kind cannot give is absent.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Estimate {
    /// The best guess.
    pub estimate: i64,
    /// The true count is at least this, at the stated [`CONFIDENCE`].
    pub lower: Option<i64>,
    /// The true count is at most this. For `compact` and `cms` that is certain while no count is negative.
    pub upper: Option<i64>,
    /// The key had no score, as when the oracle is down. The bounds hold, but are wider than usual.
    pub degraded: bool,
}

/// The heaviest keys at one moment.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Top {
    /// Heaviest first.
    pub keys: Vec<TopKey>,
    /// Every key whose count is above this is listed, as surely as [`Estimate::upper`] holds.
    pub cutoff: i64,
    /// The total weight of the sketch, or of the period that was asked about.
    pub total_weight: i64,
}

/// Which keys a [`Top`] is to hold. The default is all that the sketch lists.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
#[non_exhaustive]
pub struct TopQuery {
    /// No more than this many.
    pub k: Option<usize>,
    /// Only those whose estimates are above this. None is missing if [`Top::cutoff`] is no higher.
    pub above: Option<Threshold>,
    /// The period to list keys for, in a sketch with a time window.
    pub period: Period,
}

/// What a key must pass to be listed.
#[derive(Clone, Copy, Debug, PartialEq)]
#[non_exhaustive]
pub enum Threshold {
    /// A count.
    Count(i64),
    /// A share of the total weight, from 0 to 1.
    Share(f64),
}

/// One row of a [`Top`].
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct TopKey {
    /// The key, whole.
    pub key: Vec<u8>,
    /// What a query for it gives, with a lower bound that allows for its having been picked from many keys.
    pub count: Estimate,
}

/// The inner product of two sketches. It can pass 2^63, so it is a float.
#[derive(Clone, Copy, Debug, PartialEq)]
#[non_exhaustive]
pub struct InnerProduct {
    /// The best guess.
    pub estimate: f64,
    /// The true product is at least this, at the stated [`CONFIDENCE`].
    pub lower: Option<f64>,
    /// The true product is at most this.
    pub upper: Option<f64>,
}
