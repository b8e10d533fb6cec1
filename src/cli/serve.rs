//! `oftener serve`

pub mod settings;

use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;

use anyhow::{Context, Result, ensure};
use clap::builder::BoolishValueParser;
use clap::{ArgAction, Args};
use rustix::io::Errno;
use rustix::process::{Resource, Rlimit, Signal, getrlimit, setrlimit};
use tokio::net::TcpListener;
use tokio::signal::unix::{SignalKind, signal};

use super::daemon::{self, Logging};
use super::nats::{self, NatsOptions};
use super::oracle::Runtime;
use crate::cluster::{self, Readiness};
use crate::frontend::{http, resp};
use crate::options::values;
use crate::oracle::{self, Backend, Oracle, Remote, Runner};
use crate::resource::Durability;
use crate::server::{self, Config, credentials};
use crate::sketch::Kind;

pub const DEFAULT_ADDRESS: &str = "127.0.0.1:7411";
pub const DEFAULT_DATA_DIR: &str = "oftener-data";
const DEFAULT_UPGRADE_AFTER: Duration = Duration::from_secs(600);

/// Run the service
#[derive(Args)]
#[command(after_help = "Example:\n  oftener serve --data-dir /var/lib/oftener --max-memory 8GiB")]
pub struct Serve {
    /// A TOML file of these settings, such as max-memory = "8GiB"; flags and variables go before it
    #[arg(long, env = "OFTENER_CONFIG", value_name = "FILE")]
    config: Option<PathBuf>,
    /// Where sketches are kept; created if missing
    #[arg(long, env = "OFTENER_DATA_DIR", value_name = "DIR", default_value = DEFAULT_DATA_DIR)]
    data_dir: PathBuf,
    /// Where to serve gRPC, the HTTP API and the console
    #[arg(long, env = "OFTENER_LISTEN", value_name = "ADDR", default_value = DEFAULT_ADDRESS)]
    listen: String,
    /// Where to serve the console, /livez, /readyz and /metrics by HTTP
    #[arg(long, env = "OFTENER_ADMIN_LISTEN", value_name = "ADDR", default_value = "127.0.0.1:7412")]
    admin_listen: String,
    /// Also speak Redis's protocol here, such as 127.0.0.1:6379
    #[arg(long, env = "OFTENER_REDIS_LISTEN", value_name = "ADDR")]
    redis_listen: Option<String>,
    /// The kind that CMS.INITBYDIM and CMS.INITBYPROB make; only cms takes negative increments and weights
    #[arg(long, env = "OFTENER_REDIS_KIND", value_name = "KIND", value_parser = values::one_of(&[Kind::Compact, Kind::Cms], Kind::name))]
    #[arg(default_value = "compact")]
    redis_kind: Kind,
    /// The durability of sketches that Redis's commands make; async is like appendfsync everysec
    #[arg(long, env = "OFTENER_REDIS_DURABILITY", value_name = "MODE", value_parser = values::durability())]
    #[arg(default_value = "sync")]
    redis_durability: Durability,
    /// Demand a token for every call; each line of this file is a server admin's. It is read again when it changes
    #[arg(long, env = "OFTENER_ADMIN_TOKEN_FILE", value_name = "FILE")]
    admin_token_file: Option<PathBuf>,
    /// Take calls without a token on an address other than loopback, from anyone who can connect
    #[arg(long, env = "OFTENER_ALLOW_ANONYMOUS", value_name = "BOOL", value_parser = BoolishValueParser::new())]
    #[arg(action = ArgAction::Set, num_args = 0..=1, default_value = "false", default_missing_value = "true")]
    allow_anonymous: bool,
    /// Let pages of these sites use the HTTP API, such as `https://grafana.example.com`; * for any
    #[arg(long, env = "OFTENER_CORS_ORIGIN", value_name = "ORIGIN,...", value_delimiter = ',', value_parser = http::parse_origin)]
    cors_origin: Vec<String>,
    /// Names by which a server without tokens may be called by HTTP, beside its addresses and localhost; * for any
    #[arg(long, env = "OFTENER_ALLOW_HOST", value_name = "NAME,...", value_delimiter = ',', value_parser = http::parse_host)]
    allow_host: Vec<String>,
    /// Serve gRPC, HTTP and Redis's protocol by TLS with this PEM certificate chain. The TLS files are read again when they change
    #[arg(long, env = "OFTENER_TLS_CERT", value_name = "FILE")]
    tls_cert: Option<PathBuf>,
    /// Its private key
    #[arg(long, env = "OFTENER_TLS_KEY", value_name = "FILE")]
    tls_key: Option<PathBuf>,
    /// Take only clients with a certificate from these authorities
    #[arg(long, env = "OFTENER_TLS_CLIENT_CA", value_name = "FILE")]
    tls_client_ca: Option<PathBuf>,
    /// Serve /metrics
    #[arg(long, env = "OFTENER_METRICS", value_name = "BOOL", value_parser = BoolishValueParser::new())]
    #[arg(action = ArgAction::Set, default_value = "true")]
    metrics: bool,
    /// Serve the console
    #[arg(long, env = "OFTENER_CONSOLE", value_name = "BOOL", value_parser = BoolishValueParser::new())]
    #[arg(action = ArgAction::Set, default_value = "true")]
    console: bool,
    /// The most that all sketches may take together [default: half the memory of the machine or container]
    #[arg(long, env = "OFTENER_MAX_MEMORY", value_name = "SIZE", value_parser = values::size)]
    max_memory: Option<u64>,
    /// How much log to gather before saving snapshots; less makes restarts quicker and writes more [default: 128MiB]
    #[arg(long, env = "OFTENER_CHECKPOINT_AFTER", value_name = "SIZE", value_parser = values::size)]
    checkpoint_after: Option<u64>,
    /// How soon the text of a forgotten key must be gone from stored data; less makes more checkpoints [default: 1m]
    #[arg(long, env = "OFTENER_ERASE_WITHIN", value_name = "TIME", value_parser = values::duration)]
    erase_within: Option<Duration>,
    /// How long a caller may take to finish a message or read a reply [default: 30s]
    #[arg(long, env = "OFTENER_STALL_TIMEOUT", value_name = "TIME", value_parser = values::duration)]
    stall_timeout: Option<Duration>,
    /// The sidecar that runs models, as HOST:PORT or unix:PATH [default: they run here]
    #[arg(long, env = "OFTENER_ORACLE", value_name = "ADDR")]
    oracle: Option<String>,
    /// How long a model may take for 1,024 keys [default: 5s]
    #[arg(long, env = "OFTENER_ORACLE_TIMEOUT", value_name = "TIME", value_parser = values::duration)]
    oracle_timeout: Option<Duration>,
    /// Memory for recent scores, at 16 bytes a key [default: 16MiB]
    #[arg(long, env = "OFTENER_ORACLE_CACHE", value_name = "SIZE", value_parser = values::size)]
    oracle_cache: Option<u64>,
    #[command(flatten)]
    runtime: Runtime,
    #[command(flatten)]
    logging: Logging,
    #[command(flatten)]
    nats: NatsOptions,
    /// The group of servers, all with the same sketches, that this one belongs to
    #[arg(long, env = "OFTENER_SHARD", value_name = "N", default_value_t = 0)]
    #[arg(value_parser = clap::value_parser!(u32).range(0..nats::MAX_SHARDS))]
    shard: u32,
    /// The monitoring port of each NATS server, as http://HOST:PORT, to check that JetStream calls fsync
    #[arg(long, env = "OFTENER_NATS_MONITOR", value_name = "URL,...", hide_env_values = true)]
    nats_monitor: Option<String>,
    /// How long all servers must have run a new version before the cluster writes what older ones cannot read [default: 10m]
    #[arg(long, env = "OFTENER_UPGRADE_AFTER", value_name = "TIME", value_parser = values::duration)]
    upgrade_after: Option<Duration>,
}

fn cluster_options(
    nats: NatsOptions,
    shard: u32,
    monitors: Option<String>,
    upgrade_after: Option<Duration>,
) -> Result<Option<cluster::Options>> {
    let Some(nats) = nats.resolve()? else {
        ensure!(
            shard == 0 && monitors.is_none() && upgrade_after.is_none(),
            "the options of a cluster need --nats"
        );
        return Ok(None);
    };
    let parse = |text: &str| {
        let url = if text.contains("://") { text.into() } else { format!("http://{text}") };
        let url = url.parse::<reqwest::Url>().ok().filter(|url| ["http", "https"].contains(&url.scheme()));
        url.context("each URL of --nats-monitor must look like http://HOST:PORT")
    };
    let monitors = nats::list(&monitors.unwrap_or_default()).map(parse).collect::<Result<_>>()?;
    let upgrade_after = upgrade_after.unwrap_or(DEFAULT_UPGRADE_AFTER);
    Ok(Some(cluster::Options { nats, shard, monitors, upgrade_after, readiness: Readiness::starting() }))
}

impl Serve {
    pub fn max_memory(&self) -> u64 {
        self.max_memory.unwrap_or_else(default_max_memory)
    }

    fn oracle(&self) -> Result<Arc<Oracle>> {
        let backend = match &self.oracle {
            Some(address) => Backend::Sidecar(Remote::new(address).map_err(anyhow::Error::msg)?),
            None => Backend::Local(Runner::beside_sketches(self.runtime.path())),
        };
        let cache = self.oracle_cache.unwrap_or(oracle::DEFAULT_CACHE_BYTES);
        let timeout = self.oracle_timeout.unwrap_or(oracle::DEFAULT_TIMEOUT);
        ensure!(cache <= 4 << 30, "--oracle-cache may be 4 GiB at most");
        ensure!(timeout <= oracle::MAX_TIMEOUT, "--oracle-timeout may be {:?} at most", oracle::MAX_TIMEOUT);
        Ok(Oracle::new(backend, cache, timeout))
    }

    /// The settings may come from different places, so clap cannot tell which go together.
    async fn check_access(&self) -> Result<()> {
        ensure!(self.tls_cert.is_some() == self.tls_key.is_some(), "--tls-cert and --tls-key go together");
        ensure!(
            self.tls_client_ca.is_none() || self.tls_cert.is_some(),
            "--tls-client-ca needs --tls-cert and --tls-key"
        );
        ensure!(
            self.admin_token_file.is_none() || !self.allow_anonymous,
            "--allow-anonymous would make --admin-token-file useless; give one"
        );
        let redis = self.redis_listen.as_ref().map(|listen| ("--redis-listen", listen));
        for (flag, listen) in [("--listen", &self.listen)].into_iter().chain(redis) {
            let mut addresses = tokio::net::lookup_host(listen)
                .await
                .with_context(|| format!("{flag} cannot be {listen}"))?;
            ensure!(
                self.admin_token_file.is_some()
                    || self.allow_anonymous
                    || addresses.all(|address| address.ip().to_canonical().is_loopback()),
                "{listen} is not on loopback, so it needs authentication: give --admin-token-file, or --allow-anonymous to let \
                 anyone who can connect read and change everything"
            );
        }
        Ok(())
    }

    pub async fn run(self) -> Result<()> {
        let telemetry = self.logging.start("oftener", self.metrics)?;
        let served = self.serve(telemetry.registry.clone()).await;
        telemetry.finish().await;
        served
    }

    async fn serve(self, metrics: Option<prometheus::Registry>) -> Result<()> {
        self.check_access().await?;
        // With a handler, a limit on file size fails the write like a full disk instead of killing the process.
        let _file_too_large = signal(SignalKind::from_raw(Signal::XFSZ.as_raw()))?;
        // The usual soft limit of 1,024 files would let connections crowd out the store's.
        let most = getrlimit(Resource::Nofile).maximum;
        let _ = setrlimit(Resource::Nofile, Rlimit { current: most, maximum: most });
        let (shutdown, oracle) = (daemon::on_signal()?, self.oracle()?);
        let cluster = cluster_options(self.nats, self.shard, self.nats_monitor, self.upgrade_after)?;
        let admin_tokens = self.admin_token_file.map(credentials::admin_tokens).transpose()?;
        let demands_client_certificates = self.tls_client_ca.is_some();
        let tls = self
            .tls_cert
            .zip(self.tls_key)
            .map(|(chain, key)| credentials::certificates(chain, key, self.tls_client_ca))
            .transpose()?;

        let (listener, admin) =
            (bind(&self.listen, "--listen").await?, bind(&self.admin_listen, "--admin-listen").await?);
        let redis_listener = match &self.redis_listen {
            Some(address) => Some(bind(address, "--redis-listen").await?),
            None => None,
        };
        let default = default_config(self.data_dir);
        let erase_within = self.erase_within.unwrap_or(default.erase_within);
        ensure!(
            (1..=30 * 24 * 3600).contains(&erase_within.as_secs()),
            "--erase-within must be 1 second to 30 days"
        );
        let config = Config {
            max_memory: self.max_memory.unwrap_or(default.max_memory),
            checkpoint_after: self.checkpoint_after.unwrap_or(default.checkpoint_after),
            erase_within,
            stall_timeout: self.stall_timeout.unwrap_or(default.stall_timeout),
            cluster,
            oracle,
            admin_tokens,
            tls,
            demands_client_certificates,
            has_console: self.console,
            cors_origins: self.cors_origin,
            allowed_hosts: self.allow_host,
            redis_listener,
            redis_defaults: resp::Defaults { kind: self.redis_kind, durability: self.redis_durability },
            metrics,
            ..default
        };
        server::run(config, listener, Some(admin), shutdown).await
    }
}

/// `[::]` stands for every address of both families, and for those of IPv4 where the kernel has no IPv6.
async fn bind(address: &str, flag: &str) -> Result<TcpListener> {
    let bound = match (TcpListener::bind(address).await, address.strip_prefix("[::]:")) {
        (Err(error), Some(port)) if Errno::from_io_error(&error) == Some(Errno::AFNOSUPPORT) => {
            TcpListener::bind(format!("0.0.0.0:{port}")).await
        }
        (bound, _) => bound,
    };
    bound.with_context(|| format!("cannot listen on {address}; choose another with {flag}"))
}

fn default_max_memory() -> u64 {
    crate::machine::memory() / 2
}

pub fn default_config(data_dir: PathBuf) -> Config {
    Config {
        data_dir,
        cluster: None,
        max_memory: default_max_memory(),
        checkpoint_after: 128 << 20,
        erase_within: crate::engine::DEFAULT_ERASE_WITHIN,
        stall_timeout: Duration::from_secs(30),
        oracle: Oracle::local(None),
        admin_tokens: None,
        tls: None,
        demands_client_certificates: false,
        has_console: false,
        cors_origins: Vec::new(),
        allowed_hosts: Vec::new(),
        redis_listener: None,
        redis_defaults: resp::Defaults::default(),
        metrics: None,
    }
}
