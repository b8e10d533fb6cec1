//! Reading sketches. No read waits in a write queue.

use std::collections::HashSet;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use bytes::Bytes;

use super::routing::routes_for_reading;
use super::scoring::{self, Purpose};
use super::slot::Slot;
use super::{Engine, dependencies};
use crate::blocking::off_thread;
use crate::budget::Budget;
use crate::error::Error;
use crate::resource::{DamagedSketch, InsertedKeys, Listing, Name, NameFilter, SketchInfo};
use crate::sketch::{
    Answers, Batch, Family, GroupChoice, Interval, MAX_KEY_TEXT, MAX_TOP_K, Period, Point, Route, Sketch,
    Top, TopQuery, TopRequest, View,
};
use crate::state::export::Capture;
use crate::state::{SharedSketch, StoredSketch, Survey};
use crate::telemetry::metrics;
use crate::tenancy::{Authorized, Read, ServerAdmin, Urgency};

/// A query that takes no longer than reading this many keys is answered on the caller's thread, if the sketch is not locked.
const MAX_INLINE_KEYS: usize = 4096;
/// A query hashes each key and encodes its answer only once. So reading a key in this many panes is charged as one key.
const PANES_FOR_READING: usize = 8;
/// Reading one key takes about as long as going through this many bytes.
const READING_BYTES: u64 = 32;
/// What a row of a top list takes beside its key.
const ROW_BYTES: u64 = 96;
/// What a page of groups takes at most, with their rows.
const MAX_GROUP_PAGE_BYTES: u64 = 6 << 20;
/// Estimating a pane's distinct keys takes about as long as reading so many keys in it.
const DISTINCT_READINGS: usize = 256;
/// A survey takes about as long as going through this many bytes.
const SURVEY_BYTES: u64 = 1 << 20;
/// Going through the names of a tenant with many sketches takes about as long as going through this many bytes.
const SCAN_BYTES: u64 = 16 << 20;
/// A listing renews so many surveys. The others are at most as old as maintenance has left them.
const MAX_SURVEYS_IN_LIST: usize = 16;
/// The spec of a `meta` sketch holds its model's weights, and a page must stay within a client's 4 MiB.
pub const MAX_LISTED_NETWORKS: usize = 100;

pub fn describe(engine: &Engine, sketch: &Authorized<Read>) -> Result<SketchInfo, Error> {
    let (name, now) = (sketch.name()?, engine.registry.now());
    let slot = engine.registry.slot(name)?;
    let mut info = with_inserted_keys(engine.fresh_info(name, &slot.sketch(now)?, now), &slot);
    let missing =
        info.spec.model().and_then(|model| dependencies::model(&engine.registry, name.tenant(), model).err());
    info.warnings.extend(missing.map(|error| error.to_string()));
    Ok(info)
}

/// Like [`describe`], with the total weight, the distinct keys and the crowding of one period of a time window.
pub async fn describe_during(
    engine: &Engine,
    sketch: &Authorized<Read>,
    period: Period,
) -> Result<SketchInfo, Error> {
    let (name, now) = (sketch.name()?, engine.registry.now());
    let slot = engine.registry.slot(name)?;
    let stored = slot.sketch(now)?;
    let shared = stored.shared.clone();
    let surveying = move || {
        shared
            .read()
            .view(period, Some(now))
            .map(|view| (view.total_weight(), Survey::of(&view), view.interval()))
    };
    let (total_weight, survey, interval) = sketch.account.shares.workers.run(SURVEY_BYTES, surveying).await?;
    let mut info = SketchInfo { interval, ..stored.info_with(name, total_weight, survey) };
    engine.log.annotate(&mut info);
    Ok(with_inserted_keys(info, &slot))
}

fn with_inserted_keys(info: SketchInfo, slot: &Slot) -> SketchInfo {
    SketchInfo { inserted_keys: InsertedKeys(Some(slot.inserted_keys.load(Relaxed))), ..info }
}

/// The names of all sketches that [`list`] would give, on all of its pages.
pub async fn names(
    engine: &Engine,
    tenant: &Authorized<Read>,
    filter: NameFilter,
) -> Result<Vec<Name>, Error> {
    let (registry, owner) = (engine.registry.clone(), tenant.name()?.clone());
    let scanning = move || {
        let now = registry.now();
        let is_listed = |slot: &&Arc<Slot>| {
            filter.matches(slot.name.id())
                && !matches!(slot.state.lock().sketch(&slot.name, now), Err(Error::NotFound(_)))
        };
        registry.scan(owner.tenant(), owner.as_str(), |slots| {
            let sketches = slots.take_while(|slot| slot.name.is_sketch());
            sketches.filter(is_listed).map(|slot| slot.name.clone()).collect()
        })
    };
    Ok(tenant.account.shares.workers.run(SCAN_BYTES, scanning).await)
}

/// Up to `limit` of a tenant's sketches whose names pass the filter and sort after `after`, and the last of them if more follow.
pub fn list(
    engine: &Engine,
    tenant: &Authorized<Read>,
    filter: &NameFilter,
    after: &str,
    limit: usize,
) -> Result<(Listing, Option<Name>), Error> {
    let (tenant, now) = (tenant.name()?.tenant(), engine.registry.now());
    let (mut listing, mut last, mut networks, mut surveys) = (Listing::default(), None, 0, 0);
    engine.registry.scan(tenant, &format!("{tenant}/{after}"), |slots| {
        let sketches =
            slots.take_while(|slot| slot.name.is_sketch() && slot.name.id().starts_with(&filter.prefix));
        for slot in sketches.filter(|slot| filter.matches(slot.name.id())) {
            let is_full =
                listing.sketches.len() + listing.damaged.len() == limit || networks == MAX_LISTED_NETWORKS;
            match slot.state.lock().sketch(&slot.name, now) {
                Err(Error::NotFound(_)) => continue,
                _ if is_full => return Ok((listing, last)),
                Ok(sketch) => {
                    networks += usize::from(sketch.spec().network().is_some());
                    if surveys < MAX_SURVEYS_IN_LIST && sketch.needs_survey(now) {
                        surveys += 1;
                        sketch.renew_survey(now);
                    }
                    listing.sketches.push(with_inserted_keys(engine.info(&slot.name, sketch, now), slot));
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
) -> Result<(A, Option<Interval>), Error> {
    let answer =
        |view: View<'_>, batch: &Batch, routes: &[Route]| (view.query(batch, routes), view.interval());
    read_keys(engine, sketch, batch, period, urgency, None, answer).await
}

pub async fn series<A: Answers>(
    engine: &Engine,
    sketch: &Authorized<Read>,
    keys: Batch,
    period: Period,
    step: Option<Duration>,
) -> Result<(Vec<Point>, A), Error> {
    sketch.account.spend_keys(keys.len(), Urgency::Call).await?;
    let now = engine.registry.now();
    let shared = engine.registry.sketch_at(sketch.name()?, now)?;
    metrics().queried(keys.len());
    // Without keys, each pane's distinct keys are estimated instead.
    let readings = if keys.is_empty() { DISTINCT_READINGS } else { keys.len() } * shared.spec.largest_ring();
    let text_bytes = keys.text.len();
    read(sketch, shared, readings, text_bytes, move |sketch| {
        Ok(sketch.series_at(&keys, period, step, Some(now))?)
    })
    .await
}

/// The keys' estimates without their bounds.
pub async fn counts(
    engine: &Engine,
    sketch: &Authorized<Read>,
    batch: Batch,
    family: Family,
) -> Result<Vec<i64>, Error> {
    let (period, family) = (Period::default(), Some(family));
    read_keys(engine, sketch, batch, period, Urgency::Call, family, |view, batch, routes| {
        view.counts(batch, routes)
    })
    .await
}

/// For each key, 1 if it is on the top list and otherwise 0.
pub async fn memberships(
    engine: &Engine,
    sketch: &Authorized<Read>,
    batch: Batch,
) -> Result<Vec<i64>, Error> {
    let (shared, family) = (engine.registry.sketch(sketch.name()?)?, Some(Family::TopK));
    if shared.spec.has_heap() {
        let answer = |view: View<'_>, batch: &Batch, _: &[Route]| view.memberships(batch);
        return read_keys(engine, sketch, batch, Period::default(), Urgency::Call, family, answer).await;
    }
    // In a window, or in some kinds, the key tables also hold keys that are not on the list.
    Error::unless_served(&shared.spec, family)?;
    sketch.account.spend_keys(batch.len(), Urgency::Call).await?;
    let list = Box::pin(top(engine, sketch, TopRequest::default())).await?;
    let listed: HashSet<&[u8]> = list.keys.iter().map(|row| &row.key[..]).collect();
    Ok(batch.iter().map(|(key, _)| listed.contains(key).into()).collect())
}

async fn read_keys<T: Send + 'static>(
    engine: &Engine,
    sketch: &Authorized<Read>,
    batch: Batch,
    period: Period,
    urgency: Urgency,
    family: Option<Family>,
    answer: fn(View<'_>, &Batch, &[Route]) -> T,
) -> Result<T, Error> {
    sketch.account.spend_keys(batch.len(), urgency).await?;
    let now = engine.registry.now();
    let shared = engine.registry.sketch_at(sketch.name()?, now)?;
    Error::unless_served(&shared.spec, family)?;
    metrics().queried(batch.len());
    let mut routes = Vec::new();
    if shared.spec.model().is_some() {
        let scored =
            Box::pin(scoring::score(engine, &sketch.account, &shared.spec, &batch, Purpose::Query)).await;
        routes = routes_for_reading(scored.as_ref(), &shared.spec);
    }
    shared.spec.check_groups(&batch)?;
    let (readings, text_bytes) =
        (batch.len() * shared.spec.largest_ring().div_ceil(PANES_FOR_READING), batch.text.len());
    let answer = move |sketch: &Sketch| Ok(answer(sketch.view(period, Some(now))?, &batch, &routes));
    read(sketch, shared, readings, text_bytes, answer).await
}

/// Answers on the caller's thread if that is quick, and otherwise in the tenant's turn.
async fn read<T: Send + 'static>(
    sketch: &Authorized<Read>,
    shared: Arc<SharedSketch>,
    readings: usize,
    text_bytes: usize,
    answer: impl FnOnce(&Sketch) -> Result<T, Error> + Send + 'static,
) -> Result<T, Error> {
    if readings <= MAX_INLINE_KEYS
        && let Some(sketch) = shared.try_read()
    {
        return answer(&sketch);
    }
    let work_bytes = readings as u64 * READING_BYTES + text_bytes as u64;
    Box::pin(sketch.account.shares.workers.run(work_bytes, move || answer(&shared.read()))).await
}

/// The most that the answer of [`top`] can take.
pub fn top_bytes(engine: &Engine, sketch: &Authorized<Read>, request: &TopRequest) -> Result<u64, Error> {
    let spec = &engine.registry.sketch(sketch.name()?)?.spec;
    let list = |all_text| list_bytes(&request.query, spec.top_k(), all_text);
    let lists = match (spec.groups(), &request.groups) {
        (None, _) => {
            return Ok(list(
                u64::from(spec.top_k()) * u64::from(spec.key_bytes()) * spec.largest_ring() as u64,
            ));
        }
        (Some(_), GroupChoice::One(_)) => 1,
        (Some(groups), &GroupChoice::Heaviest(most)) => (most as u64).min(groups.into()),
        (Some(groups), _) => groups.into(),
    };
    let names = (1 + u64::from(spec.top_k())) * (ROW_BYTES + Batch::MAX_GROUP_BYTES as u64);
    Ok((lists * (names + list(spec.memory_bytes()))).min(MAX_GROUP_PAGE_BYTES))
}

/// The same for a sketch of which nothing is known.
pub fn max_top_bytes(request: &TopRequest) -> u64 {
    match request.omits_keys || request.groups != GroupChoice::All {
        true => MAX_GROUP_PAGE_BYTES,
        false => list_bytes(&request.query, MAX_TOP_K, MAX_KEY_TEXT),
    }
}

fn list_bytes(query: &TopQuery, top_k: u32, all_text: u64) -> u64 {
    let rows = query.k.map_or(top_k.into(), |k| (k as u64).min(top_k.into()));
    rows * ROW_BYTES + all_text.min(rows * Batch::MAX_KEY_BYTES as u64)
}

pub async fn top(engine: &Engine, sketch: &Authorized<Read>, request: TopRequest) -> Result<Top, Error> {
    let StoredSketch { shared, gauges, .. } =
        engine.registry.slot(sketch.name()?)?.sketch(engine.registry.now())?;
    let (spec, registry) = (&shared.spec, engine.registry.clone());
    let listed = u64::from(spec.top_k()) * spec.largest_ring() as u64;
    // The cutoff after negative weights takes a pass over all counters, and the lists of groups about as long.
    let counters = if gauges.totals.removed > 0 || spec.groups().is_some() { spec.memory_bytes() } else { 0 };
    let work_bytes = listed * (4 * ROW_BYTES + u64::from(spec.key_bytes())) + counters;
    let listing = move || shared.read().top_at(&request, Some(registry.now()));
    Ok(sketch.account.shares.workers.run(work_bytes, listing).await?)
}

/// What the export keeps in memory counts against `kept`.
pub async fn export(engine: &Engine, sketch: &Authorized<Read>, kept: Budget) -> Result<Capture, Error> {
    let shared = engine.registry.sketch(sketch.name()?)?;
    let list_bytes = shared.spec.all_list_bytes();
    let capturing = move || Capture::of_sketch(&shared).charged_to(&kept);
    Ok(sketch.account.shares.workers.run(list_bytes, capturing).await)
}

/// This server's section of a backup: its length, and its chunks. The last section also holds tenants and models.
pub async fn backup_section(
    engine: &Arc<Engine>,
    _: &ServerAdmin,
    is_last: bool,
    kept: Budget,
) -> (u64, impl Iterator<Item = Bytes> + Send + use<>) {
    let engine = engine.clone();
    off_thread(move || {
        let is_wanted = |name: &Name| if name.is_sketch() { engine.log.owns(name) } else { is_last };
        engine.log.capture(&engine.registry, &is_wanted).charged_to(&kept).finish(is_last)
    })
    .await
}
