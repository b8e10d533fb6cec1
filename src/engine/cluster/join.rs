//! Starting as one of a cluster: the streams, then this server's own snapshots, and then catching up.

use std::io;
use std::sync::Arc;
use std::time::{Duration, Instant};

use anyhow::{Context, ensure};
use tokio::runtime::Handle;
use tokio_util::sync::CancellationToken;

use super::replica::Replica;
use super::snapshots::Saved;
use super::space::Space;
use super::{Cluster, Followed, Freshness, Obstacle, Readiness, neighbours};
use crate::engine::{Accounts, Clock, Engine, Error};
use crate::nats::tunnel::Tunnel;
use crate::nats::{self, Files, Monitor, Nats, Position, Stream};
use crate::oracle::Oracle;
use crate::resource::Shard;
use crate::storage::{Disk, Store};
use crate::telemetry::metrics;

const RETRY_DELAY: Duration = Duration::from_millis(250);
const COMPLAINT_INTERVAL: Duration = Duration::from_secs(10);

pub struct Membership {
    pub nats: nats::Options,
    pub shard: Shard,
    /// The NATS servers' monitoring ports.
    pub monitors: Vec<reqwest::Url>,
    pub readiness: Readiness,
}

/// Tries again while NATS may only be starting too. The log and `readiness` say for `what` it waits, and why.
pub(super) async fn persistently<T, F: Future<Output = io::Result<T>>>(
    what: &str,
    (patience, readiness): (Duration, &Readiness),
    attempt: impl Fn() -> F,
) -> io::Result<T> {
    let (began, mut complained) = (Instant::now(), None::<Instant>);
    loop {
        match attempt().await {
            Err(error) if error.kind() != io::ErrorKind::InvalidInput && began.elapsed() < patience => {
                let complaint = format!("waiting for NATS, to {what}: {error}");
                if complained.is_none_or(|complained| complained.elapsed() > COMPLAINT_INTERVAL) {
                    tracing::warn!("{complaint}");
                    complained = Some(Instant::now());
                }
                readiness.set(Obstacle::NoNats, complaint);
                tokio::time::sleep(RETRY_DELAY).await;
            }
            outcome => {
                readiness.clear(Obstacle::NoNats);
                return outcome;
            }
        }
    }
}

async fn reach(membership: &Membership) -> anyhow::Result<(Nats, Stream, Stream, Files)> {
    let waiting = (Duration::MAX, &membership.readiness);
    // Without the rest of each URL, which may hold a password.
    let hosts = membership.nats.servers.iter().map(|server| format!("{}:{}", server.host(), server.port()));
    let connect = format!("connect to {}", Vec::from_iter(hosts).join(" or "));
    let nats = persistently(&connect, waiting, || Nats::connect(&membership.nats)).await?;
    let catalogue = persistently("open the catalogue", waiting, || nats.metadata_bucket(None)).await?;
    ensure!(
        catalogue.restore_mark().is_none(),
        "a restore into the cluster has not finished; wait for it, or run it again"
    );
    let log = persistently("open the shard's log", waiting, || nats.log(membership.shard)).await?;
    let files = persistently("open the object store", waiting, || nats.files()).await?;
    Ok((nats, catalogue, log, files))
}

impl Followed {
    fn new(stream: Stream, applied: Position) -> Self {
        Self { stream, applied: tokio::sync::watch::Sender::new(applied), wanted: Default::default() }
    }
}

impl Engine {
    /// Returns once it has caught up. [`Engine::maintain`] must then run for as long as it is in use.
    pub async fn join(
        disk: Arc<dyn Disk>,
        max_memory: u64,
        clock: Clock,
        oracle: Arc<Oracle>,
        membership: Membership,
    ) -> anyhow::Result<Arc<Self>> {
        Store::check_fit_for_replica(&*disk)?;
        let (nats, catalogue, log, files) = reach(&membership).await.context("cannot use NATS")?;
        let (accounts, id) = (Arc::new(Accounts::new(max_memory)), log.id());
        let mut saved = Saved::new(accounts.clone());
        let opening = tokio::task::spawn_blocking(move || {
            Store::open_replica(disk, &id, &mut saved).map(|store| (store, saved))
        });
        let (store, mut saved) = opening.await??;
        let damage = saved.damage.take();
        if let Some(damage) = &damage {
            tracing::warn!(damage, "the data directory is damaged; catching up from NATS instead");
            saved = Saved::new(accounts.clone());
        }
        let cluster = Arc::new(Cluster {
            nats,
            shard: membership.shard,
            log: Followed::new(log, saved.progress.position),
            catalogue: Followed::new(catalogue, 0),
            files,
            directory: Default::default(),
            log_bytes: saved.progress.bytes.into(),
            last_change: saved.progress.last_change().into(),
            replica: Replica::at(saved.progress).into(),
            is_disk_damaged: damage.is_some().into(),
            awaited: Default::default(),
            neighbours: Default::default(),
            sync_doubt: Some("JetStream has not yet been asked whether it calls fsync".into()).into(),
            space: Space::new(Monitor::new(membership.monitors)),
            readiness: membership.readiness,
            halt: Default::default(),
            halted: Default::default(),
            closing: Default::default(),
            runtime: Handle::current(),
        });
        let engine = Self::assemble(store, saved.states, accounts, clock, oracle, Some(cluster.clone()));
        cluster.start(&engine).await?;
        Ok(engine)
    }
}

impl Cluster {
    async fn start(self: &Arc<Self>, engine: &Arc<Engine>) -> anyhow::Result<()> {
        let waiting = (Duration::MAX, &self.readiness);
        // First, so that no stream is used on a NATS server that is refused, or written to when it is full.
        persistently("learn its limits and versions", waiting, || self.survey(engine)).await?;
        self.nats.check_servers().context("cannot use NATS")?;
        metrics().set_cluster_trouble("halted", false);
        self.spawn(self.clone().follow_catalogue(engine.clone()));
        self.spawn(self.clone().follow_log(engine.clone()));
        self.spawn(self.clone().exchange_news(engine.clone()));
        self.spawn(self.clone().keep_in_touch(engine.clone()));
        self.spawn(self.clone().keep_surveying(engine.clone()));
        // Time to hear of the other shards, before this server places a sketch.
        let listening = tokio::time::sleep(3 * neighbours::INTERVAL);
        let catch_up = async || match engine.catch_up(Freshness::Current).await {
            Err(error @ (Error::Halted(_) | Error::UnfitNats(_))) => Err(nats::incurable(error)),
            Err(Error::NoQuorum(reason)) => Err(io::Error::other(reason)),
            Err(_) => Err(io::Error::other("this server has not read all of it yet")),
            Ok(()) => Ok(()),
        };
        // Twice, since much may have been written during the first.
        for _ in 0..2 {
            persistently("catch up with the catalogue and the log", waiting, &catch_up).await?;
        }
        listening.await;
        self.spawn(self.clone().watch_places(engine.clone()));
        Ok(())
    }

    /// Tells the other shards that this server is there, and returns their tunnels. No more are taken after
    /// `draining`, and all end if it halts, so that their calls go to another server.
    pub async fn open_for_calls(
        &self,
        draining: &CancellationToken,
    ) -> io::Result<impl futures_util::Stream<Item = Tunnel> + use<>> {
        let accepting = self.nats.accept_tunnels(self.shard, draining.clone(), self.halted.clone());
        accepting.await.inspect(|_| self.readiness.clear(Obstacle::Starting))
    }

    fn spawn(&self, task: impl Future<Output = ()> + Send + 'static) {
        let running = tokio::spawn(self.closing.clone().run_until_cancelled_owned(task));
        // A server whose follower has panicked would only seem to work.
        tokio::spawn(async {
            running.await.is_err_and(|error| error.is_panic()).then(|| std::process::abort())
        });
    }

    /// Ends all waiting, and saves what there is, which only shortens the next start.
    pub(in crate::engine) fn close(&self, engine: &Engine) -> io::Result<()> {
        self.closing.cancel();
        self.checkpoint(engine)
    }
}
