//! `oftener.v1.AdminService`.

use tonic::{Request, Response, Status};

use super::Services;
use super::outbox::Replies;
use crate::api::pb::{self, admin_service_server::AdminService};

#[tonic::async_trait]
impl AdminService for Services {
    type BackupStream = Replies<pb::BackupResponse>;

    async fn backup(&self, _: Request<pb::BackupRequest>) -> Result<Response<Self::BackupStream>, Status> {
        let download = self.begin_download()?;
        let (total_bytes, chunks) = self.engine.backup().await;
        Ok(download.send(chunks, move |data| pb::BackupResponse { data, total_bytes }))
    }
}
