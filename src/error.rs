//! Why the server refuses a request. [`Error`] is the cause, and [`Refusal`] is what a front end is given.

mod refusal;
mod status;

use std::io;
use std::time::Duration;

use bytesize::ByteSize;

pub use refusal::{Code, Reason, Refusal};

use crate::resource::{Name, Quota, Role, Shard};
use crate::sketch::{Family, ModelId, Spec};
use crate::text::quote;
use crate::{oracle, sketch};

/// Unless it is [`Error::Storage`] or one of those after it, the request changed nothing.
#[derive(Clone, Debug, PartialEq, thiserror::Error)]
pub enum Error {
    #[error("{} does not exist; {} it first", .0, if .0.is_model() { "push" } else { "create" })]
    NotFound(Name),
    #[error("{0} already exists; delete it, or choose another name")]
    AlreadyExists(Name),
    #[error("{field} is not valid: {reason}")]
    Invalid { field: &'static str, reason: String },
    #[error(transparent)]
    Sketch(#[from] sketch::Error),
    #[error("the sketch does not serve this family of Redis's commands")]
    WrongType,
    #[error(
        "release 0.1.0 could not read this, and the cluster still allows for it; retry once all servers have run a later one for --upgrade-after"
    )]
    NotUpgraded,
    #[error("cannot merge {name}: {error}")]
    Unmergeable { name: Name, error: sketch::Error },
    #[error(
        "this request_id was used for a different request; give each request its own id, or its own sequence number"
    )]
    RequestIdReused,
    #[error(
        "the next sequence number of this request_id is {expected}, not {got}; send the batches in order, from 1"
    )]
    OutOfOrder { expected: u64, got: u64 },
    #[error("the cursor {} {}; list the sketch's cursors, and go on from there", quote(.cursor.as_bytes()), stands_at(.position.as_deref()))]
    CursorMismatch { cursor: String, position: Option<String> },
    #[error("the sketch has no cursor {}; `oftener cursors` lists them", quote(.0.as_bytes()))]
    NoSuchCursor(String),
    #[error("the sketch holds its limit of {0} cursors; delete some")]
    TooManyCursors(usize),
    #[error("an earlier batch of this stream was refused")]
    AfterRefusal,
    #[error("this needs {}, which the server does not have free; delete sketches, or raise --max-memory", ByteSize(*.wanted))]
    OutOfMemory { wanted: u64 },
    #[error("the tenant's quota {} {}", .quota.name(), quota_figures(*.quota, *.limit, *.used, *.wanted, *.retry_after))]
    Quota { quota: Quota, limit: u64, used: u64, wanted: u64, retry_after: Option<Duration> },
    #[error("this call needs a token; give --token, or the metadata `authorization: Bearer TOKEN`")]
    NoToken,
    #[error("the token is unknown or has been revoked")]
    BadToken,
    #[error("the token is not for this tenant; name its own, as with --tenant")]
    OtherTenant,
    #[error("this needs the role {}, and the token has {}", .needs.name(), .has.name())]
    WeakRole { has: Role, needs: Role },
    #[error("the tenant has no such token; `oftener token list` gives their ids")]
    NoSuchToken,
    #[error(
        "this request made its token before, and the secret cannot be given again; revoke it, and make another"
    )]
    SecretIsGone,
    #[error("the tenant still has {0}; delete its sketches and models first")]
    TenantInUse(Name),
    #[error("the server holds its limit of {0} tenants; delete some")]
    TooManyTenants(usize),
    #[error("the tenant holds its limit of {0} tokens; revoke some")]
    TooManyTokens(usize),
    #[error("the tenant holds {0} sketches, which is its share of the server's limit; delete some")]
    TooManySketches(u64),
    #[error("the tenant holds its limit of {0} models; delete some")]
    TooManyModels(usize),
    #[error(transparent)]
    BadModel(oracle::Error),
    #[error("{model} is used by {sketch}; delete its sketches first, or push under another name")]
    ModelInUse { model: Name, sketch: Name },
    #[error("the sketch's model, {} with the SHA-256 {}, is not in this tenant; push that file, under any name", .0.name, .0.hex())]
    ModelMissing(ModelId),
    #[error(transparent)]
    Oracle(oracle::Error),
    #[error("the message has {len} bytes, and the limit is {limit}; send less at a time")]
    MessageTooLarge { len: u64, limit: u64 },
    #[error("the caller is at its share of the server's limit of {0}; retry shortly")]
    Overloaded(&'static str),
    #[error(
        "{name} is not served, because {reason}; {} or delete it, or see `oftener admin --help`", if .name.is_model() { "push it again" } else if .name.is_tenant() { "create it again" } else { "import, reset" }
    )]
    DataLoss { name: Name, reason: String },
    #[error(
        "the write reached JetStream more than 2 minutes early or late; set the clocks of oftener and NATS alike"
    )]
    Untimely,
    #[error("the server cannot write to its disk ({reason}); once it can, retry with the same request_id")]
    Storage { is_full: bool, reason: String },
    #[error(
        "JetStream has no quorum, or cannot be reached ({0}); retry a write with the same request_id, or accept a stale read"
    )]
    NoQuorum(String),
    #[error("JetStream is full: {0}; delete sketches or raise the limit, and retry with the same request_id")]
    JetStreamFull(String),
    #[error("this server does not use NATS as it is, because {0}")]
    UnfitNats(String),
    #[error("this server is not ready: {0}")]
    NotReady(String),
    #[error("this server is catching up with the cluster; retry, a write with the same request_id")]
    Behind,
    #[error("this server has stopped applying the cluster's log, because {0}")]
    Halted(String),
    #[error("no server of shard {shard} answers ({reason}); retry, a write with the same request_id")]
    ShardUnavailable { shard: Shard, reason: String },
    #[error("the caller took more than {timeout:?} to {task}")]
    CallerStalled { timeout: Duration, task: &'static str },
    #[error("the call's deadline of {0:?} has passed; retry a write with the same request_id")]
    DeadlinePassed(Duration),
    #[error("the server is shutting down")]
    Closing,
}

impl Error {
    /// Checks that the sketch serves these commands of Redis, if the request comes from any.
    pub(crate) fn unless_served(spec: &Spec, family: Option<Family>) -> Result<(), Self> {
        if family.is_none_or(|family| spec.serves(family)) { Ok(()) } else { Err(Self::WrongType) }
    }
}

fn stands_at(position: Option<&str>) -> String {
    match position {
        Some(position) => {
            format!("is at {}, where this insert did not expect it", quote(position.as_bytes()))
        }
        None => "does not exist, though this insert expected it".into(),
    }
}

fn quota_figures(quota: Quota, limit: u64, used: u64, wanted: u64, retry_after: Option<Duration>) -> String {
    let figures = match quota {
        Quota::Memory => format!(
            "is {}, of which {} is used, and this needs {}",
            ByteSize(limit),
            ByteSize(used),
            ByteSize(wanted)
        ),
        _ => format!("is {limit}, and has been reached"),
    };
    match retry_after {
        Some(delay) => format!("{figures}; retry in {delay:?}"),
        None => format!("{figures}; delete something, or have the quota raised"),
    }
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
