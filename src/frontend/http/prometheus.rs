//! One sketch's top keys, in Prometheus's text format.
//!
//! The `prometheus` crate is not used here, because it would round counts to floats.

use std::fmt::Write;
use std::num::NonZeroU32;
use std::time::Duration;

use axum::response::IntoResponse;
use http::header;
use serde::Deserialize;
use utoipa::IntoParams;

use super::failure::Outcome;
use super::reply::{MAX_GROWTH, ROW_BYTES, encode_top};
use super::request::Target;
use crate::error::Error;
use crate::json::Key;
use crate::options::fields;
use crate::service::top::GetTop;
use crate::sketch::{Period, Threshold, Top, TopQuery};
use crate::text::is_hazard;

const CONTENT_TYPE: &str = "text/plain; version=0.0.4; charset=utf-8";

#[derive(Deserialize, IntoParams)]
#[serde(deny_unknown_fields)]
#[into_params(parameter_in = Query)]
pub struct MetricsParams {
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
}

/// Give the heaviest keys to Prometheus
#[utoipa::path(get, path = "/{name}/metrics", params(MetricsParams),
    responses((status = 200, description = "Gauges, such as `oftener_key_count{sketch, key}`",
        body = String, content_type = "text/plain")))]
pub async fn metrics(Target { call, name, params, .. }: Target<MetricsParams>) -> Outcome {
    let MetricsParams { k, above, span } = params;
    let query = TopQuery { k: k.map(|k| k.get() as usize), above, period: Period { span, end_time: None } };
    // Each line repeats the sketch's name.
    call.admission().widen_replies(MAX_GROWTH + (name.id().len() / ROW_BYTES) as u64, 0);
    let top = call.execute(GetTop { name: name.clone(), query }).await?;
    let threshold = above.map_or(Ok(0), |above| above.count_of(top.total_weight)).map_err(Error::from)?;
    let page = encode_top(&call, top, move |top| page(name.id(), top, threshold)).await;
    Ok(([(header::CONTENT_TYPE, CONTENT_TYPE)], page).into_response())
}

fn page(sketch: &str, Top { keys, cutoff, total_weight }: &Top, threshold: i64) -> String {
    let mut page = String::new();
    let mut gauge = |name: &str, help: &str, samples: &mut dyn Iterator<Item = (String, i64)>| {
        let _ = writeln!(page, "# HELP oftener_{name} {help}\n# TYPE oftener_{name} gauge");
        for (labels, value) in samples {
            let _ = writeln!(page, "oftener_{name}{{sketch=\"{sketch}\"{labels}}} {value}");
        }
    };
    let mut counts = keys.iter().map(|row| (key_labels(&row.key), row.count.estimate));
    gauge("key_count", "The estimated count of one of the heaviest keys.", &mut counts);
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
fn key_labels(key: &[u8]) -> String {
    let has_hazard =
        |text: &str| text.contains(|character| is_hazard(character) && !"\n\t".contains(character));
    let Key { key, key_base64 } =
        if str::from_utf8(key).is_ok_and(has_hazard) { Key::escaped(key) } else { Key::new(key) };
    let value = key.replace('\\', "\\\\").replace('"', "\\\"").replace('\n', "\\n");
    match key_base64 {
        Some(exact) => format!(",key=\"{value}\",key_base64=\"{exact}\""),
        None => format!(",key=\"{value}\""),
    }
}
