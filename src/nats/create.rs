//! Creating streams, also in an account that demands a `max_bytes` for each.

use std::io;

use async_nats::jetstream::ErrorCode;
use async_nats::jetstream::context::{CreateStreamError, CreateStreamErrorKind};
use async_nats::jetstream::stream::{Config, DiscardPolicy, Stream};

use super::{Nats, incurable};

/// What is shared out among the streams if the account demands `max_bytes`, but has no limit itself.
const DEFAULT_BUDGET_BYTES: u64 = 16 << 30;
const MIN_STREAM_BYTES: u64 = 2 << 20;
/// Refusals that only a change to the settings of NATS can end.
const LASTING: [ErrorCode; 8] = [
    ErrorCode::JETSTREAM_NOT_ENABLED_FOR_ACCOUNT,
    ErrorCode::MAXIMUM_STREAMS_LIMIT,
    ErrorCode::NO_LIMITS,
    ErrorCode::STORAGE_RESOURCES_EXCEEDED,
    ErrorCode::STREAM_INVALID_CONFIG,
    ErrorCode::STREAM_MAX_BYTES_REQUIRED,
    ErrorCode::STREAM_MAX_STREAM_BYTES_EXCEEDED,
    ErrorCode::STREAM_SUBJECT_OVERLAP,
];

/// The share of the account's storage that a stream gets where it must have a size.
#[derive(Clone, Copy)]
pub enum Share {
    Sixteenth = 16,
    Eighth = 8,
    Half = 2,
}

fn code(error: &CreateStreamError) -> Option<ErrorCode> {
    if let CreateStreamErrorKind::JetStream(error) = error.kind() { Some(error.error_code()) } else { None }
}

/// A cluster of NATS servers says so by finding no server to place the stream on.
fn is_too_large(error: &CreateStreamError) -> bool {
    code(error) == Some(ErrorCode::STORAGE_RESOURCES_EXCEEDED)
        || error.to_string().contains("insufficient storage")
}

impl Nats {
    pub(super) async fn get_or_create(&self, config: Config, share: Share) -> io::Result<Stream> {
        let mut config =
            Config { num_replicas: self.replicas, discard: DiscardPolicy::New, allow_direct: true, ..config };
        let mut outcome = self.jetstream.get_or_create_stream(config.clone()).await;
        if outcome.as_ref().is_err_and(|error| code(error) == Some(ErrorCode::STREAM_MAX_BYTES_REQUIRED)) {
            let account = self.account().await?;
            let bytes = (account.limit.unwrap_or(DEFAULT_BUDGET_BYTES) / share as u64).max(MIN_STREAM_BYTES);
            let bytes = account.stream_limit.map_or(bytes, |most| bytes.min(most));
            // Other streams may have reserved much of it. Large steps leave some for the streams that follow.
            for bytes in
                std::iter::successors(Some(bytes), |bytes| Some(bytes / 8).filter(|&b| b >= MIN_STREAM_BYTES))
            {
                config.max_bytes = bytes as i64;
                outcome = self.jetstream.get_or_create_stream(config.clone()).await;
                if !outcome.as_ref().is_err_and(is_too_large) {
                    break;
                }
            }
        }
        let stream = outcome.map_err(|error| explain(&config, &error))?;
        let replicas = stream.cached_info().config.num_replicas;
        if replicas != self.replicas {
            let name = config.name;
            tracing::warn!(
                name,
                replicas,
                "the stream keeps its own number of replicas, not --nats-replicas"
            );
        }
        Ok(stream)
    }
}

fn explain(config: &Config, error: &CreateStreamError) -> io::Error {
    let size = if config.max_bytes > 0 {
        format!(" with a max_bytes of {}", config.max_bytes)
    } else {
        String::new()
    };
    let reason = format!("cannot open the stream {}{size}: {error}", config.name);
    match code(error) {
        Some(ErrorCode::STREAM_REPLICAS_NOT_SUPPORTED) => {
            incurable("it is a single server, so it needs --nats-replicas 1")
        }
        Some(code) if LASTING.contains(&code) || is_too_large(error) => incurable(reason),
        _ => io::Error::other(reason),
    }
}
