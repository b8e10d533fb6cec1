//! The routes that the oracle's scores give to the keys of a batch.

use crate::error::Error;
use crate::oracle::{self, Digest};
use crate::sketch::{Route, Spec};

/// What the oracle said about a batch.
pub struct Scored {
    /// The model that gave the scores.
    pub digest: Digest,
    /// A key without a score has NaN. It is empty if no key has one.
    pub scores: Vec<f32>,
    pub failure: Option<Error>,
}

pub fn sketch_was_replaced() -> Error {
    Error::Oracle(oracle::Error::Unavailable("the sketch was replaced while the keys were scored".into()))
}

/// Routes for a query, which gives wider bounds to a key without one. Scores from another model are ignored.
pub fn routes_for_reading(scored: Option<&Scored>, spec: &Spec) -> Vec<Route> {
    let is_of_model = |scored: &&Scored| spec.model().is_some_and(|model| model.digest == scored.digest);
    scored.filter(is_of_model).map_or(Vec::new(), |scored| spec.routes(&scored.scores))
}

/// Routes for an insert. A kind that routes its keys needs one for every key.
pub fn routes_for_counting(scored: Option<&Scored>, spec: &Spec) -> Result<Vec<Route>, Error> {
    // The bounds of `lwcss` and of a learning window hold whatever is predicted, so they go on counting without their models.
    let Some(model) = spec.model().filter(|_| spec.is_routed()) else {
        return Ok(routes_for_reading(scored, spec));
    };
    let scored = scored.filter(|scored| scored.digest == model.digest).ok_or_else(sketch_was_replaced)?;
    scored.failure.clone().map_or_else(|| Ok(spec.routes(&scored.scores)), Err)
}
