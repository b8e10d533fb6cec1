//! `oftener create`

use std::path::PathBuf;

use anyhow::Result;
use clap::Args;

use super::{Globals, describe};
use crate::input::{Format, Input};
use crate::options::CreateOptions;
use crate::progress::note;
use crate::sketch::{Window, spell};

/// Create a sketch
#[derive(Args)]
#[command(after_help = "Examples:\n  oftener create clicks --memory 256KiB --top-k 500\n  \
                        oftener create usage --groups 3000 --window 1h --panes 12 --rollup 1h:2d --memory 64MiB\n  \
                        oftener create searches --kind lcms --window 30m\n  \
                        oftener create packets --kind wcss --window 1000000 --epsilon 0.001\n  \
                        oftener create urls --kind optlcms --model urls --sample yesterday.txt")]
pub struct Create {
    name: String,
    #[command(flatten)]
    options: CreateOptions,
    /// Keys like those to come, from which the sketch is laid out; - for standard input
    #[arg(long, value_name = "FILE", help_heading = "Options of lcms and optlcms")]
    sample: Option<PathBuf>,
    #[command(flatten)]
    format: Format,
}

impl Create {
    pub async fn run(self, globals: &Globals) -> Result<()> {
        let mut new = self.options.new_sketch(self.sample.is_some()).map_err(anyhow::Error::msg)?;
        let client = globals.connect().await?;
        match self.sample {
            Some(_) if new.settings.window.is_some() => {
                note("note: the sample is not used, since a time window learns from its own stream")
            }
            Some(file) => new.sample = Some(Input::open(&[file], self.format)?.tally().await?.sample()),
            None => {}
        }
        let chose_panes = new.settings.panes.is_some();
        let info = client.create(&self.name, new).await?;
        describe::confirm("created", &info, globals)?;
        info.spec.finest().filter(|_| !chose_panes).and_then(rounder_panes).into_iter().for_each(note);
        Ok(())
    }
}

/// The default must stay that of release 0.1.0, since only equal panes merge.
fn rounder_panes(window: Window) -> Option<String> {
    let panes = window.round_panes().filter(|&panes| panes != window.panes)?;
    Some(format!(
        "note: its panes last {}, so a series has no round steps; with --panes {panes} they would last {}",
        spell(window.pane_length()),
        spell(window.length().as_millis() as u64 / u64::from(panes))
    ))
}
