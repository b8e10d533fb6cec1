//! Who a connection's client is, and how its commands reach the service.

use std::sync::Arc;
use std::sync::atomic::AtomicI64;
use std::sync::atomic::Ordering::Relaxed;

use tracing::Instrument;
use tracing::field::Empty;

use super::failure::{Failure, Outcome, if_exists};
use crate::error::{Code, Error};
use crate::resource::{DEFAULT_TENANT, Durability, MAX_REDIS_KEY_BYTES, Name, NewSketch, SketchInfo};
use crate::service::sketches::{CreateSketch, DescribeSketch};
use crate::service::{Call, Credentials, Origin, Service};
use crate::sketch::{Family, Kind, Settings};
use crate::telemetry::Meter;

/// What Redis's commands cannot say about the sketches that they make.
#[derive(Clone, Copy, Default)]
pub struct Defaults {
    /// For the CMS commands.
    pub kind: Kind,
    pub durability: Durability,
}

#[derive(Clone)]
pub struct Session {
    service: Arc<Service>,
    origin: Arc<Origin>,
    pub defaults: Defaults,
    /// It is checked again for each command, so that revoking it works at once.
    pub token: Option<String>,
    pub tenant: String,
    pub id: i64,
    /// What `CLIENT SETNAME` said.
    pub client_name: String,
}

impl Session {
    pub fn new(service: Arc<Service>, origin: Arc<Origin>, defaults: Defaults) -> Self {
        static NEXT_ID: AtomicI64 = AtomicI64::new(1);
        let (id, tenant) = (NEXT_ID.fetch_add(1, Relaxed), DEFAULT_TENANT.into());
        Self { service, origin, defaults, token: None, tenant, id, client_name: String::new() }
    }

    pub async fn begin(&self) -> Outcome<Call> {
        self.begin_with(false).await
    }

    /// For a command that reads no sketch, and so need not catch up with a cluster.
    pub async fn begin_without_data(&self) -> Outcome<Call> {
        self.begin_with(true).await
    }

    async fn begin_with(&self, accepts_stale: bool) -> Outcome<Call> {
        let credentials = Credentials { token: self.token.as_deref(), accepts_stale, is_management: false };
        Ok(self.service.begin(&self.origin, credentials, None).await?)
    }

    pub fn name(&self, key: &[u8]) -> Outcome<Name> {
        let too_long =
            || format!("ERR a key may have up to {MAX_REDIS_KEY_BYTES} bytes, not {}", key.len()).into();
        Name::of_redis_key(&self.tenant, key).ok_or_else(too_long)
    }

    /// `None` if there is no such key.
    pub async fn find(&self, call: &Call, key: &[u8]) -> Outcome<Option<SketchInfo>> {
        if_exists(call.execute(DescribeSketch(self.name(key)?)).await)
    }

    /// The key, which must exist and serve these commands.
    pub async fn describe(&self, call: &Call, key: &[u8], family: Family) -> Outcome<SketchInfo> {
        let info = call.execute(DescribeSketch(self.name(key)?)).await?;
        Error::unless_served(&info.spec, Some(family))?;
        Ok(info)
    }

    /// As in Redis, that the key exists is said before any fault of the settings.
    pub async fn create(&self, key: &[u8], settings: Outcome<Settings>) -> Outcome {
        let (call, name) = (self.begin().await?, self.name(key)?);
        let settings = match settings {
            Err(_) if self.find(&call, key).await?.is_some() => return Err(Error::AlreadyExists(name).into()),
            settings => settings?,
        };
        let new = NewSketch { durability: self.defaults.durability, ..settings.into() };
        Ok(call.execute(CreateSketch { name, new, request_id: String::new() }).await.map(drop)?)
    }
}

/// Records one call in the metrics and traces. `method` becomes a label, so it must never come from the client.
pub async fn measured<T>(method: &'static str, work: impl Future<Output = Outcome<T>>) -> Outcome<T> {
    let span = tracing::info_span!(
        parent: None,
        "call",
        otel.name = method,
        otel.kind = "server",
        rpc.system.name = "redis",
        rpc.method = method,
        rpc.response.status_code = Empty,
        "error.type" = Empty,
        otel.status_code = Empty,
    );
    let meter = Meter::start(method, span.clone());
    let outcome = work.instrument(span).await;
    meter.note(outcome.as_ref().map_or_else(Failure::code, |_| Code::Ok));
    outcome
}
