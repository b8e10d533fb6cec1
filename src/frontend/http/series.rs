//! Counts over time.

use std::time::Duration;

use serde::Serialize;
use utoipa::ToSchema;

use super::batches::{MAX_REPEATED_BYTES, QueryBody, decode_query, in_group, read_batch, repeated_bytes};
use super::failure::Outcome;
use super::params::params;
use super::reply::{self, MAX_GROWTH, NUMBERS_GROWTH, ROW_BYTES, work_on_text};
use super::request::Target;
use super::upload::Upload;
use crate::json::{Point, Row};
use crate::resource::Name;
use crate::service::Call;
use crate::service::queries::{Query, QuerySeries};
use crate::sketch::{Batch, MAX_POINTS, Period, Series};

params!(SeriesParams [keys group period] {
    /// The length of each point, which must be a whole number of panes [default: one pane]
    #[serde(default, deserialize_with = "crate::options::fields::duration")]
    #[param(value_type = Option<String>)]
    step: Option<Duration>,
});

params!(SeriesBatchParams [group period] {
    /// As for GET
    #[serde(default, deserialize_with = "crate::options::fields::duration")]
    #[param(value_type = Option<String>)]
    step: Option<Duration>,
});

#[derive(Serialize, ToSchema)]
struct SeriesReply<'a> {
    /// The first key at each step, then the second key, and so on. Each row has `start` and `end`.
    #[schema(value_type = Vec<Row>)]
    keys: Rows<'a>,
    /// Earliest first. Each begins where the last one ends.
    points: Vec<Point>,
}

/// Each row is made only as it is written.
struct Rows<'a>(&'a Batch, &'a Series);

impl Serialize for Rows<'_> {
    fn serialize<S: serde::Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        let row = |(key, group, interval, count)| Row::new(key, group, count).during(Some(interval));
        serializer.collect_seq(self.1.rows(self.0).map(row))
    }
}

async fn answer(call: Call, name: Name, keys: Batch, period: Period, step: Option<Duration>) -> Outcome {
    let most_text = (repeated_bytes(&keys, 1)? * MAX_POINTS).min(MAX_REPEATED_BYTES);
    // The two times make a row twice as long as that of a query.
    call.admission().widen_replies(2 * NUMBERS_GROWTH, MAX_GROWTH * most_text as u64);
    let (points, counts) =
        call.execute(QuerySeries { query: Query::new(name, keys.clone(), period), step }).await?;
    let series = Series { points, counts };
    let rows = series.points.len() + series.counts.len();
    let bytes = repeated_bytes(&keys, series.points.len())? + 2 * rows * ROW_BYTES;
    let encode = move || {
        reply::json(&SeriesReply {
            keys: Rows(&keys, &series),
            points: series.points.iter().map(Into::into).collect(),
        })
    };
    Ok(work_on_text(&call, bytes, encode).await)
}

/// Give the total weight, and the counts of a few keys, for each step of a period
#[utoipa::path(get, path = "/{name}/series", params(SeriesParams),
    responses((status = 200, description = "Up to 2,000 points, and 100,000 rows", body = SeriesReply)))]
pub async fn series(Target { call, name, mut params, .. }: Target<SeriesParams>) -> Outcome {
    let keys = in_group(params.take_keys()?.unwrap_or_default(), params.group()?)?;
    answer(call, name, keys, params.period(), params.step).await
}

/// Give the counts of a batch of keys for each step of a period
#[utoipa::path(post, path = "/{name}/series", params(SeriesBatchParams),
    request_body(description = "JSON, or text with a key on each line",
        content((QueryBody = "application/json"), (String = "text/plain"))),
    responses((status = 200, description = "Up to 2,000 points, and 100,000 rows", body = SeriesReply)))]
pub async fn series_batch(
    Target { call, name, params, .. }: Target<SeriesBatchParams>,
    body: Upload,
) -> Outcome {
    let keys = in_group(read_batch(body, decode_query).await?, params.group()?)?;
    answer(call, name, keys, params.period(), params.step).await
}
