//! One sketch's top keys, in Prometheus's text format.
//!
//! The `prometheus` crate is not used here, because it would round counts to floats.

use std::fmt::Write;
use std::num::NonZeroU32;
use std::time::Duration;

use axum::response::IntoResponse;
use http::header;

use super::failure::Outcome;
use super::params::params;
use super::reply::{MAX_GROWTH, ROW_BYTES, encode_top};
use super::request::Target;
use super::top::group_choice;
use crate::error::Error;
use crate::json::Key;
use crate::options::fields;
use crate::service::top::GetTop;
use crate::sketch::{Period, Threshold, Top, TopKey, TopQuery, TopRequest};
use crate::text::is_hazard;

const CONTENT_TYPE: &str = "text/plain; version=0.0.4; charset=utf-8";

params!(MetricsParams [group] {
    /// How many keys at most [default: all that the sketch lists]
    #[param(value_type = Option<u32>, minimum = 1)]
    k: Option<NonZeroU32>,
    /// Only keys above this count, or this share of the total weight, such as 500 or 0.1%
    #[serde(default, deserialize_with = "fields::threshold")]
    #[param(value_type = Option<String>)]
    above: Option<Threshold>,
    /// Only this much of a time window, such as 1m [default: all of it]
    #[serde(default, deserialize_with = "fields::duration")]
    #[param(value_type = Option<String>)]
    span: Option<Duration>,
    /// Only the lists of this many of the heaviest groups [default: all tracked groups, if they fit one reply]
    #[param(value_type = Option<u32>, minimum = 1)]
    groups: Option<NonZeroU32>,
});

/// Give the heaviest keys to Prometheus
#[utoipa::path(get, path = "/{name}/metrics", params(MetricsParams),
    responses((status = 200, description = "Gauges, such as `oftener_key_count{sketch, key}`",
        body = String, content_type = "text/plain")))]
pub async fn metrics(Target { call, name, params, .. }: Target<MetricsParams>) -> Outcome {
    let MetricsParams { k, above, span, .. } = params;
    let period = Period { span, ..Period::default() };
    let query = TopQuery { k: k.map(|k| k.get() as usize), above, period, ..TopQuery::default() };
    let request = TopRequest { groups: group_choice(params.group()?, params.groups)?, ..query.into() };
    // Each line repeats the sketch's name.
    call.admission().widen_replies(MAX_GROWTH + (name.id().len() / ROW_BYTES) as u64, 0);
    let top = call.execute(GetTop { name: name.clone(), request }).await?;
    let threshold = above.map_or(Ok(0), |above| above.count_of(top.total_weight)).map_err(Error::from)?;
    let page = encode_top(&call, top, move |top| page(name.id(), top, threshold)).await;
    Ok(([(header::CONTENT_TYPE, CONTENT_TYPE)], page).into_response())
}

fn page(sketch: &str, Top { keys, cutoff, total_weight, groups, .. }: &Top, threshold: i64) -> String {
    let mut page = String::new();
    let mut gauge = |name: &str, help: &str, samples: &mut dyn Iterator<Item = (String, i64)>| {
        let _ = writeln!(page, "# HELP oftener_{name} {help}\n# TYPE oftener_{name} gauge");
        for (labels, value) in samples {
            let _ = writeln!(page, "oftener_{name}{{sketch=\"{sketch}\"{labels}}} {value}");
        }
    };
    let of_row = |row: &TopKey| {
        row.group.as_ref().map_or(String::new(), |name| labels("group", name)) + &labels("key", &row.key)
    };
    let mut counts = keys.iter().map(|row| (of_row(row), row.count.estimate));
    gauge("key_count", "The estimated count of one of the heaviest keys.", &mut counts);
    if !groups.is_empty() {
        let mut weights = groups.iter().map(|group| (labels("group", &group.name), group.total_weight));
        gauge("group_weight", "The total weight of one of the heaviest groups.", &mut weights);
    }
    for (name, help, value) in [
        ("total_weight", "The sum of all weights in the sketch, or in the span.", *total_weight),
        ("top_cutoff", "Every key whose count is above this is listed.", *cutoff),
        (
            "top_incomplete",
            "1 if a key above the wanted count may be missing from the list.",
            (*cutoff > threshold).into(),
        ),
    ] {
        gauge(name, help, &mut std::iter::once((String::new(), value)));
    }
    page.shrink_to_fit();
    page
}

/// An escaped key could look like another key, and Prometheus would then drop one of them. Its base64 tells them apart.
fn labels(label: &str, key: &[u8]) -> String {
    let has_hazard =
        |text: &str| text.contains(|character| is_hazard(character) && !"\n\t".contains(character));
    let Key { key, key_base64 } =
        if str::from_utf8(key).is_ok_and(has_hazard) { Key::escaped(key) } else { Key::new(key) };
    let value = key.replace('\\', "\\\\").replace('"', "\\\"").replace('\n', "\\n");
    match key_base64 {
        Some(exact) => format!(",{label}=\"{value}\",{label}_base64=\"{exact}\""),
        None => format!(",{label}=\"{value}\""),
    }
}
