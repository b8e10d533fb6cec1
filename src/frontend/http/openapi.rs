//! The OpenAPI document. Each handler describes itself, and what all routes have in common is added here.

use std::collections::HashMap;

use axum::Router;
use axum::routing::get;
use http::{Method, header};
use utoipa::openapi::header::HeaderBuilder;
use utoipa::openapi::path::{HttpMethod, Operation, ParameterBuilder, ParameterIn, PathItem};
use utoipa::openapi::security::{HttpAuthScheme, HttpBuilder, SecurityRequirement, SecurityScheme};
use utoipa::openapi::{
    Content, Info, ObjectBuilder, OpenApi, Ref, Required, Response, ResponseBuilder, Type,
};
use utoipa::{OpenApi as _, ToSchema};
use utoipa_axum::router::OpenApiRouter;

use super::failure::ErrorReply;
use super::reply::json_line;
use super::request::IDEMPOTENCY_KEY;
use crate::resource::STALE_READS;

const DOCUMENT_PATH: &str = "/v1/openapi.json";
const OWN_SKETCHES: &str = "/v1/sketches";
const TENANTS_SKETCHES: &str = "/v1/tenants/{tenant}/sketches";
/// A `%` occurs only in the spelling of a Redis key.
const NAME_PATTERN: &str = "^[A-Za-z0-9_%][A-Za-z0-9_%.:-]*$";
const SUMMARY: &str = "How often did a key occur, and which keys occur most? `/v1/sketches` is short for \
    `/v1/tenants/{tenant}/sketches` of the caller's own tenant. Request bodies may be gzipped.";
const ERRORS: [(&str, &str); 12] = [
    ("400", "The request is not valid, or the sketch cannot do that"),
    ("401", "The token is missing, unknown or revoked"),
    ("403", "The token is too weak or another tenant's, or the request comes from another site"),
    ("404", "The sketch, its model, the cursor or the tenant is missing"),
    ("408", "The caller stopped sending"),
    ("409", "The sketch exists, a sequence number skips ahead, or a cursor stands elsewhere"),
    ("413", "The body is too long"),
    ("415", "The body's type or encoding is not one that the route takes"),
    ("429", "A quota or a limit is reached. Retry only if there is a Retry-After"),
    ("500", "The sketch's stored data is damaged"),
    (
        "503",
        "The server cannot serve this now. A write may have been applied: retry with its Idempotency-Key",
    ),
    ("507", "The disk is full. A write may have been applied: retry with its Idempotency-Key"),
];

#[derive(utoipa::OpenApi)]
#[openapi(components(schemas(ErrorReply)))]
struct Base;

pub struct Api {
    pub router: Router,
    document: Vec<u8>,
    /// For each path, its methods with the names that metrics and traces give them.
    operations: HashMap<String, Vec<(Method, String)>>,
}

impl Api {
    /// `sketches` has the routes below a tenant's collection of sketches, and `others` have their whole paths.
    pub fn new(others: OpenApiRouter, sketches: OpenApiRouter) -> Self {
        let all = OpenApiRouter::with_openapi(Base::openapi()).merge(others);
        let (router, mut document) =
            all.nest(OWN_SKETCHES, sketches.clone()).nest(TENANTS_SKETCHES, sketches).split_for_parts();
        let mut operations: HashMap<_, Vec<_>> = HashMap::new();
        for (path, PathItem { get, put, post, patch, delete, .. }) in &mut document.paths.paths {
            let methods = [Method::GET, Method::PUT, Method::POST, Method::PATCH, Method::DELETE];
            for (method, operation) in methods.into_iter().zip([get, put, post, patch, delete]) {
                let Some(operation) = operation else { continue };
                add_common_parts(operation, path, is_read(&method, path));
                let name = format!("{method} {path}");
                operations.entry(path.clone()).or_default().push((method, name));
            }
        }
        add_components(&mut document);
        Self { router, document: json_line(&document), operations }
    }

    pub fn operation(&self, method: &Method, path: &str) -> &str {
        let found = self.operations.get(path).and_then(|all| all.iter().find(|(known, _)| known == method));
        found.map_or("other", |(_, name)| name)
    }

    /// It needs no token.
    pub fn document_route(&'static self) -> Router {
        let reply = ([(header::CONTENT_TYPE, "application/json")], self.document.as_slice());
        Router::new().route(DOCUMENT_PATH, get(async move || reply))
    }
}

/// Whether a route changes nothing. `route` is its pattern, and not the path of a request.
pub fn is_read(method: &Method, route: &str) -> bool {
    method == Method::GET || route.ends_with("/query") || route.ends_with("/series")
}

fn add_common_parts(operation: &mut Operation, path: &str, is_read: bool) {
    let parameters = operation.parameters.get_or_insert_default();
    let mut add = |name: &str, place: ParameterIn, description: &str, schema: ObjectBuilder| {
        let required = if place == ParameterIn::Path { Required::True } else { Required::False };
        let parameter = ParameterBuilder::new().name(name).parameter_in(place).required(required);
        parameters.push(parameter.description(Some(description)).schema(Some(schema)).build().into());
    };
    let text = |max_length| {
        ObjectBuilder::new().schema_type(Type::String).min_length(Some(1)).max_length(max_length)
    };
    if path.contains("{tenant}") {
        add(
            "tenant",
            ParameterIn::Path,
            "The tenant's name",
            text(None).pattern(Some(NAME_PATTERN)).examples(["default"]),
        );
        operation.operation_id.iter_mut().for_each(|id| id.push_str("_in_tenant"));
    }
    if path.contains("{name}") {
        let description = "The sketch's name: ASCII letters, digits and `_-.:`";
        add(
            "name",
            ParameterIn::Path,
            description,
            text(None).pattern(Some(NAME_PATTERN)).examples(["clicks"]),
        );
    }
    if is_read {
        let description = "In a cluster, `true` lets the answer miss the latest writes";
        add(STALE_READS, ParameterIn::Header, description, ObjectBuilder::new().schema_type(Type::String));
    } else {
        let description = "A write that comes again with the same key, within 10 minutes, changes nothing";
        add(IDEMPOTENCY_KEY, ParameterIn::Header, description, text(Some(128)));
    }
    operation.tags = None;
    let responses = &mut operation.responses.responses;
    responses.extend(ERRORS.map(|(status, _)| (status.into(), Ref::from_response_name(status).into())));
    responses.insert("431".into(), Response::new("The URL and the headers take over 16 KiB").into());
}

fn add_components(document: &mut OpenApi) {
    document.info = Info::new("oftener", env!("CARGO_PKG_VERSION"));
    document.info.description = Some(SUMMARY.into());
    // An open server needs no token.
    document.security =
        Some(vec![SecurityRequirement::new("token", [""; 0]), SecurityRequirement::default()]);
    let components = document.components.get_or_insert_default();
    let bearer = HttpBuilder::new().scheme(HttpAuthScheme::Bearer).build();
    components.add_security_scheme("token", SecurityScheme::Http(bearer));
    for (status, description) in ERRORS {
        let body = Content::new(Some(Ref::from_schema_name(ErrorReply::name())));
        let mut response = ResponseBuilder::new().description(description).content("application/json", body);
        if ["429", "503"].contains(&status) {
            let seconds = HeaderBuilder::new().schema(Some(ObjectBuilder::new().schema_type(Type::Integer)));
            response = response.header("Retry-After", seconds.description(Some("Seconds to wait")).build());
        }
        components.responses.insert(status.into(), response.into());
    }
    let mut itself = Operation::new();
    (itself.operation_id, itself.summary) = (Some("openapi".into()), Some("Describe this API".into()));
    let any_object = Content::new(Some(ObjectBuilder::new()));
    let response =
        ResponseBuilder::new().description("This document").content("application/json", any_object);
    itself.responses.responses.insert("200".into(), response.into());
    document.paths.add_path_operation(DOCUMENT_PATH, vec![HttpMethod::Get], itself);
}
