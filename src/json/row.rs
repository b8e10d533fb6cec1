//! Keys with their counts.

use std::borrow::Cow;

use base64::Engine;
use base64::engine::general_purpose::STANDARD;
use serde::Serialize;
use utoipa::ToSchema;

use crate::sketch::{Estimate, Top};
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
}

impl<'a> Row<'a> {
    pub fn new(key: &'a [u8], Estimate { estimate, lower, upper, degraded }: Estimate) -> Self {
        let Key { key, key_base64 } = Key::new(key);
        Self { key, estimate, lower, upper, degraded, key_base64 }
    }
}

/// The heaviest keys at one moment.
#[derive(Serialize, ToSchema)]
pub struct TopList<'a> {
    /// Heaviest first.
    keys: Vec<Row<'a>>,
    /// Every key whose count is above this is listed.
    cutoff: i64,
    /// The sum of all weights in the sketch, or in the period that was asked about.
    total_weight: i64,
}

impl<'a> From<&'a Top> for TopList<'a> {
    fn from(Top { keys, cutoff, total_weight }: &'a Top) -> Self {
        let keys = keys.iter().map(|row| Row::new(&row.key, row.count)).collect();
        Self { keys, cutoff: *cutoff, total_weight: *total_weight }
    }
}
