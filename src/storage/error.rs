//! Why a data directory cannot be opened, and telling damage from other failures.

use std::io;

#[derive(Debug, thiserror::Error)]
pub enum OpenError {
    #[error("it is in use by another oftener process")]
    Locked,
    #[error("it has format {found}, and this oftener knows formats up to {known}; run a newer oftener")]
    Newer { found: u32, known: u32 },
    #[error(
        "{what} is intact, but this oftener does not understand it ({reason}); run the newer oftener that wrote it"
    )]
    Unknown { what: String, reason: String },
    #[error(
        "cannot read {path} ({error}); try again once the disk works, or copy the directory to one that does"
    )]
    Unreadable { path: String, error: io::Error },
    #[error("DATA_LOSS: {0} is missing; put it back, or accept the loss with `oftener admin salvage`")]
    MissingLog(String),
    #[error("it is not an oftener data directory")]
    NotOurs,
    #[error("it is not empty")]
    NotEmpty,
    #[error("a restore into it did not finish; empty it and restore again")]
    HalfRestored,
    #[error(
        "it belongs to a server of a cluster, whose data is in NATS; give --nats, or restore a backup of the cluster"
    )]
    OfCluster,
    #[error(
        "it holds a single server's data; back that up and restore it with --nats, and give this server an empty one"
    )]
    OfSingleServer,
    #[error(
        "it follows another shard or cluster, or one that has since been made anew; give this server an empty one"
    )]
    OfOtherLog,
    #[error("{0}; empty it, and this server will catch up from NATS")]
    DamagedReplica(String),
    #[error("DATA_LOSS: {0}; restore a backup into an empty directory")]
    Damaged(String),
    #[error(transparent)]
    Io(#[from] io::Error),
}

/// For an error of the disk while `path` was opened, listed or read.
pub fn unreadable(path: &str) -> impl Fn(io::Error) -> OpenError + use<'_> {
    move |error| match error.kind() {
        io::ErrorKind::OutOfMemory => error.into(),
        _ => OpenError::Unreadable { path: path.into(), error },
    }
}

/// For an error in decoding bytes whose checksum is right.
pub fn unknown(what: String, error: io::Error) -> OpenError {
    match error.kind() {
        io::ErrorKind::InvalidData => OpenError::Unknown { what, reason: error.to_string() },
        _ => error.into(),
    }
}

/// Whether an error says that data is wrong, short or gone. EIO does not: the next read may succeed.
pub fn is_damage(error: &io::Error) -> bool {
    use io::ErrorKind::{InvalidData, NotFound, UnexpectedEof};
    matches!(error.kind(), InvalidData | NotFound | UnexpectedEof)
}
