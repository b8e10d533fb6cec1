//! `oftener tenant`

use std::io;

use anyhow::{Result, ensure};
use bytesize::ByteSize;
use clap::{Args, Subcommand};
use serde_json::{Value, json};

use super::Globals;
use super::output::{print_json, print_table};
use crate::client::{Client, Quota, Quotas, TenantInfo};
use crate::json::time;
use crate::options::values;
use crate::progress::note;
use crate::text::grouped;

/// Manage tenants and their quotas
#[derive(Subcommand)]
#[command(after_help = "Example:\n  oftener tenant create search --max-memory 1GiB")]
pub enum Tenant {
    /// Create a tenant
    #[command(
        after_help = "Example:\n  oftener tenant create search --max-memory 1GiB --max-keys-per-second 500000"
    )]
    Create(Limited),
    /// List the tenants, with what each uses of its quotas
    #[command(after_help = "Example:\n  oftener tenant list")]
    List,
    /// Show what a tenant uses of its quotas
    #[command(after_help = "Example:\n  oftener tenant describe search")]
    Describe {
        #[arg(value_name = "TENANT")]
        name: String,
    },
    /// Change some of a tenant's quotas
    #[command(after_help = "Example:\n  oftener tenant update search --max-memory 2GiB --max-streams none")]
    Update(Limited),
    /// Delete a tenant and revoke its tokens
    #[command(after_help = "Example:\n  oftener tenant delete search")]
    Delete {
        #[arg(value_name = "TENANT")]
        name: String,
        /// Delete its sketches and models first
        #[arg(long)]
        force: bool,
    },
}

/// A quota as it is typed, where `none` lifts it.
#[derive(Clone, Copy)]
struct Limit(Option<u64>);

#[derive(Args)]
pub struct Limited {
    #[arg(value_name = "TENANT")]
    name: String,
    /// For its sketches and models together; or none
    #[arg(long, value_name = "SIZE", value_parser = |text: &str| limit(text, values::size))]
    max_memory: Option<Limit>,
    /// Or none
    #[arg(long, value_name = "N", value_parser = count)]
    max_sketches: Option<Limit>,
    /// Inserted and queried together; or none
    #[arg(long, value_name = "N", value_parser = count)]
    max_keys_per_second: Option<Limit>,
    /// Streaming calls that are open at once; or none
    #[arg(long, value_name = "N", value_parser = count)]
    max_streams: Option<Limit>,
}

fn limit(text: &str, parse: impl Fn(&str) -> Result<u64, String>) -> Result<Limit, String> {
    (text != "none").then(|| parse(text)).transpose().map(Limit)
}

fn count(text: &str) -> Result<Limit, String> {
    limit(text, |text| text.parse().map_err(|_| "expected a whole number, or none".into()))
}

impl Limited {
    fn changes(&self) -> Vec<(Quota, Option<u64>)> {
        let given = [
            (Quota::Memory, self.max_memory),
            (Quota::Sketches, self.max_sketches),
            (Quota::KeysPerSecond, self.max_keys_per_second),
            (Quota::Streams, self.max_streams),
        ];
        given.into_iter().filter_map(|(quota, limit)| Some((quota, limit?.0))).collect()
    }
}

impl Tenant {
    pub async fn run(self, globals: &Globals) -> Result<()> {
        let client = globals.connect().await?;
        let confirm = |done: &str, info: TenantInfo| {
            note(format!("{done} the tenant {}", info.name));
            if globals.json { print_json(&to_json(&info)) } else { Ok(()) }
        };
        match self {
            Tenant::Create(tenant) => {
                let quotas = Quotas::default().changed(&tenant.changes());
                confirm("created", client.create_tenant(&tenant.name, quotas).await?)?
            }
            Tenant::List => print(&client.list_tenants().await?, globals)?,
            Tenant::Describe { name } => print(&[client.describe_tenant(&name).await?], globals)?,
            Tenant::Update(tenant) => {
                ensure!(!tenant.changes().is_empty(), "give a quota to change, such as --max-memory");
                confirm("updated", client.update_tenant(&tenant.name, &tenant.changes()).await?)?
            }
            Tenant::Delete { name, force } => delete(client, &name, force).await?,
        }
        Ok(())
    }
}

async fn delete(client: Client, name: &str, force: bool) -> Result<()> {
    let client = client.with_tenant(name)?;
    // Trying first shows that the caller may delete it, before anything of it is gone.
    match client.delete_tenant(name).await {
        Err(error) if force && error.reason() == Some("TENANT_IN_USE") => {
            let listing = client.list().await?;
            let damaged = listing.damaged.into_iter().map(|sketch| sketch.name);
            let served = listing.sketches.into_iter().map(|sketch| sketch.name).chain(listing.unknown);
            // A shard that is down makes it fail before anything is gone.
            for sketch in listing.unreachable.into_iter().chain(served).chain(damaged) {
                client.delete(&sketch).await?;
            }
            for model in client.list_models().await? {
                client.delete_model(&model.id.name).await?;
            }
            client.delete_tenant(name).await?
        }
        deleted => deleted?,
    }
    note(format!("deleted the tenant {name}"));
    Ok(())
}

fn to_json(TenantInfo { name, quotas, usage, create_time, damage, .. }: &TenantInfo) -> Value {
    let mut object = json!({
        "name": name,
        "memory_bytes": usage.memory_bytes,
        "sketches": usage.sketches,
        "streams": usage.streams,
        "refusals": usage.refusals,
        "create_time": create_time.map(time),
        "damage": damage,
    });
    Quota::ALL.iter().for_each(|&quota| object[quota.name()] = quotas.get(quota).into());
    object
}

fn print(tenants: &[TenantInfo], globals: &Globals) -> io::Result<()> {
    for TenantInfo { name, damage, .. } in tenants {
        damage.iter().for_each(|reason| {
            note(format!("warning: no token of {name} works until it is created again, because {reason}"))
        });
    }
    if globals.json {
        return tenants.iter().try_for_each(|info| print_json(&to_json(info)));
    }
    let row = |TenantInfo { name, quotas, usage, .. }: &TenantInfo| {
        let of = |used: u64, quota, show: fn(u64) -> String| {
            quotas.get(quota).map_or(show(used), |limit| format!("{} of {}", show(used), show(limit)))
        };
        vec![
            name.clone(),
            of(usage.memory_bytes, Quota::Memory, |bytes| ByteSize(bytes).to_string()),
            of(usage.sketches, Quota::Sketches, grouped),
            of(usage.streams, Quota::Streams, grouped),
            quotas.get(Quota::KeysPerSecond).map_or("any".into(), grouped),
            grouped(usage.refusals),
        ]
    };
    print_table(
        &["NAME", ">MEMORY", ">SKETCHES", ">STREAMS", ">KEYS A SECOND", ">REFUSALS"],
        tenants.iter().map(row).collect(),
    )
}
