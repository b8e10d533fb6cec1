//! Following the messages in a call's bytes, so that admission control learns each length before tonic buffers it.
//!
//! A gRPC message begins with a five-byte prefix: a flag for compression, and the length.

use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll, ready};

use bytes::Bytes;
use http_body::{Body as HttpBody, Frame, SizeHint};
use tokio::time::Sleep;
use tonic::Status;
use tonic::body::Body;

use crate::service::{Admission, MessageClass};

const PREFIX_BYTES: usize = 5;

pub fn incoming(body: Body, admission: Arc<Admission>, class: MessageClass) -> Body {
    Body::new(Incoming {
        body,
        admission,
        class,
        prefix: [0; PREFIX_BYTES],
        prefix_len: 0,
        left: 0,
        deadline: None,
    })
}

pub fn outgoing(body: Body, admission: Arc<Admission>) -> Body {
    Body::new(Outgoing { body, admission })
}

struct Incoming {
    body: Body,
    admission: Arc<Admission>,
    class: MessageClass,
    prefix: [u8; PREFIX_BYTES],
    prefix_len: usize,
    /// The bytes of the current message that are still to come.
    left: usize,
    /// Set while a message that has begun is waited for.
    deadline: Option<Pin<Box<Sleep>>>,
}

impl Incoming {
    fn follow(&mut self, mut data: &[u8]) -> Result<(), Status> {
        loop {
            let skipped = self.left.min(data.len());
            self.left -= skipped;
            if skipped > 0 && self.left == 0 {
                self.deadline = None;
            }
            let Some((&byte, rest)) = data[skipped..].split_first() else { return Ok(()) };
            (self.prefix[self.prefix_len], data) = (byte, rest);
            self.prefix_len = (self.prefix_len + 1) % PREFIX_BYTES;
            if self.prefix_len == 0 {
                let [_compressed, len @ ..] = self.prefix;
                let len = u64::from(u32::from_be_bytes(len));
                self.admission.admit_message(len, self.class)?;
                self.left = len as usize;
            }
        }
    }
}

impl HttpBody for Incoming {
    type Data = Bytes;
    type Error = Status;

    fn poll_frame(
        mut self: Pin<&mut Self>,
        context: &mut Context<'_>,
    ) -> Poll<Option<Result<Frame<Bytes>, Status>>> {
        let polled = Pin::new(&mut self.body).poll_frame(context);
        match &polled {
            Poll::Ready(Some(Ok(frame))) => self.follow(frame.data_ref().map_or(&[], Bytes::as_ref))?,
            Poll::Pending if self.left > 0 => {
                let timeout = self.admission.origin.stall_timeout;
                ready!(
                    self.deadline
                        .get_or_insert_with(|| Box::pin(tokio::time::sleep(timeout)))
                        .as_mut()
                        .poll(context)
                );
                return Poll::Ready(Some(Err(self.admission.origin.stalled("send a message").into())));
            }
            _ => {}
        }
        polled
    }
}

struct Outgoing {
    body: Body,
    admission: Arc<Admission>,
}

impl HttpBody for Outgoing {
    type Data = Bytes;
    type Error = Status;

    fn poll_frame(
        mut self: Pin<&mut Self>,
        context: &mut Context<'_>,
    ) -> Poll<Option<Result<Frame<Bytes>, Status>>> {
        Pin::new(&mut self.body)
            .poll_frame(context)
            .map_ok(|frame| frame.map_data(|data| self.admission.track_reply(data)))
    }

    fn is_end_stream(&self) -> bool {
        self.body.is_end_stream()
    }

    fn size_hint(&self) -> SizeHint {
        self.body.size_hint()
    }
}
