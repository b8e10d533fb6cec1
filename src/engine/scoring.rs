//! Asking the oracle for the scores of a batch. It happens before a write is queued, so that no queue waits for it.

use super::{Engine, dependencies};
use crate::error::Error;
use crate::oracle::{self, Digest, Need, Owner};
use crate::sketch::{Batch, Route, Spec};
use crate::tenancy::Account;

/// What the oracle said about a batch.
pub struct Scored {
    /// The model that gave the scores.
    digest: Digest,
    /// A key without a score has NaN. It is empty if no key has one.
    scores: Vec<f32>,
    failure: Option<Error>,
}

#[derive(Clone, Copy)]
pub enum Purpose {
    Insert,
    Query,
}

pub fn sketch_was_replaced() -> Error {
    Error::Oracle(oracle::Error::Unavailable("the sketch was replaced while the keys were scored".into()))
}

pub fn owner(account: &Account) -> Owner<'_> {
    Owner { tenant: &account.tenant, turns: Some(&account.shares.workers.model_calls) }
}

/// `None` if a sketch with this spec has no use for scores.
pub async fn score(
    engine: &Engine,
    account: &Account,
    spec: &Spec,
    keys: &Batch,
    purpose: Purpose,
) -> Option<Scored> {
    let id = spec.model().filter(|_| spec.network().is_none())?;
    let need = match (spec.kind().is_routed(), purpose) {
        (true, Purpose::Insert) => Need::Every,
        (true, Purpose::Query) | (false, Purpose::Insert) => Need::Available,
        (false, Purpose::Query) => return None,
    };
    let (scores, failure) = match dependencies::model(&engine.registry, &account.tenant, id) {
        Ok(model) => {
            let scores = engine.oracle.score(&model, keys, need, owner(account)).await;
            (scores.values, scores.failure.map(Error::Oracle))
        }
        Err(error) => (Vec::new(), Some(error)),
    };
    Some(Scored { digest: id.digest, scores, failure })
}

/// Routes for a query, which gives wider bounds to a key without one. Scores from another model are ignored.
pub fn routes_for_reading(scored: Option<&Scored>, spec: &Spec) -> Vec<Route> {
    let is_of_model = |scored: &&Scored| spec.model().is_some_and(|model| model.digest == scored.digest);
    scored.filter(is_of_model).map_or(Vec::new(), |scored| spec.routes(&scored.scores))
}

/// Routes for an insert. A kind that routes its keys needs one for every key.
pub fn routes_for_counting(scored: Option<&Scored>, spec: &Spec) -> Result<Vec<Route>, Error> {
    // The bounds of `lwcss` hold whatever is predicted, so it goes on counting without its model.
    let Some(model) = spec.model().filter(|_| spec.kind().is_routed()) else {
        return Ok(routes_for_reading(scored, spec));
    };
    let scored = scored.filter(|scored| scored.digest == model.digest).ok_or_else(sketch_was_replaced)?;
    scored.failure.clone().map_or_else(|| Ok(spec.routes(&scored.scores)), Err)
}
