//! `oftener merge`

use anyhow::Result;
use clap::Args;

use super::{Globals, describe};
use crate::options;

/// Add sketches into another, which is created like the first source if it is missing
#[derive(Args)]
#[command(
    after_help = "Examples:\n  oftener merge week monday tuesday\n  oftener merge change today yesterday --weights 1,-1\n  oftener merge total total today --replace --weights 2,1"
)]
pub struct Merge {
    #[arg(value_name = "DEST")]
    destination: String,
    /// A sketch, or a pattern such as 'hour-*'
    #[arg(value_name = "SOURCE", required = true)]
    sources: Vec<String>,
    /// What to multiply each source by; only cms and count-sketch take a negative one
    #[arg(long, value_delimiter = ',', allow_hyphen_values = true)]
    weights: Option<Vec<i64>>,
    /// Replace the counts of DEST by the sum, in one step; DEST may then be a SOURCE too
    #[arg(long)]
    replace: bool,
}

impl Merge {
    pub async fn run(self, globals: &Globals) -> Result<()> {
        let sources = self.sources.iter().map(String::as_str).collect();
        let sources = options::weighted(sources, self.weights).map_err(anyhow::Error::msg)?;
        let client = globals.connect().await?;
        match self.replace {
            true => describe::confirm(
                "replaced",
                &client.merge_replacing(&self.destination, &sources).await?,
                globals,
            ),
            false => {
                describe::confirm("merged into", &client.merge(&self.destination, &sources).await?, globals)
            }
        }
    }
}
