//! The one place where errors become gRPC statuses.

use std::collections::HashMap;
use std::time::Duration;

use tonic::{Code, Status};
use tonic_types::{ErrorDetails, StatusExt};

use crate::wire::Invalid;
use crate::wire::pb::ErrorReason as Reason;
use crate::{engine, oracle, sketch};

const RETRY_DELAY: Duration = Duration::from_millis(100);

struct Refusal {
    reason: Reason,
    metadata: Option<(&'static str, String)>,
    field: Option<&'static str>,
    retry_after: Option<Duration>,
}

impl From<Reason> for Refusal {
    fn from(reason: Reason) -> Self {
        Self { reason, metadata: None, field: None, retry_after: None }
    }
}

impl Refusal {
    fn about(reason: Reason, key: &'static str, value: &impl ToString) -> Self {
        Self { metadata: Some((key, value.to_string())), ..reason.into() }
    }

    fn of_field(reason: Reason, field: &'static str, entry: Option<usize>) -> Self {
        Self {
            metadata: entry.map(|entry| ("entry", entry.to_string())),
            field: Some(field),
            ..reason.into()
        }
    }

    fn into_status(self, message: String) -> Status {
        let code = match self.reason {
            Reason::InvalidArgument
            | Reason::InvalidExport
            | Reason::InvalidModel
            | Reason::RequestIdReused => Code::InvalidArgument,
            Reason::SketchNotFound
            | Reason::ModelNotFound
            | Reason::TenantNotFound
            | Reason::TokenNotFound => Code::NotFound,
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
            Reason::OutOfOrder => Code::Aborted,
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
        };
        let quota = self.metadata.clone().filter(|_| self.reason == Reason::QuotaExceeded);
        let metadata: HashMap<_, _> =
            self.metadata.map(|(key, value)| (key.to_owned(), value)).into_iter().collect();
        let reason = self.reason.as_str_name().trim_start_matches("ERROR_REASON_");
        let mut details = ErrorDetails::with_error_info(reason, "oftener", metadata);
        if let Some(field) = self.field {
            details.add_bad_request_violation(field, &message);
        }
        if let Some((_, quota)) = quota {
            details.add_quota_failure_violation(quota, &message);
        }
        let is_transient = self.reason == Reason::Overloaded || code == Code::Unavailable;
        if let Some(delay) = self.retry_after.or(is_transient.then_some(RETRY_DELAY)) {
            details.set_retry_info(Some(delay));
        }
        Status::with_error_details(code, message, details)
    }
}

impl From<&sketch::Error> for Refusal {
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

impl From<engine::Error> for Status {
    fn from(error: engine::Error) -> Self {
        use engine::Error::*;
        let refusal = match &error {
            NoToken | BadToken => Reason::Unauthenticated.into(),
            OtherTenant | WeakRole { .. } => Reason::PermissionDenied.into(),
            &Quota { quota, retry_after, .. } => {
                Refusal { retry_after, ..Refusal::about(Reason::QuotaExceeded, "quota", &quota.name()) }
            }
            NoSuchToken => Reason::TokenNotFound.into(),
            SecretIsGone => Reason::TokenExists.into(),
            TenantInUse(_) => Reason::TenantInUse.into(),
            NotFound(name) if name.is_tenant() => Refusal::about(Reason::TenantNotFound, "tenant", name),
            AlreadyExists(name) if name.is_tenant() => Refusal::about(Reason::TenantExists, "tenant", name),
            DataLoss { name, .. } if name.is_tenant() => {
                Refusal::about(Reason::TenantDamaged, "tenant", name)
            }
            NotFound(name) if name.is_model() => Refusal::about(Reason::ModelNotFound, "model", name),
            NotFound(name) => Refusal::about(Reason::SketchNotFound, "sketch", name),
            AlreadyExists(name) => Refusal::about(Reason::SketchExists, "sketch", name),
            Invalid { field, .. } => Refusal::of_field(Reason::InvalidArgument, field, None),
            Sketch(error) | Unmergeable { error, .. } => error.into(),
            RequestIdReused => Refusal::of_field(Reason::RequestIdReused, "request_id", None),
            OutOfOrder { .. } | AfterRefusal => Reason::OutOfOrder.into(),
            OutOfMemory { .. } | TooManySketches | TooManyModels | TooManyTenants | TooManyTokens => {
                Reason::LimitReached.into()
            }
            Overloaded(_) => Reason::Overloaded.into(),
            BadModel(_) => Refusal::of_field(Reason::InvalidModel, "data", None),
            ModelInUse { sketch, .. } => Refusal::about(Reason::ModelInUse, "sketch", sketch),
            ModelMissing(model) => Refusal::about(Reason::ModelMissing, "digest", &model.hex()),
            Oracle(oracle::Error::Model(_) | oracle::Error::NoRuntime(_)) => Reason::ModelFailed.into(),
            Oracle(_) => Reason::OracleUnavailable.into(),
            DataLoss { name, .. } if name.is_model() => Refusal::about(Reason::ModelDamaged, "model", name),
            DataLoss { name, .. } => Refusal::about(Reason::SketchDamaged, "sketch", name),
            Storage { is_full: true, .. } | JetStreamFull(_) => Reason::DiskFull.into(),
            Storage { is_full: false, .. } => Reason::DiskFailed.into(),
            NoQuorum(_) | UnfitNats(_) | NotReady(_) => Reason::NoQuorum.into(),
            Behind | Halted(_) | Untimely => Reason::ServerBehind.into(),
            ShardUnavailable { shard, .. } => Refusal::about(Reason::ShardUnavailable, "shard", shard),
            Closing => Reason::ShuttingDown.into(),
        };
        refusal.into_status(error.to_string())
    }
}

impl From<Invalid> for Status {
    fn from(invalid: Invalid) -> Self {
        Refusal::of_field(Reason::InvalidArgument, invalid.field, invalid.entry)
            .into_status(invalid.to_string())
    }
}

pub fn stalled(timeout: Duration, task: &str) -> Status {
    Refusal::from(Reason::CallerStalled)
        .into_status(format!("the caller took more than {timeout:?} to {task}"))
}

pub fn deadline_passed(timeout: Duration) -> Status {
    Refusal::from(Reason::DeadlinePassed).into_status(format!(
        "the call's deadline of {timeout:?} has passed; retry a write with the same request_id"
    ))
}

pub fn message_too_large(len: u64, limit: u64) -> Status {
    Refusal::from(Reason::LimitReached)
        .into_status(format!("the message has {len} bytes, and the limit is {limit}; send less at a time"))
}
