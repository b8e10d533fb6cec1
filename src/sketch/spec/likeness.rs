//! Which sketches can be merged or multiplied, and if not, why.

use std::fmt::Display;

use super::Spec;
use crate::sketch::parts::{Error, Kind};

fn same<T: PartialEq + Display>(parameter: &'static str, ours: T, theirs: T) -> Result<(), Error> {
    if ours == theirs {
        return Ok(());
    }
    Err(Error::Unlike { parameter, ours: ours.to_string(), theirs: theirs.to_string() })
}

impl Spec {
    pub(crate) fn check_mergeable(&self, source: &Spec) -> Result<(), Error> {
        if let Some(kind) = [self.kind, source.kind].into_iter().find(|kind| kind.counts_arrivals()) {
            return Err(Error::Unsupported(format!(
                "{kind} counts the latest arrivals, and those of two sketches have no common order; for recent counts \
                 that merge, give compact, lcms, cms or count-sketch a time window, such as --window 5m"
            )));
        }
        self.check_same_hashing(source)?;
        let is_foldable = matches!(self.kind, Kind::Cms | Kind::CountSketch)
            && self.sized_by_memory == source.sized_by_memory
            && source.width.is_multiple_of(self.width);
        if self.kind == Kind::Compact || self.learns() || is_foldable {
            return same("depth", self.depth, source.depth);
        }
        self.check_same_size(source).map_err(|error| match error {
            Error::Unlike { parameter: parameter @ ("memory" | "width"), ours, theirs } => {
                let theirs = format!("{theirs}; {}", self.why_size_is_fixed());
                Error::Unlike { parameter, ours, theirs }
            }
            error => error,
        })
    }

    /// Whether the two sketches' counters line up. The error names the first parameter that keeps them from it.
    pub(crate) fn check_alike(&self, other: &Spec) -> Result<(), Error> {
        self.check_same_hashing(other).and_then(|()| self.check_same_size(other))
    }

    pub(in crate::sketch) fn differs_only_in_model(&self, other: &Spec) -> bool {
        Spec { model: other.model.clone(), ..self.clone() } == *other
    }

    pub(in crate::sketch) fn why_size_is_fixed(&self) -> String {
        let why = match self.kind {
            Kind::Cms | Kind::CountSketch => {
                "keeps exact sums, which cannot be split, so it can only be merged into one whose width divides its own"
            }
            Kind::Lcms | Kind::OptLcms => "without a time window is laid out for its size from a sample",
            Kind::Wcss | Kind::Lwcss => "cuts its window into blocks by its size",
            _ => "keeps too little of each key's hash to find its place in another size",
        };
        format!("{} {why}, whereas compact takes any size", self.kind)
    }

    fn check_same_hashing(&self, other: &Spec) -> Result<(), Error> {
        same("kind", self.kind, other.kind)?;
        let length = |spec: &Spec| spec.window().map_or("none".into(), |length| format!("{length:?}"));
        same("window", length(self), length(other))?;
        same("panes", self.panes().unwrap_or(0), other.panes().unwrap_or(0))?;
        let rollups = |spec: &Spec| {
            spec.rollups().iter().map(ToString::to_string).reduce(|all, next| all + " " + &next)
        };
        same("roll-ups", rollups(self).unwrap_or("none".into()), rollups(other).unwrap_or("none".into()))?;
        let groups = |spec: &Spec| if spec.groups > 0 { "some" } else { "none" };
        same("groups", groups(self), groups(other))?;
        self.check_same_network(other)?;
        same("seed", self.seed, other.seed)
    }

    fn check_same_size(&self, other: &Spec) -> Result<(), Error> {
        let sizing = |spec: &Spec| if spec.sized_by_memory { "by memory" } else { "by width and depth" };
        same("sizing", sizing(self), sizing(other))?;
        same("depth", self.depth, other.depth)?;
        if self.sized_by_memory && self.width != other.width {
            // The width was derived, so name what the user chose.
            same("memory", self.memory_bytes, other.memory_bytes)?;
            same("top_k", self.top_k, other.top_k)?;
            same("key_bytes", self.key_bytes, other.key_bytes)?;
            same("distinct", self.counts_distinct_keys(), other.counts_distinct_keys())?;
        }
        same("width", self.width, other.width)?;
        self.layout
            .as_ref()
            .zip(other.layout.as_ref())
            .map_or(Ok(()), |(ours, theirs)| ours.check_alike(theirs))
    }
}
