//! The exact shape of a sketch.

mod by_kind;
mod likeness;
mod pinned;
mod redis;
mod stored;

use std::num::NonZeroU64;
use std::ops::RangeInclusive;
use std::sync::Arc;
use std::time::Duration;

pub(crate) use pinned::Pinned;
pub(crate) use redis::{Family, RedisShape};

use super::groups::{Limits, MAX_GROUP_TOP_K, MAX_GROUPS, MAX_LIST_BYTES};
use super::kinds::learned::Layout;
use super::learner;
use super::parts::distinct::{self, Distinct};
use super::parts::error::within;
use super::parts::key_table::Extra;
use super::parts::time::{Millis, spell};
use super::parts::{Batch, Contents, Dimensions, Error, KeyTable, Kind, ModelId, Route, pairs, rows};
use super::window::{self, Rollup, Window};

pub(crate) const MAX_MEMORY: u64 = 4 << 30;
pub(super) const MAX_ARRIVALS: u64 = i64::MAX as u64;
const MAX_DEPTH: u32 = rows::MAX_DEPTH as u32;
pub(crate) const MAX_TOP_K: u32 = 10_000;
/// The limit on listed keys over all panes of a time window together.
pub(super) const MAX_LISTED_KEYS: u32 = 100_000;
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
    /// The time window and then its roll-ups. With them the fields above describe each pane, except for the memory.
    pub(crate) windows: Option<Arc<Vec<Window>>>,
    /// The window of `wcss` and `lwcss`.
    pub(crate) arrivals: Option<NonZeroU64>,
    /// The model of a kind without a layout.
    pub(crate) model: Option<Arc<Pinned>>,
    pub(crate) redis: Option<Arc<RedisShape>>,
    /// Whether it has the key table of `compact`'s revision 2, which keeps certain counts. Revision 1 is that of release 0.1.0.
    pub(crate) is_revised: bool,
    /// Those of each pane that count distinct keys, or 0.
    pub(crate) registers: u16,
    /// How many groups have top lists, or 0 if the sketch has no groups.
    pub(crate) groups: u32,
    /// The room for the lists that are in no key table: those of groups, or else of closed panes. Roll-ups have their own.
    pub(crate) list_bytes: u32,
}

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
        self.finest().map(Window::length)
    }

    /// The panes that its time window is cut into. The shape and the top list are those of each.
    pub fn panes(&self) -> Option<u32> {
        self.finest().map(|window| window.panes)
    }

    /// The coarser panes that it keeps beside its time window, the finest first.
    pub fn rollups(&self) -> Vec<Rollup> {
        self.windows().iter().skip(1).map(|window| window.as_rollup()).collect()
    }

    /// How many groups have top lists, if it counts pairs of group and key.
    pub fn groups(&self) -> Option<u32> {
        (self.groups > 0).then_some(self.groups)
    }

    pub(super) fn windows(&self) -> &[Window] {
        self.windows.as_ref().map_or(&[], |windows| windows)
    }

    /// The time window itself.
    pub(crate) fn finest(&self) -> Option<Window> {
        self.windows().first().copied()
    }

    /// How far back it can be asked about, for a message.
    pub(super) fn kept(&self) -> String {
        spell(self.windows().last().map_or(0, |window| window.length().as_millis() as Millis))
    }

    /// The spec of the first roll-up, with the others as its own. Its lists get the same share of what they could use.
    pub(super) fn coarser(&self) -> Option<Spec> {
        let rollups = self.windows().get(1..).filter(|rollups| !rollups.is_empty())?;
        let spec = Spec { windows: Some(Arc::new(rollups.into())), ..self.clone() };
        let scaled = (u128::from(self.list_bytes) * u128::from(spec.full_list_bytes()))
            .div_ceil(self.full_list_bytes().max(1).into());
        Some(Spec { list_bytes: scaled.try_into().unwrap_or(u32::MAX), ..spec })
    }

    /// This spec and then that of each roll-up.
    pub(super) fn tiers(&self) -> impl Iterator<Item = Spec> + use<> {
        std::iter::successors(Some(self.clone()), Spec::coarser)
    }

    pub(super) fn group_limits(&self) -> Option<Limits> {
        let (groups, top_k) = (self.groups()? as usize, self.top_k as usize);
        Some(Limits { groups, top_k, panes: self.ring(), room: self.list_bytes.into() })
    }

    /// Whether it is a time window that learns which keys recur.
    pub(crate) fn learns(&self) -> bool {
        self.kind.is_routed() && self.windows.is_some()
    }

    /// Whether it is laid out from a sample, and needs its model's score to count or to read a key.
    pub(crate) fn is_routed(&self) -> bool {
        self.kind.is_routed() && self.windows.is_none()
    }

    /// Whether the panes share one key table.
    pub(super) fn has_archive(&self) -> bool {
        self.list_bytes > 0 && self.groups == 0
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

    /// The keys as the sketch knows them, each with its group if it has one. Without keys it is that group alone.
    pub(crate) fn hashes(&self, keys: &Batch) -> Vec<u64> {
        let hash = |((key, _), group): ((&[u8], _), Option<&[u8]>)| match (group, rows::hash(key, self.seed))
        {
            (Some(group), hash) => pairs::pair_hash(pairs::group_id(group, self.seed), hash),
            (None, hash) => hash,
        };
        let whole_group =
            keys.shared_group().filter(|_| keys.is_empty()).map(|group| pairs::group_id(group, self.seed));
        keys.iter().zip(keys.each_group()).map(hash).chain(whole_group).collect()
    }

    /// Whether each key has a group if the sketch has groups, and none otherwise.
    pub(crate) fn check_groups(&self, batch: &Batch) -> Result<(), Error> {
        let (keys, groups) = (batch.len(), batch.group_count());
        let reason = match (self.groups(), groups) {
            (None, 0) | (Some(_), 1) => return Ok(()),
            (Some(_), _) if groups == keys => return Ok(()),
            (None, _) => {
                "is given, but the sketch has no groups; `create --groups` makes one that has".into()
            }
            (Some(_), 0) => "is missing: the sketch has groups, so each key needs one".into(),
            (Some(_), _) => {
                format!("is given {groups} times for {keys} keys; give one for each key, or one for all")
            }
        };
        Err(Error::Setting { setting: "group", reason })
    }

    /// Whether these Redis commands may use it. A sketch that no Redis command made serves both families, unless it has groups.
    pub(crate) fn serves(&self, family: Family) -> bool {
        let by_default = self.groups == 0 && (family == Family::Cms || self.top_k > 0);
        self.redis.as_ref().map_or(by_default, |shape| shape.family() == family)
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
        self.redis.is_none() && !self.is_revised && self.registers == 0 && self.windows().len() < 2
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

    /// The number of panes that the time window holds, or 1 without one.
    pub(super) fn ring(&self) -> usize {
        self.finest().map_or(1, Window::ring)
    }

    /// The same, with those of the roll-ups.
    pub(crate) fn all_panes(&self) -> usize {
        self.windows().iter().map(|window| window.ring()).sum::<usize>().max(1)
    }

    /// The most panes that one question reads.
    #[cfg(feature = "server")]
    pub(crate) fn largest_ring(&self) -> usize {
        self.windows().iter().map(|window| window.ring()).max().unwrap_or(1)
    }

    pub(super) fn dimensions(&self) -> Dimensions {
        let &Self { width, depth, top_k, seed, sized_by_memory, .. } = self;
        Dimensions { width, depth, top_k, seed, sized_by_memory, panes: self.ring() as u16 }
    }

    fn extra(&self) -> Extra {
        match self.is_routed() {
            true => Extra::Route,
            false if self.is_revised => Extra::Inherited,
            false => Extra::Nothing,
        }
    }

    pub(super) fn key_table(&self) -> KeyTable {
        KeyTable::new(self.table_keys() as usize, self.key_bytes as usize, self.extra())
    }

    /// The keys in a pane's key table. A sketch with groups keeps its lists elsewhere.
    fn table_keys(&self) -> u32 {
        if self.groups == 0 { self.top_k } else { 0 }
    }

    /// An empty pane whose words are still to be allocated or decoded. Of panes that share a key table, one is open.
    pub(super) fn pane_without_words(&self, is_open: bool) -> Contents {
        let table = if is_open || !self.has_archive() { self.key_table() } else { KeyTable::closed() };
        let noises =
            self.layout.as_ref().map_or(1 + usize::from(self.has_list_noise()), |layout| layout.partitions());
        // A learning window gives a pane its width when it begins.
        let width = if self.learns() { 1 } else { self.width };
        Contents::without_words(width, table, Distinct::new(self.registers.into()), noises)
    }

    pub(crate) fn check_times(&self, batch: &Batch, now: Option<Millis>) -> Result<(), Error> {
        window::check_times(self.finest(), batch, now)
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
        counters.saturating_mul(self.all_panes() as u64).saturating_add(self.bytes_beside_words())
    }

    /// What all panes together hold beside their words.
    pub(super) fn bytes_beside_words(&self) -> u64 {
        let each = self.kind.facts().fixed_bytes + u64::from(self.registers) * distinct::REGISTER_BYTES;
        let for_learning = if self.learns() { learner::FIXED_BYTES * self.windows().len() as u64 } else { 0 };
        each * self.all_panes() as u64 + self.all_list_bytes() + for_learning
    }

    /// What the top lists of the window and its roll-ups take, in key tables and elsewhere.
    pub(crate) fn all_list_bytes(&self) -> u64 {
        let of_tier = |tier: Spec| {
            let tables = if tier.has_archive() { 1 } else { tier.ring() as u64 };
            tables * tier.key_table_bytes()
                + u64::from(tier.list_bytes)
                + tier.group_limits().map_or(0, Limits::fixed_bytes)
        };
        self.tiers().map(of_tier).sum()
    }

    /// Whether a pane keeps the noise of listed keys beside that of all others.
    fn has_list_noise(&self) -> bool {
        self.is_revised && self.table_keys() > 0
    }

    pub(super) fn key_table_bytes(&self) -> u64 {
        // A learned kind's layout pays for its routes.
        let for_bounds = match self.has_list_noise() {
            true => u64::from(self.top_k) * Extra::Inherited.bytes() as u64 + LIST_NOISE_BYTES,
            false => 0,
        };
        KeyTable::bytes(self.table_keys(), self.key_bytes) + for_bounds
    }

    /// The `list_bytes` that hold every list even if they have no key in common, unless the counts are huge.
    pub(super) fn full_list_bytes(&self) -> u64 {
        let of_archive =
            || self.ring() as u64 * u64::from(self.top_k) * (u64::from(self.key_bytes) + POSTING_BYTES);
        self.group_limits().map_or_else(of_archive, |limits| limits.full_room(self.key_bytes))
    }

    pub(super) fn check(&self) -> Result<(), Error> {
        self.check_size()?;
        self.model().map_or(Ok(()), ModelId::check)?;
        self.layout.as_ref().map_or(Ok(()), |layout| layout.check(self.dimensions()))
    }

    pub(super) fn check_size(&self) -> Result<(), Error> {
        let ring = self.all_panes() as u32;
        within("depth", self.depth, self.finest().map_or(1, |_| MIN_WINDOW_DEPTH)..=MAX_DEPTH)?;
        within("width", self.width.into(), 1..=MAX_MEMORY / 8 / u64::from(self.depth * ring))?;
        self.check_rows()?;
        if self.has_heap() && (self.kind != Kind::Compact || self.windows.is_some() || self.top_k == 0) {
            return Err(Error::Unsupported(
                "a TOPK key is a compact sketch with a list and no window".into(),
            ));
        }
        self.check_lists()?;
        if !distinct::is_register_count(self.registers.into())
            || (self.is_revised && ((self.kind != Kind::Compact && !self.learns()) || self.has_heap()))
            || (self.learns() && (!self.is_revised || self.groups > 0 || self.depth != learner::DEPTH))
            || (self.groups > 0 && !self.is_revised)
            || (self.list_bytes > 0)
                != (self.is_revised && self.top_k > 0 && (self.windows.is_some() || self.groups > 0))
            || u64::from(self.list_bytes) > self.full_list_bytes()
        {
            return Err(Error::unknown("its layout".into()));
        }
        within("memory", self.memory_bytes, self.bytes_needed().min(MAX_MEMORY)..=MAX_MEMORY)?;
        // A cap far above the shape would let a few bytes of import claim a server's whole budget.
        let unused =
            8 * u64::from(self.depth * ring) + if self.is_revised { 2 * u64::from(self.top_k) } else { 0 };
        within("memory", self.memory_bytes, self.bytes_needed()..=self.bytes_needed() + unused)
    }

    fn check_lists(&self) -> Result<(), Error> {
        let ring = self.all_panes() as u32;
        if self.groups == 0 {
            within("top_k", self.top_k, 0..=MAX_TOP_K.min(MAX_LISTED_KEYS / ring))?;
            let most_key_bytes =
                MAX_KEY_TEXT.checked_div((self.top_k * ring).into()).unwrap_or(0).min(u16::MAX.into());
            return within("key_bytes", self.key_bytes.into(), most_key_bytes.min(1)..=most_key_bytes);
        }
        check_group_settings(self.groups, self.top_k, self.key_bytes)?;
        if self.tiers().map(|tier| u64::from(tier.list_bytes)).sum::<u64>() > MAX_LIST_BYTES {
            let reason = format!(
                "would need more than the limit of {} MiB for their lists; lower groups, top_k or key_bytes",
                MAX_LIST_BYTES >> 20
            );
            return Err(Error::Setting { setting: "groups", reason });
        }
        Ok(())
    }
}

pub(super) fn check_group_settings(groups: u32, top_k: u32, key_bytes: u32) -> Result<(), Error> {
    within("groups", groups, 1..=MAX_GROUPS)?;
    within("top_k", top_k, 1..=MAX_GROUP_TOP_K)?;
    within("key_bytes", key_bytes, 1..=u16::MAX.into())
}
