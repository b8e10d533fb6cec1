//! `oftener import`

use std::path::PathBuf;

use anyhow::Result;
use clap::Args;

use super::{Globals, describe};
use crate::client::ImportMode;
use crate::input;
use crate::progress;

/// Make a sketch from an export
#[derive(Args)]
#[command(after_help = "Example:\n  oftener import clicks clicks.sketch")]
pub struct Import {
    name: String,
    /// The export; - for standard input
    file: PathBuf,
    /// If the sketch exists, replace it
    #[arg(long)]
    replace: bool,
    /// If the sketch exists, add to its counts
    #[arg(long, conflicts_with = "replace")]
    merge: bool,
}

impl Import {
    pub async fn run(self, globals: &Globals) -> Result<()> {
        let mode = match self {
            Self { replace: true, .. } => ImportMode::Replace,
            Self { merge: true, .. } => ImportMode::Merge,
            _ => ImportMode::Create,
        };
        let (client, (file, size)) = (globals.connect().await?, input::open_file(&self.file)?);
        let source = progress::bytes(size).wrap_async_read(tokio::fs::File::from_std(file));
        describe::confirm("imported", &client.import(&self.name, source, mode).await?, globals)
    }
}
