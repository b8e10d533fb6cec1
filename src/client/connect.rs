//! Reaching a server, in the clear or by TLS.

use std::time::Duration;

use tonic::transport::{Certificate, Channel, ClientTlsConfig, Endpoint, Identity};

use super::Error;
use crate::wire::Invalid;

const CONNECT_TIMEOUT: Duration = Duration::from_secs(5);
/// Each frame costs the server a system call.
const MAX_FRAME_BYTES: u32 = 256 << 10;
const KEEPALIVE: Duration = Duration::from_secs(15);

/// How to use TLS. The default trusts the system's authorities, and shows no certificate.
#[derive(Clone, Default)]
pub struct Tls {
    authority: Option<Certificate>,
    identity: Option<Identity>,
    server_name: Option<String>,
}

impl Tls {
    /// Trusts only these certificates, given as PEM.
    pub fn authority(self, certificates: impl AsRef<[u8]>) -> Self {
        Self { authority: Some(Certificate::from_pem(certificates)), ..self }
    }

    /// Shows this certificate to a server that demands one. Both are PEM.
    pub fn identity(self, certificate: impl AsRef<[u8]>, key: impl AsRef<[u8]>) -> Self {
        Self { identity: Some(Identity::from_pem(certificate, key)), ..self }
    }

    /// Expects this name in the server's certificate, in place of the address's host.
    pub fn server_name(self, name: impl Into<String>) -> Self {
        Self { server_name: Some(name.into()), ..self }
    }

    fn config(self) -> ClientTlsConfig {
        let config = ClientTlsConfig::new().timeout(CONNECT_TIMEOUT);
        let config = match self.authority {
            Some(authority) => config.ca_certificate(authority),
            None => config.with_native_roots(),
        };
        let config = self.identity.into_iter().fold(config, ClientTlsConfig::identity);
        self.server_name.into_iter().fold(config, ClientTlsConfig::domain_name)
    }
}

impl std::fmt::Debug for Tls {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.debug_struct("Tls").field("server_name", &self.server_name).finish_non_exhaustive()
    }
}

pub(super) async fn channel(address: &str, tls: Option<Tls>) -> Result<Channel, Error> {
    let tls = tls.or(address.starts_with("https://").then(Tls::default));
    let (scheme, place) = (
        if tls.is_some() { "https" } else { "http" },
        address.trim_start_matches("https://").trim_start_matches("http://"),
    );
    let endpoint = Endpoint::from_shared(format!("{scheme}://{place}"))
        .ok()
        .filter(|endpoint| endpoint.uri().port().is_some());
    let mut endpoint = endpoint.ok_or(Invalid::new("the address", "it must look like HOST:PORT"))?;
    if let Some(tls) = tls {
        endpoint = endpoint.tls_config(tls.config()).map_err(|error| Error::bad_tls(&error))?;
    }
    let endpoint = endpoint
        .max_frame_size(MAX_FRAME_BYTES)
        .connect_timeout(CONNECT_TIMEOUT)
        .http2_keep_alive_interval(KEEPALIVE)
        .keep_alive_timeout(KEEPALIVE);
    endpoint.connect().await.map_err(|error| Error::unreachable(address, &error))
}
