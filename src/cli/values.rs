//! Sizes, times and choices as people type them.

use std::time::{Duration, SystemTime, UNIX_EPOCH};

use clap::builder::{PossibleValuesParser, TypedValueParser};

use crate::client::{Durability, Role};
use crate::sketch::{Kind, Queries, Threshold};

pub fn size(text: &str) -> Result<u64, String> {
    text.parse::<bytesize::ByteSize>()
        .map(|size| size.as_u64())
        .map_err(|_| "expected a size such as 65536, 64KiB or 1GB".into())
}

pub fn duration(text: &str) -> Result<Duration, String> {
    let duration = humantime::parse_duration(text).ok().filter(|duration| !duration.is_zero());
    duration.ok_or("expected a time above zero, such as 90s, 5m, 1h or 30d".into())
}

#[derive(Clone, Copy)]
pub enum Window {
    Time(Duration),
    Arrivals(u64),
}

pub fn window(text: &str) -> Result<Window, &'static str> {
    let arrivals = text.parse().ok().filter(|&arrivals| arrivals > 0).map(Window::Arrivals);
    arrivals.or(duration(text).ok().map(Window::Time)).ok_or(
        "expected a time above zero, such as 90s, 5m or 30d, or a number of arrivals from 1, such as 100000",
    )
}

/// RFC 3339, or a number since 1970 whose size tells seconds from milliseconds.
pub fn time(text: &str) -> Result<SystemTime, &'static str> {
    /// As seconds this is the year 5138, and as milliseconds 1973.
    const FIRST_MILLISECONDS: f64 = 1e11;
    /// A smaller number, such as 20260131, is more likely a date than a time in 1970 to 1973.
    const FIRST_SECONDS: f64 = 1e8;
    let text = text.trim();
    let time = match text.parse::<f64>() {
        Ok(seconds @ FIRST_SECONDS..FIRST_MILLISECONDS) => {
            Some(UNIX_EPOCH + Duration::from_millis((seconds * 1e3).round() as u64))
        }
        Ok(milliseconds @ FIRST_MILLISECONDS..1e13) => {
            Some(UNIX_EPOCH + Duration::from_millis(milliseconds as u64))
        }
        _ => text.parse::<jiff::Timestamp>().ok().map(SystemTime::from).filter(|&time| time > UNIX_EPOCH),
    };
    time.ok_or(
        "expected a time with its zone, such as 2026-01-31T12:00:00Z, or seconds or milliseconds since 1970",
    )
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

pub fn kind() -> impl TypedValueParser<Value = Kind> {
    PossibleValuesParser::new(Kind::ALL.iter().map(|kind| kind.name())).try_map(|name| name.parse::<Kind>())
}

pub fn counters() -> impl TypedValueParser<Value = Kind> {
    PossibleValuesParser::new([Kind::Compact, Kind::Cms, Kind::CountSketch].map(Kind::name))
        .try_map(|name| name.parse::<Kind>())
}

pub fn queries() -> impl TypedValueParser<Value = Queries> {
    PossibleValuesParser::new(["uniform", "weighted"])
        .map(|name| if name == "uniform" { Queries::Uniform } else { Queries::Weighted })
}

pub fn queries_name(queries: Queries) -> &'static str {
    match queries {
        Queries::Uniform => "uniform",
        Queries::Weighted => "weighted",
    }
}

pub fn role() -> impl TypedValueParser<Value = Role> {
    PossibleValuesParser::new(Role::ALL.iter().map(|role| role.name()))
        .map(|name| Role::ALL.iter().copied().find(|role| role.name() == name).unwrap_or_default())
}

pub fn durability() -> impl TypedValueParser<Value = Durability> {
    PossibleValuesParser::new(["sync", "async"])
        .map(|name| if name == "sync" { Durability::Sync } else { Durability::Async })
}

pub fn durability_name(durability: Durability) -> &'static str {
    match durability {
        Durability::Sync => "sync",
        Durability::Async => "async",
    }
}
