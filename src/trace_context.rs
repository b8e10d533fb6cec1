//! Carries the current span across a gRPC call, in the headers of OpenTelemetry's global propagator.

use opentelemetry::propagation::{Extractor, Injector};
use tonic::metadata::{MetadataKey, MetadataMap};
use tracing::Span;
use tracing_opentelemetry::OpenTelemetrySpanExt;

struct Outgoing<'a>(&'a mut MetadataMap);

impl Injector for Outgoing<'_> {
    fn set(&mut self, key: &str, value: String) {
        if let (Ok(key), Ok(value), false) = (key.parse::<MetadataKey<_>>(), value.parse(), value.is_empty())
        {
            self.0.insert(key, value);
        }
    }
}

struct Incoming<'a>(&'a http::HeaderMap);

impl Extractor for Incoming<'_> {
    fn get(&self, key: &str) -> Option<&str> {
        self.0.get(key)?.to_str().ok()
    }

    fn keys(&self) -> Vec<&str> {
        self.0.keys().map(http::HeaderName::as_str).collect()
    }
}

pub fn inject(metadata: &mut MetadataMap) {
    let span = Span::current();
    if !span.is_disabled() {
        let context = span.context();
        opentelemetry::global::get_text_map_propagator(|propagator| {
            propagator.inject_context(&context, &mut Outgoing(metadata))
        });
    }
}

/// Makes the caller's span, if it sent one, the parent of this one.
pub fn adopt(span: &Span, headers: &http::HeaderMap) {
    if !span.is_disabled() {
        let _ = span.set_parent(opentelemetry::global::get_text_map_propagator(|propagator| {
            propagator.extract(&Incoming(headers))
        }));
    }
}
