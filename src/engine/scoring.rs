//! Asking the oracle, which happens before a write is queued, so that no lane ever waits for it.

use std::sync::Arc;

use super::access::{Pass, Write};
use super::{Change, Engine, Error, RequestId, fingerprint};
use crate::oracle::{self, Digest, Need};
use crate::resource::{Name, NewSketch, SketchInfo, Task};
use crate::sketch::{self, Batch, ModelId, Pinned, Route, Sample, Settings, Spec};

/// What the oracle said about a batch.
pub struct Scored {
    digest: Digest,
    /// Empty or NaN where there is none.
    scores: Vec<f32>,
    failure: Option<Error>,
}

#[derive(Clone, Copy)]
pub enum Purpose {
    Insert,
    Query,
}

pub fn replaced() -> Error {
    Error::Oracle(oracle::Error::Unavailable("the sketch was replaced while the keys were scored".into()))
}

impl Scored {
    /// Good for reading, whatever went wrong. They are of no use for a sketch with another model.
    pub fn routes(scored: Option<&Self>, spec: &Spec) -> Vec<Route> {
        let is_for_it = |scored: &&Self| spec.model().is_some_and(|model| model.digest == scored.digest);
        scored.filter(is_for_it).map_or(Vec::new(), |scored| spec.routes(&scored.scores))
    }

    /// Good for counting.
    pub fn complete_routes(scored: Option<&Self>, spec: &Spec) -> Result<Vec<Route>, Error> {
        // The bounds of `lwcss` hold whatever is predicted, so it counts on without its model.
        let Some(model) = spec.model().filter(|_| spec.kind().is_routed()) else {
            return Ok(Self::routes(scored, spec));
        };
        let scored = scored.filter(|scored| scored.digest == model.digest).ok_or_else(replaced)?;
        scored.failure.clone().map_or_else(|| Ok(spec.routes(&scored.scores)), Err)
    }
}

impl Engine {
    /// `None` where scores are of no use.
    pub(super) async fn score(
        &self,
        name: &Name,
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
        let (scores, failure) = match self.pinned(name.tenant(), id) {
            Ok(model) => {
                let scores = self.oracle.score(&model, keys, need).await;
                (scores.values, scores.failure.map(Error::Oracle))
            }
            Err(error) => (Vec::new(), Some(error)),
        };
        Some(Scored { digest: id.digest, scores, failure })
    }

    pub async fn create(
        self: &Arc<Self>,
        pass: &Pass<Write>,
        new: NewSketch,
        request_id: Option<RequestId>,
    ) -> Result<Option<SketchInfo>, Error> {
        let fingerprint = fingerprint::of_new_sketch(&new);
        let NewSketch { settings, durability, ttl, model, sample, shard } = new;
        // A server of a cluster gets here only for its own shard, or for a sketch that is there already.
        if self.cluster.is_none() && shard.is_some_and(|shard| shard > 0) {
            return Err(Error::Invalid { field: "shard", reason: "a single server has only shard 0".into() });
        }
        let spec = self.spec_for(pass, settings, model, sample).await;
        self.change(pass, Change::Create { spec, durability, ttl, fingerprint }, request_id).await
    }

    async fn spec_for(
        self: &Arc<Self>,
        pass: &Pass<Write>,
        settings: Settings,
        model: Option<String>,
        sample: Option<Sample>,
    ) -> Result<Spec, Error> {
        let (name, kind) = (pass.name()?, settings.budget()?.kind());
        let refuse = |setting, reason| Err(sketch::Error::Setting { setting, reason }.into());
        if sample.is_some() && !kind.is_routed() {
            return refuse("sample", format!("is only for lcms and optlcms, not {kind}"));
        }
        let Some(model) = model else { return Ok(settings.resolve()?) };
        let Some(task) = Task::of(kind) else {
            return refuse("model", format!("is only for lcms, optlcms, lwcss and meta, not {kind}"));
        };
        if sample.is_none() && kind.is_routed() {
            return refuse("sample", format!("is missing: {kind} is laid out from a sample of the stream"));
        }
        if self.sketch(name).is_ok() {
            return Err(Error::AlreadyExists(name.clone()));
        }
        let model = Name::of_model(name.tenant(), &model)
            .map_err(|reason| Error::Invalid { field: "model", reason })?;
        let stored = self.model(&model)?;
        let id = ModelId::new(model.id(), stored.model.digest);
        if stored.model.task != task {
            let (found, wanted) = (stored.model.task.name(), task.name());
            let reason = format!(
                "{} is for the task {found}, but {kind} takes one for the task {wanted}, as `oftener train {wanted}` makes",
                id.name
            );
            return refuse("model", reason);
        }
        let Some(sample) = sample else {
            return Ok(settings.resolve_with(Pinned { id, network: stored.model.network.clone() })?);
        };
        let planning = pass.account.begin_preparation()?;
        let scores = self.oracle.score(&stored.model, &sample.keys, Need::Every).await;
        let scores = scores.complete().map_err(Error::Oracle)?;
        Ok(self.off_thread(move |_| (settings.plan(id, &sample, |_| scores), planning).0).await?)
    }
}
