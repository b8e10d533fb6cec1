//! The ways to send batches to a sketch, through the public client. The comparison with Redis shares this.

use std::sync::Arc;

use anyhow::{Result, ensure};
use futures_util::future::BoxFuture;
use futures_util::stream::{FuturesOrdered, StreamExt};

use super::drive::{Load, Outcome, Pipe, drive};
use crate::client::{Client, InsertStream};
use crate::sketch::{Batch, Error};

#[derive(Clone, Copy, PartialEq, clap::ValueEnum)]
pub enum Work {
    /// Inserts, on one stream for each client
    Stream,
    /// Inserts, with a call for each batch
    Insert,
    /// Queries, with a call for each batch
    Query,
}

/// Batches of one length, which are sent over and over.
#[derive(Clone)]
pub struct Batches(Arc<[Batch]>);

impl Batches {
    /// The last batch is filled up from the first keys. There must be a key.
    pub fn new<'a>(keys: impl Iterator<Item = &'a [u8]> + Clone, keys_each: usize) -> Result<Self, Error> {
        let (len, mut keys) = (keys.clone().count().div_ceil(keys_each), keys.cycle());
        (0..len).map(|_| Batch::from_keys(keys.by_ref().take(keys_each))).collect::<Result<_, _>>().map(Self)
    }

    pub fn all(&self) -> &[Batch] {
        &self.0
    }

    pub fn keys_each(&self) -> usize {
        self.0[0].len()
    }

    fn get(&self, request: usize) -> &Batch {
        &self.0[request % self.0.len()]
    }
}

impl Work {
    /// Each client should have a connection of its own.
    pub async fn offer(
        self,
        clients: &[Client],
        sketch: &str,
        batches: &Batches,
        load: Load,
    ) -> Result<Outcome> {
        if self == Work::Stream {
            let open = |client: &Client| {
                Ok(Streaming { stream: client.insert_stream(sketch)?, batches: batches.clone(), received: 0 })
            };
            return drive(clients.iter().map(open).collect::<Result<_>>()?, load).await;
        }
        let open = |client: &Client| Calling {
            target: Arc::new((client.clone(), sketch.into(), batches.clone())),
            work: self,
            calls: FuturesOrdered::new(),
        };
        drive(clients.iter().map(open).collect(), load).await
    }
}

struct Streaming {
    stream: InsertStream,
    batches: Batches,
    /// In keys.
    received: u64,
}

impl Pipe for Streaming {
    async fn send(&mut self, request: usize) -> Result<()> {
        Ok(self.stream.send(self.batches.get(request).clone()).await?)
    }

    async fn receive(&mut self) -> Result<()> {
        let awaited = self.received + self.batches.keys_each() as u64;
        self.stream.wait_for(awaited).await?;
        self.received = awaited;
        Ok(())
    }
}

struct Calling {
    target: Arc<(Client, String, Batches)>,
    work: Work,
    calls: FuturesOrdered<BoxFuture<'static, Result<()>>>,
}

impl Pipe for Calling {
    async fn send(&mut self, request: usize) -> Result<()> {
        let (target, work) = (self.target.clone(), self.work);
        self.calls.push_back(Box::pin(async move {
            let (client, sketch, batches) = &*target;
            let batch = batches.get(request);
            match work {
                Work::Query => {
                    ensure!(client.query(sketch, batch).await?.len() == batch.len(), "answers are missing")
                }
                _ => drop(client.insert(sketch, batch).await?),
            }
            Ok(())
        }));
        Ok(())
    }

    async fn receive(&mut self) -> Result<()> {
        self.calls.next().await.unwrap_or(Ok(()))
    }
}
