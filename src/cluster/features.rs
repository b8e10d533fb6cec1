//! Enabling new stored features, once every server of the cluster can read them.
//!
//! Until then an upgraded server writes only what the older ones understand. Heartbeats show what each running server
//! can read, but not that an old one is only restarting. So features are enabled after a delay, during which every
//! server that was heard had them. The delay is also the operator's time to roll back.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::{Duration, Instant};

use super::Cluster;
use super::heads::Features;
use super::membership::{HEARTBEAT_INTERVAL, MAX_SILENCE};
use super::metadata::{Key, Write};
use crate::blocking::off_thread;
use crate::error::Error;
use crate::format::{FEATURES, Format};
use crate::resource::DEFAULT_TENANT;

/// Returns once all of this version's features are enabled. The server must have caught up with the metadata.
pub async fn enable_when_safe(cluster: Arc<Cluster>, upgrade_after: Duration) {
    // A new cluster has nothing to roll back, so it waits only to hear whether an old server has started too.
    cluster.is_new.store(is_empty(&cluster), Relaxed);
    let mut delay = if cluster.is_new.load(Relaxed) { upgrade_after.min(MAX_SILENCE) } else { upgrade_after };
    let mut safe_since = None;
    while !missing(&cluster).is_empty() {
        tokio::time::sleep(HEARTBEAT_INTERVAL).await;
        if !cluster.membership.all_have_our_features() {
            (safe_since, delay) = (None, upgrade_after);
        } else if !cluster.lifecycle.readiness.is_ready() || !hears_every_shard(&cluster) {
            safe_since = None;
        } else if safe_since.get_or_insert_with(Instant::now).elapsed() >= delay {
            let cluster = cluster.clone();
            if let Err(error) = off_thread(move || enable(&cluster)).await {
                tracing::debug!(%error, "could not enable new features");
                tokio::time::sleep(MAX_SILENCE).await;
            }
        }
    }
}

/// A new cluster enables its features within seconds, and its first callers should not be refused meanwhile.
pub async fn await_format_2(cluster: &Cluster) -> Result<(), Error> {
    let began = Instant::now();
    while cluster.metadata.format() == Format::V1 {
        if began.elapsed() > 2 * MAX_SILENCE || !cluster.membership.all_have_our_features() {
            return Err(Error::NotUpgraded);
        }
        tokio::time::sleep(HEARTBEAT_INTERVAL).await;
    }
    Ok(())
}

/// A sketch that is created while format 1 is written keeps that format's layout, which a new cluster should be spared.
pub async fn await_if_new(cluster: &Cluster) {
    if cluster.is_new.load(Relaxed) && await_format_2(cluster).await.is_err() {
        cluster.is_new.store(false, Relaxed);
    }
}

fn is_empty(cluster: &Cluster) -> bool {
    let has_tenants =
        cluster.registry.accounts.after("", 2).iter().any(|account| account.tenant != DEFAULT_TENANT);
    let cache = cluster.metadata.cache.read();
    !has_tenants && cache.placements.is_empty() && cache.model_files.is_empty() && cache.snapshots.is_empty()
}

/// The servers of a shard that is down may be old ones.
fn hears_every_shard(cluster: &Cluster) -> bool {
    let live = cluster.membership.live_shards();
    cluster.metadata.cache.read().shards_in_use().iter().all(|shard| live.contains_key(shard))
}

fn missing(cluster: &Cluster) -> Vec<String> {
    let cache = cluster.metadata.cache.read();
    Features::of_this_version().names.into_iter().filter(|name| !cache.features.contains(name)).collect()
}

fn enable(cluster: &Cluster) -> Result<(), Error> {
    let written = cluster.metadata.transact(&Key::Features, || {
        let added = missing(cluster);
        let names = [&cluster.metadata.cache.read().features[..], &added].concat();
        Ok((!added.is_empty()).then(|| Write::features(Features { names })))
    })?;
    if written.is_some() {
        tracing::info!(
            features = FEATURES.join(", "),
            "enabled new features, which older servers cannot read"
        );
    }
    Ok(())
}
