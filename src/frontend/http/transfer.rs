//! Exports and imports, as plain bytes.

use std::io;

use axum::body::Body;
use axum::response::IntoResponse;
use futures_util::{FutureExt, StreamExt, stream};
use http::header;
use serde::Deserialize;
use utoipa::{IntoParams, ToSchema};

use super::failure::{Failure, Outcome};
use super::reply;
use super::request::Target;
use super::upload::Upload;
use crate::json::Sketch;
use crate::options::fields;
use crate::resource::ImportMode;
use crate::service::Group;
use crate::service::transfer::{ExportSketch, ImportSketch, IncomingExport};

/// The bytes of an export, as in the file that `oftener export` writes.
#[derive(ToSchema)]
#[schema(value_type = String, format = Binary)]
struct Export(#[expect(dead_code, reason = "the type only describes the body in OpenAPI")] Vec<u8>);

/// Download a sketch as of one moment, while writes go on
#[utoipa::path(get, path = "/{name}/export",
    responses((status = 200, description = "The export", body = Export, content_type = "application/octet-stream")))]
pub async fn export(Target { call, name, .. }: Target) -> Outcome {
    let mut groups = call.execute(ExportSketch(name)).await?;
    // The first piece gives the length, by which a caller can tell that a download was cut short.
    let first = groups.next().await.transpose()?.unwrap_or_default();
    let len = first.replies.first().map_or(0, |&(_, len)| len);
    let pieces = stream::iter([Ok(first)]).chain(groups).map(move |group| {
        let Group { replies, room } = group.map_err(|refusal| io::Error::other(refusal.message))?;
        let data =
            replies.into_iter().map(|(data, _)| data).reduce(|left, right| [left, right].concat().into());
        Ok::<_, io::Error>(call.admission().track_reply(data.unwrap_or_default(), room))
    });
    let headers = [
        (header::CONTENT_TYPE, "application/octet-stream".into()),
        (header::CONTENT_LENGTH, len.to_string()),
    ];
    Ok((headers, Body::from_stream(pieces)).into_response())
}

#[derive(Deserialize, IntoParams)]
#[serde(deny_unknown_fields)]
#[into_params(parameter_in = Query)]
pub struct ImportParams {
    /// If the sketch exists, replace it
    #[serde(default, deserialize_with = "fields::switch")]
    replace: bool,
    /// If the sketch exists, add to its counts
    #[serde(default, deserialize_with = "fields::switch")]
    merge: bool,
}

/// Make a sketch from an export. One that is cut short or damaged changes nothing
#[utoipa::path(post, path = "/{name}/import", params(ImportParams),
    request_body(content = Export, content_type = "application/octet-stream"),
    responses((status = 200, description = "The sketch", body = Sketch)))]
pub async fn import(
    Target { call, name, params, request_id }: Target<ImportParams>,
    body: Upload,
) -> Outcome {
    let mode = match (params.replace, params.merge) {
        (false, false) => ImportMode::Create,
        (true, false) => ImportMode::Replace,
        (false, true) => ImportMode::Merge,
        (true, true) => return Err(Failure::invalid("the query string", "give replace or merge, not both")),
    };
    let export = IncomingExport { name, mode, expires: None, request_id, pieces: body.pieces().await? };
    let info = call.execute(ImportSketch(std::future::ready(Ok(export)).boxed())).await?;
    Ok(reply::json(&Sketch::from(&info)))
}
