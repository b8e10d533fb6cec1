//! `oftener model`

mod eval;

use std::io::{self, Read, Write};
use std::path::{Path, PathBuf};
use std::sync::Arc;

use anyhow::{Context, Result, ensure};
use bytesize::ByteSize;
use clap::{Args, Subcommand};
use serde_json::{Value, json};

use super::Globals;
use super::export::Target;
use super::oracle::Runtime;
use super::output::{print_json, print_table};
use crate::client::{ModelInfo, Task};
use crate::input::{self, Format, Input};
use crate::json::{self, Key, time};
use crate::oracle::{self, Need, Oracle};
use crate::progress::note;
use crate::resource::MAX_MODEL_BYTES;
use crate::sketch::Batch;
use crate::text::escape;

/// Store and judge the models of learned sketches
#[derive(Subcommand)]
#[command(after_help = "Example:\n  oftener model push urls urls.onnx")]
pub enum Model {
    /// Store an ONNX file on the server, in place of any unused model of that name
    #[command(after_help = "Example:\n  oftener model push urls urls.onnx")]
    Push {
        model: String,
        /// - for standard input
        file: PathBuf,
    },
    /// Download a stored model
    #[command(after_help = "Example:\n  oftener model pull urls urls.onnx")]
    Pull {
        model: String,
        /// Replaced only once the model is whole; - for standard output
        file: PathBuf,
    },
    /// List the tenant's models
    #[command(after_help = "Example:\n  oftener model list")]
    List,
    /// Delete a model that no sketch uses
    #[command(after_help = "Example:\n  oftener model delete urls")]
    Delete {
        model: String,
    },
    Eval(eval::Eval),
    /// Print the score that an ONNX file gives each key; this needs no server
    #[command(after_help = "Example:\n  oftener model score urls.onnx urls.txt")]
    Score {
        #[command(flatten)]
        model: LocalModel,
        /// Without any, standard input
        #[arg(value_name = "KEYS")]
        files: Vec<PathBuf>,
        #[command(flatten)]
        format: Format,
    },
}

#[derive(Args)]
pub struct LocalModel {
    #[arg(value_name = "FILE.onnx")]
    onnx: PathBuf,
    #[command(flatten)]
    runtime: Runtime,
}

/// A model that runs here.
struct Scorer(Arc<Oracle>, Arc<oracle::Model>);

impl LocalModel {
    async fn open(&self) -> Result<Scorer> {
        let oracle = Oracle::local(self.runtime.path());
        let model = oracle
            .admit(read(&self.onnx)?.into(), Default::default())
            .await
            .with_context(|| self.onnx.display().to_string())?;
        ensure!(
            model.task != Task::Meta,
            "{} is for the task meta, and gives no scores",
            self.onnx.display()
        );
        Ok(Scorer(oracle, model))
    }
}

impl Scorer {
    async fn score(&self, keys: &Batch) -> Result<Vec<f32>> {
        Ok(self.0.score(&self.1, keys, Need::Every, Default::default()).await.complete()?)
    }
}

fn read(path: &Path) -> Result<Vec<u8>> {
    let mut file = Vec::new();
    let reading = input::open_file(path)?.0.take(MAX_MODEL_BYTES as u64 + 1).read_to_end(&mut file);
    reading.with_context(|| format!("cannot read {}", path.display()))?;
    let limit = ByteSize(MAX_MODEL_BYTES as u64);
    ensure!(file.len() <= MAX_MODEL_BYTES, "{} is too large: a model's limit is {limit}", path.display());
    Ok(file)
}

impl Model {
    pub async fn run(self, globals: &Globals) -> Result<()> {
        match self {
            Model::Push { model, file } => {
                let info = globals.connect().await?.push_model(&model, &read(&file)?).await?;
                match globals.json {
                    true => print_json(&to_json(&info))?,
                    false => note(format!(
                        "pushed {model} ({}, digest {:.12})",
                        ByteSize(info.size_bytes),
                        info.id.hex()
                    )),
                }
            }
            Model::Pull { model, file } => {
                let (client, target) = (globals.connect().await?, Target::create(&file)?);
                let bytes = client.pull_model(&model, target.writer()?).await?;
                target.keep()?;
                note(format!("pulled {model} ({})", ByteSize(bytes)));
            }
            Model::List => list(&globals.connect().await?.list_models().await?, globals)?,
            Model::Delete { model } => {
                globals.connect().await?.delete_model(&model).await?;
                note(format!("deleted {model}"));
            }
            Model::Eval(command) => command.run(globals).await?,
            Model::Score { model, files, format } => {
                score(model.open().await?, Input::open(&files, format)?, globals).await?
            }
        }
        Ok(())
    }
}

fn to_json(info: &ModelInfo) -> Value {
    json!({
        "name": info.id.name,
        "tenant": info.tenant,
        "task": info.task.name(),
        "digest": info.id.hex(),
        "size_bytes": info.size_bytes,
        "create_time": time(info.create_time),
    })
}

fn list(models: &[ModelInfo], globals: &Globals) -> io::Result<()> {
    let row = |info: &ModelInfo| {
        let digest = format!("{:.12}", info.id.hex());
        vec![
            info.id.name.clone(),
            info.task.name().into(),
            ByteSize(info.size_bytes).to_string(),
            digest,
            time(info.create_time),
        ]
    };
    if globals.json {
        return models.iter().try_for_each(|info| print_json(&to_json(info)));
    }
    if models.is_empty() {
        note("no models yet; make one with `oftener train oracle`, and store it with `oftener model push`");
        return Ok(());
    }
    print_table(&["NAME", "TASK", ">SIZE", "DIGEST", "PUSHED"], models.iter().map(row).collect())
}

#[derive(serde::Serialize)]
struct Scored<'a> {
    #[serde(flatten)]
    key: Key<'a>,
    score: f64,
}

async fn score(scorer: Scorer, input: Input, globals: &Globals) -> Result<()> {
    let mut chunks = input.read(indicatif::ProgressBar::hidden());
    while let Some(chunk) = chunks.recv().await {
        let keys = chunk?.batch;
        let scores = scorer.score(&keys).await?;
        let mut out = io::BufWriter::new(io::stdout().lock());
        for ((key, _), score) in keys.iter().zip(scores) {
            match globals.json {
                true => json::write_line(&mut out, &Scored { key: Key::new(key), score: score.into() })?,
                false => writeln!(out, "{}\t{score}", escape(key))?,
            }
        }
        out.flush()?;
    }
    Ok(())
}
