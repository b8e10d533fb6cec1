//! Several real servers on real NATS servers. It needs `nats-server` on the PATH.

#[path = "../support/tls.rs"]
mod certificates;
mod cursors;
#[path = "../support/events.rs"]
mod events;
mod faults;
mod golden;
mod groups;
mod http_api;
mod joining;
mod load;
#[path = "../support/nats.rs"]
mod nats;
#[path = "../support/oracle.rs"]
mod oracle;
mod redis;
mod replicas;
#[path = "../support/resp.rs"]
mod resp;
#[path = "../support/server.rs"]
mod server;
mod shards;
mod sizes;
mod space;
#[path = "../support/golden.rs"]
mod stored;
#[path = "../support/stream.rs"]
mod stream;
mod upgrade;
#[path = "../support/http.rs"]
mod web;

use std::time::{Duration, Instant};

use oftener::client::{Client, CursorMove, Error, NewSketch};
use oftener::sketch::{Batch, Kind, Settings};
use rand::rngs::StdRng;
use rand::{RngExt, SeedableRng};
use server::Server;

const LOG: &str = "oftener-log-0";

async fn clients<const N: usize>(servers: &[Server; N]) -> [Client; N] {
    futures_util::future::join_all(servers.iter().map(Server::admin)).await.try_into().unwrap()
}

/// A `cms` that is exact for a few keys.
fn on(shard: u32) -> NewSketch {
    let mut new = NewSketch::from(Settings::default().kind(Kind::Cms).memory(64 << 10));
    new.shard = Some(shard);
    new
}

/// A key that compression does not shorten.
fn noise(seed: u64, len: usize) -> Vec<u8> {
    StdRng::seed_from_u64(seed).random_iter().take(len).collect()
}

fn weighted(key: &str, weight: i64) -> Batch {
    Batch::from_weighted([(key, weight)]).unwrap()
}

async fn count(client: &Client, sketch: &str, key: &str) -> Result<i64, Error> {
    Ok(client.query(sketch, &weighted(key, 1)).await?[0].estimate)
}

fn impatient(client: &Client) -> Client {
    client.clone().with_patience(Duration::ZERO)
}

#[track_caller]
fn reason<T: std::fmt::Debug>(outcome: Result<T, Error>) -> String {
    let error = outcome.unwrap_err();
    error.reason().map_or_else(|| error.to_string(), Into::into)
}

async fn eventually(what: &str, mut is_done: impl AsyncFnMut() -> bool) {
    let began = Instant::now();
    while !is_done().await {
        assert!(began.elapsed() < Duration::from_secs(120), "gave up waiting until {what}");
        tokio::time::sleep(Duration::from_millis(20)).await;
    }
}
