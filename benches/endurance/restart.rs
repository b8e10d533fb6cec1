//! From starting the process to its first answer, after `kill -9`.

use std::time::Instant;

use anyhow::{Result, ensure};
use futures_util::{StreamExt, TryStreamExt};
use oftener::client::Client;
use oftener::sketch::Settings;

use crate::process::peak_mib;
use crate::server::{Server, files, wait_until};
use crate::{MIB, random_keys};

/// How many sketches, and of what size. Each is followed by a tenth of it.
const CASES: [(u64, u64); 6] =
    [(10_000, 100 << 10), (1_000, 100 << 10), (1_024, MIB), (102, MIB), (1, 1024 * MIB), (1, 102 * MIB)];
const NEVER: &str = "--checkpoint-after=1TiB";
/// For 1 GiB this gives as long a log as the default settings allow before a checkpoint begins.
const BYTES_PER_KEY: u64 = 80;
const MOST_KEYS_A_BATCH: u64 = 13_000;

pub async fn run() -> Result<()> {
    println!(
        "| Sketches | MiB in all | Ready, s | Peak memory, MiB | Log to replay, MiB | Ready with it, s | Peak memory, MiB |"
    );
    println!("|--:|--:|--:|--:|--:|--:|--:|");
    for (sketches, bytes) in CASES {
        let mut server = Server::start_with(&[NEVER]);
        let client = server.client().await;
        let create = async |sketch| {
            client.create(&format!("s{sketch}"), Settings::default().memory(bytes)).await.map(drop)
        };
        futures_util::stream::iter(0..sketches).map(Ok).try_for_each_concurrent(16, create).await?;
        let keys = fill(&client, sketches, bytes).await?;
        server.flags = vec!["--checkpoint-after=1".into()];
        server.restart();
        wait_until("the log is empty", || log_bytes(&server) == 0);

        server.flags = vec![NEVER.into()];
        let from_snapshots = restart(&mut server, keys).await?;
        fill(&client, sketches, bytes).await?;
        let log = log_bytes(&server) / MIB;
        println!(
            "| {sketches} | {} | {from_snapshots} | {log} | {} |",
            sketches * bytes / MIB,
            restart(&mut server, 2 * keys).await?
        );
    }
    Ok(())
}

/// Returns the number of keys.
async fn fill(client: &Client, sketches: u64, bytes: u64) -> Result<u64> {
    let batch_keys = (bytes / BYTES_PER_KEY).min(MOST_KEYS_A_BATCH);
    let batches = sketches * (bytes / BYTES_PER_KEY / batch_keys);
    let insert = async |batch| {
        client
            .insert(&format!("s{}", batch % sketches), &random_keys(batch, batch_keys as usize))
            .await
            .map(drop)
    };
    futures_util::stream::iter(0..batches).map(Ok).try_for_each_concurrent(16, insert).await?;
    Ok(batches * batch_keys)
}

fn log_bytes(server: &Server) -> u64 {
    files(&server.data_dir().join("log")).iter().map(|(_, size)| size).sum()
}

async fn restart(server: &mut Server, keys: u64) -> Result<String> {
    server.kill();
    let began = Instant::now();
    server.restart();
    let client = server.client().await;
    client.describe("s0").await?;
    let figures = format!("{:.2} | {:.0}", began.elapsed().as_secs_f64(), peak_mib(server.pid()));
    let counted: i64 = client.list().await?.sketches.iter().map(|sketch| sketch.total_weight).sum();
    ensure!(counted as u64 == keys, "keys went missing");
    Ok(figures)
}
