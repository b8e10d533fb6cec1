//! What `serve` and `oracle` share: their logs, and how they are told to stop.

use std::io;

use anyhow::Result;
use clap::Args;
use tokio::signal::unix::{SignalKind, signal};
use tokio_util::sync::CancellationToken;
use tracing_subscriber::EnvFilter;

use crate::telemetry::{LogFormat, Logs, Telemetry};

#[derive(Args)]
pub struct Logging {
    /// What to log: a level, or a filter such as warn,oftener=debug
    #[arg(long, env = "OFTENER_LOG", value_name = "FILTER", default_value = "warn,oftener=info", value_parser = filter)]
    log: String,
    /// How to write the log, on standard error
    #[arg(long, env = "OFTENER_LOG_FORMAT", value_name = "FORMAT", value_enum, default_value_t)]
    log_format: LogFormat,
}

/// A lone word that is no level would pass for a module's name, and silence everything.
fn filter(text: &str) -> Result<String, &'static str> {
    let is_valid = |part: &str| {
        part.contains('=')
            || part.starts_with("oftener")
            || part.parse::<tracing::level_filters::LevelFilter>().is_ok()
    };
    let is_valid = EnvFilter::try_new(text).is_ok() && text.split(',').all(is_valid);
    is_valid
        .then(|| text.into())
        .ok_or("expected a level such as debug, or a filter such as warn,oftener=debug")
}

impl Logging {
    pub fn start(&self, service: &'static str, is_scraped: bool) -> Result<Telemetry> {
        let logs = Logs { filter: EnvFilter::try_new(&self.log)?, format: self.log_format };
        Telemetry::start(service, Some(logs))?.with_metrics(service, is_scraped)
    }
}

/// Cancelled by SIGTERM or Ctrl-C.
pub fn on_signal() -> io::Result<CancellationToken> {
    let (mut terminate, mut interrupt) = (signal(SignalKind::terminate())?, signal(SignalKind::interrupt())?);
    let token = CancellationToken::new();
    let cancel = token.clone().drop_guard();
    tokio::spawn(async move {
        tokio::select! { _ = terminate.recv() => {}, _ = interrupt.recv() => {} }
        drop(cancel);
        // Whoever asks twice does not want to wait.
        interrupt.recv().await;
        std::process::exit(130);
    });
    Ok(token)
}
