//! `oftener top`

use std::io::{self, IsTerminal, Write};
use std::time::Duration;

use anyhow::Result;
use clap::Args;

use super::Globals;
use super::output::{print_counts, print_json};
use super::query::When;
use crate::json::TopList;
use crate::options::values;
use crate::progress::note;
use crate::sketch::{self, Threshold, TopQuery};
use crate::text::grouped;

/// List the heaviest keys
#[derive(Args)]
#[command(
    after_help = "Examples:\n  oftener top clicks -k 10\n  oftener top clicks --above 1%\n  oftener top clicks -k 10 --span 1m --watch"
)]
pub struct Top {
    name: String,
    /// How many [default: all that the sketch lists]
    #[arg(short, value_parser = clap::value_parser!(u32).range(1..))]
    k: Option<u32>,
    /// Only keys above this count, or this share of the total weight, such as 500 or 0.1%
    #[arg(long, value_name = "N", value_parser = values::threshold)]
    above: Option<Threshold>,
    /// Print the list again whenever it changes
    #[arg(long)]
    watch: bool,
    /// How often --watch looks for a change
    #[arg(long, value_name = "TIME", default_value = "1s", requires = "watch", value_parser = values::duration)]
    interval: Duration,
    #[command(flatten)]
    when: When,
}

impl Top {
    pub async fn run(self, globals: &Globals) -> Result<()> {
        let query = TopQuery { k: self.k.map(|k| k as usize), above: self.above, period: self.when.period() };
        let client = globals.connect().await?;
        if !self.watch {
            return self.print(&client.top_where(&self.name, query).await?, globals);
        }
        let mut watch = client.watch_top(&self.name, query, self.interval)?;
        loop {
            let top = watch.changed().await?;
            if globals.json {
                print_json(&TopList::from(&top))?;
            } else if io::stdout().is_terminal() {
                console::Term::stdout().clear_screen()?;
                self.print(&top, globals)?;
            } else {
                self.print(&top, globals)?;
                writeln!(io::stdout())?;
            }
        }
    }

    fn print(&self, top: &sketch::Top, globals: &Globals) -> Result<()> {
        print_counts(top.keys.iter().map(|row| (row.key.as_slice(), row.count)), globals.json)?;
        let threshold = self.above.map_or(Ok(0), |above| above.count_of(top.total_weight))?;
        let is_short = self.k.map_or(self.above.is_some(), |k| top.keys.len() < k as usize);
        let may_lack_heavier = top.keys.last().is_none_or(|lightest| top.cutoff > lightest.count.estimate);
        if top.cutoff > threshold && (is_short || may_lack_heavier || io::stdout().is_terminal()) {
            note(format!("keys with a count of {} or less may be missing", grouped(top.cutoff)));
        }
        Ok(())
    }
}
