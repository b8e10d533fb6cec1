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

use anyhow::Result;
use clap::Parser;

use measure::Tables;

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
    let [panes, arrivals, speed] = options.tables.wanted(["panes", "arrivals", "speed"])?;
    if panes {
        panes::compare(&streams).await?;
    }
    if arrivals {
        arrivals::errors(&streams)?;
    }
    if speed {
        arrivals::speed(&streams).await?;
    }
    Ok(())
}
