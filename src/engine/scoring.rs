//! Asking the oracle for the scores of a batch. It happens before a write is queued, so that no queue waits for it.

use super::routing::Scored;
use super::{Engine, dependencies};
use crate::error::Error;
use crate::oracle::{Need, Owner};
use crate::sketch::{Batch, Spec};
use crate::tenancy::Account;

#[derive(Clone, Copy)]
pub enum Purpose {
    Insert,
    Query,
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
    let need = match (spec.is_routed(), purpose) {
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
