//! The sketches: fixed-memory summaries that say how often a key occurred and which keys occur most.
//!
//! Nothing here does I/O, reads a clock or is async, and the same calls always give the same bytes.
//!
//! ```
//! use oftener::sketch::{Batch, Settings, Sketch};
//!
//! let mut sketch = Sketch::new(&Settings::default().memory(64 * 1024))?;
//! sketch.insert(&Batch::from_keys(["tea", "milk", "tea"])?)?;
//!
//! assert_eq!(sketch.estimate("tea").estimate, 2);
//! assert_eq!(sketch.top(1)?.keys[0].key, b"tea");
//! # Ok::<(), oftener::sketch::Error>(())
//! ```

// There are three layers: `parts`, which all kinds share; `kinds`; and the other modules, which assemble a sketch.
mod archive;
mod crowding;
mod encoding;
mod gauges;
mod group_ranking;
mod groups;
mod kinds;
mod learner;
mod lookup;
mod merging;
mod panes;
mod parts;
mod periods;
mod piecewise;
mod ranking;
mod reading;
mod series;
mod settings;
mod spec;
mod top;
mod trend;
mod window;

use std::collections::{BTreeSet, HashSet};
use std::time::SystemTime;

pub use crowding::Crowding;
pub(crate) use encoding::{Decoder, Encoder};
pub(crate) use gauges::Gauges;
pub(crate) use kinds::learned::guard_band;
pub(crate) use kinds::learned::plan::Tuning;
pub use kinds::learned::{Buckets, Partition, Queries, Routing};
pub(crate) use kinds::meta;
pub use learner::Learning;
pub use parts::answer::{
    CONFIDENCE, Change, Estimate, Group, GroupChoice, InnerProduct, Point, Series, Threshold, Top, TopGroups,
    TopKey, TopQuery, Trend,
};
pub(crate) use parts::answer::{GroupPage, TopRequest};
#[cfg(feature = "client")]
pub(crate) use parts::columns::{Columns, NO_BOUND};
pub(crate) use parts::kernel::Cpu;
pub use parts::sample::{Sample, Tally};
pub use parts::time::{Interval, Moment, Period};
pub(crate) use parts::time::{Millis, YEAR_10_000, millis, spell, system_time};
pub(crate) use parts::words::SizeWatcher;
pub use parts::{Batch, Error, Kind, ModelId};
pub(crate) use parts::{Eviction, Pause, Route, Totals};
pub(crate) use piecewise::{Copying, Multiplication};
pub(crate) use reading::{Answers, View};
pub(crate) use series::{MAX_POINTS, MAX_SERIES_COUNTS};
pub(crate) use settings::{DEFAULT_ARRIVALS, DEFAULT_MEMORY, DEFAULT_TOP_K};
pub use settings::{Settings, Size};
pub use spec::Spec;
pub(crate) use spec::{Family, MAX_KEY_TEXT, MAX_MEMORY, MAX_TOP_K, Pinned, RedisShape};
pub use window::Rollup;
pub(crate) use window::{MAX_ROLLUPS, MAX_SKEW, Window};

use archive::Archive;
use groups::Groups;
use learner::Learner;
use parts::{Contents, Counting, Evicted, Input, Words, pairs, rows};

#[cfg(target_endian = "big")]
compile_error!("counters are stored as they lie in memory, which must be little-endian");

/// A sketch of any [`Kind`].
pub struct Sketch {
    spec: Spec,
    counting: Box<dyn Counting>,
    /// A sketch without a time window has just one pane.
    panes: Box<[Contents]>,
    /// Present if the panes of a time window share one key table.
    archive: Option<Box<Archive>>,
    groups: Option<Box<Groups>>,
    /// Present in a time window of `lcms` or `optlcms`. It then counts and reads in place of `counting`.
    learner: Option<Box<Learner>>,
    /// The next roll-up, which is a sketch with longer panes that gets every insert too.
    coarser: Option<Box<Sketch>>,
}

/// What an insert may need beside its batch.
#[derive(Clone, Copy, Default)]
pub(crate) struct InsertContext<'a> {
    /// One for each key, if the sketch has a model.
    pub routes: &'a [Route],
    /// The time of keys that bring none, if the sketch has a time window.
    pub now: Option<Millis>,
}

impl Sketch {
    /// An empty sketch.
    pub fn new(settings: &Settings) -> Result<Self, Error> {
        Self::empty(settings.resolve()?)
    }

    /// An empty sketch that can be merged with any other of the same spec.
    pub fn empty(spec: Spec) -> Result<Self, Error> {
        let mut sketch = Self::without_words(spec);
        for index in 0..sketch.spec.all_panes() {
            let len = sketch.words_in(index);
            sketch.pane_mut(index).words = Words::zeroed(len)?;
        }
        Ok(sketch)
    }

    /// An empty sketch whose words are still to be allocated or decoded.
    fn without_words(spec: Spec) -> Self {
        Self {
            counting: spec.counting(),
            panes: (0..spec.ring()).map(|index| spec.pane_without_words(index == 0)).collect(),
            archive: Archive::new(&spec),
            groups: spec
                .group_limits()
                .map(|limits| Groups::new(limits, spec.key_bytes, spec.dimensions(), spec.finest())),
            learner: spec.learns().then(|| Learner::new(spec.dimensions(), spec.list_bytes)),
            coarser: spec.coarser().map(|spec| Box::new(Self::without_words(spec))),
            spec,
        }
    }

    /// A copy whose panes are what `copy_pane` makes of this one's.
    fn copy_with(&self, copy_pane: fn(&Contents) -> Contents) -> Self {
        Self {
            spec: self.spec.clone(),
            counting: self.spec.counting(),
            panes: self.panes.iter().map(copy_pane).collect(),
            archive: self.archive.clone(),
            groups: self.groups.clone(),
            learner: self.learner.clone(),
            coarser: self.coarser.as_ref().map(|coarser| Box::new(coarser.copy_with(copy_pane))),
        }
    }

    /// The window and then each roll-up.
    fn tiers(&self) -> impl Iterator<Item = &Self> {
        std::iter::successors(Some(self), |tier| tier.coarser.as_deref())
    }

    fn all_panes(&self) -> impl Iterator<Item = &Contents> {
        self.tiers().flat_map(|tier| &tier.panes)
    }

    /// By its place among [`Sketch::all_panes`].
    fn pane_mut(&mut self, index: usize) -> &mut Contents {
        match (index.checked_sub(self.panes.len()), &mut self.coarser) {
            (Some(rest), Some(coarser)) => coarser.pane_mut(rest),
            _ => &mut self.panes[index],
        }
    }

    /// How many words that pane has, once they are allocated. In a learning window each has a width of its own.
    fn words_in(&self, index: usize) -> usize {
        let pane = self.spec.learns().then(|| self.all_panes().nth(index)).flatten();
        pane.map_or(self.spec.words(), |pane| pane.width as usize * self.spec.depth as usize)
    }

    /// The shape that the settings were resolved to.
    pub fn spec(&self) -> &Spec {
        &self.spec
    }

    /// The sum of all weights inserted or merged in; with a window, of those that it still holds.
    pub fn total_weight(&self) -> i64 {
        self.whole().total_weight()
    }

    /// The totals of this tier's panes, expired or not.
    fn totals(&self) -> Totals {
        Totals::sum(self.panes.iter().map(|pane| pane.totals))
            .expect("every change checks that there is room")
    }

    /// The totals of the tier that is nearest to overflowing.
    fn largest_totals(&self) -> Totals {
        self.tiers().map(Self::totals).max_by_key(|totals| totals.volume()).unwrap_or_default()
    }

    pub(crate) fn gauges(&self) -> Gauges {
        let fitting_groups = self.tiers().filter_map(|tier| tier.groups.as_ref()?.fitting).min();
        Gauges::new(&self.spec, &self.panes, self.largest_totals(), fitting_groups, self.learning())
    }

    /// Where `lcms` or `optlcms` sends its keys, and what has gone there.
    pub fn routing(&self) -> Option<Routing> {
        self.gauges().routing(&self.spec)
    }

    /// What a time window of `lcms` or `optlcms` has learned.
    pub fn learning(&self) -> Option<Learning> {
        self.learner.as_ref().map(|learner| learner.learning())
    }

    /// Counts the whole batch, or nothing of it if any entry is refused. With a time window each key needs its
    /// event time.
    pub fn insert(&mut self, batch: &Batch) -> Result<(), Error> {
        self.insert_with(batch, InsertContext::default()).map(drop)
    }

    /// Like [`Sketch::insert`], at this time by the caller's clock, which a sketch without a time window does not
    /// use. Returns how many keys had event times too old to be counted.
    pub fn insert_at(&mut self, batch: &Batch, now: SystemTime) -> Result<usize, Error> {
        self.insert_with(batch, InsertContext { routes: &[], now: Some(millis(now)) })
    }

    /// Like [`Sketch::insert`], with the model's score for each key, which only the learned kinds use. For `lwcss` a
    /// score above 0 says that the key will return within the window. With a time window each key needs its event time.
    pub fn insert_scored(&mut self, batch: &Batch, scores: &[f32]) -> Result<(), Error> {
        self.insert_with(batch, InsertContext { routes: &self.spec.routes(scores), now: None }).map(drop)
    }

    pub(crate) fn insert_with(&mut self, batch: &Batch, context: InsertContext<'_>) -> Result<usize, Error> {
        self.insert_reporting(batch, context, &mut |_, _| {})
    }

    /// Only `compact` without a time window reports the keys that leave its list.
    pub(crate) fn insert_reporting(
        &mut self,
        batch: &Batch,
        InsertContext { routes, now }: InsertContext<'_>,
        evicted: Evicted<'_>,
    ) -> Result<usize, Error> {
        let totals = self.largest_totals().after_batch(self.spec.kind, batch)?;
        self.spec.check_groups(batch)?;
        self.spec.check_times(batch, now)?;
        self.spec.check_routes(batch, routes)?;
        if let Some(window) = self.spec.finest() {
            return Ok(self.insert_in_panes(window, Input { batch, routes }, now));
        }
        self.count_in_pane(0, Input { batch, routes }, totals, evicted);
        Ok(0)
    }

    /// `totals` are what the pane's become.
    fn count_in_pane(&mut self, index: usize, input: Input<'_>, totals: Totals, evicted: Evicted<'_>) {
        if let Some(learner) = &mut self.learner {
            return learner.insert(&mut self.panes, index, input, totals);
        }
        let pane = &mut self.panes[index];
        if let Some(groups) = &mut self.groups {
            pane.change(totals, |_| {});
            return groups.insert(&mut self.panes, index, input.batch);
        }
        pane.change(totals, |pane| self.counting.insert_reporting(pane, input, totals, evicted));
        if self.spec.registers > 0 && !self.counting.counts_distinct_keys() {
            let keys = input.batch.iter().filter(|&(_, weight)| weight != 0);
            keys.for_each(|(key, _)| pane.distinct.add(rows::hash(key, self.spec.seed)));
        }
    }

    /// How often each key of the batch occurred, in order. The batch's weights and times are not used. In a sketch with
    /// groups, a key without one is looked up in the group whose name is empty.
    pub fn query(&self, batch: &Batch) -> Vec<Estimate> {
        self.whole().query(batch, &[])
    }

    /// Like [`Sketch::query`], for one period of a time window.
    pub fn query_during(&self, batch: &Batch, period: Period) -> Result<Vec<Estimate>, Error> {
        self.spec.check_groups(batch)?;
        Ok(self.view(period, None)?.query(batch, &[]))
    }

    /// Like [`Sketch::query`], with the model's score for each key. A key whose score is missing or NaN gets an
    /// answer that is [`Estimate::degraded`].
    pub fn query_scored(&self, batch: &Batch, scores: &[f32]) -> Vec<Estimate> {
        self.whole().query(batch, &self.spec.routes(scores))
    }

    /// How often one key occurred. [`Sketch::query`] is faster for many.
    pub fn estimate(&self, key: impl AsRef<[u8]>) -> Estimate {
        let (hash, seed) = (rows::hash(key.as_ref(), self.spec.seed), self.spec.seed);
        let hash =
            if self.groups.is_some() { pairs::pair_hash(pairs::group_id(b"", seed), hash) } else { hash };
        self.whole().answer_hashes(&[hash])[0]
    }

    /// The `k` heaviest keys, or as many as the key table holds. Ties go by key.
    pub fn top(&self, k: usize) -> Result<Top, Error> {
        self.top_where(TopQuery { k: Some(k), ..TopQuery::default() })
    }

    /// Like [`Sketch::top`], with a threshold, for one period of a time window, or by the keys' change.
    pub fn top_where(&self, query: TopQuery) -> Result<Top, Error> {
        self.top_of_groups(GroupChoice::All, query)
    }

    /// Like [`Sketch::top_where`], with a list for each of the chosen groups.
    pub fn top_of_groups(&self, groups: GroupChoice, query: TopQuery) -> Result<Top, Error> {
        self.top_at(&TopRequest { query, groups, ..TopRequest::default() }, None)
    }

    /// The groups that have top lists, with their total weights.
    pub fn groups(&self, period: Period) -> Result<TopGroups, Error> {
        let query = TopQuery { period, ..TopQuery::default() };
        self.top_at(&TopRequest { query, omits_keys: true, ..TopRequest::default() }, None).map(Into::into)
    }

    /// About how many distinct keys it has counted; with a window, in the panes that it still holds. It is `None` if
    /// the sketch does not track that, or has been merged with one that did not.
    pub fn distinct_keys(&self) -> Option<u64> {
        self.whole().distinct_keys()
    }

    /// Takes these keys' text off the top lists. Their weight stays in the counters, and a later insert may list them again.
    ///
    /// A key without a group is taken off the lists of all groups. An empty batch [in a group](Batch::in_group) takes
    /// off that whole group, with its name.
    pub fn forget(&mut self, keys: &Batch) {
        self.forget_hashes(&self.spec.hashes(keys));
    }

    pub(crate) fn forget_hashes(&mut self, hashes: &[u64]) {
        self.coarser.iter_mut().for_each(|coarser| coarser.forget_hashes(hashes));
        let (hashes, seed) = (HashSet::<u64>::from_iter(hashes.iter().copied()), self.spec.seed);
        self.groups.iter_mut().for_each(|groups| groups.forget(&hashes, &mut self.panes));
        for (index, pane) in self.panes.iter_mut().enumerate() {
            // The order is fixed, so that every replica writes the same counters back.
            let listed = BTreeSet::from_iter(
                pane.table.entries().map(|entry| entry.hash).filter(|hash| hashes.contains(hash)),
            );
            for hash in listed {
                pane.change(pane.totals, |pane| match &mut self.learner {
                    Some(learner) => learner.forget(pane, index, hash),
                    None => self.counting.forget(pane, hash),
                });
            }
        }
        self.with_lists(|Self { archive, panes, .. }, lists| {
            *lists = archive.as_ref().map(|archive| archive.unpack());
            lists
                .iter_mut()
                .for_each(|lists| lists.forget(|key| hashes.contains(&rows::hash(key, seed)), panes));
        });
    }

    /// The sum over all keys of this sketch's count times the other's, which is the size of a join.
    pub fn inner_product(&self, other: &Sketch) -> Result<InnerProduct, Error> {
        let mut multiplication = Multiplication::new(self, other)?;
        while multiplication.step(self, other) {}
        Ok(multiplication.finish())
    }

    /// The export format: versioned, checksummed and the same on every machine.
    pub fn to_bytes(&self) -> Vec<u8> {
        let mut encoder = Encoder::new(self);
        let mut bytes = Vec::with_capacity(encoder.len() as usize);
        while let Some(chunk) = encoder.next_chunk(self) {
            bytes.extend_from_slice(&chunk);
        }
        bytes
    }

    /// Reads what [`Sketch::to_bytes`] or the server's export wrote.
    pub fn from_bytes(bytes: &[u8]) -> Result<Self, Error> {
        let mut decoder = Decoder::default();
        decoder.push(bytes)?;
        decoder.finish()
    }
}

impl Clone for Sketch {
    fn clone(&self) -> Self {
        self.copy_with(Contents::clone)
    }
}

impl std::fmt::Debug for Sketch {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.debug_struct("Sketch").field("spec", &self.spec).field("totals", &self.totals()).finish()
    }
}
