//! Telling gRPC from the HTTP API, which share a port.

use std::sync::Arc;

use futures_util::{FutureExt, Stream};
use http::{Request, Version, header};
use tokio_util::sync::CancellationToken;
use tonic::Status;

use super::connection::{self, Connection};
use super::grpc::Grpc;
use super::http::{Failure, Http};
use super::transport::{self, Handler};
use crate::error::Refusal;

/// A browser asks before it sends this content type to another site, and is then answered by the HTTP API. So no page
/// can get around that API's checks by calling gRPC.
fn is_grpc<B>(request: &Request<B>) -> bool {
    let content_type = request.headers().get(header::CONTENT_TYPE);
    request.version() == Version::HTTP_2
        && content_type.is_some_and(|value| value.as_bytes().starts_with(b"application/grpc"))
}

pub fn handler(grpc: Arc<Grpc>, http: Http) -> Handler {
    Arc::new(move |request| if is_grpc(&request) { grpc.respond(request) } else { http.respond(request) })
}

/// Answers every call on these connections with what `refusal` then gives. It is for a server that cannot start yet.
pub async fn refuse_all(
    connections: impl Stream<Item = Connection>,
    refusal: impl Fn() -> Refusal + Send + Sync + 'static,
) {
    let handler: Handler = Arc::new(move |request| match is_grpc(&request) {
        true => std::future::ready(Ok(Status::from(refusal()).into_http())).boxed(),
        false => Failure::from(refusal()).respond(),
    });
    let serve = |connection, shutdown| transport::serve(connection, handler.clone(), shutdown).boxed();
    connection::serve_all(connections, CancellationToken::new(), serve).await;
}
