//! The list of kinds, and what each must provide.

use std::fmt;
use std::str::FromStr;

use bytes::Buf;

use super::window::Times;
use super::{Batch, Error, Estimate, InnerProduct, KeyTable, Route, Spec, Totals, Words, noise};
use super::{bubble, cms, compact, count_sketch, learned, meta, wcss};

/// A way of counting.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum Kind {
    /// Variable-length counters with conservative update: the most accurate per byte, and never too low.
    #[default]
    Compact,
    /// Count-Min: linear, and never too low while no count is negative.
    Cms,
    /// Count Sketch: linear and unbiased.
    CountSketch,
    /// Learned Count-Min: exact counters for the keys that a model scores highest, and one sketch for the others.
    Lcms,
    /// Optimised Learned Count-Min: like [`Kind::Lcms`], with a sketch for each range of scores.
    OptLcms,
    /// Bubble Sketch, for top-k. Its estimates have no bounds.
    Bubble,
    /// Window Compact Space-Saving: counts over the last so many arrivals, with bounds that always hold.
    Wcss,
    /// Like [`Kind::Wcss`], and skips arrivals that are not expected to recur.
    Lwcss,
    /// The Meta-sketch: linear, with a trained network that stores keys and another that decodes their counts.
    Meta,
}

impl Kind {
    /// Every kind.
    pub const ALL: &[Kind] = &[
        Kind::Compact,
        Kind::Cms,
        Kind::CountSketch,
        Kind::Lcms,
        Kind::OptLcms,
        Kind::Bubble,
        Kind::Wcss,
        Kind::Lwcss,
        Kind::Meta,
    ];

    pub(super) fn family(self) -> &'static Family {
        match self {
            Kind::Compact => &compact::FAMILY,
            Kind::Cms => &cms::FAMILY,
            Kind::CountSketch => &count_sketch::FAMILY,
            Kind::Lcms => &learned::LCMS,
            Kind::OptLcms => &learned::OPTLCMS,
            Kind::Bubble => &bubble::FAMILY,
            Kind::Wcss => &wcss::WCSS,
            Kind::Lwcss => &wcss::LWCSS,
            Kind::Meta => &meta::FAMILY,
        }
    }

    /// Its name on the command line.
    pub fn name(self) -> &'static str {
        self.family().name
    }

    /// Whether it takes negative weights, and a merge equals the sketch of the joined streams.
    pub fn is_linear(self) -> bool {
        self.family().linear
    }

    /// Whether a model's scores route its keys, so that it is made with [`super::Settings::plan`].
    pub fn is_routed(self) -> bool {
        matches!(self, Kind::Lcms | Kind::OptLcms)
    }

    /// Whether it counts over a window of [`super::Settings::window_arrivals`], and so cannot be merged.
    pub fn counts_arrivals(self) -> bool {
        matches!(self, Kind::Wcss | Kind::Lwcss)
    }

    /// What a sketch holds beside its words and its key table: its structs, and the name of a model that it may have.
    pub(super) fn fixed_bytes(self) -> u64 {
        match self {
            Kind::Wcss => 640,
            Kind::Lwcss | Kind::Meta => 840,
            _ => 512,
        }
    }

    /// The most that a sketch's absolute weights may add up to.
    pub fn max_absolute_weight(self) -> u64 {
        if self == Kind::Meta { meta::MAX_VOLUME } else { i64::MAX as u64 }
    }

    /// Its number in exports and in the API.
    pub(crate) fn code(self) -> u8 {
        self.family().code
    }

    pub(crate) fn from_code(code: i32) -> Option<Self> {
        Self::ALL.iter().copied().find(|kind| i32::from(kind.code()) == code)
    }

    pub(super) fn decode(input: &mut &[u8]) -> Result<Self, Error> {
        let code = input.try_get_u8()?;
        Self::from_code(code.into()).ok_or_else(|| Error::unknown(format!("kind {code}")))
    }
}

impl fmt::Display for Kind {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(self.name())
    }
}

impl FromStr for Kind {
    type Err = Error;

    fn from_str(name: &str) -> Result<Self, Error> {
        Self::ALL.iter().copied().find(|kind| kind.name() == name).ok_or_else(|| {
            let names: Vec<_> = Self::ALL.iter().map(|kind| kind.name()).collect();
            Error::Setting { setting: "kind", reason: format!("must be one of {}", names.join(", ")) }
        })
    }
}

/// The facts about one kind.
pub(super) struct Family {
    pub name: &'static str,
    pub code: u8,
    pub linear: bool,
    pub default_depth: u32,
    pub counting: fn(&Spec) -> Box<dyn Counting>,
}

/// Everything that a sketch, or one pane of it, stores. All-zero words mean that nothing was counted.
#[derive(Clone)]
pub(super) struct Contents {
    pub words: Words,
    pub table: KeyTable,
    pub totals: Totals,
    pub noise: noise::Cache,
    /// For a pane of a time window that has taken any keys.
    pub times: Option<Times>,
}

impl Contents {
    pub fn without_words(spec: &Spec) -> Self {
        let noise = noise::Cache::new(spec.layout.as_ref().map_or(1, |layout| layout.partitions()));
        Self {
            words: Vec::new().into(),
            table: KeyTable::new(spec),
            totals: Totals::default(),
            noise,
            times: None,
        }
    }

    /// `count` still sees the old totals.
    pub fn change(&mut self, after: Totals, count: impl FnOnce(&mut Self)) {
        self.noise.forget();
        count(self);
        self.totals = after;
    }

    pub fn clear(&mut self) {
        self.change(Totals::default(), |contents| {
            // Pages that were never written are left without memory.
            contents.words.edit_all().iter_mut().filter(|word| **word != 0).for_each(|word| *word = 0);
            (contents.table, contents.times) = (contents.table.empty_alike(), None);
        });
    }
}

/// What an insert brings.
#[derive(Clone, Copy)]
pub(super) struct Input<'a> {
    pub batch: &'a Batch,
    /// One for each key, if the kind has a model.
    pub routes: &'a [Route],
}

/// How a kind uses its [`Contents`]. Input is checked beforehand, and `after` is what the totals become.
pub(super) trait Counting: Send + Sync {
    fn insert(&self, contents: &mut Contents, input: Input<'_>, after: Totals);

    /// Appends the estimates of at most one chunk of keys. There is a route for each of them, or for none.
    fn answer(&self, contents: &Contents, hashes: &[u64], routes: &[Route], out: &mut Vec<Estimate>);

    /// How far an estimate may fall short of the true count.
    fn too_low(&self, _contents: &Contents) -> i64 {
        0
    }

    /// How far apart a key's bounds are at most, if one figure says that for all keys.
    fn spread(&self, _contents: &Contents) -> Option<i64> {
        None
    }

    /// The most that a key may have which is not listed.
    ///
    /// The table knows only what keys read when it last saw them. After negative weights a key can rise unseen: a
    /// merge negates its count, or a negative key that hid it is cancelled. So then the counters are asked too.
    fn cutoff(&self, contents: &Contents) -> i64 {
        let unseen = if contents.totals.removed > 0 { self.highest_unlisted(contents) } else { 0 };
        contents.table.cutoff().max(unseen)
    }

    /// For a kind that takes negative weights: the most that the counters alone allow a key that is not listed.
    fn highest_unlisted(&self, _contents: &Contents) -> i64 {
        i64::MAX
    }

    /// Whether a key of the table with this estimate belongs in a top list.
    fn may_list(&self, _found: &Estimate) -> bool {
        true
    }

    fn merge(&self, contents: &mut Contents, source: &Contents, weight: i64, after: Totals);

    fn inner_product(&self, _left: &Contents, _right: &Contents) -> Option<InnerProduct> {
        None
    }

    /// Whether decoded words are safe to count on.
    fn is_sound(&self, contents: &Contents) -> bool;
}
