//! The protocols. A front end decodes a request, gives it to [`crate::service`], and encodes the reply.
//!
//! It does not authorise, limit, route or count anything itself.

pub mod connection;
pub mod console;
mod frames;
pub mod grpc;
pub mod http;
pub mod main_port;
pub mod resp;
pub mod transport;

use std::net::IpAddr;

use ::http::{HeaderMap, HeaderValue, header};

use crate::error::Error;
use crate::resource::STALE_READS;
use crate::service::Service;
use crate::wire::Invalid;

/// The token in an `authorization` header.
fn bearer_token(headers: &HeaderMap) -> Result<Option<&str>, Error> {
    let Some(value) = headers.get(header::AUTHORIZATION) else { return Ok(None) };
    let (scheme, token) =
        value.to_str().ok().and_then(|value| value.split_once(' ')).ok_or(Error::NoToken)?;
    scheme.eq_ignore_ascii_case("bearer").then_some(Some(token.trim())).ok_or(Error::NoToken)
}

fn accepts_stale(service: &Service, headers: &HeaderMap) -> Result<bool, Invalid> {
    match headers.get(STALE_READS).map(HeaderValue::as_bytes) {
        Some(b"true") => Ok(true),
        Some(other) if other != b"false" && service.is_in_cluster() => {
            Err(Invalid::new(STALE_READS, "it must be true or false"))
        }
        _ => Ok(false),
    }
}

/// Whether a `Host` is an IP address or `localhost`, which no other site can use as its own name.
fn is_own_address(host: &str) -> bool {
    host == "localhost"
        || host.ends_with(".localhost")
        || host.trim_matches(['[', ']']).parse::<IpAddr>().is_ok()
}
