//! The metadata store: a key-value bucket with the tenants, the models, and where each sketch and snapshot is.
//!
//! All keys of a tenant share one revision. So a check that spans shards, such as that of a quota, still holds when
//! the value that it allowed is written.

mod cache;
mod follow;
mod key;

use std::sync::Arc;

use parking_lot::RwLock;

pub use cache::Cache;
pub use follow::follow;
pub use key::{Key, Write};

use super::follower::{APPLY_TIMEOUT, Follower};
use super::lifecycle::Lifecycle;
use super::retry::{CONTENDED, from_nats, while_contended};
use crate::error::Error;
use crate::format::Format;
use crate::nats::{Files, Position, Stream};

pub struct Metadata {
    pub follower: Arc<Follower>,
    /// The object store, for what is too large for a value.
    pub files: Files,
    pub cache: RwLock<Cache>,
    lifecycle: Arc<Lifecycle>,
}

impl Metadata {
    pub fn new(bucket: Stream, files: Files, lifecycle: Arc<Lifecycle>) -> Arc<Self> {
        Arc::new(Self {
            follower: Follower::new(bucket, 0, lifecycle.clone()),
            files,
            cache: RwLock::default(),
            lifecycle,
        })
    }

    /// The format to write anything in that other servers read.
    pub fn format(&self) -> Format {
        self.cache.read().format()
    }

    /// Writes what `decide` makes of the metadata as it stands, and blocks until that is in effect here. `decide` runs
    /// again if another server wrote first. Returns the key's new revision, if anything was written.
    pub fn transact(
        &self,
        key: &Key,
        mut decide: impl FnMut() -> Result<Option<Write>, Error>,
    ) -> Result<Option<Position>, Error> {
        let (bucket, lifecycle) = (&self.follower.stream, &self.lifecycle);
        let reach = |revision| lifecycle.block_on(self.follower.reach(revision, APPLY_TIMEOUT));
        while_contended(|| {
            let revision = lifecycle.block_on(async { key.revision(bucket).await.map_err(from_nats) })?;
            reach(revision)?;
            let Some(write) = decide()? else { return Ok(None) };
            let format = if *key == Key::Features { Format::V2 } else { self.format() };
            let written = lifecycle
                .block_on(async { key.put(bucket, format, revision, write).await.map_err(from_nats) })?;
            reach(written.ok_or(CONTENDED)?)?;
            Ok(written)
        })
    }
}
