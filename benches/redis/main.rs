//! oftener beside Redis's Count-Min sketch, both through their real servers, on any streams of keys.

mod accuracy;
mod peer;
#[path = "../support/process.rs"]
mod process;
#[path = "../../tests/support/server.rs"]
mod server;
mod speed;
#[path = "../../tests/support/stream.rs"]
mod stream;

use std::path::{Path, PathBuf};

use anyhow::{Context, Result};
use bstr::ByteSlice;
use clap::Parser;
use oftener::sketch::Batch;

const BATCH_KEYS: usize = 1_000;

/// Prints Markdown tables. It needs redis-server on the PATH.
#[derive(Parser)]
struct Options {
    /// RedisBloom's shared library
    #[arg(long)]
    module: PathBuf,
    /// One key a line, plain or compressed with zstd
    #[arg(required = true)]
    files: Vec<PathBuf>,
    /// Print only this table
    #[arg(long, value_parser = ["accuracy", "speed"])]
    only: Option<String>,
    /// Passed by cargo
    #[arg(long, hide = true)]
    bench: bool,
}

struct Stream {
    name: String,
    batches: Vec<Batch>,
}

fn read(path: &Path) -> Result<Stream> {
    let mut text = std::fs::read(path).with_context(|| format!("cannot read {}", path.display()))?;
    if path.extension().is_some_and(|extension| extension == "zst") {
        text = zstd::decode_all(text.as_slice())?;
    }
    anyhow::ensure!(!text.is_empty(), "{} is empty", path.display());
    let name = path.file_prefix().unwrap_or_default().display().to_string();
    Ok(Stream { name, batches: stream::split(&Batch::from_keys(text.lines())?, BATCH_KEYS) })
}

#[tokio::main(flavor = "current_thread")]
async fn main() -> Result<()> {
    let options = Options::parse();
    let streams = options.files.iter().map(|path| read(path)).collect::<Result<Vec<_>>>()?;
    let wants = |table| options.only.as_ref().is_none_or(|only| only == table);
    if wants("accuracy") {
        accuracy::compare(&streams, &options.module).await?;
    }
    if wants("speed") {
        speed::compare(&streams, &options.module).await?;
    }
    Ok(())
}
