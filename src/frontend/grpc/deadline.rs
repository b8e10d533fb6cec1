//! A layer that ends a call with DEADLINE_EXCEEDED when its `grpc-timeout` has passed.
//!
//! tonic would end it with CANCELLED, which callers do not retry. Its timer is started just after this one and polled
//! just after it, on the same thread, so this one always comes first.

use std::task::{Context, Poll};
use std::time::Duration;

use futures_util::future::{BoxFuture, Either};
use tonic::Status;
use tonic::body::Body;
use tower::Service;

use crate::error::Error;

const HEADER: &str = "grpc-timeout";

#[derive(Clone)]
pub struct Deadline<S>(pub S);

/// Up to eight digits and a unit, as in `1500m`.
fn parse(value: &http::HeaderValue) -> Option<Duration> {
    let (unit, digits) = value.as_bytes().split_last().filter(|(_, digits)| digits.len() <= 8)?;
    let unit = match unit {
        b'H' => Duration::from_secs(3600),
        b'M' => Duration::from_secs(60),
        b'S' => Duration::from_secs(1),
        b'm' => Duration::from_millis(1),
        b'u' => Duration::from_micros(1),
        b'n' => Duration::from_nanos(1),
        _ => return None,
    };
    Some(unit * str::from_utf8(digits).ok()?.parse().ok()?)
}

impl<S> Service<http::Request<Body>> for Deadline<S>
where
    S: Service<http::Request<Body>, Response = http::Response<Body>, Future: Send + 'static>,
{
    type Response = S::Response;
    type Error = S::Error;
    type Future = Either<S::Future, BoxFuture<'static, Result<S::Response, S::Error>>>;

    fn poll_ready(&mut self, context: &mut Context<'_>) -> Poll<Result<(), S::Error>> {
        self.0.poll_ready(context)
    }

    fn call(&mut self, request: http::Request<Body>) -> Self::Future {
        let Some(timeout) = request.headers().get(HEADER).and_then(parse) else {
            return Either::Left(self.0.call(request));
        };
        let answering = tokio::time::timeout(timeout, self.0.call(request));
        Either::Right(Box::pin(async move {
            answering.await.unwrap_or_else(|_| Ok(Status::from(Error::DeadlinePassed(timeout)).into_http()))
        }))
    }
}
