//! Throughput in batches, beside Redis.

use anyhow::Result;
use futures_util::future::try_join_all;
use oftener::client::Durability::{Async, Sync};
use oftener::sketch::Kind;

use crate::drive::Load;
use crate::measure::{Stream, median, print_head, rounded};
use crate::pipes::{Batches, Work};
use crate::process::cpu_seconds;
use crate::race::Contestant::{Ours, OursAsRedis, Redis};
use crate::race::{self, Command, Contestant, Crowd, Figures, Race};
use crate::server::Server;

/// As many batches as the client's stream keeps in flight.
pub const PIPELINED: Crowd = Crowd { clients: 1, in_flight: 256, rate: None };
/// Redis reads little from a connection between two fsyncs, so it does better with more of them.
pub const SPREAD: Crowd = Crowd { clients: 8, in_flight: 32, rate: None };
pub const ONE_BY_ONE: Crowd = Crowd { clients: 1, in_flight: 1, rate: None };

/// The first contestant is Redis.
async fn table<const N: usize>(
    race: &Race,
    streams: &[Stream],
    contestants: [Contestant; N],
    shapes: &[(usize, Crowd)],
) -> Result<()> {
    let names = contestants.map(|contestant| match contestant {
        Ours(kind, Work::Query, _) => format!("`{kind}` by calls"),
        Ours(kind, ..) => format!("`{kind}`"),
        OursAsRedis(..) => "Ours".into(),
        _ => "Redis".into(),
    });
    let columns = ["CPU", "wall"].map(|measure| names.each_ref().map(|name| format!("{name}, {measure}")));
    let columns = ["Stream", "Batch", "Clients x in flight"]
        .into_iter()
        .chain(columns.as_flattened().iter().map(String::as_str));
    print_head(&columns.collect::<Vec<_>>());
    for &(keys_each, crowd) in shapes {
        for stream in streams {
            let figures = race.run(contestants, &Batches::new(stream.keys(), keys_each)?, crowd).await?;
            print!("| {} | {keys_each} | {} x {} |", stream.name, crowd.clients, crowd.in_flight);
            let measures: [fn(Figures) -> f64; 2] = [|figures| figures.by_cpu, |figures| figures.by_wall];
            for rates in measures.map(|measure| figures.map(measure)) {
                print!(" {} |", rounded(rates[0] / 1e6));
                rates[1..]
                    .iter()
                    .for_each(|rate| print!(" {} ({:.1}x) |", rounded(rate / 1e6), rate / rates[0]));
            }
            println!();
        }
    }
    Ok(())
}

/// Each shape is the keys in a batch, and who sends them.
pub async fn durable(race: &Race, streams: &[Stream], shapes: &[(usize, Crowd)]) -> Result<()> {
    let contestants = [
        Redis(Command::Increment, Sync),
        Ours(Kind::Cms, Work::StreamInsert, Sync),
        Ours(Kind::Compact, Work::StreamInsert, Sync),
    ];
    table(race, streams, contestants, shapes).await
}

pub async fn relaxed(race: &Race, streams: &[Stream]) -> Result<()> {
    let contestants = [Redis(Command::Increment, Async), Ours(Kind::Cms, Work::StreamInsert, Async)];
    table(race, streams, contestants, &[(1_000, PIPELINED)]).await
}

pub async fn by_redis_protocol(race: &Race, streams: &[Stream]) -> Result<()> {
    let contestants = [Redis(Command::Increment, Sync), OursAsRedis(Command::Increment, Sync)];
    table(race, streams, contestants, &[(1_000, PIPELINED)]).await
}

pub async fn queries(race: &Race, streams: &[Stream]) -> Result<()> {
    let contestants = [
        Redis(Command::Query, Sync),
        Ours(Kind::Cms, Work::StreamQuery, Sync),
        Ours(Kind::Compact, Work::StreamQuery, Sync),
        Ours(Kind::Cms, Work::Query, Sync),
    ];
    table(race, streams, contestants, &[(1_000, PIPELINED)]).await
}

pub async fn bubble(race: &Race, streams: &[Stream]) -> Result<()> {
    let contestants = [Redis(Command::Add, Sync), Ours(Kind::Bubble, Work::StreamInsert, Sync)];
    table(race, streams, contestants, &[(1_000, PIPELINED)]).await
}

/// Whether a second busy sketch gets a second core.
pub async fn cores(race: &Race, stream: &Stream) -> Result<()> {
    let batches = Batches::new(stream.keys(), 10_000)?;
    let load = Load { duration: race.turns.duration, in_flight: 16, rate: None };
    let mut runs = [Vec::new(), Vec::new()];
    for _ in 0..race.turns.runs {
        for (names, runs) in [&["a"][..], &["a", "b"]].into_iter().zip(&mut runs) {
            let server = Server::start();
            let clients = [server.client().await];
            try_join_all(
                names.iter().map(|name| clients[0].create(name, race::sketch(Kind::Compact, Async))),
            )
            .await?;
            let before = cpu_seconds(server.pid());
            let outcomes = try_join_all(
                names.iter().map(|name| Work::StreamInsert.offer(&clients, name, &batches, load)),
            )
            .await?;
            let seconds =
                outcomes.iter().map(|outcome| outcome.elapsed).max().unwrap_or_default().as_secs_f64();
            let keys =
                outcomes.iter().map(|outcome| outcome.answered as usize * batches.keys_each()).sum::<usize>();
            runs.push([keys as f64 / seconds / 1e6, (cpu_seconds(server.pid()) - before) / seconds]);
        }
    }
    print_head(&["Busy sketches", "Million keys a second", "Cores that the server uses"]);
    for (sketches, runs) in (1..).zip(runs) {
        let [rate, cores] = [0, 1].map(|figure| median(runs.iter().map(|run| run[figure])));
        println!("| {sketches} | {} | {cores:.2} |", rounded(rate));
    }
    Ok(())
}
