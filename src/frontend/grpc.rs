//! The gRPC front end: the services of `oftener.v1`, with health checks and reflection.

mod admin_service;
mod begin;
mod deadline;
mod framing;
mod model_service;
mod sketch_service;
mod tenant_service;

use std::convert::Infallible;
use std::io;
use std::sync::Arc;
use std::time::Duration;

use futures_util::stream::BoxStream;
use futures_util::{Stream, StreamExt};
use tokio_util::sync::CancellationToken;
use tonic::body::Body;
use tonic::service::Routes;
use tonic::transport::Server;
use tonic::{Request, Response, Status};
use tonic_health::ServingStatus;
use tonic_health::server::HealthReporter;
use tower::layer::layer_fn;

use super::connection::{self, Connection};
use crate::error::Refusal;
use crate::service::{Call, Replies, Service};
use crate::telemetry::Observe;
use crate::wire::DESCRIPTORS;
use crate::wire::pb::admin_service_server::{self, AdminServiceServer};
use crate::wire::pb::model_service_server::{self, ModelServiceServer};
use crate::wire::pb::sketch_service_server::{self, SketchServiceServer};
use crate::wire::pb::tenant_service_server::{self, TenantServiceServer};

const MAX_CALLS_PER_CONNECTION: u32 = 512;
const KEEPALIVE: Duration = Duration::from_secs(30);
const SERVICES: [&str; 4] = [
    tenant_service_server::SERVICE_NAME,
    sketch_service_server::SERVICE_NAME,
    model_service_server::SERVICE_NAME,
    admin_service_server::SERVICE_NAME,
];

pub struct Grpc {
    service: Arc<Service>,
    routes: Routes,
    health: HealthReporter,
}

impl Grpc {
    pub fn new(service: Arc<Service>) -> anyhow::Result<Self> {
        let (health, health_service) = tonic_health::server::health_reporter();
        let reflection = || {
            let builder = tonic_reflection::server::Builder::configure()
                .register_encoded_file_descriptor_set(DESCRIPTORS)
                .register_encoded_file_descriptor_set(tonic_health::pb::FILE_DESCRIPTOR_SET);
            // The descriptors also hold the sidecar's service, which is not served here.
            let served = SERVICES.into_iter().chain([tonic_health::pb::health_server::SERVICE_NAME]);
            served.fold(builder, |builder, service| builder.with_service_name(service))
        };
        let routes = Routes::new(TenantServiceServer::new(Handlers))
            .add_service(SketchServiceServer::new(Handlers))
            .add_service(ModelServiceServer::new(Handlers))
            .add_service(AdminServiceServer::new(Handlers))
            .add_service(health_service)
            .add_service(reflection().build_v1()?)
            .add_service(reflection().build_v1alpha()?);
        Ok(Self { service, routes, health })
    }

    /// Sets what health checks answer.
    pub async fn set_serving(&self, is_serving: bool) {
        let status = if is_serving { ServingStatus::Serving } else { ServingStatus::NotServing };
        for service in [""].into_iter().chain(SERVICES) {
            self.health.set_service_status(service, status).await;
        }
    }

    /// Serves these connections until `shutdown`, and then until their calls have ended.
    pub fn serve(
        &self,
        connections: BoxStream<'static, io::Result<Connection>>,
        shutdown: CancellationToken,
    ) -> impl Future<Output = Result<(), tonic::transport::Error>> + Send + use<> {
        let service = self.service.clone();
        Server::builder()
            .max_concurrent_streams(MAX_CALLS_PER_CONNECTION)
            .initial_stream_window_size(connection::WINDOW_BYTES / 2)
            .initial_connection_window_size(connection::WINDOW_BYTES)
            .max_frame_size(256 << 10)
            .http2_keepalive_interval(Some(KEEPALIVE))
            .http2_keepalive_timeout(Some(KEEPALIVE))
            .layer(layer_fn(Observe))
            .layer(layer_fn(deadline::Deadline))
            .layer(layer_fn(move |inner| begin::Begin { inner, service: service.clone() }))
            .add_routes(self.routes.clone())
            .serve_with_incoming_shutdown(connections, shutdown.cancelled_owned())
    }
}

/// Answers every call on these connections with what `refusal` then gives. It is for a server that cannot start yet.
pub async fn refuse_all(
    connections: impl Stream<Item = io::Result<Connection>>,
    refusal: impl Fn() -> Refusal + Clone + Send + Sync + 'static,
) {
    let refuse = tower::service_fn(move |_: http::Request<Body>| {
        std::future::ready(Ok::<_, Infallible>(Status::from(refusal()).into_http::<Body>()))
    });
    let _ = Server::builder()
        .max_concurrent_streams(MAX_CALLS_PER_CONNECTION)
        .serve_with_incoming(refuse, connections)
        .await;
}

/// Implements the services. It has no state, since each request brings its [`Call`].
#[derive(Clone)]
struct Handlers;

type Reply<T> = Result<Response<T>, Status>;
type ReplyStream<T> = BoxStream<'static, Result<T, Status>>;

/// The call that [`begin`] has let in, and its message.
fn open<T>(request: Request<T>) -> Result<(Call, T), Status> {
    let (_, mut extensions, message) = request.into_parts();
    Ok((extensions.remove().ok_or_else(|| Status::internal("the call has not begun"))?, message))
}

fn reply<T>(message: T) -> Reply<T> {
    Ok(Response::new(message))
}

fn reply_stream<T: Unpin + Send + 'static, M: 'static>(
    replies: Replies<T>,
    encode: fn(T) -> M,
) -> Reply<ReplyStream<M>> {
    reply(replies.map(move |reply| reply.map(encode).map_err(Status::from)).boxed())
}
