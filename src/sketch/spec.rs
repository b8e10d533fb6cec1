//! The exact shape of a sketch.

mod by_kind;
mod likeness;
mod pinned;
mod redis;

use std::num::NonZeroU64;
use std::ops::RangeInclusive;
use std::sync::Arc;
use std::time::Duration;

use bytes::{Buf, BufMut};

pub(crate) use pinned::Pinned;
pub(crate) use redis::{Family, RedisShape};

use super::kinds::learned::Layout;
use super::parts::distinct::{self, Distinct};
use super::parts::error::within;
use super::parts::key_table::Extra;
use super::parts::time::Millis;
use super::parts::{Batch, Contents, Dimensions, Error, KeyTable, Kind, ModelId, Route, rows};
use super::window::{self, Window};
use crate::format::{self, Head};

pub(crate) const MAX_MEMORY: u64 = 4 << 30;
pub(super) const MAX_ARRIVALS: u64 = i64::MAX as u64;
const MAX_DEPTH: u32 = rows::MAX_DEPTH as u32;
pub(crate) const MAX_TOP_K: u32 = 10_000;
/// The limit on listed keys over all panes of a time window together.
const MAX_LISTED_KEYS: u32 = 100_000;
/// With fewer rows, a sample of a pane's cells is too small for that pane's share of the risk.
pub(super) const MIN_WINDOW_DEPTH: u32 = 3;
/// Keeps a whole top-k reply under the 4 MiB that gRPC clients take by default.
pub(crate) const MAX_KEY_TEXT: u64 = 3 << 20;

/// What a key takes in the archive beside its text, with counts of up to 2^28.
const POSTING_BYTES: u64 = 12;
/// What the cached noise of listed keys takes. Further panes have room for theirs in their fixed bytes.
const LIST_NOISE_BYTES: u64 = 24;

/// The exact shape of a sketch.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Spec {
    pub(crate) kind: Kind,
    pub(crate) width: u32,
    pub(crate) depth: u32,
    pub(crate) top_k: u32,
    pub(crate) key_bytes: u32,
    pub(crate) seed: u64,
    pub(crate) memory_bytes: u64,
    /// No width was promised, so a linear kind may keep two counters in a word.
    pub(crate) sized_by_memory: bool,
    /// How a routed kind divides its one row.
    pub(crate) layout: Option<Arc<Layout>>,
    /// With a time window, the fields above describe each pane, except for the memory.
    pub(crate) window: Option<Window>,
    /// The window of `wcss` and `lwcss`.
    pub(crate) arrivals: Option<NonZeroU64>,
    /// The model of a kind without a layout.
    pub(crate) model: Option<Arc<Pinned>>,
    pub(crate) redis: Option<Arc<RedisShape>>,
    /// Whether it is a `compact` of revision 2, whose key table keeps certain counts. Revision 1 is that of release 0.1.0.
    pub(crate) is_revised: bool,
    /// Those of each pane that count distinct keys, or 0.
    pub(crate) registers: u16,
    /// If this is not 0, the panes share one key table, and the lists of the closed ones have so many bytes.
    pub(crate) archive_bytes: u32,
}

/// The parts of a spec that release 0.1.0 does not know. A spec without any is stored without this head.
#[derive(prost::Message)]
struct SpecHead {
    #[prost(message, optional, tag = "1")]
    redis: Option<RedisShape>,
    #[prost(bool, tag = "2")]
    is_revised: bool,
    #[prost(uint32, tag = "3")]
    registers: u32,
    #[prost(uint32, tag = "4")]
    archive_bytes: u32,
}

impl Head for SpecHead {}

/// The bits of a stored spec's flag byte.
const SIZED_BY_MEMORY: u8 = 1;
const HAS_WINDOW: u8 = 2;
const HAS_MODEL: u8 = 4;
const HAS_HEAD: u8 = 8;

impl Spec {
    /// The kind.
    pub fn kind(&self) -> Kind {
        self.kind
    }

    /// The 64-bit words in a row. Each holds one counter or more.
    pub fn width(&self) -> u32 {
        self.width
    }

    /// The number of rows.
    pub fn depth(&self) -> u32 {
        self.depth
    }

    /// The most keys that are listed.
    pub fn top_k(&self) -> u32 {
        self.top_k
    }

    /// The mean length of the listed keys that there is room for.
    pub fn key_bytes(&self) -> u32 {
        self.key_bytes
    }

    /// The hash seed.
    pub fn seed(&self) -> u64 {
        self.seed
    }

    /// The cap on everything that the sketch holds.
    pub fn memory_bytes(&self) -> u64 {
        self.memory_bytes
    }

    /// The length of its time window, if it has one.
    pub fn window(&self) -> Option<Duration> {
        self.window.map(Window::length)
    }

    /// The panes that its time window is cut into. The shape and the top list are those of each.
    pub fn panes(&self) -> Option<u32> {
        self.window.map(|window| window.panes)
    }

    /// How many of the latest arrivals it counts, if it is `wcss` or `lwcss`.
    pub fn window_arrivals(&self) -> Option<u64> {
        self.arrivals.map(u64::from)
    }

    /// For `wcss` and `lwcss`, the most that an estimate can be too high.
    pub fn max_error(&self) -> Option<u64> {
        self.geometry().map(|geometry| geometry.max_error())
    }

    /// Whether it counts how many distinct keys there are.
    pub fn counts_distinct_keys(&self) -> bool {
        self.registers > 0
    }

    /// The keys as the sketch knows them.
    pub(crate) fn hashes(&self, keys: &Batch) -> Vec<u64> {
        keys.iter().map(|(key, _)| rows::hash(key, self.seed)).collect()
    }

    /// Whether these Redis commands may use it. A sketch that no Redis command made serves both families.
    pub(crate) fn serves(&self, family: Family) -> bool {
        self.redis.as_ref().map_or(family == Family::Cms || self.top_k > 0, |shape| shape.family() == family)
    }

    /// Whether its listed keys are kept in a heap, as Redis's TOPK keeps them.
    pub(crate) fn has_heap(&self) -> bool {
        self.redis.as_ref().is_some_and(|shape| shape.family() == Family::TopK)
    }

    fn heap_words(&self) -> u64 {
        if self.has_heap() { self.top_k.into() } else { 0 }
    }

    /// Whether release 0.1.0 can read it.
    pub(crate) fn fits_format_1(&self) -> bool {
        self.redis.is_none() && !self.is_revised && self.registers == 0
    }

    /// What a window of arrivals still holds of this weight.
    pub(crate) fn within_arrivals(&self, weight: i64) -> i64 {
        self.window_arrivals().map_or(weight, |arrivals| weight.min(arrivals as i64))
    }

    /// The counts that a listed key can have after weights whose magnitudes add up to `volume`.
    pub(super) fn possible_counts(&self, volume: u64) -> RangeInclusive<i64> {
        let is_signed =
            self.kind.is_linear() || self.layout.as_ref().is_some_and(|layout| layout.is_signed());
        (if is_signed { -(volume as i64) } else { 0 })..=volume as i64
    }

    /// The number of panes that are held: 1 without a time window.
    pub(crate) fn ring(&self) -> usize {
        self.window.map_or(1, Window::ring)
    }

    pub(super) fn dimensions(&self) -> Dimensions {
        let &Self { width, depth, top_k, seed, sized_by_memory, .. } = self;
        Dimensions { width, depth, top_k, seed, sized_by_memory, panes: self.ring() as u16 }
    }

    fn extra(&self) -> Extra {
        match self.kind.is_routed() {
            true => Extra::Route,
            false if self.is_revised => Extra::Inherited,
            false => Extra::Nothing,
        }
    }

    pub(super) fn key_table(&self) -> KeyTable {
        KeyTable::new(self.top_k as usize, self.key_bytes as usize, self.extra())
    }

    /// An empty pane whose words are still to be allocated or decoded. Of panes that share a key table, one is open.
    pub(super) fn pane_without_words(&self, is_open: bool) -> Contents {
        let table = if is_open || self.archive_bytes == 0 { self.key_table() } else { KeyTable::closed() };
        let noises =
            self.layout.as_ref().map_or(1 + usize::from(self.has_list_noise()), |layout| layout.partitions());
        Contents::without_words(self.width, table, Distinct::new(self.registers.into()), noises)
    }

    pub(crate) fn check_times(&self, batch: &Batch, now: Option<Millis>) -> Result<(), Error> {
        window::check_times(self.window, batch, now)
    }

    /// The model that the sketch is pinned to, if it has one.
    pub fn model(&self) -> Option<&ModelId> {
        self.layout.as_ref().map(|layout| &layout.model).or(self.model.as_ref().map(|model| &model.id))
    }

    /// Whether the keys can be counted by these routes.
    pub(crate) fn check_routes(&self, batch: &Batch, routes: &[Route]) -> Result<(), Error> {
        if routes.len() != batch.len() && (self.layout.is_some() || !routes.is_empty()) {
            return Err(Error::Unsupported(format!("{} needs its model's score for each key", self.kind)));
        }
        let Some(layout) = &self.layout else { return Ok(()) };
        match routes.iter().position(|&route| !layout.allows(route)) {
            Some(index) => Err(Error::Entry { index, reason: "got a score that is NaN or infinite".into() }),
            None => Ok(()),
        }
    }

    /// The number of 64-bit words in each pane.
    pub(super) fn words(&self) -> usize {
        match &self.layout {
            Some(layout) => layout.words(),
            None => self.width as usize * self.depth as usize + self.heap_words() as usize,
        }
    }

    pub(super) fn bytes_needed(&self) -> u64 {
        let counters = (u64::from(self.width) * u64::from(self.depth) + self.heap_words()).saturating_mul(8);
        counters.saturating_mul(self.ring() as u64).saturating_add(self.bytes_beside_words())
    }

    /// What all panes together hold beside their words.
    pub(super) fn bytes_beside_words(&self) -> u64 {
        let each = self.kind.facts().fixed_bytes + u64::from(self.registers) * distinct::REGISTER_BYTES;
        let tables = if self.archive_bytes > 0 { 1 } else { self.ring() as u64 };
        each * self.ring() as u64 + tables * self.key_table_bytes() + u64::from(self.archive_bytes)
    }

    /// Whether a pane keeps the noise of listed keys beside that of all others.
    fn has_list_noise(&self) -> bool {
        self.is_revised && self.top_k > 0
    }

    pub(super) fn key_table_bytes(&self) -> u64 {
        // A learned kind's layout pays for its routes.
        let for_bounds = match self.has_list_noise() {
            true => u64::from(self.top_k) * Extra::Inherited.bytes() as u64 + LIST_NOISE_BYTES,
            false => 0,
        };
        KeyTable::bytes(self.top_k, self.key_bytes) + for_bounds
    }

    /// The archive that holds every pane's list even if they have no key in common, unless the counts are huge.
    pub(super) fn full_archive_bytes(&self) -> u64 {
        self.ring() as u64 * u64::from(self.top_k) * (u64::from(self.key_bytes) + POSTING_BYTES)
    }

    pub(super) fn check(&self) -> Result<(), Error> {
        self.check_size()?;
        self.model().map_or(Ok(()), ModelId::check)?;
        self.layout.as_ref().map_or(Ok(()), |layout| layout.check(self.dimensions()))
    }

    pub(super) fn check_size(&self) -> Result<(), Error> {
        let ring = self.ring() as u32;
        within("depth", self.depth, self.window.map_or(1, |_| MIN_WINDOW_DEPTH)..=MAX_DEPTH)?;
        within("width", self.width.into(), 1..=MAX_MEMORY / 8 / u64::from(self.depth * ring))?;
        self.check_rows()?;
        if self.has_heap() && (self.kind != Kind::Compact || self.window.is_some() || self.top_k == 0) {
            return Err(Error::Unsupported(
                "a TOPK key is a compact sketch with a list and no window".into(),
            ));
        }
        if !distinct::is_register_count(self.registers.into())
            || (self.is_revised && (self.kind != Kind::Compact || self.has_heap()))
            || (self.archive_bytes > 0) != (self.is_revised && self.window.is_some() && self.top_k > 0)
            || u64::from(self.archive_bytes) > self.full_archive_bytes()
        {
            return Err(Error::unknown("its layout".into()));
        }
        within("top_k", self.top_k, 0..=MAX_TOP_K.min(MAX_LISTED_KEYS / ring))?;
        let most_key_bytes =
            MAX_KEY_TEXT.checked_div((self.top_k * ring).into()).unwrap_or(0).min(u16::MAX.into());
        within("key_bytes", self.key_bytes.into(), most_key_bytes.min(1)..=most_key_bytes)?;
        within("memory", self.memory_bytes, self.bytes_needed().min(MAX_MEMORY)..=MAX_MEMORY)?;
        // A cap far above the shape would let a few bytes of import claim a server's whole budget.
        let unused =
            8 * u64::from(self.depth * ring) + if self.is_revised { 2 * u64::from(self.top_k) } else { 0 };
        within("memory", self.memory_bytes, self.bytes_needed()..=self.bytes_needed() + unused)
    }

    pub(crate) fn encode(&self, out: &mut Vec<u8>) {
        out.put_u8(self.kind.code());
        let flag = |bit: u8, is_set: bool| if is_set { bit } else { 0 };
        out.put_u8(
            flag(SIZED_BY_MEMORY, self.sized_by_memory)
                | flag(HAS_WINDOW, self.window.is_some())
                | flag(HAS_MODEL, self.model.is_some())
                | flag(HAS_HEAD, !self.fits_format_1()),
        );
        if !self.fits_format_1() {
            let Self { is_revised, archive_bytes, .. } = *self;
            let redis = self.redis.as_deref().copied();
            format::write(
                SpecHead { redis, is_revised, registers: self.registers.into(), archive_bytes },
                out,
            );
        }
        for field in [self.width, self.depth, self.top_k, self.key_bytes] {
            out.put_u32_le(field);
        }
        out.put_u64_le(self.seed);
        out.put_u64_le(self.memory_bytes);
        self.window.iter().for_each(|window| window.encode(out));
        self.layout.iter().for_each(|layout| layout.encode(out));
        self.window_arrivals().into_iter().for_each(|arrivals| out.put_u64_le(arrivals));
        self.model.iter().for_each(|model| model.encode(out));
    }

    pub(crate) fn decode(input: &mut &[u8]) -> Result<Self, Error> {
        let kind = Kind::decode(input)?;
        let flags = input.try_get_u8()?;
        let has = |bit: u8| flags & bit != 0;
        if flags >= 2 * HAS_HEAD || (has(HAS_MODEL) && !kind.facts().has_optional_model) {
            return Err(Error::unknown(format!("flag byte {flags}")));
        }
        let head = has(HAS_HEAD).then(|| format::read(input)).transpose();
        let SpecHead { redis, is_revised, registers, archive_bytes } =
            head.map_err(|error| Error::Encoding(error.to_string()))?.unwrap_or_default();
        let spec = Spec {
            kind,
            sized_by_memory: has(SIZED_BY_MEMORY),
            width: input.try_get_u32_le()?,
            depth: input.try_get_u32_le()?,
            top_k: input.try_get_u32_le()?,
            key_bytes: input.try_get_u32_le()?,
            seed: input.try_get_u64_le()?,
            memory_bytes: input.try_get_u64_le()?,
            window: has(HAS_WINDOW).then(|| Window::decode(input, kind)).transpose()?,
            layout: kind.is_routed().then(|| Layout::decode(input).map(Arc::new)).transpose()?,
            arrivals: kind
                .counts_arrivals()
                .then(|| input.try_get_u64_le())
                .transpose()?
                .and_then(NonZeroU64::new),
            model: has(HAS_MODEL).then(|| Pinned::decode(input, kind).map(Arc::new)).transpose()?,
            redis: redis.map(Arc::new),
            is_revised,
            registers: registers.try_into().unwrap_or(u16::MAX),
            archive_bytes,
        };
        spec.check().map_err(|error| Error::Encoding(error.to_string()))?;
        Ok(spec)
    }
}
