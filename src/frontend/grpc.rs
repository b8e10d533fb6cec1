//! The gRPC front end: the services of `oftener.v1`, with health checks and reflection.

mod admin_service;
mod deadline;
mod dispatch;
mod exchange;
mod messages;
mod model_service;
mod peer_service;
mod sketch_service;
mod tenant_service;
mod transport;

use std::sync::Arc;

use futures_util::{FutureExt, Stream};
use tokio_util::sync::CancellationToken;
use tonic::Status;
use tonic::service::Routes;
use tonic_health::ServingStatus;
use tonic_health::server::HealthReporter;

use super::connection::{self, Connection};
use crate::error::Refusal;
use crate::service::Service;
use crate::telemetry;
use crate::wire::DESCRIPTORS;
use crate::wire::pb::{
    admin_service_server, model_service_server, sketch_service_server, tenant_service_server,
};
use dispatch::Dispatcher;
use messages::Frames;
use transport::Handler;

const SERVICES: [&str; 4] = [
    tenant_service_server::SERVICE_NAME,
    sketch_service_server::SERVICE_NAME,
    model_service_server::SERVICE_NAME,
    admin_service_server::SERVICE_NAME,
];

pub struct Grpc {
    dispatcher: Arc<Dispatcher>,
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
        let standard = Routes::new(health_service)
            .add_service(reflection().build_v1()?)
            .add_service(reflection().build_v1alpha()?);
        Ok(Self { dispatcher: Arc::new(Dispatcher { service, standard: standard.prepare() }), health })
    }

    /// Sets what health checks answer.
    pub async fn set_serving(&self, is_serving: bool) {
        let status = if is_serving { ServingStatus::Serving } else { ServingStatus::NotServing };
        for service in [""].into_iter().chain(SERVICES) {
            self.health.set_service_status(service, status).await;
        }
    }

    /// Serves the connection until `shutdown`, and then until its calls have ended.
    pub fn serve(
        &self,
        connection: Connection,
        shutdown: CancellationToken,
    ) -> impl Future<Output = ()> + Send + use<> {
        let dispatcher = self.dispatcher.clone();
        let handler: Handler = Arc::new(move |origin, request| {
            let request = request.map(|body| Frames::new(body, origin));
            telemetry::observe(request, |request, meter| dispatcher.clone().respond(request, meter).map(Ok))
        });
        transport::serve(connection, handler, shutdown)
    }
}

/// Answers every call on these connections with what `refusal` then gives. It is for a server that cannot start yet.
pub async fn refuse_all(
    connections: impl Stream<Item = Connection>,
    refusal: impl Fn() -> Refusal + Send + Sync + 'static,
) {
    let handler: Handler =
        Arc::new(move |_, _| std::future::ready(Ok(Status::from(refusal()).into_http())).boxed());
    let serve = |connection, shutdown| transport::serve(connection, handler.clone(), shutdown).boxed();
    connection::serve_all(connections, CancellationToken::new(), serve).await;
}
