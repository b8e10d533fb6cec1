//! Why the engine refuses.

use std::io;

use bytesize::ByteSize;

use crate::resource::Name;
use crate::sketch;

/// Unless it is [`Error::Storage`], the request changed nothing.
#[derive(Clone, Debug, PartialEq, thiserror::Error)]
pub enum Error {
    #[error("{0} does not exist; create it first")]
    NotFound(Name),
    #[error("{0} already exists; delete it, or choose another name")]
    AlreadyExists(Name),
    #[error("{field} is not valid: {reason}")]
    Invalid { field: &'static str, reason: String },
    #[error(transparent)]
    Sketch(#[from] sketch::Error),
    #[error("cannot merge {name}: {error}")]
    Unmergeable { name: Name, error: sketch::Error },
    #[error("this request_id was used for a different request; give each request its own")]
    RequestIdReused,
    #[error(
        "the next sequence number of this request_id is {expected}, not {got}; send the batches in order, from 1"
    )]
    OutOfOrder { expected: u64, got: u64 },
    #[error("an earlier batch of this stream was refused")]
    AfterRefusal,
    #[error(
        "this needs {}, and only {} of the server's {} is free; delete sketches, or raise --max-memory",
        ByteSize(*.wanted), ByteSize(*.free), ByteSize(*.limit)
    )]
    OutOfMemory { wanted: u64, free: u64, limit: u64 },
    #[error("the server holds its limit of {} sketches; delete some", super::MAX_SKETCHES)]
    TooManySketches,
    #[error("the server is at its limit of {0}; retry shortly")]
    Overloaded(&'static str),
    #[error(
        "{name} is not served, because {reason}; import, reset or delete it, or see `oftener admin --help`"
    )]
    DataLoss { name: Name, reason: String },
    #[error("the server cannot write to its disk ({reason}); once it can, retry with the same request_id")]
    Storage { is_full: bool, reason: String },
    #[error("the server is shutting down")]
    Closing,
}

impl From<io::Error> for Error {
    fn from(error: io::Error) -> Self {
        use io::ErrorKind::{FileTooLarge, QuotaExceeded, StorageFull};
        Self::Storage {
            is_full: matches!(error.kind(), StorageFull | QuotaExceeded | FileTooLarge),
            reason: error.to_string(),
        }
    }
}
