//! Reaching NATS, with its credentials and TLS.

use std::io;
use std::path::{Path, PathBuf};
use std::time::Duration;

use async_nats::{ConnectErrorKind, ConnectOptions, Event, ServerAddr, jetstream};

use super::{Nats, PATIENCE, incurable};
use crate::secret;

/// A server that has frozen is given up after three of these.
const PING_INTERVAL: Duration = Duration::from_millis(700);
const CONNECT_TIMEOUT: Duration = Duration::from_secs(2);
const RECONNECT_DELAY: Duration = Duration::from_millis(100);
/// The longest value in the catalogue, and a file's chunk, must each fit one message.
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
        if !client.is_server_compatible(2, 11, 0) {
            let version = client.server_info().version.escape_default().to_string();
            return Err(incurable(format!("it runs version {version}, and oftener needs 2.11 or later")));
        }
        if client.max_payload() < MIN_PAYLOAD_BYTES {
            return Err(incurable(format!("its max_payload must be at least {MIN_PAYLOAD_BYTES}")));
        }
        let mut jetstream = jetstream::new(client.clone());
        jetstream.set_timeout(PATIENCE);
        Ok(Self { client, jetstream, name: options.name.as_str().into(), replicas: options.replicas })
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
        (Some(path), None) => from_file(&read(path)?)
            .map_err(|error| incurable(format!("cannot use {}: {error}", path.display())))?,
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

/// A `.creds` file, or one line: an NKey seed, `user:password` or a token.
fn from_file(bytes: &[u8]) -> anyhow::Result<ConnectOptions> {
    const SEED_LEN: usize = 58;
    let text = secret::text(bytes)?.replace("\r\n", "\n").replace('\r', "\n");
    if text.contains("BEGIN NATS USER JWT") {
        return Ok(ConnectOptions::with_credentials(&text)?);
    }
    let mut lines = text.lines().map(str::trim).filter(|line| !line.is_empty() && !line.starts_with('#'));
    let (Some(line), None) = (lines.next(), lines.next()) else {
        anyhow::bail!("it must be a .creds file, or one line with an NKey seed, user:password or a token");
    };
    Ok(match line.split_once(':') {
        Some((user, password)) => ConnectOptions::with_user_and_password(user.into(), password.into()),
        None if line.starts_with("SU") && line.len() == SEED_LEN => ConnectOptions::with_nkey(line.into()),
        None => ConnectOptions::with_token(line.into()),
    })
}
