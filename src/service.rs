//! The one way in. Whatever its protocol, a front end calls [`Service::begin`] and then [`Call::execute`].
//!
//! Between them they do all that is common to every request, in this order:
//!
//! 1. In a cluster, catch up, so that the call sees every token and write that was acknowledged before it.
//! 2. Authenticate the caller.
//! 3. Admit the connection, the call and its message against the tenant's share of the server.
//! 4. Authorise the request.
//! 5. Route it to the shard that has its sketch, which may mean forwarding it.
//! 6. Have the engine execute it.
//! 7. Measure it.
//!
//! Whatever is scarce is reserved before it is used, charged to a tenant, and given back when idle: connections in
//! [`connections`], bytes in [`read_ahead`] and [`admission`], and threads and cores in [`crate::tenancy::Workers`].
//!
//! Each [`call::Request`] is a type, with the type of its reply. Every error is a [`Refusal`].

mod admission;
mod buffers;
mod call;
mod connections;
pub mod cursors;
mod download;
pub mod inserts;
pub mod listing;
pub mod models;
mod origin;
mod outbox;
mod patterns;
pub mod queries;
mod read_ahead;
pub mod redis;
pub mod sketches;
mod streams;
pub mod tenants;
pub mod top;
pub mod transfer;

use std::path::PathBuf;
use std::sync::Arc;

use tokio_util::sync::CancellationToken;

pub use admission::{Admission, MessageClass};
pub use buffers::Buffers;
pub use call::Incoming;
pub use call::{Call, Credentials};
pub use connections::Connections;
pub use origin::Origin;
pub use outbox::{Group, Replies};
pub use read_ahead::WINDOW_BYTES;
pub use streams::Opening;

use crate::budget::Budget;
use crate::cluster::Cluster;
use crate::engine::Engine;
use crate::error::Refusal;
use crate::telemetry::Meter;

/// The bytes in flight of all calls that need no token.
const MAX_PUBLIC_BYTES: u64 = 8 << 20;

pub struct Service {
    engine: Arc<Engine>,
    cluster: Option<Arc<Cluster>>,
    /// Cancelled when shutdown begins, which ends streams.
    draining: CancellationToken,
    public_bytes: Budget,
    /// Where a slow download may be kept.
    spool_dir: PathBuf,
}

impl Service {
    pub fn new(
        engine: Arc<Engine>,
        cluster: Option<Arc<Cluster>>,
        draining: CancellationToken,
        spool_dir: PathBuf,
    ) -> Arc<Self> {
        Arc::new(Self { engine, cluster, draining, public_bytes: Budget::new(MAX_PUBLIC_BYTES), spool_dir })
    }

    pub fn is_in_cluster(&self) -> bool {
        self.cluster.is_some()
    }

    /// Lets a caller in. A front end calls this before it reads the request's body, so that a stranger costs little.
    /// Without a meter, the front end measures the call's requests itself.
    pub async fn begin(
        self: &Arc<Self>,
        origin: &Arc<Origin>,
        credentials: Credentials<'_>,
        meter: Option<Arc<Meter>>,
    ) -> Result<Call, Refusal> {
        let begun = Call::begin(self, origin, credentials, meter.clone()).await.map_err(Refusal::from);
        if let (Err(refusal), Some(meter)) = (&begun, meter) {
            meter.note(refusal.code);
        }
        begun
    }

    /// Admits a call that needs no token and executes no request, such as a watch on the server's health.
    pub fn admit_public(&self, origin: &Arc<Origin>) -> Result<Arc<Admission>, Refusal> {
        Ok(Admission::new(origin, &self.public_bytes, &self.public_bytes)?)
    }

    /// Admits a single health check. An overloaded server is not a dead one, so only its connection limits it.
    pub fn admit_probe(&self, origin: &Arc<Origin>) -> Result<Arc<Admission>, Refusal> {
        let own = Budget::new(admission::CALL_BYTES);
        Ok(Admission::new(origin, &own, &own)?)
    }
}
