//! What a sketch makes of its bytes, through the real server: beside another build, after growing, and at the advised size.

#[path = "support/measure.rs"]
mod measure;
#[path = "support/panes.rs"]
mod panes;
#[path = "support/process.rs"]
mod process;
#[path = "../tests/support/server.rs"]
mod server;
#[path = "../tests/support/stream.rs"]
mod stream;

use anyhow::{Context, Result};
use clap::Parser;
use oftener::client::{Client, Update};
use oftener::sketch::{Batch, Settings};

use measure::{Stream, Tables, print_head, rounded, stream_all};
use panes::{PANES, refill, window};
use server::Server;
use stream::exact;

/// Prints Markdown tables.
#[derive(Parser)]
struct Options {
    /// For the table `baseline`, the binary of another build
    #[arg(long)]
    baseline: Option<std::path::PathBuf>,
    #[command(flatten)]
    tables: Tables,
}

async fn mean_error(client: &Client, batches: &[Batch]) -> Result<f64> {
    Ok(panes::errors(client, batches, Default::default()).await?.mean())
}

/// The second half of the stream in equal slices, one for each of the last 30 panes.
fn timed(stream: &Stream) -> Result<Vec<Batch>> {
    Ok(panes::timed(&panes::slices(stream)[PANES as usize..])?.concat())
}

async fn beside(clients: [&Client; 2], streams: &[Stream]) -> Result<()> {
    print_head(&["Stream", "Window, 512 KiB", "Window, 1 MiB", "Plain, 256 KiB"]);
    for stream in streams {
        let timed = timed(stream)?;
        print!("| {} |", stream.name);
        for (settings, batches) in [
            (window().memory(512 << 10).panes(PANES), &timed),
            (window(), &timed),
            (Settings::default().memory(256 << 10), &stream.batches),
        ] {
            let mut errors = [0.0; 2];
            for (client, error) in clients.into_iter().zip(&mut errors) {
                refill(client, settings, batches).await?;
                *error = mean_error(client, batches).await?;
            }
            print!(" {}; {} ({:.2}x) |", rounded(errors[0]), rounded(errors[1]), errors[0] / errors[1]);
        }
        println!();
    }
    Ok(())
}

async fn growth(client: &Client, streams: &[Stream]) -> Result<()> {
    print_head(&["Stream", "16 KiB", "Grown", "256 KiB"]);
    for Stream { name, batches, .. } in streams {
        let (early, late) = batches.split_at(batches.len() / 10);
        print!("| {name} |");
        for (first, then) in [(16, 16), (16, 256), (256, 256)] {
            refill(client, Settings::default().memory(first << 10), early).await?;
            let mut update = Update::default();
            update.memory = Some(then << 10);
            client.update("s", update).await?;
            stream_all(client, "s", late.iter()).await?;
            print!(" {} |", rounded(mean_error(client, batches).await?));
        }
        println!();
    }
    Ok(())
}

async fn advice(client: &Client, streams: &[Stream]) -> Result<()> {
    print_head(&[
        "Stream",
        "Sketch",
        "An unseen key reads",
        "Advised, KiB",
        "Warns then",
        "Mean error then",
        "Distinct keys, off by",
    ]);
    for stream in streams {
        let timed = timed(stream)?;
        for (name, settings, kib, batches) in [
            ("Plain", Settings::default(), 8, &stream.batches),
            ("Window", window().panes(PANES), 64, &timed),
        ] {
            refill(client, settings, batches).await?;
            let distinct = client.describe("s").await?.distinct_keys.context("it counts no distinct keys")?;
            let off = 100.0 * (distinct as f64 / exact(batches).len() as f64 - 1.0);
            refill(client, settings.memory(kib << 10), batches).await?;
            let crowding =
                client.describe("s").await?.crowding.context("the stream has too few keys to crowd it")?;
            refill(client, settings.memory(crowding.advised_memory_bytes), batches).await?;
            println!(
                "| {} | {name}, {kib} KiB | {} | {} | {} | {} | {off:+.1}% |",
                stream.name,
                crowding.unseen_estimate,
                crowding.advised_memory_bytes >> 10,
                if client.describe("s").await?.crowding.is_some() { "Yes" } else { "No" },
                rounded(mean_error(client, batches).await?),
            );
        }
    }
    Ok(())
}

#[tokio::main(flavor = "current_thread")]
async fn main() -> Result<()> {
    let Options { baseline, tables } = Options::parse();
    let (streams, server) = (tables.streams()?, Server::start());
    let ([wants_baseline, wants_growth, wants_advice], client) =
        (tables.wanted(["baseline", "growth", "advice"])?, server.client().await);
    if let Some(binary) = baseline.filter(|_| wants_baseline) {
        let mut other = Server::stopped(&[]);
        other.binary = binary.canonicalize()?.display().to_string();
        other.variables.push(("OFTENER_LOG", "warn,oftener=info".into()));
        other.restart();
        beside([&other.client().await, &client], &streams).await?;
    }
    if wants_growth {
        growth(&client, &streams).await?;
    }
    if wants_advice {
        advice(&client, &streams).await?;
    }
    Ok(())
}
