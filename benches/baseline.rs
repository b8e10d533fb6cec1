//! This build beside another build of oftener, such as the last release, by turns and under the same load.

#[path = "support/measure.rs"]
mod measure;
#[path = "../tests/support/nats.rs"]
mod nats;
#[path = "support/process.rs"]
mod process;
#[path = "../tests/support/server.rs"]
mod server;
#[path = "../tests/support/stream.rs"]
mod stream;

use anyhow::{Result, ensure};
use clap::Parser;
use futures_util::future::try_join_all;
use oftener::cli::shared_with_benchmarks::drive::Load;
use oftener::cli::shared_with_benchmarks::pipes::{Batches, Work};
use oftener::client::{Client, NewSketch};
use oftener::sketch::{Kind, Settings};

use measure::{Tables, Turns, median, print_head, rounded, stream_all};
use server::{BINARY, Server};

/// Prints Markdown tables, for the first stream. The table `cluster` needs nats-server on the PATH.
#[derive(Parser)]
struct Options {
    /// The other build's binary
    #[arg(long)]
    baseline: std::path::PathBuf,
    #[command(flatten)]
    turns: Turns,
    #[command(flatten)]
    tables: Tables,
}

#[derive(Clone, Copy)]
struct Case {
    name: &'static str,
    kind: Kind,
    work: Work,
    keys_each: usize,
    clients: usize,
    in_flight: usize,
    /// The shard of each server of a cluster. The sketch is on shard 0, and the clients call the last server.
    shards: &'static [u32],
}

const STREAMED: Case = Case {
    name: "Streamed inserts, `cms`",
    kind: Kind::Cms,
    work: Work::StreamInsert,
    keys_each: 1000,
    clients: 1,
    in_flight: 256,
    shards: &[],
};
const SINGLE_KEYS: Case = Case { keys_each: 1, clients: 50, in_flight: 16, ..STREAMED };
const SINGLE_SERVER: [Case; 7] = [
    STREAMED,
    Case { name: "Streamed inserts, `compact`", kind: Kind::Compact, ..STREAMED },
    Case { name: "Streamed queries", work: Work::StreamQuery, ..STREAMED },
    Case { name: "Streamed inserts of one key", ..SINGLE_KEYS },
    Case { name: "Streamed queries of one key", work: Work::StreamQuery, ..SINGLE_KEYS },
    Case { name: "Calls that insert one key", work: Work::Insert, ..SINGLE_KEYS },
    Case { name: "Calls that query one key", work: Work::Query, ..SINGLE_KEYS },
];
const CLUSTER: [Case; 2] = [
    Case { name: "Streamed inserts, three replicas", shards: &[0, 0, 0], ..STREAMED },
    Case { name: "The same, forwarded by another shard", shards: &[0, 0, 0, 1], ..STREAMED },
];

/// Millions of keys per second of the servers' CPU, and of wall-clock time.
async fn run(binary: &str, case: Case, batches: &Batches, turns: &Turns) -> Result<[f64; 2]> {
    let nats = (!case.shards.is_empty()).then(nats::Nats::start);
    let mut servers = match &nats {
        Some(nats) => case.shards.iter().map(|&shard| nats.member(shard, &[])).collect(),
        None => vec![Server::stopped(&[])],
    };
    for server in &mut servers {
        server.binary = binary.into();
        server.variables.push(("OFTENER_LOG", "warn,oftener=info".into()));
        server.restart();
    }
    let clients =
        try_join_all((0..case.clients).map(|_| Client::connect(&servers[servers.len() - 1].address))).await?;
    let mut new = NewSketch::from(Settings::default().kind(case.kind).memory(256 << 10));
    new.shard = Some(0);
    clients[0].create("s", new).await?;
    if case.work.is_query() {
        stream_all(&clients[0], "s", batches.all().iter().take(10_000)).await?;
    }

    let cpu_seconds = || servers.iter().map(|server| process::cpu_seconds(server.pid())).sum::<f64>();
    let (before, load) =
        (cpu_seconds(), Load { duration: turns.duration, in_flight: case.in_flight, rate: None });
    let outcome = case.work.offer(&clients, "s", batches, load).await?;
    let (seconds, keys) =
        ([cpu_seconds() - before, outcome.elapsed.as_secs_f64()], outcome.answered * case.keys_each as u64);
    ensure!(
        case.work.is_query() || clients[0].describe("s").await?.total_weight == keys as i64,
        "keys went missing"
    );
    Ok(seconds.map(|seconds| keys as f64 / seconds / 1e6))
}

#[tokio::main(flavor = "current_thread")]
async fn main() -> Result<()> {
    let Options { baseline, turns, tables } = Options::parse();
    let (baseline, streams) = (baseline.canonicalize()?.display().to_string(), tables.streams()?);
    let [single, cluster] = tables.wanted(["single", "cluster"])?;
    print_head(&["Work", "Baseline, CPU", "This build, CPU", "Baseline, wall", "This build, wall"]);
    for case in SINGLE_SERVER.into_iter().filter(|_| single).chain(CLUSTER.into_iter().filter(|_| cluster)) {
        let batches = Batches::new(streams[0].keys().take(500_000 * case.keys_each), case.keys_each)?;
        let mut pairs = Vec::new();
        for turn in 0..turns.runs {
            // They take turns at going first.
            let mut pair = [[0.0; 2]; 2];
            for build in [turn % 2, 1 - turn % 2] {
                pair[build] = run([&baseline, BINARY][build], case, &batches, &turns).await?;
            }
            pairs.push(pair);
        }
        print!("| {} |", case.name);
        for measure in 0..2 {
            let [theirs, ours] = [0, 1].map(|build| median(pairs.iter().map(|pair| pair[build][measure])));
            // The machine's speed drifts, so each run is compared with its neighbour.
            let ratio = median(pairs.iter().map(|pair| pair[1][measure] / pair[0][measure]));
            print!(" {} | {} ({ratio:.2}x) |", rounded(theirs), rounded(ours));
        }
        println!();
    }
    Ok(())
}
