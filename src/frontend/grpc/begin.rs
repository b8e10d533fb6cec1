//! A layer that begins each call with the service, before the call's first message is read.

use std::convert::Infallible;
use std::sync::Arc;
use std::task::{Context, Poll};

use futures_util::future::BoxFuture;
use tonic::Status;
use tonic::body::Body;
use tower::ServiceExt;

use super::framing;
use crate::error::{Code, Refusal};
use crate::frontend::bearer_token;
use crate::resource::STALE_READS;
use crate::service::{Admission, Credentials, MessageClass, Origin, Service};
use crate::telemetry::Meter;
use crate::wire::Invalid;

/// Probes and load balancers have no token.
const HEALTH_SERVICE: &str = "/grpc.health.v1.Health/";
const OUR_SERVICES: &str = "/oftener.v1.";
const BULK_METHODS: [&str; 7] =
    ["/Insert", "/StreamInsert", "/Query", "/StreamQuery", "/CreateSketch", "/ImportSketch", "/PushModel"];

type Response = http::Response<Body>;

#[derive(Clone)]
pub struct Begin<S> {
    pub inner: S,
    pub service: Arc<Service>,
}

impl<S> tower::Service<http::Request<Body>> for Begin<S>
where
    S: tower::Service<http::Request<Body>, Response = Response, Error = Infallible, Future: Send>
        + Clone
        + Send
        + 'static,
{
    type Response = Response;
    type Error = Infallible;
    type Future = BoxFuture<'static, Result<Response, Infallible>>;

    fn poll_ready(&mut self, _: &mut Context<'_>) -> Poll<Result<(), Infallible>> {
        Poll::Ready(Ok(()))
    }

    // The request is moved as little as possible, since each move makes the future of every call larger.
    fn call(&mut self, mut request: http::Request<Body>) -> Self::Future {
        let Self { mut inner, service } = self.clone();
        Box::pin(async move {
            let admission = match admit(&service, &mut request).await {
                Ok(admission) => admission,
                Err(refusal) => return Ok(Status::from(refusal).into_http()),
            };
            let is_bulk = BULK_METHODS.iter().any(|method| request.uri().path().ends_with(method));
            let class = if is_bulk { MessageClass::Bulk } else { MessageClass::Small };
            inner.ready().await?;
            let responding =
                inner.call(request.map(|body| framing::incoming(body, admission.clone(), class)));
            Ok(responding.await?.map(|body| framing::outgoing(body, admission)))
        })
    }
}

/// Unless the method is public, this leaves the call among the request's extensions, for its handler.
async fn admit(service: &Arc<Service>, request: &mut http::Request<Body>) -> Result<Arc<Admission>, Refusal> {
    let (Some(origin), Some(meter)) =
        (request.extensions().get::<Arc<Origin>>(), request.extensions().get::<Arc<Meter>>())
    else {
        return Err(Refusal::plain(Code::Internal, "the connection is unknown"));
    };
    match request.uri().path().strip_prefix(HEALTH_SERVICE) {
        Some("Check") => return service.admit_probe(origin),
        Some(_) => return service.admit_public(origin),
        None => {}
    }
    let accepts_stale = match request.headers().get(STALE_READS).map(http::HeaderValue::as_bytes) {
        // Reflection reads nothing that could be stale.
        _ if !request.uri().path().starts_with(OUR_SERVICES) => true,
        Some(b"true") => true,
        Some(other) if other != b"false" && service.is_in_cluster() => {
            return Err(Invalid::new(STALE_READS, "it must be true or false").into());
        }
        _ => false,
    };
    let credentials = Credentials { token: bearer_token(request.headers())?, accepts_stale };
    let call = service.begin(origin, credentials, meter.clone()).await?;
    let admission = call.admission().clone();
    request.extensions_mut().insert(call);
    Ok(admission)
}
