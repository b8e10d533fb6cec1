//! Rows: a key, a group or a step of a series, each with its counts.

use std::borrow::Cow;
use std::time::SystemTime;

use base64::Engine;
use base64::engine::general_purpose::STANDARD;
use serde::Serialize;
use utoipa::ToSchema;

use crate::sketch::{self, Change, Estimate, TopKey};
use crate::text::escape;

/// A key as text, and exactly in base64 where the text had to be escaped.
#[derive(Serialize)]
pub struct Key<'a> {
    pub key: Cow<'a, str>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub key_base64: Option<String>,
}

impl<'a> Key<'a> {
    /// Only a key that is not UTF-8 is escaped.
    pub fn new(key: &'a [u8]) -> Self {
        str::from_utf8(key)
            .map_or_else(|_| Self::escaped(key), |text| Self { key: text.into(), key_base64: None })
    }

    pub fn escaped(key: &[u8]) -> Self {
        Self { key: escape(key).into(), key_base64: Some(STANDARD.encode(key)) }
    }
}

/// A group's name.
#[derive(Serialize, ToSchema)]
struct GroupName<'a> {
    /// If the name is not UTF-8, its other bytes are shown as `\xNN`.
    #[schema(value_type = String)]
    group: Cow<'a, str>,
    /// The exact bytes of a name that is not UTF-8.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schema(nullable = false)]
    group_base64: Option<String>,
}

impl<'a> GroupName<'a> {
    fn new(name: &'a [u8]) -> Self {
        let Key { key, key_base64 } = Key::new(name);
        Self { group: key, group_base64: key_base64 }
    }

    /// The two fields of an object that need not have a group.
    fn fields(name: Option<&'a [u8]>) -> (Option<Cow<'a, str>>, Option<String>) {
        name.map(Self::new).map_or((None, None), |name| (Some(name.group), name.group_base64))
    }
}

/// The time that an answer covers.
#[derive(Serialize, ToSchema)]
pub struct Interval {
    /// It is included.
    #[schema(format = DateTime)]
    pub start: String,
    /// It is not included. It lies in the future if the last pane is still filling.
    #[schema(format = DateTime)]
    pub end: String,
}

impl From<sketch::Interval> for Interval {
    fn from(sketch::Interval { start, end }: sketch::Interval) -> Self {
        let text = |time: SystemTime| match sketch::millis(time) % 1000 {
            0 => humantime::format_rfc3339_seconds(time).to_string(),
            _ => humantime::format_rfc3339_millis(time).to_string(),
        };
        Self { start: text(start), end: text(end) }
    }
}

/// How often a key occurred.
#[derive(Serialize, ToSchema)]
pub struct Row<'a> {
    /// If the key is not UTF-8, its other bytes are shown as `\xNN`.
    #[schema(value_type = String)]
    key: Cow<'a, str>,
    /// The best guess.
    estimate: i64,
    /// The true count is at least this. It is absent if the kind has no such bound.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schema(nullable = false)]
    lower: Option<i64>,
    /// The true count is at most this. It is absent if the kind has no such bound.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schema(nullable = false)]
    upper: Option<i64>,
    /// Present if the oracle gave the key no score. The bounds then hold, but are wider than usual.
    #[serde(skip_serializing_if = "std::ops::Not::not")]
    degraded: bool,
    /// The exact bytes of a key that is not UTF-8.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schema(nullable = false)]
    key_base64: Option<String>,
    /// The key's group, in a sketch with groups.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schema(value_type = Option<String>, nullable = false)]
    group: Option<Cow<'a, str>>,
    /// The exact bytes of a group's name that is not UTF-8.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schema(nullable = false)]
    group_base64: Option<String>,
    /// In a series, when the step begins.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schema(nullable = false, format = DateTime)]
    start: Option<String>,
    /// In a series, when the next step begins.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schema(nullable = false, format = DateTime)]
    end: Option<String>,
    /// For a rising or falling key, its estimate in the period before, scaled to the same length.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schema(nullable = false)]
    before: Option<i64>,
    /// For a rising or falling key, `estimate` less `before`.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schema(nullable = false)]
    change: Option<i64>,
    /// Present if the sketch's error or chance could explain the change.
    #[serde(skip_serializing_if = "std::ops::Not::not")]
    within_noise: bool,
}

impl<'a> Row<'a> {
    pub fn new(
        key: &'a [u8],
        group: Option<&'a [u8]>,
        Estimate { estimate, lower, upper, degraded }: Estimate,
    ) -> Self {
        let (Key { key, key_base64 }, (group, group_base64)) = (Key::new(key), GroupName::fields(group));
        let (start, end, before, change, within_noise) = Default::default();
        Self {
            key,
            estimate,
            lower,
            upper,
            degraded,
            key_base64,
            group,
            group_base64,
            start,
            end,
            before,
            change,
            within_noise,
        }
    }

    pub fn changed_by(self, change: Option<Change>) -> Self {
        let within_noise = change.is_some_and(|change| change.is_within_noise);
        let (before, change) = change.map(|change| (change.before, change.change)).unzip();
        Self { before, change, within_noise, ..self }
    }

    pub fn during(self, interval: Option<sketch::Interval>) -> Self {
        let (start, end) = interval.map(Interval::from).map(|Interval { start, end }| (start, end)).unzip();
        Self { start, end, ..self }
    }
}

impl<'a> From<&'a TopKey> for Row<'a> {
    fn from(TopKey { key, count, group, change }: &'a TopKey) -> Self {
        Self::new(key, group.as_deref(), *count).changed_by(*change)
    }
}

/// One step of a series.
#[derive(Serialize, ToSchema)]
pub struct Point {
    #[serde(flatten)]
    interval: Interval,
    /// Of the sketch, or of the group that was asked about.
    total_weight: i64,
    /// It is present if the sketch tracks that, and no key or group was asked about.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schema(nullable = false)]
    distinct_keys: Option<u64>,
}

impl From<&sketch::Point> for Point {
    fn from(&sketch::Point { interval, total_weight, distinct_keys }: &sketch::Point) -> Self {
        Self { interval: interval.into(), total_weight, distinct_keys }
    }
}

/// One group of a sketch.
#[derive(Serialize, ToSchema)]
pub struct GroupRow<'a> {
    #[serde(flatten)]
    name: GroupName<'a>,
    /// The sum of its keys' weights. Like an estimate it is never too low.
    total_weight: i64,
}

impl<'a> GroupRow<'a> {
    pub fn new(name: &'a [u8], total_weight: i64) -> Self {
        Self { name: GroupName::new(name), total_weight }
    }
}
