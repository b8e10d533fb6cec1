//! The protocols. A front end decodes a request, gives it to [`crate::service`], and encodes the reply.
//!
//! It does not authorise, limit, route or count anything itself.

pub mod connection;
pub mod console;
pub mod grpc;
pub mod resp;

use crate::error::Error;

/// The token in an `authorization` header.
fn bearer_token(headers: &http::HeaderMap) -> Result<Option<&str>, Error> {
    let Some(value) = headers.get(http::header::AUTHORIZATION) else { return Ok(None) };
    let (scheme, token) =
        value.to_str().ok().and_then(|value| value.split_once(' ')).ok_or(Error::NoToken)?;
    scheme.eq_ignore_ascii_case("bearer").then_some(Some(token.trim())).ok_or(Error::NoToken)
}
