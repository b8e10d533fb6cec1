//! Accuracy beside Redis's Count-Min sketch, on any streams of keys.

mod accuracy;
mod commands;
#[path = "../support/measure.rs"]
mod measure;
#[path = "../support/redis.rs"]
mod peer;
#[path = "../support/process.rs"]
mod process;
#[path = "../../tests/support/server.rs"]
mod server;
#[path = "../../tests/support/stream.rs"]
mod stream;

use std::path::PathBuf;

use anyhow::Result;
use clap::Parser;
use oftener::cli::shared_with_benchmarks::accuracy as errors;

use measure::Tables;

/// Prints Markdown tables. It needs redis-server on the PATH.
#[derive(Parser)]
struct Options {
    /// RedisBloom's shared library
    #[arg(long)]
    module: PathBuf,
    #[command(flatten)]
    tables: Tables,
}

fn main() -> Result<()> {
    let Options { module, tables } = Options::parse();
    let (streams, [kinds, commands]) = (tables.streams()?, tables.wanted(["kinds", "commands"])?);
    if kinds {
        accuracy::compare(&streams, &module)?;
    }
    if commands {
        commands::compare(&streams, &module)?;
    }
    Ok(())
}
