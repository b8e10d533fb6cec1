//! Reading sketches. No read waits in a write queue.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use bytes::Bytes;

use super::registry::Registry;
use super::scoring::{self, Purpose};
use super::{Engine, dependencies};
use crate::blocking::off_thread;
use crate::error::Error;
use crate::resource::{DamagedSketch, Listing, Name, SketchInfo};
use crate::sketch::{Answers, Batch, Period, Sketch, Top, TopQuery};
use crate::state::export::Capture;
use crate::telemetry::metrics;
use crate::tenancy::{Authorized, Read, ServerAdmin, Urgency};

/// A query of up to this many keys, times the panes, is answered on the caller's thread if the sketch is not locked.
const MAX_INLINE_KEYS: usize = 4096;
/// The spec of a `meta` sketch holds its model's weights, and a page must stay within a client's 4 MiB.
pub const MAX_LISTED_NETWORKS: usize = 100;

pub fn describe(engine: &Engine, sketch: &Authorized<Read>) -> Result<SketchInfo, Error> {
    let (name, now) = (sketch.name()?, engine.registry.now());
    let mut info = engine.info(name, &engine.registry.slot(name)?.sketch(now)?, now);
    let missing =
        info.spec.model().and_then(|model| dependencies::model(&engine.registry, name.tenant(), model).err());
    info.warnings.extend(missing.map(|error| error.to_string()));
    Ok(info)
}

/// Up to `limit` of a tenant's sketches whose names sort after `after`, and the last of them if more follow.
pub fn list(
    engine: &Engine,
    tenant: &Authorized<Read>,
    after: &str,
    limit: usize,
) -> Result<(Listing, Option<Name>), Error> {
    let (tenant, now) = (tenant.name()?.tenant(), engine.registry.now());
    let (mut listing, mut last, mut networks) = (Listing::default(), None, 0);
    engine.registry.scan(tenant, &format!("{tenant}/{after}"), |slots| {
        for slot in slots.take_while(|slot| slot.name.is_sketch()) {
            let is_full =
                listing.sketches.len() + listing.damaged.len() == limit || networks == MAX_LISTED_NETWORKS;
            match slot.state.lock().sketch(&slot.name, now) {
                Err(Error::NotFound(_)) => continue,
                _ if is_full => return Ok((listing, last)),
                Ok(sketch) => {
                    networks += usize::from(sketch.spec().network().is_some());
                    listing.sketches.push(engine.info(&slot.name, sketch, now));
                }
                Err(error) => listing
                    .damaged
                    .push(DamagedSketch { name: slot.name.id().into(), reason: error.to_string() }),
            }
            last = Some(slot.name.clone());
        }
        Ok((listing, None))
    })
}

pub async fn query<A: Answers>(
    engine: &Engine,
    sketch: &Authorized<Read>,
    batch: Batch,
    period: Period,
    urgency: Urgency,
) -> Result<A, Error> {
    sketch.account.spend_keys(batch.len(), urgency).await?;
    let name = sketch.name()?;
    let shared = engine.registry.sketch(name)?;
    metrics().queried(batch.len());
    let find_model = |id: &_| dependencies::model(&engine.registry, name.tenant(), id);
    let scored = scoring::score(&engine.oracle, find_model, &shared.spec, &batch, Purpose::Query).await;
    let routes = scoring::routes_for_reading(scored.as_ref(), &shared.spec);
    let (is_small, now) = (batch.len() * shared.spec.ring() <= MAX_INLINE_KEYS, engine.registry.now());
    let answer = move |sketch: &Sketch| Ok(sketch.view(period, Some(now))?.query(&batch, &routes));
    if is_small && let Some(sketch) = shared.try_read() {
        return answer(&sketch);
    }
    off_thread(move || answer(&shared.read())).await
}

pub async fn top(engine: &Engine, sketch: &Authorized<Read>, query: TopQuery) -> Result<Top, Error> {
    let (shared, registry) = (engine.registry.sketch(sketch.name()?)?, engine.registry.clone());
    Ok(off_thread(move || shared.read().view(query.period, Some(registry.now()))?.top(&query)).await?)
}

pub async fn export(engine: &Engine, sketch: &Authorized<Read>) -> Result<Capture, Error> {
    let shared = engine.registry.sketch(sketch.name()?)?;
    Ok(off_thread(move || Capture::of_sketch(&shared)).await)
}

/// This server's section of a backup: its length, and its chunks. The last section also holds tenants and models.
pub async fn backup_section(
    engine: &Arc<Engine>,
    _: &ServerAdmin,
    is_last: bool,
) -> (u64, impl Iterator<Item = Bytes> + Send + use<>) {
    let engine = engine.clone();
    off_thread(move || {
        let is_wanted = |name: &Name| if name.is_sketch() { engine.log.owns(name) } else { is_last };
        engine.registry.capture(engine.log.format(), is_wanted).finish(is_last)
    })
    .await
}

/// How busy a sketch is, and how precise.
pub struct Stats {
    /// The keys inserted since the server started.
    pub inserted_keys: u64,
    /// How far apart a key's bounds are at most, for a kind that has one such figure.
    pub spread: Option<i64>,
}

/// The stats of some of a tenant's sketches. One that is not on this server has none.
pub async fn stats(
    engine: &Engine,
    tenant: &Authorized<Read>,
    sketches: &[String],
) -> Result<Vec<Option<Stats>>, Error> {
    let (tenant, registry) = (tenant.name()?.tenant(), engine.registry.clone());
    let names: Vec<_> = sketches.iter().map(|sketch| Name::new(tenant, sketch).ok()).collect();
    Ok(off_thread(move || names.iter().map(|name| stats_of(&registry, name.as_ref()?)).collect()).await)
}

fn stats_of(registry: &Registry, name: &Name) -> Option<Stats> {
    let (slot, shared) = (registry.slot(name).ok()?, registry.sketch(name).ok()?);
    let spread = shared.read().view(Period::default(), Some(registry.now())).ok()?.spread();
    Some(Stats { inserted_keys: slot.inserted_keys.load(Relaxed), spread })
}
