//! Keeping a cluster within JetStream's limits on storage. [`super::room`] has the arithmetic.
//!
//! Each server surveys NATS every few seconds, and sooner once it has used its part of the room that it found. A
//! write that does not fit waits while a snapshot can make room, and is otherwise refused before it is sent.
//!
//! If no limit can be found, the cluster keeps ballast in JetStream. When JetStream then refuses a message, the
//! ballast is dropped, and what the cluster held with it is taken for the limit.

use std::io;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::{Duration, Instant};

use parking_lot::Mutex;

use super::heads::Snapshot;
use super::lifecycle::Lifecycle;
use super::membership::Membership;
use super::metadata::Metadata;
use super::retry::from_nats;
use super::room::{Demand, Room};
use super::shard_log::ShardLog;
use crate::engine::Registry;
use crate::error::Error;
use crate::nats::{Limit, Monitor, Nats, Position, Survey};
use crate::resource::Shard;
use crate::telemetry::metrics;

const SURVEY_INTERVAL: Duration = Duration::from_secs(5);
/// How often writes that wait or are refused make this server survey NATS.
const MIN_SURVEY_INTERVAL: Duration = Duration::from_millis(100);
/// How long a write waits for a snapshot to make room.
const MAX_WAIT: Duration = Duration::from_secs(30);
/// After the log was trimmed, the room may take this long to show on every NATS server.
const TRIM_TIME: Duration = Duration::from_secs(5);
/// A refused write counts as waiting for this long, so that a snapshot makes room for its retry.
const WAITING_TIME: Duration = Duration::from_secs(5);
/// After this long a limit that was only learnt is tried again rather than refuse a write, as it may have been raised.
const LEARNT_LIFETIME: Duration = Duration::from_secs(30);
/// The ballast is as large as a snapshot plus 8 MiB, up to 256 MiB.
const BALLAST_BYTES: [u64; 2] = [8 << 20, 256 << 20];
/// What a request id takes in a snapshot, at most.
const REQUEST_ID_BYTES: u64 = 64;

pub struct Space {
    pub shard: Shard,
    pub nats: Nats,
    pub monitor: Monitor,
    pub registry: Arc<Registry>,
    pub lifecycle: Arc<Lifecycle>,
    pub metadata: Arc<Metadata>,
    pub log: Arc<ShardLog>,
    pub membership: Arc<Membership>,
    pub books: Books,
}

/// What this server has found out about JetStream.
#[derive(Default)]
pub struct Books {
    /// Why `sync` cannot be promised.
    sync_doubt: Mutex<Option<String>>,
    ledger: Mutex<Ledger>,
    /// Held during a survey, so that those who want one at the same time share it.
    surveying: tokio::sync::Mutex<()>,
}

#[derive(Default)]
struct Ledger {
    survey: Survey,
    /// When the last survey began, whether it succeeded or not.
    surveyed: Option<Instant>,
    /// The bytes of log that this server has ever held room for.
    admitted: u64,
    /// The part of them whose writes have ended.
    ended: u64,
    /// That part when the survey began. The survey may not include the rest.
    ended_at_survey: u64,
    /// What the creates, imports and pushes that are under way will add to what is stored.
    growing: u64,
    waiting: Option<(Demand, Instant)>,
    /// The position up to which a write without room last trimmed the log, and when.
    trimmed: Option<(Position, Instant)>,
    ballast_bytes: u64,
    /// Set from dropping the ballast until a survey has succeeded.
    dropped_ballast: Option<u64>,
    learnt: Option<Learnt>,
    is_warning: bool,
}

#[derive(Clone, Copy)]
struct Learnt {
    bytes: u64,
    at: Instant,
    /// A NATS server is restarted to raise its limit, which makes a new connection.
    connection: u64,
}

/// Room for a write that is under way.
pub struct HeldRoom<'a>(&'a Books, Demand);

impl Drop for HeldRoom<'_> {
    fn drop(&mut self) {
        let mut ledger = self.0.ledger.lock();
        ledger.ended += self.1.log_bytes;
        ledger.growing -= self.1.stored_bytes;
    }
}

/// What the cluster holds.
#[derive(Clone, Copy)]
struct Contents {
    snapshot_bytes: u64,
    own_snapshot_bytes: u64,
    shards: u64,
}

impl Ledger {
    fn room(&self, Contents { snapshot_bytes, shards, .. }: Contents) -> Room<'_> {
        let (sent_bytes, snapshot_bytes) =
            (self.admitted - self.ended_at_survey, snapshot_bytes + self.growing);
        Room { survey: &self.survey, sent_bytes, snapshot_bytes, shards }
    }
}

impl Space {
    fn contents(&self) -> Contents {
        let request_ids = REQUEST_ID_BYTES * self.registry.remembered_requests.load(Relaxed) as u64;
        let reserved = &self.metadata.cache.read().reserved;
        Contents {
            snapshot_bytes: reserved.values().sum::<u64>() + request_ids,
            own_snapshot_bytes: reserved.get(&self.shard).unwrap_or(&0) + request_ids,
            shards: reserved.len().max(1) as u64,
        }
    }

    /// Never returns.
    pub async fn keep_surveying(&self) {
        loop {
            tokio::time::sleep(SURVEY_INTERVAL).await;
            if let Err(error) = self.survey().await {
                tracing::debug!(%error, "could not survey NATS");
            }
        }
    }

    /// Does nothing if another survey has begun since this call. After an error the last one stays in force.
    pub async fn survey(&self) -> io::Result<()> {
        let asked = Instant::now();
        let _alone = self.books.surveying.lock().await;
        let ended = {
            let mut ledger = self.books.ledger.lock();
            if ledger.surveyed.is_some_and(|began| began > asked) {
                return Ok(());
            }
            ledger.surveyed = Some(Instant::now());
            ledger.ended
        };
        if let Some(bytes) = self.nats.drop_ballast_if_refused().await? {
            *self.books.ledger.lock().dropped_ballast.get_or_insert(0) += bytes;
        }
        let (log, bucket) = (&self.log.follower.stream, &self.metadata.follower.stream);
        let survey = self.nats.survey(&self.monitor, log, bucket, &self.metadata.files).await?;
        let ballast_bytes = if survey.limits.is_empty() { self.nats.ballast_bytes().await? } else { 0 };
        self.note_sync_doubt(survey.sync_doubt.clone());

        let (contents, mut ledger) = (self.contents(), self.books.ledger.lock());
        (ledger.survey, ledger.ended_at_survey, ledger.ballast_bytes) = (survey, ended, ballast_bytes);
        self.add_learnt_limit(&mut ledger, contents);
        let room = ledger.room(contents);
        self.nats.set_full(room.is_full());
        let warning = room.warning();
        metrics().set_cluster_trouble("low_space", warning.is_some());
        let has_warned = std::mem::replace(&mut ledger.is_warning, warning.is_some());
        if let Some(warning) = warning.filter(|_| !has_warned) {
            tracing::warn!("JetStream is nearly full: {warning}");
        }
        Ok(())
    }

    fn add_learnt_limit(&self, ledger: &mut Ledger, contents: Contents) {
        let (connection, used) = (self.nats.connections(), ledger.survey.bytes);
        ledger.learnt.take_if(|learnt| learnt.connection != connection);
        if let Some(ballast) = ledger.dropped_ballast.take()
            && !ledger.room(contents).explains_refusal()
        {
            // Writes that were under way when the ballast was dropped are refused a moment later.
            let is_known =
                ballast == 0 && ledger.learnt.is_some_and(|learnt| learnt.at.elapsed() < SURVEY_INTERVAL);
            if !is_known {
                ledger.learnt = Some(Learnt { bytes: used + ballast, at: Instant::now(), connection });
            }
        }
        if let Some(Learnt { bytes, .. }) = ledger.learnt {
            let what = "the storage at which JetStream last refused a message".into();
            ledger.survey.limits.push(Limit { what, bytes, used, has_log: true, has_files: true });
        }
    }

    fn note_sync_doubt(&self, doubt: Option<String>) {
        metrics().set_cluster_trouble("no_fsync", doubt.is_some());
        if std::mem::replace(&mut *self.books.sync_doubt.lock(), doubt.clone()) != doubt {
            self.sync_warning().inspect(|warning| tracing::warn!("{warning}"));
        }
    }

    /// The warning for a sketch whose durability is `sync`, if JetStream may not call fsync.
    pub fn sync_warning(&self) -> Option<String> {
        let doubt = self.books.sync_doubt.lock().clone()?;
        Some(format!(
            "`sync` cannot be promised: {doubt}. Writes are replicated, but a power cut could take the latest"
        ))
    }

    /// Holds room for a write that adds to what is stored. It blocks while a snapshot may make that room.
    pub fn reserve(&self, demand: Demand) -> Result<HeldRoom<'_>, Error> {
        let (began, mut is_surveyed) = (Instant::now(), false);
        loop {
            self.keep_ballast(demand)?;
            let (contents, servers) = (self.contents(), self.membership.servers());
            let mut ledger = self.books.ledger.lock();
            let room = ledger.room(contents);
            let shortage = room.shortage(demand);
            if room.surely_fits(demand, servers) || (is_surveyed && shortage.is_none()) {
                ledger.admitted += demand.log_bytes;
                ledger.growing += demand.stored_bytes;
                return Ok(HeldRoom(&self.books, demand));
            }
            // A flood of writes that are refused must not become a flood of surveys.
            let is_recent = ledger.surveyed.is_some_and(|began| began.elapsed() < MIN_SURVEY_INTERVAL);
            if let Some(reason) = shortage.filter(|_| is_surveyed || is_recent) {
                ledger.waiting = Some((demand, Instant::now()));
                let is_outdated =
                    ledger.learnt.take_if(|learnt| learnt.at.elapsed() > LEARNT_LIFETIME).is_some();
                drop(ledger);
                let may_pass = is_outdated
                    || (self.needs_room() && self.can_make_room())
                    || self.trim_behind_snapshot()?;
                if !may_pass || began.elapsed() > MAX_WAIT {
                    metrics().failed_to_write("log");
                    return Err(Error::JetStreamFull(reason));
                }
                std::thread::sleep(MIN_SURVEY_INTERVAL);
            } else {
                drop(ledger);
            }
            self.survey_now()?;
            is_surveyed = true;
        }
    }

    /// It blocks, and fails only if the server is closing.
    pub fn survey_now(&self) -> Result<(), Error> {
        self.lifecycle.block_on(async { Ok(self.survey().await) }).map(drop)
    }

    fn keep_ballast(&self, demand: Demand) -> Result<(), Error> {
        let [base, most] = BALLAST_BYTES;
        let wanted = most.min(base + self.contents().snapshot_bytes + demand.stored_bytes);
        let ledger = self.books.ledger.lock();
        if !ledger.survey.limits.is_empty() || ledger.ballast_bytes >= wanted {
            return Ok(());
        }
        drop(ledger);
        match self.lifecycle.block_on(async { Ok(self.nats.fill_ballast(wanted).await) })? {
            Err(error) if error.kind() == io::ErrorKind::StorageFull => self.survey_now(),
            // An account that allows no further stream goes without.
            Err(error) if error.kind() != io::ErrorKind::InvalidInput => Err(from_nats(error)),
            _ => {
                self.books.ledger.lock().ballast_bytes = wanted;
                Ok(())
            }
        }
    }

    /// If a write failed because JetStream is full, this makes room at once.
    pub fn note_failure(&self, error: &Error) {
        if matches!(error, Error::JetStreamFull(_)) {
            metrics().failed_to_write("log");
            let _ = self.survey_now();
        }
    }

    fn snapshots(&self) -> Vec<Snapshot> {
        self.metadata.cache.read().snapshots_of(self.shard).kept
    }

    /// The bytes of log that a new server would have to read after the latest shared snapshot.
    pub fn backlog_bytes(&self) -> u64 {
        self.log.bytes().saturating_sub(self.snapshots().first().map_or(0, |latest| latest.log_bytes))
    }

    /// Whether a snapshot is due for the room that it would make, after which it alone is kept.
    pub fn needs_room(&self) -> bool {
        let (contents, kept, backlog) = (self.contents(), self.snapshots(), self.backlog_bytes());
        let has_spare = kept.len() > 1;
        // A delete or a replacement since the last snapshot may have made the next one smaller.
        let may_have_shrunk = self.log.last_change() > kept.first().map_or(0, |latest| latest.position);
        let ledger = self.books.ledger.lock();
        let room = ledger.room(contents);
        let waiting =
            ledger.waiting.filter(|(_, since)| since.elapsed() < WAITING_TIME).unzip().0.unwrap_or_default();
        let log_bytes = room.survey.log_bytes + room.sent_bytes;
        let trimmable = if has_spare { log_bytes } else { log_bytes.min(backlog) };
        room.is_trim_due(trimmable, waiting)
            || (room.shortage(waiting).is_some() && (has_spare || may_have_shrunk))
    }

    /// The last resort before a write is refused. The log before the only snapshot may still be there: the server that
    /// made the snapshot may be slow or dead, or may have kept that log because there was room then. Returns whether
    /// room may still be on its way.
    fn trim_behind_snapshot(&self) -> Result<bool, Error> {
        let [Snapshot { resume_from, .. }] = self.snapshots()[..] else { return Ok(false) };
        let trimmed = self.books.ledger.lock().trimmed;
        if let Some((_, when)) = trimmed.filter(|&(position, _)| position == resume_from) {
            return Ok(when.elapsed() < TRIM_TIME);
        }
        self.lifecycle
            .block_on(async { self.log.follower.stream.trim(resume_from).await.map_err(from_nats) })?;
        self.books.ledger.lock().trimmed = Some((resume_from, Instant::now()));
        Ok(true)
    }

    fn can_make_room(&self) -> bool {
        self.snapshots().len() > 1 || self.fits_snapshot()
    }

    pub fn fits_snapshot(&self) -> bool {
        let contents = self.contents();
        self.books.ledger.lock().room(contents).fits_snapshot(contents.own_snapshot_bytes)
    }
}
