//! What a user asks for, and how it becomes a [`Spec`].

mod fit;
mod resize;

use std::f64::consts::E;
use std::num::NonZeroU64;
use std::sync::Arc;
use std::time::Duration;

use super::kinds::learned::plan::{self, Tuning};
use super::kinds::learned::{Layout, Queries};
use super::kinds::wcss::{self, Geometry};
use super::parts::error::within;
use super::parts::sample::Sample;
use super::parts::{Batch, Error, Kind, ModelId};
use super::spec::{
    MAX_ARRIVALS, MAX_TOP_K, MIN_WINDOW_DEPTH, Pinned, RedisShape, Spec, check_group_settings,
};
use super::window::{MAX_ROLLUPS, Rollup, Window};

pub(crate) const DEFAULT_MEMORY: u64 = 1 << 20;
pub(crate) const DEFAULT_ARRIVALS: u64 = 100_000;
pub(crate) const DEFAULT_TOP_K: u32 = 100;
const DEFAULT_GROUP_TOP_K: u32 = 10;
const DEFAULT_GROUP_KEY_BYTES: u32 = 64;
/// The first of these that leaves each pane enough is the default, or else the last.
const DEFAULT_PANES: [u32; 3] = [30, 12, 6];
const ENOUGH_FOR_A_PANE: u64 = 32 << 10;
/// What each group adds to that. It is eight times what a group takes in every pane.
const ENOUGH_FOR_A_GROUP: u64 = 80;

/// How large a sketch is.
#[derive(Clone, Copy, Debug, PartialEq)]
#[non_exhaustive]
pub enum Size {
    /// A cap in bytes on everything that the sketch holds, key table and key text included.
    Memory(u64),
    /// Rows of 64-bit counters. `compact` fits up to 24 counters into each.
    Shape {
        /// Counters in a row.
        width: u32,
        /// Rows.
        depth: u32,
    },
    /// Count-Min's shape for an error above `epsilon` times the total weight with probability at most `delta`.
    /// For `wcss` and `lwcss`, the least that keeps every error within `epsilon` times the window.
    Accuracy {
        /// The error, as a share of the total weight.
        epsilon: f64,
        /// The chance of a larger one.
        delta: f64,
    },
}

/// It has room for one roll-up too many, so that [`Settings::resolve`] can refuse it and the settings can still be copied.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub(crate) struct Rollups([Option<Rollup>; MAX_ROLLUPS + 1]);

impl Rollups {
    pub fn iter(self) -> impl Iterator<Item = Rollup> {
        self.0.into_iter().flatten()
    }
}

impl FromIterator<Rollup> for Rollups {
    fn from_iter<I: IntoIterator<Item = Rollup>>(rollups: I) -> Self {
        let mut rollups = rollups.into_iter().fuse();
        Self(std::array::from_fn(|_| rollups.next()))
    }
}

/// What a user asks for. The default is `compact` in 1 MiB, listing the top 100 keys.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Settings {
    pub(crate) kind: Kind,
    pub(crate) size: Size,
    pub(crate) top_k: Option<u32>,
    pub(crate) key_bytes: Option<u32>,
    pub(crate) seed: u64,
    pub(crate) tuning: Tuning,
    pub(crate) window: Option<Duration>,
    pub(crate) panes: Option<u32>,
    pub(crate) rollups: Rollups,
    pub(crate) groups: Option<u32>,
    pub(crate) arrivals: Option<u64>,
    pub(crate) redis: Option<RedisShape>,
    pub(crate) distinct: Option<bool>,
    /// Whether `compact` is laid out as release 0.1.0 did it.
    pub(crate) is_first_revision: bool,
}

impl Default for Settings {
    fn default() -> Self {
        Self {
            kind: Kind::default(),
            size: Size::Memory(DEFAULT_MEMORY),
            top_k: None,
            key_bytes: None,
            seed: 0,
            tuning: Tuning::default(),
            window: None,
            panes: None,
            rollups: Rollups::default(),
            groups: None,
            arrivals: None,
            redis: None,
            distinct: None,
            is_first_revision: false,
        }
    }
}

impl Settings {
    /// Sets the kind.
    pub fn kind(self, kind: Kind) -> Self {
        Self { kind, ..self }
    }

    /// Sets the size.
    pub fn size(self, size: Size) -> Self {
        Self { size, ..self }
    }

    /// Sets the size to [`Size::Memory`].
    pub fn memory(self, bytes: u64) -> Self {
        self.size(Size::Memory(bytes))
    }

    /// Sets how many keys are listed; 0 leaves the key table out. Unset, it is 100, or as many as fit in
    /// half the memory.
    pub fn top_k(self, top_k: u32) -> Self {
        Self { top_k: Some(top_k), ..self }
    }

    /// Sets the mean length of the listed keys that the table has room for. Unset, it is 64 to 1,024 bytes
    /// as memory allows, and less only to keep the table within half the memory.
    pub fn key_bytes(self, key_bytes: u32) -> Self {
        Self { key_bytes: Some(key_bytes), ..self }
    }

    /// Sets whether the sketch estimates how many distinct keys it has seen, for up to 3% of its memory. Unset, only
    /// `compact` and a window of `lcms` do, if they are large enough. With it, a linear kind merges only with others that have it too.
    pub fn distinct(self, is_counted: bool) -> Self {
        Self { distinct: Some(is_counted), ..self }
    }

    /// Sets the hash seed, which sketches must share to be merged. The default is 0.
    pub fn seed(self, seed: u64) -> Self {
        Self { seed, ..self }
    }

    /// Counts only the events of the last 1 second to 3,660 days. It is for `compact`, `cms` and `count-sketch`, and
    /// for `lcms` and `optlcms`, which then learn from their own stream and need no model.
    pub fn window(self, length: Duration) -> Self {
        Self { window: Some(length), ..self }
    }

    /// Sets how many panes a time window is cut into, from 1 to 120. With more, less of what has expired is still
    /// counted, and each has less memory. Unset, it is 30, 12 or 6 as memory allows.
    pub fn panes(self, panes: u32) -> Self {
        Self { panes: Some(panes), ..self }
    }

    /// Also keeps panes of this length for this long, within the same memory. A time window may have up to four roll-ups.
    pub fn rollup(self, step: Duration, keep: Duration) -> Self {
        Self { rollups: self.rollups.iter().chain([Rollup { step, keep }]).collect(), ..self }
    }

    /// Makes a `compact` sketch count pairs of group and key, with a top list for each of this many of the heaviest
    /// groups, up to 100,000. The top-k is then that of each group: 10 unless set, and up to 1,000.
    pub fn groups(self, groups: u32) -> Self {
        Self { groups: Some(groups), ..self }
    }

    /// Whether release 0.1.0 would pass over some of them, and make a sketch that is of no use.
    #[cfg(feature = "server")]
    pub(crate) fn has_groups_or_rollups(&self) -> bool {
        self.groups.is_some() || self.rollups != Rollups::default()
    }

    /// Sets how many of the latest arrivals `wcss` or `lwcss` counts. A weight is that many arrivals. The default is
    /// 100,000.
    pub fn window_arrivals(self, window: u64) -> Self {
        Self { arrivals: Some(window), ..self }
    }

    /// Sets whose counters the partitions of `lcms` or `optlcms` use: `compact`'s unless set, `cms`'s as in the
    /// papers, or for `lcms` also `count-sketch`'s.
    pub fn counters(self, counters: Kind) -> Self {
        Self { tuning: Tuning { counters: Some(counters), ..self.tuning }, ..self }
    }

    /// Sets the queries that `lcms` or `optlcms` is laid out for.
    pub fn queries(self, queries: Queries) -> Self {
        Self { tuning: Tuning { queries: Some(queries), ..self.tuning }, ..self }
    }

    /// Sets the error, as a share of the total weight, that `lcms` or `optlcms` is laid out to pass most rarely.
    /// `wcss` or `lwcss` is refused if its size allows a larger share of the window.
    pub fn epsilon(self, epsilon: f64) -> Self {
        Self { tuning: Tuning { epsilon: Some(epsilon), ..self.tuning }, ..self }
    }

    /// Sets the most partitions that `optlcms` may have, from 1 to 15. The default is 10.
    pub fn partitions(self, partitions: u32) -> Self {
        Self { tuning: Tuning { partitions: Some(partitions), ..self.tuning }, ..self }
    }

    /// Checks the settings and works out the shape, without allocating it.
    pub fn resolve(&self) -> Result<Spec, Error> {
        let spec = self.budget()?;
        if spec.is_routed() {
            let reason = format!(
                "is missing: {} needs a model and a sample of the stream, or a time window",
                self.kind
            );
            return Err(Error::Setting { setting: "model", reason });
        }
        Ok(spec)
    }

    /// Like [`Settings::resolve`], and lays out `lcms` or `optlcms` for streams like the sample. `score` runs the
    /// model on some keys. With a time window they need neither the sample nor its scores.
    pub fn plan(
        &self,
        model: ModelId,
        sample: &Sample,
        score: impl FnOnce(&Batch) -> Vec<f32>,
    ) -> Result<Spec, Error> {
        let spec = self.budget()?;
        if spec.learns() {
            return self.resolve_with(Pinned { id: model, network: None });
        }
        if !spec.is_routed() {
            return Ok(spec);
        }
        let mut tuning = self.tuning;
        if let Size::Accuracy { epsilon, .. } = self.size {
            tuning.epsilon.get_or_insert(epsilon);
        }
        let budget = (self.kind, spec.dimensions(), spec.memory_bytes);
        let layout = plan::lay_out(budget, tuning, model, sample, &score(&sample.keys))?;
        let spec = Spec { layout: Some(Arc::new(layout)), ..spec };
        spec.check().map(|()| spec)
    }

    /// Like [`Settings::resolve`], for `lwcss`, `meta` or a learning window with a model.
    pub(crate) fn resolve_with(&self, model: Pinned) -> Result<Spec, Error> {
        Ok(Spec { model: Some(Arc::new(model)), ..self.resolve()? })
    }

    /// The spec without the layout of `lcms` or `optlcms`, which needs a sample.
    pub(crate) fn budget(&self) -> Result<Spec, Error> {
        self.tuning.check(self.kind)?;
        within("top_k", self.top_k.unwrap_or(0), 0..=MAX_TOP_K)?;
        if self.distinct == Some(true) && self.kind.counts_arrivals() {
            let reason = format!(
                "keys cannot be counted by {}, since they cannot be taken out of the count again",
                self.kind
            );
            return Err(Error::Setting { setting: "distinct", reason });
        }
        let blank = self.blank()?;
        if blank.learns() {
            self.tuning.check_for_window()?;
        }
        let spec = match (self.size, blank.window_arrivals()) {
            (Size::Memory(bytes), _) => self.fit(bytes, blank.default_depth(), blank)?,
            (Size::Shape { width, depth }, _) => self.shaped(width, depth, blank),
            (Size::Accuracy { epsilon, .. }, Some(arrivals)) => {
                self.shaped(Geometry::words_for(self.kind, arrivals, epsilon)? as u32, 1, blank)
            }
            (Size::Accuracy { epsilon, delta }, None) => {
                within("epsilon", epsilon, 1e-8..=1.0)?;
                within("delta", delta, 1e-13..=0.99)?;
                let depth = ((-delta.ln()).ceil() as u32).max(blank.finest().map_or(1, |_| MIN_WINDOW_DEPTH));
                self.shaped((E / epsilon).ceil() as u32, depth, blank)
            }
        };
        spec.check_size()?;
        self.check_error(&spec)?;
        if spec.is_routed() && !spec.sized_by_memory {
            // The layout decides the rows, so a shape only says how many words there are.
            let memory = spec.memory_bytes + 8 * Layout::overhead(1, spec.top_k);
            return self.top_k(spec.top_k).key_bytes(spec.key_bytes).memory(memory).budget();
        }
        Ok(spec)
    }

    /// The spec with a size of zero, for the other methods to fill in.
    fn blank(&self) -> Result<Spec, Error> {
        if let Some(groups) = self.groups {
            if !self.is_revised() || self.kind != Kind::Compact {
                return Err(Error::Setting {
                    setting: "groups",
                    reason: format!("is only for compact, not {}", self.kind),
                });
            }
            let (top_k, key_bytes) = self.group_list();
            check_group_settings(groups, top_k, key_bytes)?;
        }
        Ok(Spec {
            kind: self.kind,
            width: 0,
            depth: 0,
            top_k: 0,
            key_bytes: 0,
            seed: self.seed,
            memory_bytes: 0,
            sized_by_memory: false,
            layout: None,
            windows: self.resolved_windows()?.map(Arc::new),
            arrivals: self.resolved_arrivals()?,
            model: None,
            redis: self.redis.map(Arc::new),
            is_revised: self.is_revised(),
            registers: 0,
            groups: self.groups.unwrap_or(0),
            list_bytes: 0,
        })
    }

    /// The top-k and the key bytes of a sketch with groups.
    fn group_list(&self) -> (u32, u32) {
        (self.top_k.unwrap_or(DEFAULT_GROUP_TOP_K), self.key_bytes.unwrap_or(DEFAULT_GROUP_KEY_BYTES))
    }

    /// A sketch of Redis's commands keeps the first revision, whose lists admit keys as Redis's do.
    fn is_revised(&self) -> bool {
        let learns = self.kind.is_routed() && self.window.is_some();
        learns || (self.kind == Kind::Compact && !self.is_first_revision && self.redis.is_none())
    }

    fn resolved_arrivals(&self) -> Result<Option<NonZeroU64>, Error> {
        if self.arrivals.is_some() && !self.kind.counts_arrivals() {
            let reason = format!(
                "of arrivals is only for wcss and lwcss, not {}; compact, cms and count-sketch take a time, such as 5m",
                self.kind
            );
            return Err(Error::Setting { setting: "window", reason });
        }
        let arrivals = self.arrivals.unwrap_or(DEFAULT_ARRIVALS);
        within("window", arrivals, 1..=MAX_ARRIVALS)?;
        Ok(NonZeroU64::new(arrivals).filter(|_| self.kind.counts_arrivals()))
    }

    /// Whether a window of arrivals keeps to an epsilon that was given beside its size.
    fn check_error(&self, spec: &Spec) -> Result<(), Error> {
        let Some(((epsilon, arrivals), error)) =
            self.tuning.epsilon.zip(spec.window_arrivals()).zip(spec.max_error())
        else {
            return Ok(());
        };
        let needed = Geometry::words_for(self.kind, arrivals, epsilon)? as u32;
        if needed <= spec.width {
            return Ok(());
        }
        let (bytes, reached) = (
            Spec { width: needed, ..spec.clone() }.bytes_needed(),
            wcss::rounded_up(error as f64 / arrivals as f64),
        );
        let reason = format!(
            "of {} bytes is too little for an epsilon of {epsilon} over {arrivals} arrivals; give {bytes} bytes with \
             top_k {} and key_bytes {}, or an epsilon of at least {reached}",
            spec.memory_bytes, spec.top_k, spec.key_bytes
        );
        Err(Error::Setting { setting: "memory", reason })
    }

    fn resolved_windows(&self) -> Result<Option<Vec<Window>>, Error> {
        let rollups = Vec::from_iter(self.rollups.iter());
        let Some(length) = self.window else {
            let setting = self.panes.map(|_| "panes").or(rollups.first().map(|_| "rollup"));
            let reason = "is only for a sketch with a time window".into();
            return setting.map_or(Ok(None), |setting| Err(Error::Setting { setting, reason }));
        };
        let enough = ENOUGH_FOR_A_PANE.max(ENOUGH_FOR_A_GROUP * u64::from(self.groups.unwrap_or(0)));
        let by_memory =
            |bytes: u64| DEFAULT_PANES.into_iter().find(|&panes| bytes / u64::from(panes + 1) >= enough);
        let default = if let Size::Memory(bytes) = self.size { by_memory(bytes) } else { None };
        let panes = self.panes.or(default).unwrap_or(DEFAULT_PANES[DEFAULT_PANES.len() - 1]);
        let mut window = Window::new(self.kind, length, panes)?;
        // Any other window must keep the default of release 0.1.0, since only equal panes merge.
        if self.panes.is_none() && (self.groups.is_some() || !rollups.is_empty()) {
            window.panes = window.round_panes().unwrap_or(panes);
        }
        window.with_rollups(rollups).map(Some)
    }
}
