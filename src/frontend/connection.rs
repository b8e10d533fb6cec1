//! Accepting connections, in the clear or by TLS, each of which the server can hang up on.

use std::borrow::Borrow;
use std::io::{self, IoSlice};
use std::pin::{Pin, pin};
use std::sync::Arc;
use std::task::{Context, Poll, ready};
use std::time::Duration;

use futures_util::future::BoxFuture;
use futures_util::{Stream, StreamExt};
use parking_lot::RwLock;
use tokio::io::{AsyncRead, AsyncWrite, AsyncWriteExt, ReadBuf};
use tokio::net::{TcpListener, TcpStream};
use tokio::time::Sleep;
use tokio_rustls::TlsAcceptor;
use tokio_util::sync::{CancellationToken, WaitForCancellationFutureOwned};
use tokio_util::task::TaskTracker;

use crate::nats::tunnel::Tunnel;
use crate::service::{Connections, Origin};

/// The length of the greeting with which an HTTP/2 client begins.
const PREFACE_BYTES: usize = 24;
/// The first byte that a TLS client sends.
const TLS_HANDSHAKE: u8 = 22;

/// How long a closing connection passes over input. Closing with bytes unread would reset it before the caller has read
/// the last reply, which may say why its upload was refused.
const LINGER: Duration = Duration::from_secs(1);
const ONLY_TLS_BY_HTTP1: &str = r#"{"error":{"code":"INVALID_ARGUMENT","reason":"INVALID_ARGUMENT","message":"this server takes only TLS; use https://"}}"#;

/// The TLS settings for new connections. Those that are open keep what they began with.
pub type CurrentTls = Arc<RwLock<TlsAcceptor>>;

#[derive(Clone, Copy, PartialEq)]
pub enum Protocol {
    Http,
    /// Redis's. Its front end reads only what it has room for, and its callers need not greet.
    Resp,
}

pub struct Connection {
    pub protocol: Protocol,
    stream: Box<dyn Io>,
    pub origin: Arc<Origin>,
    /// Whether it came from loopback.
    pub is_local: bool,
    hung_up: Pin<Box<WaitForCancellationFutureOwned>>,
    /// The bytes of the greeting still to come, and the time allowed. Keepalive starts only after it.
    greeting: Option<(usize, Pin<Box<Sleep>>)>,
    /// It runs once the server has closed its side.
    linger: Option<Pin<Box<Sleep>>>,
    _load: Option<Arc<()>>,
}

trait Io: AsyncRead + AsyncWrite + Send + Unpin {}

impl<T: AsyncRead + AsyncWrite + Send + Unpin> Io for T {}

/// A connection that belongs to no thread yet.
pub struct Socket {
    link: Link,
    pub protocol: Protocol,
    origin: Arc<Origin>,
    load: Option<Arc<()>>,
}

enum Link {
    Tcp(std::net::TcpStream),
    Tunnel(Tunnel),
}

impl Socket {
    /// It holds a clone of `load` for as long as it is open.
    pub fn adding_to(self, load: &Arc<()>) -> Self {
        Self { load: Some(load.clone()), ..self }
    }
}

/// Lets connections in, and gives each its seat.
#[derive(Clone)]
pub struct Acceptor {
    pub connections: Arc<Connections>,
    pub stall_timeout: Duration,
}

impl Acceptor {
    fn seat(&self, link: Link, protocol: Protocol) -> Socket {
        let origin =
            Origin::new(self.connections.seat(), self.stall_timeout, matches!(link, Link::Tunnel(_)));
        Socket { link, protocol, origin, load: None }
    }

    pub fn sockets(
        self,
        listener: impl Borrow<TcpListener>,
        protocol: Protocol,
    ) -> impl Stream<Item = Socket> {
        futures_util::stream::unfold((self, listener), move |(acceptor, listener)| async move {
            let socket = next_socket(listener.borrow()).await;
            Some((acceptor.seat(Link::Tcp(socket), protocol), (acceptor, listener)))
        })
    }

    pub fn tunnels(self, tunnels: impl Stream<Item = Tunnel>) -> impl Stream<Item = Socket> {
        tunnels.map(move |tunnel| self.seat(Link::Tunnel(tunnel), Protocol::Http))
    }
}

async fn next_socket(listener: &TcpListener) -> std::net::TcpStream {
    loop {
        match listener
            .accept()
            .await
            .and_then(|(socket, _)| socket.set_nodelay(true).and_then(|()| socket.into_std()))
        {
            Ok(socket) => return socket,
            // Most likely the process is out of file descriptors, which passes.
            Err(error) => {
                tracing::warn!(%error, "could not accept a connection");
                tokio::time::sleep(Duration::from_millis(100)).await;
            }
        }
    }
}

/// Does the TLS handshakes. The connections then belong to the thread that polls the stream.
pub fn open(sockets: impl Stream<Item = Socket>, tls: Option<CurrentTls>) -> impl Stream<Item = Connection> {
    // The table of connections limits their number.
    let opening = sockets.map(move |socket| open_one(socket, tls.clone())).buffer_unordered(usize::MAX);
    opening.filter_map(std::future::ready)
}

/// Serves each connection in a task of its own until `shutdown`, and then waits for those tasks.
pub async fn serve_all(
    connections: impl Stream<Item = Connection>,
    shutdown: CancellationToken,
    serve: impl Fn(Connection, CancellationToken) -> BoxFuture<'static, ()>,
) {
    let (mut connections, open) = (pin!(connections.take_until(shutdown.cancelled())), TaskTracker::new());
    while let Some(connection) = connections.next().await {
        // With a token of its own, a connection takes no shared lock each time that it is polled.
        open.spawn(serve(connection, shutdown.child_token()));
    }
    open.close();
    open.wait().await;
}

async fn open_one(
    Socket { link, protocol, origin, load }: Socket,
    tls: Option<CurrentTls>,
) -> Option<Connection> {
    let (hang_up, stall_timeout) = (origin.seat.hang_up().clone(), origin.stall_timeout);
    let (stream, is_local): (Box<dyn Io>, _) = match link {
        // NATS has its own TLS and credentials.
        Link::Tunnel(tunnel) => (Box::new(tunnel), false),
        Link::Tcp(socket) => {
            let socket = TcpStream::from_std(socket).ok()?;
            let is_local = socket.peer_addr().ok()?.ip().to_canonical().is_loopback();
            match tls {
                Some(tls) => {
                    let shaking =
                        tokio::time::timeout(stall_timeout, Box::pin(shake_hands(socket, protocol, tls)));
                    (hang_up.run_until_cancelled(shaking).await?.ok()??, is_local)
                }
                None => (Box::new(socket), is_local),
            }
        }
    };
    let greeting =
        (protocol == Protocol::Http).then(|| (PREFACE_BYTES, Box::pin(tokio::time::sleep(stall_timeout))));
    Some(Connection {
        protocol,
        stream,
        origin,
        is_local,
        hung_up: Box::pin(hang_up.cancelled_owned()),
        greeting,
        linger: None,
        _load: load,
    })
}

async fn shake_hands(mut socket: TcpStream, protocol: Protocol, tls: CurrentTls) -> Option<Box<dyn Io>> {
    let mut first = [0; 2];
    socket.peek(&mut first).await.ok()?;
    if protocol == Protocol::Resp && first[0] != TLS_HANDSHAKE {
        socket.write_all(b"-ERR this server takes only TLS\r\n").await.ok()?;
    } else if first == *b"PR" {
        // It has begun HTTP/2 in the clear, so it is told in HTTP/2: empty settings, and GOAWAY for inadequate security.
        let refusal =
            b"\0\0\0\x04\0\0\0\0\0\0\0\x22\x07\0\0\0\0\0\0\0\0\0\0\0\0\x0cthis server takes only TLS";
        socket.write_all(refusal).await.ok()?;
    } else if first[0].is_ascii_uppercase() {
        let head = "HTTP/1.1 400 Bad Request\r\ncontent-type: application/json\r\nconnection: close\r\n\r\n";
        socket.write_all(format!("{head}{ONLY_TLS_BY_HTTP1}\n").as_bytes()).await.ok()?;
    } else {
        let acceptor = tls.read().clone();
        match acceptor.accept(socket).into_fallible().await {
            Ok(stream) => return Some(Box::new(stream)),
            Err((error, refused)) => {
                tracing::debug!(%error, "a TLS handshake failed");
                socket = refused;
            }
        }
    }
    // Closing with bytes unread would reset the connection before the caller has read why.
    socket.shutdown().await.ok()?;
    tokio::io::copy(&mut socket, &mut tokio::io::sink()).await.ok().and(None)
}

impl Connection {
    /// Runs one operation, which instead of waiting fails if the server has hung up.
    fn poll<T>(
        &mut self,
        context: &mut Context<'_>,
        operation: impl FnOnce(Pin<&mut Box<dyn Io>>, &Origin, &mut Context<'_>) -> Poll<io::Result<T>>,
    ) -> Poll<io::Result<T>> {
        let polled = operation(Pin::new(&mut self.stream), &self.origin, context);
        let mut is_over = || {
            self.hung_up.as_mut().poll(context).is_ready()
                || self
                    .greeting
                    .as_mut()
                    .is_some_and(|(_, deadline)| deadline.as_mut().poll(context).is_ready())
        };
        if polled.is_pending() && is_over() {
            Poll::Ready(Err(io::ErrorKind::ConnectionAborted.into()))
        } else {
            polled
        }
    }
}

fn read_within_allowance(
    stream: Pin<&mut Box<dyn Io>>,
    Origin { read_ahead, .. }: &Origin,
    context: &mut Context<'_>,
    buffer: &mut ReadBuf<'_>,
) -> Poll<io::Result<()>> {
    let allowed = ready!(read_ahead.poll_allowance(context, buffer.remaining()));
    let before = buffer.filled().len();
    let polled = if allowed == buffer.remaining() {
        stream.poll_read(context, buffer)
    } else {
        let mut part = ReadBuf::new(buffer.initialize_unfilled_to(allowed));
        let polled = stream.poll_read(context, &mut part);
        let len = part.filled().len();
        buffer.advance(len);
        polled
    };
    read_ahead.note(context, polled.is_ready().then(|| buffer.filled().len() - before));
    polled
}

impl AsyncRead for Connection {
    fn poll_read(
        mut self: Pin<&mut Self>,
        context: &mut Context<'_>,
        buffer: &mut ReadBuf<'_>,
    ) -> Poll<io::Result<()>> {
        if self.protocol == Protocol::Resp {
            return self.poll(context, |stream, _, context| stream.poll_read(context, buffer));
        }
        let before = buffer.filled().len();
        let polled = self
            .poll(context, |stream, origin, context| read_within_allowance(stream, origin, context, buffer));
        self.greeting.take_if(|(left, _)| {
            *left = left.saturating_sub(buffer.filled().len() - before);
            *left == 0
        });
        polled
    }
}

impl AsyncWrite for Connection {
    fn poll_write(
        mut self: Pin<&mut Self>,
        context: &mut Context<'_>,
        bytes: &[u8],
    ) -> Poll<io::Result<usize>> {
        self.poll(context, |stream, _, context| stream.poll_write(context, bytes))
    }

    fn poll_write_vectored(
        mut self: Pin<&mut Self>,
        context: &mut Context<'_>,
        slices: &[IoSlice<'_>],
    ) -> Poll<io::Result<usize>> {
        self.poll(context, |stream, _, context| stream.poll_write_vectored(context, slices))
    }

    fn is_write_vectored(&self) -> bool {
        self.stream.is_write_vectored()
    }

    fn poll_flush(mut self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<io::Result<()>> {
        self.poll(context, |stream, _, context| stream.poll_flush(context))
    }

    fn poll_shutdown(mut self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<io::Result<()>> {
        if self.linger.is_none() {
            ready!(self.poll(context, |stream, _, context| stream.poll_shutdown(context)))?;
        }
        let mut unwanted = [0; 8 << 10];
        while self
            .linger
            .get_or_insert_with(|| Box::pin(tokio::time::sleep(LINGER)))
            .as_mut()
            .poll(context)
            .is_pending()
        {
            let mut buffer = ReadBuf::new(&mut unwanted);
            let read =
                ready!(self.poll(context, |stream, _, context| stream.poll_read(context, &mut buffer)));
            if read.is_err() || buffer.filled().is_empty() {
                break;
            }
        }
        Poll::Ready(Ok(()))
    }
}
