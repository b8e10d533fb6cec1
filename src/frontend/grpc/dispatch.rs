//! From a request's headers to its handler. The call is begun with the service before its first message is read.

use std::sync::Arc;

use futures_util::{TryStreamExt, stream};
use http::{HeaderMap, HeaderValue, header};
use http_body::Frame;
use http_body_util::{BodyExt, StreamBody};
use tonic::Status;
use tonic::body::Body;
use tonic::service::Routes;
use tower::ServiceExt;

use super::exchange::{Exchange, put_prefix};
use super::messages::Messages;
use super::{admin_service, deadline, model_service, peer_service, sketch_service, tenant_service};
use crate::error::{Code, Error, Refusal};
use crate::frontend::frames::Frames;
use crate::frontend::{accepts_stale, bearer_token};
use crate::service::{Admission, Credentials, Service};
use crate::telemetry::Meter;

/// Probes and load balancers have no token.
const HEALTH_SERVICE: &str = "/grpc.health.v1.Health/";
const OUR_SERVICES: &str = "/oftener.v1.";
const ENCODING: &str = "grpc-encoding";

type Response = http::Response<Body>;

pub struct Dispatcher {
    pub service: Arc<Service>,
    /// Health checks and reflection, which tonic serves.
    pub standard: Routes,
}

impl Dispatcher {
    /// A call's deadline lasts until its response begins, which for a stream is at once.
    pub async fn respond(self: Arc<Self>, request: http::Request<Frames>, meter: Arc<Meter>) -> Response {
        let timeout = deadline::of(request.headers());
        let responding = self.serve(request, meter);
        let outcome = match timeout {
            Some(timeout) => tokio::time::timeout(timeout, responding)
                .await
                .unwrap_or(Err(Error::DeadlinePassed(timeout).into())),
            None => responding.await,
        };
        let mut response = outcome.unwrap_or_else(|refusal| Status::from(refusal).into_http());
        let headers = response.headers_mut();
        headers.insert(header::CONTENT_TYPE, HeaderValue::from_static("application/grpc"));
        headers.insert("grpc-accept-encoding", HeaderValue::from_static("gzip,identity"));
        response
    }

    async fn serve(&self, request: http::Request<Frames>, meter: Arc<Meter>) -> Result<Response, Refusal> {
        let (head, frames) = request.into_parts();
        let (path, origin, is_gzip) = (head.uri.path(), frames.origin(), is_gzip(&head.headers)?);
        if let Some(method) = path.strip_prefix(HEALTH_SERVICE) {
            let admission = if method == "Check" {
                self.service.admit_probe(origin)
            } else {
                self.service.admit_public(origin)
            }?;
            let messages = Messages::new(frames, admission.clone(), is_gzip, None);
            return Ok(Box::pin(self.serve_standard(head, messages, admission)).await);
        }
        let ours = path.strip_prefix(OUR_SERVICES).and_then(|rest| rest.split_once('/'));
        let credentials = Credentials {
            // Reflection reads nothing that could be stale.
            accepts_stale: ours.is_none() || accepts_stale(&self.service, &head.headers)?,
            token: bearer_token(&head.headers)?,
            is_management: matches!(ours, Some(("TenantService", _))),
        };
        let call = self.service.begin(origin, credentials, Some(meter)).await?;
        let messages = Messages::new(frames, call.admission().clone(), is_gzip, Some(call.clone()));
        let Some((service, method)) = ours else {
            return Ok(Box::pin(self.serve_standard(head, messages, call.admission().clone())).await);
        };
        let is_peer = call.admission().origin.is_peer;
        let exchange = Exchange { call, messages };
        let exchanging = match service {
            "SketchService" => sketch_service::serve(method, exchange),
            "ModelService" => model_service::serve(method, exchange),
            "TenantService" => tenant_service::serve(method, exchange),
            "AdminService" => admin_service::serve(method, exchange),
            "PeerService" if is_peer => peer_service::serve(method, exchange),
            _ => None,
        };
        let exchanging = exchanging
            .ok_or_else(|| Refusal::plain(Code::Unimplemented, "this server has no such method"))?;
        exchanging.await.map(Response::new)
    }

    /// tonic is given each message once it has been admitted and inflated.
    async fn serve_standard(
        &self,
        mut head: http::request::Parts,
        messages: Messages,
        admission: Arc<Admission>,
    ) -> Response {
        let frames = stream::try_unfold(messages, |mut messages| async {
            let Some(message) = messages.next_bytes().await? else { return Ok::<_, Refusal>(None) };
            let mut framed = Vec::new();
            put_prefix(message.len(), &mut framed);
            framed.extend_from_slice(&message);
            Ok(Some((Frame::data(bytes::Bytes::from(framed)), messages)))
        });
        head.headers.remove(ENCODING);
        let request =
            http::Request::from_parts(head, Body::new(StreamBody::new(frames.map_err(Status::from))));
        let Ok(response) = self.standard.clone().oneshot(request).await;
        let track = move |frame: Frame<_>| frame.map_data(|data| admission.track_reply(data, Vec::new()));
        // A status without messages must stay in the response's only frame.
        response.map(|body| {
            if http_body::Body::is_end_stream(&body) { body } else { Body::new(body.map_frame(track)) }
        })
    }
}

fn is_gzip(headers: &HeaderMap) -> Result<bool, Refusal> {
    match headers.get(ENCODING).map(HeaderValue::as_bytes) {
        None | Some(b"identity") => Ok(false),
        Some(b"gzip") => Ok(true),
        Some(_) => {
            Err(Refusal::plain(Code::Unimplemented, "the only compression that this server takes is gzip"))
        }
    }
}
