//! Listing and deleting a sketch's cursors.

use super::call::{Context, Request, Route};
use crate::cluster::placement::Intent;
use crate::engine::cursors;
use crate::error::Refusal;
use crate::resource::Name;
use crate::state::{Cursors, RequestId};

pub struct ListCursors(pub Name);

impl Request for ListCursors {
    type Reply = Cursors;
    const IS_READ: bool = true;

    async fn run(self, context: Context) -> Result<Cursors, Refusal> {
        let route = context.route(&self.0, Intent::Use).await?;
        context.require_format_2().await?;
        match route {
            Route::Here(sketch) => {
                context
                    .admission()
                    .reserve_only_reply(cursors::list_bytes(context.engine(), &sketch)?)
                    .await?;
                Ok(cursors::list(context.engine(), &sketch)?)
            }
            Route::There(peer) => {
                context.admission().reserve_only_reply(cursors::MAX_LIST_BYTES).await?;
                peer.cursors(&self.0).await
            }
        }
    }
}

pub struct DeleteCursor {
    pub name: Name,
    pub cursor: String,
    pub request_id: String,
}

impl Request for DeleteCursor {
    type Reply = ();

    async fn run(self, context: Context) -> Result<(), Refusal> {
        let Self { name, cursor, request_id } = self;
        let route = context.route(&name, Intent::Use).await?;
        context.require_format_2().await?;
        match route {
            Route::Here(target) => {
                Ok(cursors::delete(context.engine(), &target, cursor, RequestId::alone(&request_id)?).await?)
            }
            Route::There(peer) => peer.delete_cursor(&name, cursor, request_id).await,
        }
    }
}
