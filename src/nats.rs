//! What a cluster shares, kept in NATS JetStream. Records, values and files are only bytes here.
//!
//! ```text
//! stream        NAME-log-SHARD    a shard's log
//! key-value     NAME-catalogue    tenants, models, and where each sketch and snapshot is
//! object store  NAME-files        snapshots and models
//! stream        NAME-ballast      filler, which is dropped to make room when JetStream turns out to be full
//! subjects      NAME.*            calls for another shard, and what servers tell each other
//! ```
//!
//! An error of the kind `InvalidInput` is one that waiting will not cure, and one of the kind `StorageFull` says that
//! JetStream has no room.

mod ballast;
mod barrier;
mod connect;
mod create;
mod credentials;
mod files;
mod hedge;
mod monitor;
mod stream;
mod survey;
pub mod tunnel;
mod version;

use std::io;
use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use async_nats::jetstream;
use bytes::Bytes;
use futures_util::StreamExt;
use parking_lot::Mutex;

pub use connect::Options;
pub use files::Files;
pub use monitor::Monitor;
pub use stream::{Message, Page, Stream};
pub use survey::{Limit, Survey};

/// A message's place in its stream, from 1.
pub type Position = u64;

/// How long JetStream may take to answer before it counts as being without a quorum.
pub const TIMEOUT: Duration = Duration::from_secs(3);
/// Left in each message for its headers.
const HEADER_BYTES: usize = 4096;
const MAX_MESSAGE_BYTES: usize = 1 << 20;

#[derive(Clone)]
pub struct Nats {
    client: async_nats::Client,
    jetstream: jetstream::Context,
    /// The cluster's, with which the names of its streams and subjects begin.
    name: Arc<str>,
    replicas: usize,
    findings: Arc<Findings>,
}

/// What has been learnt about the NATS servers.
#[derive(Default)]
struct Findings {
    /// Why one that holds a stream must not be used, as of the last survey.
    refused_server: Mutex<Option<String>>,
    /// JetStream is full or nearly so, and barriers must not add to it.
    is_full: AtomicBool,
    /// JetStream has refused a message for lack of room, and that has not been dealt with yet.
    has_refused: AtomicBool,
}

impl Nats {
    pub fn name(&self) -> &str {
        &self.name
    }

    /// The most that one message may carry.
    pub fn payload_bytes(&self) -> usize {
        self.client.max_payload().min(MAX_MESSAGE_BYTES).saturating_sub(HEADER_BYTES)
    }

    /// Rises whenever the connection is made anew.
    pub fn connections(&self) -> u64 {
        self.client.statistics().connects.load(Relaxed)
    }

    /// In case the NATS server at the other end has been cut off from the rest.
    pub async fn try_another_server(&self) {
        let _ = tokio::time::timeout(TIMEOUT, self.client.force_reconnect()).await;
    }

    /// Tells the other servers, with no promise that it arrives.
    pub async fn send_heartbeat(&self, heartbeat: Bytes) {
        if self.is_connected() {
            let _ = with_timeout(self.client.publish(format!("{}.news", self.name), heartbeat)).await;
        }
    }

    pub async fn heartbeats(&self) -> io::Result<impl futures_util::Stream<Item = Bytes> + use<>> {
        Ok(with_timeout(self.client.subscribe(format!("{}.news", self.name)))
            .await?
            .map(|message| message.payload))
    }

    /// Removes all that the cluster has in JetStream.
    pub async fn erase(&self) -> io::Result<()> {
        let mut names = self.jetstream.stream_names();
        while let Some(name) = with_timeout(async { names.next().await.transpose() }).await? {
            let shard = name.strip_prefix(&format!("{}-log-", self.name));
            let is_log = shard.is_some_and(|shard| shard.parse::<u32>().is_ok());
            if is_log || name == self.files_stream() || name == self.ballast_stream() {
                with_timeout(self.jetstream.delete_stream(name)).await?;
            }
        }
        // The metadata store goes last, since a later restore looks at it to see whether anything is left.
        with_timeout(self.jetstream.delete_stream(self.metadata_stream())).await.map(drop)
    }

    /// Says whether barriers are to do without storing a message.
    pub fn set_full(&self, is_full: bool) {
        self.findings.is_full.store(is_full, Relaxed);
    }

    /// Classifies the error of a call that stores a message. The library gives JetStream's error codes only as text.
    fn storing_failed(&self, error: impl ToString) -> io::Error {
        // The account's limit, the server's limit, a stream's own, and the disk itself.
        const SIGNS: [&str; 4] = ["code 10002)", "code 10023)", "maximum bytes exceeded", "no space left"];
        let text = error.to_string();
        if !SIGNS.iter().any(|sign| text.contains(sign)) {
            return io::Error::other(text);
        }
        self.set_full(true);
        self.findings.has_refused.store(true, Relaxed);
        io::Error::new(io::ErrorKind::StorageFull, text)
    }

    fn ballast_stream(&self) -> String {
        format!("{}-ballast", self.name)
    }

    fn metadata_stream(&self) -> String {
        format!("KV_{}-catalogue", self.name)
    }

    fn files_stream(&self) -> String {
        format!("OBJ_{}-files", self.name)
    }
}

/// The client queues what it cannot send, so that without a limit a call could wait for ever.
async fn with_timeout<T, E: ToString>(call: impl IntoFuture<Output = Result<T, E>>) -> io::Result<T> {
    let outcome = tokio::time::timeout(TIMEOUT, call).await.map_err(|_| timed_out())?;
    outcome.map_err(|error| io::Error::other(error.to_string()))
}

fn timed_out() -> io::Error {
    io::Error::new(io::ErrorKind::TimedOut, format!("no answer within {TIMEOUT:?}"))
}

fn copy_of(error: &io::Error) -> io::Error {
    io::Error::new(error.kind(), error.to_string())
}

pub fn incurable(reason: impl ToString) -> io::Error {
    io::Error::new(io::ErrorKind::InvalidInput, reason.to_string())
}
