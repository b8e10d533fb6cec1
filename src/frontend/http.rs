//! The HTTP API: JSON with text keys, for all that a tenant does with sketches.
//!
//! A request passes the check of [`sites`], is routed, and is let in by [`enter`] before its handler reads the body.

mod batches;
mod counts;
mod cursors;
mod failure;
mod listing;
mod openapi;
mod params;
mod prometheus;
mod reply;
mod request;
mod series;
mod sites;
mod sketches;
mod top;
mod transfer;
mod upload;

use std::sync::{Arc, LazyLock};

use axum::extract::{MatchedPath, Request, State};
use axum::middleware::{self, Next};
use axum::response::{IntoResponse, Response};
use axum::{Extension, Router};
use futures_util::FutureExt;
use http::{HeaderValue, StatusCode, header};
use http_body::Body as _;
use http_body_util::BodyExt;
use tonic::body::Body;
use tower::ServiceExt;
use tracing::Instrument;
use tracing::field::Empty;
use utoipa_axum::router::OpenApiRouter;
use utoipa_axum::routes;

pub use failure::Failure;
pub use sites::{Sites, parse_host, parse_origin};

use super::frames::Frames;
use super::transport::Responding;
use super::{accepts_stale, bearer_token};
use crate::error::{Code, Refusal};
use crate::service::{Admission, Call, Credentials, Origin, Service};
use crate::telemetry::Meter;
use crate::trace_context;
use openapi::Api;

static API: LazyLock<Api> = LazyLock::new(|| {
    Api::new(
        OpenApiRouter::default().routes(routes!(listing::list_tenants)),
        OpenApiRouter::default()
            .routes(routes!(listing::list))
            .routes(routes!(sketches::create, sketches::describe, sketches::update, sketches::delete))
            .routes(routes!(sketches::reset))
            .routes(routes!(sketches::merge))
            .routes(routes!(sketches::inner_product))
            .routes(routes!(counts::insert))
            .routes(routes!(counts::query, counts::query_batch))
            .routes(routes!(series::series, series::series_batch))
            .routes(routes!(counts::forget))
            .routes(routes!(cursors::list_cursors, cursors::delete_cursor))
            .routes(routes!(top::top))
            .routes(routes!(top::groups))
            .routes(routes!(prometheus::metrics))
            .routes(routes!(transfer::export))
            .routes(routes!(transfer::import)),
    )
});

/// Marks a request that may only ask about sketches, and neither change nor export them.
#[derive(Clone)]
struct QuestionsOnly;

#[derive(Clone)]
pub struct Http {
    service: Arc<Service>,
    router: Router,
}

impl Http {
    /// `pages` are served beside the API, and need no token.
    pub fn new(service: Arc<Service>, sites: Sites, pages: Router) -> Self {
        let router = (API.router.clone())
            .route_layer(middleware::from_fn_with_state(service.clone(), enter))
            .merge(API.document_route())
            .merge(pages)
            .method_not_allowed_fallback(async || {
                let message =
                    "this route does not take this method; the header Allow lists those that it does";
                Failure::with_status(
                    StatusCode::METHOD_NOT_ALLOWED,
                    Refusal::plain(Code::Unimplemented, message),
                )
            })
            .fallback(async || {
                let message =
                    "there is no such route; /v1/sketches lists sketches, and /v1/openapi.json all routes";
                Failure::from(Refusal::plain(Code::NotFound, message))
            });
        Self { service, router: sites.guard(router).with_state(()) }
    }

    pub fn respond(&self, mut request: http::Request<Frames>) -> Responding {
        let (service, origin) = (self.service.clone(), request.body().origin().clone());
        request.extensions_mut().insert(origin.clone());
        let responding = self.router.clone().oneshot(request);
        responding.map(move |response| Ok(finish(&service, &origin, response?))).boxed()
    }

    /// Like [`Http::respond`], and refuses to change or export anything.
    pub fn respond_to_question(&self, mut request: http::Request<Frames>) -> Responding {
        request.extensions_mut().insert(QuestionsOnly);
        self.respond(request)
    }
}

/// Lets the caller in, and measures the call.
async fn enter(
    State(service): State<Arc<Service>>,
    Extension(origin): Extension<Arc<Origin>>,
    route: MatchedPath,
    request: Request,
    next: Next,
) -> Response {
    let operation = API.operation(request.method(), route.as_str());
    let span = tracing::info_span!(
        parent: None,
        "call",
        otel.name = operation,
        otel.kind = "server",
        http.request.method = request.method().as_str(),
        http.route = route.as_str(),
        "error.type" = Empty,
        http.response.status_code = Empty,
        otel.status_code = Empty,
    );
    trace_context::adopt(&span, request.headers());
    let (meter, (mut head, body)) = (Meter::start(operation, span.clone()), request.into_parts());
    let serving = async {
        if head.extensions.get::<QuestionsOnly>().is_some() && !is_question(&head.method, route.as_str()) {
            let message = "the admin port only answers questions about sketches; send this to the main port";
            return Err(Refusal::plain(Code::PermissionDenied, message).into());
        }
        let call = begin(&service, &origin, &head.headers, meter.clone()).await?;
        head.extensions.insert(call.clone());
        let mut response = next.run(Request::from_parts(head, body)).await;
        response.extensions_mut().insert(call.admission().clone());
        Ok::<_, Failure>(response)
    };
    let response = serving.instrument(span.clone()).await.into_response();
    meter.note(response.extensions().get().copied().unwrap_or(Code::Ok));
    span.record("http.response.status_code", response.status().as_u16());
    response
}

/// Whether a route only asks about sketches. An export changes nothing either, but gives a whole sketch away.
fn is_question(method: &http::Method, route: &str) -> bool {
    openapi::is_read(method, route) && !route.ends_with("/export")
}

async fn begin(
    service: &Arc<Service>,
    origin: &Arc<Origin>,
    headers: &http::HeaderMap,
    meter: Arc<Meter>,
) -> Result<Call, Failure> {
    let (token, accepts_stale) = (bearer_token(headers)?, accepts_stale(service, headers)?);
    Ok(service.begin(origin, Credentials { token, accepts_stale, is_management: false }, Some(meter)).await?)
}

/// Charges a whole reply to its caller until it has been sent. A stream does that itself, piece by piece.
fn finish(service: &Service, origin: &Arc<Origin>, response: Response) -> http::Response<Body> {
    let (mut head, body) = response.into_parts();
    head.headers.insert(header::CACHE_CONTROL, HeaderValue::from_static("no-store"));
    // These two keep another site from loading a reply as a script or an image, which it may do without asking.
    head.headers.insert(header::X_CONTENT_TYPE_OPTIONS, HeaderValue::from_static("nosniff"));
    head.headers.insert("cross-origin-resource-policy", HeaderValue::from_static("same-origin"));
    let admission = head.extensions.remove::<Arc<Admission>>();
    if body.size_hint().exact().is_none_or(|len| len == 0) {
        return http::Response::from_parts(head, Body::new(body));
    }
    let Some(admission) = admission.or_else(|| service.admit_public(origin).ok()) else {
        // Strangers have left so many replies unread that there is room only for a status.
        head.headers.remove(header::CONTENT_LENGTH);
        if head.status.is_success() {
            head.status = StatusCode::TOO_MANY_REQUESTS;
        }
        return http::Response::from_parts(head, Body::empty());
    };
    admission.release_message();
    let tracked = body.map_frame(move |frame| frame.map_data(|data| admission.track_reply(data, Vec::new())));
    http::Response::from_parts(head, Body::new(tracked))
}
