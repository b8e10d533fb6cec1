//! Reading and writing one connection, within the room that its tenant has.
//!
//! Many clients write a whole pipeline before they read any reply. So a connection goes on reading while its replies
//! are unsent, for as long as the tenant has room for them.

use std::future::poll_fn;
use std::io;
use std::pin::{Pin, pin};
use std::task::{Context, Poll, ready};

use tokio::io::{AsyncReadExt, AsyncWrite, AsyncWriteExt};
use tokio::time::Sleep;
use tokio_util::sync::{CancellationToken, WaitForCancellationFutureOwned};

use super::failure::Outcome;
use super::reader::{BULK_READ_BYTES, MAX_COMMAND_BYTES, MAX_LIST_BYTES_PER_BYTE, READ_BYTES, Reader};
use super::session::Session;
use super::writer::Writer;
use crate::frontend::connection::Connection;
use crate::service::Buffers;

/// This much output, and this much of a transaction, are part of what every connection is charged.
const FREE_OUTPUT_BYTES: usize = 4 << 10;
const FREE_QUEUE_BYTES: usize = 4 << 10;
/// Replies are sent between the commands of a pipeline once there are this many.
const MAX_GATHERED_BYTES: usize = 32 << 10;

pub struct Socket {
    connection: Connection,
    shutdown: Pin<Box<WaitForCancellationFutureOwned>>,
    pub out: Writer,
    /// How much of `out` has been written.
    sent: usize,
    /// It is absent while the connection holds no more than any does.
    buffers: Option<Buffers>,
    holds_input: bool,
    /// It runs while the connection holds room, from when the client last made progress.
    stall: Option<Pin<Box<Sleep>>>,
}

#[derive(PartialEq)]
pub enum Arrival {
    Input,
    End,
}

impl Socket {
    pub fn new(connection: Connection, shutdown: CancellationToken) -> Self {
        let (out, shutdown) = (Writer::default(), Box::pin(shutdown.cancelled_owned()));
        Self { connection, shutdown, out, sent: 0, buffers: None, holds_input: false, stall: None }
    }

    async fn buffers(&mut self, session: &Session) -> Outcome<&mut Buffers> {
        let buffers = match self.buffers.take() {
            Some(buffers) => buffers,
            None => Box::pin(session.begin_without_data()).await?.buffers(),
        };
        Ok(self.buffers.insert(buffers))
    }

    /// Sizes the reader for the next read. `queued_bytes` are those of an open transaction.
    pub async fn make_room(
        &mut self,
        session: &Session,
        reader: &mut Reader,
        queued_bytes: usize,
    ) -> Outcome {
        if queued_bytes > MAX_COMMAND_BYTES {
            return Err(
                format!("ERR the commands after MULTI may take up to {MAX_COMMAND_BYTES} bytes").into()
            );
        }
        let extra = reader.extra_bytes() + queued_bytes.saturating_sub(FREE_QUEUE_BYTES);
        if extra > 0 || self.holds_input {
            Box::pin(self.buffers(session).await?.hold_input(extra as u64)).await?;
            self.holds_input = extra > 0;
        }
        reader.resize();
        Ok(())
    }

    fn poll_send(&mut self, context: &mut Context<'_>) -> Poll<io::Result<()>> {
        if self.out.bytes.is_empty() {
            return Poll::Ready(Ok(()));
        }
        while self.sent < self.out.bytes.len() {
            match ready!(Pin::new(&mut self.connection).poll_write(context, &self.out.bytes[self.sent..]))? {
                0 => return Poll::Ready(Err(io::ErrorKind::WriteZero.into())),
                len => (self.sent, self.stall) = (self.sent + len, None),
            }
        }
        ready!(Pin::new(&mut self.connection).poll_flush(context))?;
        self.sent = 0;
        self.out.bytes.clear();
        self.out.bytes.shrink_to(FREE_OUTPUT_BYTES);
        self.buffers.take_if(|buffers| {
            buffers.hold_output(0);
            !self.holds_input
        });
        Poll::Ready(Ok(()))
    }

    /// Ends with an error once the client has made no progress for too long.
    fn poll_stall<T>(&mut self, context: &mut Context<'_>) -> Poll<io::Result<T>> {
        let timeout = self.connection.origin.stall_timeout;
        let stall = self.stall.get_or_insert_with(|| Box::pin(tokio::time::sleep(timeout)));
        stall.as_mut().poll(context).map(|()| Err(io::ErrorKind::TimedOut.into()))
    }

    /// Waits until all replies have been sent.
    pub async fn flush(&mut self) -> io::Result<()> {
        poll_fn(|context| match self.poll_send(context) {
            Poll::Pending => self.poll_stall(context),
            sent => sent,
        })
        .await
    }

    /// Sends what the socket takes now. It waits for the rest only if the tenant has no room for it.
    async fn send_or_hold(&mut self, session: &Session) -> io::Result<()> {
        if poll_fn(|context| Poll::Ready(self.poll_send(context))).await?.is_ready() {
            return Ok(());
        }
        if self.sent > self.out.bytes.len() / 2 {
            self.out.bytes.drain(..std::mem::take(&mut self.sent));
        }
        let held = self.out.bytes.capacity() as u64;
        let has_room = self.buffers(session).await.is_ok_and(|buffers| buffers.hold_output(held));
        if has_room { Ok(()) } else { self.flush().await }
    }

    /// Keeps the replies of a long pipeline from piling up.
    pub async fn relieve(&mut self, session: &Session) -> io::Result<()> {
        if self.out.bytes.len() > MAX_GATHERED_BYTES {
            Box::pin(self.send_or_hold(session)).await
        } else {
            Ok(())
        }
    }

    /// Sends replies, and waits for more input. `has_progressed` says that a command has become whole since last time.
    pub async fn exchange(
        &mut self,
        session: &Session,
        reader: &mut Reader,
        has_progressed: bool,
    ) -> io::Result<Arrival> {
        if has_progressed {
            self.stall = None;
        }
        self.send_or_hold(session).await?;
        let reading = poll_fn(|context| {
            let is_sent = self.poll_send(context)?.is_ready();
            match pin!(self.connection.read_buf(reader.buffer())).poll(context) {
                Poll::Pending if self.shutdown.as_mut().poll(context).is_ready() => Poll::Ready(Ok(0)),
                Poll::Pending if !is_sent || self.holds_input => self.poll_stall(context),
                read => read,
            }
        });
        let len = reading.await?;
        if reader.buffer().len() == reader.buffer().capacity() {
            Box::pin(self.read_in_bulk(session, reader)).await?;
        }
        // More is waiting, and reading it would not give other connections the thread.
        if len >= READ_BYTES / 2 || self.holds_input {
            tokio::task::yield_now().await;
        }
        Ok(if len == 0 { Arrival::End } else { Arrival::Input })
    }

    /// Adds what else has arrived to a full buffer, if the tenant has room to spare.
    async fn read_in_bulk(&mut self, session: &Session, reader: &mut Reader) -> io::Result<()> {
        let (bytes, buffer) = ((1 + MAX_LIST_BYTES_PER_BYTE) * BULK_READ_BYTES, reader.buffer());
        if buffer.len() >= BULK_READ_BYTES
            || !self.buffers(session).await.is_ok_and(|buffers| buffers.try_hold_more_input(bytes as u64))
        {
            return Ok(());
        }
        self.holds_input = true;
        buffer.reserve_exact(BULK_READ_BYTES - buffer.len());
        // The end of the input is left for the next read to find.
        while buffer.len() < BULK_READ_BYTES
            && let Poll::Ready(read) =
                poll_fn(|context| Poll::Ready(pin!(self.connection.read_buf(buffer)).poll(context))).await
            && read? > 0
        {}
        Ok(())
    }

    pub async fn close(&mut self) -> io::Result<()> {
        self.flush().await?;
        tokio::select! {
            biased;
            closed = self.connection.shutdown() => closed,
            () = &mut self.shutdown => Ok(()),
        }
    }
}
