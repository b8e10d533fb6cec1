//! `oftener model eval`

use std::io::{self, Write};
use std::path::PathBuf;

use anyhow::{Result, ensure};
use clap::Args;
use serde_json::{Map, Value, json};

use super::LocalModel;
use crate::cli::Globals;
use crate::cli::output::{print_json, print_table};
use crate::input::{Format, Input};
use crate::machine::Headroom;
use crate::progress::note;
use crate::resource::Task;
use crate::sketch::{Batch, Tally};
use crate::text::grouped;
use crate::train::MAX_EVENTS;
use crate::train::quality::{COVERAGE_AT, Quality, SCREENED_BANDS};

/// For the tally to grow, and for each key's counts, scores and ranks.
const BYTES_PER_KEY: u64 = 160;
const KEYS_PER_BATCH: usize = 8192;

/// Measure how well an ONNX file picks out heavy keys, beside a lookup table and the ideal; this needs no server
#[derive(Args)]
#[command(after_help = "Example:\n  oftener model eval urls.onnx today.txt --train yesterday.txt")]
pub struct Eval {
    #[command(flatten)]
    model: LocalModel,
    /// The keys to measure on; - for standard input
    stream: PathBuf,
    /// The keys that the model learned from, which make the lookup table [default: the first half of STREAM,
    /// which is then not measured]
    #[arg(long, value_name = "FILE")]
    train: Option<PathBuf>,
    #[command(flatten)]
    format: Format,
}

impl Eval {
    pub async fn run(self, globals: &Globals) -> Result<()> {
        let scorer = self.model.open().await?;
        let task = scorer.1.task;
        ensure!(task == Task::Oracle, "this measures oracles, and the model is for the task {}", task.name());
        let (tally, [past, present]) = self.count().await?;
        let measured = |number: usize| present[number] > 0.0;
        let keys: Vec<_> = tally
            .iter()
            .enumerate()
            .filter(|&(number, _)| measured(number))
            .map(|(_, (key, _))| key)
            .collect();
        ensure!(!keys.is_empty(), "{} has no keys to measure on", self.stream.display());
        let mut scores = Vec::with_capacity(keys.len());
        for keys in keys.chunks(KEYS_PER_BATCH) {
            scores.extend(scorer.score(&Batch::from_keys(keys)?).await?.into_iter().map(f64::from));
        }
        let [table, counts] = [&past, &present].map(|counts| {
            (0..counts.len())
                .filter(|&number| measured(number))
                .map(|number| counts[number])
                .collect::<Vec<_>>()
        });
        let rivals = [("model", &scores), ("table", &table), ("ideal", &counts)];
        let rivals = rivals.map(|(name, scores)| (name, Quality::of(scores, &counts)));

        let part = if self.train.is_some() {
            "the stream"
        } else {
            "the stream's second half, with the table from its first"
        };
        note(format!("measured on the {} distinct keys of {part}", grouped(keys.len() as u64)));
        Ok(print(&rivals, globals)?)
    }

    /// All keys, and their counts in the past and in the part that is measured.
    async fn count(&self) -> Result<(Tally, [Vec<f64>; 2])> {
        let (mut tally, mut events, mut past_events) = (Tally::new(), Vec::new(), 0);
        let mut headroom = Headroom::default();
        for path in self.train.iter().chain([&self.stream]) {
            past_events = events.len();
            let note_key = |key: &[u8], weight| match events.len() {
                MAX_EVENTS.. => Err(format!("is past the limit of {MAX_EVENTS} keys")),
                len => {
                    headroom.check(tally.bytes_at(BYTES_PER_KEY) + 8 * len as u64)?;
                    tally.add_key(key, weight).map(|number| events.push((number as u32, weight as f32)))
                }
            };
            Input::open(std::slice::from_ref(path), self.format.clone())?.for_each(note_key).await?;
        }
        let (past, present) =
            events.split_at(if self.train.is_some() { past_events } else { events.len() / 2 });
        let counts = [past, present].map(|events| {
            let mut counts = vec![0.0; tally.iter().len()];
            events.iter().for_each(|&(number, weight)| counts[number as usize] += f64::from(weight));
            counts
        });
        Ok((tally, counts))
    }
}

fn print(rivals: &[(&str, Quality)], globals: &Globals) -> io::Result<()> {
    let (tops, bands) = (
        COVERAGE_AT.map(|percent| percent.to_string()),
        SCREENED_BANDS.map(|band| format!("{}-{}", band.start, band.end)),
    );
    if globals.json {
        let by = |labels: &[String], shares: &[f64]| {
            labels.iter().cloned().zip(shares.iter().copied().map(Value::from)).collect::<Map<_, _>>()
        };
        return rivals.iter().try_for_each(|(name, Quality { coverage, screening })| {
            print_json(&json!({ "oracle": name, "coverage": by(&tops, coverage), "screening": by(&bands, screening) }))
        });
    }
    let table = |title: &str, labels: &[String], shares: fn(&Quality) -> &[f64]| {
        writeln!(io::stdout(), "{title}")?;
        let headings: Vec<_> =
            [String::new()].into_iter().chain(labels.iter().map(|label| format!(">{label}%"))).collect();
        let row = |(name, quality): &(&str, Quality)| {
            [name.to_string()]
                .into_iter()
                .chain(shares(quality).iter().map(|share| format!("{:.1}%", 100.0 * share)))
                .collect()
        };
        print_table(
            &headings.iter().map(String::as_str).collect::<Vec<_>>(),
            rivals.iter().map(row).collect(),
        )
    };
    table("Coverage: the weight held by the top keys by score", &tops, |quality| &quality.coverage)?;
    table(
        "\nScreening rate: of the keys by rank of count, those in the top 10% by score",
        &bands,
        |quality| &quality.screening,
    )
}
