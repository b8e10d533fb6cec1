//! The list of kinds, and a table of the facts about each that shared code needs.

use std::fmt;
use std::str::FromStr;

use bytes::Buf;

use super::Error;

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

/// What shared code needs to know about a kind.
pub(crate) struct Facts {
    pub name: &'static str,
    pub code: u8,
    /// The number of rows of a sketch that is sized by memory.
    pub default_depth: u32,
    pub is_linear: bool,
    pub is_routed: bool,
    pub counts_arrivals: bool,
    pub takes_time_window: bool,
    /// Whether it works both with and without a model.
    pub has_optional_model: bool,
    /// What a sketch holds beside its words and its key table: its structs, and the name of its model.
    pub fixed_bytes: u64,
    pub max_absolute_weight: u64,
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

    pub(crate) const fn facts(self) -> Facts {
        const PLAIN: Facts = Facts {
            name: "",
            code: 0,
            default_depth: 1,
            is_linear: false,
            is_routed: false,
            counts_arrivals: false,
            takes_time_window: false,
            has_optional_model: false,
            fixed_bytes: 512,
            max_absolute_weight: i64::MAX as u64,
        };
        const CLASSIC: Facts = Facts { default_depth: 3, takes_time_window: true, ..PLAIN };
        const WITH_MODEL: Facts = Facts { has_optional_model: true, fixed_bytes: 840, ..PLAIN };
        const ROUTED: Facts = Facts { is_routed: true, takes_time_window: true, ..PLAIN };
        match self {
            Kind::Compact => Facts { name: "compact", code: 1, ..CLASSIC },
            Kind::Cms => Facts { name: "cms", code: 2, is_linear: true, ..CLASSIC },
            Kind::CountSketch => {
                Facts { name: "count-sketch", code: 3, is_linear: true, default_depth: 5, ..CLASSIC }
            }
            Kind::Lcms => Facts { name: "lcms", code: 4, ..ROUTED },
            Kind::OptLcms => Facts { name: "optlcms", code: 5, ..ROUTED },
            Kind::Bubble => Facts { name: "bubble", code: 6, default_depth: 2, ..PLAIN },
            Kind::Wcss => Facts { name: "wcss", code: 7, counts_arrivals: true, fixed_bytes: 640, ..PLAIN },
            Kind::Lwcss => Facts { name: "lwcss", code: 8, counts_arrivals: true, ..WITH_MODEL },
            // A weight is multiplied by a coefficient, and the product must still fit a 64-bit cell.
            Kind::Meta => {
                Facts { name: "meta", code: 9, is_linear: true, max_absolute_weight: 1 << 55, ..WITH_MODEL }
            }
        }
    }

    /// Its name on the command line.
    pub fn name(self) -> &'static str {
        self.facts().name
    }

    /// Whether it takes negative weights, and a merge equals the sketch of the joined streams.
    pub fn is_linear(self) -> bool {
        self.facts().is_linear
    }

    /// Whether a model's scores route its keys, so that it is made with [`crate::sketch::Settings::plan`].
    pub fn is_routed(self) -> bool {
        self.facts().is_routed
    }

    /// Whether it counts over a window of [`crate::sketch::Settings::window_arrivals`], and so cannot be merged.
    pub fn counts_arrivals(self) -> bool {
        self.facts().counts_arrivals
    }

    /// The most that a sketch's absolute weights may add up to.
    pub fn max_absolute_weight(self) -> u64 {
        self.facts().max_absolute_weight
    }

    /// Its number in exports and in the API.
    pub(crate) fn code(self) -> u8 {
        self.facts().code
    }

    pub(crate) fn from_code(code: i32) -> Option<Self> {
        Self::ALL.iter().copied().find(|kind| i32::from(kind.code()) == code)
    }

    pub(crate) fn decode(input: &mut &[u8]) -> Result<Self, Error> {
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
