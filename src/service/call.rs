//! A call: a caller who has been let in, and the steps that lead from its request to the engine or to another shard.

use std::path::Path;
use std::sync::Arc;

use futures_util::future::{BoxFuture, Shared};
use futures_util::stream::BoxStream;
use futures_util::{FutureExt, TryStreamExt};

use super::Service;
use super::admission::Admission;
use super::buffers::Buffers;
use super::origin::Origin;
use crate::budget::Permit;
use crate::cluster::placement::{self, Intent};
use crate::cluster::{Cluster, Peer, Peers, features};
use crate::engine::Engine;
use crate::engine::merge::OtherShards;
use crate::error::{Code, Error, Refusal};
use crate::format::Format;
use crate::resource::Name;
use crate::telemetry::Meter;
use crate::tenancy::{Account, Authorized, Permission, Principal, ServerAdmin, Shares};

/// The messages of a stream that a caller sends.
pub type Incoming<T> = BoxStream<'static, Result<T, Refusal>>;

/// What a caller says about itself, apart from its request.
pub struct Credentials<'a> {
    pub token: Option<&'a str>,
    /// Whether a read may miss the latest writes. A server of a cluster can then answer it without JetStream.
    pub accepts_stale: bool,
    /// Whether the call is about tenants or tokens. Room is kept for those, so that a token can always be revoked.
    pub is_management: bool,
}

/// Something that a caller can ask for.
pub trait Request: Send {
    type Reply;
    /// Whether it changes nothing. Only then may it be served without catching up.
    const IS_READ: bool = false;

    /// What its keys take in memory.
    fn bulk_bytes(&self) -> usize {
        0
    }

    /// Only [`Call::execute`] can make a [`Context`], so nothing else can call this.
    fn run(self, context: Context) -> impl Future<Output = Result<Self::Reply, Refusal>> + Send;
}

#[derive(Clone)]
pub struct Call(Arc<Caller>);

struct Caller {
    service: Arc<Service>,
    principal: Principal,
    admission: Arc<Admission>,
    meter: Option<Arc<Meter>>,
    /// It is kept only in a cluster, for forwarding.
    token: Option<Arc<str>>,
    /// Ends when this server has all that its shard had acknowledged when the call began. It is absent on a single
    /// server, and for a caller that accepts stale reads.
    shard_caught_up: Option<Shared<BoxFuture<'static, Result<(), Error>>>>,
}

impl Call {
    pub(super) async fn begin(
        service: &Arc<Service>,
        origin: &Arc<Origin>,
        Credentials { token, accepts_stale, is_management }: Credentials<'_>,
        meter: Option<Arc<Meter>>,
    ) -> Result<Self, Error> {
        let (registry, mut shard_caught_up) = (&service.engine.registry, None);
        if let Some(cluster) = service.cluster.as_ref().filter(|_| !accepts_stale) {
            // Only the request will show whether this shard is needed. Asking now costs no further round trip.
            shard_caught_up = Some(cluster.catch_up_shard().boxed().shared());
            // Futures that only a cluster needs are boxed, so that they do not make every call's future large.
            cluster.catch_up_metadata().boxed().await?;
        }
        let mut principal = registry.tokens.authenticate(token);
        // The request may turn out to be a write, whose token must work as soon as it has been made.
        if let (Err(Error::BadToken), Some(cluster), true) = (&principal, &service.cluster, accepts_stale)
            && cluster.catch_up_metadata().boxed().await.is_ok()
        {
            principal = registry.tokens.authenticate(token);
        }
        let principal = principal?;
        let shares = shares_of(&service.engine, &principal);
        let claimed = origin.claim(principal.own_account().map_or("", |account| &account.tenant), shares);
        let admission = match claimed.and_then(|()| Admission::new(origin, &shares.requests, &shares.replies))
        {
            Err(_) if is_management => Admission::new(origin, &shares.reserve, &shares.replies)?,
            admitted => admitted?,
        };
        let token = token.filter(|_| service.is_in_cluster()).map(Into::into);
        Ok(Self(Arc::new(Caller {
            service: service.clone(),
            principal,
            admission,
            meter,
            token,
            shard_caught_up,
        })))
    }

    pub fn admission(&self) -> &Arc<Admission> {
        &self.0.admission
    }

    /// They may outlive the call.
    pub fn buffers(&self) -> Buffers {
        Buffers::new(shares_of(&self.0.service.engine, &self.0.principal))
    }

    /// Runs a front end's own work on about this many bytes, such as inflating a message, in the caller's turn.
    pub async fn compute<T: Send + 'static>(
        &self,
        bytes: u64,
        work: impl FnOnce() -> T + Send + 'static,
    ) -> T {
        shares_of(&self.0.service.engine, &self.0.principal).workers.run(bytes, work).await
    }

    /// The one tenant that the caller may use. A server admin is not confined to any.
    pub fn own_tenant(&self) -> Option<&str> {
        self.0.principal.own_account().map(|account| account.tenant.as_str())
    }

    pub async fn execute<R: Request>(&self, request: R) -> Result<R::Reply, Refusal> {
        let outcome = match self.prepare(request.bulk_bytes(), R::IS_READ).await {
            Ok(context) => request.run(context).await,
            Err(error) => Err(error.into()),
        };
        if let Some(meter) = &self.0.meter {
            meter.note(outcome.as_ref().map_or_else(|refusal| refusal.code, |_| Code::Ok));
        }
        outcome
    }

    async fn prepare(&self, bulk_bytes: usize, is_read: bool) -> Result<Context, Error> {
        self.0.admission.count_decoded(bulk_bytes);
        let mut is_stale = self.0.shard_caught_up.is_none();
        if let Some(cluster) = self.0.service.cluster.as_ref().filter(|_| is_stale && !is_read) {
            cluster.catch_up().boxed().await?;
            is_stale = false;
        }
        Ok(Context { caller: self.0.clone(), is_stale })
    }
}

fn shares_of<'a>(engine: &'a Engine, principal: &'a Principal) -> &'a Shares {
    principal.own_account().map_or(&engine.registry.accounts.admin_shares, |account| &account.shares)
}

/// Where a request about a sketch is served.
pub enum Route<P> {
    Here(Authorized<P>),
    There(Peer),
}

/// What a request runs with. It is the only source of the proofs that the engine demands.
#[derive(Clone)]
pub struct Context {
    caller: Arc<Caller>,
    /// Whether the request is served without catching up.
    is_stale: bool,
}

impl Context {
    pub(super) fn engine(&self) -> &Arc<Engine> {
        &self.caller.service.engine
    }

    pub(super) fn origin(&self) -> &Origin {
        &self.caller.admission.origin
    }

    pub(super) fn admission(&self) -> &Admission {
        &self.caller.admission
    }

    pub(super) fn spool_dir(&self) -> &Path {
        &self.caller.service.spool_dir
    }

    pub(super) fn shares(&self) -> &Shares {
        shares_of(self.engine(), &self.caller.principal)
    }

    /// For a request about a sketch. It is authorised first, so that a stranger learns nothing of where sketches are.
    pub(super) async fn route<P: Permission>(&self, name: &Name, intent: Intent) -> Result<Route<P>, Error> {
        let proof = self.check(name)?;
        if let Some(cluster) = self.forwarding_cluster() {
            let shard = placement::shard_for(cluster, name, intent)?;
            if shard != cluster.shard {
                return Ok(Route::There(self.peers_in(cluster).on(shard)));
            }
        } else if let (Intent::Create(Some(1..)), None) = (intent, &self.caller.service.cluster) {
            return Err(Error::Invalid { field: "shard", reason: "a single server has only shard 0".into() });
        }
        self.shard_caught_up().await?;
        self.await_backlogs(|busy| busy == name).await?;
        Ok(Route::Here(proof))
    }

    /// The tenant's account, for a request that has been routed elsewhere but also holds something here.
    pub(super) fn account_of<P: Permission>(&self, name: &Name) -> Result<Arc<Account>, Error> {
        Ok(self.check::<P>(name)?.account)
    }

    /// For a request that this server answers, whatever its shard.
    pub(super) async fn authorize<P: Permission>(&self, name: &Name) -> Result<Authorized<P>, Error> {
        let proof = self.check(name)?;
        self.shard_caught_up().await?;
        Ok(proof)
    }

    pub(super) async fn authorize_server_admin(&self) -> Result<ServerAdmin, Error> {
        let proof = ServerAdmin::check(&self.caller.principal)?;
        self.shard_caught_up().await?;
        Ok(proof)
    }

    fn check<P: Permission>(&self, name: &Name) -> Result<Authorized<P>, Error> {
        Authorized::check(&self.engine().registry.accounts, &self.caller.principal, name.clone())
    }

    async fn shard_caught_up(&self) -> Result<(), Error> {
        match &self.caller.shard_caught_up {
            Some(caught_up) => caught_up.clone().await,
            None => Ok(()),
        }
    }

    /// In a cluster, waits for the slow entries of the needed sketches, unless the call may miss writes. Routing does so
    /// for the sketch that it finds.
    pub(super) async fn await_backlogs(
        &self,
        is_needed: impl Fn(&Name) -> bool + Send + Sync,
    ) -> Result<(), Error> {
        match self.caller.service.cluster.as_ref().filter(|_| !self.is_stale) {
            Some(cluster) => cluster.await_backlogs(is_needed).boxed().await,
            None => Ok(()),
        }
    }

    /// Refuses a request that release 0.1.0 would misread, while the cluster may still have such a server.
    pub(super) async fn require_format_2(&self) -> Result<(), Error> {
        match &self.caller.service.cluster {
            Some(cluster) => features::await_format_2(cluster).boxed().await,
            None => Ok(()),
        }
    }

    /// The same for a stream, which ends at the first such message.
    pub(super) fn guard_stream<T: Send + 'static>(
        &self,
        messages: Incoming<T>,
        is_new: fn(&T) -> bool,
    ) -> Incoming<T> {
        if self.engine().log.format() != Format::V1 {
            return messages;
        }
        let context = self.clone();
        Box::pin(messages.and_then(move |message| {
            let (context, is_new) = (context.clone(), is_new(&message));
            async move {
                if is_new {
                    context.require_format_2().await?;
                }
                Ok(message)
            }
        }))
    }

    /// Gives a new cluster the few seconds that it needs to enable format 2.
    pub(super) async fn prefer_format_2(&self) {
        if let Some(cluster) = &self.caller.service.cluster {
            features::await_if_new(cluster).boxed().await;
        }
    }

    /// Whether later reads of a long call must catch up again.
    pub(super) fn needs_catching_up(&self) -> bool {
        self.caller.service.is_in_cluster() && !self.is_stale
    }

    /// Waits for the writes that were acknowledged since the call began, unless it may miss them.
    pub(super) async fn catch_up_again(&self, sketch: &Name) -> Result<(), Error> {
        if let Some(cluster) = self.caller.service.cluster.as_ref().filter(|_| !self.is_stale) {
            cluster.catch_up().await?;
        }
        self.await_backlogs(|busy| busy == sketch).await
    }

    fn forwarding_cluster(&self) -> Option<&Arc<Cluster>> {
        self.caller.service.cluster.as_ref().filter(|_| !self.origin().is_peer)
    }

    fn peers_in(&self, cluster: &Arc<Cluster>) -> Peers {
        let (tunnels, token) = (self.origin().tunnels.clone(), self.caller.token.clone());
        Peers { cluster: cluster.clone(), tunnels, token, accepts_stale: self.is_stale }
    }

    /// For a request that gathers from all shards. It is absent if another shard is doing the gathering.
    pub(super) fn peers(&self) -> Option<Peers> {
        self.forwarding_cluster().map(|cluster| self.peers_in(cluster))
    }

    /// For the sources of a merge. Even a request that was forwarded may need them.
    pub(super) fn other_shards(&self) -> Option<Arc<dyn OtherShards>> {
        Some(Arc::new(self.peers_in(self.caller.service.cluster.as_ref()?)))
    }

    /// Counts a stream against the quota of the caller's own tenant, before the stream has named its sketch. One that
    /// may be forwarded is not counted yet, since the other shard would count it again.
    pub(super) fn open_stream(&self) -> Result<OpenStream, Error> {
        let account = self.caller.principal.own_account().filter(|_| self.forwarding_cluster().is_none());
        Ok(OpenStream(account.map(|account| account.open_stream()).transpose()?))
    }

    /// Ends when the caller's token is revoked.
    pub(super) async fn revoked(&self) -> Error {
        self.caller.principal.revoked().await
    }

    /// Ends when the server begins to shut down, or the caller's token is revoked.
    pub(super) async fn interrupted(&self) -> Error {
        tokio::select! {
            biased;
            () = self.caller.service.draining.cancelled() => Error::Closing,
            error = self.revoked() => error,
        }
    }
}

/// A stream's place in its tenant's quota.
pub struct OpenStream(Option<Permit>);

impl OpenStream {
    /// Counts the stream for this tenant, unless it is counted already.
    pub fn bind(self, account: &Account) -> Result<Permit, Error> {
        self.0.map_or_else(|| account.open_stream(), Ok)
    }
}
