//! `oftener groups`

use anyhow::Result;
use clap::Args;

use super::Globals;
use super::output::print_rows;
use super::scope::When;
use crate::json::GroupRow;
use crate::progress::note;
use crate::text::{escape, grouped};

/// List a sketch's heaviest groups with their total weights
#[derive(Args)]
#[command(after_help = "Example:\n  oftener groups usage -k 10")]
pub struct Groups {
    name: String,
    /// How many [default: all that are tracked]
    #[arg(short, value_parser = clap::value_parser!(u32).range(1..))]
    k: Option<u32>,
    #[command(flatten)]
    when: When,
}

impl Groups {
    pub async fn run(self, globals: &Globals) -> Result<()> {
        let top =
            globals.connect().await?.groups(&self.name, self.k.unwrap_or(0), self.when.period()).await?;
        print_rows(
            top.groups.iter(),
            globals.json,
            &["GROUP", ">TOTAL WEIGHT"],
            |(name, weight), number| vec![escape(name), number(*weight)],
            |(name, weight)| GroupRow::new(name, *weight),
        )?;
        self.when.note_interval(top.interval);
        let is_cut_by_k = self.k.is_some_and(|k| top.groups.len() == k as usize);
        if top.cutoff > top.groups.last().filter(|_| is_cut_by_k).map_or(0, |&(_, weight)| weight) {
            note(format!("groups with a total weight of {} or less may be missing", grouped(top.cutoff)));
        }
        Ok(())
    }
}
