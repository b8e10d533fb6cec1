//! Reaching NATS, with its credentials and TLS.

use std::io;
use std::path::{Path, PathBuf};
use std::time::Duration;

use async_nats::{ConnectErrorKind, ConnectOptions, Event, ServerAddr, jetstream};

use super::{Nats, TIMEOUT, credentials, incurable, version};
use crate::secret;

/// A server that has frozen is given up after three of these.
const PING_INTERVAL: Duration = Duration::from_millis(700);
const CONNECT_TIMEOUT: Duration = Duration::from_secs(2);
const RECONNECT_DELAY: Duration = Duration::from_millis(100);
/// The longest value in the metadata store, and a file's chunk, must each fit one message.
const MIN_PAYLOAD_BYTES: usize = 256 << 10;

#[derive(Clone)]
pub struct Options {
    pub servers: Vec<ServerAddr>,
    pub name: String,
    pub replicas: usize,
    pub credentials: Option<PathBuf>,
    pub authority: Option<PathBuf>,
    /// A certificate and its key.
    pub identity: Option<(PathBuf, PathBuf)>,
}

impl Nats {
    /// Tries once. A connection that is lost later is made again.
    pub async fn connect(options: &Options) -> io::Result<Self> {
        let connecting = secured(options)?
            .name("oftener")
            .no_echo()
            .ping_interval(PING_INTERVAL)
            .connection_timeout(CONNECT_TIMEOUT)
            .reconnect_delay_callback(|failures| RECONNECT_DELAY * failures.saturating_sub(1).min(5) as u32)
            .event_callback(async |event| match event {
                Event::Connected => tracing::info!("connected to NATS"),
                Event::Closed | Event::Draining => {}
                event => tracing::warn!(%event, "trouble with NATS"),
            })
            .connect(&options.servers);
        let client = connecting.await.map_err(|error| match error.kind() {
            ConnectErrorKind::Io | ConnectErrorKind::Dns | ConnectErrorKind::TimedOut
                if !error.to_string().contains("certificate") =>
            {
                io::Error::other(error.to_string())
            }
            _ => incurable(format!("{error}; check --nats-credentials and the TLS options")),
        })?;
        let mut jetstream = jetstream::new(client.clone());
        jetstream.set_timeout(TIMEOUT);
        let (name, replicas) = (options.name.as_str().into(), options.replicas);
        let nats = Self { client, jetstream, name, replicas, findings: Default::default() };
        nats.check_servers().map(|()| nats)
    }

    /// Fails while a NATS server is known to be one that must not be used. Each use of a stream begins with this,
    /// since the client may reconnect to another server at any moment.
    pub fn check_servers(&self) -> io::Result<()> {
        let server = self.client.server_info();
        version::check(&server.server_name, &server.version)?;
        if server.max_payload < MIN_PAYLOAD_BYTES {
            return Err(incurable(format!("the max_payload of NATS must be at least {MIN_PAYLOAD_BYTES}")));
        }
        self.findings.refused_server.lock().as_ref().map_or(Ok(()), |reason| Err(incurable(reason)))
    }

    pub fn is_connected(&self) -> bool {
        self.client.connection_state() == async_nats::connection::State::Connected
    }
}

fn secured(options: &Options) -> io::Result<ConnectOptions> {
    let read = |path: &Path| secret::read(path).map_err(|error| incurable(format!("{error:#}")));
    let decoded = |text: &str| percent_encoding::percent_decode_str(text).decode_utf8_lossy().into_owned();
    let in_url = options.servers.iter().find_map(|server| Some((server.username()?, server.password())));
    let mut secured = match (&options.credentials, in_url) {
        (Some(_), Some(_)) => {
            return Err(incurable("its URL and --nats-credentials both hold credentials; give one"));
        }
        (Some(path), None) => {
            credentials::from_file(path.clone()).map_err(|error| incurable(format!("{error:#}")))?
        }
        (None, Some((user, Some(password)))) => {
            ConnectOptions::with_user_and_password(decoded(user), decoded(password))
        }
        (None, Some((token, None))) => ConnectOptions::with_token(decoded(token)),
        (None, None) => ConnectOptions::new(),
    };
    // The client reads these files itself, but would not say which one is missing.
    if let Some(authority) = &options.authority {
        read(authority)?;
        secured = secured.add_root_certificates(authority.clone()).require_tls(true);
    }
    if let Some((certificate, key)) = &options.identity {
        read(certificate).and(read(key))?;
        secured = secured.add_client_certificate(certificate.clone(), key.clone()).require_tls(true);
    }
    Ok(secured)
}
