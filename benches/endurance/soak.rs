//! Streams, single inserts, queries, watches, merges, exports and short-lived sketches and connections, by every
//! protocol, all at once and without pause.

use std::cell::Cell;
use std::time::Duration;

use anyhow::{Result, ensure};
use futures_util::future::try_join_all;
use oftener::client::Client;
use oftener::sketch::{Kind, Settings};
use tokio::time::sleep;

use crate::process::{peak_mib, reset_peak};
use crate::resp::Connection;
use crate::server::{Server, files};
use crate::web::{Events, Http};
use crate::{MIB, checkpoints, random_keys};

const KINDS: [Kind; 3] = [Kind::Compact, Kind::Cms, Kind::CountSketch];
const SIZES: [u64; 2] = [MIB, 16 * MIB];

pub async fn run(minutes: u64) -> Result<()> {
    let mut server = Server::stopped(&[]).with_redis();
    server.restart();
    let (client, is_over, keys) = (server.client().await, Cell::new(false), Cell::new(0));
    let mut names = Vec::new();
    for (kind, bytes) in KINDS.iter().flat_map(|&kind| SIZES.map(|bytes| (kind, bytes))) {
        names.push(
            client
                .create(&format!("{kind}-{bytes}"), Settings::default().kind(kind).memory(bytes))
                .await?
                .name,
        );
    }
    let stream = async |name| {
        let mut stream = client.insert_stream(name)?;
        while !is_over.get() {
            stream.send(random_keys(keys.replace(keys.get() + 1_000), 1_000)).await?;
            tokio::task::yield_now().await;
        }
        anyhow::Ok(stream.flush().await?)
    };
    let call = async |name| {
        while !is_over.get() {
            let batch = random_keys(keys.replace(keys.get() + 10), 10);
            client.insert(name, &batch).await?;
            client.query(name, &batch).await?;
        }
        anyhow::Ok(())
    };
    let watch = async {
        report(&server, minutes, &keys).await;
        is_over.set(true);
        Ok(())
    };
    let each = || names.iter().map(String::as_str);
    tokio::try_join!(
        try_join_all(each().map(stream)),
        try_join_all(each().map(call)),
        churn(&client, &names[0], &is_over),
        visit(&server, &names[0], &keys, &is_over),
        watch
    )?;

    server.restart();
    let counted: i64 = client.list().await?.sketches.iter().map(|sketch| sketch.total_weight).sum();
    ensure!(counted as u64 == keys.get(), "{counted} keys are counted of {}", keys.get());
    let sketches = KINDS.len() as u64 * SIZES.iter().sum::<u64>() / MIB;
    println!("\nThe sketches take {sketches} MiB. After kill -9, all {counted} keys were counted once.");
    Ok(())
}

async fn churn(client: &Client, source: &str, is_over: &Cell<bool>) -> Result<()> {
    while !is_over.get() {
        client.merge("passing", &[(source, 1)]).await?;
        client.top("passing", 0).await?;
        client.export("passing", tokio::io::sink()).await?;
        client.delete("passing").await?;
        sleep(Duration::from_secs(1)).await;
    }
    Ok(())
}

/// Comes by Redis's protocol and by HTTP, each time on new connections, and leaves a sketch that soon expires.
async fn visit(server: &Server, sketch: &str, keys: &Cell<u64>, is_over: &Cell<bool>) -> Result<()> {
    while !is_over.get() {
        let visit = keys.replace(keys.get() + 2).to_string();
        Connection::open(&server.redis_address)?.call(["CMS.INCRBY", sketch, &visit, "1"]);
        let (mut http, id) = (Http::connect(&server.address).await, [("idempotency-key", visit.as_str())]);
        http.send_with(&format!("POST {sketch}/insert"), &id, format!(r#"{{"keys": ["{visit}"]}}"#))
            .await
            .ok();
        http.send_with(&format!("PUT brief-{visit}"), &id, r#"{"memory": "64KiB", "ttl": "1s"}"#).await.ok();
        Events::watch(http, &format!("{sketch}/top?watch")).await.next_list().await;
        sleep(Duration::from_millis(100)).await;
    }
    Ok(())
}

async fn report(server: &Server, minutes: u64, keys: &Cell<u64>) {
    println!(
        "| Minute | Keys so far, millions | Checkpoints | Peak memory, MiB | Peak disk, MiB |\n|--:|--:|--:|--:|--:|"
    );
    for minute in 1..=minutes {
        reset_peak(server.pid());
        let (mut disk, began) = (0, std::time::Instant::now());
        while began.elapsed() < Duration::from_secs(60) {
            disk = files(&server.data_dir()).iter().map(|(_, size)| size).sum::<u64>().max(disk);
            sleep(Duration::from_millis(100)).await;
        }
        println!(
            "| {minute} | {} | {} | {:.0} | {} |",
            keys.get() / 1_000_000,
            checkpoints(server),
            peak_mib(server.pid()),
            disk / MIB
        );
    }
}
