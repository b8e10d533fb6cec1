//! Reading the log and the catalogue as they grow.

use std::collections::BTreeMap;
use std::io;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::{Duration, SystemTime};

use tokio::time::sleep;

use super::catalogue::{self, Key, Update};
use super::{Cluster, Followed, Obstacle};
use crate::engine::Engine;
use crate::nats::{Message, Page, Position};

/// While no call waits. It is how far a stale read, and the end of a revoked token's streams, may lag.
const POLL_INTERVAL: Duration = Duration::from_millis(100);
const BUSY_POLL_INTERVAL: Duration = Duration::from_millis(20);
/// The replica that answers can be a moment behind its leader.
const LAG_DELAY: Duration = Duration::from_millis(1);
const RETRY_DELAY: Duration = Duration::from_millis(50);
const LOAD_RETRY_DELAY: Duration = Duration::from_millis(500);

pub fn lost(position: Position) -> String {
    format!(
        "JetStream no longer has record {position}, which this server applied. To follow what it does have, stop the \
         server and empty its data directory"
    )
}

impl Followed {
    /// Until there may be more to read.
    async fn rest(&self, has_just_read: bool) {
        let (applied, mut wanted) = (*self.applied.borrow(), self.wanted.subscribe());
        if !has_just_read && *wanted.borrow() > applied {
            return sleep(LAG_DELAY).await;
        }
        let interval = if has_just_read { BUSY_POLL_INTERVAL } else { POLL_INTERVAL };
        let _ = tokio::time::timeout(interval, wanted.wait_for(|&wanted| wanted > applied)).await;
    }
}

/// How far a page could be applied.
enum Reached {
    End {
        next: Position,
    },
    /// What comes next has been trimmed.
    Gap,
}

impl Cluster {
    /// Returns only once halted.
    pub(super) async fn follow_log(self: Arc<Self>, engine: Arc<Engine>) {
        let (mut next, mut checked_on) = (self.replica.lock().next, None);
        while self.check_running().is_ok() {
            // After any break the last message applied is read again, to see that the log still holds it.
            let connection = Some(self.nats.connections());
            let from =
                if checked_on == connection { next } else { next.min(*self.log.applied.borrow()).max(1) };
            let Ok(Page { messages, is_last }) = self.log.stream.read(from).await else {
                checked_on = None;
                sleep(RETRY_DELAY).await;
                continue;
            };
            let (cluster, has_read) = (self.clone(), !messages.is_empty());
            let reached = match has_read {
                true => engine.off_thread(move |engine| cluster.apply_page(engine, &messages)).await,
                false => Reached::End { next },
            };
            checked_on = connection.filter(|_| has_read).or(checked_on);
            match reached {
                Reached::End { next: after } => next = after,
                Reached::Gap => {
                    self.readiness
                        .set(Obstacle::LoadingSnapshot, "it is loading its shard's snapshot".into());
                    match self.load_shared_snapshot(&engine).await {
                        Ok(after) => next = after,
                        Err(error) => {
                            tracing::warn!(%error, "could not load the shared snapshot; trying again");
                            sleep(LOAD_RETRY_DELAY).await;
                        }
                    }
                    continue;
                }
            }
            if is_last {
                self.readiness.clear(Obstacle::LoadingSnapshot);
                self.log.rest(has_read).await;
            }
        }
    }

    fn apply_page(&self, engine: &Engine, messages: &[Message]) -> Reached {
        let mut replica = self.replica.lock();
        for message in messages {
            if message.position > replica.next {
                return Reached::Gap;
            }
            if let Err(reason) = replica.take(engine, self, message) {
                self.halt(reason);
                break;
            }
            self.log.applied.send_replace(replica.position());
        }
        self.log_bytes.store(replica.bytes(), Relaxed);
        Reached::End { next: replica.next }
    }

    /// Returns only once halted.
    pub(super) async fn follow_catalogue(self: Arc<Self>, engine: Arc<Engine>) {
        let mut reading = Reading::default();
        while self.check_running().is_ok() {
            match self.read_catalogue(&engine, &mut reading).await {
                Ok(has_read) => self.catalogue.rest(has_read).await,
                Err(error) => {
                    tracing::debug!(%error, "could not read the catalogue");
                    sleep(RETRY_DELAY).await;
                }
            }
        }
    }

    /// The bucket keeps only each key's last value, so a value that was passed over is made good only by a later
    /// one. Nothing is put into effect until one replica has given all that it has, and is known to have those.
    async fn read_catalogue(
        self: &Arc<Self>,
        engine: &Arc<Engine>,
        reading: &mut Reading,
    ) -> io::Result<bool> {
        let is_recent =
            |time: SystemTime| time.elapsed().is_ok_and(|age| age < catalogue::VACANCY_LIFETIME / 2);
        if !reading.is_from_start && !reading.settled_at.is_some_and(is_recent) {
            *reading = Reading { is_from_start: true, ..Reading::default() };
        }
        let (before, mut floor) = (*self.catalogue.applied.borrow(), None);
        loop {
            let page = self.catalogue.stream.read(reading.position + 1).await?;
            for message in page.messages {
                reading.position = message.position;
                match Update::read(&message) {
                    Ok(update) => reading.updates.extend(update.map(|update| (update.key(), update))),
                    Err(error) => {
                        self.halt(format!(
                            "value {} of the catalogue cannot be read: {error}",
                            message.position
                        ));
                        return Err(error);
                    }
                }
            }
            match (page.is_last, floor) {
                (false, _) => (reading.is_in_pages, floor) = (true, None),
                (true, None) if reading.is_in_pages => {
                    floor = Some(self.catalogue.stream.barrier().await?.position)
                }
                (true, Some(floor)) if reading.position < floor => sleep(LAG_DELAY).await,
                (true, _) => break,
            }
        }
        if reading.position < before {
            return Err(io::Error::other("the replica that answered is behind"));
        }
        if !reading.updates.is_empty() || reading.is_from_start {
            let (cluster, updates) = (self.clone(), reading.updates.values().cloned().collect());
            let (is_whole, is_last_try) = (reading.is_from_start, reading.failures >= 3);
            reading.failures += 1;
            engine
                .off_thread(move |engine| cluster.put_into_effect(engine, updates, is_whole, is_last_try))
                .await?;
        }
        *reading =
            Reading { position: reading.position, settled_at: Some(SystemTime::now()), ..Reading::default() };
        self.catalogue.applied.send_replace(reading.position);
        Ok(reading.position > before)
    }
}

/// What has been read of the catalogue, and is not in effect yet.
#[derive(Default)]
struct Reading {
    position: Position,
    updates: BTreeMap<Key, Update>,
    is_in_pages: bool,
    /// As at first, and after so long a break that notes of deletions may have expired.
    is_from_start: bool,
    failures: u32,
    settled_at: Option<SystemTime>,
}
