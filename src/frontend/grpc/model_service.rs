//! `oftener.v1.ModelService`.

use futures_util::{StreamExt, stream};
use tonic::{Request, Streaming};

use super::{Handlers, Reply, open, reply};
use crate::service::models::{DeleteModel, DescribeModel, IncomingModel, ListModels, PushModel};
use crate::wire::pb::{self, model_service_server::ModelService};
use crate::wire::{model_name, tenant_name};

#[tonic::async_trait]
impl ModelService for Handlers {
    async fn push_model(
        &self,
        request: Request<Streaming<pb::PushModelRequest>>,
    ) -> Reply<pb::PushModelResponse> {
        let (call, mut messages) = open(request)?;
        let opening = async move {
            let pb::PushModelRequest { name, size_bytes, request_id, data } =
                messages.message().await?.unwrap_or_default();
            let pieces = stream::iter([Ok(data)]).chain(messages.map(|message| Ok(message?.data))).boxed();
            Ok(IncomingModel { name: model_name("name", &name)?, size_bytes, request_id, pieces })
        };
        reply(pb::PushModelResponse { model: Some(call.execute(PushModel(Box::pin(opening))).await?.into()) })
    }

    async fn get_model(&self, request: Request<pb::GetModelRequest>) -> Reply<pb::GetModelResponse> {
        let (call, pb::GetModelRequest { name }) = open(request)?;
        let info = call.execute(DescribeModel(model_name("name", &name)?)).await?;
        reply(pb::GetModelResponse { model: Some(info.into()) })
    }

    async fn list_models(&self, request: Request<pb::ListModelsRequest>) -> Reply<pb::ListModelsResponse> {
        let (call, pb::ListModelsRequest { parent }) = open(request)?;
        let models = call.execute(ListModels { tenant: tenant_name("parent", &parent)? }).await?;
        reply(pb::ListModelsResponse { models: models.into_iter().map(Into::into).collect() })
    }

    async fn delete_model(&self, request: Request<pb::DeleteModelRequest>) -> Reply<pb::DeleteModelResponse> {
        let (call, pb::DeleteModelRequest { name, request_id }) = open(request)?;
        call.execute(DeleteModel { name: model_name("name", &name)?, request_id }).await?;
        reply(pb::DeleteModelResponse {})
    }
}
