//! `oftener top`

use std::io::{self, IsTerminal, Write};
use std::time::Duration;

use anyhow::Result;
use clap::Args;

use super::Globals;
use super::output::{Count, print_counts, print_json};
use super::scope::{self, InGroup, When};
use crate::json::TopList;
use crate::options::values;
use crate::progress::note;
use crate::sketch::{self, GroupChoice, Threshold, TopQuery, Trend};
use crate::text::{grouped, quote};

/// List the heaviest keys, or those that changed most
#[derive(Args)]
#[command(
    after_help = "Examples:\n  oftener top clicks -k 10\n  oftener top clicks --above 1%\n  oftener top clicks -k 10 --span 1m --watch\n  \
                  oftener top clicks --rising --span 5m --against 30m\n  oftener top usage --group acme"
)]
pub struct Top {
    name: String,
    /// How many [default: all that the sketch lists]
    #[arg(short, value_parser = clap::value_parser!(u32).range(1..))]
    k: Option<u32>,
    /// Only keys above this count, or this share of the total weight, such as 500 or 0.1%
    #[arg(long, value_name = "N", value_parser = values::threshold)]
    above: Option<Threshold>,
    /// Rank keys by how much they have risen from the period before [default period: half of the window]
    #[arg(long, group = "trend")]
    rising: bool,
    /// Rank keys by how much they have fallen from the period before
    #[arg(long, group = "trend")]
    falling: bool,
    /// How long the period before is. Its counts are scaled [default: as long as the one that is asked about]
    #[arg(long, value_name = "SPAN", requires = "trend", value_parser = values::duration)]
    against: Option<Duration>,
    #[command(flatten)]
    group: InGroup,
    /// Only the lists of the N heaviest groups [default: all tracked groups]
    #[arg(long, value_name = "N", conflicts_with = "group", value_parser = clap::value_parser!(u32).range(1..))]
    groups: Option<u32>,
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
        let Self { k, above, against, .. } = self;
        let query = TopQuery {
            k: k.map(|k| k as usize),
            above,
            period: self.when.period(),
            trend: self.trend(),
            against,
        };
        let heaviest = self.groups.map_or(GroupChoice::All, |most| GroupChoice::Heaviest(most as usize));
        let groups = self.group.name().map_or(heaviest, |name| GroupChoice::One(name.into()));
        let client = globals.connect().await?;
        if !self.watch {
            return self.print(&client.top_of_groups(&self.name, groups, query).await?, globals);
        }
        let mut watch = client.watch_top_of_groups(&self.name, groups, query, self.interval)?;
        loop {
            let top = watch.changed().await?;
            if globals.json {
                let interval = self.when.for_rows(top.interval).or(top.before_interval.and(top.interval));
                print_json(&TopList::from(&sketch::Top { interval, ..top }))?;
            } else if io::stdout().is_terminal() {
                console::Term::stdout().clear_screen()?;
                self.print(&top, globals)?;
            } else {
                self.print(&top, globals)?;
                writeln!(io::stdout())?;
            }
        }
    }

    fn trend(&self) -> Option<Trend> {
        self.rising.then_some(Trend::Rising).or(self.falling.then_some(Trend::Falling))
    }

    fn print(&self, top: &sketch::Top, globals: &Globals) -> Result<()> {
        let rows = top.keys.iter().map(|row| Count {
            key: &row.key,
            group: row.group.as_deref(),
            count: row.count,
            change: row.change,
        });
        print_counts(rows, self.when.for_rows(top.interval), globals.json)?;
        match top.interval.zip(top.before_interval) {
            Some((now, before)) => {
                note(format!("compares {} with {}", scope::spell(now), scope::spell(before)))
            }
            None => self.when.note_interval(top.interval),
        }
        if let Some(group) = top.groups.iter().find(|group| !group.is_tracked) {
            let name = quote(&group.name);
            note(match group.total_weight {
                0 => format!("the group {name} is not tracked: nothing is counted in it"),
                weight => format!(
                    "the group {name} is not tracked: with a total weight of at most {}, it is not among the heaviest; \
                     `query --group` still answers for its keys",
                    grouped(weight)
                ),
            });
            return Ok(());
        }
        self.note_missing(top)
    }

    fn note_missing(&self, top: &sketch::Top) -> Result<()> {
        let (threshold, cutoff) =
            (self.above.map_or(Ok(0), |above| above.count_of(top.total_weight))?, grouped(top.cutoff));
        let doubtful =
            top.keys.iter().filter(|row| row.change.is_some_and(|change| change.is_within_noise)).count();
        if doubtful > 0 {
            let place = if top.groups.len() > 1 { "the last of each group" } else { "the last ones" };
            note(format!("{doubtful} of these changes, {place}, are within the noise"));
        }
        let is_short = self.k.map_or(self.above.is_some(), |k| top.keys.len() < k as usize);
        let may_lack_heavier = top.keys.last().is_none_or(|lightest| top.cutoff > lightest.count.estimate);
        match self.trend() {
            _ if top.cutoff <= threshold => {}
            Some(Trend::Rising) => note(format!("keys that rose by {cutoff} or less may be missing")),
            Some(Trend::Falling) => note(format!("keys that fell by {cutoff} or less may be missing")),
            None if top.groups.len() > 1 => note(format!(
                "keys with a count of {cutoff} or less may be missing; --group gives one group's own cutoff"
            )),
            None if is_short || may_lack_heavier || io::stdout().is_terminal() => {
                note(format!("keys with a count of {cutoff} or less may be missing"))
            }
            None => {}
        }
        Ok(())
    }
}
