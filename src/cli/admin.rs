//! `oftener admin`

use std::io::{self, BufReader, Write};
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, ensure};
use clap::parser::ValueSource;
use clap::{ArgMatches, Args, Subcommand};
use serde_json::json;

use super::export::Target;
use super::nats::{self, NatsOptions};
use super::output::print_json;
use super::{Globals, serve};
use crate::cluster;
use crate::input;
use crate::progress;
use crate::progress::note;
use crate::standalone::offline;
use crate::state::backup::{self, Summary, Tokens};
use crate::storage::RealDisk;
use crate::text::grouped;

/// Back up, restore, check and salvage a server's data
#[derive(Subcommand)]
#[command(
    after_help = "Example:\n  oftener admin backup nightly.backup\n\nWhen a sketch reports DATA_LOSS, the others are still served. Put its files back and restart, replace it with \
                        `import --replace`, `reset` or `delete` it, restore a backup, or stop the server and accept the loss with `admin salvage`."
)]
pub enum Admin {
    /// Write every sketch and model of a running server to a file, as of one moment
    #[command(after_help = "Example:\n  oftener admin backup nightly.backup")]
    Backup {
        /// Replaced only once the backup is whole; - for standard output
        file: PathBuf,
    },
    /// Fill an empty data directory, or with --nats a new cluster, from a backup
    #[command(after_help = "Example:\n  oftener admin restore nightly.backup --data-dir restored")]
    Restore {
        /// The backup; - for standard input
        file: PathBuf,
        #[command(flatten)]
        dir: DataDir,
        #[command(flatten)]
        nats: Box<NatsOptions>,
        /// How many shards to spread the sketches over
        #[arg(long, value_name = "N", default_value_t = 1, requires = "nats")]
        #[arg(value_parser = clap::value_parser!(u32).range(1..=nats::MAX_SHARDS))]
        shards: u32,
        /// Leave out the tenants' tokens. Otherwise even those that were revoked after the backup work again
        #[arg(long)]
        without_tokens: bool,
        /// Even if the environment names a cluster.
        #[arg(skip)]
        is_into_dir: bool,
    },
    /// Verify a stopped server's data directory, without changing it
    #[command(after_help = "Example:\n  oftener admin check --data-dir oftener-data")]
    Check(DataDir),
    /// Accept a loss: serve damaged sketches with the counts that remain, and delete those with none
    #[command(after_help = "Example:\n  oftener admin salvage --data-dir oftener-data")]
    Salvage(DataDir),
}

#[derive(Args)]
pub struct DataDir {
    /// The data directory, which no server may be using
    #[arg(long, env = "OFTENER_DATA_DIR", value_name = "DIR", default_value = serve::DEFAULT_DATA_DIR)]
    data_dir: PathBuf,
}

impl Admin {
    /// A backup is restored to one place, and a flag outranks a variable in naming it.
    pub fn settle_place(&mut self, given: &ArgMatches) -> Result<()> {
        if let (Admin::Restore { is_into_dir, .. }, Some((_, given))) = (self, given.subcommand()) {
            let is_flag = |id| given.value_source(id) == Some(ValueSource::CommandLine);
            *is_into_dir = is_flag("data_dir");
            ensure!(
                !(*is_into_dir && (is_flag("NatsOptions") || is_flag("shards"))),
                "--data-dir restores for a single server, so it cannot go with --nats or the other options of a cluster"
            );
        }
        Ok(())
    }

    pub async fn run(self, globals: &Globals) -> Result<()> {
        match self {
            Admin::Backup { file } => back_up(&file, globals).await,
            Admin::Restore { file, dir: DataDir { data_dir }, nats, shards, without_tokens, is_into_dir } => {
                let tokens = if without_tokens { Tokens::Drop } else { Tokens::Keep };
                let nats = if is_into_dir { None } else { nats.resolve()? };
                let (source, size) = input::open_file(&file)?;
                let place =
                    nats.as_ref().map_or_else(|| data_dir.display().to_string(), |_| "the cluster".into());
                let restored = tokio::task::block_in_place(move || {
                    let mut source = BufReader::new(progress::bytes(size).wrap_read(source));
                    match nats {
                        Some(nats) => cluster::restore::restore(&nats, shards, &mut source, tokens),
                        None => Ok(offline::restore(RealDisk::at(&data_dir)?, &mut source, tokens)?),
                    }
                });
                let summary =
                    restored.with_context(|| format!("cannot restore {} into {place}", file.display()))?;
                note_tokens(summary.tokens, tokens);
                report("restored", &summary, &[], globals)
            }
            Admin::Check(DataDir { data_dir }) => {
                let checked = offline::check(&*RealDisk::existing(&data_dir));
                let (summary, findings) =
                    checked.with_context(|| format!("cannot check {}", data_dir.display()))?;
                report("checked", &summary, &findings, globals)
            }
            Admin::Salvage(DataDir { data_dir }) => salvage(&data_dir, globals),
        }
    }
}

async fn back_up(path: &Path, globals: &Globals) -> Result<()> {
    let (client, target) = (globals.connect().await?, Target::create(path)?);
    client.backup(progress::bytes(None).wrap_async_write(target.writer()?)).await?;
    let Some(written) = target.reader()? else { return Ok(()) };
    let summary =
        backup::verify(&mut BufReader::new(written)).context("the backup did not read back whole")?;
    target.keep()?;
    report("backed up", &summary, &[], globals)
}

fn note_tokens(count: u64, tokens: Tokens) {
    let counted = format!("{} {}", grouped(count), if count == 1 { "token" } else { "tokens" });
    match tokens {
        _ if count == 0 => {}
        Tokens::Drop => note(format!("left out {counted}; make new ones with `oftener token create`")),
        Tokens::Keep => note(format!(
            "warning: restored {counted}. Any that was revoked after the backup works again: check them with `oftener \
             token list`, or restore again with --without-tokens"
        )),
    }
}

/// Fails if there is any damage to report.
fn report(
    done: &str,
    Summary { sketches, models, damaged, .. }: &Summary,
    findings: &[String],
    globals: &Globals,
) -> Result<()> {
    let mut out = io::stdout().lock();
    if globals.json {
        let damaged = damaged.iter().map(
            |(name, reason)| json!({ "tenant": name.tenant(), "name": name.id(), "is_model": name.is_model(), "reason": reason }),
        );
        print_json(
            &json!({ "sketches": sketches, "models": models, "damaged": damaged.collect::<Vec<_>>(), "findings": findings }),
        )?;
    } else {
        findings.iter().try_for_each(|finding| writeln!(out, "{finding}"))?;
        damaged.iter().try_for_each(|(name, reason)| writeln!(out, "DATA_LOSS: {name}: {reason}"))?;
        let models = if *models > 0 { format!(" and {} models", grouped(*models)) } else { String::new() };
        writeln!(
            out,
            "{done} {} sketches{models}, of which {} are damaged",
            grouped(*sketches),
            damaged.len()
        )?;
    }
    ensure!(
        damaged.is_empty() && findings.is_empty(),
        "there is damage; `oftener admin --help` says how to go on"
    );
    Ok(())
}

fn salvage(data_dir: &Path, globals: &Globals) -> Result<()> {
    let salvaged = offline::salvage(RealDisk::existing(data_dir))
        .with_context(|| format!("cannot salvage {}", data_dir.display()))?;
    if salvaged.is_empty() {
        note("no sketch is damaged");
    }
    for (name, is_kept) in salvaged {
        match (globals.json, is_kept) {
            (true, _) => print_json(&json!({ "tenant": name.tenant(), "name": name.id(), "kept": is_kept }))?,
            (false, true) if name.is_model() => {
                writeln!(io::stdout(), "kept {name}; it may be an older file")?
            }
            (false, true) if name.is_tenant() => {
                writeln!(io::stdout(), "kept {name} without its tokens; its quotas may be older ones")?
            }
            (false, true) => {
                writeln!(io::stdout(), "kept {name}; it may lack some counts, so it may now read too low")?
            }
            (false, false) => writeln!(io::stdout(), "deleted {name}; nothing of it could be read")?,
        }
    }
    Ok(())
}
