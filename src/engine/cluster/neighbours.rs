//! What servers tell each other several times a second: that they are there, and what tenants use of them.
//!
//! Nothing that must be exact rests on it.

use std::collections::{BTreeMap, HashMap};
use std::sync::Arc;
use std::time::{Duration, Instant};

use futures_util::StreamExt;
use serde::{Deserialize, Serialize};

use super::Cluster;
use super::entry::{self, VERSION};
use crate::engine::{Engine, Error, Reservation};
use crate::resource::{Name, Shard};

pub const INTERVAL: Duration = Duration::from_millis(100);
const SILENCE: Duration = Duration::from_secs(3);
/// So that the news fits a message.
const MAX_TENANTS_IN_NEWS: usize = 2000;

#[derive(Serialize, Deserialize)]
struct News {
    server: u64,
    shard: Shard,
    max_memory: u64,
    /// Each tenant's keys since the last news, and its open streams. Only those with such quotas are there.
    uses: Vec<(String, u64, u64)>,
}

/// What a call wants of a sketch.
#[derive(Clone, Copy)]
pub enum Intent {
    Use,
    /// If it is missing; perhaps on this shard.
    Create(Option<Shard>),
}

#[derive(Default)]
pub struct Neighbours(HashMap<u64, Neighbour>);

impl Neighbours {
    pub fn len(&self) -> usize {
        self.0.len()
    }
}

struct Neighbour {
    shard: Shard,
    max_memory: u64,
    heard: Instant,
    _streams: Vec<Reservation>,
}

impl Cluster {
    /// Never returns.
    pub(super) async fn exchange_news(self: Arc<Self>, engine: Arc<Engine>) {
        let (server, mut ticks) = (rand::random(), tokio::time::interval(INTERVAL));
        ticks.set_missed_tick_behavior(tokio::time::MissedTickBehavior::Delay);
        let telling = async {
            let mut readiness = self.readiness.subscribe();
            loop {
                tokio::select! { _ = ticks.tick() => {}, _ = readiness.changed() => {} }
                self.neighbours.lock().0.retain(|_, neighbour| neighbour.heard.elapsed() < SILENCE);
                if self.readiness.is_ready() {
                    self.nats.send_heartbeat(self.news(&engine, server).into()).await;
                }
            }
        };
        let listening = async {
            loop {
                if let Ok(announcements) = self.nats.heartbeats().await {
                    announcements.for_each(async |bytes| drop(self.hear(&engine, &bytes))).await;
                }
                tokio::time::sleep(INTERVAL).await;
            }
        };
        tokio::join!(telling, listening);
    }

    fn news(&self, engine: &Engine, server: u64) -> Vec<u8> {
        let uses = engine.accounts.after("", usize::MAX).into_iter().filter_map(|(tenant, account)| {
            Some(account.take_own_use())
                .filter(|&used| used != (0, 0))
                .map(|(keys, streams)| (tenant, keys, streams))
        });
        let uses = uses.take(MAX_TENANTS_IN_NEWS).collect();
        let news = News { server, shard: self.shard, max_memory: engine.accounts.memory.limit(), uses };
        postcard::to_extend(&news, vec![VERSION]).expect("plain data always encodes")
    }

    fn hear(&self, engine: &Engine, bytes: &[u8]) -> Option<Neighbour> {
        let News { server, shard, max_memory, uses } =
            postcard::from_bytes(entry::versioned(bytes).ok()?).ok()?;
        let mut neighbours = self.neighbours.lock();
        // First, or else its streams would count twice for a moment.
        neighbours.0.remove(&server);
        let add = |(tenant, keys, streams): (String, _, _)| {
            Some(engine.accounts.existing(&tenant)?.add_use(keys, streams))
        };
        let _streams = uses.into_iter().filter_map(add).collect();
        neighbours.0.insert(server, Neighbour { shard, max_memory, heard: Instant::now(), _streams })
    }

    /// The shards that have a server, each with the least memory that any of its servers allows.
    fn live_shards(&self, engine: &Engine) -> BTreeMap<Shard, u64> {
        let mut shards = BTreeMap::from([(self.shard, engine.accounts.memory.limit())]);
        for &Neighbour { shard, max_memory, .. } in self.neighbours.lock().0.values() {
            shards.entry(shard).and_modify(|least| *least = max_memory.min(*least)).or_insert(max_memory);
        }
        shards
    }

    /// Where a call about this sketch belongs.
    pub fn shard_for(&self, engine: &Engine, name: &Name, intent: Intent) -> Result<Shard, Error> {
        Ok(match (self.place_of(name), intent) {
            (None | Some((_, false)), Intent::Create(Some(shard))) => {
                let is_known =
                    self.live_shards(engine).contains_key(&shard) || self.other_shards().contains(&shard);
                let reason = format!("no server was started with --shard {shard}");
                is_known.then_some(shard).ok_or(Error::Invalid { field: "shard", reason })?
            }
            (Some((shard, _)), _) => shard,
            (None, Intent::Create(None)) => self.roomiest_shard(engine),
            (None, Intent::Use) => self.shard,
        })
    }

    fn roomiest_shard(&self, engine: &Engine) -> Shard {
        let (shards, directory) = (self.live_shards(engine), self.directory.read());
        let lack = |(shard, limit): &(Shard, u64)| {
            i128::from(directory.claimed.get(shard).copied().unwrap_or(0)) - i128::from(*limit)
        };
        shards.into_iter().min_by_key(lack).map_or(self.shard, |(shard, _)| shard)
    }
}
