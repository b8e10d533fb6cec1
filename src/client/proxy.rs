//! Recognising a failure that came from a proxy in front of the server.
//!
//! tonic takes a proxy's error page for a garbled message, and gives the page's HTTP status only in its text.

use tonic::{Code, Status};

/// The code and the explanation, if the reply was a page of HTTP rather than gRPC.
pub fn explain(status: &Status) -> Option<(Code, String)> {
    let leads = ["while receiving response with status: ", "mapped from HTTP status code "];
    let (_, rest) = leads.iter().find_map(|lead| status.message().split_once(lead))?;
    let http_status: u16 = rest.get(..3)?.parse().ok()?;
    let (code, cause) = match http_status {
        413 => (
            status.code(),
            "it limits the size of a request, and a stream or an import is one long request; \
             in nginx, set `client_max_body_size 0`",
        ),
        502 | 503 => (Code::Unavailable, "it cannot reach the server"),
        504 => (Code::Unavailable, "it gave up waiting for the server; in nginx, raise `grpc_read_timeout`"),
        429 => (Code::Unavailable, "it limits the rate of requests"),
        _ => (status.code(), "check the address, and that a proxy there passes gRPC on"),
    };
    Some((code, format!("a proxy or another web server answered with HTTP status {http_status}: {cause}")))
}

/// What to add to the cause of a lost call. The server itself ends a call with a status, and never just resets it.
pub fn hint(cause: &str) -> &'static str {
    match cause.contains("stream error received") {
        true => "; if a proxy is in between, it may limit how long a stream is or stays quiet",
        false => "",
    }
}
