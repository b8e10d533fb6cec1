//! `oftener query`

use std::ffi::OsString;
use std::path::PathBuf;

use anyhow::{Result, ensure};
use clap::Args;

use super::output::{Count, print_counts};
use super::scope::{InGroup, When};
use super::{Globals, describe};
use crate::input::{Format, GroupedFormat, Input};
use crate::progress::note;
use crate::sketch::Batch;
use crate::text::grouped;

/// Estimate how often keys occurred
#[derive(Args)]
#[command(
    after_help = "Examples:\n  oftener query clicks /home /about\n  oftener query clicks --keys urls.txt --json\n  \
                  oftener query usage /pay --group acme --from -2h --to -1h"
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
    group: InGroup,
    #[command(flatten)]
    format: GroupedFormat,
    #[command(flatten)]
    when: When,
}

impl Query {
    pub async fn run(self, globals: &Globals) -> Result<()> {
        let (client, format) = (globals.connect().await?, Format::from(self.format));
        ensure!(
            !(format.has_groups() && self.group.name().is_some()),
            "give either --group or --group-column"
        );
        let reads_input = self.file.is_some() || self.keys.is_empty();
        let input = reads_input.then(|| Input::open(self.file.as_slice(), format)).transpose()?;
        let (mut degraded, mut covered) = (0, None);
        let mut answer = async |batch: Batch| {
            let (estimates, interval) =
                client.query_with_interval(&self.name, &batch, self.when.period()).await?;
            degraded += estimates.iter().filter(|estimate| estimate.degraded).count() as u64;
            covered = interval;
            let rows = batch.iter().zip(batch.each_group()).zip(estimates);
            let rows = rows.map(|(((key, _), group), count)| Count { key, group, count, change: None });
            anyhow::Ok(print_counts(rows, self.when.for_rows(interval), globals.json)?)
        };
        if self.keys.is_empty() {
            client.describe(&self.name).await?;
        } else {
            answer(self.group.with_keys(&self.keys)?).await?;
        }
        if let Some(input) = input {
            let mut chunks = input.read(indicatif::ProgressBar::hidden());
            while let Some(chunk) = chunks.recv().await {
                answer(self.group.put(chunk?.batch)?).await?;
            }
        }
        self.when.note_interval(covered);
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
