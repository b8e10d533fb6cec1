//! The messages about models and learned sketches, beside the types that they stand for.

use super::names::{model_name, model_resource};
use super::values::{kind, time, unknown};
use super::{Invalid, pb};
use crate::resource::{ModelInfo, Task};
use crate::sketch::{Buckets, ModelId, Partition, Queries, Routing, Sample};

fn model_id(name: &str, digest: &[u8]) -> Result<ModelId, Invalid> {
    Ok(ModelId::new(name, digest.try_into().map_err(|_| Invalid::new("digest", "it must have 32 bytes"))?))
}

impl From<ModelInfo> for pb::Model {
    fn from(ModelInfo { tenant, id, task, size_bytes, create_time }: ModelInfo) -> Self {
        let task = match task {
            Task::Oracle => pb::Task::Oracle,
            Task::NextArrival => pb::Task::NextArrival,
            Task::Meta => pb::Task::Meta,
        };
        let (name, digest) = (model_resource(&tenant, &id.name), id.digest.to_vec().into());
        Self { name, digest, size_bytes, create_time: Some(create_time.into()), task: task.into() }
    }
}

impl TryFrom<pb::Model> for ModelInfo {
    type Error = Invalid;

    fn try_from(
        pb::Model { name, digest, size_bytes, create_time, task }: pb::Model,
    ) -> Result<Self, Invalid> {
        let (name, create_time) = (model_name("name", &name)?, time(create_time.unwrap_or_default())?);
        let task = match pb::Task::try_from(task).map_err(|_| unknown("task", task))? {
            pb::Task::Unspecified | pb::Task::Oracle => Task::Oracle,
            pb::Task::NextArrival => Task::NextArrival,
            pb::Task::Meta => Task::Meta,
        };
        Ok(Self {
            tenant: name.tenant().into(),
            id: model_id(name.id(), &digest)?,
            task,
            size_bytes,
            create_time,
        })
    }
}

pub(super) fn queries_number(queries: Queries) -> i32 {
    match queries {
        Queries::Uniform => pb::Queries::Uniform.into(),
        Queries::Weighted => pb::Queries::Weighted.into(),
    }
}

pub(super) fn queries(number: i32) -> Result<Option<Queries>, Invalid> {
    Ok(match pb::Queries::try_from(number).map_err(|_| unknown("queries", number))? {
        pb::Queries::Unspecified => None,
        pb::Queries::Uniform => Some(Queries::Uniform),
        pb::Queries::Weighted => Some(Queries::Weighted),
    })
}

impl From<Sample> for pb::Sample {
    fn from(Sample { keys, transient, threshold }: Sample) -> Self {
        Self { batch: Some(keys.into()), transient, threshold }
    }
}

impl TryFrom<pb::Sample> for Sample {
    type Error = Invalid;

    fn try_from(pb::Sample { batch, transient, threshold }: pb::Sample) -> Result<Self, Invalid> {
        let keys = batch
            .unwrap_or_default()
            .into_batch()
            .map_err(|invalid| Invalid { field: "sample", ..invalid })?;
        Self::from_parts(keys, transient, threshold).map_err(|reason| Invalid::new("sample", reason))
    }
}

impl From<Routing> for pb::Routing {
    fn from(routing: Routing) -> Self {
        let partition =
            |Partition { threshold, width, depth, weight, expected_share }| pb::routing::Partition {
                threshold,
                shape: Some(pb::Shape { width, depth }),
                weight,
                expected_share,
            };
        let buckets = |Buckets { threshold, capacity, used, weight, expected_share }| pb::routing::Buckets {
            threshold,
            capacity,
            used,
            weight,
            expected_share,
        };
        Self {
            model_id: routing.model.name,
            model_digest: routing.model.digest.to_vec().into(),
            counters: routing.counters.code().into(),
            queries: queries_number(routing.queries),
            epsilon: routing.epsilon,
            error_bound: routing.error_bound,
            drift: routing.drift,
            partitions: routing.partitions.into_iter().map(partition).collect(),
            buckets: routing.buckets.map(buckets),
        }
    }
}

impl TryFrom<pb::Routing> for Routing {
    type Error = Invalid;

    fn try_from(routing: pb::Routing) -> Result<Self, Invalid> {
        let partition = |pb::routing::Partition { threshold, shape, weight, expected_share }| {
            let pb::Shape { width, depth } = shape.unwrap_or_default();
            Partition { threshold, width, depth, weight, expected_share }
        };
        let buckets = |pb::routing::Buckets { threshold, capacity, used, weight, expected_share }| Buckets {
            threshold,
            capacity,
            used,
            weight,
            expected_share,
        };
        Ok(Self {
            model: model_id(&routing.model_id, &routing.model_digest)?,
            counters: kind("counters", routing.counters)?.unwrap_or_default(),
            queries: queries(routing.queries)?.unwrap_or_default(),
            epsilon: routing.epsilon,
            error_bound: routing.error_bound,
            drift: routing.drift,
            partitions: routing.partitions.into_iter().map(partition).collect(),
            buckets: routing.buckets.map(buckets),
        })
    }
}
