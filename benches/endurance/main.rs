//! Long runs and large sketches, through the real server.

mod large;
#[path = "../support/process.rs"]
mod process;
#[path = "../../tests/support/resp.rs"]
mod resp;
mod restart;
#[path = "../../tests/support/server.rs"]
mod server;
mod soak;
#[path = "../../tests/support/http.rs"]
mod web;

use anyhow::Result;
use clap::{Parser, ValueEnum};
use oftener::sketch::Batch;
use rand::rngs::SmallRng;
use rand::{RngExt, SeedableRng};

const MIB: u64 = 1 << 20;

/// Prints Markdown tables.
#[derive(Parser)]
struct Options {
    /// All of them, if none is named
    runs: Vec<Run>,
    /// How long the soak lasts
    #[arg(long, default_value_t = 20)]
    minutes: u64,
    /// Passed by cargo
    #[arg(long, hide = true)]
    bench: bool,
}

#[derive(Clone, Copy, ValueEnum)]
enum Run {
    /// Memory and disk use under steady load
    Soak,
    /// Insert latency while a 1 GiB sketch is saved, and moving it about
    Large,
    /// Time and memory until ready
    Restart,
}

/// Random ids. They hardly repeat, so they touch as much of a sketch as any keys can.
fn random_keys(seed: u64, len: usize) -> Batch {
    let mut rng = SmallRng::seed_from_u64(seed);
    Batch::from_keys((0..len).map(|_| rng.random::<[u8; 12]>())).unwrap()
}

fn checkpoints(server: &server::Server) -> usize {
    server.log().matches("checkpoint saved=").count()
}

#[tokio::main(flavor = "current_thread")]
async fn main() -> Result<()> {
    let options = Options::parse();
    for run in if options.runs.is_empty() { Run::value_variants() } else { &options.runs } {
        match run {
            Run::Soak => soak::run(options.minutes).await?,
            Run::Large => large::run().await?,
            Run::Restart => restart::run().await?,
        }
        println!();
    }
    Ok(())
}
