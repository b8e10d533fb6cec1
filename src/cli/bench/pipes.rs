//! The ways to send batches to a sketch, through the public client. The comparison with Redis shares this.

use std::sync::Arc;

use anyhow::{Result, ensure};
use futures_util::future::BoxFuture;
use futures_util::stream::{FuturesOrdered, StreamExt};

use super::drive::{Load, Outcome, Pipe, drive};
use crate::client::{Client, InsertStream, QueryStream};
use crate::sketch::{Batch, Error, Period};

#[derive(Clone, Copy, PartialEq, clap::ValueEnum)]
pub enum Work {
    /// Inserts, on one stream for each client
    StreamInsert,
    /// Queries, likewise
    StreamQuery,
    /// Inserts, with a call for each batch
    Insert,
    /// Queries, likewise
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
    pub fn is_query(self) -> bool {
        matches!(self, Work::Query | Work::StreamQuery)
    }

    /// Each client should have a connection of its own.
    pub async fn offer(
        self,
        clients: &[Client],
        sketch: &str,
        batches: &Batches,
        load: Load,
    ) -> Result<Outcome> {
        let clients = clients.iter().map(|client| (client, batches.clone()));
        match self {
            Work::StreamInsert => {
                let open = |(client, batches): (&Client, _)| {
                    Ok(Inserting { stream: client.insert_stream(sketch)?, batches, received: 0 })
                };
                drive(clients.map(open).collect::<Result<_>>()?, load).await
            }
            Work::StreamQuery => {
                let open = |(client, batches): (&Client, _)| {
                    Ok(Querying { stream: client.query_stream(sketch, Period::default())?, batches })
                };
                drive(clients.map(open).collect::<Result<_>>()?, load).await
            }
            work => {
                let open = |(client, batches): (&Client, _)| Calling {
                    target: Arc::new((client.clone(), sketch.into(), batches)),
                    work,
                    calls: FuturesOrdered::new(),
                };
                drive(clients.map(open).collect(), load).await
            }
        }
    }
}

struct Querying {
    stream: QueryStream,
    batches: Batches,
}

impl Pipe for Querying {
    async fn send(&mut self, request: usize) -> Result<()> {
        self.stream.send(self.batches.get(request).clone());
        Ok(())
    }

    async fn receive(&mut self) -> Result<()> {
        let answers = self.stream.receive().await?.unwrap_or_default();
        ensure!(answers.len() == self.batches.keys_each(), "answers are missing");
        Ok(())
    }
}

struct Inserting {
    stream: InsertStream,
    batches: Batches,
    /// The keys that have been answered.
    received: u64,
}

impl Pipe for Inserting {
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
