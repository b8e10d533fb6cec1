//! Sending an export or a backup at the pace at which the caller reads it.

use bytes::{Bytes, BytesMut};
use tonic::{Response, Status};

use super::Services;
use super::outbox::{self, Replies};
use crate::engine::access::OpenStream;
use crate::engine::{Budget, Error, Reservation};

/// Small chunks are gathered into a message until it is this long.
const MESSAGE_BYTES: usize = 256 << 10;

/// One of the limited number of downloads, each of which makes its sketches keep their old counters.
pub struct Download {
    slot: Reservation,
    stream: OpenStream,
    stall_timeout: std::time::Duration,
}

impl Services {
    pub fn begin_download(&self, downloads: &Budget, stream: OpenStream) -> Result<Download, Status> {
        Ok(Download {
            stream,
            slot: downloads.reserve(1).ok_or(Error::Overloaded("exports and backups"))?,
            stall_timeout: self.stall_timeout,
        })
    }
}

impl Download {
    pub fn send<T: Send + 'static>(
        self,
        mut chunks: impl Iterator<Item = Bytes> + Send + 'static,
        message: impl Fn(Bytes) -> T + Send + 'static,
    ) -> Response<Replies<T>> {
        outbox::stream(self.stall_timeout, self.stream, move |outbox, stream| async move {
            let _held = (self.slot, stream);
            loop {
                let data;
                let reading = tokio::task::spawn_blocking(move || (gather(&mut chunks), chunks));
                (data, chunks) = reading.await.map_err(|_| Error::Closing)?;
                if data.is_empty() {
                    return Ok(());
                }
                outbox.send(message(data)).await?;
            }
        })
    }
}

fn gather(chunks: &mut impl Iterator<Item = Bytes>) -> Bytes {
    let mut data = BytesMut::new();
    while data.len() < MESSAGE_BYTES {
        let Some(chunk) = chunks.next() else { break };
        data.extend_from_slice(&chunk);
    }
    data.freeze()
}
