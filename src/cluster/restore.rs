//! Filling a new cluster from a backup, before its servers start.

use std::collections::HashMap;
use std::io::{self, Read};
use std::time::{Duration, SystemTime};

use anyhow::{Context, bail};
use bytes::Bytes;
use parking_lot::Mutex;
use tokio::runtime::Handle;

use super::heads::{Action, Features, Placement, Reservation};
use super::metadata::{Key, Write};
use super::proposal::Proposal;
use super::readiness::Readiness;
use super::retry::until_nats_works;
use crate::format::Format;
use crate::nats::{self, Files, Nats, Position, Stream};
use crate::resource::{Name, Shard};
use crate::sketch;
use crate::state::backup::{self, Summary, Tokens};
use crate::state::{State, snapshot};

/// Long enough for NATS to elect a new leader, even if its first vote is split.
const TIMEOUT: Duration = Duration::from_secs(30);

struct Filling {
    nats: Nats,
    bucket: Stream,
    files: Files,
    /// Each shard's log, and the bytes that it has been given.
    shards: Vec<(Stream, u64)>,
    revisions: HashMap<String, Position>,
}

async fn patiently<T, F: Future<Output = io::Result<T>>>(
    what: &str,
    attempt: impl Fn() -> F,
) -> io::Result<T> {
    until_nats_works(what, TIMEOUT, &Readiness::starting(), attempt).await
}

/// Appends one piece of a log entry, and retries only while the log has no leader. After any other failure the piece
/// may have been stored.
async fn append(log: &Stream, piece: Bytes) -> io::Result<Position> {
    let attempt = async || match log.append(std::iter::once(piece.clone())).await {
        Err(error) if error.kind() != io::ErrorKind::NotConnected => Err(nats::incurable(error)),
        outcome => outcome,
    };
    patiently("write to a log", attempt).await
}

/// Sets a key of the metadata store. Retrying is safe, since a compare-and-swap takes effect at most once.
async fn compare_and_swap(
    bucket: &Stream,
    key: Key,
    revision: Position,
    write: Write,
) -> io::Result<Option<Position>> {
    patiently("write to the metadata store", || key.put(bucket, Format::V2, revision, write.clone())).await
}

/// Servers refuse the cluster until the restore has ended, and after a failure it is removed again. This blocks.
pub fn restore(
    options: &nats::Options,
    shards: Shard,
    input: &mut dyn Read,
    tokens: Tokens,
) -> anyhow::Result<Summary> {
    let runtime = Handle::current();
    let nats = runtime.block_on(Nats::connect(options)).context("cannot use NATS")?;
    let bucket = runtime.block_on(take_over(&nats))?;
    let restored = runtime.block_on(Filling::begin(&nats, bucket, shards)).and_then(|mut filling| {
        let summary = backup::restore(input, tokens, |name, damage, state| match damage {
            Some(reason) => Err(io::Error::other(format!(
                "{name} is damaged ({reason}); restore into a data directory, and delete or salvage it there first"
            ))),
            None => filling.put(&runtime, name, state),
        })?;
        runtime.block_on(patiently("end the restore", || filling.bucket.finish_restore())).map(|()| summary)
    });
    if restored.is_err() {
        // What is left is still marked, and the next restore removes it.
        let _ = runtime.block_on(nats.erase());
    }
    Ok(restored?)
}

/// Makes the metadata store, in place of one that an earlier restore left unfinished.
async fn take_over(nats: &Nats) -> anyhow::Result<Stream> {
    let mark = format!("{:016x}", rand::random::<u64>());
    for _ in 0..2 {
        let bucket = patiently("open the metadata store", || nats.metadata_bucket(Some(&mark))).await?;
        match bucket.restore_mark() {
            Some(found) if found == mark => return Ok(bucket),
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
    async fn begin(nats: &Nats, bucket: Stream, len: Shard) -> io::Result<Self> {
        let mut shards = Vec::new();
        for shard in 0..len {
            let log = patiently("open a log", || nats.log(shard)).await?;
            patiently("write to a log", || log.barrier()).await?;
            shards.push((log, 0));
        }
        let files = patiently("open the object store", || nats.files()).await?;
        // The backup may use any feature of this version.
        let features = Write::features(Features::of_this_version());
        compare_and_swap(&bucket, Key::Features, 0, features).await?;
        Ok(Self { nats: nats.clone(), bucket, files, shards, revisions: HashMap::new() })
    }

    fn put(&mut self, runtime: &Handle, name: &Name, state: State) -> io::Result<()> {
        let write = match name.is_sketch() {
            true => Write::placement(runtime.block_on(self.log_sketch(name, state))?),
            false => {
                runtime.block_on(patiently("use the object store", || self.files.ping_leader()))?;
                Write::state(Format::V2, state, &self.files)?
            }
        };
        let revision = self.revisions.entry(name.tenant().into()).or_default();
        let written =
            runtime.block_on(compare_and_swap(&self.bucket, Key::Named(name.clone()), *revision, write))?;
        *revision = written.ok_or_else(|| {
            io::Error::other("something else writes to the cluster, or a reply from NATS was lost")
        })?;
        Ok(())
    }

    async fn log_sketch(&mut self, name: &Name, state: State) -> io::Result<Placement> {
        let reservation = state.any_sketch().map(|sketch| Reservation::of(sketch.spec()));
        let emptiest = (0..).zip(&mut self.shards).min_by_key(|(_, (_, bytes))| *bytes);
        let (shard, (log, bytes)) = emptiest.expect("there is at least one shard");
        *bytes += reservation.as_ref().map_or(0, |reservation| reservation.bytes);
        let (now, snapshot) =
            (sketch::millis(SystemTime::now()), snapshot::capture(&Mutex::new(state), Format::V2));
        let proposal = Proposal::new(Format::V2, name, now, Action::Restore(()), snapshot);
        for piece in proposal.into_pieces(rand::random(), self.nats.payload_bytes()) {
            append(log, piece).await?;
        }
        Ok(Placement { shard, reservation })
    }
}
