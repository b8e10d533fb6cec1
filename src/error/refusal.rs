//! The one place where errors get their class, their reason and their advice on retrying, for every front end.

use std::time::Duration;

/// The class of an error. These are Google's canonical codes, which map to the statuses of gRPC and of HTTP.
pub use tonic::Code;

use super::Error;
use crate::wire::Invalid;
pub use crate::wire::pb::ErrorReason as Reason;
use crate::{oracle, sketch};

const FAMILY: &str = "family";
const RETRY_DELAY: Duration = Duration::from_millis(100);

/// An error as a caller is to see it. It may have come from a server of another shard.
#[derive(Clone, Debug, PartialEq)]
pub struct Refusal {
    pub code: Code,
    pub message: String,
    /// Absent if the error came from the transport, such as a message that could not be decoded.
    pub details: Option<Box<Details>>,
}

#[derive(Clone, Debug, PartialEq)]
pub struct Details {
    /// A name from `error.proto`, such as `SKETCH_NOT_FOUND`.
    pub reason: String,
    /// What the error is about, such as `("quota", "max_streams")`.
    pub subject: Option<(String, String)>,
    /// The field of the request that is at fault.
    pub field: Option<String>,
    /// Present if the same request may succeed after this delay.
    pub retry_after: Option<Duration>,
}

impl Refusal {
    /// A refusal without details, for what is wrong with a connection rather than with a request.
    pub fn plain(code: Code, message: &str) -> Self {
        Self { code, message: message.into(), details: None }
    }

    pub fn is(&self, reason: Reason) -> bool {
        self.details.as_ref().is_some_and(|details| details.reason == name_of(reason))
    }

    /// Whether it came from [`Error::WrongType`].
    pub fn is_wrong_type(&self) -> bool {
        self.details.as_ref().is_some_and(|details| details.field.as_deref() == Some(FAMILY))
    }
}

/// [`Details`] as they are put together.
struct Cause {
    reason: Reason,
    subject: Option<(&'static str, String)>,
    field: Option<&'static str>,
    retry_after: Option<Duration>,
}

impl From<Reason> for Cause {
    fn from(reason: Reason) -> Self {
        Self { reason, subject: None, field: None, retry_after: None }
    }
}

impl Cause {
    fn about(reason: Reason, key: &'static str, value: &impl ToString) -> Self {
        Self { subject: Some((key, value.to_string())), ..reason.into() }
    }

    fn of_field(reason: Reason, field: &'static str, entry: Option<usize>) -> Self {
        Self { subject: entry.map(|entry| ("entry", entry.to_string())), field: Some(field), ..reason.into() }
    }

    fn with_message(self, message: String) -> Refusal {
        let code = code_of(self.reason);
        let is_transient = self.reason == Reason::Overloaded || code == Code::Unavailable;
        let details = Details {
            reason: name_of(self.reason).into(),
            subject: self.subject.map(|(key, value)| (key.into(), value)),
            field: self.field.map(Into::into),
            retry_after: self.retry_after.or(is_transient.then_some(RETRY_DELAY)),
        };
        Refusal { code, message, details: Some(Box::new(details)) }
    }
}

fn name_of(reason: Reason) -> &'static str {
    reason.as_str_name().trim_start_matches("ERROR_REASON_")
}

fn code_of(reason: Reason) -> Code {
    match reason {
        Reason::InvalidArgument | Reason::InvalidExport | Reason::InvalidModel | Reason::RequestIdReused => {
            Code::InvalidArgument
        }
        Reason::SketchNotFound
        | Reason::ModelNotFound
        | Reason::TenantNotFound
        | Reason::TokenNotFound
        | Reason::CursorNotFound => Code::NotFound,
        Reason::Unauthenticated => Code::Unauthenticated,
        Reason::PermissionDenied => Code::PermissionDenied,
        Reason::SketchExists | Reason::TenantExists | Reason::TokenExists => Code::AlreadyExists,
        Reason::WeightOverflow => Code::OutOfRange,
        Reason::SketchesDiffer
        | Reason::Unsupported
        | Reason::ModelInUse
        | Reason::TenantInUse
        | Reason::ModelMissing
        | Reason::ModelFailed => Code::FailedPrecondition,
        Reason::OutOfOrder | Reason::CursorMismatch => Code::Aborted,
        Reason::LimitReached | Reason::QuotaExceeded | Reason::Overloaded | Reason::DiskFull => {
            Code::ResourceExhausted
        }
        Reason::DiskFailed
        | Reason::ShuttingDown
        | Reason::NoQuorum
        | Reason::ServerBehind
        | Reason::ShardUnavailable
        | Reason::OracleUnavailable => Code::Unavailable,
        Reason::SketchDamaged | Reason::ModelDamaged | Reason::TenantDamaged => Code::DataLoss,
        Reason::CallerStalled | Reason::DeadlinePassed => Code::DeadlineExceeded,
        Reason::Unspecified => Code::Unknown,
    }
}

impl From<&sketch::Error> for Cause {
    fn from(error: &sketch::Error) -> Self {
        use sketch::Error::*;
        match error {
            Setting { setting, .. } => Self::of_field(Reason::InvalidArgument, setting, None),
            Entry { index, .. } => Self::of_field(Reason::InvalidArgument, "batch", Some(*index)),
            Overflow { index, .. } => {
                Self::of_field(Reason::WeightOverflow, index.map_or("sources", |_| "batch"), *index)
            }
            Unlike { parameter, .. } => Self::about(Reason::SketchesDiffer, "parameter", parameter),
            Unsupported(_) => Reason::Unsupported.into(),
            Encoding(_) => Self::of_field(Reason::InvalidExport, "data", None),
            OutOfMemory(_) => Reason::LimitReached.into(),
        }
    }
}

impl From<Error> for Refusal {
    fn from(error: Error) -> Self {
        use Error::*;
        let cause: Cause = match &error {
            NoToken | BadToken => Reason::Unauthenticated.into(),
            OtherTenant | WeakRole { .. } => Reason::PermissionDenied.into(),
            &Quota { quota, retry_after, .. } => {
                Cause { retry_after, ..Cause::about(Reason::QuotaExceeded, "quota", &quota.name()) }
            }
            NoSuchToken => Reason::TokenNotFound.into(),
            SecretIsGone => Reason::TokenExists.into(),
            TenantInUse(_) => Reason::TenantInUse.into(),
            NotFound(name) if name.is_tenant() => Cause::about(Reason::TenantNotFound, "tenant", name),
            AlreadyExists(name) if name.is_tenant() => Cause::about(Reason::TenantExists, "tenant", name),
            DataLoss { name, .. } if name.is_tenant() => Cause::about(Reason::TenantDamaged, "tenant", name),
            NotFound(name) if name.is_model() => Cause::about(Reason::ModelNotFound, "model", name),
            NotFound(name) => Cause::about(Reason::SketchNotFound, "sketch", name),
            AlreadyExists(name) => Cause::about(Reason::SketchExists, "sketch", name),
            Invalid { field, .. } => Cause::of_field(Reason::InvalidArgument, field, None),
            Sketch(error) | Unmergeable { error, .. } => error.into(),
            WrongType => Cause::of_field(Reason::Unsupported, FAMILY, None),
            NotUpgraded => Reason::Unsupported.into(),
            RequestIdReused => Cause::of_field(Reason::RequestIdReused, "request_id", None),
            OutOfOrder { .. } | AfterRefusal => Reason::OutOfOrder.into(),
            CursorMismatch { position, .. } => {
                Cause::about(Reason::CursorMismatch, "position", &position.as_deref().unwrap_or_default())
            }
            NoSuchCursor(cursor) => Cause::about(Reason::CursorNotFound, "cursor", cursor),
            OutOfMemory { .. }
            | TooManyCursors(_)
            | MessageTooLarge { .. }
            | TooManySketches(_)
            | TooManyModels(_)
            | TooManyTenants(_)
            | TooManyTokens(_) => Reason::LimitReached.into(),
            Overloaded(_) => Reason::Overloaded.into(),
            BadModel(_) => Cause::of_field(Reason::InvalidModel, "data", None),
            ModelInUse { sketch, .. } => Cause::about(Reason::ModelInUse, "sketch", sketch),
            ModelMissing(model) => Cause::about(Reason::ModelMissing, "digest", &model.hex()),
            Oracle(oracle::Error::Model(_) | oracle::Error::NoRuntime(_)) => Reason::ModelFailed.into(),
            Oracle(_) => Reason::OracleUnavailable.into(),
            DataLoss { name, .. } if name.is_model() => Cause::about(Reason::ModelDamaged, "model", name),
            DataLoss { name, .. } => Cause::about(Reason::SketchDamaged, "sketch", name),
            Storage { is_full: true, .. } | JetStreamFull(_) => Reason::DiskFull.into(),
            Storage { is_full: false, .. } => Reason::DiskFailed.into(),
            NoQuorum(_) | UnfitNats(_) | NotReady(_) => Reason::NoQuorum.into(),
            Behind | Halted(_) | Untimely => Reason::ServerBehind.into(),
            ShardUnavailable { shard, .. } => Cause::about(Reason::ShardUnavailable, "shard", shard),
            CallerStalled { .. } => Reason::CallerStalled.into(),
            DeadlinePassed(_) => Reason::DeadlinePassed.into(),
            Closing => Reason::ShuttingDown.into(),
        };
        cause.with_message(error.to_string())
    }
}

impl From<Invalid> for Refusal {
    fn from(invalid: Invalid) -> Self {
        Cause::of_field(Reason::InvalidArgument, invalid.field, invalid.entry)
            .with_message(invalid.to_string())
    }
}
