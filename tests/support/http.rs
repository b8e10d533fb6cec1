//! One connection to the HTTP API. Tests and benchmarks share this.
#![allow(dead_code)]

use bytes::Bytes;
use http::{HeaderMap, Request, Response};
use http_body_util::{BodyExt, Full};
use hyper::body::Incoming;
use hyper::client::conn::{http1, http2};
use hyper_util::rt::{TokioExecutor, TokioIo};
use serde_json::Value;
use tokio::net::TcpStream;

enum Sender {
    Http1(http1::SendRequest<Full<Bytes>>),
    Http2(http2::SendRequest<Full<Bytes>>),
}

pub struct Http {
    address: String,
    sender: Sender,
    /// They are sent with every request.
    headers: HeaderMap,
}

#[derive(Debug)]
pub struct Reply {
    pub status: u16,
    pub headers: HeaderMap,
    pub body: Bytes,
}

impl Reply {
    pub fn text(&self) -> &str {
        str::from_utf8(&self.body).unwrap()
    }

    /// The body of a success.
    #[track_caller]
    pub fn ok(&self) -> Value {
        assert!((200..300).contains(&self.status), "{self:?}");
        assert_eq!(self.headers["content-type"], "application/json");
        serde_json::from_slice(&self.body).unwrap()
    }

    /// Checks that it is an error with this status, whose reason or message has the phrase. Returns the error.
    #[track_caller]
    pub fn refused(&self, status: u16, phrase: &str) -> Value {
        assert_eq!(self.status, status, "{self:?}");
        let error = serde_json::from_slice::<Value>(&self.body).unwrap()["error"].take();
        let [code, reason, message] =
            ["code", "reason", "message"].map(|field| error[field].as_str().unwrap());
        assert!(!code.is_empty() && (reason == phrase || message.contains(phrase)), "{error}");
        error
    }
}

async fn socket(address: &str) -> TokioIo<TcpStream> {
    let socket = TcpStream::connect(address).await.unwrap();
    socket.set_nodelay(true).unwrap();
    TokioIo::new(socket)
}

async fn open_http1(address: &str) -> http1::SendRequest<Full<Bytes>> {
    let (sender, connection) = http1::handshake(socket(address).await).await.unwrap();
    tokio::spawn(connection);
    sender
}

impl Http {
    /// By HTTP/1.1. It connects again whenever the server has closed the connection.
    pub async fn connect(address: &str) -> Self {
        Self {
            address: address.into(),
            sender: Sender::Http1(open_http1(address).await),
            headers: HeaderMap::new(),
        }
    }

    pub async fn connect_by_http2(address: &str) -> Self {
        let (sender, connection) =
            http2::handshake(TokioExecutor::new(), socket(address).await).await.unwrap();
        tokio::spawn(connection);
        Self { address: address.into(), sender: Sender::Http2(sender), headers: HeaderMap::new() }
    }

    pub fn with(mut self, header: &'static str, value: &str) -> Self {
        self.headers.insert(header, value.parse().unwrap());
        self
    }

    pub fn with_token(self, token: &str) -> Self {
        self.with("authorization", &format!("Bearer {token}"))
    }

    /// `line` is a method and a path. A path without a first `/` is below `/v1/sketches/`.
    pub async fn begin(
        &mut self,
        line: &str,
        headers: &[(&'static str, &str)],
        body: impl AsRef<[u8]>,
    ) -> hyper::Result<Response<Incoming>> {
        let (method, path) = line.split_once(' ').unwrap();
        let path = if path.starts_with('/') { path.into() } else { format!("/v1/sketches/{path}") };
        let body = Full::new(Bytes::copy_from_slice(body.as_ref()));
        let mut request = Request::builder().method(method).uri(&path).body(body).unwrap();
        request.headers_mut().clone_from(&self.headers);
        for (header, value) in headers {
            request.headers_mut().insert(*header, value.parse().unwrap());
        }
        let host = request.headers_mut().remove("host").unwrap_or_else(|| self.address.parse().unwrap());
        match &mut self.sender {
            Sender::Http1(sender) => {
                if sender.ready().await.is_err() {
                    *sender = open_http1(&self.address).await;
                }
                request.headers_mut().insert("host", host);
                sender.send_request(request).await
            }
            Sender::Http2(sender) => {
                *request.uri_mut() = format!("http://{}{path}", host.to_str().unwrap()).parse().unwrap();
                sender.send_request(request).await
            }
        }
    }

    pub async fn send_with(
        &mut self,
        line: &str,
        headers: &[(&'static str, &str)],
        body: impl AsRef<[u8]>,
    ) -> Reply {
        let (head, body) = self.begin(line, headers, body).await.unwrap().into_parts();
        let body = body.collect().await.unwrap().to_bytes();
        // The server closes a connection whose body it has not read, and a next request could race with that.
        if head.status.is_client_error() && matches!(self.sender, Sender::Http1(_)) {
            self.sender = Sender::Http1(open_http1(&self.address).await);
        }
        Reply { status: head.status.as_u16(), headers: head.headers, body }
    }

    /// Without a content type.
    pub async fn send(&mut self, line: &str, body: impl AsRef<[u8]>) -> Reply {
        self.send_with(line, &[], body).await
    }

    pub async fn get(&mut self, path: &str) -> Reply {
        self.send(&format!("GET {path}"), "").await
    }
}

/// The events of a watch.
pub struct Events {
    body: Incoming,
    unread: Vec<u8>,
}

impl Events {
    pub async fn watch(mut http: Http, path: &str) -> Self {
        let response = http.begin(&format!("GET {path}"), &[], "").await.unwrap();
        assert_eq!(response.headers()["content-type"], "text/event-stream");
        Self { body: response.into_body(), unread: Vec::new() }
    }

    /// The lines of the next event or comment, or `None` at the end.
    pub async fn next(&mut self) -> Option<String> {
        loop {
            if let Some(end) = self.unread.windows(2).position(|pair| pair == b"\n\n") {
                let event: Vec<u8> = self.unread.drain(..end + 2).take(end).collect();
                return Some(String::from_utf8(event).unwrap());
            }
            self.unread.extend(self.body.frame().await?.unwrap().into_data().unwrap());
        }
    }

    pub async fn next_list(&mut self) -> Value {
        loop {
            if let Some(data) = self.next().await.unwrap().strip_prefix("data: ") {
                return serde_json::from_str(data).unwrap();
            }
        }
    }
}
