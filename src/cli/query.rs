//! `oftener query`

use std::ffi::OsString;
use std::os::unix::ffi::OsStrExt;
use std::path::PathBuf;
use std::time::{Duration, SystemTime};

use anyhow::Result;
use clap::Args;

use super::output::print_counts;
use super::{Globals, describe};
use crate::input::{Format, Input, Times};
use crate::options::values;
use crate::progress::note;
use crate::sketch::{Batch, Period};
use crate::text::grouped;

/// Estimate how often keys occurred
#[derive(Args)]
#[command(
    after_help = "Examples:\n  oftener query clicks /home /about\n  oftener query clicks --keys urls.txt --json"
)]
pub struct Query {
    name: String,
    /// Without any, and without --keys, they are read from standard input
    #[arg(value_name = "KEY", allow_negative_numbers = true)]
    keys: Vec<OsString>,
    /// Read more keys from a file, or - for standard input
    #[arg(long = "keys", value_name = "FILE")]
    file: Option<PathBuf>,
    #[command(flatten)]
    format: Format,
    #[command(flatten)]
    when: When,
}

#[derive(Args)]
#[command(next_help_heading = "Options for a time window")]
pub struct When {
    /// Only this much of the window, such as 30s [default: all of it]
    #[arg(long, value_name = "TIME", value_parser = values::duration)]
    span: Option<Duration>,
    /// When that ends, such as 2026-01-31T12:00:00Z, for a log that was replayed [default: now]
    #[arg(long, value_name = "DATE", value_parser = time)]
    at: Option<SystemTime>,
}

/// Reads a time in any spelling that a file may have, unless it is ambiguous.
fn time(text: &str) -> Result<SystemTime, &'static str> {
    Times::default().parse(text).map_err(|_| "expected a time with its zone, such as 2026-01-31T12:00:00Z, or seconds or milliseconds since 1970")
}

impl When {
    pub fn period(&self) -> Period {
        Period { span: self.span, end_time: self.at }
    }
}

impl Query {
    pub async fn run(self, globals: &Globals) -> Result<()> {
        let client = globals.connect().await?;
        let reads_input = self.file.is_some() || self.keys.is_empty();
        let input = reads_input.then(|| Input::open(self.file.as_slice(), self.format)).transpose()?;
        let mut degraded = 0;
        let mut answer = async |batch: &Batch| {
            let estimates = client.query_during(&self.name, batch, self.when.period()).await?;
            degraded += estimates.iter().filter(|estimate| estimate.degraded).count() as u64;
            anyhow::Ok(print_counts(batch.iter().map(|(key, _)| key).zip(estimates), globals.json)?)
        };
        if self.keys.is_empty() {
            client.describe(&self.name).await?;
        } else {
            answer(&Batch::from_keys(self.keys.iter().map(|key| key.as_bytes()))?).await?;
        }
        if let Some(input) = input {
            let mut chunks = input.read(indicatif::ProgressBar::hidden());
            while let Some(chunk) = chunks.recv().await {
                answer(&chunk?.batch).await?;
            }
        }
        describe::warn_if_crowded(&client, &self.name, self.when.period(), "").await;
        if degraded > 0 {
            note(format!(
                "{} answers are degraded: the oracle gave their keys no score, so their bounds hold but are wider",
                grouped(degraded)
            ));
        }
        Ok(())
    }
}
