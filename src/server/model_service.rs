//! `oftener.v1.ModelService`.

use tonic::{Request, Streaming};

use super::auth::open;
use super::{Reply, Services, reply};
use crate::engine::{Change, RequestId};
use crate::wire::pb::{self, model_service_server::ModelService};
use crate::wire::{model_name, tenant_name};

#[tonic::async_trait]
impl ModelService for Services {
    async fn push_model(
        &self,
        request: Request<Streaming<pb::PushModelRequest>>,
    ) -> Reply<pb::PushModelResponse> {
        let (caller, mut pieces) = open(request)?;
        let mut stream = caller.open_stream()?;
        let first = self.next_piece(&mut pieces, &stream).await?.unwrap_or_default();
        let pass = self.engine.permit(&caller, model_name("name", &first.name)?)?;
        stream.bind(&pass)?;
        let request_id = RequestId::new(&first.request_id, 0)?;
        let mut upload = self.engine.begin_upload(&pass, first.size_bytes)?;
        upload.push(&{ first.data })?;
        while let Some(piece) = self.next_piece(&mut pieces, &stream).await? {
            upload.push(&piece.data)?;
        }
        reply(pb::PushModelResponse {
            model: Some(self.engine.push_model(&pass, upload, request_id).await?.into()),
        })
    }

    async fn get_model(&self, request: Request<pb::GetModelRequest>) -> Reply<pb::GetModelResponse> {
        let (caller, pb::GetModelRequest { name }) = open(request)?;
        let info = self.engine.describe_model(&self.engine.permit(&caller, model_name("name", &name)?)?)?;
        reply(pb::GetModelResponse { model: Some(info.into()) })
    }

    async fn list_models(&self, request: Request<pb::ListModelsRequest>) -> Reply<pb::ListModelsResponse> {
        let (caller, pb::ListModelsRequest { parent }) = open(request)?;
        let models =
            self.engine.list_models(&self.engine.permit(&caller, tenant_name("parent", &parent)?)?)?;
        reply(pb::ListModelsResponse { models: models.into_iter().map(Into::into).collect() })
    }

    async fn delete_model(&self, request: Request<pb::DeleteModelRequest>) -> Reply<pb::DeleteModelResponse> {
        let (caller, pb::DeleteModelRequest { name, request_id }) = open(request)?;
        let pass = self.engine.permit(&caller, model_name("name", &name)?)?;
        self.engine.change(&pass, Change::DeleteModel, RequestId::new(&request_id, 0)?).await?;
        reply(pb::DeleteModelResponse {})
    }
}
