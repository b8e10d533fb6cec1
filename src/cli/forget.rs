//! `oftener forget`

use std::ffi::OsString;
use std::os::unix::ffi::OsStrExt;

use anyhow::Result;
use clap::Args;

use super::Globals;
use crate::progress::note;
use crate::sketch::Batch;

/// Take keys off a sketch's top lists, and erase their text from stored data
#[derive(Args)]
#[command(after_help = "Example:\n  oftener forget clients 192.0.2.7")]
pub struct Forget {
    name: String,
    #[arg(value_name = "KEY", required = true, allow_negative_numbers = true)]
    keys: Vec<OsString>,
}

impl Forget {
    pub async fn run(self, globals: &Globals) -> Result<()> {
        let keys = Batch::from_keys(self.keys.iter().map(|key| key.as_bytes()))?;
        globals.connect().await?.forget(&self.name, &keys).await?;
        note(
            "off the lists now, and out of stored data within the server's --erase-within, a minute by default; \
             the weight stays in the counters, and earlier backups and exports stay as they are",
        );
        Ok(())
    }
}
