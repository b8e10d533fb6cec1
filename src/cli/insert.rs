//! `oftener insert`

mod follow;
mod once;
mod outage;
mod target;

use std::path::PathBuf;

use anyhow::{Result, bail, ensure};
use clap::Args;

use super::Globals;
use crate::input::GroupedFormat;
use target::Targets;

/// Count keys from files or standard input, one a line
#[derive(Args)]
#[command(
    after_help = "Examples:\n  oftener insert clicks urls.txt\n  oftener insert book --words book.txt\n  \
                        oftener insert traffic flows.csv --column address --weight-column bytes\n  \
                        oftener insert usage calls.csv --column path --group-column customer\n  \
                        oftener insert paths access.log --follow --format combined --field path --also clients=client"
)]
pub struct Insert {
    name: String,
    /// Plain or compressed. Without any, or with -, standard input
    #[arg(value_name = "FILE")]
    files: Vec<PathBuf>,
    /// Go on reading the file as it grows and is rotated. Each line counts once, through restarts and outages
    #[arg(long)]
    follow: bool,
    /// With --follow, begin at the end of the file, unless an earlier run has left a cursor
    #[arg(long, requires = "follow")]
    from_end: bool,
    /// Remember on the server, under this name, how far the input is counted, so that the command is safe to run again
    /// [default with --follow: this host's name and the file's path]
    #[arg(long, value_name = "NAME")]
    cursor: Option<String>,
    /// Also count this column or field in that sketch. Give it again for each further one, up to 15
    #[arg(long, value_name = "SKETCH=FIELD", requires = "row", value_parser = also)]
    also: Vec<(String, String)>,
    /// Pass over the first N keys, to go on after a failure without counting any twice
    #[arg(long, value_name = "N", default_value_t = 0, conflicts_with_all = ["follow", "cursor", "also"])]
    skip: u64,
    #[command(flatten)]
    format: GroupedFormat,
}

impl Insert {
    pub async fn run(self, globals: &Globals) -> Result<()> {
        ensure!(self.cursor.as_deref() != Some(""), "--cursor needs a name");
        let targets = Targets::new(self.name, self.also, self.format.into())?;
        match (self.follow, &self.files[..]) {
            (false, files) => once::run(globals, files, &targets, self.cursor, self.skip).await,
            (true, [file]) => follow::run(globals, file, &targets, self.cursor, self.from_end).await,
            (true, _) => bail!(
                "--follow takes one file, and finds its rotated ones by itself; run a follower for each log"
            ),
        }
    }
}

fn also(text: &str) -> Result<(String, String), &'static str> {
    let halves = text.split_once('=').filter(|(sketch, field)| !sketch.is_empty() && !field.is_empty());
    halves
        .map(|(sketch, field)| (sketch.into(), field.into()))
        .ok_or("expected a sketch and a field, as in clients=client")
}
