//! Filling a new cluster from a backup, before its servers start.

use std::collections::HashMap;
use std::io::{self, Read};
use std::time::{Duration, SystemTime};

use anyhow::{Context, bail};
use parking_lot::Mutex;
use tokio::runtime::Handle;

use super::catalogue::{Claim, Key, Place, Write};
use super::entry::{self, Action, Head};
use super::{Readiness, join};
use crate::engine::Accounts;
use crate::engine::backup::{self, Summary};
use crate::engine::state::State;
use crate::engine::transfer::{self, Capture};
use crate::nats::{self, Files, Nats, Position, Stream};
use crate::resource::{Name, Shard};
use crate::sketch;

const PATIENCE: Duration = Duration::from_secs(15);

struct Filling {
    nats: Nats,
    catalogue: Stream,
    files: Files,
    /// Each shard's log, and the bytes that it has been given.
    shards: Vec<(Stream, u64)>,
    revisions: HashMap<String, Position>,
}

async fn persistently<T, F: Future<Output = io::Result<T>>>(
    what: &str,
    attempt: impl Fn() -> F,
) -> io::Result<T> {
    join::persistently(what, (PATIENCE, &Readiness::starting()), attempt).await
}

/// Servers refuse the cluster until all is in. If that fails, it is removed again. It blocks.
pub fn restore(options: &nats::Options, shards: Shard, input: &mut dyn Read) -> anyhow::Result<Summary> {
    let runtime = Handle::current();
    let nats = runtime.block_on(Nats::connect(options)).context("cannot use NATS")?;
    let catalogue = runtime.block_on(take_over(&nats))?;
    let restored = runtime.block_on(Filling::begin(&nats, catalogue, shards)).and_then(|mut filling| {
        let accounts = Accounts::new(u64::MAX);
        let summary = backup::read(input, |name, damage, snapshot| match damage {
            Some(reason) => Err(io::Error::other(format!(
                "{name} is damaged ({reason}); restore into a data directory, and delete or salvage it there first"
            ))),
            None => filling.put(&runtime, name, transfer::read_snapshot(name, snapshot, &accounts.of(name.tenant()))?),
        })?;
        runtime.block_on(filling.catalogue.finish_restore()).map(|()| summary)
    });
    if restored.is_err() {
        // What is left is still marked, and the next restore removes it.
        let _ = runtime.block_on(nats.erase());
    }
    Ok(restored?)
}

/// Makes the catalogue, in place of one that an earlier restore left unfinished.
async fn take_over(nats: &Nats) -> anyhow::Result<Stream> {
    let mark = format!("{:016x}", rand::random::<u64>());
    for _ in 0..2 {
        let catalogue = persistently("open the catalogue", || nats.metadata_bucket(Some(&mark))).await?;
        match catalogue.restore_mark() {
            Some(found) if found == mark => return Ok(catalogue),
            Some(_) => nats.erase().await?,
            None => break,
        }
    }
    bail!(
        "the cluster {} exists already; restore under another --cluster, before starting its servers",
        nats.name()
    )
}

impl Filling {
    async fn begin(nats: &Nats, catalogue: Stream, len: Shard) -> io::Result<Self> {
        let mut shards = Vec::new();
        for shard in 0..len {
            let log = persistently("open a log", || nats.log(shard)).await?;
            persistently("write to a log", || log.barrier()).await?;
            shards.push((log, 0));
        }
        let files = persistently("open the object store", || nats.files()).await?;
        Ok(Self { nats: nats.clone(), catalogue, files, shards, revisions: HashMap::new() })
    }

    fn put(&mut self, runtime: &Handle, name: &Name, state: State) -> io::Result<()> {
        let write = match name.is_sketch() {
            true => Write::place(name, runtime.block_on(self.log_sketch(name, state))?),
            false => Write::state(name, state, &self.files)?,
        };
        let revision = self.revisions.entry(name.tenant().into()).or_default();
        let written = runtime.block_on(Key::Named(name.clone()).put(&self.catalogue, *revision, write))?;
        *revision = written.ok_or_else(|| io::Error::other("something else writes to the cluster"))?;
        Ok(())
    }

    async fn log_sketch(&mut self, name: &Name, state: State) -> io::Result<Place> {
        let claim = state.resident.as_ref().map(|resident| Claim::of(&resident.sketch.spec));
        let emptiest = (0..).zip(&mut self.shards).min_by_key(|(_, (_, bytes))| *bytes);
        let (shard, (log, bytes)) = emptiest.expect("there is at least one shard");
        *bytes += claim.as_ref().map_or(0, |claim| claim.bytes);
        let head = Head {
            name: name.as_str().into(),
            now: sketch::millis(SystemTime::now()),
            action: Action::Restore,
        };
        let snapshot = Capture::snapshot(&Mutex::new(state));
        log.append(entry::pieces(rand::random(), &head, snapshot, self.nats.payload_bytes())).await?;
        Ok(Place { shard, claim })
    }
}
