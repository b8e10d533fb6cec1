//! Puts a server together: a commit log, the engine, the service and its front ends, and then runs it until shutdown.

mod admin_port;
pub mod credentials;
mod threads;
mod waiting;

use std::net::SocketAddr;
use std::path::PathBuf;
use std::sync::Arc;
use std::time::{Duration, SystemTime};

use anyhow::Context;
use bytesize::ByteSize;
use futures_util::FutureExt;
use futures_util::future::OptionFuture;
use futures_util::stream::{self, StreamExt};
use rustix::process::{Resource, getrlimit};
use tokio::net::TcpListener;
use tokio_rustls::TlsAcceptor;
use tokio_util::sync::CancellationToken;

use crate::blocking::off_thread;
use crate::cluster::{self, Cluster, Readiness};
use crate::engine::{Engine, Registry, maintenance};
use crate::frontend::connection::{self, Acceptor, Connection, CurrentTls, Protocol};
use crate::frontend::console::{self, AdminConsole, Audience};
use crate::frontend::grpc::Grpc;
use crate::frontend::http::{Http, Sites};
use crate::frontend::{main_port, resp, transport};
use crate::oracle::Oracle;
use crate::service::{Connections, Service};
use crate::standalone::Standalone;
use crate::storage::{MissingLog, OpenError, RealDisk};
use crate::tenancy::{PoolSizes, max_resident_bytes};
use admin_port::AdminPort;
use credentials::Watched;

/// How long a shutdown waits for the calls that are under way.
const DRAIN_TIMEOUT: Duration = Duration::from_secs(3);
/// How long it then waits for a last checkpoint.
const CHECKPOINT_TIMEOUT: Duration = Duration::from_secs(5);
/// The open files that connections must leave to the store, the admin port and models' workers.
const OTHER_FILES: u64 = 384;

pub struct Config {
    pub data_dir: PathBuf,
    pub cluster: Option<cluster::Options>,
    pub max_memory: u64,
    /// How much log, counted by the cost of replaying it, makes a checkpoint due.
    pub checkpoint_after: u64,
    pub erase_within: Duration,
    /// How long a caller may take to send a message that it has begun, or to read one.
    pub stall_timeout: Duration,
    pub oracle: Arc<Oracle>,
    /// Without them, a call without a token may do anything.
    pub admin_tokens: Option<Watched<Vec<String>>>,
    pub tls: Option<Watched<TlsAcceptor>>,
    pub demands_client_certificates: bool,
    pub has_console: bool,
    /// The sites whose pages may use the HTTP API, and further names by which an open server may be called.
    pub cors_origins: Vec<String>,
    pub allowed_hosts: Vec<String>,
    /// Where to speak Redis's protocol, if anywhere.
    pub redis_listener: Option<TcpListener>,
    pub redis_defaults: resp::Defaults,
    /// What the admin port serves as `/metrics`.
    pub metrics: Option<prometheus::Registry>,
}

impl Config {
    /// The admin port answers those whom the main port, on this address, would serve without TLS.
    fn admin_console(&self, address: SocketAddr) -> AdminConsole {
        let audience = match (self.demands_client_certificates, self.admin_tokens.is_some()) {
            (true, false) => Audience::Nobody,
            _ if self.tls.is_some() || address.ip().to_canonical().is_loopback() => Audience::Local,
            _ => Audience::Anyone,
        };
        let scheme = if self.tls.is_some() { "https" } else { "http" };
        AdminConsole { audience, main_url: format!("{scheme}://{address}"), api: Default::default() }
    }

    fn sites(&self, address: SocketAddr) -> Sites {
        Sites {
            origins: self.cors_origins.clone(),
            hosts: self.allowed_hosts.clone(),
            is_open: self.admin_tokens.is_none(),
            has_tls: self.tls.is_some(),
            is_on_loopback: address.ip().to_canonical().is_loopback(),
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
    let Config { stall_timeout, checkpoint_after, max_memory, redis_defaults, .. } = config;
    let redis_listener = config.redis_listener.take();
    let redis_address = redis_listener.as_ref().map(TcpListener::local_addr).transpose()?;
    let spool_dir = config.data_dir.clone();
    let acceptor = |hang_up: &CancellationToken| {
        let most = getrlimit(Resource::Nofile)
            .current
            .unwrap_or(u64::MAX)
            .saturating_sub(OTHER_FILES)
            .max(OTHER_FILES / 8);
        let bytes = PoolSizes::new(max_memory).connections;
        Acceptor { connections: Connections::new("connections", bytes, most, hang_up.clone()), stall_timeout }
    };
    let console = config.has_console.then(|| Arc::new(config.admin_console(address)));
    let sites = config.sites(address);
    let (admin_tokens, certificates) = (config.admin_tokens.take(), config.tls.take());
    let readiness = config.cluster.as_ref().map(|options| options.readiness.clone());
    let admin_port = AdminPort::start(
        admin_listener,
        config.metrics.take(),
        console.clone(),
        readiness.clone(),
        stall_timeout,
    );
    let tls = certificates.as_ref().map(|certificates| CurrentTls::new(certificates.value.clone().into()));
    let (engine, cluster) = tokio::select! {
        opened = open(config) => opened?,
        () = shutdown.cancelled() => return Ok(()),
        never = waiting::refuse_calls(&listener, readiness.clone(), tls.clone(), acceptor) => match never {},
    };
    match &admin_tokens {
        Some(tokens) => engine.registry.tokens.set_admin_tokens(&tokens.value),
        None => engine.registry.tokens.open_to_all(),
    }
    for address in [address].into_iter().chain(redis_address) {
        warn_of_exposure(address, admin_tokens.is_some(), tls.is_some());
    }
    tracing::info!(max_memory = %ByteSize(max_memory), most_resident = %ByteSize(max_resident_bytes(max_memory)), "memory");

    let service = Service::new(engine.clone(), cluster.clone(), shutdown.clone(), spool_dir);
    let pages = if console.is_some() { console::pages("") } else { axum::Router::new() };
    let http = Http::new(service.clone(), sites, pages);
    if let Some(console) = console {
        let _ = console.api.set(http.clone());
    }
    let (grpc, hang_up) = (Arc::new(Grpc::new(service.clone())?), CancellationToken::new());
    let acceptor = acceptor(&hang_up);
    let handler = main_port::handler(grpc.clone(), http);
    let serve = |sockets| {
        let (handler, service) = (handler.clone(), service.clone());
        let serve_one = move |connection: Connection, shutdown| match connection.protocol {
            Protocol::Http => transport::serve(connection, handler.clone(), shutdown).boxed(),
            Protocol::Resp => resp::serve(connection, service.clone(), redis_defaults, shutdown).boxed(),
        };
        connection::serve_all(connection::open(sockets, tls.clone()).boxed(), shutdown.clone(), serve_one)
    };
    let (threads, mut servers) =
        threads::Threads::start(serve).context("cannot start the network's threads")?;
    let serving = async {
        while let Some(served) = servers.join_next().await {
            served?;
        }
        anyhow::Ok(())
    };
    let tunnels = OptionFuture::from(cluster.as_ref().map(|cluster| cluster.open_for_calls(&shutdown))).await;
    let tunnels =
        acceptor.clone().tunnels(stream::iter(tunnels.transpose().context("cannot use NATS")?).flatten());
    let redis_sockets = redis_listener.map(|listener| acceptor.clone().sockets(listener, Protocol::Resp));
    let others = stream::select(tunnels, stream::iter(redis_sockets).flatten());

    let report = async |is_ready| {
        admin_port.set_ready(is_ready);
        grpc.set_serving(is_ready).await;
    };
    report(true).await;
    let [admin, redis] = [admin_address, redis_address].map(|address| address.map(tracing::field::display));
    tracing::info!(grpc = %address, admin, redis, "ready");
    let draining = async {
        shutdown.run_until_cancelled(follow_readiness(readiness, &report)).await;
        tracing::info!("shutting down");
        report(false).await;
        tokio::time::sleep(DRAIN_TIMEOUT).await;
    };
    tokio::select! {
        served = serving => served?,
        () = draining => hang_up.cancel(),
        () = maintenance::run(&engine, checkpoint_after) => {}
        () = threads.deal(stream::select(acceptor.sockets(listener, Protocol::Http), others)) => {}
        () = reload_credentials(&engine, admin_tokens, certificates.zip(tls.clone())) => {}
    }
    maintenance::close(&engine, CHECKPOINT_TIMEOUT).await.context("could not sync the log")
}

async fn open(
    Config { data_dir, cluster, max_memory, erase_within, oracle, .. }: Config,
) -> anyhow::Result<(Arc<Engine>, Option<Arc<Cluster>>)> {
    let failure = format!("cannot open the data directory {}", data_dir.display());
    let disk = RealDisk::at(&data_dir).context(failure.clone())?;
    let registry = Registry::new(max_memory, Arc::new(SystemTime::now));
    registry.erasures.set_limit(erase_within);
    let to_fill = registry.clone();
    let Some(options) = cluster else {
        let log =
            off_thread(move || Standalone::open(disk, MissingLog::Refuse, to_fill)).await.context(failure)?;
        log.fill_reserve();
        return Ok((Engine::new(registry, log, oracle), None));
    };
    let joined = cluster::join(disk, to_fill, options).await;
    let cluster =
        joined.map_err(|error| if error.is::<OpenError>() { error.context(failure) } else { error })?;
    Ok((Engine::new(registry, cluster.clone(), oracle), Some(cluster)))
}

/// Reports each time that a server of a cluster turns ready or unready. Never returns.
async fn follow_readiness<F: Future<Output = ()>>(readiness: Option<Readiness>, report: impl Fn(bool) -> F) {
    if let Some(readiness) = readiness {
        let mut obstacles = readiness.subscribe();
        obstacles.mark_changed();
        while obstacles.changed().await.is_ok() {
            report(readiness.is_ready()).await;
        }
    }
    std::future::pending().await
}

/// Never returns.
async fn reload_credentials(
    engine: &Engine,
    admin_tokens: Option<Watched<Vec<String>>>,
    certificates: Option<(Watched<TlsAcceptor>, CurrentTls)>,
) {
    let tokens =
        admin_tokens.map(|tokens| tokens.follow(|tokens| engine.registry.tokens.set_admin_tokens(&tokens)));
    let certificates = certificates.map(|(files, tls)| files.follow(move |new| *tls.write() = new));
    tokio::join!(OptionFuture::from(tokens), OptionFuture::from(certificates), std::future::pending::<()>());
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
