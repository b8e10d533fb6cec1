//! Sizes, times and choices as people type them.

use std::time::Duration;

use clap::builder::{PossibleValuesParser, TypedValueParser};

use crate::resource::{Durability, Role};
use crate::sketch::{Kind, Queries, Threshold};
pub use crate::text::{duration, rollup, size};

pub const COUNTERS: &[Kind] = &[Kind::Compact, Kind::Cms, Kind::CountSketch];
pub const DURABILITIES: &[Durability] = &[Durability::Sync, Durability::Async];
pub const QUERIES: &[Queries] = &[Queries::Uniform, Queries::Weighted];

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Window {
    Time(Duration),
    Arrivals(u64),
}

pub fn window(text: &str) -> Result<Window, String> {
    let arrivals = text.parse().ok().filter(|&arrivals| arrivals > 0).map(Window::Arrivals);
    arrivals.or(duration(text).ok().map(Window::Time)).ok_or(
        "expected a time above zero, such as 90s, 5m or 30d, or a number of arrivals from 1, such as 100000"
            .into(),
    )
}

pub fn threshold(text: &str) -> Result<Threshold, String> {
    let threshold = match text.strip_suffix('%') {
        Some(percent) => percent
            .parse()
            .ok()
            .filter(|percent| (0.0..=100.0).contains(percent))
            .map(|percent: f64| Threshold::Share(percent / 100.0)),
        None => text.parse().ok().map(Threshold::Count),
    };
    threshold.ok_or("expected a whole count such as 500, or a share such as 0.1%".into())
}

/// The choice that has this name.
pub fn choose<T: Copy>(all: &[T], name_of: fn(T) -> &'static str, name: &str) -> Result<T, String> {
    let names = || Vec::from_iter(all.iter().copied().map(name_of)).join(", ");
    let found = all.iter().copied().find(|&choice| name_of(choice) == name);
    found.ok_or_else(|| format!("expected one of {}", names()))
}

/// Like [`choose`], for a flag whose help lists the choices.
pub fn one_of<T: Copy + Send + Sync>(
    all: &'static [T],
    name_of: fn(T) -> &'static str,
) -> impl TypedValueParser<Value = T> {
    PossibleValuesParser::new(all.iter().copied().map(name_of))
        .try_map(move |name| choose(all, name_of, &name))
}

pub fn kind() -> impl TypedValueParser<Value = Kind> {
    one_of(Kind::ALL, Kind::name)
}

pub fn counters() -> impl TypedValueParser<Value = Kind> {
    one_of(COUNTERS, Kind::name)
}

pub fn queries() -> impl TypedValueParser<Value = Queries> {
    one_of(QUERIES, Queries::name)
}

pub fn role() -> impl TypedValueParser<Value = Role> {
    one_of(Role::ALL, Role::name)
}

pub fn durability() -> impl TypedValueParser<Value = Durability> {
    one_of(DURABILITIES, Durability::name)
}
