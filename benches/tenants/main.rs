//! Many tenants on one server: what a flood or a greedy tenant does to a neighbour, what the checks cost, and a thousand of them.

mod flood;
mod greed;
#[path = "../support/measure.rs"]
mod measure;
#[path = "../../tests/support/nats.rs"]
mod nats;
#[path = "../support/process.rs"]
mod process;
#[path = "../../tests/support/server.rs"]
mod server;
mod sharing;
#[path = "../../tests/support/stream.rs"]
mod stream;

use std::time::Instant;

use anyhow::{Result, ensure};
use clap::Parser;
use futures_util::{StreamExt, TryStreamExt};
use oftener::client::{Client, Quota, Quotas};
use oftener::sketch::{Batch, Kind, Settings};

use measure::{Rates, Tables, median, print_head, rates, stream_all};
use server::Server;

const PAIRS_OF_RUNS: usize = 41;

/// Prints Markdown tables. `sharing` needs nats-server on the PATH.
#[derive(Parser)]
struct Options {
    #[command(flatten)]
    tables: Tables,
    #[command(flatten)]
    sharing: sharing::Options,
}

#[tokio::main(flavor = "current_thread")]
async fn main() -> Result<()> {
    let options = Options::parse();
    // Thousands of connections are opened.
    let most = rustix::process::getrlimit(rustix::process::Resource::Nofile).maximum;
    rustix::process::setrlimit(
        rustix::process::Resource::Nofile,
        rustix::process::Rlimit { current: most, maximum: most },
    )?;
    let batches = options.tables.streams()?.swap_remove(0).batches;
    let [flood, sharing, cost, thousand] = options.tables.wanted(["flood", "sharing", "cost", "thousand"])?;
    if flood {
        flood::compare(&batches).await?;
    }
    if sharing {
        sharing::compare(&options.sharing, &batches[0]).await?;
    }
    if cost {
        guarding(&batches).await?;
    }
    if thousand {
        many_tenants(&batches[0]).await?;
    }
    Ok(())
}

async fn run(work: &str, server: &Server, client: &Client, batches: &[Batch]) -> Result<Rates> {
    let batches = batches.iter().cycle().take(if work == "Streamed inserts" { 15_000 } else { 1_000 });
    let working = async {
        match work {
            "Streamed inserts" => stream_all(client, "s", batches.clone()).await?,
            "Inserts" => {
                for batch in batches.clone() {
                    client.insert("s", batch).await?;
                }
            }
            _ => {
                for batch in batches.clone() {
                    client.query("s", batch).await?;
                }
            }
        }
        Ok(())
    };
    rates(&[server.pid()], batches.clone().map(Batch::len).sum(), working).await
}

/// A server with tokens, every quota and metrics, against one with none of them.
async fn guarding(batches: &[Batch]) -> Result<()> {
    let (bare, guarded) = (Server::start_with(&["--metrics", "false"]), Server::start_secured(&[]));
    let quotas = Quota::ALL.iter().fold(Quotas::default(), |quotas, &quota| quotas.with(quota, 1 << 40));
    let sides = [(&bare, bare.client().await), (&guarded, guarded.tenant("team", quotas).await.0)];
    for (_, client) in &sides {
        client.create("s", Settings::default().kind(Kind::Cms)).await?;
    }
    print_head(&["Batches of 1,000", "Bare", "Guarded, by CPU", "Guarded, by wall clock"]);
    for work in ["Streamed inserts", "Inserts", "Queries"] {
        let mut pairs = Vec::new();
        for round in 0..PAIRS_OF_RUNS {
            let mut pair = [Rates::default(); 2];
            for side in [round % 2, 1 - round % 2] {
                pair[side] = run(work, sides[side].0, &sides[side].1, batches).await?;
            }
            pairs.push(pair);
        }
        let [cpu, wall] =
            [0, 1].map(|by| 100.0 * median(pairs.iter().map(|[bare, guarded]| guarded[by] / bare[by])));
        println!(
            "| {work} | {:.1} | {cpu:.1}% | {wall:.1}% |",
            median(pairs.iter().map(|[bare, _]| bare[0]))
        );
    }
    Ok(())
}

/// Each tenant has a connection and a token of its own, and ten sketches of 64 KiB.
async fn many_tenants(batch: &Batch) -> Result<()> {
    let (mut server, began) = (Server::start_secured(&[]), Instant::now());
    let fill = async |number: u32| {
        let (client, _) =
            server.tenant(&format!("t{number}"), Quotas::default().with(Quota::Sketches, 10)).await;
        for sketch in (0..10).map(|sketch| sketch.to_string()) {
            client.create(&sketch, Settings::default().memory(64 << 10)).await?;
            client.insert(&sketch, batch).await?;
        }
        anyhow::Ok(client)
    };
    let clients: Vec<_> = futures_util::stream::iter(0..1_000).map(fill).buffered(50).try_collect().await?;
    let (filling, resident) = (began.elapsed().as_secs_f64(), process::peak_mib(server.pid()));
    let began = Instant::now();
    server.restart();
    let restarting = began.elapsed().as_secs_f64();
    for client in clients {
        let sketches = client.list().await?.sketches;
        ensure!(
            sketches.len() == 10 && sketches.iter().all(|sketch| sketch.total_weight == batch.len() as i64)
        );
    }
    println!(
        "\nMade and filled in {filling:.1} s, in {resident:.0} MiB at most; ready {restarting:.1} s after a kill."
    );
    Ok(())
}
