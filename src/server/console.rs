//! The console: a page on the admin port, and the JSON that it reads. It changes nothing, and needs a pass as gRPC does.
//!
//! The JSON is the page's own, and may change with it.

use std::net::IpAddr;
use std::sync::{Arc, OnceLock};

use axum::extract::{ConnectInfo, DefaultBodyLimit, FromRequestParts, Path, RawQuery};
use axum::response::{IntoResponse, Response};
use axum::routing::{get, post};
use axum::{Json, Router};
use bytes::Bytes;
use http::request::Parts;
use http::{HeaderName, StatusCode, header};
use serde_json::{Value, json};
use tonic::{Code, Status};

use super::admin_port::Origin;
use super::auth;
use crate::engine::access::{Caller, Pass, Read};
use crate::engine::cluster::Freshness;
use crate::engine::{Engine, Urgency};
use crate::json::{count_json, sketch_json};
use crate::resource::{Name, SketchInfo};
use crate::sketch::{Batch, Estimate, Period, TopQuery};
use crate::text::escape;
use crate::wire::Invalid;

const PAGE_SKETCHES: usize = 100;
const TOP_KEYS: usize = 25;
/// Longer keys are cut short on the page.
const SHOWN_KEY_BYTES: usize = 500;
const FILES: [(&str, &str, &str); 6] = [
    ("/", "text/html; charset=utf-8", include_str!("console/index.html")),
    ("/console.css", "text/css; charset=utf-8", include_str!("console/console.css")),
    ("/console.js", "text/javascript; charset=utf-8", include_str!("console/console.js")),
    ("/api.js", "text/javascript; charset=utf-8", include_str!("console/api.js")),
    ("/dom.js", "text/javascript; charset=utf-8", include_str!("console/dom.js")),
    ("/views.js", "text/javascript; charset=utf-8", include_str!("console/views.js")),
];
const HEADERS: [(HeaderName, &str); 4] = [
    (
        header::CONTENT_SECURITY_POLICY,
        "default-src 'none'; script-src 'self'; style-src 'self'; connect-src 'self'; img-src data:; base-uri 'none'; \
         form-action 'none'; frame-ancestors 'none'",
    ),
    (header::X_CONTENT_TYPE_OPTIONS, "nosniff"),
    (header::CACHE_CONTROL, "no-store"),
    (header::REFERRER_POLICY, "no-referrer"),
];

/// The admin port has no TLS, so the console must not be a way around what gRPC demands.
#[derive(Clone, Copy, PartialEq)]
pub enum Audience {
    Anyone,
    /// Callers on loopback, which includes those who come through a tunnel.
    Local,
    /// Only client certificates keep callers out, and the console cannot ask for one.
    Nobody,
}

pub struct Console {
    pub audience: Audience,
    /// Set once the data is recovered.
    pub engine: OnceLock<Arc<Engine>>,
}

pub fn routes(console: Arc<Console>) -> Router {
    let api = Router::new()
        .route("/api/tenants", get(tenants))
        .route("/api/tenants/{tenant}/sketches", get(sketches))
        .route("/api/tenants/{tenant}/sketches/{sketch}", get(sketch))
        .route("/api/tenants/{tenant}/sketches/{sketch}/top", get(top))
        // So that a key is never part of a URL.
        .route("/api/tenants/{tenant}/sketches/{sketch}/count", post(count));
    let routes = FILES.into_iter().fold(api, |routes, (path, kind, text)| {
        routes.route(path, get(async move || ([(header::CONTENT_TYPE, kind)], text)))
    });
    let harden = axum::middleware::map_response(async |response: Response| (HEADERS, response));
    routes.layer(DefaultBodyLimit::max(Batch::MAX_KEY_BYTES)).layer(harden).with_state(console)
}

struct Refusal(Status);

impl<E: Into<Status>> From<E> for Refusal {
    fn from(error: E) -> Self {
        Self(error.into())
    }
}

impl IntoResponse for Refusal {
    fn into_response(self) -> Response {
        let status = match self.0.code() {
            Code::Unauthenticated => StatusCode::UNAUTHORIZED,
            Code::PermissionDenied => StatusCode::FORBIDDEN,
            Code::NotFound => StatusCode::NOT_FOUND,
            Code::ResourceExhausted => StatusCode::TOO_MANY_REQUESTS,
            Code::Unavailable => StatusCode::SERVICE_UNAVAILABLE,
            Code::InvalidArgument | Code::FailedPrecondition => StatusCode::BAD_REQUEST,
            _ => StatusCode::INTERNAL_SERVER_ERROR,
        };
        (status, Json(json!({ "message": self.0.message() }))).into_response()
    }
}

type Reply = Result<Json<Value>, Refusal>;

/// Someone who has been let in, which happens before a body is read.
struct Visitor {
    engine: Arc<Engine>,
    caller: Caller,
}

/// A page from elsewhere can point its own name at this machine, but it cannot make that name an address.
fn names_this_machine(parts: &Parts) -> bool {
    let host =
        parts.headers.get(header::HOST).and_then(|host| http::uri::Authority::try_from(host.as_bytes()).ok());
    host.is_some_and(|host| {
        host.host() == "localhost" || host.host().trim_matches(['[', ']']).parse::<IpAddr>().is_ok()
    })
}

impl FromRequestParts<Arc<Console>> for Visitor {
    type Rejection = Refusal;

    async fn from_request_parts(parts: &mut Parts, console: &Arc<Console>) -> Result<Self, Refusal> {
        let is_local = parts.extensions.get::<ConnectInfo<Origin>>().is_some_and(|origin| origin.is_local);
        let token = auth::token(&parts.headers)?;
        let refusal = match console.audience {
            Audience::Nobody => Some(
                "this server knows its callers only by their certificates, which the console cannot check",
            ),
            Audience::Local if !is_local => Some(
                "this server shows its console only on loopback; reach it through a tunnel, as with ssh -L or kubectl port-forward",
            ),
            Audience::Local if token.is_none() && !names_this_machine(parts) => {
                Some("open the console by its address, such as 127.0.0.1, or as localhost")
            }
            _ => None,
        };
        refusal.map_or(Ok(()), |reason| Err(Status::permission_denied(reason)))?;
        let engine = console
            .engine
            .get()
            .cloned()
            .ok_or_else(|| Status::unavailable("the server is still reading its data"))?;
        engine.catch_up(Freshness::Current).await?;
        Ok(Self { caller: engine.authenticate(token)?, engine })
    }
}

impl Visitor {
    fn permit(&self, name: Result<Name, String>) -> Result<Pass<Read>, Refusal> {
        Ok(self.engine.permit(&self.caller, name.map_err(|reason| Invalid::new("the name", reason))?)?)
    }

    async fn with_vitals(&self, pass: &Pass<Read>, sketches: &[SketchInfo]) -> Result<Vec<Value>, Refusal> {
        let described =
            sketches.iter().zip(self.engine.vitals(pass, sketches).await?).map(|(info, vitals)| {
                let mut object = sketch_json(info);
                (object["inserted_keys"], object["spread"]) =
                    (vitals.inserted_keys.into(), vitals.spread.into());
                object
            });
        Ok(described.collect())
    }
}

fn row(key: &[u8], count: Estimate) -> Value {
    let shown = key.len().min(SHOWN_KEY_BYTES);
    let mut object = count_json(b"", count);
    object["key"] = (escape(&key[..shown]) + if shown < key.len() { "…" } else { "" }).into();
    object
}

async fn tenants(Visitor { engine, caller }: Visitor) -> Reply {
    let names = match caller.tenant() {
        Some(own) => vec![own.to_owned()],
        None => engine
            .list_tenants(&caller.as_server_admin()?, "", usize::MAX)
            .into_iter()
            .map(|tenant| tenant.name)
            .collect(),
    };
    Ok(Json(json!({ "tenants": names })))
}

/// The query is the name after which the page begins.
async fn sketches(visitor: Visitor, Path(tenant): Path<String>, RawQuery(after): RawQuery) -> Reply {
    let pass = visitor.permit(Name::of_tenant(&tenant))?;
    let (listing, last) = visitor.engine.list(&pass, after.as_deref().unwrap_or_default(), PAGE_SKETCHES)?;
    let damaged: Vec<_> = listing
        .damaged
        .iter()
        .map(|damaged| json!({ "name": damaged.name, "reason": damaged.reason }))
        .collect();
    let sketches = visitor.with_vitals(&pass, &listing.sketches).await?;
    Ok(Json(json!({ "sketches": sketches, "damaged": damaged, "next": last.as_ref().map(Name::id) })))
}

async fn sketch(visitor: Visitor, Path((tenant, sketch)): Path<(String, String)>) -> Reply {
    let pass = visitor.permit(Name::new(&tenant, &sketch))?;
    Ok(Json(visitor.with_vitals(&pass, &[visitor.engine.describe(&pass)?]).await?.swap_remove(0)))
}

async fn top(visitor: Visitor, Path((tenant, sketch)): Path<(String, String)>) -> Reply {
    let pass = visitor.permit(Name::new(&tenant, &sketch))?;
    let top = visitor.engine.top(&pass, TopQuery { k: Some(TOP_KEYS), ..TopQuery::default() }).await?;
    let keys: Vec<_> = top.keys.iter().map(|listed| row(&listed.key, listed.count)).collect();
    Ok(Json(json!({ "keys": keys, "cutoff": top.cutoff })))
}

async fn count(visitor: Visitor, Path((tenant, sketch)): Path<(String, String)>, key: Bytes) -> Reply {
    let (pass, keys) = (
        visitor.permit(Name::new(&tenant, &sketch))?,
        Batch::from_keys([&key]).map_err(crate::engine::Error::from)?,
    );
    let found: Vec<_> = visitor.engine.query(&pass, keys, Period::default(), Urgency::Call).await?;
    Ok(Json(row(&key, found[0])))
}
