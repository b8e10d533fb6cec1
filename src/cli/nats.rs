//! The options with which `serve` and `admin restore` reach a cluster's NATS.

use std::path::PathBuf;

use anyhow::{Result, anyhow, ensure};
use clap::Args;

use crate::nats::Options;

pub const MAX_SHARDS: i64 = 1024;
const MAX_NAME_BYTES: usize = 32;

#[derive(Args)]
#[command(next_help_heading = "Cluster options")]
pub struct NatsOptions {
    /// Be one of a cluster whose data is in JetStream, at these NATS servers: nats://HOST:PORT or tls://HOST:PORT
    #[arg(long, env = "OFTENER_NATS", value_name = "URL,...", hide_env_values = true)]
    nats: Option<String>,
    /// How many NATS servers keep each stream that has to be created
    #[arg(long, env = "OFTENER_NATS_REPLICAS", value_name = "N", default_value_t = 3)]
    #[arg(value_parser = clap::value_parser!(u8).range(1..=5))]
    nats_replicas: u8,
    /// A .creds file, or a file with an NKey seed, user:password or a token
    #[arg(long, env = "OFTENER_NATS_CREDENTIALS", value_name = "FILE")]
    nats_credentials: Option<PathBuf>,
    /// Use TLS, and trust the authorities in this PEM file
    #[arg(long, env = "OFTENER_NATS_CA_CERT", value_name = "FILE")]
    nats_ca_cert: Option<PathBuf>,
    /// Use TLS, and show NATS this certificate
    #[arg(long, env = "OFTENER_NATS_CLIENT_CERT", value_name = "FILE")]
    nats_client_cert: Option<PathBuf>,
    /// Its key [default: in the certificate's file]
    #[arg(long, env = "OFTENER_NATS_CLIENT_KEY", value_name = "FILE")]
    nats_client_key: Option<PathBuf>,
    /// The cluster's name, with which its streams and subjects begin
    #[arg(long, env = "OFTENER_CLUSTER", value_name = "NAME", default_value = "oftener", value_parser = name)]
    cluster: String,
}

/// A cluster's name has no hyphens, so that its streams' names cannot be mistaken for another cluster's.
fn name(text: &str) -> Result<String, String> {
    let is_plain = text.bytes().all(|byte| byte.is_ascii_alphanumeric() || byte == b'_');
    let is_valid = is_plain && (1..=MAX_NAME_BYTES).contains(&text.len());
    is_valid.then(|| text.into()).ok_or(format!("expected 1 to {MAX_NAME_BYTES} ASCII letters, digits and _"))
}

/// Separated by commas or spaces.
pub fn list(text: &str) -> impl Iterator<Item = &str> {
    text.split(|character: char| character == ',' || character.is_whitespace())
        .filter(|item| !item.is_empty())
}

impl NatsOptions {
    /// `None` without `--nats`.
    pub fn resolve(self) -> Result<Option<Options>> {
        let Self {
            nats_credentials: credentials,
            nats_ca_cert: authority,
            nats_client_cert,
            nats_client_key,
            ..
        } = self;
        ensure!(
            nats_client_key.is_none() || nats_client_cert.is_some(),
            "--nats-client-key needs --nats-client-cert"
        );
        let identity =
            nats_client_cert.map(|certificate| (certificate.clone(), nats_client_key.unwrap_or(certificate)));
        let Some(urls) = self.nats else {
            let has_others = credentials.is_some()
                || authority.is_some()
                || identity.is_some()
                || self.cluster != "oftener";
            ensure!(!has_others, "the options of a cluster need --nats");
            return Ok(None);
        };
        // A URL may hold a password, so no error quotes it.
        let parse = |(index, url): (usize, &str)| {
            let is_plain = url.split_once("://").is_none_or(|(scheme, _)| ["nats", "tls"].contains(&scheme));
            let server = url.parse().ok().filter(|_| is_plain);
            server.ok_or_else(|| {
                anyhow!("URL {} of --nats must look like nats://HOST:PORT or tls://HOST:PORT", index + 1)
            })
        };
        let servers = list(&urls).enumerate().map(parse).collect::<Result<Vec<_>>>()?;
        ensure!(!servers.is_empty(), "--nats is empty; give a URL, or leave it out for a single server");
        let replicas = self.nats_replicas.into();
        Ok(Some(Options { servers, name: self.cluster, replicas, credentials, authority, identity }))
    }
}
