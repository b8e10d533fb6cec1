//! Which servers there are. Each sends a heartbeat several times a second, with what its tenants are using.
//!
//! Heartbeats may be lost, so nothing that must be exact rests on them.

use std::collections::{BTreeMap, HashMap};
use std::sync::Arc;
use std::time::{Duration, Instant};

use futures_util::StreamExt;
use parking_lot::Mutex;

use super::heads::{self, Features};
use super::readiness::Readiness;
use super::v1::Heartbeat;
use crate::budget::Permit;
use crate::engine::Registry;
use crate::format::{self, FEATURES, Format};
use crate::nats::Nats;
use crate::resource::Shard;

pub const HEARTBEAT_INTERVAL: Duration = Duration::from_millis(100);
/// A server that has been silent for this long counts as gone.
pub const MAX_SILENCE: Duration = Duration::from_secs(3);
/// This keeps a heartbeat within one message.
const MAX_TENANTS_IN_HEARTBEAT: usize = 2000;

pub struct Membership {
    shard: Shard,
    registry: Arc<Registry>,
    /// The other servers, by the random ids that they chose when they started.
    others: Mutex<HashMap<u64, Member>>,
}

struct Member {
    shard: Shard,
    max_memory: u64,
    /// The features that it can read. Release 0.1.0 has none.
    features: Vec<String>,
    heard: Instant,
    /// Its open streams count against their tenants' quotas here too.
    _streams: Vec<Permit>,
}

impl Membership {
    pub fn new(shard: Shard, registry: Arc<Registry>) -> Arc<Self> {
        Arc::new(Self { shard, registry, others: Mutex::default() })
    }

    /// How many servers there are, with this one.
    pub fn servers(&self) -> u64 {
        self.others.lock().len() as u64 + 1
    }

    /// The shards that have a server, each with the least memory that any of its servers allows.
    pub fn live_shards(&self) -> BTreeMap<Shard, u64> {
        let mut shards = BTreeMap::from([(self.shard, self.registry.accounts.memory.limit())]);
        for &Member { shard, max_memory, .. } in self.others.lock().values() {
            shards.entry(shard).and_modify(|least| *least = max_memory.min(*least)).or_insert(max_memory);
        }
        shards
    }

    /// Whether every server that is heard can read all the features that this one can.
    pub fn all_have_our_features(&self) -> bool {
        let has_all =
            |member: &Member| FEATURES.iter().all(|ours| member.features.iter().any(|theirs| theirs == ours));
        self.others.lock().values().all(has_all)
    }

    /// Sends heartbeats while this server is ready, and listens to the others'. Never returns.
    pub async fn exchange_heartbeats(self: Arc<Self>, nats: Nats, readiness: Readiness) {
        let (server, mut ticks) = (rand::random(), tokio::time::interval(HEARTBEAT_INTERVAL));
        ticks.set_missed_tick_behavior(tokio::time::MissedTickBehavior::Delay);
        let sending = async {
            let mut obstacles = readiness.subscribe();
            loop {
                tokio::select! { _ = ticks.tick() => {}, _ = obstacles.changed() => {} }
                self.others.lock().retain(|_, member| member.heard.elapsed() < MAX_SILENCE);
                if readiness.is_ready() {
                    nats.send_heartbeat(self.heartbeat(server).into()).await;
                }
            }
        };
        let listening = async {
            loop {
                if let Ok(heartbeats) = nats.heartbeats().await {
                    heartbeats.for_each(async |bytes| _ = self.hear(&bytes)).await;
                }
                tokio::time::sleep(HEARTBEAT_INTERVAL).await;
            }
        };
        tokio::join!(sending, listening);
    }

    /// It begins as in format 1, so that servers of every version hear each other.
    fn heartbeat(&self, server: u64) -> Vec<u8> {
        let accounts = &self.registry.accounts;
        let uses = accounts.after("", usize::MAX).into_iter().filter_map(|account| {
            let (keys, streams) = account.take_own_use();
            (keys > 0 || streams > 0).then(|| (account.tenant.clone(), keys, streams))
        });
        let uses = uses.take(MAX_TENANTS_IN_HEARTBEAT).collect();
        let heartbeat = Heartbeat { server, shard: self.shard, max_memory: accounts.memory.limit(), uses };
        let mut bytes =
            postcard::to_extend(&heartbeat, vec![Format::V1 as u8]).expect("plain data always encodes");
        format::write(Features::of_this_version(), &mut bytes);
        bytes
    }

    /// `None` if the heartbeat cannot be read.
    fn hear(&self, mut bytes: &[u8]) -> Option<()> {
        heads::take_format(&mut bytes).ok()?;
        let (Heartbeat { server, shard, max_memory, uses }, mut rest) =
            postcard::take_from_bytes(bytes).ok()?;
        let features = format::read::<Features>(&mut rest).unwrap_or_default().names;
        let mut others = self.others.lock();
        // The former report goes first, or else the server's streams would count twice for a moment.
        others.remove(&server);
        let add = |(tenant, keys, streams): (String, _, _)| {
            Some(self.registry.accounts.existing(&tenant)?.add_use(keys, streams))
        };
        let _streams = uses.into_iter().filter_map(add).collect();
        others.insert(server, Member { shard, max_memory, features, heard: Instant::now(), _streams });
        Some(())
    }
}
