//! The gRPC server and its admin port.

mod admin_port;
mod admin_service;
mod auth;
mod binding;
mod cluster;
mod connection;
mod console;
pub mod credentials;
mod deadline;
mod download;
mod gate;
mod insert_stream;
mod model_service;
mod outbox;
mod page;
mod query_stream;
mod sketch_service;
mod status;
mod tenant_service;
mod threads;
mod waiting;
mod watch;

use std::net::SocketAddr;
use std::path::PathBuf;
use std::sync::Arc;
use std::time::{Duration, SystemTime};

use anyhow::Context;
use futures_util::future::OptionFuture;
use futures_util::stream::{self, StreamExt};
use tokio::net::TcpListener;
use tokio_rustls::TlsAcceptor;
use tokio_util::sync::CancellationToken;
use tonic::{Response, Status, Streaming};
use tonic_health::ServingStatus;
use tower::layer::layer_fn;
use tower::util::option_layer;

use crate::engine::Engine;
use crate::engine::access::OpenStream;
use crate::engine::cluster::Membership;
use crate::oracle::Oracle;
use crate::storage::{MissingLog, OpenError, RealDisk};
use crate::telemetry::Observe;
use crate::wire::DESCRIPTORS;
use crate::wire::pb::admin_service_server::{self, AdminServiceServer};
use crate::wire::pb::model_service_server::{self, ModelServiceServer};
use crate::wire::pb::sketch_service_server::{self, SketchServiceServer};
use crate::wire::pb::tenant_service_server::{self, TenantServiceServer};
use console::{Audience, Console};
use credentials::{CurrentTls, Watched};

/// At shutdown: for calls under way, and then for a last checkpoint.
const DRAIN_TIMEOUT: Duration = Duration::from_secs(3);
const CHECKPOINT_TIMEOUT: Duration = Duration::from_secs(5);
const MAX_CALLS_PER_CONNECTION: u32 = 512;
const KEEPALIVE: Duration = Duration::from_secs(30);

pub struct Config {
    pub data_dir: PathBuf,
    pub cluster: Option<Membership>,
    pub max_memory: u64,
    /// How much log, counted by the cost of replaying it, makes a checkpoint due.
    pub checkpoint_after: u64,
    /// How long a caller may take to send a message that it has begun, or to read one.
    pub stall_timeout: Duration,
    pub oracle: Arc<Oracle>,
    /// Without them, a call without a token may do anything.
    pub admin_tokens: Option<Watched<Vec<String>>>,
    pub tls: Option<Watched<TlsAcceptor>>,
    pub demands_client_certificates: bool,
    pub has_console: bool,
    /// What the admin port serves as `/metrics`.
    pub metrics: Option<prometheus::Registry>,
}

impl Config {
    /// Those whom gRPC on this address would serve without TLS.
    fn audience(&self, address: SocketAddr) -> Audience {
        match (self.demands_client_certificates, self.admin_tokens.is_some()) {
            (true, false) => Audience::Nobody,
            _ if self.tls.is_some() || address.ip().to_canonical().is_loopback() => Audience::Local,
            _ => Audience::Anyone,
        }
    }
}

/// What the handlers of all services share.
#[derive(Clone)]
struct Services {
    engine: Arc<Engine>,
    /// Cancelled when shutdown begins.
    draining: CancellationToken,
    stall_timeout: Duration,
}

const SERVICES: [&str; 4] = [
    tenant_service_server::SERVICE_NAME,
    sketch_service_server::SERVICE_NAME,
    model_service_server::SERVICE_NAME,
    admin_service_server::SERVICE_NAME,
];

type Reply<T> = Result<Response<T>, Status>;

fn reply<T>(message: T) -> Reply<T> {
    Ok(Response::new(message))
}

impl Services {
    /// An upload holds memory, so it may not pause for long.
    async fn next_piece<T>(
        &self,
        pieces: &mut Streaming<T>,
        stream: &OpenStream,
    ) -> Result<Option<T>, Status> {
        tokio::select! {
            biased;
            error = stream.revoked() => Err(error.into()),
            piece = pieces.message() => piece,
            () = tokio::time::sleep(self.stall_timeout) => Err(status::stalled(self.stall_timeout, "send the next piece")),
        }
    }
}

/// Recovers the data directory, and serves until `shutdown`.
pub async fn run(
    mut config: Config,
    listener: TcpListener,
    admin_listener: Option<TcpListener>,
    shutdown: CancellationToken,
) -> anyhow::Result<()> {
    let (address, admin_address) =
        (listener.local_addr()?, admin_listener.as_ref().map(TcpListener::local_addr).transpose()?);
    let Config { stall_timeout, checkpoint_after, .. } = config;
    let console = config
        .has_console
        .then(|| Arc::new(Console { audience: config.audience(address), engine: Default::default() }));
    let (admin_tokens, certificates) = (config.admin_tokens.take(), config.tls.take());
    let readiness = config.cluster.as_ref().map(|membership| membership.readiness.clone());
    let admin_port = admin_port::AdminPort::start(
        admin_listener,
        config.metrics.take(),
        console.clone(),
        readiness.clone(),
        stall_timeout,
    );
    let tls = certificates.as_ref().map(|certificates| CurrentTls::new(certificates.value.clone().into()));
    let engine = tokio::select! {
        opened = open(config) => opened?,
        () = shutdown.cancelled() => return Ok(()),
        never = waiting::refuse_calls(&listener, readiness.clone(), tls.clone(), stall_timeout) => match never {},
    };
    match &admin_tokens {
        Some(tokens) => engine.set_admin_tokens(&tokens.value),
        None => engine.open_to_all(),
    }
    console.inspect(|console| _ = console.engine.set(engine.clone()));
    warn_of_exposure(address, admin_tokens.is_some(), tls.is_some());
    let reloading = async {
        let tokens = admin_tokens.map(|tokens| tokens.follow(|tokens| engine.set_admin_tokens(&tokens)));
        let certificates =
            certificates.zip(tls.clone()).map(|(files, tls)| files.follow(move |new| *tls.write() = new));
        tokio::join!(
            OptionFuture::from(tokens),
            OptionFuture::from(certificates),
            std::future::pending::<()>()
        );
    };

    let (health, health_service) = tonic_health::server::health_reporter();
    let report = async |status| {
        admin_port.set_ready(status == ServingStatus::Serving);
        for service in [""].into_iter().chain(SERVICES) {
            health.set_service_status(service, status).await;
        }
    };
    let reflection = || {
        let builder = tonic_reflection::server::Builder::configure()
            .register_encoded_file_descriptor_set(DESCRIPTORS)
            .register_encoded_file_descriptor_set(tonic_health::pb::FILE_DESCRIPTOR_SET);
        // The descriptors also hold the sidecar's service.
        let served = SERVICES.into_iter().chain([tonic_health::pb::health_server::SERVICE_NAME]);
        served.fold(builder, |builder, service| builder.with_service_name(service))
    };
    let services = Services { engine: engine.clone(), draining: shutdown.clone(), stall_timeout };
    let hang_up = CancellationToken::new();
    let (reflection_v1, reflection_v1alpha) = (reflection().build_v1()?, reflection().build_v1alpha()?);
    let gate = gate::GateLayer::new(engine.clone());
    let serve = |sockets| {
        let catch_up = engine
            .cluster
            .clone()
            .map(|cluster| layer_fn(move |inner| cluster::CatchUp { inner, cluster: cluster.clone() }));
        let route = engine.cluster.clone().zip(Some(engine.clone())).map(|(cluster, engine)| {
            layer_fn(move |inner| cluster::Route { inner, engine: engine.clone(), cluster: cluster.clone() })
        });
        let engine = engine.clone();
        tonic::transport::Server::builder()
            .max_concurrent_streams(MAX_CALLS_PER_CONNECTION)
            .initial_stream_window_size(connection::WINDOW_BYTES / 2)
            .initial_connection_window_size(connection::WINDOW_BYTES)
            .max_frame_size(256 << 10)
            .http2_keepalive_interval(Some(KEEPALIVE))
            .http2_keepalive_timeout(Some(KEEPALIVE))
            .layer(layer_fn(Observe))
            .layer(layer_fn(deadline::Deadline))
            .layer(option_layer(catch_up))
            .layer(layer_fn(move |inner| auth::Authenticate { inner, engine: engine.clone() }))
            .layer(gate.clone())
            .layer(option_layer(route))
            .add_service(TenantServiceServer::new(services.clone()))
            .add_service(SketchServiceServer::new(services.clone()))
            .add_service(ModelServiceServer::new(services.clone()))
            .add_service(AdminServiceServer::new(services.clone()))
            .add_service(health_service.clone())
            .add_service(reflection_v1.clone())
            .add_service(reflection_v1alpha.clone())
            .serve_with_incoming_shutdown(
                connection::open(sockets, tls.clone(), hang_up.clone(), stall_timeout),
                shutdown.clone().cancelled_owned(),
            )
    };
    let (threads, mut servers) =
        threads::Threads::start(serve).context("cannot start the network's threads")?;
    let serving = async {
        while let Some(served) = servers.join_next().await {
            served??;
        }
        anyhow::Ok(())
    };
    let out_of_patience = async {
        shutdown.cancelled().await;
        tracing::info!("shutting down");
        report(ServingStatus::NotServing).await;
        tokio::time::sleep(DRAIN_TIMEOUT).await;
    };

    let tunnels =
        OptionFuture::from(engine.cluster.as_ref().map(|cluster| cluster.open_for_calls(&shutdown))).await;
    let tunnels = connection::admit(stream::iter(tunnels.transpose().context("cannot use NATS")?).flatten());
    let following_readiness = async {
        let mut obstacles = readiness?.subscribe();
        obstacles.mark_changed();
        while shutdown.run_until_cancelled(obstacles.changed()).await?.is_ok() {
            let is_ready = obstacles.borrow().is_empty();
            report(if is_ready { ServingStatus::Serving } else { ServingStatus::NotServing }).await;
        }
        None::<()>
    };

    report(ServingStatus::Serving).await;
    tracing::info!(grpc = %address, admin = admin_address.map(tracing::field::display), "ready");
    tokio::select! {
        served = serving => served?,
        () = out_of_patience => hang_up.cancel(),
        () = engine.maintain(checkpoint_after) => {}
        () = threads.deal(stream::select(connection::accept(listener), tunnels)) => {}
        _ = async { tokio::join!(reloading, following_readiness) } => {}
    }
    engine.close(CHECKPOINT_TIMEOUT).await.context("could not sync the log")
}

async fn open(Config { data_dir, cluster, max_memory, oracle, .. }: Config) -> anyhow::Result<Arc<Engine>> {
    let place = format!("cannot open the data directory {}", data_dir.display());
    let (disk, clock) = (RealDisk::at(&data_dir).context(place.clone())?, Arc::new(SystemTime::now));
    match cluster {
        Some(membership) => Engine::join(disk, max_memory, clock, oracle, membership)
            .await
            .map_err(|error| if error.is::<OpenError>() { error.context(place) } else { error }),
        None => tokio::task::spawn_blocking(move || {
            Engine::open(disk, MissingLog::Refuse, max_memory, clock, oracle)
        })
        .await?
        .context(place),
    }
}

fn warn_of_exposure(address: SocketAddr, has_tokens: bool, has_tls: bool) {
    match (address.ip().to_canonical().is_loopback(), has_tokens, has_tls) {
        (false, false, _) => tracing::warn!(
            "there are no tokens: whoever can connect to {address} can read and change everything"
        ),
        (false, true, false) => {
            tracing::warn!("there is no TLS: tokens and keys cross the network to {address} in the clear")
        }
        _ => {}
    }
}
