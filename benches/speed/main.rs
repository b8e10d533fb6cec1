//! Speed beside Redis, beside other crates, and beside what the hardware allows.

mod batches;
mod commands;
mod empty;
mod http_api;
mod kernels;
#[path = "../support/measure.rs"]
mod measure;
#[path = "../support/redis.rs"]
mod peer;
#[path = "../support/process.rs"]
mod process;
mod race;
mod resp;
mod scale;
#[path = "../../tests/support/server.rs"]
mod server;
mod singles;
#[path = "../../tests/support/stream.rs"]
mod stream;
#[path = "../../tests/support/http.rs"]
mod web;

use std::path::PathBuf;

use anyhow::Result;
use clap::Parser;
use oftener::cli::shared_with_benchmarks::{drive, pipes};

use batches::{ONE_BY_ONE, PIPELINED, SPREAD};
use measure::{Stream, Tables, Turns};
use race::Race;

/// Prints Markdown tables. It needs redis-server on the PATH.
#[derive(Parser)]
struct Options {
    /// RedisBloom's shared library
    #[arg(long)]
    module: PathBuf,
    #[command(flatten)]
    turns: Turns,
    #[command(flatten)]
    tables: Tables,
}

#[tokio::main(flavor = "current_thread")]
async fn main() -> Result<()> {
    if let Some(address) = std::env::var_os(empty::VARIABLE) {
        return empty::serve(&address.to_string_lossy()).await;
    }
    let Options { module, turns, tables } = Options::parse();
    let (streams, race) = (tables.streams()?, Race { module, turns });
    let [
        durable,
        shapes,
        redis,
        relaxed,
        queries,
        bubble,
        commands,
        singles,
        http,
        crates,
        limits,
        scale,
        cores,
    ] = tables.wanted([
        "durable", "shapes", "redis", "async", "queries", "bubble", "commands", "singles", "http", "crates",
        "limits", "scale", "cores",
    ])?;
    let streams: &[Stream] = &streams;
    if durable {
        batches::durable(&race, streams, &[(1_000, PIPELINED)]).await?;
    }
    if shapes {
        batches::durable(&race, streams, &[(10_000, PIPELINED), (1_000, SPREAD), (1_000, ONE_BY_ONE)])
            .await?;
    }
    if redis {
        batches::by_redis_protocol(&race, streams).await?;
    }
    if relaxed {
        batches::relaxed(&race, streams).await?;
    }
    if queries {
        batches::queries(&race, streams).await?;
    }
    if bubble {
        batches::bubble(&race, streams).await?;
    }
    if commands {
        commands::compare(&race).await?;
    }
    if singles {
        singles::compare(&race, &streams[0]).await?;
    }
    if http {
        http_api::compare(&race, streams).await?;
    }
    if crates {
        kernels::beside_crates(&race, streams)?;
    }
    if limits {
        kernels::beside_limits(&race, streams).await?;
    }
    if scale {
        scale::compare(&race, &streams[0]).await?;
    }
    if cores {
        batches::cores(&race, &streams[0]).await?;
    }
    Ok(())
}
