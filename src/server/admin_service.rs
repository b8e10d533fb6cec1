//! `oftener.v1.AdminService`.

use tonic::{Request, Response, Status};

use super::Services;
use super::auth::open;
use super::outbox::Replies;
use crate::api::pb::{self, admin_service_server::AdminService};

#[tonic::async_trait]
impl AdminService for Services {
    type BackupStream = Replies<pb::BackupResponse>;

    async fn backup(
        &self,
        request: Request<pb::BackupRequest>,
    ) -> Result<Response<Self::BackupStream>, Status> {
        let (caller, _) = open(request)?;
        let pass = caller.as_server_admin()?;
        let download =
            self.begin_download(&self.engine.shares_of(&caller).downloads, caller.open_stream()?)?;
        let (total_bytes, chunks) = self.engine.backup(&pass).await;
        Ok(download.send(chunks, move |data| pb::BackupResponse { data, total_bytes }))
    }
}
