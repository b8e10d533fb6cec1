//! `oftener cursors`

use anyhow::Result;
use clap::Args;

use super::Globals;
use super::output::{print_json, print_table};
use crate::json::Cursor;
use crate::progress::note;
use crate::text::{escape, quote};

/// List a sketch's cursors, which say how far each source has been counted
#[derive(Args)]
#[command(after_help = "Examples:\n  oftener cursors paths\n  oftener cursors paths --delete january")]
pub struct Cursors {
    name: String,
    /// Delete this cursor and keep the counts. Whatever used it then counts its source from the start
    #[arg(long, value_name = "CURSOR")]
    delete: Option<String>,
}

impl Cursors {
    pub async fn run(self, globals: &Globals) -> Result<()> {
        let client = globals.connect().await?;
        if let Some(cursor) = self.delete {
            client.delete_cursor(&self.name, &cursor).await?;
            note(format!("deleted the cursor {}", quote(cursor.as_bytes())));
            return Ok(());
        }
        let cursors = client.cursors(&self.name).await?;
        if globals.json {
            for (cursor, position) in cursors {
                print_json(&Cursor { cursor, position })?;
            }
        } else if cursors.is_empty() {
            note("no cursors yet; `oftener insert` makes one with --follow or --cursor");
        } else {
            let row = |(cursor, position): (String, String)| {
                vec![escape(cursor.as_bytes()), escape(position.as_bytes())]
            };
            print_table(&["CURSOR", "POSITION"], cursors.into_iter().map(row).collect())?;
        }
        Ok(())
    }
}
