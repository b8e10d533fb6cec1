//! Which web pages may use the API.
//!
//! A server with tokens is safe from other sites, since a browser does not add a token by itself. An open server must
//! check two headers. `Origin` names the page that makes a request. `Host` stops DNS rebinding: a site can point its own
//! name at this server, and the browser then takes both for one site, but still sends that name.

use std::sync::Arc;
use std::time::Duration;

use axum::Router;
use axum::extract::{Request, State};
use axum::middleware;
use http::uri::Authority;
use http::{HeaderValue, header};
use tower_http::cors::{AllowHeaders, AllowMethods, AllowOrigin, CorsLayer};

use super::failure::{Failure, Outcome};
use crate::error::{Code, Refusal};
use crate::frontend::is_own_address;
use crate::text::quote;

const ANY: &str = "*";
/// Nobody can register a name with one of these endings, or without a dot.
const PRIVATE_ENDINGS: [&str; 3] = [".internal", ".local", ".svc"];
const PREFLIGHT_LIFETIME: Duration = Duration::from_secs(600);

#[derive(Clone, Default)]
pub struct Sites {
    /// As given to `--cors-origin`.
    pub origins: Vec<String>,
    /// As given to `--allow-host`.
    pub hosts: Vec<String>,
    /// Whether a call needs no token.
    pub is_open: bool,
    /// With TLS, no other site's name fits the certificate.
    pub has_tls: bool,
    /// If so, even a private name is suspect, since another machine on the network could answer for it.
    pub is_on_loopback: bool,
}

/// An origin as a browser sends it.
pub fn parse_origin(text: &str) -> Result<String, &'static str> {
    let is_bare = |url: &reqwest::Url| url.path() == "/" && url.query().is_none() && !text.contains(ANY);
    match text.trim().parse::<reqwest::Url>() {
        Ok(url) if is_bare(&url) && url.origin().is_tuple() => Ok(url.origin().ascii_serialization()),
        _ if text == ANY => Ok(ANY.into()),
        _ => Err("expected a site without a path, such as https://grafana.example.com, or * for any"),
    }
}

pub fn parse_host(text: &str) -> Result<String, &'static str> {
    let host = text.trim().to_ascii_lowercase();
    let is_name =
        !host.is_empty() && host.bytes().all(|byte| byte.is_ascii_alphanumeric() || b"-._".contains(&byte));
    (is_name || host == ANY)
        .then_some(host)
        .ok_or("expected a name without a port, such as counts.example.com, or * for any")
}

fn is_listed(list: &[String], wanted: &[u8]) -> bool {
    list.iter().any(|listed| listed == ANY || listed.as_bytes().eq_ignore_ascii_case(wanted))
}

impl Sites {
    pub(super) fn guard(self, mut router: Router) -> Router {
        let sites = Arc::new(self);
        if !sites.origins.is_empty() {
            let chosen = sites.clone();
            let cors = CorsLayer::new()
                .allow_origin(AllowOrigin::predicate(move |origin, _| {
                    is_listed(&chosen.origins, origin.as_bytes())
                }))
                .allow_methods(AllowMethods::mirror_request())
                .allow_headers(AllowHeaders::mirror_request())
                .expose_headers([header::RETRY_AFTER])
                .max_age(PREFLIGHT_LIFETIME);
            router = router.layer(cors);
        }
        if sites.is_open {
            let check =
                async |State(sites): State<Arc<Self>>, request| sites.check(&request).map(|()| request);
            router = router.layer(middleware::map_request_with_state(sites, check));
        }
        router
    }

    fn check(&self, request: &Request) -> Outcome<()> {
        let refuse = |message: String| Err(Failure::from(Refusal::plain(Code::PermissionDenied, &message)));
        let stated = request.headers().get(header::HOST).map(HeaderValue::as_bytes);
        let host = request.uri().authority().map(|authority| authority.as_str().as_bytes()).or(stated);
        if let Some(host) = host.filter(|&host| !self.answers_to(host)) {
            return refuse(format!(
                "this server has no tokens, and does not answer to the Host {}; call it by its IP address or as \
                 localhost, or give it --allow-host",
                quote(host)
            ));
        }
        let Some(origin) = request.headers().get(header::ORIGIN).map(HeaderValue::as_bytes) else {
            return Ok(());
        };
        let authority = origin.strip_prefix(b"http://").or(origin.strip_prefix(b"https://"));
        let is_own =
            authority.zip(host).is_some_and(|(authority, host)| authority.eq_ignore_ascii_case(host));
        if is_own || is_listed(&self.origins, origin) {
            return Ok(());
        }
        refuse(format!(
            "pages with the Origin {} may not use this server; --cors-origin lets them in",
            quote(origin)
        ))
    }

    fn answers_to(&self, authority: &[u8]) -> bool {
        let Ok(authority) = Authority::try_from(authority) else { return false };
        let host = authority.host().trim_end_matches('.').to_ascii_lowercase();
        let is_private = !host.contains('.') || PRIVATE_ENDINGS.iter().any(|ending| host.ends_with(ending));
        self.has_tls
            || is_own_address(&host)
            || (is_private && !self.is_on_loopback)
            || is_listed(&self.hosts, host.as_bytes())
    }
}
