//! Ways in which a tenant can try to take the whole server, all within its quotas.

use std::cell::Cell;
use std::time::Duration;

use anyhow::Result;
use futures_util::future::join_all;
use futures_util::{StreamExt, TryStreamExt, stream};
use oftener::client::{Client, NewSketch};
use oftener::sketch::{Batch, Kind, Settings, TopQuery};
use rand::rngs::SmallRng;
use rand::{RngExt, SeedableRng};
use tokio::io::AsyncReadExt;
use tokio::time::sleep;

/// A greedy caller that is refused tries again this soon.
const RETRY_DELAY: Duration = Duration::from_millis(100);

#[derive(Clone, Copy, PartialEq)]
pub enum Greed {
    UnreadWatches,
    ManyMerges,
    IdleStreams,
    /// These three have the size of their sketch in MiB.
    SlowExports(u64),
    LargeMerges(u64),
    LargeProducts(u64),
    ShortLivedSketches,
    TinySketches(usize),
    Connections,
}

/// One greedy tenant. It does not retry by itself, so that its refusals are counted.
pub struct Tenant {
    pub address: String,
    pub name: String,
    pub token: String,
    pub done: Cell<u64>,
    pub refused: Cell<u64>,
}

fn random_keys(seed: u64, len: usize, bytes: usize) -> Batch {
    let mut rng = SmallRng::seed_from_u64(seed);
    Batch::from_keys((0..len).map(|_| (&mut rng).random_iter().take(bytes).collect::<Vec<u8>>())).unwrap()
}

impl Tenant {
    pub async fn connect(&self) -> Result<Client> {
        let client = Client::connect(&self.address).await?;
        Ok(client.with_tenant(&self.name)?.with_token(&self.token)?.with_patience(Duration::ZERO))
    }

    /// Counts the outcome, and pauses after a refusal.
    async fn tally<T, E>(&self, call: impl Future<Output = Result<T, E>>) -> Option<T> {
        let outcome = call.await.ok();
        let counter = if outcome.is_some() { &self.done } else { &self.refused };
        counter.set(counter.get() + 1);
        if outcome.is_none() {
            sleep(RETRY_DELAY).await;
        }
        outcome
    }

    pub async fn prepare(&self, greed: Greed) -> Result<()> {
        let client = self.connect().await?;
        let filled = async |name: &str, settings: Settings, keys: usize, bytes: usize| {
            client.create(name, settings).await?;
            for seed in 0..keys.div_ceil(10_000) {
                client.insert(name, &random_keys(seed as u64, keys.min(10_000), bytes)).await?;
            }
            anyhow::Ok(())
        };
        match greed {
            Greed::UnreadWatches => {
                filled("a", Settings::default().memory(5 << 20).top_k(10_000).key_bytes(270), 10_000, 260)
                    .await?;
            }
            Greed::ManyMerges => {
                for source in 0..200 {
                    filled(&format!("s{source}"), Settings::default().memory(64 << 10), 10_000, 8).await?;
                }
            }
            // Enough keys to touch every page.
            Greed::SlowExports(mib) | Greed::LargeMerges(mib) | Greed::LargeProducts(mib) => {
                let kind = if greed == Greed::LargeProducts(mib) { Kind::Cms } else { Kind::Compact };
                filled("a", Settings::default().kind(kind).memory(mib << 20), 2_000 * mib as usize, 8)
                    .await?;
            }
            _ => filled("a", Settings::default().memory(64 << 10), 1, 8).await?,
        }
        Ok(())
    }

    /// Goes on until it is dropped.
    pub async fn indulge(&self, greed: Greed) -> Result<()> {
        let client = self.connect().await?;
        match greed {
            Greed::UnreadWatches => self.leave_watches_unread(&client).await,
            Greed::ManyMerges => {
                let names: Vec<_> = (0..200).map(|source| format!("s{source}")).collect();
                let sources: Vec<_> = names.iter().map(|name| (name.as_str(), 1)).collect();
                // A connection carries 512 calls at most.
                let clients = [client, self.connect().await?];
                let merge = async |number: usize| loop {
                    self.tally(clients[number % 2].merge(&format!("d{}", number % 100), &sources)).await;
                };
                join_all((0..600).map(merge)).await;
                Ok(())
            }
            Greed::IdleStreams => {
                let mut held = Vec::new();
                for _ in 0..40 {
                    let mut stream = self.connect().await?.insert_stream("a")?;
                    let batch = Batch::from_keys([[7; 65_000].as_slice(); 60])?;
                    self.tally(async { stream.send(batch).await.and(stream.flush().await) }).await;
                    held.push(stream);
                }
                std::future::pending().await
            }
            Greed::SlowExports(_) => {
                let exports = join_all([(); 4].map(|()| self.export_slowly()));
                tokio::join!(self.insert(&client, 1_000), exports).0
            }
            Greed::LargeMerges(_) => loop {
                self.tally(client.merge("sum", &[("a", 1)])).await;
            },
            Greed::LargeProducts(_) => {
                let multiplying = async {
                    loop {
                        self.tally(client.inner_product("a", "a")).await;
                    }
                };
                tokio::select! { inserted = self.insert(&client, 100) => inserted, never = multiplying => never }
            }
            Greed::ShortLivedSketches => {
                self.create(&client, usize::MAX, Some(Duration::from_millis(50))).await
            }
            Greed::TinySketches(count) => {
                self.create(&client, count, None).await?;
                std::future::pending().await
            }
            Greed::Connections => self.hold_connections().await,
        }
    }

    /// Each watch has its first list read, which opens it.
    async fn leave_watches_unread(&self, client: &Client) -> Result<()> {
        let watch = async |_| {
            let mut watch =
                self.connect().await?.watch_top("a", TopQuery::default(), Duration::from_millis(50))?;
            self.tally(watch.changed()).await;
            std::future::pending::<Result<()>>().await
        };
        let changing = async {
            let keys = random_keys(0, 10, 260);
            loop {
                self.tally(client.insert("a", &keys)).await;
                sleep(Duration::from_millis(50)).await;
            }
        };
        tokio::select! { _ = join_all((0..100).map(watch)) => Ok(()), never = changing => never }
    }

    /// At 1 MB a second.
    async fn export_slowly(&self) -> Result<()> {
        loop {
            let (client, (mut writer, mut reader)) = (self.connect().await?, tokio::io::duplex(64 << 10));
            let reading = async {
                while reader.read_exact(&mut [0; 10_000]).await.is_ok() {
                    sleep(Duration::from_millis(10)).await;
                }
            };
            tokio::select! { _ = self.tally(client.export("a", &mut writer)) => {}, () = reading => {} }
        }
    }

    /// Random keys, in up to this many batches of 1,000 a second.
    async fn insert(&self, client: &Client, batches_per_second: u32) -> Result<()> {
        let (mut ticks, mut rng) =
            (tokio::time::interval(Duration::from_secs(1) / batches_per_second), SmallRng::seed_from_u64(1));
        loop {
            ticks.tick().await;
            self.tally(client.insert("a", &Batch::from_keys((0..1_000).map(|_| rng.random::<[u8; 8]>()))?))
                .await;
        }
    }

    async fn create(&self, client: &Client, count: usize, ttl: Option<Duration>) -> Result<()> {
        let create = async |number| {
            let mut new = NewSketch::from(Settings::default().memory(1 << 10).top_k(0));
            new.ttl = ttl;
            self.tally(client.create(&format!("t{number}"), new)).await;
        };
        stream::iter(0..count).for_each_concurrent(32, create).await;
        Ok(())
    }

    /// Half of them have made a call, and half have sent nothing.
    async fn hold_connections(&self) -> Result<()> {
        let open = async |_| {
            let (client, silent) =
                (self.connect().await?, tokio::net::TcpStream::connect(&self.address).await?);
            self.tally(client.describe("a")).await;
            anyhow::Ok((client, silent))
        };
        let _held: Vec<_> = stream::iter(0..2_048).map(open).buffered(8).try_collect().await?;
        std::future::pending().await
    }
}
