//! `oftener.v1.OracleService`: a [`Runner`] behind gRPC. It stores nothing, and is sent its models as needed.

use std::sync::Arc;

use tokio::io::{AsyncRead, AsyncWrite};
use tokio_stream::Stream;
use tonic::transport::server::Connected;
use tonic::{Request, Response, Status};
use tower::limit::GlobalConcurrencyLimitLayer;

use super::remote::status;
use super::{MAX_CALL_KEYS, MAX_TIMEOUT, Runner};
use crate::resource::{MAX_MODEL_BYTES, MAX_TENANT_BYTES};
use crate::wire::pb::oracle_service_server::{OracleService, OracleServiceServer};
use crate::wire::{DESCRIPTORS, pb};

/// Others wait, so messages in memory are bounded.
const MAX_CALLS: usize = 32;

struct Sidecar(Runner);

#[tonic::async_trait]
impl OracleService for Sidecar {
    async fn load_model(
        &self,
        request: Request<pb::LoadModelRequest>,
    ) -> Result<Response<pb::LoadModelResponse>, Status> {
        let pb::LoadModelRequest { data, tenant } = request.into_inner();
        if tenant.len() > MAX_TENANT_BYTES {
            return Err(Status::invalid_argument(format!(
                "a tenant's name has up to {MAX_TENANT_BYTES} bytes"
            )));
        }
        let digest = self.0.load(data, &tenant).await.map_err(status)?;
        Ok(Response::new(pb::LoadModelResponse { digest: digest.to_vec().into() }))
    }

    async fn score(&self, request: Request<pb::ScoreRequest>) -> Result<Response<pb::ScoreResponse>, Status> {
        let pb::ScoreRequest { digest, batch } = request.into_inner();
        let digest = digest[..].try_into().map_err(|_| Status::invalid_argument("a digest has 32 bytes"))?;
        let keys = batch
            .unwrap_or_default()
            .into_batch()
            .map_err(|invalid| Status::invalid_argument(invalid.to_string()))?;
        if keys.len() > MAX_CALL_KEYS + 1 {
            return Err(Status::invalid_argument(format!("a call takes up to {} keys", MAX_CALL_KEYS + 1)));
        }
        Ok(Response::new(pb::ScoreResponse {
            scores: self.0.score(digest, Arc::new(keys)).await.map_err(status)?,
        }))
    }
}

/// Serves until it is dropped.
pub async fn serve<C>(
    runner: Runner,
    connections: impl Stream<Item = std::io::Result<C>>,
) -> anyhow::Result<()>
where
    C: AsyncRead + AsyncWrite + Connected + Unpin + Send + 'static,
{
    let reflection =
        tonic_reflection::server::Builder::configure().register_encoded_file_descriptor_set(DESCRIPTORS);
    let serving = tonic::transport::Server::builder()
        .timeout(2 * MAX_TIMEOUT)
        .max_concurrent_streams(MAX_CALLS as u32)
        .layer(tower::layer::layer_fn(crate::telemetry::Observe))
        .layer(GlobalConcurrencyLimitLayer::new(MAX_CALLS))
        .add_service(
            OracleServiceServer::new(Sidecar(runner))
                .max_decoding_message_size(MAX_MODEL_BYTES + MAX_TENANT_BYTES + 16),
        )
        .add_service(tonic_health::server::health_reporter().1)
        .add_service(reflection.with_service_name(pb::oracle_service_server::SERVICE_NAME).build_v1()?)
        .serve_with_incoming(connections);
    Ok(serving.await?)
}
