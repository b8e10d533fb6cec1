//! A caller's connections to other shards. Each caller has its own, so that it is limited there as it is here.

use std::collections::HashMap;
use std::sync::Arc;
use std::time::Duration;

use hyper_util::rt::TokioIo;
use parking_lot::Mutex;
use tonic::transport::{Channel, Endpoint};

use crate::nats::Nats;
use crate::resource::Shard;

/// While a call is under way, a server that has frozen or been cut off is given up after the interval and the timeout.
const PING_INTERVAL: Duration = Duration::from_secs(1);
const PING_TIMEOUT: Duration = Duration::from_secs(3);

#[derive(Clone, Default)]
pub struct Tunnels(Arc<Mutex<HashMap<Shard, Channel>>>);

impl Tunnels {
    /// It connects when it is first used, and again after a failure, to whichever server NATS picks.
    pub fn to(&self, shard: Shard, nats: &Nats) -> Channel {
        let open = || {
            let nats = nats.clone();
            let connector = tower::service_fn(move |_| {
                let nats = nats.clone();
                async move { nats.open_tunnel(shard).await.map(TokioIo::new) }
            });
            Endpoint::from_static("http://shard")
                .max_frame_size(256 << 10)
                .http2_keep_alive_interval(PING_INTERVAL)
                .keep_alive_timeout(PING_TIMEOUT)
                .connect_with_connector_lazy(connector)
        };
        self.0.lock().entry(shard).or_insert_with(open).clone()
    }
}
