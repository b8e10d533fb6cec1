//! The four shapes of a call, and the response that each ends in.
//!
//! Each write is encoded into a buffer of its own, which is freed when it has been sent. tonic's encoder would keep the
//! buffer of a stream's longest reply.

use std::convert::Infallible;
use std::sync::Arc;

use bytes::{BufMut, Bytes};
use futures_util::future::BoxFuture;
use futures_util::{FutureExt, StreamExt, future, stream};
use http::{HeaderMap, HeaderValue};
use http_body::Frame;
use http_body_util::StreamBody;
use prost::Message;
use tonic::Status;
use tonic::body::Body;

use super::messages::{Messages, PREFIX_BYTES};
use crate::error::Refusal;
use crate::service::{Admission, Call, Group, Replies};

pub type Reply<T> = Result<T, Refusal>;
pub type Exchanging = BoxFuture<'static, Reply<Body>>;

/// A call that has been let in, and whose messages are still to be read.
pub struct Exchange {
    pub call: Call,
    pub messages: Messages,
}

/// A stream of replies, and what turns each into its message.
pub struct Streamed<T, M>(pub Replies<T>, pub fn(T) -> M);

/// What a handler may return.
pub trait IntoBody {
    fn into_body(self, admission: Arc<Admission>) -> Body;
}

impl<M: Message> IntoBody for M {
    fn into_body(self, admission: Arc<Admission>) -> Body {
        admission.release_message();
        single(admission.track_reply(encode(&[self]), Vec::new()))
    }
}

impl<T: 'static, M: Message + 'static> IntoBody for Streamed<T, M> {
    fn into_body(self, admission: Arc<Admission>) -> Body {
        let Self(groups, into_message) = self;
        let encode_group = move |Group { replies, room }| {
            admission.track_reply(encode(&Vec::from_iter(replies.into_iter().map(into_message))), room)
        };
        with_status(groups.map(move |group| group.map(&encode_group)).boxed())
    }
}

impl Exchange {
    /// For a method whose messages carry keys, or pieces of a file.
    pub fn bulk(mut self) -> Self {
        self.messages.allow_bulk();
        self
    }

    /// For a method that takes one message.
    pub fn single<M, F, R>(self, handler: fn(Call, M) -> F) -> Exchanging
    where
        M: Message + Default + 'static,
        F: Future<Output = Reply<R>> + Send + 'static,
        R: IntoBody,
    {
        let Self { call, messages } = self;
        async move {
            let (admission, message) = (call.admission().clone(), messages.only().await?);
            Ok(handler(call, message).await?.into_body(admission))
        }
        .boxed()
    }

    /// For a method that takes a stream of messages.
    pub fn streaming<F, R>(self, handler: fn(Call, Messages) -> F) -> Exchanging
    where
        F: Future<Output = Reply<R>> + Send + 'static,
        R: IntoBody,
    {
        let admission = self.call.admission().clone();
        handler(self.call, self.messages).map(|reply| Ok(reply?.into_body(admission))).boxed()
    }
}

pub fn put_prefix(len: usize, out: &mut Vec<u8>) {
    out.put_u8(0);
    out.put_u32(len as u32);
}

fn encode(messages: &[impl Message]) -> Bytes {
    let mut out =
        Vec::with_capacity(messages.iter().map(|message| PREFIX_BYTES + message.encoded_len()).sum());
    for message in messages {
        let start = out.len() + PREFIX_BYTES;
        put_prefix(0, &mut out);
        message.encode_raw(&mut out);
        let len = (out.len() - start) as u32;
        out[start - 4..start].copy_from_slice(&len.to_be_bytes());
    }
    out.into()
}

fn trailers(outcome: Reply<()>) -> Frame<Bytes> {
    let mut trailers = HeaderMap::new();
    match outcome {
        Ok(()) => _ = trailers.insert(Status::GRPC_STATUS, HeaderValue::from_static("0")),
        // The code is added first, and the message is escaped, so nothing can be lost that a caller needs.
        Err(refusal) => _ = Status::from(refusal).add_header(&mut trailers),
    }
    Frame::trailers(trailers)
}

fn single(data: Bytes) -> Body {
    Body::new(StreamBody::new(stream::iter([Frame::data(data), trailers(Ok(()))].map(Ok::<_, Infallible>))))
}

/// The writes up to the first error, and then the status.
fn with_status(writes: stream::BoxStream<'static, Reply<Bytes>>) -> Body {
    let frames = writes.map(|write| write.map_or_else(|refusal| trailers(Err(refusal)), Frame::data));
    // hyper ends a response at its first trailers.
    Body::new(StreamBody::new(
        frames.chain(stream::once(future::lazy(|_| trailers(Ok(()))))).map(Ok::<_, Infallible>),
    ))
}
