//! A layer that passes a call on whole if its first message names a sketch of another shard.

use std::convert::Infallible;
use std::future::ready;
use std::sync::{Arc, OnceLock};
use std::task::{Context, Poll};

use bytes::{Buf, Bytes, BytesMut};
use futures_util::future::BoxFuture;
use futures_util::{StreamExt, stream};
use http_body::Frame;
use http_body_util::{BodyExt, BodyStream, StreamBody};
use prost::Message;
use tonic::Status;
use tonic::body::Body;
use tower::{Service, ServiceExt};
use tracing::Instrument;

use super::{CaughtUp, Request, Response, tunnels};
use crate::engine::Engine;
use crate::engine::access::{Caller, Read};
use crate::engine::cluster::{Cluster, Intent};
use crate::resource::{Name, Shard};
use crate::server::connection::Peer;
use crate::server::gate::PREFIX_BYTES;
use crate::wire;
use crate::wire::pb::sketch_service_server::SERVICE_NAME;

/// The first field of a request: a sketch's name, or a message that begins with one.
#[derive(Message)]
struct First {
    #[prost(bytes = "bytes", tag = "1")]
    field: Bytes,
}

/// A `CreateSketchRequest` without its sample, which takes a while to decode.
#[derive(Message)]
struct Creation {
    #[prost(string, tag = "1")]
    parent: String,
    #[prost(string, tag = "2")]
    sketch_id: String,
    #[prost(message, tag = "3")]
    sketch: Option<Pinning>,
}

#[derive(Message)]
struct Pinning {
    #[prost(uint32, optional, tag = "15")]
    shard: Option<Shard>,
}

/// `None` for a message that makes no sense, which its handler will say.
fn subject(method: &str, message: Bytes) -> Option<(Name, Intent)> {
    let first = |message| First::decode(message).ok().map(|first| first.field);
    let (name, intent) = match method {
        "CreateSketch" => {
            let Creation { parent, sketch_id, sketch } = Creation::decode(message).ok()?;
            let name = Name::new(wire::tenant_name("parent", &parent).ok()?.tenant(), &sketch_id).ok()?;
            return Some((name, Intent::Create(sketch.and_then(|sketch| sketch.shard))));
        }
        "ImportSketch" | "MergeSketches" => (first(message)?, Intent::Create(None)),
        "UpdateSketch" | "StreamInsert" | "StreamQuery" | "WatchTopK" => {
            (first(first(message)?)?, Intent::Use)
        }
        _ => (first(message)?, Intent::Use),
    };
    Some((Name::from_resource(str::from_utf8(&name).ok()?).ok()?, intent))
}

fn is_two_way(request: &Request) -> bool {
    super::method(request).is_some_and(|method| method.starts_with("Stream"))
}

#[derive(Clone)]
pub struct Route<S> {
    pub inner: S,
    pub engine: Arc<Engine>,
    pub cluster: Arc<Cluster>,
}

impl<S> Service<Request> for Route<S>
where
    S: Service<Request, Response = Response, Error = Infallible, Future: Send> + Clone + Send + 'static,
{
    type Response = Response;
    type Error = Infallible;
    type Future = BoxFuture<'static, Result<Response, Infallible>>;

    fn poll_ready(&mut self, _: &mut Context<'_>) -> Poll<Result<(), Infallible>> {
        Poll::Ready(Ok(()))
    }

    fn call(&mut self, request: Request) -> Self::Future {
        let is_two_way = is_two_way(&request);
        let route = self.clone();
        let answering = async move { route.answer(request).await.unwrap_or_else(Status::into_http) };
        // Its caller may wait for the reply's headers before it sends a message.
        Box::pin(async move {
            Ok(if is_two_way { headers_first(answering.in_current_span()) } else { answering.await })
        })
    }
}

impl<S: Service<Request, Response = Response, Error = Infallible>> Route<S> {
    async fn answer(self, mut request: Request) -> Result<Response, Status> {
        let peer = request.extensions().get::<Peer>().filter(|peer| !peer.is_tunnel).cloned();
        let service = request.uri().path().strip_prefix('/').and_then(|path| path.strip_prefix(SERVICE_NAME));
        let method = service.and_then(|rest| rest.strip_prefix('/')).map(str::to_owned);
        if let Some((peer, method)) = peer.zip(method) {
            let subject = peek(request.body_mut()).await?.and_then(|message| subject(&method, message));
            // Someone who may not see the tenant learns nothing of where its sketches are.
            let is_permitted = |(name, _): &(Name, _)| {
                let caller = request.extensions().get::<Caller>();
                caller.is_some_and(|caller| self.engine.permit::<Read>(caller, name.clone()).is_ok())
            };
            if let Some((name, intent)) = subject.filter(is_permitted) {
                let shard = self.cluster.shard_for(&self.engine, &name, intent)?;
                if shard != self.cluster.shard {
                    return forward(request, shard, peer.tunnels.to(shard, &self.cluster.nats)).await;
                }
            }
        }
        if let Some(CaughtUp(caught_up)) = request.extensions_mut().remove() {
            caught_up.await?;
        }
        let Ok(response) = self.inner.oneshot(request).await;
        Ok(response)
    }
}

/// The first message, which stays in the body. The gate has checked its length.
async fn peek(body: &mut Body) -> Result<Option<Bytes>, Status> {
    let end = |read: &[u8]| Some(PREFIX_BYTES + read.get(1..)?.try_get_u32().ok()? as usize);
    let mut read = BytesMut::new();
    while end(&read).is_none_or(|end| read.len() < end) {
        let Some(frame) = body.frame().await.transpose()? else { break };
        read.extend_from_slice(frame.data_ref().map_or(&[], Bytes::as_ref));
    }
    let read = read.freeze();
    let message = end(&read).filter(|&end| end <= read.len()).map(|end| read.slice(PREFIX_BYTES..end));
    let frames = stream::iter([Ok(Frame::data(read))]).chain(BodyStream::new(std::mem::take(body)));
    *body = Body::new(StreamBody::new(frames));
    Ok(message)
}

async fn forward(
    request: Request,
    shard: Shard,
    channel: tonic::transport::Channel,
) -> Result<Response, Status> {
    // If the gate refuses a later message, that is the cause, and not the call that it breaks.
    let refusal = Arc::new(OnceLock::new());
    let (is_two_way, noting) = (is_two_way(&request), refusal.clone());
    let (mut parts, body) = request.into_parts();
    let body = body.map_err(move |status: Status| noting.get_or_init(|| status).clone());
    let body = match is_two_way {
        // A clean end lets the other shard acknowledge the batches that it has taken.
        true => Body::new(StreamBody::new(BodyStream::new(body).take_while(|frame| ready(frame.is_ok())))),
        false => Body::new(body),
    };
    let unavailable = move |error: &dyn std::error::Error| Status::from(tunnels::unavailable(shard, error));
    parts.extensions.clear();
    let response = match channel.oneshot(Request::from_parts(parts, body)).await {
        Ok(response) => response,
        Err(error) => {
            return Err(refusal
                .get()
                .filter(|_| !is_two_way)
                .cloned()
                .unwrap_or_else(|| unavailable(&error)));
        }
    };
    if response.headers().contains_key(Status::GRPC_STATUS) {
        return Ok(response.map(|_| Body::empty()));
    }
    let pass_on = move |frame: Result<Frame<Bytes>, Status>| match (frame, refusal.get()) {
        (Ok(frame), Some(refusal)) if frame.is_trailers() && !names_a_cause(&frame) => {
            ending(refusal.clone().into_http())
        }
        (Ok(frame), _) => frame,
        (Err(error), _) => ending(unavailable(&error).into_http()),
    };
    Ok(response
        .map(|body| Body::new(StreamBody::new(BodyStream::new(body).map(pass_on).map(Ok::<_, Status>)))))
}

/// Whether these trailers give one of the server's own errors, rather than a clean end or a message cut short.
fn names_a_cause(trailers: &Frame<Bytes>) -> bool {
    trailers.trailers_ref().is_some_and(|trailers| trailers.contains_key(Status::GRPC_STATUS_DETAILS))
}

/// For a reply that is only a status.
fn ending(response: Response) -> Frame<Bytes> {
    let mut trailers = response.into_parts().0.headers;
    trailers.remove(http::header::CONTENT_TYPE);
    Frame::trailers(trailers)
}

fn headers_first(answering: impl Future<Output = Response> + Send + 'static) -> Response {
    let frames = stream::once(answering).flat_map(|response| {
        match response.headers().contains_key(Status::GRPC_STATUS) {
            true => stream::iter([Ok(ending(response))]).left_stream(),
            false => BodyStream::new(response.into_body()).right_stream(),
        }
    });
    let mut response = Response::new(Body::new(StreamBody::new(frames)));
    response.headers_mut().insert(http::header::CONTENT_TYPE, tonic::metadata::GRPC_CONTENT_TYPE);
    response
}
