//! `oftener token`

use std::io::{self, Write};

use anyhow::Result;
use clap::Subcommand;
use serde_json::{Value, json};

use super::Globals;
use super::output::{print_json, print_table};
use crate::client::{Role, TokenInfo};
use crate::json::time;
use crate::options::values;
use crate::progress::note;
use crate::text::escape;

/// Manage a tenant's tokens
#[derive(Subcommand)]
#[command(after_help = "Example:\n  oftener token create search --role read")]
pub enum Token {
    /// Make a token and print it, which is the only time that it is shown
    #[command(after_help = "Example:\n  oftener token create search --role read --description dashboard")]
    Create {
        #[arg(value_name = "TENANT")]
        owner: String,
        /// What it may do; each role includes those before it
        #[arg(long, default_value = "write", value_parser = values::role())]
        role: Role,
        /// What it is for
        #[arg(long, value_name = "TEXT", default_value = "", hide_default_value = true)]
        description: String,
    },
    /// List a tenant's tokens, without their secrets
    #[command(after_help = "Example:\n  oftener token list search")]
    List {
        #[arg(value_name = "TENANT")]
        owner: String,
    },
    /// Revoke a token at once, also for the streams that it has open
    #[command(after_help = "Example:\n  oftener token revoke search 5f0c9a7e31d2b648")]
    Revoke {
        #[arg(value_name = "TENANT")]
        owner: String,
        /// As `token list` gives it, or the token itself
        id: String,
    },
}

impl Token {
    pub async fn run(self, globals: &Globals) -> Result<()> {
        let client = globals.connect().await?;
        match self {
            Token::Create { owner, role, description } => {
                let token = client.create_token(&owner, role, &description).await?;
                if token.server_is_open {
                    note(
                        "warning: the server also takes calls without a token; `serve --admin-token-file` ends that",
                    );
                }
                if globals.json {
                    let mut object = to_json(&token.info);
                    object["token"] = token.secret.into();
                    return Ok(print_json(&object)?);
                }
                // A token that nobody received is a failure, even to a closed pipe.
                writeln!(io::stdout(), "{}", token.secret)
                    .map_err(|error| anyhow::anyhow!("cannot print the token: {error}"))?;
            }
            Token::List { owner } => list(&client.list_tokens(&owner).await?, globals)?,
            Token::Revoke { owner, id } => {
                let id = id.strip_prefix("oft_").and_then(|rest| rest.split('_').next()).unwrap_or(&id);
                client.revoke_token(&owner, id).await?;
                note(format!("revoked {id}"));
            }
        }
        Ok(())
    }
}

fn to_json(info: &TokenInfo) -> Value {
    json!({
        "id": info.id,
        "tenant": info.tenant,
        "role": info.role.name(),
        "description": info.description,
        "create_time": time(info.create_time),
    })
}

fn list(tokens: &[TokenInfo], globals: &Globals) -> io::Result<()> {
    if globals.json {
        return tokens.iter().try_for_each(|info| print_json(&to_json(info)));
    }
    let row = |info: &TokenInfo| {
        vec![
            info.id.clone(),
            info.role.name().into(),
            time(info.create_time),
            escape(info.description.as_bytes()).to_string(),
        ]
    };
    print_table(&["ID", "ROLE", "CREATED", "DESCRIPTION"], tokens.iter().map(row).collect())
}
