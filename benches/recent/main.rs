//! Recent counts: time windows beside the plain kinds, and windows of arrivals against exact counts.

mod arrivals;
#[path = "../support/measure.rs"]
mod measure;
#[path = "../../tests/support/oracle.rs"]
mod oracle;
mod panes;
#[path = "../support/process.rs"]
mod process;
#[path = "../../tests/support/server.rs"]
mod server;
#[path = "../../tests/support/stream.rs"]
mod stream;

use std::path::PathBuf;

use anyhow::Result;
use clap::Parser;

use measure::Stream;

/// Prints Markdown tables.
#[derive(Parser)]
struct Options {
    /// One key a line, plain or compressed with zstd
    #[arg(required = true)]
    files: Vec<PathBuf>,
    /// Print only these tables
    #[arg(long, value_delimiter = ',', value_parser = ["panes", "arrivals", "speed"])]
    only: Vec<String>,
    /// Passed by cargo
    #[arg(long, hide = true)]
    bench: bool,
}

#[tokio::main(flavor = "current_thread")]
async fn main() -> Result<()> {
    let options = Options::parse();
    let streams = options.files.iter().map(|path| Stream::read(path)).collect::<Result<Vec<_>>>()?;
    let wants = |table: &str| options.only.is_empty() || options.only.iter().any(|only| only == table);
    if wants("panes") {
        panes::compare(&streams).await?;
    }
    if wants("arrivals") {
        arrivals::errors(&streams)?;
    }
    if wants("speed") {
        arrivals::speed(&streams).await?;
    }
    Ok(())
}
