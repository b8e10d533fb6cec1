//! Sending an export or a backup at the pace at which the caller reads it.

use bytes::{Bytes, BytesMut};
use futures_util::{Stream, TryStreamExt, stream};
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

/// Bytes, and by how much they raise the length of the whole.
type Piece = Result<(Bytes, u64), Status>;

impl Download {
    /// `message` is given each piece and the length of the whole.
    pub fn send<T: Send + 'static>(
        self,
        pieces: impl Stream<Item = Piece> + Send + 'static,
        message: impl Fn(Bytes, u64) -> T + Send + 'static,
    ) -> Response<Replies<T>> {
        outbox::stream(self.stall_timeout, self.stream, move |outbox, stream| async move {
            let (_held, mut pieces, mut total) = ((self.slot, stream), std::pin::pin!(pieces), 0);
            while let Some((data, more)) = pieces.try_next().await? {
                total += more;
                outbox.send(message(data, total)).await?;
            }
            Ok(())
        })
    }
}

/// Of chunks with this length in all, which are read off the network's thread.
pub fn pieces(chunks: (u64, impl Iterator<Item = Bytes> + Send + 'static)) -> impl Stream<Item = Piece> {
    stream::try_unfold(chunks, async |(len, mut chunks)| {
        let reading = tokio::task::spawn_blocking(move || (gather(&mut chunks), chunks));
        let (data, chunks) = reading.await.map_err(|_| Error::Closing)?;
        Ok((!data.is_empty()).then_some(((data, len), (0, chunks))))
    })
}

fn gather(chunks: &mut impl Iterator<Item = Bytes>) -> Bytes {
    let mut data = BytesMut::new();
    while data.len() < MESSAGE_BYTES {
        let Some(chunk) = chunks.next() else { break };
        data.extend_from_slice(&chunk);
    }
    data.freeze()
}
