//! A refusal as an HTTP status, with a JSON body.

use axum::response::{IntoResponse, Response};
use futures_util::FutureExt;
use http::{HeaderValue, StatusCode, header};
use serde::Serialize;
use tonic::body::Body;
use utoipa::ToSchema;

use super::reply;
use crate::error::{Code, Error, Reason, Refusal};
use crate::frontend::transport::Responding;
use crate::wire::{Invalid, code_name};

/// A message may quote what the caller sent, which can be long.
const MAX_MESSAGE_BYTES: usize = 2_000;

pub type Outcome<T = Response> = Result<T, Failure>;

pub struct Failure {
    status: StatusCode,
    refusal: Refusal,
}

/// The body of every reply with a status of 400 or above.
#[derive(Serialize, ToSchema)]
pub struct ErrorReply {
    error: ErrorInfo,
}

#[derive(Serialize, ToSchema)]
struct ErrorInfo {
    /// The class of the error, as gRPC names it.
    #[schema(examples("NOT_FOUND"))]
    code: &'static str,
    /// Its cause, for programs to compare. If there is nothing more to say, it is the same as `code`.
    #[schema(examples("SKETCH_NOT_FOUND"))]
    reason: String,
    /// Its cause for people, and what to do. The wording may change.
    message: String,
    /// The index, in its batch, of the key that was refused.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schema(nullable = false)]
    entry: Option<u64>,
}

impl From<Refusal> for ErrorReply {
    fn from(Refusal { code, message, details }: Refusal) -> Self {
        let mut message = message.replace("request_id", "Idempotency-Key");
        message.truncate(message.floor_char_boundary(MAX_MESSAGE_BYTES));
        let (code, subject) =
            (code_name(code), details.as_ref().and_then(|details| details.subject.as_ref()));
        let entry = subject.filter(|(what, _)| what == "entry").and_then(|(_, entry)| entry.parse().ok());
        let reason = details.map_or_else(|| code.into(), |details| details.reason);
        Self { error: ErrorInfo { code, reason, message, entry } }
    }
}

impl Failure {
    pub fn with_status(status: StatusCode, refusal: Refusal) -> Self {
        Self { status, refusal }
    }

    pub fn invalid(what: &'static str, reason: impl Into<String>) -> Self {
        Invalid::new(what, reason).into()
    }

    /// For a reason that names options as the command line's flags. It names them as fields instead.
    pub fn of_flags(reason: String) -> Self {
        let as_field =
            |word: &str| word.strip_prefix("--").map_or(word.into(), |flag| flag.replace('-', "_"));
        Self::invalid("the body", Vec::from_iter(reason.split(' ').map(as_field)).join(" "))
    }

    /// The reply to a request that is refused before it reaches the router.
    pub fn respond(self) -> Responding {
        std::future::ready(Ok(self.into_response().map(Body::new))).boxed()
    }

    /// For a body in a form that the server does not read.
    pub fn unsupported(what: &'static str, reason: &str) -> Self {
        Self::with_status(StatusCode::UNSUPPORTED_MEDIA_TYPE, Invalid::new(what, reason).into())
    }
}

impl From<Refusal> for Failure {
    fn from(refusal: Refusal) -> Self {
        let status = match refusal.code {
            _ if refusal.is(Reason::DiskFull) => StatusCode::INSUFFICIENT_STORAGE,
            Code::InvalidArgument | Code::FailedPrecondition | Code::OutOfRange | Code::Cancelled => {
                StatusCode::BAD_REQUEST
            }
            Code::Unauthenticated => StatusCode::UNAUTHORIZED,
            Code::PermissionDenied => StatusCode::FORBIDDEN,
            Code::NotFound => StatusCode::NOT_FOUND,
            Code::DeadlineExceeded => StatusCode::REQUEST_TIMEOUT,
            Code::AlreadyExists | Code::Aborted => StatusCode::CONFLICT,
            Code::ResourceExhausted => StatusCode::TOO_MANY_REQUESTS,
            Code::Unavailable => StatusCode::SERVICE_UNAVAILABLE,
            _ => StatusCode::INTERNAL_SERVER_ERROR,
        };
        Self { status, refusal }
    }
}

impl From<Error> for Failure {
    fn from(error: Error) -> Self {
        match error {
            Error::MessageTooLarge { .. } => Self::with_status(StatusCode::PAYLOAD_TOO_LARGE, error.into()),
            _ => Refusal::from(error).into(),
        }
    }
}

impl From<Invalid> for Failure {
    fn from(invalid: Invalid) -> Self {
        Refusal::from(invalid).into()
    }
}

impl IntoResponse for Failure {
    fn into_response(self) -> Response {
        let Self { status, refusal } = self;
        let (code, retry_after) =
            (refusal.code, refusal.details.as_ref().and_then(|details| details.retry_after));
        let mut response = (status, reply::json(&ErrorReply::from(refusal))).into_response();
        if let Some(delay) = retry_after {
            let seconds = delay.as_secs_f64().ceil().max(1.0) as u64;
            response.headers_mut().insert(header::RETRY_AFTER, seconds.into());
        }
        if code == Code::Unauthenticated {
            response.headers_mut().insert(header::WWW_AUTHENTICATE, HeaderValue::from_static("Bearer"));
        }
        // The call's meter reads it from there.
        response.extensions_mut().insert(code);
        response
    }
}
