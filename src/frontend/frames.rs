//! The body of a request, which tells its connection how much of what was read ahead has been taken.

use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll};

use bytes::Bytes;
use http_body::{Body, Frame, SizeHint};
use http_body_util::BodyExt;

use crate::error::{Code, Refusal};
use crate::service::Origin;

pub struct Frames {
    body: hyper::body::Incoming,
    origin: Arc<Origin>,
    /// Whether bytes may be waiting for it.
    is_behind: bool,
}

impl Frames {
    pub fn new(body: hyper::body::Incoming, origin: &Arc<Origin>) -> Self {
        origin.read_ahead.fall_behind();
        Self { body, origin: origin.clone(), is_behind: true }
    }

    pub fn origin(&self) -> &Arc<Origin> {
        &self.origin
    }

    fn set_behind(&mut self, is_behind: bool) {
        match (std::mem::replace(&mut self.is_behind, is_behind), is_behind) {
            (false, true) => self.origin.read_ahead.fall_behind(),
            (true, false) => self.origin.read_ahead.catch_up(),
            _ => {}
        }
    }
}

impl Body for Frames {
    type Data = Bytes;
    type Error = hyper::Error;

    fn poll_frame(
        mut self: Pin<&mut Self>,
        context: &mut Context<'_>,
    ) -> Poll<Option<hyper::Result<Frame<Bytes>>>> {
        let polled = Pin::new(&mut self.body).poll_frame(context);
        let frame = if let Poll::Ready(Some(Ok(frame))) = &polled { Some(frame) } else { None };
        self.set_behind(frame.is_some());
        if let Some(data) = frame.and_then(Frame::data_ref) {
            self.origin.read_ahead.take(data.len());
        }
        polled
    }

    fn size_hint(&self) -> SizeHint {
        self.body.size_hint()
    }
}

impl Drop for Frames {
    fn drop(&mut self) {
        self.set_behind(false);
    }
}

/// Some bytes of a request's body, or `None` at its end.
pub async fn next_data(body: &mut (impl Body<Data = Bytes> + Unpin)) -> Result<Option<Bytes>, Refusal> {
    while let Some(frame) = body.frame().await {
        let frame = frame.map_err(|_| Refusal::plain(Code::Cancelled, "the request was cut short"))?;
        if let Some(data) = frame.into_data().ok().filter(|data| !data.is_empty()) {
            return Ok(Some(data));
        }
    }
    Ok(None)
}
