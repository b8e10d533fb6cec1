//! What tenants share, beside the memory of their sketches. The server has one set of pools, and each tenant a fair
//! part of each. `docs/sharing.md` describes them for users.

use super::workers::Workers;
use crate::budget::Budget;

/// The pools together have this much, and half of `--max-memory` more.
const FIXED_BYTES: u64 = 112 << 20;
/// Beyond this `--max-memory`, larger pools would serve no purpose.
const MAX_SCALING_BYTES: u64 = 4 << 30;
/// The program's code, its threads, the default cache of scores, and a checkpoint's buffers.
const PROGRAM_BYTES: u64 = 48 << 20;

/// The size of each pool, in bytes.
#[derive(Clone, Copy)]
pub struct PoolSizes {
    pub connections: u64,
    requests: u64,
    unread: u64,
    queued: u64,
    replies: u64,
    dedup: u64,
    old_counters: u64,
}

impl PoolSizes {
    pub fn new(max_memory: u64) -> Self {
        let unit = (FIXED_BYTES + max_memory.min(MAX_SCALING_BYTES) / 2) / 36;
        let [connections, requests, unread, queued, replies, dedup] =
            [8, 8, 3, 6, 5, 6].map(|units| units * unit);
        Self { connections, requests, unread, queued, replies, dedup, old_counters: max_memory.max(16 << 20) }
    }
}

/// The most resident memory of a server with this `--max-memory`.
pub fn max_resident_bytes(max_memory: u64) -> u64 {
    let pools = FIXED_BYTES + max_memory.min(MAX_SCALING_BYTES) / 2;
    max_memory.saturating_mul(2).saturating_add(pools + PROGRAM_BYTES)
}

pub struct Shares {
    /// Open calls, and the messages that they are receiving or working on.
    pub requests: Budget,
    /// Calls that manage tenants and tokens, when `requests` has no room for them.
    pub reserve: Budget,
    /// Bytes that were read from a socket ahead of the calls that they are for.
    pub unread: Budget,
    /// Writes that wait in write queues, with their log records.
    pub queued: Budget,
    /// Replies that are being made, or that their callers have yet to read.
    pub replies: Budget,
    /// Remembered request ids, and the names of deleted sketches that still have some.
    pub dedup: Budget,
    /// The former values of counters that changed while an export, a backup or a checkpoint had yet to read them.
    /// These cannot be refused, so a download that keeps too many moves to disk instead.
    pub old_counters: Budget,
    /// The numbers of models on trial and sketches being laid out; of exports and backups; and of watches.
    pub preparations: Budget,
    pub downloads: Budget,
    pub watchers: Budget,
    pub workers: Workers,
}

impl Shares {
    pub(super) fn of_server(sizes: PoolSizes) -> Self {
        Self {
            requests: Budget::new(sizes.requests),
            reserve: Budget::new(2 << 20),
            unread: Budget::new(sizes.unread),
            queued: Budget::new(sizes.queued),
            replies: Budget::new(sizes.replies),
            dedup: Budget::new(sizes.dedup),
            old_counters: Budget::new(sizes.old_counters),
            preparations: Budget::new(16),
            downloads: Budget::new(16),
            watchers: Budget::new(512),
            workers: Workers::new(),
        }
    }

    pub(super) fn for_tenant(&self) -> Self {
        Self {
            requests: self.requests.fair_part(),
            reserve: self.reserve.fair_part(),
            unread: self.unread.fair_part(),
            queued: self.queued.fair_part(),
            replies: self.replies.fair_part(),
            dedup: self.dedup.fair_part(),
            old_counters: self.old_counters.fair_part(),
            preparations: self.preparations.fair_part(),
            downloads: self.downloads.fair_part(),
            watchers: self.watchers.fair_part(),
            workers: self.workers.for_tenant(),
        }
    }

    /// Each pool under the name that metrics give it.
    pub fn pools(&self) -> [(&'static str, &Budget); 6] {
        [
            ("requests", &self.requests),
            ("unread", &self.unread),
            ("queued", &self.queued),
            ("replies", &self.replies),
            ("request_ids", &self.dedup),
            ("old_counters", &self.old_counters),
        ]
    }
}
