//! `oftener top`

use std::io::{self, IsTerminal};

use anyhow::Result;
use clap::Args;

use super::Globals;
use super::output::{grouped, note, print_counts};

/// List the heaviest keys
#[derive(Args)]
#[command(after_help = "Example:\n  oftener top clicks -k 10")]
pub struct Top {
    name: String,
    /// How many [default: all that the sketch lists]
    #[arg(short, value_parser = clap::value_parser!(u32).range(1..))]
    k: Option<u32>,
}

impl Top {
    pub async fn run(self, globals: &Globals) -> Result<()> {
        let top = globals.connect().await?.top(&self.name, self.k.unwrap_or(0)).await?;
        print_counts(top.keys.iter().map(|row| (row.key.as_slice(), row.count)), globals.json)?;
        let is_short = self.k.is_some_and(|k| top.keys.len() < k as usize);
        let may_lack_heavier = top.keys.last().is_none_or(|lightest| top.cutoff > lightest.count.estimate);
        if top.cutoff > 0 && (is_short || may_lack_heavier || io::stdout().is_terminal()) {
            note(format!("keys with a count of {} or less may be missing", grouped(top.cutoff)));
        }
        Ok(())
    }
}
