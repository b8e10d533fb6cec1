//! `oftener update`

use anyhow::Result;
use clap::Args;

use super::{Globals, describe};
use crate::options::UpdateOptions;

/// Change a sketch's memory, top-k, model, durability or time to live
#[derive(Args)]
#[command(after_help = "Examples:\n  oftener update clicks --memory 16MiB\n  oftener update clicks --ttl 1h")]
pub struct Update {
    name: String,
    #[command(flatten)]
    options: UpdateOptions,
}

impl Update {
    pub async fn run(self, globals: &Globals) -> Result<()> {
        let update = self.options.update().map_err(anyhow::Error::msg)?;
        describe::confirm(
            "updated",
            &globals.connect().await?.update_with(&self.name, update).await?,
            globals,
        )
    }
}
