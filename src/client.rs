//! A client that batches, streams and retries safely.
//!
//! Every write carries a request id, so it counts once however often it has to be sent.
//!
//! ```no_run
//! use oftener::client::Client;
//! use oftener::sketch::Settings;
//!
//! # async fn example() -> Result<(), oftener::client::Error> {
//! let client = Client::connect("127.0.0.1:7411").await?;
//! client.create("clicks", Settings::default()).await?;
//!
//! let mut stream = client.insert_stream("clicks")?;
//! for url in ["/home", "/about", "/home"] {
//!     stream.add(url, 1).await?;
//! }
//! stream.flush().await?;
//!
//! assert_eq!(client.top("clicks", 1).await?.keys[0].key, b"/home");
//! # Ok(())
//! # }
//! ```

mod connect;
mod cursors;
mod error;
mod insert_stream;
mod models;
mod pipeline;
mod proxy;
mod query_stream;
mod questions;
mod retry;
mod sessions;
mod tenants;
mod transfer;
mod watch;

use std::sync::Arc;
use std::time::Duration;

use tonic::metadata::AsciiMetadataValue;
use tonic::transport::Channel;
use tonic::{Request, Response, Status};

pub use connect::Tls;
pub use error::Error;
pub use insert_stream::InsertStream;
pub use query_stream::QueryStream;
pub use tonic::Code;
pub use watch::TopWatch;

use crate::resource::UpdateAndModel;
use crate::resource::{self, Name, NameFilter, Source};
pub use crate::resource::{
    CursorMove, DamagedSketch, Durability, ImportMode, Inserted, Listing, ModelInfo, NewSketch, NewToken,
    Quota, Quotas, Role, SketchInfo, Task, TenantInfo, TokenInfo, Update, Usage,
};
use crate::sketch::{Batch, InnerProduct, Period};
use crate::wire::pb::sketch_service_client::SketchServiceClient;
use crate::wire::{self, Invalid, pb};
use retry::Backoff;
use sessions::Session;

const DEFAULT_RETRY_TIMEOUT: Duration = Duration::from_secs(30);
/// Half the time for which a server remembers request ids.
const MAX_RETRY_TIMEOUT: Duration = Duration::from_secs(300);

/// A connection to a server, for one tenant. Clones share it.
#[derive(Clone)]
pub struct Client {
    channel: Channel,
    tenant: Arc<str>,
    authorization: Option<AsciiMetadataValue>,
    retry_timeout: Duration,
    accepts_stale: bool,
    request_id: Option<Arc<str>>,
    sessions: Arc<sessions::Pool>,
}

impl Client {
    /// Connects to `HOST:PORT`, for the tenant `default`. A connection that is lost later is made again.
    /// With `https://` before the address it uses the default [`Tls`].
    pub async fn connect(address: &str) -> Result<Self, Error> {
        connect::channel(address, None).await.map(Self::over)
    }

    /// Like [`Client::connect`], by TLS.
    pub async fn connect_with_tls(address: &str, tls: Tls) -> Result<Self, Error> {
        connect::channel(address, Some(tls)).await.map(Self::over)
    }

    fn over(channel: Channel) -> Self {
        Self {
            channel,
            tenant: resource::DEFAULT_TENANT.into(),
            authorization: None,
            retry_timeout: DEFAULT_RETRY_TIMEOUT,
            accepts_stale: false,
            request_id: None,
            sessions: Arc::default(),
        }
    }

    /// Acts for another tenant.
    pub fn with_tenant(self, tenant: &str) -> Result<Self, Error> {
        resource::check_tenant(tenant).map_err(|reason| Invalid::new("the tenant", reason))?;
        Ok(Self { tenant: tenant.into(), ..self })
    }

    /// Sends a bearer token with every call.
    pub fn with_token(self, token: &str) -> Result<Self, Error> {
        let mut value: AsciiMetadataValue = format!("Bearer {token}")
            .parse()
            .map_err(|_| Invalid::new("the token", "it must be printable ASCII"))?;
        value.set_sensitive(true);
        Ok(Self { authorization: Some(value), ..self })
    }

    /// Sets how long a call is retried while the server is down or overloaded: 30 s unless set, 5 minutes at most.
    pub fn with_patience(self, retry_timeout: Duration) -> Self {
        Self { retry_timeout: retry_timeout.min(MAX_RETRY_TIMEOUT), ..self }
    }

    /// Lets a server of a cluster answer reads from what it has, at once and even without a quorum. They may then
    /// miss the latest writes.
    pub fn with_stale_reads(self) -> Self {
        Self { accepts_stale: true, ..self }
    }

    /// A client for one write with an id of the caller's choosing, so that the caller can retry it too.
    /// Streams do not use it.
    pub fn with_request_id(&self, request_id: &str) -> Self {
        Self { request_id: Some(request_id.into()), ..self.clone() }
    }

    /// Creates an empty sketch.
    pub async fn create(&self, name: &str, new: impl Into<NewSketch>) -> Result<SketchInfo, Error> {
        let request = wire::create_request(&self.name(name)?, new.into(), self.request_id());
        read(
            self.write(request, |mut stub, request| async move { stub.create_sketch(request).await })
                .await?
                .sketch,
        )
    }

    /// Describes a sketch.
    pub async fn describe(&self, name: &str) -> Result<SketchInfo, Error> {
        self.describe_during(name, Period::default()).await
    }

    /// Like [`Client::describe`], with the total weight, the distinct keys and the crowding of one period of a time window.
    pub async fn describe_during(&self, name: &str, period: Period) -> Result<SketchInfo, Error> {
        let request =
            pb::GetSketchRequest { name: self.resource(name)?, period: wire::period_message(period) };
        read(
            self.call(request, |mut stub, request| async move { stub.get_sketch(request).await })
                .await?
                .sketch,
        )
    }

    /// All of the tenant's sketches.
    pub async fn list(&self) -> Result<Listing, Error> {
        self.list_with_prefix("").await
    }

    /// The tenant's sketches whose names begin with this.
    pub async fn list_with_prefix(&self, prefix: &str) -> Result<Listing, Error> {
        self.list_matching(&NameFilter::beginning_with(prefix)).await
    }

    pub(crate) async fn list_matching(&self, filter: &NameFilter) -> Result<Listing, Error> {
        let (mut listing, mut page_token) = (Listing::default(), String::new());
        loop {
            let request = pb::ListSketchesRequest {
                parent: self.parent(),
                page_size: i32::MAX,
                page_token,
                prefix: filter.prefix.clone(),
                contains: filter.contains.clone(),
            };
            let page = self
                .call(request, |mut stub, request| async move { stub.list_sketches(request).await })
                .await?;
            page_token = page.next_page_token.clone();
            wire::add_page(&mut listing, page, filter).map_err(Error::bad_reply)?;
            if page_token.is_empty() {
                return Ok(listing);
            }
        }
    }

    /// Changes a sketch's durability, time to live, memory or top-k.
    pub async fn update(&self, name: &str, update: Update) -> Result<SketchInfo, Error> {
        self.update_with(name, update.into()).await
    }

    /// Gives another pushed model to `lwcss`, or to a time window of `lcms` or `optlcms`. The counts stay, and the former model
    /// can be deleted at once.
    pub async fn update_model(&self, name: &str, model: &str) -> Result<SketchInfo, Error> {
        self.update_with(name, UpdateAndModel { update: Update::default(), model: Some(model.into()) }).await
    }

    pub(crate) async fn update_with(&self, name: &str, update: UpdateAndModel) -> Result<SketchInfo, Error> {
        let request = wire::update_request(&self.name(name)?, update, self.request_id());
        read(
            self.write(request, |mut stub, request| async move { stub.update_sketch(request).await })
                .await?
                .sketch,
        )
    }

    /// Deletes a sketch.
    pub async fn delete(&self, name: &str) -> Result<(), Error> {
        let request = pb::DeleteSketchRequest { name: self.resource(name)?, request_id: self.request_id() };
        self.write(request, |mut stub, request| async move { stub.delete_sketch(request).await })
            .await
            .map(drop)
    }

    /// Sets every count to 0 and keeps the settings.
    pub async fn reset(&self, name: &str) -> Result<SketchInfo, Error> {
        let request = pb::ResetSketchRequest { name: self.resource(name)?, request_id: self.request_id() };
        read(
            self.write(request, |mut stub, request| async move { stub.reset_sketch(request).await })
                .await?
                .sketch,
        )
    }

    /// Takes up to 10,000 keys off the top lists at once. The server then erases their text from what it has stored,
    /// within a minute by default. Their weight stays in the counters.
    ///
    /// A key without a group is taken off the lists of all groups. An empty batch [in a group](Batch::in_group) takes
    /// off that whole group, with its name.
    pub async fn forget(&self, name: &str, keys: &Batch) -> Result<(), Error> {
        let request = wire::forget_request(self.resource(name)?, keys.clone(), self.request_id());
        self.write(request, |mut stub, request| async move { stub.forget_keys(request).await })
            .await
            .map(drop)
    }

    /// Counts a batch of up to 100,000 keys and 4 MiB, whole or not at all.
    pub async fn insert(&self, name: &str, batch: &Batch) -> Result<Inserted, Error> {
        self.insert_batch(name, batch, pb::InsertRequest::default()).await
    }

    /// Like [`Client::insert`], and returns the keys' new estimates in the same call.
    pub async fn insert_and_query(&self, name: &str, batch: &Batch) -> Result<Inserted, Error> {
        self.insert_batch(name, batch, pb::InsertRequest { return_estimates: true, ..Default::default() })
            .await
    }

    /// `options` gives the fields of the request other than its name, its batch and its id.
    async fn insert_batch(
        &self,
        name: &str,
        batch: &Batch,
        options: pb::InsertRequest,
    ) -> Result<Inserted, Error> {
        let name = self.resource(name)?;
        let send = async |(request_id, sequence)| {
            let (name, batch) = (name.clone(), Some(batch.clone().into()));
            let request = pb::InsertRequest { name, batch, request_id, sequence, ..options.clone() };
            self.write(request, |mut stub, request| async move { stub.insert(request).await })
                .await
                .map(Inserted::from)
        };
        if let Some(request_id) = &self.request_id {
            return send((request_id.to_string(), 0)).await;
        }
        let mut session = self.sessions.take(&name).unwrap_or_else(Session::new);
        let inserted = match send(session.advance()).await {
            // The server does not know the session, as after a restore. If it forgot the session only after an earlier attempt
            // was counted, a new id would count the batch twice.
            Err(error) if error.reason() == Some("OUT_OF_ORDER") && !error.is_in_doubt() => {
                session = Session::new();
                send(session.advance()).await?
            }
            outcome => outcome?,
        };
        self.sessions.put_back(name, session);
        Ok(inserted)
    }

    /// The fast way to count any number of keys.
    pub fn insert_stream(&self, name: &str) -> Result<InsertStream, Error> {
        Ok(InsertStream::new(self.clone(), self.resource(name)?))
    }

    /// Adds each source, times its weight, into the destination, which is created if it is missing. A source may be a
    /// pattern, such as `hour-*`.
    pub async fn merge(&self, destination: &str, sources: &[(&str, i64)]) -> Result<SketchInfo, Error> {
        self.merge_or_replace(destination, sources, false).await
    }

    /// Like [`Client::merge`], but the sum replaces the destination's counts, in one step. The destination may be one
    /// of the sources. A server of release 0.1.0 does not know this, and adds instead.
    pub async fn merge_replacing(
        &self,
        destination: &str,
        sources: &[(&str, i64)],
    ) -> Result<SketchInfo, Error> {
        self.merge_or_replace(destination, sources, true).await
    }

    async fn merge_or_replace(
        &self,
        destination: &str,
        sources: &[(&str, i64)],
        replace: bool,
    ) -> Result<SketchInfo, Error> {
        let source = |&(name, weight): &(&str, i64)| {
            let source =
                Source::new(&self.tenant, name).map_err(|reason| Invalid::new("the name", reason))?;
            Ok(pb::merge_sketches_request::Source { name: source.to_string(), weight: Some(weight) })
        };
        let sources = sources.iter().map(source).collect::<Result<_, Error>>()?;
        let request = pb::MergeSketchesRequest {
            name: self.resource(destination)?,
            sources,
            request_id: self.request_id(),
            replace,
        };
        read(
            self.write(request, |mut stub, request| async move { stub.merge_sketches(request).await })
                .await?
                .sketch,
        )
    }

    /// The sum over all keys of one sketch's count times the other's.
    pub async fn inner_product(&self, name: &str, other: &str) -> Result<InnerProduct, Error> {
        let request = pb::InnerProductRequest { name: self.resource(name)?, other: self.resource(other)? };
        let product =
            self.call(request, |mut stub, request| async move { stub.inner_product(request).await }).await?;
        Ok(InnerProduct { estimate: product.estimate, lower: product.lower, upper: product.upper })
    }

    fn name(&self, sketch: &str) -> Result<Name, Error> {
        Ok(Name::new(&self.tenant, sketch).map_err(|reason| Invalid::new("the name", reason))?)
    }

    fn resource(&self, sketch: &str) -> Result<String, Error> {
        Ok(self.name(sketch)?.to_string())
    }

    fn parent(&self) -> String {
        format!("tenants/{}", self.tenant)
    }

    fn request_id(&self) -> String {
        self.request_id.as_deref().map_or_else(random_id, str::to_owned)
    }

    fn stub(&self) -> SketchServiceClient<Channel> {
        SketchServiceClient::new(self.channel.clone())
    }

    fn request<T>(&self, message: T) -> Request<T> {
        let mut request = Request::new(message);
        if let Some(authorization) = &self.authorization {
            request.metadata_mut().insert("authorization", authorization.clone());
        }
        if self.accepts_stale {
            request.metadata_mut().insert(resource::STALE_READS, AsciiMetadataValue::from_static("true"));
        }
        #[cfg(feature = "trace-context")]
        crate::trace_context::inject(request.metadata_mut());
        request
    }

    async fn call<T: Clone, R, F: Future<Output = Result<Response<R>, Status>>>(
        &self,
        message: T,
        method: impl Fn(SketchServiceClient<Channel>, Request<T>) -> F,
    ) -> Result<R, Error> {
        self.retry(Backoff::new(self.retry_timeout), message, method).await
    }

    async fn write<T: Clone, R, F: Future<Output = Result<Response<R>, Status>>>(
        &self,
        message: T,
        method: impl Fn(SketchServiceClient<Channel>, Request<T>) -> F,
    ) -> Result<R, Error> {
        self.retry(Backoff::for_write(self.retry_timeout), message, method).await
    }

    async fn retry<T: Clone, R, F: Future<Output = Result<Response<R>, Status>>>(
        &self,
        mut backoff: Backoff,
        message: T,
        method: impl Fn(SketchServiceClient<Channel>, Request<T>) -> F,
    ) -> Result<R, Error> {
        loop {
            match method(self.stub(), self.request(message.clone())).await {
                Ok(response) => return Ok(response.into_inner()),
                Err(status) => backoff.wait(status).await?,
            }
        }
    }
}

impl std::fmt::Debug for Client {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.debug_struct("Client").field("tenant", &self.tenant).finish_non_exhaustive()
    }
}

fn random_id() -> String {
    format!("{:032x}", rand::random::<u128>())
}

fn read<M: Default, T: TryFrom<M, Error = Invalid>>(message: Option<M>) -> Result<T, Error> {
    message.unwrap_or_default().try_into().map_err(Error::bad_reply)
}
