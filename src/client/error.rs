//! Why a call failed.

use tonic::{Code, Status};
use tonic_types::StatusExt;

use super::proxy;
use crate::sketch;
use crate::wire::Invalid;

/// A refusal, or a failure that outlasted the retries.
#[derive(Clone, Debug, thiserror::Error)]
#[error("{message}")]
pub struct Error {
    code: Code,
    message: String,
    reason: Option<String>,
    entry: Option<usize>,
    /// Whether an earlier attempt of the same write may have been applied.
    follows_doubt: bool,
    /// Set if it was the caller's own reader or writer that failed.
    pub(crate) io: Option<std::io::ErrorKind>,
}

impl Error {
    /// The gRPC status code.
    pub fn code(&self) -> Code {
        self.code
    }

    /// The server's name for the cause, such as `SKETCH_NOT_FOUND`.
    pub fn reason(&self) -> Option<&str> {
        self.reason.as_deref()
    }

    /// The index, in its batch, of the entry that was refused.
    pub fn entry(&self) -> Option<usize> {
        self.entry
    }

    /// Whether the write may have been applied all the same, by this attempt or an earlier one. It is then safe to
    /// retry with its request id.
    pub fn is_in_doubt(&self) -> bool {
        use Code::{Cancelled, DeadlineExceeded, Internal, Unavailable, Unknown};
        match self.reason() {
            _ if self.follows_doubt => true,
            Some("DISK_FULL") => true,
            Some("ORACLE_UNAVAILABLE") => false,
            _ => matches!(self.code, Unavailable | Unknown | Internal | Cancelled | DeadlineExceeded),
        }
    }

    pub(super) fn new(code: Code, message: String) -> Self {
        Self { code, message, reason: None, entry: None, follows_doubt: false, io: None }
    }

    /// Marks this error as in doubt, because an earlier attempt of the same write may have been applied.
    pub(super) fn after_doubt(self) -> Self {
        if self.is_in_doubt() {
            return self;
        }
        let message = format!("{}; an earlier attempt may have been applied", self.message);
        Self { message, follows_doubt: true, ..self }
    }

    pub(super) fn unreachable(address: &str, error: &dyn std::error::Error) -> Self {
        let cause = root_cause(error);
        let code = if is_of_tls(&cause) { Code::Unauthenticated } else { Code::Unavailable };
        Self::new(code, format!("cannot reach a server at {address}: {cause}"))
    }

    pub(super) fn bad_tls(error: &dyn std::error::Error) -> Self {
        Self::new(Code::InvalidArgument, format!("cannot set up TLS: {}", root_cause(error)))
    }

    pub(super) fn bad_reply(invalid: Invalid) -> Self {
        Self::new(Code::Internal, format!("cannot read the server's reply: {invalid}"))
    }

    pub(super) fn from_status(status: Status) -> Self {
        if let Some(cause) = std::error::Error::source(&status).map(root_cause) {
            return match is_of_tls(&cause) {
                true => {
                    Self::new(Code::Unauthenticated, format!("the server refused the connection: {cause}"))
                }
                false => Self::new(
                    Code::Unavailable,
                    format!("lost the connection to the server: {cause}{}", proxy::hint(&cause)),
                ),
            };
        }
        let info = status.get_details_error_info();
        if let Some((code, explanation)) = proxy::explain(&status).filter(|_| info.is_none()) {
            return Self::new(code, explanation);
        }
        let entry = info.as_ref().and_then(|info| info.metadata.get("entry")?.parse().ok());
        Self {
            reason: info.map(|info| info.reason),
            entry,
            ..Self::new(status.code(), status.message().into())
        }
    }

    /// Wraps a failure of the caller's own file or writer.
    pub(super) fn from_io(error: std::io::Error) -> Self {
        Self { io: Some(error.kind()), ..Self::new(Code::Aborted, error.to_string()) }
    }
}

/// Whether the attempt that failed so may have been applied. One that found no connection was never sent.
pub(super) fn may_have_been_applied(status: &Status) -> bool {
    let mut causes = std::iter::successors(std::error::Error::source(status), |cause| cause.source());
    !causes.any(|cause| cause.is::<tonic::ConnectError>()) && Error::from_status(status.clone()).is_in_doubt()
}

/// Whether trying again would end the same way. By the time that these errors arrive only their text is left.
fn is_of_tls(cause: &str) -> bool {
    ["received fatal alert", "invalid peer certificate", "takes only TLS"]
        .iter()
        .any(|sign| cause.contains(sign))
}

fn root_cause(error: &dyn std::error::Error) -> String {
    error.source().map_or_else(|| error.to_string(), root_cause)
}

#[doc(hidden)]
impl From<Invalid> for Error {
    fn from(invalid: Invalid) -> Self {
        Self::new(Code::InvalidArgument, invalid.to_string())
    }
}

impl From<sketch::Error> for Error {
    fn from(error: sketch::Error) -> Self {
        let entry = if let sketch::Error::Entry { index, .. } = error { Some(index) } else { None };
        Self { entry, ..Self::new(Code::InvalidArgument, error.to_string()) }
    }
}
