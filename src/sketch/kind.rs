//! The list of kinds, and what each must provide.

use std::fmt;
use std::str::FromStr;

use super::{Batch, Error, InnerProduct, KeyTable, Noise, Spec, Totals, Words, cms, compact, count_sketch};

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
}

impl Kind {
    /// Every kind.
    pub const ALL: &[Kind] = &[Kind::Compact, Kind::Cms, Kind::CountSketch];

    pub(super) fn family(self) -> &'static Family {
        match self {
            Kind::Compact => &compact::FAMILY,
            Kind::Cms => &cms::FAMILY,
            Kind::CountSketch => &count_sketch::FAMILY,
        }
    }

    /// Its name on the command line.
    pub fn name(self) -> &'static str {
        self.family().name
    }

    /// Whether it takes negative weights and gives inner products.
    pub fn is_linear(self) -> bool {
        self.family().linear
    }

    /// Its number in exports and in the API.
    pub(crate) fn code(self) -> u8 {
        self.family().code
    }

    pub(crate) fn from_code(code: i32) -> Option<Self> {
        Self::ALL.iter().copied().find(|kind| i32::from(kind.code()) == code)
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

/// Everything that a sketch stores. All-zero words mean that nothing was counted.
#[derive(Clone)]
pub(super) struct Contents {
    pub words: Words,
    pub table: KeyTable,
    pub totals: Totals,
}

/// How a kind uses its [`Contents`]. Input is checked beforehand, and `after` is what the totals become.
pub(super) trait Counting: Send + Sync {
    fn insert(&self, contents: &mut Contents, batch: &Batch, after: Totals);

    /// The estimates of at most one chunk of keys.
    fn read(&self, contents: &Contents, hashes: &[u64], estimates: &mut [i64]);

    fn noise(&self, contents: &Contents) -> Noise;

    fn merge(&self, contents: &mut Contents, source: &Contents, weight: i64, after: Totals);

    fn inner_product(&self, _left: &Contents, _right: &Contents) -> Option<InnerProduct> {
        None
    }

    /// Whether decoded words are safe to count on.
    fn is_sound(&self, contents: &Contents) -> bool;
}
