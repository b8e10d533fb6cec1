//! A [`Refusal`] as a gRPC status, and back.

use std::collections::HashMap;

use tonic::Status;
use tonic_types::{ErrorDetails, StatusExt};

use super::Error;
use super::refusal::{Details, Refusal};

const DOMAIN: &str = "oftener";

impl From<Refusal> for Status {
    fn from(Refusal { code, message, details }: Refusal) -> Self {
        let Some(Details { reason, subject, field, retry_after }) = details.map(|details| *details) else {
            return Status::new(code, message);
        };
        let mut details = ErrorDetails::with_error_info(reason, DOMAIN, HashMap::from_iter(subject.clone()));
        if let Some(field) = field {
            details.add_bad_request_violation(field, &message);
        }
        if let Some((_, quota)) = subject.filter(|(key, _)| key == "quota") {
            details.add_quota_failure_violation(quota, &message);
        }
        if retry_after.is_some() {
            details.set_retry_info(retry_after);
        }
        Status::with_error_details(code, message, details)
    }
}

impl From<Status> for Refusal {
    fn from(status: Status) -> Self {
        let found = status.get_error_details();
        let details = found.error_info().filter(|info| info.domain == DOMAIN).map(|info| Details {
            reason: info.reason.clone(),
            subject: info.metadata.clone().into_iter().next(),
            field: found.bad_request().and_then(|bad| Some(bad.field_violations.first()?.field.clone())),
            retry_after: found.retry_info().and_then(|info| info.retry_delay),
        });
        Self { code: status.code(), message: status.message().into(), details: details.map(Box::new) }
    }
}

impl From<Error> for Status {
    fn from(error: Error) -> Self {
        Refusal::from(error).into()
    }
}

impl From<crate::wire::Invalid> for Status {
    fn from(invalid: crate::wire::Invalid) -> Self {
        Refusal::from(invalid).into()
    }
}

#[cfg(test)]
mod tests {
    use std::time::Duration;

    use super::*;
    use crate::resource::Quota;

    #[test]
    fn a_refusal_from_another_shard_is_passed_on_unchanged() {
        let retry_after = Some(Duration::from_millis(7));
        let errors = [
            Error::Quota { quota: Quota::Streams, limit: 1, used: 1, wanted: 1, retry_after },
            crate::sketch::Error::Entry { index: 3, reason: "is bad".into() }.into(),
            Error::Closing,
        ];
        for refusal in errors.map(Refusal::from).into_iter().chain([Status::internal("other").into()]) {
            assert_eq!(Refusal::from(Status::from(refusal.clone())), refusal);
        }
    }
}
