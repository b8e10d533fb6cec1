//! Filler that is kept in JetStream while nothing tells how much it may store. Dropping it when JetStream turns out
//! to be full leaves room to delete sketches and to save a snapshot.

use std::io;
use std::sync::atomic::Ordering::Relaxed;

use async_nats::jetstream::ErrorCode;
use async_nats::jetstream::context::GetStreamErrorKind;
use async_nats::jetstream::message::PublishMessage;
use async_nats::jetstream::stream::{Config, Stream};
use bytes::Bytes;

use super::create::Share;
use super::{Nats, with_timeout};

impl Nats {
    async fn ballast(&self) -> io::Result<Option<Stream>> {
        let asking = async {
            match self.jetstream.get_stream(self.ballast_stream()).await {
                Ok(stream) => Ok(Some(stream)),
                Err(error) => match error.kind() {
                    GetStreamErrorKind::JetStream(cause)
                        if cause.error_code() == ErrorCode::STREAM_NOT_FOUND =>
                    {
                        Ok(None)
                    }
                    _ => Err(error),
                },
            }
        };
        with_timeout(asking).await
    }

    pub async fn ballast_bytes(&self) -> io::Result<u64> {
        Ok(self.ballast().await?.map_or(0, |ballast| ballast.cached_info().state.bytes))
    }

    /// Makes it at least this large. Its messages are numbered, so servers that do this at once add no more.
    pub async fn fill_ballast(&self, bytes: u64) -> io::Result<()> {
        let (name, prefix) = (self.ballast_stream(), format!("{}.ballast", self.name));
        let subjects = vec![format!("{prefix}.>")];
        let config = Config { name, subjects, max_messages_per_subject: 1, ..Config::default() };
        let present = self.get_or_create(config, Share::Sixteenth).await?.cached_info().state.messages;
        let filler = Bytes::from(vec![0; self.payload_bytes()]);
        for number in present..bytes.div_ceil(filler.len() as u64) {
            self.publish(format!("{prefix}.{number}"), PublishMessage::build().payload(filler.clone()))
                .await?;
        }
        Ok(())
    }

    /// If JetStream has refused a message for lack of room since this last succeeded, drops the ballast and returns
    /// how large it was.
    pub async fn drop_ballast_if_refused(&self) -> io::Result<Option<u64>> {
        if !self.findings.has_refused.load(Relaxed) {
            return Ok(None);
        }
        let ballast = self.ballast().await?;
        if let Some(ballast) = &ballast {
            with_timeout(ballast.purge()).await?;
        }
        self.findings.has_refused.store(false, Relaxed);
        Ok(Some(ballast.map_or(0, |ballast| ballast.cached_info().state.bytes)))
    }
}
