//! A sketch of 1 GiB: what saving it does to inserts, and exporting, importing and backing it up.

use std::time::{Duration, Instant};

use anyhow::{Result, ensure};
use oftener::client::Client;
use oftener::sketch::Settings;

use crate::process::peak_mib;
use crate::server::{Server, files};
use crate::{checkpoints, random_keys};

const LOAD: Duration = Duration::from_secs(40);

pub async fn run() -> Result<()> {
    println!(
        "| Snapshots of it | Inserts into it | p99, ms | Slowest, ms | Inserts into another | p99, ms | Slowest, ms | Peak memory, MiB |"
    );
    println!("|--:|--:|--:|--:|--:|--:|--:|--:|");
    // The first server never saves, and shows what the machine does by itself.
    drop(load(&["--checkpoint-after", "1TiB"]).await?);
    let (server, client) = load(&[]).await?;
    stay_idle(&server, &client).await?;
    move_about(server, &client).await
}

async fn load(flags: &[&str]) -> Result<(Server, Client)> {
    let server = Server::start_with(flags);
    let (client, began) = (server.client().await, Instant::now());
    let insert = async |name, bytes| {
        client.create(name, Settings::default().memory(bytes)).await?;
        let mut latencies = Vec::new();
        while began.elapsed() < LOAD {
            let (batch, sent) = (random_keys(latencies.len() as u64, 1_000), Instant::now());
            client.insert(name, &batch).await?;
            latencies.push(sent.elapsed().as_secs_f64() * 1e3);
        }
        latencies.sort_by(f64::total_cmp);
        let len = latencies.len();
        anyhow::Ok(format!("{len} | {:.1} | {:.1}", latencies[len * 99 / 100], latencies[len - 1]))
    };
    let (large, small) = tokio::try_join!(insert("large", 1 << 30), insert("small", 1 << 20))?;
    println!("| {} | {large} | {small} | {:.0} |", checkpoints(&server), peak_mib(server.pid()));
    Ok((server, client))
}

async fn stay_idle(server: &Server, client: &Client) -> Result<()> {
    let large_files_after = async |more: usize| {
        let (target, mut stream) = (checkpoints(server) + more, client.insert_stream("small")?);
        for seed in 0..20_000 {
            if checkpoints(server) >= target {
                stream.flush().await?;
                return Ok(files(&server.data_dir().join("snapshots"))
                    .into_iter()
                    .filter(|&(_, size)| size > 1_000_000_000)
                    .collect::<Vec<_>>());
            }
            stream.send(random_keys(seed, 10_000)).await?;
        }
        anyhow::bail!("no checkpoint came")
    };
    let saved = large_files_after(2).await?;
    ensure!(saved.len() == 1 && large_files_after(3).await? == saved, "the idle sketch was written again");
    println!("\nIdle, it was not written again in three more checkpoints.\n");
    Ok(())
}

async fn move_about(mut server: Server, client: &Client) -> Result<()> {
    let questions = random_keys(0, 50_000);
    let answers = client.query("large", &questions).await?;
    println!("| Command | Seconds |\n|---|--:|");
    for line in [
        "export large large.sketch",
        "import copy large.sketch",
        "delete large",
        "admin backup all.backup",
        "admin restore all.backup --data-dir restored",
        "admin check --data-dir restored",
    ] {
        let began = Instant::now();
        server.ok(line, "");
        println!("| `{line}` | {:.1} |", began.elapsed().as_secs_f64());
    }
    server.flags = vec!["--data-dir=restored".into()];
    server.restart();
    ensure!(client.query("copy", &questions).await? == answers, "the restored copy answers differently");
    Ok(())
}
