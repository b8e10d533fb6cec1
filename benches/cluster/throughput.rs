//! Batches into a shard of three servers, by turns with the same bytes into a plain stream of the same NATS servers.

use std::time::{Duration, Instant};

use anyhow::{Result, ensure};
use async_nats::jetstream::{self, stream::Config};
use bytes::Bytes;
use futures_util::{StreamExt, TryStreamExt};
use oftener::client::NewSketch;
use oftener::sketch::{Batch, Kind, Settings};

use crate::drive::Load;
use crate::measure::{BATCH_KEYS, Stream, Turns, median, print_head, rounded};
use crate::nats::{ALWAYS_SYNC, Nats};
use crate::pipes::{Batches, Work};
use crate::process::cpu_seconds;
use crate::server::Server;

/// As many batches as the client's stream keeps in flight.
const IN_FLIGHT: usize = 256;
/// The most that fits a message of NATS.
const LARGE_MESSAGE_BYTES: usize = 1_000_000;
/// The last server is of another shard, so it forwards.
const SHARDS: [u32; 4] = [0, 0, 0, 1];

#[derive(Clone, Copy)]
enum Contestant {
    /// With as many batches in a message as fit these bytes, and at least one.
    Plain(usize),
    /// Sent to this server.
    Ours(Kind, usize),
}

const CONTESTANTS: [(&str, Contestant); 5] = [
    ("JetStream", Contestant::Plain(0)),
    ("JetStream, 1 MB", Contestant::Plain(LARGE_MESSAGE_BYTES)),
    ("`cms`", Contestant::Ours(Kind::Cms, 0)),
    ("`compact`", Contestant::Ours(Kind::Compact, 0)),
    ("`cms`, forwarded", Contestant::Ours(Kind::Cms, 3)),
];

/// Millions of keys a second; then nanoseconds of CPU a key for each of the servers, and for all of NATS.
type Figures = [f64; 6];

struct Cluster {
    servers: [Server; 4],
    nats: Nats,
    duration: Duration,
}

pub async fn compare(streams: &[Stream], Turns { runs, duration }: Turns) -> Result<()> {
    let mut costs = Vec::new();
    print_head(&[&["Stream", "fsync"], &CONTESTANTS.map(|(name, _)| name)[..]].concat());
    for (fsync, setting) in [("always", ALWAYS_SYNC), ("default", "")] {
        for stream in streams {
            let nats = Nats::start_with(3, setting, "");
            let cluster = Cluster { servers: nats.members(SHARDS, &[]), nats, duration };
            let (batches, mut all) =
                (Batches::new(stream.keys(), BATCH_KEYS)?, CONTESTANTS.map(|_| Vec::new()));
            for _ in 0..runs {
                for ((_, contestant), runs) in CONTESTANTS.iter().zip(&mut all) {
                    runs.push(cluster.run(*contestant, &batches).await?);
                }
            }
            let medians: [Figures; 5] =
                all.map(|runs| std::array::from_fn(|figure| median(runs.iter().map(|run| run[figure]))));
            let [plain, large, ours @ ..] = medians.map(|figures| figures[0]);
            print!("| {} | {fsync} | {} | {} |", stream.name, rounded(plain), rounded(large));
            ours.iter().for_each(|rate| {
                print!(" {} ({:.2}x, {:.2}x) |", rounded(*rate), rate / plain, rate / large)
            });
            println!();
            if setting == ALWAYS_SYNC {
                costs.push((&stream.name, medians));
            }
        }
    }

    print_head(&[
        "Stream",
        "Kind",
        "The server that takes it",
        "Each other replica",
        "NATS, all three",
        "Forwarding",
    ]);
    for (name, [_, _, cms, compact, forwarded]) in costs {
        for (kind, [_, taker, second, third, _, nats]) in [("cms", cms), ("compact", compact)] {
            let cells = [taker, (second + third) / 2.0, nats, forwarded[4]].map(rounded);
            println!("| {name} | `{kind}` | {} |", cells.join(" | "));
        }
    }
    Ok(())
}

impl Cluster {
    fn cpu_seconds(&self) -> [f64; 5] {
        let [first, second, third, fourth] = self.servers.each_ref().map(|server| cpu_seconds(server.pid()));
        [first, second, third, fourth, (0..3).map(|index| cpu_seconds(self.nats.pid(index))).sum()]
    }

    async fn run(&self, contestant: Contestant, batches: &Batches) -> Result<Figures> {
        match contestant {
            Contestant::Plain(bytes) => {
                let jetstream = self.nats.jetstream().await;
                jetstream
                    .create_stream(Config { name: "plain".into(), num_replicas: 3, ..Config::default() })
                    .await?;
                let messages = messages(batches.all(), bytes);
                let figures = self.measure(self.publish(&jetstream, &messages)).await?;
                jetstream.delete_stream("plain").await?;
                Ok(figures)
            }
            Contestant::Ours(kind, server) => {
                let clients = [self.servers[server].client().await];
                let mut new = NewSketch::from(Settings::default().kind(kind).memory(256 << 10));
                new.shard = Some(0);
                clients[0].create("s", new).await?;
                let figures = self
                    .measure(async {
                        let load = Load { duration: self.duration, in_flight: IN_FLIGHT, rate: None };
                        let keys = Work::StreamInsert.offer(&clients, "s", batches, load).await?.answered
                            as usize
                            * BATCH_KEYS;
                        // The clock runs until every replica has counted them.
                        for server in &self.servers[..3] {
                            ensure!(
                                server.client().await.describe("s").await?.total_weight == keys as i64,
                                "keys went missing"
                            );
                        }
                        Ok(keys)
                    })
                    .await?;
                clients[0].delete("s").await?;
                Ok(figures)
            }
        }
    }

    /// The work returns how many keys it sent.
    async fn measure(&self, work: impl Future<Output = Result<usize>>) -> Result<Figures> {
        let (before, began) = (self.cpu_seconds(), Instant::now());
        let keys = work.await? as f64;
        let (seconds, after) = (began.elapsed().as_secs_f64(), self.cpu_seconds());
        Ok(std::array::from_fn(|figure| match figure.checked_sub(1) {
            None => keys / seconds / 1e6,
            Some(process) => 1e9 * (after[process] - before[process]) / keys,
        }))
    }

    async fn publish(&self, jetstream: &jetstream::Context, messages: &[(usize, Bytes)]) -> Result<usize> {
        let (began, in_flight) = (Instant::now(), (IN_FLIGHT * BATCH_KEYS / messages[0].0).max(8));
        let publish = async |(keys, payload): (usize, Bytes)| {
            jetstream.publish("plain", payload).await?.await?;
            anyhow::Ok(keys)
        };
        let due = messages.iter().cloned().cycle().take_while(|_| began.elapsed() < self.duration);
        let acknowledged = futures_util::stream::iter(due).map(publish).buffered(in_flight);
        acknowledged.try_fold(0, async |sum, keys| Ok(sum + keys)).await
    }
}

/// Each with its number of keys. A key takes its text and one byte more.
fn messages(batches: &[Batch], most_bytes: usize) -> Vec<(usize, Bytes)> {
    let mut messages: Vec<(usize, Vec<u8>)> = Vec::new();
    for batch in batches {
        let lines: Vec<u8> = batch.iter().flat_map(|(key, _)| key.iter().copied().chain([b'\n'])).collect();
        match messages.last_mut().filter(|(_, payload)| payload.len() + lines.len() <= most_bytes) {
            Some((keys, payload)) => {
                *keys += batch.len();
                payload.extend(lines);
            }
            None => messages.push((batch.len(), lines)),
        }
    }
    messages.into_iter().map(|(keys, payload)| (keys, payload.into())).collect()
}
