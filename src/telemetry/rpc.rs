//! A layer that gives each call a span, and measures it until its status is sent.
//!
//! Only the method and the code are recorded. A status's message can quote what the caller sent.

use std::collections::HashMap;
use std::pin::Pin;
use std::sync::LazyLock;
use std::task::{Context, Poll, ready};
use std::time::Instant;

use bytes::Bytes;
use futures_util::future::BoxFuture;
use http_body::{Body as HttpBody, Frame, SizeHint};
use prost::Message;
use tonic::body::Body;
use tonic::{Code, Status};
use tower::Service;
use tracing::field::Empty;
use tracing::{Instrument, Span};

use super::metrics;
use crate::trace_context;
use crate::wire::{DESCRIPTORS, code_name};

/// By path. Any other is `other`, since callers choose their paths.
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

#[derive(Clone)]
pub struct Observe<S>(pub S);

/// Recorded when dropped, so a call that its caller gives up is too.
struct Call {
    method: &'static str,
    began: Instant,
    span: Span,
    code: Code,
}

impl Call {
    fn note_status(&mut self, headers: &http::HeaderMap) {
        self.code = headers.get("grpc-status").map_or(self.code, |code| Code::from_bytes(code.as_bytes()));
    }
}

impl Drop for Call {
    fn drop(&mut self) {
        let Self { method, began, span, code } = self;
        span.record("rpc.grpc.status_code", *code as i64);
        if matches!(code, Code::Unknown | Code::Internal | Code::Unavailable | Code::DataLoss) {
            span.record("otel.status_code", "error");
        }
        metrics().called(method, code_name(*code), began.elapsed());
        tracing::trace!(method, code = code_name(*code), seconds = began.elapsed().as_secs_f64(), "call");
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
        let (method, span) =
            METHODS.get_key_value(request.uri().path()).map_or(("other", Span::none()), |(path, method)| {
                let span = tracing::info_span!(
                    parent: None,
                    "call",
                    otel.name = &path[1..],
                    otel.kind = "server",
                    rpc.system = "grpc",
                    rpc.method = method,
                    rpc.grpc.status_code = Empty,
                    otel.status_code = Empty,
                );
                (method, span)
            });
        trace_context::adopt(&span, request.headers());
        let response = self.0.call(request).instrument(span.clone());
        let mut call = Call { method, began: Instant::now(), span, code: Code::Cancelled };
        Box::pin(async move {
            let response = response.await?;
            call.note_status(response.headers());
            Ok(response.map(|body| Body::new(Observed { body, call })))
        })
    }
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
