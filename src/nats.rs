//! What a cluster shares, kept in NATS JetStream. Records, values and files are only bytes here.
//!
//! ```text
//! stream        NAME-log-SHARD    a shard's log
//! key-value     NAME-catalogue    tenants, models, and where each sketch and snapshot is
//! object store  NAME-files        snapshots and models
//! subjects      NAME.*            calls for another shard, and what servers tell each other
//! ```
//!
//! An error of the kind `InvalidInput` is one that waiting will not cure.

mod barrier;
mod connect;
mod files;
mod hedge;
mod monitor;
mod stream;
pub mod tunnel;

use std::io;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use async_nats::jetstream;
use bytes::Bytes;
use futures_util::StreamExt;

pub use connect::Options;
pub use files::Files;
pub use monitor::Monitor;
pub use stream::{Message, Page, Position, Stream};

/// How long JetStream may take to answer before it counts as being without a quorum.
pub const PATIENCE: Duration = Duration::from_secs(3);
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
        let _ = tokio::time::timeout(PATIENCE, self.client.force_reconnect()).await;
    }

    /// Tells the other servers, with no promise that it arrives.
    pub async fn announce(&self, news: Bytes) {
        if self.client.connection_state() == async_nats::connection::State::Connected {
            let _ = patiently(self.client.publish(format!("{}.news", self.name), news)).await;
        }
    }

    pub async fn announcements(&self) -> io::Result<impl futures_util::Stream<Item = Bytes> + use<>> {
        Ok(patiently(self.client.subscribe(format!("{}.news", self.name))).await?.map(|news| news.payload))
    }

    /// Removes all that the cluster has in JetStream.
    pub async fn erase(&self) -> io::Result<()> {
        let mut names = self.jetstream.stream_names();
        while let Some(name) = patiently(async { names.next().await.transpose() }).await? {
            let shard = name.strip_prefix(&format!("{}-log-", self.name));
            if shard.is_some_and(|shard| shard.parse::<u32>().is_ok()) || name == self.files_stream() {
                patiently(self.jetstream.delete_stream(name)).await?;
            }
        }
        // Last, since it is what shows that the rest is there.
        patiently(self.jetstream.delete_stream(self.catalogue_stream())).await.map(drop)
    }

    fn catalogue_stream(&self) -> String {
        format!("KV_{}-catalogue", self.name)
    }

    fn files_stream(&self) -> String {
        format!("OBJ_{}-files", self.name)
    }
}

/// The client queues what it cannot send, so that without a limit a call could wait for ever.
async fn patiently<T, E: ToString>(call: impl IntoFuture<Output = Result<T, E>>) -> io::Result<T> {
    let outcome = tokio::time::timeout(PATIENCE, call).await.map_err(|_| timed_out())?;
    outcome.map_err(|error| io::Error::other(error.to_string()))
}

fn timed_out() -> io::Error {
    io::Error::new(io::ErrorKind::TimedOut, format!("no answer within {PATIENCE:?}"))
}

pub fn incurable(reason: impl ToString) -> io::Error {
    io::Error::new(io::ErrorKind::InvalidInput, reason.to_string())
}
