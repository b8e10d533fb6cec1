//! `oftener oracle`

use std::os::unix::fs::FileTypeExt;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result};
use clap::Args;
use tokio::net::{TcpListener, UnixListener, UnixStream};
use tokio_stream::wrappers::UnixListenerStream;
use tonic::transport::server::TcpIncoming;

use super::daemon::{self, Logging};
use crate::oracle::{DEFAULT_TIMEOUT, Remote, Runner, sidecar};

/// Run the sidecar that scores keys for `serve --oracle`
#[derive(Args)]
#[command(after_help = "Example:\n  oftener oracle --listen unix:/run/oftener/oracle.sock")]
pub struct Oracle {
    /// HOST:PORT or unix:PATH
    #[arg(long, env = "OFTENER_ORACLE_LISTEN", value_name = "ADDR", default_value = "127.0.0.1:7413")]
    listen: String,
    #[command(flatten)]
    runtime: Runtime,
    /// Only find out whether a sidecar answers there, as a probe would
    #[arg(long)]
    check: bool,
    #[command(flatten)]
    logging: Logging,
}

#[derive(Args)]
pub struct Runtime {
    /// ONNX Runtime's library, or the directory that pip put it in; models that oftener trained run without it
    /// [default: $ORT_DYLIB_PATH, or the system's]
    #[arg(long, env = "OFTENER_ONNX_RUNTIME", value_name = "PATH")]
    onnx_runtime: Option<PathBuf>,
}

impl Runtime {
    pub fn path(&self) -> Option<PathBuf> {
        let path =
            self.onnx_runtime.clone().or_else(|| std::env::var_os("ORT_DYLIB_PATH").map(PathBuf::from));
        path.filter(|path| !path.as_os_str().is_empty())
    }
}

impl Oracle {
    pub async fn run(self) -> Result<()> {
        if self.check {
            return Ok(Remote::new(&self.listen).map_err(anyhow::Error::msg)?.check(DEFAULT_TIMEOUT).await?);
        }
        let telemetry = self.logging.start("oftener-oracle", false)?;
        let served = self.serve().await;
        telemetry.finish().await;
        served
    }

    async fn serve(self) -> Result<()> {
        let (shutdown, mut runner) = (daemon::on_signal()?, Runner::alone(self.runtime.path()));
        match runner.prefer_runtime().await {
            Ok(()) => {}
            Err(crate::oracle::Error::NoRuntime(reason)) if self.runtime.path().is_some() => {
                anyhow::bail!("cannot load ONNX Runtime: {reason}")
            }
            Err(_) => {
                tracing::warn!("no ONNX Runtime was found, so only models that oftener trained can be run")
            }
        }
        let cannot_listen = || format!("cannot listen on {}; choose another with --listen", self.listen);
        let served = if let Some(path) = self.listen.strip_prefix("unix:") {
            let path = Path::new(path.strip_prefix("//").unwrap_or(path));
            let listener = bind_socket(path).await.with_context(cannot_listen)?;
            tracing::info!(grpc = %self.listen, "ready");
            let served =
                shutdown.run_until_cancelled(sidecar::serve(runner, UnixListenerStream::new(listener))).await;
            let _ = std::fs::remove_file(path);
            served
        } else {
            let listener = TcpListener::bind(&self.listen).await.with_context(cannot_listen)?;
            let address = listener.local_addr()?;
            if !address.ip().is_loopback() {
                tracing::warn!(
                    "there is no authentication: anyone who can reach {address} can run models here"
                );
            }
            tracing::info!(grpc = %address, "ready");
            let connections = TcpIncoming::from(listener).with_nodelay(Some(true));
            shutdown.run_until_cancelled(sidecar::serve(runner, connections)).await
        };
        served.unwrap_or(Ok(()))
    }
}

/// Replaces the socket of a sidecar that was killed, but nothing else.
async fn bind_socket(path: &Path) -> std::io::Result<UnixListener> {
    let is_socket = path.symlink_metadata().is_ok_and(|found| found.file_type().is_socket());
    if is_socket
        && UnixStream::connect(path)
            .await
            .is_err_and(|error| error.kind() == std::io::ErrorKind::ConnectionRefused)
    {
        std::fs::remove_file(path)?;
    }
    UnixListener::bind(path)
}
