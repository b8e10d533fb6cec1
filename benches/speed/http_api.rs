//! Batches of 1,000 keys by HTTP, beside the same batches in unary gRPC calls.

use anyhow::{Result, ensure};
use bstr::ByteSlice;
use oftener::client::Durability::{Async, Sync};
use oftener::sketch::{Batch, Kind};
use serde_json::json;

use crate::measure::{Stream, median, print_head, rates, rounded};
use crate::race::{Race, sketch};
use crate::server::Server;
use crate::web::Http;

/// The requests of one run, each sent when the one before has been answered.
const REQUESTS: usize = 1_500;

pub async fn compare(race: &Race, streams: &[Stream]) -> Result<()> {
    print_head(&["Stream", "Durability", "gRPC", "JSON by HTTP/1.1", "JSON by HTTP/2"]);
    for (stream, durability) in streams.iter().flat_map(|stream| [(stream, Sync), (stream, Async)]) {
        let server = Server::start();
        let client = server.client().await;
        client.create("s", sketch(Kind::Compact, durability)).await?;
        let batches = Vec::from_iter(stream.batches.iter().cycle().take(REQUESTS));
        let as_json = |batch: &&Batch| json!({ "keys": Vec::from_iter(batch.iter().map(|(key, _)| key.to_str_lossy())) });
        let bodies = Vec::from_iter(batches.iter().map(|batch| as_json(batch).to_string()));
        let (keys, pid) = (batches.iter().map(|batch| batch.len()).sum(), [server.pid()]);
        let mut versions =
            [Http::connect(&server.address).await, Http::connect_by_http2(&server.address).await];

        let mut runs = Vec::new();
        for run in 0..race.turns.runs {
            let by_grpc = async {
                for batch in &batches {
                    client.insert("s", batch).await?;
                }
                Ok(())
            };
            let mut figures = vec![rates(&pid, keys, by_grpc).await?[0]];
            for (version, http) in versions.iter_mut().enumerate() {
                let by_http = async {
                    for (number, body) in bodies.iter().enumerate() {
                        // The gRPC client gives each insert an id too.
                        let headers = [("idempotency-key", &*format!("{run}-{version}-{number}"))];
                        ensure!(http.send_with("POST s/insert", &headers, body).await.status == 200);
                    }
                    Ok(())
                };
                figures.push(rates(&pid, keys, by_http).await?[0]);
            }
            runs.push(figures);
        }
        ensure!(
            client.describe("s").await?.total_weight as usize == 3 * keys * runs.len(),
            "keys went missing"
        );
        let rate = |side: usize| rounded(median(runs.iter().map(|run| run[side])));
        let [first, second] = [1, 2].map(|side| {
            format!("{} ({:.2}x)", rate(side), median(runs.iter().map(|run| run[side] / run[0])))
        });
        println!("| {} | `{}` | {} | {first} | {second} |", stream.name, durability.name(), rate(0));
    }
    Ok(())
}
