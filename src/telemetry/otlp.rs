//! The OTLP exporters, as the standard variables describe them.
//!
//! The library reads most of those itself. It reads none for certificates, trusts no authority over gRPC, and passes
//! over a value that it does not understand.

use std::path::Path;
use std::time::Duration;

use anyhow::{Context, Result, anyhow, bail, ensure};
use opentelemetry_otlp::{MetricExporter, SpanExporter, WithHttpConfig, WithTonicConfig};
use tonic::transport::{Certificate, ClientTlsConfig, Identity};

use crate::secret;

const DEFAULT_TIMEOUT: Duration = Duration::from_secs(10);

pub fn variable(name: &str) -> Option<String> {
    std::env::var(name).ok().filter(|value| !value.is_empty())
}

fn is(name: &str, value: &str) -> bool {
    variable(name).is_some_and(|found| found.eq_ignore_ascii_case(value))
}

enum Transport {
    Grpc,
    GrpcWithTls(ClientTlsConfig),
    Http(reqwest::blocking::Client),
}

/// `None` unless the variables ask for traces to be sent.
pub fn span_exporter() -> Result<Option<SpanExporter>> {
    let build = |transport| match transport {
        Transport::Grpc => SpanExporter::builder().with_tonic().build(),
        Transport::GrpcWithTls(tls) => SpanExporter::builder().with_tonic().with_tls_config(tls).build(),
        Transport::Http(client) => SpanExporter::builder().with_http().with_http_client(client).build(),
    };
    Ok(Signal("TRACES").transport()?.map(build).transpose()?)
}

/// An exporter of metrics, if the environment asks for one.
pub fn metric_exporter() -> Result<Option<MetricExporter>> {
    let build = |transport| match transport {
        Transport::Grpc => MetricExporter::builder().with_tonic().build(),
        Transport::GrpcWithTls(tls) => MetricExporter::builder().with_tonic().with_tls_config(tls).build(),
        Transport::Http(client) => MetricExporter::builder().with_http().with_http_client(client).build(),
    };
    Ok(Signal("METRICS").transport()?.map(build).transpose()?)
}

/// `TRACES` or `METRICS`.
struct Signal(&'static str);

struct Setting {
    name: String,
    value: String,
}

/// Certificates and keys in PEM. Without an authority, the system's are trusted.
struct Tls {
    authority: Option<Vec<u8>>,
    /// A certificate and its key.
    identity: Option<(Vec<u8>, Vec<u8>)>,
}

impl Signal {
    /// The signal's own variable goes before the general one.
    fn setting(&self, suffix: &str) -> Option<Setting> {
        let names =
            [format!("OTEL_EXPORTER_OTLP_{}_{suffix}", self.0), format!("OTEL_EXPORTER_OTLP_{suffix}")];
        names.into_iter().find_map(|name| Some(Setting { value: variable(&name)?, name }))
    }

    /// Whether a setting is the first of its two possible values, rather than the second or unset.
    fn is_first_of(&self, suffix: &str, [first, second]: [&str; 2]) -> Result<bool> {
        let Some(Setting { name, .. }) = self.setting(suffix) else { return Ok(false) };
        ensure!(is(&name, first) || is(&name, second), "{name} must be {first} or {second}");
        Ok(is(&name, first))
    }

    fn transport(&self) -> Result<Option<Transport>> {
        let is_off = is("OTEL_SDK_DISABLED", "true") || is(&format!("OTEL_{}_EXPORTER", self.0), "none");
        let Some(Setting { name, value }) = self.setting("ENDPOINT").filter(|_| !is_off) else {
            return Ok(None);
        };
        let is_grpc = self.is_first_of("PROTOCOL", ["grpc", "http/protobuf"])?;
        let has_tls = match value.parse::<http::Uri>().as_ref().map(|uri| (uri.scheme_str(), uri.port())) {
            Ok((Some("http"), _)) => false,
            Ok((Some("https"), _)) => true,
            Ok((None, Some(_))) if is_grpc => !self.is_first_of("INSECURE", ["true", "false"])?,
            _ => bail!("{name} must be a URL that begins with http:// or https://, or for grpc HOST:PORT"),
        };
        let tls = has_tls.then(|| self.tls()).transpose()?;
        Ok(Some(match (is_grpc, tls) {
            (true, None) => Transport::Grpc,
            (true, Some(tls)) => Transport::GrpcWithTls(tls.for_grpc()),
            (false, tls) => Transport::Http(self.http_client(tls)?),
        }))
    }

    fn tls(&self) -> Result<Tls> {
        let read = |suffix, label: &str| -> Result<Option<Vec<u8>>> {
            let Some(Setting { name, value }) = self.setting(suffix) else { return Ok(None) };
            let pem = secret::read(Path::new(&value)).with_context(|| format!("cannot use {name}"))?;
            let is_pem = String::from_utf8_lossy(&pem).contains(&format!("{label}-----"));
            ensure!(is_pem, "{name} must name a file with a {} in PEM", label.to_lowercase());
            Ok(Some(pem))
        };
        let identity = match (read("CLIENT_CERTIFICATE", "CERTIFICATE")?, read("CLIENT_KEY", "PRIVATE KEY")?)
        {
            (Some(certificate), Some(key)) => Some((certificate, key)),
            (None, None) => None,
            _ => bail!(
                "OTEL_EXPORTER_OTLP_CLIENT_CERTIFICATE and OTEL_EXPORTER_OTLP_CLIENT_KEY must be set together"
            ),
        };
        Ok(Tls { authority: read("CERTIFICATE", "CERTIFICATE")?, identity })
    }

    fn http_client(&self, tls: Option<Tls>) -> Result<reqwest::blocking::Client> {
        let millis = self.setting("TIMEOUT").and_then(|timeout| timeout.value.parse().ok());
        let mut builder = reqwest::blocking::Client::builder()
            .timeout(millis.map_or(DEFAULT_TIMEOUT, Duration::from_millis));
        // Without TLS it must not look for the system's authorities, of which there may be none.
        let Tls { authority, identity } = tls.unwrap_or(Tls { authority: Some(Vec::new()), identity: None });
        if let Some(authority) = authority {
            builder = builder.tls_certs_only(reqwest::Certificate::from_pem_bundle(&authority)?);
        }
        if let Some((certificate, key)) = identity {
            builder = builder.identity(reqwest::Identity::from_pem(&[certificate, key].join(&b'\n'))?);
        }
        // A blocking client cannot be made on a thread of the runtime.
        let building = std::thread::spawn(move || builder.build());
        Ok(building.join().map_err(|_| anyhow!("cannot make an HTTP client"))??)
    }
}

impl Tls {
    fn for_grpc(self) -> ClientTlsConfig {
        let config = match self.authority {
            Some(authority) => ClientTlsConfig::new().ca_certificate(Certificate::from_pem(authority)),
            None => ClientTlsConfig::new().with_native_roots(),
        };
        match self.identity {
            Some((certificate, key)) => config.identity(Identity::from_pem(certificate, key)),
            None => config,
        }
    }
}
