//! `oftener.v1.AdminService`.

use futures_util::{StreamExt, stream};
use tonic::{Request, Response, Status};

use super::auth::open;
use super::cluster::Onward;
use super::outbox::Replies;
use super::{Services, download};
use crate::engine::backup::{self, Part};
use crate::wire::pb::{self, admin_service_server::AdminService};

#[tonic::async_trait]
impl AdminService for Services {
    type BackupStream = Replies<pb::BackupResponse>;

    async fn backup(
        &self,
        request: Request<pb::BackupRequest>,
    ) -> Result<Response<Self::BackupStream>, Status> {
        let onward = Onward::of(&self.engine, &request);
        let (caller, _) = open(request)?;
        let pass = caller.as_server_admin()?;
        let download =
            self.begin_download(&self.engine.shares_of(&caller).downloads, caller.open_stream()?)?;
        let (part, others) = match onward {
            None => (Part::All, None),
            Some(onward) if onward.is_second_hand => (Part::Section, None),
            Some(onward) => {
                let start = backup::start();
                (
                    Part::LastSection,
                    Some(stream::iter([Ok((start.clone(), start.len() as u64))]).chain(onward.sections())),
                )
            }
        };
        let own = download::pieces(self.engine.backup(&pass, part).await);
        let pieces = stream::iter(others).flatten().chain(own);
        Ok(download.send(pieces, |data, total_bytes| pb::BackupResponse { data, total_bytes }))
    }
}
