//! Reading streams, sending them, and summing up what was measured.
#![allow(dead_code)]

use std::path::{Path, PathBuf};
use std::time::{Duration, Instant};

use anyhow::{Context, Result, ensure};
use bstr::ByteSlice;
use oftener::client::Client;
use oftener::sketch::{Batch, Settings};
use rustix::process::Pid;
use serde_json::Value;

use crate::process::cpu_seconds;
use crate::server::{Server, oftener};
use crate::stream::split;

pub const BATCH_KEYS: usize = 1_000;

/// The options that every benchmark has.
#[derive(clap::Args)]
pub struct Tables {
    /// One key a line, plain or compressed with zstd
    #[arg(required = true)]
    files: Vec<PathBuf>,
    /// Print only these tables
    #[arg(long, value_delimiter = ',')]
    only: Vec<String>,
    /// Passed by cargo
    #[arg(long, hide = true)]
    bench: bool,
}

impl Tables {
    pub fn streams(&self) -> Result<Vec<Stream>> {
        self.files.iter().map(|path| Stream::read(path)).collect()
    }

    /// Whether each of the benchmark's tables is to be printed.
    pub fn wanted<const N: usize>(&self, names: [&str; N]) -> Result<[bool; N]> {
        ensure!(
            self.only.iter().all(|only| names.contains(&only.as_str())),
            "--only takes {}",
            names.join(",")
        );
        Ok(names.map(|name| self.only.is_empty() || self.only.iter().any(|only| only == name)))
    }
}

/// The options of benchmarks whose contestants run by turns.
#[derive(Clone, Copy, clap::Args)]
pub struct Turns {
    /// Of each contestant; the median is shown
    #[arg(long, default_value_t = 5, value_parser = clap::builder::RangedU64ValueParser::<usize>::new().range(1..))]
    pub runs: usize,
    /// The length of a run
    #[arg(long, default_value = "1s", value_parser = humantime::parse_duration)]
    pub duration: Duration,
}

pub struct Stream {
    pub name: String,
    path: PathBuf,
    pub batches: Vec<Batch>,
}

impl Stream {
    /// One key a line, plain or compressed with zstd.
    pub fn read(path: &Path) -> Result<Self> {
        let mut text = std::fs::read(path).with_context(|| format!("cannot read {}", path.display()))?;
        if path.extension().is_some_and(|extension| extension == "zst") {
            text = zstd::decode_all(text.as_slice())?;
        }
        ensure!(!text.is_empty(), "{} is empty", path.display());
        let name = path.file_prefix().unwrap_or_default().display().to_string();
        Ok(Self { name, path: path.into(), batches: split(&Batch::from_keys(text.lines())?, BATCH_KEYS) })
    }

    /// What `oftener eval` says of these kinds.
    pub fn eval(&self, flags: &str, kinds: &[&str]) -> Result<Vec<Value>> {
        let output = oftener().args(["eval", "--json"]).arg(&self.path).args(flags.split(' ')).output()?;
        ensure!(output.status.success(), "{}", output.stderr.as_bstr());
        let rows = output.stdout.lines().map(serde_json::from_slice).collect::<Result<Vec<Value>, _>>()?;
        let row = |kind: &&str| {
            rows.iter()
                .find(|row| row["kind"] == *kind)
                .cloned()
                .with_context(|| format!("{kind} was left out"))
        };
        kinds.iter().map(row).collect()
    }

    pub fn keys(&self) -> impl Iterator<Item = &[u8]> + Clone {
        self.batches.iter().flat_map(Batch::iter).map(|(key, _)| key)
    }
}

pub async fn stream_all(client: &Client, sketch: &str, batches: impl Iterator<Item = &Batch>) -> Result<()> {
    let mut stream = client.insert_stream(sketch)?;
    for batch in batches {
        stream.send(batch.clone()).await?;
    }
    Ok(stream.flush().await?)
}

/// Millions of keys per second of these processes' CPU, and of wall-clock time.
pub type Rates = [f64; 2];

pub async fn rates(processes: &[Pid], keys: usize, work: impl Future<Output = Result<()>>) -> Result<Rates> {
    let spent = || processes.iter().copied().map(cpu_seconds).sum::<f64>();
    let (cpu, began) = (spent(), Instant::now());
    work.await?;
    Ok([spent() - cpu, began.elapsed().as_secs_f64()].map(|seconds| keys as f64 / seconds / 1e6))
}

/// Millions of keys per second of a new server's CPU, for 20,000 batches. Fewer are repeated.
pub async fn insert_rate(settings: Settings, batches: &[Batch]) -> Result<f64> {
    let server = Server::start();
    let (client, batches) = (server.client().await, batches.iter().cycle().take(20_000));
    client.create("s", settings).await?;
    let keys = batches.clone().map(Batch::len).sum();
    Ok(rates(&[server.pid()], keys, stream_all(&client, "s", batches)).await?[0])
}

pub fn mean(values: impl ExactSizeIterator<Item = f64>) -> f64 {
    let len = values.len() as f64;
    values.sum::<f64>() / len
}

pub fn median(values: impl IntoIterator<Item = f64>) -> f64 {
    let mut values: Vec<_> = values.into_iter().collect();
    values.sort_by(f64::total_cmp);
    values[values.len() / 2]
}

/// To three significant digits.
pub fn rounded(value: f64) -> String {
    match value {
        0.0 => "0".into(),
        f64::INFINITY => "∞".into(),
        _ => format!("{value:.*}", (2.0 - value.log10().floor()).max(0.0) as usize),
    }
}

/// The head of a Markdown table whose first column is text.
pub fn print_head(columns: &[&str]) {
    println!("\n| {} |\n|---|{}", columns.join(" | "), "--:|".repeat(columns.len() - 1));
}
