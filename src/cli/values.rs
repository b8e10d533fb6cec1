//! Sizes, times and choices as people type them.

use std::time::SystemTime;

use clap::builder::{PossibleValuesParser, TypedValueParser};

use crate::client::{Durability, Role};
use crate::eval::Window;
use crate::input::Times;
use crate::sketch::{Kind, Queries, Threshold};
pub use crate::text::{duration, size};

pub fn window(text: &str) -> Result<Window, &'static str> {
    let arrivals = text.parse().ok().filter(|&arrivals| arrivals > 0).map(Window::Arrivals);
    arrivals.or(duration(text).ok().map(Window::Time)).ok_or(
        "expected a time above zero, such as 90s, 5m or 30d, or a number of arrivals from 1, such as 100000",
    )
}

/// Reads a time in any spelling that a file may have, unless it is ambiguous.
pub fn time(text: &str) -> Result<SystemTime, &'static str> {
    Times::default().parse(text).map_err(|_| "expected a time with its zone, such as 2026-01-31T12:00:00Z, or seconds or milliseconds since 1970")
}

pub fn threshold(text: &str) -> Result<Threshold, &'static str> {
    let threshold = match text.strip_suffix('%') {
        Some(percent) => percent
            .parse()
            .ok()
            .filter(|percent| (0.0..=100.0).contains(percent))
            .map(|percent: f64| Threshold::Share(percent / 100.0)),
        None => text.parse().ok().map(Threshold::Count),
    };
    threshold.ok_or("expected a whole count such as 500, or a share such as 0.1%")
}

pub fn kind_among(kinds: &[Kind]) -> impl TypedValueParser<Value = Kind> + use<> {
    PossibleValuesParser::new(kinds.iter().map(|kind| kind.name())).try_map(|name| name.parse::<Kind>())
}

pub fn kind() -> impl TypedValueParser<Value = Kind> {
    kind_among(Kind::ALL)
}

pub fn counters() -> impl TypedValueParser<Value = Kind> {
    kind_among(&[Kind::Compact, Kind::Cms, Kind::CountSketch])
}

pub fn queries() -> impl TypedValueParser<Value = Queries> {
    PossibleValuesParser::new(["uniform", "weighted"])
        .map(|name| if name == "uniform" { Queries::Uniform } else { Queries::Weighted })
}

pub fn role() -> impl TypedValueParser<Value = Role> {
    PossibleValuesParser::new(Role::ALL.iter().map(|role| role.name()))
        .map(|name| Role::ALL.iter().copied().find(|role| role.name() == name).unwrap_or_default())
}

pub fn durability() -> impl TypedValueParser<Value = Durability> {
    PossibleValuesParser::new(["sync", "async"])
        .map(|name| if name == "sync" { Durability::Sync } else { Durability::Async })
}
