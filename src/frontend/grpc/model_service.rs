//! `oftener.v1.ModelService`.

use futures_util::{StreamExt, TryStreamExt, stream};

use super::exchange::{Exchange, Exchanging, Reply, Streamed};
use super::messages::Messages;
use crate::service::Call;
use crate::service::models::{DeleteModel, DescribeModel, IncomingModel, ListModels, PushModel};
use crate::service::transfer::{Piece, PullModel};
use crate::wire::{model_name, pb, tenant_name};

/// `None` for an unknown method.
pub fn serve(method: &str, exchange: Exchange) -> Option<Exchanging> {
    Some(match method {
        "PushModel" => exchange.bulk().streaming(push_model),
        "PullModel" => exchange.single(pull_model),
        "GetModel" => exchange.single(get_model),
        "ListModels" => exchange.single(list_models),
        "DeleteModel" => exchange.single(delete_model),
        _ => return None,
    })
}

async fn push_model(call: Call, mut messages: Messages) -> Reply<pb::PushModelResponse> {
    let opening = async move {
        let pb::PushModelRequest { name, size_bytes, request_id, data } =
            messages.next().await?.unwrap_or_default();
        let pieces = stream::iter([Ok(data)])
            .chain(messages.into_stream().map_ok(|message: pb::PushModelRequest| message.data))
            .boxed();
        Ok(IncomingModel { name: model_name("name", &name)?, size_bytes, request_id, pieces })
    };
    Ok(pb::PushModelResponse { model: Some(call.execute(PushModel(Box::pin(opening))).await?.into()) })
}

async fn pull_model(
    call: Call,
    request: pb::PullModelRequest,
) -> Reply<Streamed<Piece, pb::PullModelResponse>> {
    let pb::PullModelRequest { name } = request;
    let pieces = call.execute(PullModel(model_name("name", &name)?)).await?;
    Ok(Streamed(pieces, |(data, total_bytes)| pb::PullModelResponse { data, total_bytes }))
}

async fn get_model(call: Call, request: pb::GetModelRequest) -> Reply<pb::GetModelResponse> {
    let pb::GetModelRequest { name } = request;
    let info = call.execute(DescribeModel(model_name("name", &name)?)).await?;
    Ok(pb::GetModelResponse { model: Some(info.into()) })
}

async fn list_models(call: Call, request: pb::ListModelsRequest) -> Reply<pb::ListModelsResponse> {
    let pb::ListModelsRequest { parent } = request;
    let models = call.execute(ListModels { tenant: tenant_name("parent", &parent)? }).await?;
    Ok(pb::ListModelsResponse { models: models.into_iter().map(Into::into).collect() })
}

async fn delete_model(call: Call, request: pb::DeleteModelRequest) -> Reply<pb::DeleteModelResponse> {
    let pb::DeleteModelRequest { name, request_id } = request;
    call.execute(DeleteModel { name: model_name("name", &name)?, request_id }).await?;
    Ok(pb::DeleteModelResponse {})
}
