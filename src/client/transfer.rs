//! Exports, imports and backups, in bounded memory.

use std::io::Cursor;

use bytes::{Bytes, BytesMut};
use tokio::io::{AsyncRead, AsyncReadExt, AsyncSeek, AsyncSeekExt, AsyncWrite, AsyncWriteExt};
use tokio::sync::mpsc;
use tokio_stream::wrappers::ReceiverStream;
use tonic::{Code, Streaming};

use super::retry::Backoff;
use super::{Client, Error, ImportMode, SketchInfo, read};
use crate::sketch::Sketch;
use crate::wire::pb::admin_service_client::AdminServiceClient;
use crate::wire::pb::{self, import_sketch_request::Mode};

pub(super) const PIECE_BYTES: usize = 512 << 10;

impl Client {
    /// Writes a sketch's export, and returns its length. A failure once bytes have come is not retried.
    pub async fn export(&self, name: &str, out: impl AsyncWrite + Unpin) -> Result<u64, Error> {
        let request = pb::ExportSketchRequest { name: self.resource(name)? };
        let pieces =
            self.call(request, |mut stub, request| async move { stub.export_sketch(request).await }).await?;
        download(pieces, |piece| (piece.data, piece.total_bytes), out).await
    }

    /// Writes a backup of the whole server, and returns its length. A failure once bytes have come is not retried.
    pub async fn backup(&self, out: impl AsyncWrite + Unpin) -> Result<u64, Error> {
        let backup =
            |_, request| async { AdminServiceClient::new(self.channel.clone()).backup(request).await };
        download(self.call(pb::BackupRequest {}, backup).await?, |piece| (piece.data, piece.total_bytes), out)
            .await
    }

    /// Sends an export. The source is read from where it stands, and rewound to its start for a retry.
    pub async fn import(
        &self,
        name: &str,
        mut source: impl AsyncRead + AsyncSeek + Unpin,
        mode: ImportMode,
    ) -> Result<SketchInfo, Error> {
        let (name, mode, request_id) = (self.resource(name)?, Mode::from(mode).into(), self.request_id());
        let first = pb::ImportSketchRequest { name, mode, request_id, data: Bytes::new() };
        let mut backoff = Backoff::for_write(self.retry_timeout);
        loop {
            let (pieces, receiver) = mpsc::channel(2);
            let uploading = async {
                let mut piece = first.clone();
                while pieces.send(piece).await.is_ok() {
                    let mut data = BytesMut::with_capacity(PIECE_BYTES);
                    if source.read_buf(&mut data).await? == 0 {
                        break;
                    }
                    piece = pb::ImportSketchRequest { data: data.freeze(), ..Default::default() };
                }
                drop(pieces);
                std::future::pending::<std::io::Result<std::convert::Infallible>>().await
            };
            let mut stub = self.stub();
            let status = tokio::select! {
                Err(error) = uploading => return Err(backoff.give_up(Error::from_io(error))),
                reply = stub.import_sketch(self.request(ReceiverStream::new(receiver))) => match reply {
                    Ok(reply) => return read(reply.into_inner().sketch),
                    Err(status) => status,
                },
            };
            backoff.wait(status).await?;
            source.rewind().await.map_err(|error| backoff.give_up(Error::from_io(error)))?;
        }
    }

    /// Sends a sketch that was filled in this process. With [`ImportMode::Merge`] it is added to the server's.
    pub async fn import_sketch(
        &self,
        name: &str,
        sketch: &Sketch,
        mode: ImportMode,
    ) -> Result<SketchInfo, Error> {
        self.import(name, Cursor::new(sketch.to_bytes()), mode).await
    }
}

pub(super) async fn download<T>(
    mut pieces: Streaming<T>,
    open: impl Fn(T) -> (Bytes, u64),
    mut out: impl AsyncWrite + Unpin,
) -> Result<u64, Error> {
    let (mut written, mut expected) = (0, None);
    while let Some((data, total_bytes)) = pieces.message().await.map_err(Error::from_status)?.map(&open) {
        out.write_all(&data).await.map_err(Error::from_io)?;
        (written, expected) = (written + data.len() as u64, Some(total_bytes));
    }
    out.flush().await.map_err(Error::from_io)?;
    if expected != Some(written) {
        return Err(Error::new(
            Code::Unavailable,
            format!("the server stopped sending after {written} bytes"),
        ));
    }
    Ok(written)
}
