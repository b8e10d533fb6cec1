//! One key a request from 50 clients, each of which waits for its reply.

use anyhow::Result;
use oftener::client::Durability::Sync;
use oftener::sketch::Kind;

use crate::measure::{Stream, print_head, rounded};
use crate::pipes::{Batches, Work};
use crate::race::Contestant::{Empty, Ours, OursAsRedis, Redis};
use crate::race::{Command, Crowd, Race};

const CROWD: Crowd = Crowd { clients: 50, in_flight: 1, rate: None };
/// More than any server takes in a run.
const KEYS: usize = 500_000;

pub async fn compare(race: &Race, stream: &Stream) -> Result<()> {
    let batches = Batches::new(stream.keys().take(KEYS), 1)?;
    let (redis, streamed) = (Redis(Command::Increment, Sync), Ours(Kind::Compact, Work::StreamInsert, Sync));
    print_head(&["One key in each", "In flight", "Thousands a second, CPU", "The same, wall"]);
    let mut busiest = f64::MAX;
    let names = [
        "Redis command",
        "Message of a stream",
        "The same, to an empty tonic handler",
        "Unary call",
        "The same, to an empty tonic handler",
    ];
    for in_flight in [1, 16] {
        let all = race
            .run(
                [
                    redis,
                    streamed,
                    Empty(Work::StreamInsert),
                    Ours(Kind::Compact, Work::Insert, Sync),
                    Empty(Work::Insert),
                ],
                &batches,
                Crowd { in_flight, ..CROWD },
            )
            .await?;
        busiest = busiest.min(all[0].by_wall);
        for (name, figures) in names.into_iter().zip(all) {
            let cell = |ours: f64, theirs: f64| format!("{} ({:.2}x)", rounded(ours / 1e3), ours / theirs);
            println!(
                "| {name} | {in_flight} | {} | {} |",
                cell(figures.by_cpu, all[0].by_cpu),
                cell(figures.by_wall, all[0].by_wall)
            );
        }
    }

    let latencies = ["p50, ms: Redis", "Ours", "Stream", "p99, ms: Redis", "Ours", "Stream"];
    print_head(&[&["Share of Redis's most", "Keys a second"], &latencies[..]].concat());
    for share in [0.1, 0.25, 0.5] {
        let (rate, contestants) = (share * busiest, [redis, OursAsRedis(Command::Increment, Sync), streamed]);
        let all = race.run(contestants, &batches, Crowd { rate: Some(rate), ..CROWD }).await?;
        let cells =
            [all.map(|figures| figures.p50), all.map(|figures| figures.p99)].map(|[theirs, ours, stream]| {
                format!(
                    "{theirs:.2} | {ours:.2} ({:.2}x) | {stream:.2} ({:.2}x)",
                    ours / theirs,
                    stream / theirs
                )
            });
        println!("| {:.0}% | {rate:.0} | {} |", 100.0 * share, cells.join(" | "));
    }
    Ok(())
}
