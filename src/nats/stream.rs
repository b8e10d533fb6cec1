//! A JetStream stream: a shard's log, or the metadata store's key-value bucket.
//!
//! It is read by direct gets, which any of its replicas answers. A consumer would live on one NATS server, and
//! take many seconds to be missed and replaced. A message that may have been stored is sent again only as a
//! compare-and-swap, so nothing rests on JetStream's window for duplicates.

use std::collections::HashMap;
use std::io;
use std::time::Duration;

use async_nats::jetstream::context::{PublishError, PublishErrorKind};
use async_nats::jetstream::message::{PublishMessage, StreamMessage};
use async_nats::jetstream::stream::{self, Config};
use async_nats::{StatusCode, header};
use bytes::Bytes;
use futures_util::{StreamExt, TryStreamExt};
use tokio::time::timeout;

use super::barrier::{Barriers, End, last_position};
use super::create::Share;
use super::hedge::Hedge;
use super::{Nats, Position, incurable, timed_out, with_timeout};

/// Keys of a stream's metadata.
const ID: &str = "oftener.id";
const RESTORING: &str = "oftener.restoring";
const PAGE_MESSAGES: usize = 4096;
const PAGE_BYTES: usize = 4 << 20;
/// A replica that is this slow to send the next message is taken to have frozen.
const READ_TIMEOUT: Duration = Duration::from_secs(1);
const MAX_UNACKNOWLEDGED: usize = 8;

pub struct Message {
    pub position: Position,
    /// When JetStream took it, in nanoseconds since 1970. It is the same for every reader.
    pub stamp: u64,
    /// Empty for a barrier.
    pub payload: Bytes,
}

/// Messages as one replica had them, with none left out.
pub struct Page {
    pub messages: Vec<Message>,
    pub is_last: bool,
}

pub struct Stream {
    nats: Nats,
    stream: stream::Stream,
    /// What its subjects begin with.
    prefix: String,
    barriers: Barriers,
    hedge: Hedge,
}

impl Nats {
    /// Created if missing.
    pub async fn log(&self, shard: u32) -> io::Result<Stream> {
        let config = Config { name: format!("{}-log-{shard}", self.name), ..Config::default() };
        self.stream(format!("{}.log.{shard}", self.name), config, Share::Eighth).await
    }

    /// Created if missing, and then marked if that is `for_restore`.
    pub async fn metadata_bucket(&self, for_restore: Option<&str>) -> io::Result<Stream> {
        let config = Config {
            name: self.metadata_stream(),
            max_messages_per_subject: 1,
            allow_rollup: true,
            allow_message_ttl: true,
            metadata: for_restore.map(|mark| (RESTORING.into(), mark.into())).into_iter().collect(),
            ..Config::default()
        };
        self.stream(format!("$KV.{}-catalogue", self.name), config, Share::Sixteenth).await
    }

    async fn stream(&self, prefix: String, mut config: Config, share: Share) -> io::Result<Stream> {
        config.metadata.insert(ID.into(), format!("{:032x}", rand::random::<u128>()));
        let stream =
            self.get_or_create(Config { subjects: vec![format!("{prefix}.>")], ..config }, share).await?;
        let barriers = Barriers::start(self.clone(), stream.clone(), prefix.clone());
        let opened = Stream { nats: self.clone(), stream, prefix, barriers, hedge: Hedge::default() };
        match opened.metadata().contains_key(ID) {
            true => Ok(opened),
            false => Err(incurable(format!(
                "its stream {} is not oftener's; choose another --cluster",
                opened.name()
            ))),
        }
    }

    /// Returns the message's position, or `None` if the stream is not at the revision that the message expects.
    /// The error `NotConnected` means that the stream had no leader, so the message was not stored.
    pub(super) async fn publish(
        &self,
        subject: String,
        message: PublishMessage,
    ) -> io::Result<Option<Position>> {
        self.check_servers()?;
        let publishing = async {
            match self.jetstream.send_publish(subject, message).await?.await {
                Ok(acknowledgement) => Ok(Ok(Some(acknowledgement.sequence))),
                Err(error) => match error.kind() {
                    PublishErrorKind::StreamNotFound => {
                        Ok(Err(io::Error::new(io::ErrorKind::NotConnected, "the stream has no leader")))
                    }
                    PublishErrorKind::TimedOut => Ok(Err(timed_out())),
                    // JetStream has several codes for this.
                    _ if error.to_string().contains("wrong last sequence") => Ok(Ok(None)),
                    _ => Ok::<_, PublishError>(Err(self.storing_failed(error))),
                },
            }
        };
        with_timeout(publishing).await?
    }
}

impl Stream {
    fn name(&self) -> &str {
        &self.stream.cached_info().config.name
    }

    fn metadata(&self) -> &HashMap<String, String> {
        &self.stream.cached_info().config.metadata
    }

    /// Tells it from a stream that had or will have the same name.
    pub fn id(&self) -> String {
        format!("{} {}", self.name(), self.metadata()[ID])
    }

    /// What the restore that created it marked it with, unless that has finished.
    pub fn restore_mark(&self) -> Option<&str> {
        self.metadata().get(RESTORING).map(String::as_str)
    }

    pub async fn finish_restore(&self) -> io::Result<()> {
        let mut config = self.stream.cached_info().config.clone();
        config.metadata.remove(RESTORING);
        with_timeout(self.nats.jetstream.update_stream(config)).await.map(drop)
    }

    pub(super) async fn info(&self) -> io::Result<stream::Info> {
        with_timeout(self.stream.get_info()).await
    }

    /// An end that is after all that was acknowledged before this call. The work begins at once.
    pub fn barrier(&self) -> impl Future<Output = io::Result<End>> + use<> {
        self.barriers.wait()
    }

    /// Returns the position of the last. After an error any of them may still be stored.
    pub async fn append(&self, payloads: impl Iterator<Item = Bytes>) -> io::Result<Position> {
        let publish = |payload| {
            self.nats.publish(format!("{}.entry", self.prefix), PublishMessage::build().payload(payload))
        };
        let positions = futures_util::stream::iter(payloads).map(publish).buffered(MAX_UNACKNOWLEDGED);
        positions.try_fold(0, async |last: Position, position| Ok(last.max(position.unwrap_or(0)))).await
    }

    /// The position of the last value under any key that `scope` matches, or 0.
    pub async fn revision(&self, scope: &str) -> io::Result<Position> {
        last_position(&self.stream, &format!("{}.{scope}", self.prefix)).await
    }

    /// Sets a key if the scope is still at this revision, and returns its new one.
    pub async fn put(
        &self,
        (scope, revision): (&str, Position),
        key: &str,
        value: Bytes,
        lifetime: Option<Duration>,
    ) -> io::Result<Option<Position>> {
        // The leader does the comparing, and it may be another server than at the last survey.
        self.nats.check_leader(&self.info().await?)?;
        let message = PublishMessage::build()
            .payload(value)
            .expected_last_subject_sequence(revision)
            .header("Nats-Expected-Last-Subject-Sequence-Subject", format!("{}.{scope}", self.prefix));
        let message = lifetime.into_iter().fold(message, PublishMessage::ttl);
        self.nats.publish(format!("{}.{key}", self.prefix), message).await
    }

    /// The replies of one replica, once the first has come.
    async fn begin_read(
        &self,
        from: Position,
    ) -> io::Result<impl futures_util::Stream<Item = async_nats::Message> + use<>> {
        let (client, inbox) = (&self.nats.client, self.nats.client.new_inbox());
        let mut replies = with_timeout(client.subscribe(inbox.clone())).await?;
        let request = serde_json::json!({
            "seq": from, "batch": PAGE_MESSAGES, "max_bytes": PAGE_BYTES, "next_by_subj": format!("{}.>", self.prefix),
        });
        let subject = format!("$JS.API.DIRECT.GET.{}", self.name());
        with_timeout(client.publish_with_reply(subject, inbox, request.to_string().into())).await?;
        Ok(futures_util::stream::iter(replies.next().await).chain(replies))
    }

    /// Messages from this position on, of those that are still stored.
    pub async fn read(&self, from: Position) -> io::Result<Page> {
        self.nats.check_servers()?;
        let unanswered = || io::Error::other("a read was not answered");
        let beginning = timeout(READ_TIMEOUT, self.hedge.first_answer(|| self.begin_read(from)));
        let mut replies = beginning.await.map_err(|_| unanswered())??;
        let mut messages: Vec<Message> = Vec::new();
        loop {
            let reply = timeout(READ_TIMEOUT, replies.next()).await.ok().flatten().ok_or_else(unanswered)?;
            let number = |name| reply.headers.as_ref()?.get_last(name)?.as_str().parse::<u64>().ok();
            // Each reply names the one before it, so that one lost on the way cannot pass for a gap in the stream.
            let follows = number(header::NATS_LAST_SEQUENCE).unwrap_or(0)
                == messages.last().map_or(0, |last| last.position);
            match reply.status.map(|status| status.as_u16()) {
                Some(404) if messages.is_empty() => return Ok(Page { messages, is_last: true }),
                Some(204) if follows => {
                    return Ok(Page {
                        messages,
                        is_last: number("Nats-Num-Pending".parse().expect("it is a name")) == Some(0),
                    });
                }
                None if follows => {
                    let StreamMessage { sequence, time, payload, .. } =
                        reply.try_into().map_err(io::Error::other)?;
                    messages.push(Message {
                        position: sequence,
                        stamp: time.unix_timestamp_nanos() as u64,
                        payload,
                    });
                }
                _ if reply.status == Some(StatusCode::NO_RESPONDERS) => {
                    return Err(io::Error::other("no replica of the stream can be reached"));
                }
                _ => return Err(io::Error::other("a read was cut short")),
            }
        }
    }

    /// Removes the messages before this position.
    pub async fn trim(&self, first_kept: Position) -> io::Result<()> {
        // With 0, JetStream would remove them all.
        if first_kept <= 1 {
            return Ok(());
        }
        with_timeout(self.stream.purge().sequence(first_kept)).await.map(drop)
    }
}
