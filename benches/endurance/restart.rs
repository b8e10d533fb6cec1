//! From starting the process to its first answer, after `kill -9`.

use std::time::Instant;

use anyhow::{Result, ensure};
use futures_util::{StreamExt, TryStreamExt};
use oftener::sketch::Settings;

use crate::process::peak_mib;
use crate::server::{Server, files, wait_until};
use crate::{MIB, random_keys};

/// How many sketches, and of what size. Each is followed by a tenth of it.
const CASES: [(u64, u64); 6] =
    [(10_000, 100 << 10), (1_000, 100 << 10), (1_024, MIB), (102, MIB), (1, 1024 * MIB), (1, 102 * MIB)];
const BYTES_PER_KEY: u64 = 50;
const MOST_KEYS_A_BATCH: u64 = 20_000;

pub async fn run() -> Result<()> {
    println!(
        "| Sketches | MiB in all | Killed under load: log, MiB | Ready, s | Peak memory, MiB | Snapshots only: ready, s | Peak memory, MiB |"
    );
    println!("|--:|--:|--:|--:|--:|--:|--:|");
    for (sketches, bytes) in CASES {
        let mut server = Server::start();
        let client = &server.client().await;
        let batch_keys = (bytes / BYTES_PER_KEY).min(MOST_KEYS_A_BATCH);
        let batches = bytes / BYTES_PER_KEY / batch_keys;
        let fill = async |sketch: u64| {
            let name = client.create(&format!("s{sketch}"), Settings::default().memory(bytes)).await?.name;
            for batch in 0..batches {
                client.insert(&name, &random_keys(sketch << 32 | batch, batch_keys as usize)).await?;
            }
            anyhow::Ok(())
        };
        futures_util::stream::iter(0..sketches).map(Ok).try_for_each_concurrent(16, fill).await?;

        let log_bytes =
            |server: &Server| files(&server.data_dir().join("log")).iter().map(|(_, size)| size).sum::<u64>();
        let restart = async |server: &mut Server| {
            server.kill();
            let began = Instant::now();
            server.restart();
            let client = server.client().await;
            client.describe("s0").await?;
            let figures = format!("{:.2} | {:.0}", began.elapsed().as_secs_f64(), peak_mib(server.pid()));
            let counted: i64 = client.list().await?.sketches.iter().map(|sketch| sketch.total_weight).sum();
            ensure!(counted as u64 == sketches * batches * batch_keys, "keys went missing");
            Ok(figures)
        };
        server.kill();
        server.flags = vec!["--checkpoint-after=1".into()];
        let (log, with_log) = (log_bytes(&server) / MIB, restart(&mut server).await?);
        wait_until("the log is empty", || log_bytes(&server) == 0);
        println!(
            "| {sketches} | {} | {log} | {with_log} | {} |",
            sketches * bytes / MIB,
            restart(&mut server).await?
        );
    }
    Ok(())
}
