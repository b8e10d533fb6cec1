//! The `meta` kind beside its paper's rivals at equal bytes, on Zipf streams and on samples of real ones.

mod accuracy;
mod cold_filter;
#[path = "../support/measure.rs"]
mod measure;
#[path = "../../tests/support/oracle.rs"]
mod oracle;
#[path = "../support/process.rs"]
mod process;
#[path = "../../tests/support/server.rs"]
mod server;
#[path = "../../tests/support/stream.rs"]
mod stream;

use anyhow::Result;
use clap::Parser;
use oftener::cli::shared_with_benchmarks::accuracy as errors;
use oftener::sketch::{Kind, Settings};

use measure::{Stream, Tables, insert_rate, median, print_head};

/// Prints Markdown tables.
#[derive(Parser)]
struct Options {
    #[command(flatten)]
    tables: Tables,
}

#[tokio::main(flavor = "current_thread")]
async fn main() -> Result<()> {
    let options = Options::parse();
    let streams = options.tables.streams()?;
    let [zipf, real, speed] = options.tables.wanted(["zipf", "real", "speed"])?;
    let server = server::Server::start();
    let client = server.client().await;
    if zipf {
        accuracy::zipf(&client).await?;
    }
    if real {
        accuracy::real(&streams, &client).await?;
    }
    if speed {
        inserts(&streams).await?;
    }
    Ok(())
}

async fn inserts(streams: &[Stream]) -> Result<()> {
    print_head(&["Stream", "`cms`", "`meta`"]);
    for Stream { name, batches, .. } in streams {
        let mut runs = [Vec::new(), Vec::new()];
        for _ in 0..3 {
            for (kind, runs) in [Kind::Cms, Kind::Meta].into_iter().zip(&mut runs) {
                runs.push(insert_rate(Settings::default().kind(kind), batches).await?);
            }
        }
        let [plain, meta] = runs.map(median);
        println!("| {name} | {plain:.1} | {meta:.1} ({:.0}%) |", 100.0 * meta / plain);
    }
    Ok(())
}
