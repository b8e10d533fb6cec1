//! Measuring one call, whatever its protocol.
//!
//! Only the method and the code are recorded. An error's message could quote what the caller sent.

use std::sync::Arc;
use std::time::Instant;

use parking_lot::Mutex;
use tonic::Code;
use tracing::Span;

use super::metrics::metrics;
use crate::wire::code_name;

/// The call is recorded when this is finished or dropped, so a call that its caller gives up is too.
pub struct Meter {
    method: &'static str,
    began: Instant,
    span: Span,
    /// The outcome so far. It is taken when the call is recorded.
    code: Mutex<Option<Code>>,
}

impl Meter {
    /// `method` becomes a label of metrics, so it must never come from the caller.
    pub fn start(method: &'static str, span: Span) -> Arc<Self> {
        Arc::new(Self { method, began: Instant::now(), span, code: Some(Code::Cancelled).into() })
    }

    pub fn note(&self, code: Code) {
        if let Some(noted) = &mut *self.code.lock() {
            *noted = code;
        }
    }

    pub fn finish(&self) {
        let Some(code) = self.code.lock().take() else { return };
        let Self { method, began, span, .. } = self;
        span.record("rpc.response.status_code", code_name(code));
        if matches!(code, Code::Unknown | Code::Internal | Code::Unavailable | Code::DataLoss) {
            span.record("otel.status_code", "error").record("error.type", code_name(code));
        }
        metrics().called(method, code_name(code), began.elapsed());
        tracing::trace!(method, code = code_name(code), seconds = began.elapsed().as_secs_f64(), "call");
    }
}

impl Drop for Meter {
    fn drop(&mut self) {
        self.finish();
    }
}
