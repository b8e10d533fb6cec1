//! What a request's path, query string and headers say.

use axum::extract::{FromRequestParts, RawPathParams};
use http::request::Parts;
use percent_encoding::percent_decode_str;
use serde::Deserialize;
use serde::de::DeserializeOwned;

use super::failure::{Failure, Outcome};
use crate::error::{Code, Refusal};
use crate::resource::{DEFAULT_TENANT, Name};
use crate::service::Call;

pub const IDEMPOTENCY_KEY: &str = "Idempotency-Key";

/// A request to a route that has the parameters `P`.
pub struct Target<P = NoParams> {
    pub call: Call,
    /// The sketch, or the tenant if the route names no sketch.
    pub name: Name,
    pub params: P,
    /// The request's idempotency key, or empty if it has none.
    pub request_id: String,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub struct NoParams {}

impl<P: DeserializeOwned> FromRequestParts<()> for Target<P> {
    type Rejection = Failure;

    async fn from_request_parts(parts: &mut Parts, (): &()) -> Outcome<Self> {
        let call = call_of(&parts.extensions)?;
        let path = RawPathParams::from_request_parts(parts, &()).await;
        let path = path.map_err(|_| Failure::invalid("the name", "it is not UTF-8"))?;
        let segment = |wanted| path.iter().find(|&(param, _)| param == wanted).map(|(_, value)| value);
        let tenant = segment("tenant").or(call.own_tenant()).unwrap_or(DEFAULT_TENANT);
        let name =
            segment("name").map_or_else(|| Name::of_tenant(tenant), |sketch| Name::new(tenant, sketch));
        let name = name.map_err(|reason| Failure::invalid("the name", reason))?;
        let (params, request_id) = (params(parts.uri.query().unwrap_or_default())?, request_id(parts)?);
        Ok(Self { call, name, params, request_id })
    }
}

/// The call that was begun for this request.
pub fn call_of(extensions: &http::Extensions) -> Result<Call, Refusal> {
    extensions.get().cloned().ok_or_else(|| Refusal::plain(Code::Internal, "the call was not begun"))
}

fn params<P: DeserializeOwned>(query: &str) -> Outcome<P> {
    // The parser would replace such bytes, and so ask about another key.
    if percent_decode_str(query).decode_utf8().is_err() {
        return Err(Failure::invalid("the query string", "it is not UTF-8; give other bytes as key_base64"));
    }
    serde_path_to_error::deserialize(serde_html_form::Deserializer::from_bytes(query.as_bytes()))
        .map_err(|error| Failure::invalid("the query string", error.to_string()))
}

fn request_id(parts: &Parts) -> Outcome<String> {
    let Some(value) = parts.headers.get(IDEMPOTENCY_KEY) else { return Ok(String::new()) };
    let id = value.to_str().ok().filter(|id| !id.is_empty());
    id.map(Into::into)
        .ok_or_else(|| Failure::invalid(IDEMPOTENCY_KEY, "it must be ASCII text, and not empty"))
}

/// Another sketch of the same tenant.
pub fn sibling(field: &'static str, of: &Name, sketch: &str) -> Outcome<Name> {
    Name::new(of.tenant(), sketch).map_err(|reason| Failure::invalid(field, reason))
}
