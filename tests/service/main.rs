//! The service, tested through the real binary.

mod access;
mod arrivals;
mod bad_requests;
mod cases;
#[path = "../support/tls.rs"]
mod certificates;
mod commands;
mod counting;
mod cursors;
mod eval;
#[path = "../support/events.rs"]
mod events;
mod faults;
mod files;
mod follow;
mod forget;
mod golden;
mod groups;
mod http_api;
mod learned;
mod learning;
mod lifecycle;
mod limits;
mod meta;
mod models;
#[path = "../support/oracle.rs"]
mod oracle;
mod quotas;
mod race;
mod raw;
mod recent;
mod recovery;
mod redis;
#[path = "../support/resp.rs"]
mod resp;
mod retries;
mod series;
#[path = "../support/server.rs"]
mod server;
mod settings;
mod sharing;
mod sidecar;
mod sizes;
#[path = "../support/golden.rs"]
mod stored;
#[path = "../support/stream.rs"]
mod stream;
mod streams;
mod tls;
mod transport;
#[path = "../support/http.rs"]
mod web;

use oftener::client::Client;
use oftener::sketch::{Batch, Kind, Settings};
use oracle::{Twin, create};
use server::Server;
use tonic::transport::Channel;

/// The API as prost generates it, without the crate's client.
#[allow(dead_code, clippy::all)]
mod pb {
    include!(concat!(env!("OUT_DIR"), "/plain/oftener.v1.rs"));
}

type Stub = pb::sketch_service_client::SketchServiceClient<Channel>;

async fn channel(server: &Server) -> Channel {
    Channel::from_shared(format!("http://{}", server.address)).unwrap().connect().await.unwrap()
}

async fn stub(server: &Server) -> Stub {
    Stub::new(channel(server).await)
}

fn resource(sketch: &str) -> String {
    format!("tenants/default/sketches/{sketch}")
}

fn insert_request(sketch: &str, keys: &[&str], weights: &[i64]) -> pb::InsertRequest {
    let batch = pb::KeyBatch {
        keys: keys.iter().map(|&key| key.into()).collect(),
        weights: weights.into(),
        ..Default::default()
    };
    pb::InsertRequest { name: resource(sketch), batch: Some(batch), ..Default::default() }
}

fn weighted<const N: usize>(entries: [(&str, i64); N]) -> Batch {
    Batch::from_weighted(entries).unwrap()
}

async fn estimates<const N: usize>(client: &Client, sketch: &str, keys: [&str; N]) -> [i64; N] {
    let found = client.query(sketch, &Batch::from_keys(keys).unwrap()).await.unwrap();
    std::array::from_fn(|index| found[index].estimate)
}

fn can_merge(kind: &&str) -> bool {
    !kind.parse::<Kind>().unwrap().counts_arrivals()
}

/// A server with one sketch of each kind, named after it.
async fn with_every_kind(settings: Settings) -> (Server, Client, Vec<&'static str>) {
    let server = Server::start();
    let client = server.client().await;
    for &kind in Kind::ALL {
        create(&client, kind.name(), kind, settings).await;
    }
    (server, client, Kind::ALL.iter().map(|kind| kind.name()).collect())
}
