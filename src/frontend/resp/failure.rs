//! Why a command failed, in the words that Redis's clients know.

use std::borrow::Cow;
use std::io;

use super::reader::Malformed;
use crate::error::{Code, Error, Reason, Refusal};
use crate::sketch::Family;

pub const SYNTAX: &str = "ERR syntax error";
pub const NOT_AN_INTEGER: &str = "ERR value is not an integer or out of range";

/// A command that succeeds has written its reply. One that fails has written nothing.
pub type Outcome<T = ()> = Result<T, Failure>;

#[derive(Debug)]
pub enum Failure {
    /// The whole text of the error, with its first word.
    Said(Cow<'static, str>),
    Refused(Refusal),
    /// The connection cannot go on, as when a reply has been begun and cannot be finished.
    Broken(io::Error),
}

impl Failure {
    pub fn arity(command: &str) -> Self {
        format!("ERR wrong number of arguments for '{}' command", command.to_lowercase()).into()
    }

    pub fn subcommand(command: &str, subcommand: &[u8]) -> Self {
        format!("ERR unknown subcommand '{}'. Try {command} HELP.", excerpt(subcommand)).into()
    }

    pub fn is(&self, reason: Reason) -> bool {
        matches!(self, Self::Refused(refusal) if refusal.is(reason))
    }

    pub fn code(&self) -> Code {
        match self {
            Self::Said(_) => Code::InvalidArgument,
            Self::Refused(refusal) => refusal.code,
            Self::Broken(_) => Code::Cancelled,
        }
    }

    /// The errors of a family's commands begin with its name.
    pub fn text(&self, family: Option<Family>) -> Cow<'_, str> {
        let refusal = match self {
            Self::Said(text) => return Cow::Borrowed(text),
            Self::Broken(error) => return format!("ERR {error}").into(),
            Self::Refused(refusal) => refusal,
        };
        let prefix = family.map_or("ERR", |family| if family == Family::Cms { "CMS:" } else { "TopK:" });
        let Refusal { code, message, details } = refusal;
        let may_pass = details.as_ref().is_some_and(|details| details.retry_after.is_some());
        match code {
            _ if refusal.is_wrong_type() => {
                "WRONGTYPE Operation against a key holding the wrong kind of value".into()
            }
            _ if refusal.is(Reason::SketchNotFound) => format!("{prefix} key does not exist").into(),
            _ if refusal.is(Reason::SketchExists) => format!("{prefix} key already exists").into(),
            // The usual advice for a write in doubt is of no use without request ids.
            _ if message.contains("request_id") => {
                let cause = message.rsplit_once(';').map_or(&message[..], |(cause, _)| cause);
                format!("ERR {cause}; a write may or may not have been applied").into()
            }
            Code::Unauthenticated => "NOAUTH Authentication required.".into(),
            Code::PermissionDenied => format!("NOPERM {message}").into(),
            Code::ResourceExhausted if !may_pass => format!("OOM {message}").into(),
            Code::InvalidArgument | Code::OutOfRange | Code::FailedPrecondition => {
                format!("{prefix} {message}").into()
            }
            _ => format!("ERR {message}").into(),
        }
    }
}

/// A client's word, for an error.
pub fn excerpt(word: &[u8]) -> String {
    crate::text::escape(&word[..word.len().min(128)])
}

/// Takes a missing sketch for an answer.
pub fn if_exists<T>(outcome: Result<T, Refusal>) -> Outcome<Option<T>> {
    match outcome {
        Err(refusal) if refusal.is(Reason::SketchNotFound) => Ok(None),
        outcome => Ok(Some(outcome?)),
    }
}

impl From<&'static str> for Failure {
    fn from(text: &'static str) -> Self {
        Self::Said(text.into())
    }
}

impl From<String> for Failure {
    fn from(text: String) -> Self {
        Self::Said(text.into())
    }
}

impl From<Refusal> for Failure {
    fn from(refusal: Refusal) -> Self {
        Self::Refused(refusal)
    }
}

impl From<Error> for Failure {
    fn from(error: Error) -> Self {
        Self::Refused(error.into())
    }
}

impl From<io::Error> for Failure {
    fn from(error: io::Error) -> Self {
        Self::Broken(error)
    }
}

impl From<Malformed> for Failure {
    fn from(malformed: Malformed) -> Self {
        format!("ERR Protocol error: {malformed}").into()
    }
}
