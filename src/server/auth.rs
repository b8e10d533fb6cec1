//! A layer that turns a call's bearer token into a [`Caller`], or refuses the call before its message is read.

use std::sync::Arc;
use std::task::{Context, Poll};

use futures_util::future::{Either, Ready, ready};
use tonic::body::Body;
use tonic::{Request, Status};
use tower::Service;

use crate::engine::access::Caller;
use crate::engine::{Engine, Error};

/// Probes and load balancers have no token.
const PUBLIC: &str = "/grpc.health.v1.Health/";

#[derive(Clone)]
pub struct Authenticate<S> {
    pub inner: S,
    pub engine: Arc<Engine>,
}

pub fn token(headers: &http::HeaderMap) -> Result<Option<&str>, Error> {
    let Some(value) = headers.get(http::header::AUTHORIZATION) else { return Ok(None) };
    let (scheme, token) =
        value.to_str().ok().and_then(|value| value.split_once(' ')).ok_or(Error::NoToken)?;
    scheme.eq_ignore_ascii_case("bearer").then_some(Some(token.trim())).ok_or(Error::NoToken)
}

impl<S: Service<http::Request<Body>, Response = http::Response<Body>>> Service<http::Request<Body>>
    for Authenticate<S>
{
    type Response = S::Response;
    type Error = S::Error;
    type Future = Either<S::Future, Ready<Result<S::Response, S::Error>>>;

    fn poll_ready(&mut self, context: &mut Context<'_>) -> Poll<Result<(), S::Error>> {
        self.inner.poll_ready(context)
    }

    fn call(&mut self, mut request: http::Request<Body>) -> Self::Future {
        if !request.uri().path().starts_with(PUBLIC) {
            match token(request.headers()).and_then(|token| self.engine.authenticate(token)) {
                Ok(caller) => request.extensions_mut().insert(caller),
                Err(error) => return Either::Right(ready(Ok(Status::from(error).into_http()))),
            };
        }
        Either::Left(self.inner.call(request))
    }
}

/// Who is calling, and the message.
pub fn open<T>(request: Request<T>) -> Result<(Caller, T), Error> {
    let (_, mut extensions, message) = request.into_parts();
    Ok((extensions.remove().ok_or(Error::NoToken)?, message))
}
