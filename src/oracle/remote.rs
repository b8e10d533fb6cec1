//! The sidecar's client, and its errors on the wire in both directions.

use std::time::Duration;

use bytes::Bytes;
use tonic::transport::{Channel, Endpoint};
use tonic::{Code, Request, Status};

use super::{Digest, Error};
use crate::sketch::Batch;
use crate::wire::pb::{self, oracle_service_client::OracleServiceClient};

const KEEPALIVE: Duration = Duration::from_secs(10);

pub struct Remote(OracleServiceClient<Channel>);

impl Remote {
    /// `HOST:PORT` or `unix:PATH`. It connects when needed, and again after a failure.
    pub fn new(address: &str) -> Result<Self, String> {
        let endpoint = match address.starts_with("unix:") {
            true => Endpoint::from_shared(address.to_owned()).ok(),
            false => Endpoint::from_shared(format!("http://{}", address.trim_start_matches("http://")))
                .ok()
                .filter(|endpoint| endpoint.uri().port().is_some()),
        };
        let endpoint = endpoint.ok_or("the oracle's address must look like HOST:PORT or unix:PATH")?;
        let endpoint = endpoint.http2_keep_alive_interval(KEEPALIVE).keep_alive_timeout(KEEPALIVE);
        Ok(Self(OracleServiceClient::new(endpoint.connect_timeout(KEEPALIVE).connect_lazy())))
    }

    /// Whether the sidecar answers at all. No model has this digest.
    pub async fn check(&self, timeout: Duration) -> Result<(), Error> {
        match tokio::time::timeout(timeout, self.score(&Digest::default(), &Batch::new(), timeout)).await {
            Ok(Ok(_) | Err(Error::NotLoaded)) => Ok(()),
            Ok(Err(error)) => Err(error),
            Err(_) => Err(Error::TimedOut(timeout)),
        }
    }

    pub(super) async fn load(&self, data: Bytes, tenant: &str) -> Result<(), Error> {
        Ok(self
            .0
            .clone()
            .load_model(traced(pb::LoadModelRequest { data, tenant: tenant.into() }))
            .await
            .map(drop)?)
    }

    pub(super) async fn score(
        &self,
        digest: &Digest,
        keys: &Batch,
        timeout: Duration,
    ) -> Result<Vec<f32>, Error> {
        let digest = Bytes::copy_from_slice(digest);
        let mut request = traced(pb::ScoreRequest { digest, batch: Some(keys.clone().into()) });
        // Our own timeout comes first. This one stops the sidecar's work if it cannot see us leave.
        request.set_timeout(2 * timeout);
        Ok(self.0.clone().score(request).await?.into_inner().scores)
    }
}

fn traced<T>(message: T) -> Request<T> {
    let mut request = Request::new(message);
    crate::trace_context::inject(request.metadata_mut());
    request
}

impl From<Status> for Error {
    fn from(status: Status) -> Self {
        let causes = std::iter::successors(std::error::Error::source(&status), |cause| cause.source());
        let reason = causes.last().map_or_else(|| status.message().to_owned(), ToString::to_string);
        let reason = format!("{:.600}", reason.replace(char::is_control, " "));
        match status.code() {
            Code::NotFound => Error::NotLoaded,
            Code::InvalidArgument => Error::Model(reason),
            Code::FailedPrecondition => Error::NoRuntime(reason),
            _ => Error::Unavailable(reason),
        }
    }
}

pub(super) fn status(error: Error) -> Status {
    match error {
        Error::NotLoaded => Status::not_found(error.to_string()),
        Error::Model(reason) => Status::invalid_argument(reason),
        Error::NoRuntime(reason) => Status::failed_precondition(reason),
        Error::Unavailable(reason) => Status::unavailable(reason),
        Error::TimedOut(_) => Status::deadline_exceeded(error.to_string()),
    }
}
