//! `oftener forget`

use std::ffi::OsString;

use anyhow::Result;
use clap::Args;

use super::Globals;
use super::scope::InGroup;
use crate::progress::note;

/// Take keys off a sketch's top lists, and erase their text from stored data
#[derive(Args)]
#[command(after_help = "Examples:\n  oftener forget clients 192.0.2.7\n  oftener forget usage --group acme")]
pub struct Forget {
    name: String,
    /// Without --group they go from all groups. With --group and no keys, that whole group goes
    #[arg(value_name = "KEY", required_unless_present = "group", allow_negative_numbers = true)]
    keys: Vec<OsString>,
    #[command(flatten)]
    group: InGroup,
}

impl Forget {
    pub async fn run(self, globals: &Globals) -> Result<()> {
        let keys = self.group.with_keys(&self.keys)?;
        globals.connect().await?.forget(&self.name, &keys).await?;
        note(
            "off the lists now, and out of stored data within the server's --erase-within, a minute by default; \
             the weight stays in the counters, and earlier backups and exports stay as they are",
        );
        Ok(())
    }
}
