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

use std::sync::Arc;

use futures_util::FutureExt;
use tonic::service::Routes;
use tonic_health::ServingStatus;
use tonic_health::server::HealthReporter;

use super::frames::Frames;
use super::transport::Responding;
use crate::service::Service;
use crate::telemetry;
use crate::wire::DESCRIPTORS;
use crate::wire::pb::{
    admin_service_server, model_service_server, sketch_service_server, tenant_service_server,
};
use dispatch::Dispatcher;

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

    pub fn respond(&self, request: http::Request<Frames>) -> Responding {
        telemetry::observe(request, |request, meter| self.dispatcher.clone().respond(request, meter).map(Ok))
    }
}
