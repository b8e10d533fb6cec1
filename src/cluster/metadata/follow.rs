//! Reading the metadata store as it changes, and putting its values into effect on this server.

use std::collections::BTreeMap;
use std::io::{self, Read};
use std::sync::Arc;
use std::time::SystemTime;

use tokio::time::sleep;

use super::Metadata;
use super::cache::Placed;
use super::key::{Key, TOMBSTONE_LIFETIME, Update};
use crate::blocking::off_thread;
use crate::cluster::follower::{LAG_DELAY, RETRY_DELAY};
use crate::cluster::heads::Value;
use crate::engine::Registry;
use crate::nats::Position;
use crate::resource::Name;
use crate::state::{Resource, State};

/// After this many failures, a model whose file is lost counts as damaged, so that it does not hold up all else.
const MAX_FETCH_FAILURES: u32 = 3;

/// What has been read, and is not in effect yet.
#[derive(Default)]
struct Reading {
    position: Position,
    updates: BTreeMap<Key, Update>,
    /// Whether it took more than one page, each of which may have come from another NATS server.
    is_in_pages: bool,
    /// The whole bucket is read at first, and after so long a break that tombstones may have expired.
    is_whole: bool,
    failures: u32,
    last_in_effect: Option<SystemTime>,
}

/// Returns only once the server has halted.
pub async fn follow(metadata: Arc<Metadata>, registry: Arc<Registry>) {
    let mut reading = Reading::default();
    while metadata.lifecycle.check_running().is_ok() {
        match advance(&metadata, &registry, &mut reading).await {
            Ok(has_read) => metadata.follower.rest(has_read).await,
            Err(error) => {
                tracing::debug!(%error, "could not read the metadata store");
                sleep(RETRY_DELAY).await;
            }
        }
    }
}

/// Returns whether there was anything new.
async fn advance(
    metadata: &Arc<Metadata>,
    registry: &Arc<Registry>,
    reading: &mut Reading,
) -> io::Result<bool> {
    let is_recent = |time: SystemTime| time.elapsed().is_ok_and(|age| age < TOMBSTONE_LIFETIME / 2);
    if !reading.is_whole && !reading.last_in_effect.is_some_and(is_recent) {
        *reading = Reading { is_whole: true, ..Reading::default() };
    }
    let before = metadata.follower.applied();
    read_to_end(metadata, reading).await?;
    if reading.position < before {
        return Err(io::Error::other("the NATS server that answered is behind"));
    }
    if !reading.updates.is_empty() || reading.is_whole {
        let installer = Installer {
            metadata: metadata.clone(),
            registry: registry.clone(),
            is_last_try: reading.failures >= MAX_FETCH_FAILURES,
        };
        let (updates, is_whole) = (reading.updates.clone(), reading.is_whole);
        reading.failures += 1;
        off_thread(move || installer.install_all(&updates, is_whole)).await?;
    }
    *reading =
        Reading { position: reading.position, last_in_effect: Some(SystemTime::now()), ..Reading::default() };
    metadata.follower.set_applied(reading.position);
    Ok(reading.position > before)
}

/// The bucket keeps only each key's last value. If a value was overwritten before it could be read, only the later
/// one makes up for it. So this reads until one NATS server has given all that it has, and is known to be up to date.
async fn read_to_end(metadata: &Metadata, reading: &mut Reading) -> io::Result<()> {
    let (bucket, mut end) = (&metadata.follower.stream, None);
    loop {
        let page = bucket.read(reading.position + 1).await?;
        for message in page.messages {
            reading.position = message.position;
            let update = Update::read(&message).inspect_err(|error| {
                metadata.lifecycle.halt(format!(
                    "value {} of the metadata store cannot be read: {error}",
                    message.position
                ));
            })?;
            reading.updates.extend(update.map(|update| (update.key.clone(), update)));
        }
        match (page.is_last, end) {
            (false, _) => (reading.is_in_pages, end) = (true, None),
            (true, None) if reading.is_in_pages => end = Some(bucket.barrier().await?.position),
            (true, Some(end)) if reading.position < end => sleep(LAG_DELAY).await,
            (true, _) => return Ok(()),
        }
    }
}

/// Puts values into the cache or the registry, and counts them against their tenants' quotas. That is what makes
/// quotas span shards.
struct Installer {
    metadata: Arc<Metadata>,
    registry: Arc<Registry>,
    is_last_try: bool,
}

impl Installer {
    /// With `is_whole`, whatever is not among the updates has been deleted.
    fn install_all(&self, updates: &BTreeMap<Key, Update>, is_whole: bool) -> io::Result<()> {
        updates.values().cloned().try_for_each(|update| self.install(update))?;
        if !is_whole {
            return Ok(());
        }
        let is_gone = |name: &Name| !updates.contains_key(&Key::Named(name.clone()));
        for slot in self.registry.slots().iter().filter(|slot| !slot.name.is_sketch() && is_gone(&slot.name))
        {
            self.clear(&slot.name, None);
            self.metadata.cache.write().model_files.remove(&slot.name);
        }
        let gone: Vec<_> =
            self.metadata.cache.read().placements.keys().filter(|name| is_gone(name)).cloned().collect();
        gone.iter().for_each(|name| self.place(name, None));
        Ok(())
    }

    fn install(&self, Update { key, value, revision, time }: Update) -> io::Result<()> {
        let cache = &self.metadata.cache;
        match (key, value) {
            (Key::Named(name), Value::Placement(placement)) => {
                self.place(&name, Some(Placed { placement, revision, time }))
            }
            (Key::Named(name), Value::Inline(snapshot)) => {
                if let Err(error) = self.restore(&name, revision, &mut &snapshot[..]) {
                    self.metadata
                        .lifecycle
                        .halt(format!("the metadata store's value for {name} cannot be read: {error}"));
                }
                cache.write().model_files.remove(&name);
            }
            (Key::Named(name), Value::File(file)) => self.fetch_model(name, file)?,
            (_, Value::Snapshots(snapshots)) => {
                drop(cache.write().snapshots.insert(snapshots.shard, snapshots))
            }
            (_, Value::Features(features)) => cache.write().features = features.names,
            (Key::Snapshots(_) | Key::Features, _) => unreachable!("a key is made from its value"),
        }
        Ok(())
    }

    fn place(&self, name: &Name, placed: Option<Placed>) {
        let bytes = placed.as_ref().and_then(|placed| Some(placed.placement.reservation.as_ref()?.bytes));
        self.registry.accounts.of(name.tenant()).charge_anyway(name, bytes);
        self.metadata.cache.write().set_placement(name, placed);
    }

    fn restore(&self, name: &Name, revision: Position, snapshot: &mut dyn Read) -> io::Result<()> {
        let slot = self.registry.slot_or_new(name);
        self.registry.restore(&slot, revision, snapshot)?;
        let bytes = slot.state.lock().resource.as_ref().and_then(Resource::quota_bytes);
        slot.account.charge_anyway(name, bytes);
        Ok(())
    }

    fn clear(&self, name: &Name, damage: Option<String>) {
        let slot = self.registry.slot_or_new(name);
        self.registry.replace(&slot, State { damage, ..State::default() });
        slot.account.set_charge(name, None);
    }

    fn fetch_model(&self, name: Name, file: String) -> io::Result<()> {
        if self.metadata.cache.read().model_files.get(&name) == Some(&file) {
            return Ok(());
        }
        let is_lost =
            |error: &io::Error| matches!(error.kind(), io::ErrorKind::NotFound | io::ErrorKind::InvalidData);
        match self.metadata.files.get(&file).and_then(|mut snapshot| self.restore(&name, 0, &mut snapshot)) {
            Err(error) if self.is_last_try && is_lost(&error) => {
                tracing::error!("DATA_LOSS: {name} is not served, because its file is damaged ({error})");
                self.clear(&name, Some(format!("its file in the object store is damaged ({error})")));
            }
            fetched => fetched?,
        }
        self.metadata.cache.write().model_files.insert(name, file);
        Ok(())
    }
}
