//! `oftener train`

use std::path::PathBuf;
use std::time::Instant;

use anyhow::{Result, ensure};
use bytesize::ByteSize;
use clap::builder::RangedU64ValueParser;
use clap::{Args, Subcommand};
use serde_json::{Value, json};

use super::Globals;
use super::export::Target;
use super::output::print_json;
use crate::input::{Format, Input};
use crate::oracle::MAX_HIDDEN;
use crate::progress;
use crate::progress::note;
use crate::sketch::DEFAULT_ARRIVALS;
use crate::text::grouped;
use crate::train::{Architecture, Arrivals, Counts, Loss, MetaRecipe, Recipe, Tasks};

/// Train a model
#[derive(Subcommand)]
#[command(after_help = "Example:\n  oftener train oracle yesterday.txt --out urls.onnx")]
pub enum Train {
    Oracle(Oracle),
    NextArrival(NextArrival),
    Meta(Meta),
}

/// Learn which keys are heavy, for lcms and optlcms
#[derive(Args)]
#[command(after_help = "Example:\n  oftener train oracle yesterday.txt --out urls.onnx")]
pub struct Oracle {
    /// The network
    #[arg(long, value_enum, default_value_t = Architecture::Ngram)]
    arch: Architecture,
    /// What to minimise, for a score g and a count f
    #[arg(long, value_enum, default_value_t)]
    loss: Loss,
    /// The keys in each group of batch-rank [default: 8]
    #[arg(short, long = "k", value_name = "K", value_parser = between(2, 4096))]
    k: Option<usize>,
    #[command(flatten)]
    scorer: Scorer,
}

/// Learn which keys arrive again within a window, for lwcss; the last fifth of the keys measures the model
#[derive(Args)]
#[command(
    after_help = "Example:\n  oftener train next-arrival yesterday.txt --window 8192 --out returns.onnx"
)]
pub struct NextArrival {
    /// The arrivals in the sketch's window
    #[arg(long, value_name = "N", default_value_t = DEFAULT_ARRIVALS, value_parser = clap::value_parser!(u64).range(1..))]
    window: u64,
    /// The network
    #[arg(long, value_enum, default_value_t = Architecture::Lstm)]
    arch: Architecture,
    #[command(flatten)]
    scorer: Scorer,
}

/// Pre-train the networks of a meta sketch on synthetic streams, or adapt the built-in ones to a real stream
#[derive(Args)]
#[command(
    after_help = "Examples:\n  oftener train meta --out basic.onnx\n  oftener train meta --adapt yesterday.txt --out urls.onnx"
)]
pub struct Meta {
    /// Keys whose counts are spread like those to come, at least 1,000 distinct ones; - for standard input
    #[arg(long, value_name = "FILE", num_args = 1..)]
    adapt: Vec<PathBuf>,
    /// Streams to learn from [default: 30000, or 12000 to adapt]
    #[arg(long, value_name = "N", value_parser = steps())]
    steps: Option<u32>,
    #[command(flatten)]
    product: Product,
    #[command(flatten)]
    format: Format,
}

/// What the models that give each key a score have in common.
#[derive(Args)]
struct Scorer {
    /// The keys to learn from; - for standard input
    #[arg(value_name = "FILE", required = true)]
    files: Vec<PathBuf>,
    /// Steps of 1,024 keys [default: 5000 for ngram, 1000 for lstm]
    #[arg(long, value_name = "N", value_parser = steps())]
    steps: Option<u32>,
    /// Hidden units [default: 32 for ngram; for lstm 256 in an oracle, and else 64]
    #[arg(long, value_name = "N", value_parser = between(1, MAX_HIDDEN as u64))]
    hidden: Option<usize>,
    /// Rows of the n-gram embedding, at 4 bytes each [default: 4096 to 262144, by the distinct keys]
    #[arg(long, value_name = "N", value_parser = between(1, 1 << 22))]
    rows: Option<usize>,
    #[command(flatten)]
    product: Product,
    #[command(flatten)]
    format: Format,
}

#[derive(Args)]
struct Product {
    /// The ONNX file to write
    #[arg(long, value_name = "MODEL.onnx")]
    out: PathBuf,
    /// The same seed gives the same model
    #[arg(long, value_name = "N", default_value_t = 0)]
    seed: u64,
}

/// A model, what is printed about it as JSON, and the same in words.
struct Trained {
    file: Vec<u8>,
    figures: Value,
    summary: String,
}

fn between(least: u64, most: u64) -> RangedU64ValueParser<usize> {
    RangedU64ValueParser::new().range(least..=most)
}

pub fn steps() -> RangedU64ValueParser<u32> {
    RangedU64ValueParser::new().range(1..=10_000_000)
}

impl Train {
    pub async fn run(self, globals: &Globals) -> Result<()> {
        match self {
            Train::Oracle(command) => command.run(globals).await,
            Train::NextArrival(command) => command.run(globals).await,
            Train::Meta(command) => command.run(globals).await,
        }
    }
}

impl Oracle {
    async fn run(self, globals: &Globals) -> Result<()> {
        let Self { arch, loss, k, scorer } = self;
        ensure!(k.is_none() || loss == Loss::BatchRank, "-k is only for --loss batch-rank");
        let (recipe, input) = scorer.prepare(arch)?;
        let tally = input.tally().await?;
        let train = move |progress: &mut dyn FnMut(f32)| {
            let (file, keys) = (Counts::new(&tally, loss, k)?.train(&recipe, progress)?, tally.iter().len());
            let summary = format!("learned from {} distinct keys", grouped(keys as u64));
            Ok(Trained { file, figures: json!({ "distinct_keys": keys }), summary })
        };
        scorer.product.make(recipe.steps(), train, globals).await
    }
}

impl NextArrival {
    async fn run(self, globals: &Globals) -> Result<()> {
        let (mut arrivals, (recipe, input)) = (Arrivals::new(self.window), self.scorer.prepare(self.arch)?);
        input.for_each(|key, weight| arrivals.add(key, weight)).await?;
        let train = move |progress: &mut dyn FnMut(f32)| {
            let (file, verdict) = arrivals.train(&recipe, progress)?;
            let figures = json!({
                "distinct_keys": arrivals.distinct_keys(),
                "held_out_arrivals": verdict.arrivals,
                "f1": verdict.f1,
                "precision": verdict.precision,
                "recall": verdict.recall,
                "f1_of_always": verdict.f1_of_always,
                "f1_of_leavers": verdict.f1_of_leavers,
            });
            let [f1, precision, recall, always, leavers] =
                [verdict.f1, verdict.precision, verdict.recall, verdict.f1_of_always, verdict.f1_of_leavers]
                    .map(|share| format!("{:.1}%", 100.0 * share));
            let summary = format!(
                "F1 {f1} on {} held-out arrivals (precision {precision}, recall {recall}), where always saying \
                 \"returns\" gives {always}; F1 {leavers} for those that do not return",
                grouped(verdict.arrivals)
            );
            Ok(Trained { file, figures, summary })
        };
        self.scorer.product.make(recipe.steps(), train, globals).await
    }
}

impl Meta {
    async fn run(self, globals: &Globals) -> Result<()> {
        let Self { adapt, steps, product, format } = self;
        product.check(&adapt)?;
        let (tasks, keys) = if adapt.is_empty() {
            (Tasks::synthetic(), None)
        } else {
            let sample = Input::open(&adapt, format)?.tally().await?;
            (Tasks::like(&sample)?, Some(sample.iter().len() as u64))
        };
        let recipe = MetaRecipe { tasks, steps, seed: product.seed };
        let steps = recipe.steps();
        let train = move |progress: &mut dyn FnMut(f32)| {
            let summary = keys.map_or("pre-trained on Zipf streams".into(), |keys| {
                format!("adapted to the counts of {} distinct keys", grouped(keys))
            });
            Ok(Trained { file: recipe.train(progress)?, figures: json!({ "distinct_keys": keys }), summary })
        };
        product.make(steps, train, globals).await
    }
}

impl Scorer {
    fn prepare(&self, architecture: Architecture) -> Result<(Recipe, Input)> {
        let Self { steps, hidden, rows, .. } = *self;
        ensure!(rows.is_none() || architecture == Architecture::Ngram, "--rows is only for --arch ngram");
        self.product.check(&self.files)?;
        let recipe = Recipe { architecture, steps, hidden, rows, seed: self.product.seed };
        Ok((recipe, Input::open(&self.files, self.format.clone())?))
    }
}

impl Product {
    /// Fails now, and not after the training; and leaves nothing behind if that is interrupted.
    fn check(&self, inputs: &[PathBuf]) -> Result<()> {
        Target::create_apart_from(&self.out, inputs).map(drop)
    }

    async fn make(
        &self,
        steps: u32,
        train: impl FnOnce(&mut dyn FnMut(f32)) -> Result<Trained> + Send + 'static,
        globals: &Globals,
    ) -> Result<()> {
        let began = Instant::now();
        let training = tokio::task::spawn_blocking(move || {
            let mut steps = progress::Steps::new(steps);
            train(&mut |loss| steps.advance(loss))
        });
        let Trained { file, mut figures, summary } = training.await??;
        Target::create(&self.out)?.fill(&file).await?;

        let (bytes, seconds) = (file.len() as u64, began.elapsed().as_secs_f64());
        if globals.json {
            (figures["size_bytes"], figures["seconds"]) = (bytes.into(), seconds.into());
            return Ok(print_json(&figures)?);
        }
        note(format!("wrote {} ({}) in {seconds:.1} s: {summary}", self.out.display(), ByteSize(bytes)));
        Ok(())
    }
}
