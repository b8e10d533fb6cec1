//! One key a request from 50 clients, each of which waits for its reply.

use anyhow::Result;
use oftener::client::Durability::Sync;
use oftener::sketch::Kind;

use crate::measure::{Stream, print_head, rounded};
use crate::pipes::{Batches, Work};
use crate::race::Contestant::{Empty, Ours, Redis};
use crate::race::{Command, Crowd, Race};

const CROWD: Crowd = Crowd { clients: 50, in_flight: 1, rate: None };
/// More than any server takes in a run.
const KEYS: usize = 500_000;

pub async fn compare(race: &Race, stream: &Stream) -> Result<()> {
    let batches = Batches::new(stream.keys().take(KEYS), 1)?;
    let (redis, streamed) = (Redis(Command::Increment, Sync), Ours(Kind::Cms, Work::StreamInsert, Sync));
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
                    Ours(Kind::Cms, Work::Insert, Sync),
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

    print_head(&[
        "Share of Redis's most",
        "Keys a second",
        "Redis p50, ms",
        "Stream p50, ms",
        "Redis p99, ms",
        "Stream p99, ms",
    ]);
    for share in [0.1, 0.25, 0.5] {
        let rate = share * busiest;
        let [theirs, ours] =
            race.run([redis, streamed], &batches, Crowd { rate: Some(rate), ..CROWD }).await?;
        println!(
            "| {:.0}% | {rate:.0} | {:.2} | {:.2} | {:.2} | {:.2} ({:.2}x) |",
            100.0 * share,
            theirs.p50,
            ours.p50,
            theirs.p99,
            ours.p99,
            ours.p99 / theirs.p99
        );
    }
    Ok(())
}
