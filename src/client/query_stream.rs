//! Many queries of one sketch, without a call for each.

use tonic::{Response, Status, Streaming};

use super::pipeline::{Pipeline, Pipelined, Requests};
use super::retry::Backoff;
use super::{Client, Error};
use crate::sketch::{Batch, Estimate, Period};
use crate::wire::{self, pb};

/// Answers batches in the order that they were sent, also through lost connections.
///
/// It holds each batch until it is answered, so receive as you send. After an error every call returns that error.
pub struct QueryStream {
    client: Client,
    name: String,
    period: Period,
    pipeline: Pipeline<pb::StreamQueryRequest>,
    failure: Option<Error>,
}

impl Pipelined for pb::StreamQueryRequest {
    type Reply = pb::StreamQueryResponse;

    async fn open(
        client: &Client,
        requests: Requests<Self>,
    ) -> Result<Response<Streaming<Self::Reply>>, Status> {
        client.stub().stream_query(requests).await
    }
}

impl Client {
    /// The fast way to query any number of keys. The default period is all that the sketch holds.
    pub fn query_stream(&self, name: &str, period: Period) -> Result<QueryStream, Error> {
        Ok(QueryStream {
            client: self.clone(),
            name: self.resource(name)?,
            period,
            pipeline: Pipeline::new(),
            failure: None,
        })
    }
}

impl QueryStream {
    /// Asks about up to 100,000 keys and 4 MiB, without waiting.
    pub fn send(&mut self, keys: Batch) {
        let query = wire::query_request(self.name.clone(), keys, self.period);
        self.pipeline.push(pb::StreamQueryRequest { query: Some(query) });
    }

    /// The answers to the next batch, or `None` if all are answered. It may be cancelled.
    pub async fn receive(&mut self) -> Result<Option<Vec<Estimate>>, Error> {
        let mut backoff = Backoff::new(self.client.retry_timeout);
        while self.failure.is_none() && self.pipeline.len() > 0 {
            match self.pipeline.next_reply(&self.client, true).await {
                Ok(reply) => {
                    return Ok(Some(
                        reply.and_then(|reply| reply.query?.estimates).unwrap_or_default().into(),
                    ));
                }
                Err(status) => self.failure = backoff.wait(status).await.err(),
            }
        }
        self.failure.clone().map_or(Ok(None), Err)
    }
}

impl std::fmt::Debug for QueryStream {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.debug_struct("QueryStream").field("name", &self.name).finish_non_exhaustive()
    }
}
