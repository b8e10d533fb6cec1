//! The console: a page that shows sketches. All that it shows comes from the public HTTP API.
//!
//! The main port serves the page beside that API. The admin port serves it too, and passes its questions on.

use std::sync::OnceLock;

use axum::Router;
use axum::response::Response;
use axum::routing::get;
use bytes::Bytes;
use http::uri::Authority;
use http::{HeaderMap, HeaderName, Request, header};

use super::frames::Frames;
use super::http::{Failure, Http};
use super::transport::Responding;
use super::{bearer_token, is_own_address};
use crate::error::{Code, Refusal};

macro_rules! scripts {
    ($($name:literal)*) => {
        [$((concat!("/", $name, ".js"), include_str!(concat!("console/", $name, ".js")))),*]
    };
}

const PAGE: &str = include_str!("console/index.html");
const STYLE: &str = include_str!("console/console.css");
const SCRIPTS: &[(&str, &str)] = &scripts!(
    "address" "api" "chart" "commands" "console" "controls" "dom" "format" "history" "keys" "learning" "list" "lookup"
    "parts" "readings" "scroll" "sketch" "top"
);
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

/// The page's files. The commands that it suggests call `main_url`, or the page's own address if that is empty.
pub fn pages(main_url: &str) -> Router {
    let page = Bytes::from(PAGE.replace("MAIN_URL", main_url));
    let scripts = SCRIPTS.iter().map(|&(path, text)| (path, "text/javascript; charset=utf-8", text.into()));
    let others =
        [("/", "text/html; charset=utf-8", page), ("/console.css", "text/css; charset=utf-8", STYLE.into())];
    let routes = scripts.chain(others).fold(Router::new(), |routes, (path, kind, text)| {
        routes.route(path, get(async move || ([(header::CONTENT_TYPE, kind)], text)))
    });
    routes.layer(axum::middleware::map_response(async |response: Response| (HEADERS, response)))
}

/// Who may use the console on the admin port. That port has no TLS, so it must not be a way around what the main port demands.
#[derive(Clone, Copy, PartialEq)]
pub enum Audience {
    Anyone,
    /// Callers on loopback, which includes those who come through a tunnel.
    Local,
    /// Only client certificates keep callers out, and the admin port cannot ask for one.
    Nobody,
}

/// The console on the admin port.
pub struct AdminConsole {
    pub audience: Audience,
    pub main_url: String,
    /// Set once the data is recovered.
    pub api: OnceLock<Http>,
}

impl AdminConsole {
    /// Answers a request to the HTTP API. `is_local` says that it came from loopback.
    pub fn respond(&self, request: Request<Frames>, is_local: bool) -> Responding {
        match (self.objection(request.headers(), is_local), self.api.get()) {
            (None, Some(api)) => api.respond_to_question(request),
            (None, None) => {
                Failure::from(Refusal::plain(Code::Unavailable, "the server is still reading its data"))
                    .respond()
            }
            (Some(reason), _) => Failure::from(Refusal::plain(Code::PermissionDenied, reason)).respond(),
        }
    }

    fn objection(&self, headers: &HeaderMap, is_local: bool) -> Option<&'static str> {
        let has_token = bearer_token(headers).is_ok_and(|token| token.is_some());
        match self.audience {
            Audience::Nobody => Some(
                "this server knows its callers only by their certificates, which its admin port cannot check; open \
                 the console on the main port",
            ),
            Audience::Local if !is_local => Some(
                "the admin port shows the console only on loopback; open it on the main port, or through a tunnel such \
                 as ssh -L or kubectl port-forward",
            ),
            Audience::Local if !has_token && !names_this_machine(headers) => {
                Some("open the console by its address, such as 127.0.0.1, or as localhost")
            }
            _ => None,
        }
    }
}

/// This stops DNS rebinding. A foreign page can point its own name at this machine, but its `Host` is still that name.
fn names_this_machine(headers: &HeaderMap) -> bool {
    let host = headers.get(header::HOST).and_then(|host| Authority::try_from(host.as_bytes()).ok());
    host.is_some_and(|host| is_own_address(host.host()))
}
