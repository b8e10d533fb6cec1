//! Creating, describing, changing, merging and deleting sketches.

use axum::response::{IntoResponse, Response};
use http::StatusCode;
use serde::{Deserialize, Serialize};
use utoipa::{IntoParams, ToSchema};

use super::failure::{Failure, Outcome};
use super::params::params;
use super::reply::{self, Deleted, work_on_text};
use super::request::{NoParams, Target, sibling};
use super::upload::Upload;
use crate::json::{Sketch, TextKeys};
use crate::options::{self, CreateOptions, UpdateOptions};
use crate::resource::{MergeMode, SketchInfo, Source};
use crate::service::MessageClass;
use crate::service::sketches::{
    CreateSketch, DeleteSketch, DescribePeriod, GetInnerProduct, MergeSketches, ResetSketch, UpdateSketch,
};
use crate::sketch::{self, CONFIDENCE, Sample};

/// Tallying a key of a sample takes about as long as reading this much text.
const TALLYING_BYTES: usize = 64;

fn described(info: SketchInfo) -> Response {
    reply::json(&Sketch::from(&info))
}

/// Create a sketch
#[utoipa::path(put, path = "/{name}", request_body = Option<CreateOptions>,
    responses((status = 201, description = "The new sketch", body = Sketch)))]
pub async fn create(Target { call, name, request_id, .. }: Target, body: Upload) -> Outcome {
    let options: CreateOptions = body.json(MessageClass::Bulk).await?;
    let mut new = options.new_sketch(options.sample.is_some()).map_err(Failure::of_flags)?;
    if let Some(TextKeys(keys)) = options.sample {
        let bytes = keys.text.len() + keys.len() * TALLYING_BYTES;
        let sample = work_on_text(&call, bytes, || Sample::from_parts(keys, Vec::new(), 0)).await;
        new.sample = Some(sample.map_err(|reason| Failure::invalid("sample", reason))?);
    }
    let info = call.execute(CreateSketch { name, new, request_id }).await?;
    Ok((StatusCode::CREATED, described(info)).into_response())
}

params!(DescribeParams [period] {
    /// Also give `inserted_keys`
    #[serde(default, deserialize_with = "options::fields::switch")]
    stats: bool,
});

/// Describe a sketch
#[utoipa::path(get, path = "/{name}", params(DescribeParams), responses((status = 200, description = "The sketch", body = Sketch)))]
pub async fn describe(Target { call, name, params, .. }: Target<DescribeParams>) -> Outcome {
    let info = call.execute(DescribePeriod(name, params.period())).await?;
    Ok(reply::json(&Sketch::with_stats(&info, params.stats)))
}

/// Change a sketch's durability, time to live, memory or top-k
#[utoipa::path(patch, path = "/{name}", request_body = UpdateOptions,
    responses((status = 200, description = "The sketch as it now is", body = Sketch)))]
pub async fn update(Target { call, name, request_id, .. }: Target, body: Upload) -> Outcome {
    let update =
        body.json::<UpdateOptions>(MessageClass::Small).await?.update().map_err(Failure::of_flags)?;
    Ok(described(call.execute(UpdateSketch { name, update, request_id }).await?))
}

/// Delete a sketch
#[utoipa::path(delete, path = "/{name}", responses((status = 200, description = "It is gone", body = Deleted)))]
pub async fn delete(Target { call, name, request_id, .. }: Target, body: Upload) -> Outcome {
    body.json::<NoParams>(MessageClass::Small).await?;
    call.execute(DeleteSketch { name, request_id }).await?;
    Ok(reply::json(&Deleted {}))
}

/// Set every count to 0, and keep the settings
#[utoipa::path(post, path = "/{name}/reset",
    responses((status = 200, description = "The empty sketch", body = Sketch)))]
pub async fn reset(Target { call, name, request_id, .. }: Target, body: Upload) -> Outcome {
    // A caller who names keys here must not lose all the others.
    body.json::<NoParams>(MessageClass::Small).await?;
    Ok(described(call.execute(ResetSketch { name, request_id }).await?))
}

/// The arguments of `oftener merge`.
#[derive(Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
struct Merge {
    /// Sketches of the same tenant, or patterns such as `hour-*`. They are left as they are.
    #[schema(min_items = 1, max_items = 256)]
    sources: Vec<String>,
    /// What to multiply each source by. Only the linear kinds take a negative one.
    weights: Option<Vec<i64>>,
    /// The sum replaces the counts of the destination, in one step. The destination may then be a source.
    #[serde(default)]
    replace: bool,
}

/// Add sketches into this one, which is created like the first source if it is missing
#[utoipa::path(post, path = "/{name}/merge", request_body = Merge,
    responses((status = 200, description = "The destination", body = Sketch)))]
pub async fn merge(Target { call, name, request_id, .. }: Target, body: Upload) -> Outcome {
    let Merge { sources, weights, replace } = body.json(MessageClass::Small).await?;
    let source = |text: String| {
        Source::new(name.tenant(), &text).map_err(|reason| Failure::invalid("sources", reason))
    };
    let sources = sources.into_iter().map(source).collect::<Outcome<_>>()?;
    let sources = options::weighted(sources, weights).map_err(Failure::of_flags)?;
    let mode = if replace { MergeMode::Replace } else { MergeMode::Add };
    Ok(described(call.execute(MergeSketches { name, sources, mode, request_id }).await?))
}

#[derive(Deserialize, IntoParams)]
#[serde(deny_unknown_fields)]
#[into_params(parameter_in = Query)]
pub struct ProductParams {
    /// A sketch of the same tenant, kind and shape
    other: String,
}

/// The product can pass 2^63, so these are floats.
#[derive(Serialize, ToSchema)]
struct InnerProduct {
    estimate: f64,
    lower: Option<f64>,
    upper: Option<f64>,
    /// The least probability that the true product lies within the bounds.
    confidence: f64,
}

/// Estimate the sum over all keys of this sketch's count times another's
#[utoipa::path(get, path = "/{name}/inner-product", params(ProductParams),
    responses((status = 200, description = "The product", body = InnerProduct)))]
pub async fn inner_product(Target { call, name, params, .. }: Target<ProductParams>) -> Outcome {
    let other = sibling("other", &name, &params.other)?;
    let sketch::InnerProduct { estimate, lower, upper } =
        call.execute(GetInnerProduct { name, other }).await?;
    Ok(reply::json(&InnerProduct { estimate, lower, upper, confidence: CONFIDENCE }))
}
