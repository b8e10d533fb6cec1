//! The options of every client command, and the client that they make.

use std::path::PathBuf;

use anyhow::{Context, Result, anyhow};
use clap::Args;

use super::serve;
use crate::client::{self, Client, Code, Tls};
use crate::resource::DEFAULT_TENANT;
use crate::secret;

#[derive(Args)]
#[command(next_help_heading = "Client options")]
pub struct Globals {
    /// The server; with https:// before it, by TLS
    #[arg(long, global = true, env = "OFTENER_ADDR", value_name = "HOST:PORT", default_value = serve::DEFAULT_ADDRESS)]
    addr: String,
    /// Whose sketches to use
    #[arg(long, global = true, env = "OFTENER_TENANT", default_value = DEFAULT_TENANT)]
    tenant: String,
    /// The token to send with every call
    #[arg(long, global = true, env = "OFTENER_TOKEN", hide_env_values = true)]
    token: Option<String>,
    /// Without --token, send the first token in this file
    #[arg(long, global = true, env = "OFTENER_TOKEN_FILE", value_name = "FILE")]
    token_file: Option<PathBuf>,
    /// Use TLS, and trust the authorities in this PEM file in place of the system's
    #[arg(long, global = true, env = "OFTENER_CA_CERT", value_name = "FILE")]
    ca_cert: Option<PathBuf>,
    /// Use TLS, and show this certificate
    #[arg(long, global = true, env = "OFTENER_CLIENT_CERT", value_name = "FILE")]
    client_cert: Option<PathBuf>,
    /// Its key [default: in the certificate's file]
    #[arg(long, global = true, env = "OFTENER_CLIENT_KEY", value_name = "FILE")]
    client_key: Option<PathBuf>,
    /// Use TLS, and expect this name in the server's certificate [default: the host of --addr]
    #[arg(long, global = true, env = "OFTENER_SERVER_NAME", value_name = "NAME")]
    server_name: Option<String>,
    /// In a cluster, accept answers that may miss the latest writes; they need no quorum
    #[arg(long, global = true, env = "OFTENER_STALE", value_parser = clap::builder::FalseyValueParser::new())]
    stale: bool,
    /// Print one JSON object a line
    #[arg(long, global = true, env = "OFTENER_JSON", value_parser = clap::builder::FalseyValueParser::new())]
    pub json: bool,
}

/// Connects as the options say. Their files have been read, so it can be tried again and again.
pub struct Dialer<'a> {
    globals: &'a Globals,
    tls: Option<Tls>,
    token: Option<String>,
}

impl Dialer<'_> {
    pub async fn connect(&self) -> Result<Client, client::Error> {
        let Globals { addr, tenant, stale, .. } = self.globals;
        let client = match self.tls.clone() {
            Some(tls) => Client::connect_with_tls(addr, tls).await?,
            None => Client::connect(addr).await?,
        };
        let client = if *stale { client.with_stale_reads() } else { client }.with_tenant(tenant)?;
        if let Some(token) = &self.token { client.with_token(token) } else { Ok(client) }
    }
}

impl Globals {
    pub fn dialer(&self) -> Result<Dialer<'_>> {
        Ok(Dialer { globals: self, tls: self.tls()?, token: self.token()? })
    }

    pub async fn connect(&self) -> Result<Client> {
        self.dialer()?.connect().await.map_err(|error| match error.code() {
            Code::Unavailable => {
                anyhow!("{error}; start one with `oftener serve`, or name another with --addr")
            }
            _ => error.into(),
        })
    }

    fn token(&self) -> Result<Option<String>> {
        let first_in = |path: &PathBuf| {
            let tokens = secret::tokens(&secret::read(path)?)
                .with_context(|| format!("cannot use {}", path.display()));
            Ok(tokens?.swap_remove(0))
        };
        let given = self.token.as_deref().map(str::trim).filter(|token| !token.is_empty());
        given.map(|token| Ok(token.into())).or_else(|| self.token_file.as_ref().map(first_in)).transpose()
    }

    fn tls(&self) -> Result<Option<Tls>> {
        let mut tls = self.server_name.as_ref().map(|name| Tls::default().server_name(name));
        if let Some(authority) = &self.ca_cert {
            tls = Some(tls.unwrap_or_default().authority(secret::read(authority)?));
        }
        if let Some(key) = self.client_key.as_ref().or(self.client_cert.as_ref()) {
            let certificate = self.client_cert.as_ref().context("--client-key needs --client-cert")?;
            tls = Some(tls.unwrap_or_default().identity(secret::read(certificate)?, secret::read(key)?));
        }
        Ok(tls)
    }
}
