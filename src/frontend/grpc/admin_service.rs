//! `oftener.v1.AdminService`.

use tonic::Request;

use super::{Handlers, Reply, ReplyStream, open, reply_stream};
use crate::service::transfer::Backup;
use crate::wire::pb::{self, admin_service_server::AdminService};

#[tonic::async_trait]
impl AdminService for Handlers {
    type BackupStream = ReplyStream<pb::BackupResponse>;

    async fn backup(&self, request: Request<pb::BackupRequest>) -> Reply<Self::BackupStream> {
        let (call, pb::BackupRequest {}) = open(request)?;
        reply_stream(call.execute(Backup).await?, |(data, total_bytes)| pb::BackupResponse {
            data,
            total_bytes,
        })
    }
}
