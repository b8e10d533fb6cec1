//! Giving each gRPC call a span and a [`Meter`], which runs until the call's status is sent.

use std::collections::HashMap;
use std::pin::Pin;
use std::sync::{Arc, LazyLock};
use std::task::{Context, Poll, ready};

use bytes::Bytes;
use futures_util::future::BoxFuture;
use http_body::{Body as HttpBody, Frame, SizeHint};
use prost::Message;
use tonic::body::Body;
use tonic::{Code, Status};
use tower::Service;
use tracing::field::Empty;
use tracing::{Instrument, Span};

use super::meter::Meter;
use crate::trace_context;
use crate::wire::DESCRIPTORS;

/// The name of each method, by its path. Any other path counts as `other`, since callers can choose their paths.
static METHODS: LazyLock<HashMap<String, String>> = LazyLock::new(|| {
    let files = prost_types::FileDescriptorSet::decode(DESCRIPTORS).expect("the build wrote it").file;
    let services =
        files.iter().flat_map(|file| file.service.iter().map(move |service| (file.package(), service)));
    let methods = services.flat_map(|(package, service)| {
        service.method.iter().map(move |method| {
            (format!("/{package}.{}/{}", service.name(), method.name()), method.name().into())
        })
    });
    methods.collect()
});

/// [`observe`] as a layer of a server that tonic runs.
#[derive(Clone)]
pub struct Observe<S>(pub S);

/// A stream can fail long after its request was executed, so the status that is sent has the last word.
struct Call {
    meter: Arc<Meter>,
    code: Code,
}

impl Call {
    fn note_status(&mut self, headers: &http::HeaderMap) {
        self.code = headers.get("grpc-status").map_or(self.code, |code| Code::from_bytes(code.as_bytes()));
    }
}

impl Drop for Call {
    fn drop(&mut self) {
        self.meter.note(self.code);
        self.meter.finish();
    }
}

impl<S> Service<http::Request<Body>> for Observe<S>
where
    S: Service<http::Request<Body>, Response = http::Response<Body>>,
    S::Future: Send + 'static,
{
    type Response = S::Response;
    type Error = S::Error;
    type Future = BoxFuture<'static, Result<S::Response, S::Error>>;

    fn poll_ready(&mut self, context: &mut Context<'_>) -> Poll<Result<(), S::Error>> {
        self.0.poll_ready(context)
    }

    fn call(&mut self, request: http::Request<Body>) -> Self::Future {
        observe(request, |request, _| self.0.call(request))
    }
}

/// Measures the call that `respond` serves.
pub fn observe<B, E, F>(
    request: http::Request<B>,
    respond: impl FnOnce(http::Request<B>, Arc<Meter>) -> F,
) -> BoxFuture<'static, Result<http::Response<Body>, E>>
where
    F: Future<Output = Result<http::Response<Body>, E>> + Send + 'static,
{
    let (method, span) =
        METHODS.get_key_value(request.uri().path()).map_or(("other", Span::none()), |(path, method)| {
            let span = tracing::info_span!(
                parent: None,
                "call",
                otel.name = &path[1..],
                otel.kind = "server",
                rpc.system.name = "grpc",
                rpc.method = &path[1..],
                rpc.response.status_code = Empty,
                "error.type" = Empty,
                otel.status_code = Empty,
            );
            (method, span)
        });
    trace_context::adopt(&span, request.headers());
    let mut call = Call { meter: Meter::start(method, span.clone()), code: Code::Cancelled };
    let response = respond(request, call.meter.clone()).instrument(span);
    Box::pin(async move {
        let response = response.await?;
        call.note_status(response.headers());
        Ok(response.map(|body| Body::new(Observed { body, call })))
    })
}

struct Observed {
    body: Body,
    call: Call,
}

impl HttpBody for Observed {
    type Data = Bytes;
    type Error = Status;

    fn poll_frame(
        mut self: Pin<&mut Self>,
        context: &mut Context<'_>,
    ) -> Poll<Option<Result<Frame<Bytes>, Status>>> {
        let frame = ready!(Pin::new(&mut self.body).poll_frame(context));
        if let Some(trailers) = frame.as_ref().and_then(|frame| frame.as_ref().ok()?.trailers_ref()) {
            self.call.note_status(trailers);
        }
        Poll::Ready(frame)
    }

    fn is_end_stream(&self) -> bool {
        self.body.is_end_stream()
    }

    fn size_hint(&self) -> SizeHint {
        self.body.size_hint()
    }
}
