//! Asking before data is destroyed, if somebody is there to answer.

use std::io::{self, IsTerminal, Write};

use anyhow::{Result, ensure};
use clap::Args;

use crate::client::{Client, Code};
use crate::text::grouped;

#[derive(Args)]
pub struct Doomed {
    /// The sketch
    pub name: String,
    /// Do not ask first, as is otherwise done on a terminal
    #[arg(short, long)]
    yes: bool,
}

impl Doomed {
    /// Fails unless it is to go ahead.
    pub async fn confirm(&self, verb: &str, client: &Client) -> Result<()> {
        if self.yes || !io::stdin().is_terminal() || !io::stderr().is_terminal() {
            return Ok(());
        }
        let holding = match client.describe(&self.name).await {
            Ok(info) => format!(", with a total weight of {}", grouped(info.total_weight)),
            Err(error) if error.code() == Code::DataLoss => ", which is damaged".into(),
            Err(error) => return Err(error.into()),
        };
        write!(io::stderr(), "{verb} {}{holding}? This cannot be undone. [y/N] ", self.name)?;
        let answer = tokio::task::spawn_blocking(|| io::stdin().lines().next())
            .await?
            .transpose()?
            .unwrap_or_default();
        ensure!(["y", "yes"].contains(&answer.trim().to_lowercase().as_str()), "nothing was changed");
        Ok(())
    }
}
