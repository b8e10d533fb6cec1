//! A cluster's throughput beside plain JetStream, what a key costs each process, and memory over shards.

#[path = "../support/measure.rs"]
mod measure;
#[path = "../../tests/support/nats.rs"]
mod nats;
#[path = "../support/process.rs"]
mod process;
#[path = "../../tests/support/server.rs"]
mod server;
#[path = "../../tests/support/stream.rs"]
mod stream;
mod throughput;

use anyhow::Result;
use clap::Parser;
use oftener::cli::shared_with_benchmarks::{drive, pipes};
use oftener::sketch::{Kind, Settings};

use measure::{Stream, Tables, Turns, print_head, stream_all};
use nats::Nats;
use process::resident_mib;

/// Prints Markdown tables. It needs nats-server on the PATH.
#[derive(Parser)]
struct Options {
    #[command(flatten)]
    turns: Turns,
    #[command(flatten)]
    tables: Tables,
}

#[tokio::main(flavor = "current_thread")]
async fn main() -> Result<()> {
    let Options { turns, tables } = Options::parse();
    let (streams, [throughput, memory]) = (tables.streams()?, tables.wanted(["throughput", "memory"])?);
    if throughput {
        throughput::compare(&streams, turns).await?;
    }
    if memory {
        print_head(&["Shards", "Sketches on a server", "Its resident memory grew by, MiB"]);
        spread([0, 0, 0, 0], &streams[0]).await?;
        spread([0, 0, 1, 1], &streams[0]).await?;
    }
    Ok(())
}

/// The same sketches, placed by the cluster, on servers of these shards.
async fn spread(shards: [u32; 4], stream: &Stream) -> Result<()> {
    const SKETCHES: usize = 64;
    let nats = Nats::start();
    let servers = nats.members(shards, &[]);
    let (client, before) =
        (servers[0].client().await, servers.each_ref().map(|each| resident_mib(each.pid())));
    let mut places = Vec::new();
    for number in 0..SKETCHES {
        let name = format!("s{number}");
        places.push(client.create(&name, Settings::default().kind(Kind::Cms).memory(8 << 20)).await?.shard);
        // Enough keys to touch every page.
        stream_all(&client, &name, stream.batches.iter().take(100)).await?;
    }
    let (mut held, mut grown) = (Vec::new(), Vec::new());
    for ((server, shard), before) in servers.iter().zip(shards).zip(before) {
        // It answers only when it has caught up.
        server.client().await.list().await?;
        held.push(places.iter().filter(|&&place| place == Some(shard)).count().to_string());
        grown.push(format!("{:.0}", resident_mib(server.pid()) - before));
    }
    println!("| {} | {} | {} |", shards[3] + 1, held.join(", "), grown.join(", "));
    Ok(())
}
