//! The limits on what calls hold while they last. The server has one set, and each tenant a fair share of it.

use crate::budget::Budget;

pub struct Shares {
    /// The bytes of messages and replies.
    pub in_flight: Budget,
    /// The bytes of inserts that wait in write queues.
    pub queued: Budget,
    /// Models on trial and sketches being laid out.
    pub preparations: Budget,
    /// Exports and backups, each of which makes its sketches keep their old counters.
    pub downloads: Budget,
    pub watchers: Budget,
}

impl Shares {
    pub(super) fn of_server() -> Self {
        let [in_flight, queued, preparations, downloads, watchers] =
            [128 << 20, 64 << 20, 8, 8, 256].map(Budget::new);
        Self { in_flight, queued, preparations, downloads, watchers }
    }

    /// A part of each budget, with its limit divided by `parts`.
    pub(super) fn one_in(&self, parts: u64) -> Self {
        let [in_flight, queued, preparations, downloads, watchers] =
            [&self.in_flight, &self.queued, &self.preparations, &self.downloads, &self.watchers]
                .map(|whole| whole.part(whole.limit() / parts));
        Self { in_flight, queued, preparations, downloads, watchers }
    }
}
