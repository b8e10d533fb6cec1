//! The arithmetic of room in JetStream: which writes fit, and when a snapshot should make room by trimming the log.
//!
//! Under each limit some storage is kept free, so that a cluster that refuses writes can still get out of that: a
//! margin for deletes, tokens and barriers, and enough for the next snapshots.

use bytesize::ByteSize;

use crate::nats::{Limit, Survey};

const MIN_MARGIN_BYTES: u64 = 256 << 10;
const MAX_MARGIN_BYTES: u64 = 1 << 30;

/// What a write adds.
#[derive(Clone, Copy, Default)]
pub struct Demand {
    pub log_bytes: u64,
    /// The bytes that it adds to every later snapshot, or to the stored models.
    pub stored_bytes: u64,
}

/// A survey, with what the cluster holds at this moment.
pub struct Room<'a> {
    pub survey: &'a Survey,
    /// What this server has sent to the log that the survey may not include.
    pub sent_bytes: u64,
    /// The size of a snapshot of every shard.
    pub snapshot_bytes: u64,
    pub shards: u64,
}

fn margin(limit: &Limit) -> u64 {
    (limit.bytes / 16).clamp(MIN_MARGIN_BYTES, MAX_MARGIN_BYTES)
}

impl Room<'_> {
    fn free(&self, limit: &Limit) -> i128 {
        i128::from(limit.bytes)
            - i128::from(limit.used)
            - i128::from(self.sent_bytes * u64::from(limit.has_log))
    }

    fn kept_free(&self, limit: &Limit, demand: Demand) -> u64 {
        let snapshot = self.snapshot_bytes + demand.stored_bytes;
        // A snapshot replaces the last one. What it has more than that stays, and the next must fit beside it.
        let growth = snapshot.saturating_sub(self.survey.files_bytes);
        margin(limit) + if limit.has_files { snapshot + growth } else { 0 }
    }

    /// What is left for further writes after this one. It is negative if this one does not fit.
    fn headroom(&self, limit: &Limit, demand: Demand) -> i128 {
        let logged = demand.log_bytes * u64::from(limit.has_log);
        self.free(limit) - i128::from(self.kept_free(limit, demand) + logged)
    }

    /// Why the write does not fit.
    pub fn shortage(&self, demand: Demand) -> Option<String> {
        let limit = self.survey.limits.iter().find(|limit| self.headroom(limit, demand) < 0)?;
        Some(self.describe(limit, demand))
    }

    fn describe(&self, limit: &Limit, demand: Demand) -> String {
        let [bytes, used, kept] = [limit.bytes, limit.used, self.kept_free(limit, demand)].map(ByteSize);
        format!(
            "{} is {bytes}, of which {used} is used and {kept} must stay free for snapshots and deletes",
            limit.what
        )
    }

    /// Whether the write fits even if this many servers have each sent twice as much as this one since the survey.
    pub fn surely_fits(&self, demand: Demand, servers: u64) -> bool {
        let taken = self.sent_bytes + demand.log_bytes + 2 * demand.stored_bytes;
        self.survey
            .limits
            .iter()
            .all(|limit| self.headroom(limit, demand) >= i128::from(taken * (2 * servers - 1)))
    }

    /// Whether trimming this much of the log is worth a snapshot: it is more than writes have left, and not trifling.
    pub fn is_trim_due(&self, trimmable_bytes: u64, waiting: Demand) -> bool {
        self.survey.limits.iter().filter(|limit| limit.has_log).any(|limit| {
            let least = margin(limit) / (2 * self.shards);
            i128::from(trimmable_bytes) >= self.headroom(limit, waiting).max(least.into())
        })
    }

    /// Whether a snapshot of one shard can be stored.
    pub fn fits_snapshot(&self, bytes: u64) -> bool {
        let fits = |limit: &Limit| self.free(limit) >= i128::from(bytes + margin(limit) / 4);
        self.survey.limits.iter().filter(|limit| limit.has_files).all(fits)
    }

    /// Whether half of a margin is gone. The rest is for deletes, so barriers must stop taking it.
    pub fn is_full(&self) -> bool {
        self.survey.limits.iter().any(|limit| self.free(limit) < i128::from(margin(limit) / 2))
    }

    /// Whether a known limit is so near that it explains why JetStream refused a message.
    pub fn explains_refusal(&self) -> bool {
        self.survey.limits.iter().any(|limit| self.free(limit) < i128::from(margin(limit).max(2 << 20)))
    }

    /// About a limit of which less than a fifth would be left for writes, even after trimming the log.
    pub fn warning(&self) -> Option<String> {
        let is_near = |limit: &&Limit| {
            let headroom = self.headroom(limit, Demand::default());
            let trimmable = self.survey.log_bytes * u64::from(limit.has_log);
            headroom < 0 || headroom + i128::from(trimmable) < i128::from(limit.bytes / 5)
        };
        self.survey.limits.iter().find(is_near).map(|limit| self.describe(limit, Demand::default()))
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    proptest! {
        #![proptest_config(crate::testing::seeded(500))]

        #[test]
        fn after_any_writes_that_fit_a_snapshot_fits_and_so_does_the_next(
            bytes in 4u64 << 20..1 << 30,
            steps in prop::collection::vec((0u64..40 << 20, 0u64..40 << 20, 0u8..8), 1..60),
        ) {
            let (mut log_bytes, mut files_bytes, mut snapshot_bytes) = (0, 0, 0);
            for (logged, stored, choice) in steps {
                let used = log_bytes + files_bytes;
                let limits = vec![Limit { what: String::new(), bytes, used, has_log: true, has_files: true }];
                let survey = Survey { sync_doubt: None, limits, log_bytes, files_bytes, bytes: used };
                let room = Room { survey: &survey, sent_bytes: 0, snapshot_bytes, shards: 1 };
                prop_assert!(room.fits_snapshot(snapshot_bytes) && !room.is_full());

                let demand = Demand { log_bytes: logged, stored_bytes: if choice < 4 { stored } else { 0 } };
                prop_assert!(room.shortage(demand).is_none() || !room.surely_fits(demand, 1));
                match choice {
                    6 => (log_bytes, files_bytes) = (0, snapshot_bytes),
                    7 => snapshot_bytes = snapshot_bytes.saturating_sub(stored),
                    _ if room.shortage(demand).is_some() => {}
                    _ => (log_bytes, snapshot_bytes) = (log_bytes + logged, snapshot_bytes + demand.stored_bytes),
                }
            }
        }
    }
}
