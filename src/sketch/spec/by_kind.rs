//! Where a spec depends on the code of a particular kind. A new kind is wired in here.

use std::sync::Arc;

use super::{MAX_ARRIVALS, Spec};
use crate::sketch::kinds::learned::{self, Layout};
use crate::sketch::kinds::meta::network::Network;
use crate::sketch::kinds::wcss::{self, Geometry};
use crate::sketch::kinds::{bubble, cms, compact, count_sketch, meta};
use crate::sketch::learner;
use crate::sketch::parts::error::within;
use crate::sketch::parts::{Counting, Error, Kind, ModelId, Route};

impl Spec {
    /// The code that counts in a sketch of this spec, which must have been checked.
    pub(in crate::sketch) fn counting(&self) -> Box<dyn Counting> {
        let dimensions = self.dimensions();
        match self.kind {
            Kind::Compact if self.has_heap() => compact::with_heap(dimensions),
            Kind::Compact => compact::counting(dimensions, self.is_revised && self.groups == 0),
            _ if self.learns() => compact::counting(dimensions, true),
            Kind::Cms => cms::counting(dimensions),
            Kind::CountSketch => count_sketch::counting(dimensions),
            Kind::Lcms | Kind::OptLcms => {
                learned::counting(self.layout.clone().expect("a routed kind has a layout"), dimensions)
            }
            Kind::Bubble => bubble::counting(dimensions),
            Kind::Wcss | Kind::Lwcss => {
                wcss::counting(self.geometry().expect("it has a window of arrivals"), self.seed)
            }
            Kind::Meta => meta::counting(dimensions, self.network_in_use().clone()),
        }
    }

    /// Turns a model's scores into routes. The result is empty for a kind that takes no scores.
    pub(crate) fn routes(&self, scores: &[f32]) -> Vec<Route> {
        match &self.layout {
            Some(layout) => layout.routes(scores),
            None if self.kind == Kind::Lwcss => wcss::routes(scores),
            None if self.learns() => learner::routes(scores),
            None => Vec::new(),
        }
    }

    /// Whether its model only gives hints at inserts. It then counts on without the oracle, and may be given another model.
    pub(crate) fn takes_hints(&self) -> bool {
        self.kind == Kind::Lwcss || self.learns()
    }

    pub(super) fn geometry(&self) -> Option<Geometry> {
        Geometry::new(self.kind, self.window_arrivals()?, self.words())
    }

    /// The weights of a `meta` sketch whose model is not the built-in one.
    pub(crate) fn network(&self) -> Option<&Arc<Network>> {
        self.model.as_ref()?.network.as_ref()
    }

    fn network_in_use(&self) -> &Arc<Network> {
        self.network().unwrap_or_else(|| Network::built_in())
    }

    /// `meta` sketches merge only if they use the same weights, whatever their models are called.
    pub(super) fn check_same_network(&self, other: &Self) -> Result<(), Error> {
        if self.kind != Kind::Meta || self.network_in_use() == other.network_in_use() {
            return Ok(());
        }
        let [ours, theirs] =
            [self, other].map(|spec| spec.model().map_or("the built-in one".into(), ModelId::to_string));
        Err(Error::Unlike { parameter: "model", ours, theirs })
    }

    /// For a kind that has one row and divides it itself, the fewest words that it can count in.
    fn least_words(&self) -> Option<usize> {
        match self.kind {
            Kind::Meta => Some(meta::LEAST_WORDS),
            _ => self.window_arrivals().map(Geometry::least_words),
        }
    }

    /// The words of a row that a sketch sized by memory sets aside, however small it is.
    pub(in crate::sketch) fn reserved_words(&self, top_k: u32) -> u64 {
        match self.window_arrivals() {
            Some(arrivals) => Geometry::least_useful_words(arrivals) as u64,
            None if self.is_routed() => Layout::overhead(1, top_k),
            None => self.least_words().unwrap_or(0) as u64,
        }
    }

    /// The narrowest row of a sketch that is sized by memory.
    pub(in crate::sketch) fn least_width(&self, top_k: u32) -> u64 {
        self.reserved_words(top_k) + if self.kind == Kind::Bubble { bubble::MIN_WIDTH.into() } else { 1 }
    }

    /// The rows of a sketch that is sized by memory.
    pub(in crate::sketch) fn default_depth(&self) -> u32 {
        if self.learns() { learner::DEPTH } else { self.kind.facts().default_depth }
    }

    /// The width and depth for a user who asks for these. Some kinds decide their own rows, and then take only the
    /// number of words from the request.
    pub(in crate::sketch) fn rows_for(&self, width: u32, depth: u32) -> (u32, u32) {
        let row = |words: u64| words.try_into().unwrap_or(u32::MAX);
        match (self.kind, self.least_words(), u64::from(width) * u64::from(depth)) {
            (Kind::Bubble, _, words @ 1..) => (row(words.div_ceil(4) * 2), bubble::DEPTH),
            (_, _, words @ 1..) if self.learns() => {
                (row(words.div_ceil(learner::DEPTH.into())), learner::DEPTH)
            }
            (_, Some(least), words @ 1..) => (row(words.max(least as u64)), 1),
            _ => (width, depth),
        }
    }

    /// Checks the width and depth of a kind that decides its own rows.
    pub(super) fn check_rows(&self) -> Result<(), Error> {
        if self.kind == Kind::Bubble {
            within("depth", self.depth, bubble::DEPTH..=bubble::DEPTH)?;
            within("width", self.width, bubble::MIN_WIDTH..=u32::MAX)?;
        }
        if self.kind.counts_arrivals() {
            within("window", self.window_arrivals().unwrap_or(0), 1..=MAX_ARRIVALS)?;
        }
        if let Some(least) = self.least_words() {
            within("depth", self.depth, 1..=1)?;
            within("width", self.width, least as u32..=u32::MAX)?;
        }
        Ok(())
    }

    /// How many of a pane's first words hold figures that describe it, rather than counts.
    pub(in crate::sketch) fn gauge_words(&self) -> usize {
        match &self.layout {
            Some(layout) => layout.gauges(),
            None if self.kind == Kind::Meta => meta::HEAD_WORDS,
            None => 0,
        }
    }

    /// Says so if those words show that the sketch has more keys than it is made for.
    pub(in crate::sketch) fn overload_warning(&self, gauge_words: &[u64]) -> Option<String> {
        if self.kind == Kind::Meta { meta::warning(gauge_words, self.words()) } else { None }
    }
}
