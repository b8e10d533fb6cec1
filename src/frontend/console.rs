//! The console: a page on the admin port, and the JSON that it reads. It only reads, with the same tokens as gRPC.
//!
//! The JSON is the page's own, and may change with it.

use std::sync::{Arc, OnceLock};

use axum::extract::{ConnectInfo, DefaultBodyLimit, FromRequestParts, Path, RawQuery};
use axum::response::Response;
use axum::routing::{get, post};
use axum::{Json, Router};
use bytes::Bytes;
use http::request::Parts;
use http::{HeaderName, header};
use serde_json::{Value, json};

use super::{bearer_token, is_own_address};
use crate::error::{Code, Error, Refusal};
use crate::json::{self, Row};
use crate::resource::{Name, SketchInfo};
use crate::service::listing::{GetStats, ListSketches};
use crate::service::queries::Query;
use crate::service::sketches::DescribeSketch;
use crate::service::tenants::{DescribeTenant, ListTenants};
use crate::service::top::GetTop;
use crate::service::{Call, Credentials, Origin, Service};
use crate::sketch::{Batch, Estimate, GroupChoice, Period, TopQuery, TopRequest};
use crate::telemetry::Meter;
use crate::text::escape;
use crate::wire::Invalid;

const PAGE_SKETCHES: usize = 100;
const TOP_KEYS: usize = 25;
/// In a sketch with groups, so many groups share the top keys.
const TOP_GROUPS: usize = 5;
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
    pub service: OnceLock<Arc<Service>>,
}

/// The connection that a request came by. The router needs it as its `ConnectInfo`.
#[derive(Clone)]
pub struct Visitor {
    /// Whether it came from loopback.
    pub is_local: bool,
    pub origin: Arc<Origin>,
}

pub fn routes(console: Arc<Console>) -> Router {
    let api = Router::new()
        .route("/api/tenants", get(tenants))
        .route("/api/tenants/{tenant}/sketches", get(sketches))
        .route("/api/tenants/{tenant}/sketches/{sketch}", get(sketch))
        .route("/api/tenants/{tenant}/sketches/{sketch}/top", get(top))
        // A look-up is a POST, so that a key is never part of a URL.
        .route("/api/tenants/{tenant}/sketches/{sketch}/count", post(count));
    let routes = FILES.into_iter().fold(api, |routes, (path, kind, text)| {
        routes.route(path, get(async move || ([(header::CONTENT_TYPE, kind)], text)))
    });
    let harden = axum::middleware::map_response(async |response: Response| (HEADERS, response));
    routes.layer(DefaultBodyLimit::max(Batch::MAX_KEY_BYTES)).layer(harden).with_state(console)
}

type Reply = Result<Json<Value>, Refusal>;

/// This stops DNS rebinding. A foreign page can point its own name at this machine, but its `Host` is still that name.
fn names_this_machine(parts: &Parts) -> bool {
    let host =
        parts.headers.get(header::HOST).and_then(|host| http::uri::Authority::try_from(host.as_bytes()).ok());
    host.is_some_and(|host| is_own_address(host.host()))
}

/// This lets the visitor in, which happens before a body is read.
impl FromRequestParts<Arc<Console>> for Call {
    type Rejection = Refusal;

    async fn from_request_parts(parts: &mut Parts, console: &Arc<Console>) -> Result<Self, Refusal> {
        let Some(ConnectInfo(Visitor { is_local, origin })) = parts.extensions.get() else {
            return Err(Refusal::plain(Code::Internal, "the connection is unknown"));
        };
        let token = bearer_token(&parts.headers)?;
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
        if let Some(reason) = refusal {
            return Err(Refusal::plain(Code::PermissionDenied, reason));
        }
        let starting = || Refusal::plain(Code::Unavailable, "the server is still reading its data");
        let meter = Meter::start("Console", tracing::Span::none());
        console
            .service
            .get()
            .ok_or_else(starting)?
            .begin(origin, Credentials { token, accepts_stale: false, is_management: false }, Some(meter))
            .await
    }
}

fn valid(name: Result<Name, String>) -> Result<Name, Invalid> {
    name.map_err(|reason| Invalid::new("the name", reason))
}

/// A sketch of another shard has no stats, and so gets neither of their fields.
async fn with_stats(call: &Call, tenant: Name, sketches: &[SketchInfo]) -> Result<Vec<Value>, Refusal> {
    let names = sketches.iter().map(|info| info.name.clone()).collect();
    let stats = call.execute(GetStats { tenant, sketches: names }).await?;
    let described = sketches.iter().zip(stats).map(|(info, stats)| {
        let mut object = json!(json::Sketch::from(info));
        if let Some(stats) = stats {
            object["inserted_keys"] = stats.inserted_keys.into();
            object["spread"] = stats.spread.into();
        }
        object
    });
    Ok(described.collect())
}

fn row(key: &[u8], group: Option<&[u8]>, count: Estimate) -> Value {
    let shown = |text: &[u8]| {
        escape(&text[..text.len().min(SHOWN_KEY_BYTES)])
            + if text.len() > SHOWN_KEY_BYTES { "…" } else { "" }
    };
    json!(Row::new(shown(key).as_bytes(), group.map(shown).as_ref().map(String::as_bytes), count))
}

async fn tenants(call: Call) -> Reply {
    let tenants = match call.own_tenant() {
        Some(own) => vec![call.execute(DescribeTenant(valid(Name::of_tenant(own))?)).await?],
        None => call.execute(ListTenants { after: None, limit: usize::MAX }).await?.0,
    };
    Ok(Json(json!({ "tenants": Vec::from_iter(tenants.into_iter().map(|tenant| tenant.name)) })))
}

/// The query is the name after which the page begins.
async fn sketches(call: Call, Path(tenant): Path<String>, RawQuery(after): RawQuery) -> Reply {
    let after =
        after.filter(|after| !after.is_empty()).map(|after| valid(Name::new(&tenant, &after))).transpose()?;
    let tenant = valid(Name::of_tenant(&tenant))?;
    let (listing, last) = call
        .execute(ListSketches { tenant: tenant.clone(), prefix: String::new(), after, limit: PAGE_SKETCHES })
        .await?;
    let damaged =
        listing.damaged.iter().map(|damaged| json!({ "name": damaged.name, "reason": damaged.reason }));
    let unreachable = listing
        .unreachable
        .iter()
        .map(|name| json!({ "name": name, "reason": "no server of its shard answers" }));
    let unserved: Vec<_> = damaged.chain(unreachable).collect();
    let sketches = with_stats(&call, tenant, &listing.sketches).await?;
    Ok(Json(json!({ "sketches": sketches, "damaged": unserved, "next": last.as_ref().map(Name::id) })))
}

async fn sketch(call: Call, Path((tenant, sketch)): Path<(String, String)>) -> Reply {
    let name = valid(Name::new(&tenant, &sketch))?;
    let info = call.execute(DescribeSketch(name.clone())).await?;
    Ok(Json(with_stats(&call, name.of_its_tenant(), &[info]).await?.swap_remove(0)))
}

async fn top(call: Call, Path((tenant, sketch)): Path<(String, String)>) -> Reply {
    let name = valid(Name::new(&tenant, &sketch))?;
    let (k, groups) = match call.execute(DescribeSketch(name.clone())).await?.spec.groups() {
        Some(_) => (TOP_KEYS / TOP_GROUPS, GroupChoice::Heaviest(TOP_GROUPS)),
        None => (TOP_KEYS, GroupChoice::All),
    };
    let request = TopRequest { groups, ..TopQuery { k: Some(k), ..TopQuery::default() }.into() };
    let top = call.execute(GetTop { name, request }).await?;
    let keys: Vec<_> =
        top.keys.iter().map(|listed| row(&listed.key, listed.group.as_deref(), listed.count)).collect();
    Ok(Json(json!({ "keys": keys, "cutoff": top.cutoff })))
}

async fn count(call: Call, Path((tenant, sketch)): Path<(String, String)>, key: Bytes) -> Reply {
    let (name, keys) = (valid(Name::new(&tenant, &sketch))?, Batch::from_keys([&key]).map_err(Error::from)?);
    let (found, _): (Vec<Estimate>, _) = call.execute(Query::new(name, keys, Period::default())).await?;
    let count = found.first().ok_or_else(|| Refusal::plain(Code::Internal, "the key got no answer"))?;
    Ok(Json(row(&key, None, *count)))
}
