//! Listing and deleting a sketch's cursors. An insert moves one.

use serde::{Deserialize, Serialize};
use utoipa::{IntoParams, ToSchema};

use super::failure::Outcome;
use super::reply::{self, Deleted, MAX_GROWTH};
use super::request::{NoParams, Target};
use super::upload::Upload;
use crate::json::Cursor;
use crate::service::MessageClass;
use crate::service::cursors::{DeleteCursor, ListCursors};

#[derive(Serialize, ToSchema)]
struct CursorList {
    /// In order of name.
    cursors: Vec<Cursor>,
}

/// List a sketch's cursors
#[utoipa::path(get, path = "/{name}/cursors",
    responses((status = 200, description = "All of its cursors", body = CursorList)))]
pub async fn list_cursors(Target { call, name, .. }: Target) -> Outcome {
    call.admission().widen_replies(MAX_GROWTH, 0);
    let positions = call.execute(ListCursors(name)).await?;
    let cursors = positions.into_iter().map(|(cursor, position)| Cursor { cursor, position }).collect();
    Ok(reply::json(&CursorList { cursors }))
}

#[derive(Deserialize, IntoParams)]
#[serde(deny_unknown_fields)]
#[into_params(parameter_in = Query)]
pub struct CursorParams {
    /// The cursor's name
    cursor: String,
}

/// Delete one cursor, and keep the counts
#[utoipa::path(delete, path = "/{name}/cursors", params(CursorParams),
    responses((status = 200, description = "It is gone", body = Deleted)))]
pub async fn delete_cursor(
    Target { call, name, params, request_id }: Target<CursorParams>,
    body: Upload,
) -> Outcome {
    body.json::<NoParams>(MessageClass::Small).await?;
    call.execute(DeleteCursor { name, cursor: params.cursor, request_id }).await?;
    Ok(reply::json(&Deleted {}))
}
