//! What a server of a cluster does with a call before its handler: [`CatchUp`], and then [`Route`].

mod onward;
mod route;
mod tunnels;

use std::convert::Infallible;
use std::sync::Arc;
use std::task::{Context, Poll};

use futures_util::FutureExt;
use futures_util::future::{BoxFuture, Shared};
use tonic::Status;
use tonic::body::Body;
use tower::{Service, ServiceExt};

pub use onward::Onward;
pub use route::Route;
pub use tunnels::Tunnels;

use crate::engine::Error;
use crate::engine::cluster::{Cluster, Freshness};
use crate::resource::STALE_READS;
use crate::wire::Invalid;

const OUR_SERVICES: &str = "/oftener.v1.";
/// How the names of the methods that change nothing begin.
const READS: [&str; 9] =
    ["Get", "List", "Query", "StreamQuery", "TopK", "WatchTopK", "InnerProduct", "Export", "Backup"];

type Request = http::Request<Body>;
type Response = http::Response<Body>;

/// Ends when this server has all that its shard had acknowledged when the call came.
#[derive(Clone)]
struct CaughtUp(Shared<BoxFuture<'static, Result<(), Error>>>);

/// `None` for health and reflection.
fn method(request: &Request) -> Option<&str> {
    Some(request.uri().path().strip_prefix(OUR_SERVICES)?.split_once('/')?.1)
}

fn freshness(request: &Request, method: &str) -> Result<Freshness, Invalid> {
    match request.headers().get(STALE_READS).map(http::HeaderValue::as_bytes) {
        Some(b"true") if READS.iter().any(|read| method.starts_with(read)) => Ok(Freshness::Stale),
        None | Some(b"true" | b"false") => Ok(Freshness::Current),
        Some(_) => Err(Invalid::new(STALE_READS, "it must be true or false")),
    }
}

/// A layer that holds a call until this server knows every token and place that the caller may know of.
#[derive(Clone)]
pub struct CatchUp<S> {
    pub inner: S,
    pub cluster: Arc<Cluster>,
}

impl<S> Service<Request> for CatchUp<S>
where
    S: Service<Request, Response = Response, Error = Infallible, Future: Send> + Clone + Send + 'static,
{
    type Response = Response;
    type Error = Infallible;
    type Future = BoxFuture<'static, Result<Response, Infallible>>;

    fn poll_ready(&mut self, _: &mut Context<'_>) -> Poll<Result<(), Infallible>> {
        Poll::Ready(Ok(()))
    }

    fn call(&mut self, mut request: Request) -> Self::Future {
        let Self { inner, cluster } = self.clone();
        Box::pin(async move {
            let freshness =
                method(&request).map_or(Ok(Freshness::Stale), |method| freshness(&request, method));
            let waiting = async {
                request.extensions_mut().insert(*freshness.as_ref().unwrap_or(&Freshness::Current));
                if freshness? == Freshness::Current {
                    // Whether it is needed is known only from the message, and by then it has cost no time.
                    request.extensions_mut().insert(CaughtUp(cluster.catch_up_shard().boxed().shared()));
                    cluster.catch_up_catalogue().await?;
                }
                Ok::<_, Status>(())
            };
            match waiting.await {
                Ok(()) => inner.oneshot(request).await,
                Err(status) => Ok(status.into_http()),
            }
        })
    }
}
