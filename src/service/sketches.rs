//! Creating, describing, changing, merging and deleting sketches. An empty `request_id` stands for none.

use super::call::{Context, Request, Route};
use super::patterns;
use crate::cluster::placement::Intent;
use crate::engine::{inner_product, merge, reads, sketches};
use crate::error::{Error, Refusal};
use crate::resource::{MergeMode, Name, NewSketch, SketchInfo, Source, UpdateAndModel};
use crate::sketch::{Batch, InnerProduct, Period};
use crate::state::RequestId;

pub struct CreateSketch {
    pub name: Name,
    pub new: NewSketch,
    pub request_id: String,
}

impl Request for CreateSketch {
    type Reply = SketchInfo;

    async fn run(self, context: Context) -> Result<SketchInfo, Refusal> {
        let Self { name, new, request_id } = self;
        let route = context.route(&name, Intent::Create(new.shard)).await?;
        if new.settings.has_groups_or_rollups() {
            context.require_format_2().await?;
        }
        match route {
            Route::Here(target) => {
                context.prefer_format_2().await;
                Ok(sketches::create(context.engine(), &target, new, RequestId::alone(&request_id)?).await?)
            }
            Route::There(peer) => peer.create(&name, new, request_id).await,
        }
    }
}

pub struct DescribeSketch(pub Name);

impl Request for DescribeSketch {
    type Reply = SketchInfo;
    const IS_READ: bool = true;

    async fn run(self, context: Context) -> Result<SketchInfo, Refusal> {
        match context.route(&self.0, Intent::Use).await? {
            Route::Here(sketch) => Ok(reads::describe(context.engine(), &sketch)?),
            Route::There(peer) => peer.describe(&self.0).await,
        }
    }
}

/// Describes a sketch as far as one period of its time window goes.
pub struct DescribePeriod(pub Name, pub Period);

impl Request for DescribePeriod {
    type Reply = SketchInfo;
    const IS_READ: bool = true;

    async fn run(self, context: Context) -> Result<SketchInfo, Refusal> {
        let Self(name, period) = self;
        if period == Period::default() {
            return DescribeSketch(name).run(context).await;
        }
        let route = context.route(&name, Intent::Use).await?;
        // Release 0.1.0 would pass over the period.
        context.require_format_2().await?;
        match route {
            Route::Here(sketch) => Ok(reads::describe_during(context.engine(), &sketch, period).await?),
            Route::There(peer) => peer.describe_during(&name, period).await,
        }
    }
}

pub struct ForgetKeys {
    pub name: Name,
    pub keys: Batch,
    pub request_id: String,
}

impl Request for ForgetKeys {
    type Reply = ();

    fn bulk_bytes(&self) -> usize {
        self.keys.bytes()
    }

    async fn run(self, context: Context) -> Result<(), Refusal> {
        let Self { name, keys, request_id } = self;
        let route = context.route(&name, Intent::Use).await?;
        context.require_format_2().await?;
        match route {
            Route::Here(target) => {
                Ok(sketches::forget(context.engine(), &target, keys, RequestId::alone(&request_id)?).await?)
            }
            Route::There(peer) => peer.forget(&name, keys, request_id).await,
        }
    }
}

pub struct UpdateSketch {
    pub name: Name,
    pub update: UpdateAndModel,
    pub request_id: String,
}

impl Request for UpdateSketch {
    type Reply = SketchInfo;

    async fn run(self, context: Context) -> Result<SketchInfo, Refusal> {
        let Self { name, update, request_id } = self;
        match context.route(&name, Intent::Use).await? {
            Route::Here(target) => {
                Ok(sketches::update(context.engine(), &target, update, RequestId::alone(&request_id)?)
                    .await?)
            }
            Route::There(peer) => peer.update(&name, update, request_id).await,
        }
    }
}

pub struct ResetSketch {
    pub name: Name,
    pub request_id: String,
}

impl Request for ResetSketch {
    type Reply = SketchInfo;

    async fn run(self, context: Context) -> Result<SketchInfo, Refusal> {
        match context.route(&self.name, Intent::Use).await? {
            Route::Here(target) => {
                Ok(sketches::reset(context.engine(), &target, RequestId::alone(&self.request_id)?).await?)
            }
            Route::There(peer) => peer.reset(&self.name, self.request_id).await,
        }
    }
}

pub struct DeleteSketch {
    pub name: Name,
    pub request_id: String,
}

impl Request for DeleteSketch {
    type Reply = ();

    async fn run(self, context: Context) -> Result<(), Refusal> {
        match context.route(&self.name, Intent::Use).await? {
            Route::Here(target) => {
                Ok(sketches::delete(context.engine(), &target, RequestId::alone(&self.request_id)?).await?)
            }
            Route::There(peer) => peer.delete(&self.name, self.request_id).await,
        }
    }
}

pub struct MergeSketches {
    pub name: Name,
    /// Each source with its weight.
    pub sources: Vec<(Source, i64)>,
    pub mode: MergeMode,
    pub request_id: String,
}

impl Request for MergeSketches {
    type Reply = SketchInfo;

    async fn run(self, context: Context) -> Result<SketchInfo, Refusal> {
        let Self { name, sources, mode, request_id } = self;
        let intent = if mode == MergeMode::Overwrite { Intent::Use } else { Intent::Create(None) };
        let route = context.route(&name, intent).await?;
        let sources = patterns::expand(&context, &name, sources).await?;
        match route {
            Route::Here(target) => {
                let request_id = RequestId::alone(&request_id)?;
                context.await_backlogs(|busy| sources.iter().any(|(source, _)| source == busy)).await?;
                Ok(merge::merge(context.engine(), &target, sources, mode, context.other_shards(), request_id)
                    .await?)
            }
            Route::There(peer) => peer.merge(&name, &sources, mode, request_id).await,
        }
    }
}

pub struct GetInnerProduct {
    pub name: Name,
    pub other: Name,
}

impl Request for GetInnerProduct {
    type Reply = InnerProduct;
    const IS_READ: bool = true;

    async fn run(self, context: Context) -> Result<InnerProduct, Refusal> {
        let Self { name, other } = self;
        if name.tenant() != other.tenant() {
            return Err(
                Error::Invalid { field: "other", reason: "it must be in the same tenant".into() }.into()
            );
        }
        match context.route(&name, Intent::Use).await? {
            Route::Here(left) => {
                let right = context.authorize(&other).await?;
                context.await_backlogs(|busy| *busy == other).await?;
                Ok(inner_product::inner_product(context.engine(), &left, &right, context.other_shards())
                    .await?)
            }
            Route::There(peer) => peer.inner_product(&name, &other).await,
        }
    }
}
