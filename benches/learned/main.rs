//! The learned kinds through the real server: trained on the first half of each stream, measured on the second.

mod accuracy;
#[path = "../support/measure.rs"]
mod measure;
mod models;
#[path = "../../tests/support/oracle.rs"]
mod oracle;
#[path = "../support/process.rs"]
mod process;
#[path = "../../tests/support/server.rs"]
mod server;
mod speed;
#[path = "../../tests/support/stream.rs"]
mod stream;

use std::path::PathBuf;

use anyhow::Result;
use clap::Parser;
use oftener::cli::shared_with_benchmarks::accuracy as errors;
use oftener::client::NewSketch;
use oftener::sketch::{Batch, Sample, Settings};

use measure::{Stream, Tables};

/// Prints Markdown tables.
#[derive(Parser)]
struct Options {
    #[command(flatten)]
    tables: Tables,
    /// For the sidecar in the table of speed
    #[arg(long)]
    onnx_runtime: Option<PathBuf>,
}

/// A stream, with what was learned from its first half.
struct Case {
    name: String,
    past: Vec<Batch>,
    present: Vec<Batch>,
    model: Vec<u8>,
    sample: Sample,
}

impl Case {
    fn new(Stream { name, batches: mut past, .. }: Stream) -> Self {
        let present = past.split_off(past.len() / 2);
        Self { name, model: oracle::train(&past, ""), sample: oracle::sample_of(&past), past, present }
    }

    /// The model must have been pushed under the stream's name.
    fn learned(&self, settings: Settings) -> NewSketch {
        let mut new = NewSketch::from(settings);
        (new.model, new.sample) = (Some(self.name.clone()), Some(self.sample.clone()));
        new
    }
}

#[tokio::main(flavor = "current_thread")]
async fn main() -> Result<()> {
    let options = Options::parse();
    let cases = options.tables.streams()?.into_iter().map(Case::new).collect::<Vec<_>>();
    let [models, errors, tolerance, construction, speed] =
        options.tables.wanted(["models", "errors", "tolerance", "construction", "speed"])?;
    let server = server::Server::start();
    let client = server.client().await;
    for case in &cases {
        client.push_model(&case.name, &case.model).await?;
    }
    if models {
        models::compare(&cases, &server)?;
    }
    if errors {
        accuracy::errors(&cases, &client).await?;
    }
    if tolerance {
        accuracy::tolerance(&cases, &client).await?;
    }
    if construction {
        speed::construction(&cases, &client).await?;
    }
    if speed {
        speed::inserts(&cases, options.onnx_runtime.as_deref()).await?;
    }
    Ok(())
}
