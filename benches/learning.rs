//! A window that learns from its own stream beside the default one, at equal bytes, through the real server.

#[path = "support/measure.rs"]
mod measure;
#[path = "../tests/support/oracle.rs"]
mod oracle;
#[path = "support/panes.rs"]
mod panes;
#[path = "support/process.rs"]
mod process;
#[path = "../tests/support/server.rs"]
mod server;
#[path = "../tests/support/stream.rs"]
mod stream;

use anyhow::{Context, Result, ensure};
use clap::Parser;
use oftener::client::{Client, NewSketch};
use oftener::sketch::{Batch, Kind, Period, Settings};

use measure::{Stream, Tables, median, print_head, rates, rounded, stream_all};
use panes::{PANE, PANES, refill, slices, timed, today, window};
use server::Server;

const WINDOW: usize = PANES as usize;
const KINDS: [Kind; 2] = [Kind::Compact, Kind::Lcms];

/// Prints Markdown tables.
#[derive(Parser)]
struct Options {
    #[command(flatten)]
    tables: Tables,
}

fn settings(kind: Kind, kib: u64) -> Settings {
    window().kind(kind).memory(kib << 10).panes(PANES)
}

/// The mean and the weighted error in the last window of these panes, which ends so many panes before today.
async fn errors(client: &Client, panes: &[Vec<Batch>], age: u32) -> Result<[f64; 2]> {
    let mut period = Period::default();
    period.end_time = Some(today()? - age * PANE);
    let errors = panes::errors(client, &panes[panes.len() - WINDOW..].concat(), period).await?;
    let (within, _) = errors.bounds().context("an answer had no bounds")?;
    ensure!(
        errors.too_low == 0 && within >= 0.99,
        "{} keys read too low, and {within} are in bounds",
        errors.too_low
    );
    Ok([errors.mean(), errors.weighted()])
}

async fn errors_after(client: &Client, new: impl Into<NewSketch>, panes: &[Vec<Batch>]) -> Result<[f64; 2]> {
    refill(client, new, &panes.concat()).await?;
    errors(client, panes, 0).await
}

fn gains(plain: [f64; 2], learning: [f64; 2]) -> String {
    format!("{}x; {}x", rounded(plain[0] / learning[0]), rounded(plain[1] / learning[1]))
}

async fn accuracy(client: &Client, streams: &[Stream]) -> Result<()> {
    print_head(&[
        "Stream",
        "KiB",
        "`compact`",
        "`lcms`",
        "Gain",
        "Keys in buckets",
        "Their memory",
        "Gain in the first window",
    ]);
    for stream in streams {
        let panes = timed(&slices(stream))?;
        for kib in [256, 512, 1024] {
            let plain = errors_after(client, settings(Kind::Compact, kib), &panes).await?;
            let first = errors_after(client, settings(Kind::Lcms, kib), &panes[WINDOW..]).await?;
            let later = errors_after(client, settings(Kind::Lcms, kib), &panes).await?;
            let learned = client.describe("s").await?.learning.context("it does not learn")?;
            let [plain_cell, later_cell] = [plain, later].map(|errors| errors.map(rounded).join("; "));
            println!(
                "| {} | {kib} | {plain_cell} | {later_cell} | {} | {} | {}% | {} |",
                stream.name,
                gains(plain, later),
                learned.keys,
                100 * learned.bytes / (kib << 10),
                gains(plain, first)
            );
        }
    }
    Ok(())
}

/// Two windows of one stream, and then two of the next. Every key is checked after every fifth pane.
async fn switch(client: &Client, streams: &[Stream]) -> Result<()> {
    print_head(&["From", "To", "Half a window later", "One", "One and a half", "Two", "Without a switch"]);
    for (from, to) in streams.iter().zip(streams.iter().cycle().skip(1)) {
        let panes = timed(&[slices(from), slices(to)].concat())?;
        let mut found = [Vec::new(), Vec::new()];
        for (kind, found) in KINDS.into_iter().zip(&mut found) {
            refill(client, settings(kind, 512), &panes[..2 * WINDOW].concat()).await?;
            for end in (2 * WINDOW + 5..=panes.len()).step_by(5) {
                stream_all(client, "s", panes[end - 5..end].iter().flatten()).await?;
                found.push(errors(client, &panes[..end], (panes.len() - end) as u32).await?);
            }
        }
        let unswitched = errors_after(client, settings(Kind::Lcms, 512), &panes[2 * WINDOW..]).await?;
        let cells = [2, 5, 8, 11].map(|check| gains(found[0][check], found[1][check])).join(" | ");
        println!("| {} | {} | {cells} | {} |", from.name, to.name, gains(found[0][11], unswitched));
    }
    Ok(())
}

async fn speed(server: &Server, streams: &[Stream]) -> Result<()> {
    print_head(&[
        "Stream",
        "`compact`, M keys/s",
        "`lcms`",
        "Ratio",
        "Ratio by CPU",
        "Ratio of queries by CPU",
    ]);
    let client = server.client().await;
    for stream in streams {
        let batches = timed(&slices(stream))?.concat();
        let (keys, asked) =
            (batches.iter().map(Batch::len).sum(), &stream.batches[stream.batches.len() - 300..]);
        let mut runs = Vec::new();
        for _ in 0..7 {
            let mut run = [[0.0; 3]; 2];
            for (kind, run) in KINDS.into_iter().zip(&mut run) {
                refill(&client, settings(kind, 512), &[]).await?;
                let [by_cpu, by_clock] =
                    rates(&[server.pid()], keys, stream_all(&client, "s", batches.iter())).await?;
                let querying = async {
                    for batch in asked {
                        client.query("s", batch).await?;
                    }
                    Ok(())
                };
                *run = [by_clock, by_cpu, rates(&[server.pid()], asked.len(), querying).await?[0]];
            }
            runs.push(run);
        }
        let [plain, learning] = [0, 1].map(|kind| rounded(median(runs.iter().map(|run| run[kind][0]))));
        let ratios = [0, 1, 2]
            .map(|rate| format!("{:.2}", median(runs.iter().map(|run| run[1][rate] / run[0][rate]))));
        println!("| {} | {plain} | {learning} | {} |", stream.name, ratios.join(" | "));
    }
    Ok(())
}

/// The oracle is trained on the first half, and the sketches count only the second.
async fn model(client: &Client, streams: &[Stream]) -> Result<()> {
    print_head(&["Stream", "Gain without a model", "With one, its bytes not counted", "Model, KiB"]);
    for stream in streams {
        let panes = timed(&slices(stream))?;
        let (file, panes) =
            (oracle::train(&stream.batches[..stream.batches.len() / 2], "--seed 1"), &panes[WINDOW..]);
        let plain = errors_after(client, settings(Kind::Compact, 512), panes).await?;
        let without = errors_after(client, settings(Kind::Lcms, 512), panes).await?;
        client.push_model("m", &file).await?;
        let mut new = NewSketch::from(settings(Kind::Lcms, 512));
        new.model = Some("m".into());
        let with = errors_after(client, new, panes).await?;
        println!(
            "| {} | {} | {} | {} |",
            stream.name,
            gains(plain, without),
            gains(plain, with),
            file.len() >> 10
        );
    }
    Ok(())
}

#[tokio::main(flavor = "current_thread")]
async fn main() -> Result<()> {
    let Options { tables } = Options::parse();
    let (streams, server) = (tables.streams()?, Server::start());
    let [wants_accuracy, wants_switch, wants_speed, wants_model] =
        tables.wanted(["accuracy", "switch", "speed", "model"])?;
    let client = server.client().await;
    if wants_accuracy {
        accuracy(&client, &streams).await?;
    }
    if wants_switch {
        switch(&client, &streams).await?;
    }
    if wants_speed {
        speed(&server, &streams).await?;
    }
    if wants_model {
        model(&client, &streams).await?;
    }
    Ok(())
}
