//! `oftener create`

use std::path::PathBuf;

use anyhow::Result;
use clap::Args;

use super::{Globals, describe};
use crate::input::{Format, Input};
use crate::options::CreateOptions;

/// Create a sketch
#[derive(Args)]
#[command(after_help = "Examples:\n  oftener create clicks --memory 256KiB --top-k 500\n  \
                        oftener create packets --kind wcss --window 1000000 --epsilon 0.001\n  \
                        oftener create urls --kind optlcms --model urls --sample yesterday.txt")]
pub struct Create {
    name: String,
    #[command(flatten)]
    options: CreateOptions,
    /// Keys like those to come, from which the sketch is laid out; - for standard input
    #[arg(long, value_name = "FILE", help_heading = "Options of lcms and optlcms")]
    sample: Option<PathBuf>,
    #[command(flatten)]
    format: Format,
}

impl Create {
    pub async fn run(self, globals: &Globals) -> Result<()> {
        let mut new = self.options.new_sketch(self.sample.is_some()).map_err(anyhow::Error::msg)?;
        let client = globals.connect().await?;
        if let Some(file) = self.sample {
            new.sample = Some(Input::open(&[file], self.format)?.tally().await?.sample());
        }
        describe::confirm("created", &client.create(&self.name, new).await?, globals)
    }
}
