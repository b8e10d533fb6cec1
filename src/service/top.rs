//! Asking for the heaviest keys, once or whenever they change.

use std::hash::Hash;
use std::time::Duration;

use xxhash_rust::xxh3::Xxh3;

use super::call::{Context, Request, Route};
use super::outbox::{self, Replies};
use super::streams;
use crate::cluster::placement::Intent;
use crate::engine::reads;
use crate::error::{Error, Refusal};
use crate::resource::Name;
use crate::sketch::{Estimate, Top, TopQuery};

const DEFAULT_INTERVAL: Duration = Duration::from_secs(1);
const MIN_INTERVAL: Duration = Duration::from_millis(50);
const MAX_INTERVAL: Duration = Duration::from_secs(3600);

pub struct GetTop {
    pub name: Name,
    pub query: TopQuery,
}

impl Request for GetTop {
    type Reply = Top;
    const IS_READ: bool = true;

    async fn run(self, context: Context) -> Result<Top, Refusal> {
        match context.route(&self.name, Intent::Use).await? {
            Route::Here(sketch) => Ok(reads::top(context.engine(), &sketch, self.query).await?),
            Route::There(peer) => peer.top(&self.name, self.query).await,
        }
    }
}

/// The list is looked at after each interval, and sent if it differs from the last one sent. Nothing is queued for a
/// watcher that reads slowly. It just sees fewer lists.
pub struct WatchTop {
    pub name: Name,
    pub query: TopQuery,
    pub interval: Option<Duration>,
}

impl Request for WatchTop {
    type Reply = Replies<Top>;
    const IS_READ: bool = true;

    async fn run(self, context: Context) -> Result<Self::Reply, Refusal> {
        let Self { name, query, interval } = self;
        let interval = interval.unwrap_or(DEFAULT_INTERVAL);
        let sketch = match context.route(&name, Intent::Use).await? {
            Route::Here(sketch) => sketch,
            Route::There(peer) => {
                let lists = peer.watch_top(&name, query, interval).await?;
                return Ok(outbox::spawn(context, |context, outbox| async move {
                    streams::unless_interrupted(&context, outbox.send_each(lists)).await
                }));
            }
        };
        if !(MIN_INTERVAL..=MAX_INTERVAL).contains(&interval) {
            return Err(Error::Invalid {
                field: "interval",
                reason: "it must be from 50 ms to 1 hour".into(),
            }
            .into());
        }
        let stream = sketch.account.open_stream()?;
        let watcher = sketch.account.shares.watchers.acquire(1).ok_or(Error::Overloaded("watchers"))?;
        // A question that cannot be answered fails the call itself.
        let mut list = reads::top(context.engine(), &sketch, query).await?;
        Ok(outbox::spawn(context, move |context, outbox| async move {
            let (_stream, _watcher, mut last_sent) = (stream, watcher, None);
            loop {
                let fingerprint = Some(fingerprint(&list));
                if std::mem::replace(&mut last_sent, fingerprint) != fingerprint {
                    outbox.send(list).await?;
                }
                if let Ok(error) = tokio::time::timeout(interval, context.interrupted()).await {
                    return Err(error.into());
                }
                outbox.drained().await?;
                context.catch_up_again().await?;
                list = reads::top(context.engine(), &sketch, query).await?;
            }
        }))
    }
}

/// Keeping the last list itself could take megabytes for each watcher.
fn fingerprint(Top { keys, cutoff, total_weight }: &Top) -> u128 {
    let mut hasher = Xxh3::new();
    (cutoff, total_weight).hash(&mut hasher);
    for row in keys {
        let Estimate { estimate, lower, upper, degraded } = row.count;
        (&row.key, estimate, lower, upper, degraded).hash(&mut hasher);
    }
    hasher.digest128()
}
