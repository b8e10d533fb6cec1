//! The admin tokens and the TLS certificates, which are read from files and again whenever those change.

use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;

use anyhow::{Context, Result, ensure};
use tokio_rustls::TlsAcceptor;
use tokio_rustls::rustls::pki_types::pem::PemObject;
use tokio_rustls::rustls::pki_types::{CertificateDer, PrivateKeyDer};
use tokio_rustls::rustls::server::WebPkiClientVerifier;
use tokio_rustls::rustls::{RootCertStore, ServerConfig};

use crate::blocking::off_thread;
use crate::secret;
use crate::telemetry::metrics;

/// Contents are compared, since Kubernetes swaps a link above the files, which watching them would miss.
const POLL_INTERVAL: Duration = Duration::from_secs(1);
const MIN_TOKEN_CHARACTERS: usize = 16;

/// What some files say, as of when they last made sense.
pub struct Watched<T> {
    what: &'static str,
    paths: Vec<PathBuf>,
    parse: fn(&[Vec<u8>]) -> Result<T>,
    contents: Vec<Vec<u8>>,
    pub value: T,
}

fn read_all(paths: &[PathBuf]) -> Result<Vec<Vec<u8>>> {
    paths.iter().map(|path| secret::read(path)).collect()
}

impl<T> Watched<T> {
    fn read(what: &'static str, paths: Vec<PathBuf>, parse: fn(&[Vec<u8>]) -> Result<T>) -> Result<Self> {
        let names: Vec<_> = paths.iter().map(|path| path.display().to_string()).collect();
        let contents = read_all(&paths)?;
        let value =
            parse(&contents).with_context(|| format!("cannot use the {what} in {}", names.join(", ")))?;
        Ok(Self { what, paths, parse, contents, value })
    }

    /// Never returns. Files that make no sense, as when only one of a pair has been replaced, change nothing.
    pub async fn follow(mut self, mut changed: impl FnMut(T)) {
        let mut is_failing = false;
        loop {
            metrics().set_stale(self.what, is_failing);
            tokio::time::sleep(POLL_INTERVAL).await;
            let paths = self.paths.clone();
            let contents = off_thread(move || read_all(&paths)).await;
            let reloaded = contents.and_then(|contents| {
                if contents != self.contents {
                    changed((self.parse)(&contents)?);
                    self.contents = contents;
                    tracing::info!("reloaded the {}", self.what);
                }
                Ok(())
            });
            if let (Err(error), false) = (&reloaded, is_failing) {
                tracing::warn!(
                    error = format!("{error:#}"),
                    "cannot reload the {}, so the former stay in use",
                    self.what
                );
            }
            is_failing = reloaded.is_err();
        }
    }
}

pub fn admin_tokens(path: PathBuf) -> Result<Watched<Vec<String>>> {
    Watched::read("admin tokens", vec![path], |files| {
        let tokens = secret::tokens(&files[0])?;
        ensure!(
            tokens.iter().all(|token| token.len() >= MIN_TOKEN_CHARACTERS),
            "each must have at least {MIN_TOKEN_CHARACTERS} characters; `openssl rand -hex 32` makes one"
        );
        Ok(tokens)
    })
}

/// With an authority, every client must show a certificate that it signed.
pub fn certificates(
    chain: PathBuf,
    key: PathBuf,
    client_authority: Option<PathBuf>,
) -> Result<Watched<TlsAcceptor>> {
    Watched::read("certificates", [chain, key].into_iter().chain(client_authority).collect(), |files| {
        let verifier = match files.get(2) {
            Some(authorities) => {
                let mut roots = RootCertStore::empty();
                certificates_in(authorities, "the clients' authority")?
                    .into_iter()
                    .try_for_each(|root| roots.add(root))?;
                WebPkiClientVerifier::builder_with_provider(roots.into(), secret::cryptography().into())
                    .build()?
            }
            None => WebPkiClientVerifier::no_client_auth(),
        };
        // The parser's own error could quote a line of the key.
        let key = PrivateKeyDer::from_pem_slice(&files[1])
            .ok()
            .context("the key is not an unencrypted private key in PEM")?;
        let mut config = ServerConfig::builder_with_provider(secret::cryptography().into())
            .with_safe_default_protocol_versions()?
            .with_client_cert_verifier(verifier)
            .with_single_cert(certificates_in(&files[0], "the certificate")?, key)
            .context("the key does not go with the certificate")?;
        config.alpn_protocols = vec![b"h2".into(), b"http/1.1".into()];
        Ok(Arc::new(config).into())
    })
}

fn certificates_in(file: &[u8], what: &str) -> Result<Vec<CertificateDer<'static>>> {
    let certificates = CertificateDer::pem_slice_iter(file).collect::<Result<Vec<_>, _>>().ok();
    certificates.filter(|all| !all.is_empty()).with_context(|| format!("{what} is not a certificate in PEM"))
}
