//! The messages that ask about keys and answer for them, beside the types that they stand for.

use std::time::Duration;

use super::pb::query_series_response;
use super::times::{interval, period_message};
use super::values::duration_message;
use super::{Estimates, Invalid, pb};
use crate::sketch::{Batch, Interval, Period, Point};

/// The estimates of a query, and the time that they cover.
pub type Answered<A> = (A, Option<Interval>);

pub fn query_request(name: String, keys: Batch, period: Period) -> pb::QueryRequest {
    pb::QueryRequest { name, batch: Some(keys.into()), period: period_message(period) }
}

pub fn query_response((estimates, interval): Answered<Estimates>) -> pb::QueryResponse {
    pb::QueryResponse { estimates: Some(estimates), interval: interval.map(Into::into) }
}

pub fn answered(response: pb::QueryResponse) -> Answered<Estimates> {
    (response.estimates.unwrap_or_default(), interval(response.interval))
}

pub fn series_request(
    name: String,
    keys: Batch,
    period: Period,
    step: Option<Duration>,
) -> pb::QuerySeriesRequest {
    pb::QuerySeriesRequest {
        name,
        batch: Some(keys.into()),
        period: period_message(period),
        step: step.map(duration_message),
    }
}

pub fn series_response((points, estimates): (Vec<Point>, Estimates)) -> pb::QuerySeriesResponse {
    let message = |Point { interval, total_weight, distinct_keys }| query_series_response::Point {
        interval: Some(interval.into()),
        total_weight,
        distinct_keys,
    };
    pb::QuerySeriesResponse { points: points.into_iter().map(message).collect(), estimates: Some(estimates) }
}

pub fn series(response: pb::QuerySeriesResponse) -> Result<(Vec<Point>, Estimates), Invalid> {
    let point = |query_series_response::Point { interval: message, total_weight, distinct_keys }| {
        let interval = interval(message).ok_or_else(|| Invalid::new("interval", "a point has none"))?;
        Ok(Point { interval, total_weight, distinct_keys })
    };
    Ok((
        response.points.into_iter().map(point).collect::<Result<_, Invalid>>()?,
        response.estimates.unwrap_or_default(),
    ))
}

/// An empty batch in a group stands for that whole group.
pub fn forget_request(name: String, keys: Batch, request_id: String) -> pb::ForgetKeysRequest {
    let group = keys.shared_group().filter(|_| keys.is_empty()).map(bytes::Bytes::copy_from_slice);
    pb::ForgetKeysRequest { name, batch: group.is_none().then(|| keys.into()), request_id, group }
}
