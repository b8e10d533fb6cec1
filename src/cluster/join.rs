//! Starting as one of a cluster: opening the streams, loading this server's own snapshots, and catching up.

use std::io;
use std::sync::Arc;
use std::time::Duration;

use anyhow::{Context, ensure};

use super::lifecycle::Lifecycle;
use super::membership::{HEARTBEAT_INTERVAL, Membership};
use super::metadata::{self, Metadata};
use super::readiness::Readiness;
use super::replica::Replica;
use super::retry::until_nats_works;
use super::shard_log::ShardLog;
use super::space::Space;
use super::{Cluster, checkpoint, features, maintenance, placement};
use crate::blocking::off_thread;
use crate::engine::Registry;
use crate::error::Error;
use crate::nats::{self, Files, Monitor, Nats, Stream};
use crate::resource::Shard;
use crate::storage::{Disk, Store};
use crate::telemetry::metrics;

const FOR_EVER: Duration = Duration::MAX;

pub struct Options {
    pub nats: nats::Options,
    pub shard: Shard,
    /// The NATS servers' monitoring ports.
    pub monitors: Vec<reqwest::Url>,
    /// How long all servers must have had a new feature before the cluster uses it.
    pub upgrade_after: Duration,
    pub readiness: Readiness,
}

/// Fills an empty registry, and returns once it has caught up.
pub async fn join(
    disk: Arc<dyn Disk>,
    registry: Arc<Registry>,
    options: Options,
) -> anyhow::Result<Arc<Cluster>> {
    Store::check_fit_for_replica(&*disk)?;
    let (nats, bucket, stream, files) = open_streams(&options).await.context("cannot use NATS")?;
    let (log_id, filling) = (stream.id(), registry.clone());
    let (store, progress) = off_thread(move || checkpoint::open(disk, &log_id, &filling)).await?;

    let Options { shard, monitors, upgrade_after, readiness, .. } = options;
    let is_disk_damaged = progress.is_none().into();
    let lifecycle = Arc::new(Lifecycle::new(readiness));
    let metadata = Metadata::new(bucket, files, lifecycle.clone());
    let log = ShardLog::new(
        stream,
        Replica::at(shard, progress.unwrap_or_default()),
        registry.clone(),
        nats.clone(),
        lifecycle.clone(),
    );
    let membership = Membership::new(shard, registry.clone());
    let space = Space {
        shard,
        nats: nats.clone(),
        monitor: Monitor::new(monitors),
        registry: registry.clone(),
        lifecycle: lifecycle.clone(),
        metadata: metadata.clone(),
        log: log.clone(),
        membership: membership.clone(),
        books: Default::default(),
    };
    let cluster = Arc::new(Cluster {
        shard,
        nats,
        registry,
        lifecycle,
        metadata,
        log,
        membership,
        space,
        store,
        is_disk_damaged,
        is_new: false.into(),
    });
    start(&cluster, upgrade_after).await?;
    Ok(cluster)
}

async fn open_streams(
    Options { nats, shard, readiness, .. }: &Options,
) -> anyhow::Result<(Nats, Stream, Stream, Files)> {
    // The rest of each URL is left out, since it may hold a password.
    let hosts = nats.servers.iter().map(|server| format!("{}:{}", server.host(), server.port()));
    let connect = format!("connect to {}", Vec::from_iter(hosts).join(" or "));
    let nats = until_nats_works(&connect, FOR_EVER, readiness, || Nats::connect(nats)).await?;
    let bucket =
        until_nats_works("open the metadata store", FOR_EVER, readiness, || nats.metadata_bucket(None))
            .await?;
    ensure!(
        bucket.restore_mark().is_none(),
        "a restore into the cluster has not finished; wait for it, or run it again"
    );
    let log = until_nats_works("open the shard's log", FOR_EVER, readiness, || nats.log(*shard)).await?;
    let files = until_nats_works("open the object store", FOR_EVER, readiness, || nats.files()).await?;
    Ok((nats, bucket, log, files))
}

async fn start(cluster: &Arc<Cluster>, upgrade_after: Duration) -> anyhow::Result<()> {
    let (lifecycle, readiness) = (&cluster.lifecycle, &cluster.lifecycle.readiness);
    // This comes first, so that no stream is used on a NATS server that is refused, or written to when it is full.
    until_nats_works("learn its limits and versions", FOR_EVER, readiness, || cluster.space.survey()).await?;
    cluster.nats.check_servers().context("cannot use NATS")?;
    metrics().set_cluster_trouble("halted", false);

    lifecycle.spawn(metadata::follow(cluster.metadata.clone(), cluster.registry.clone()));
    lifecycle.spawn(maintenance::follow_log(cluster.clone()));
    lifecycle.spawn(cluster.membership.clone().exchange_heartbeats(cluster.nats.clone(), readiness.clone()));
    lifecycle.spawn(maintenance::probe_jetstream(cluster.clone()));
    let surveying = cluster.clone();
    lifecycle.spawn(async move { surveying.space.keep_surveying().await });

    // This server must have heard of the other shards before it places a sketch.
    let listening = tokio::time::sleep(3 * HEARTBEAT_INTERVAL);
    let catch_up = async || match cluster.catch_up().await {
        Err(error @ (Error::Halted(_) | Error::UnfitNats(_))) => Err(nats::incurable(error)),
        Err(Error::NoQuorum(reason)) => Err(io::Error::other(reason)),
        Err(_) => Err(io::Error::other("this server has not read all of it yet")),
        Ok(()) => Ok(()),
    };
    // Much may have been written while it caught up the first time.
    for _ in 0..2 {
        until_nats_works("catch up with the metadata and the log", FOR_EVER, readiness, &catch_up).await?;
    }
    listening.await;
    lifecycle.spawn(placement::keep_repairing(cluster.clone()));
    lifecycle.spawn(features::enable_when_safe(cluster.clone(), upgrade_after));
    Ok(())
}
