//! The heaviest keys, once as JSON, or as server-sent events whenever they change.

use std::convert::Infallible;
use std::num::NonZeroU32;
use std::time::{Duration, SystemTime};

use axum::body::Body;
use axum::response::{IntoResponse, Response};
use bytes::Bytes;
use futures_util::StreamExt;
use http::{HeaderName, header};
use serde::Deserialize;
use utoipa::IntoParams;

use super::failure::{ErrorReply, Failure, Outcome};
use super::reply::{self, MAX_GROWTH, encode_top, json_line};
use super::request::Target;
use crate::error::Refusal;
use crate::json::TopList;
use crate::options::fields;
use crate::service::top::{GetTop, WatchTop};
use crate::service::{Call, Group, Replies};
use crate::sketch::{Period, Threshold, Top, TopQuery};

/// The default heartbeat is well within the minute after which proxies commonly end a quiet stream.
const DEFAULT_HEARTBEAT: Duration = Duration::from_secs(15);

#[derive(Deserialize, IntoParams)]
#[serde(deny_unknown_fields)]
#[into_params(parameter_in = Query)]
pub struct TopParams {
    /// How many keys at most [default: all that the sketch lists]
    #[param(value_type = Option<u32>, minimum = 1)]
    k: Option<NonZeroU32>,
    /// Only keys above this count, or this share of the total weight, such as 500 or 0.1%
    #[serde(default, deserialize_with = "fields::threshold")]
    #[param(value_type = Option<String>)]
    above: Option<Threshold>,
    /// Only this much of a time window, such as 30s [default: all of it]
    #[serde(default, deserialize_with = "fields::duration")]
    #[param(value_type = Option<String>)]
    span: Option<Duration>,
    /// When the span ends, such as 2026-01-31T12:00:00Z [default: now]
    #[serde(default, deserialize_with = "fields::time")]
    #[param(value_type = Option<String>)]
    at: Option<SystemTime>,
    /// Reply with server-sent events: the list at once, and again whenever it changes
    #[serde(default, deserialize_with = "fields::switch")]
    watch: bool,
    /// How often a watch looks for a change, from 50ms to 1h [default: 1s]
    #[serde(default, deserialize_with = "fields::duration")]
    #[param(value_type = Option<String>)]
    interval: Option<Duration>,
    /// After how long a quiet watch sends a comment, from 50ms to 1h [default: 15s]
    #[serde(default, deserialize_with = "fields::duration")]
    #[param(value_type = Option<String>)]
    heartbeat: Option<Duration>,
}

/// List the heaviest keys
#[utoipa::path(get, path = "/{name}/top", params(TopParams),
    responses((status = 200,
        description = "The list. With `watch`, the data of each event is one, and an event `error` ends the stream",
        content((TopList = "application/json"), (String = "text/event-stream")))))]
pub async fn top(Target { call, name, params, .. }: Target<TopParams>) -> Outcome {
    let TopParams { k, above, span, at, watch, interval, heartbeat } = params;
    let query = TopQuery { k: k.map(|k| k.get() as usize), above, period: Period { span, end_time: at } };
    call.admission().widen_replies(MAX_GROWTH, 0);
    if watch {
        let heartbeat = heartbeat.or(Some(DEFAULT_HEARTBEAT));
        let lists = call.execute(WatchTop { name, query, interval, heartbeat }).await?;
        return Ok(events(call, lists));
    }
    if interval.or(heartbeat).is_some() {
        return Err(Failure::invalid("the query string", "interval and heartbeat are only for watch=true"));
    }
    let top = call.execute(GetTop { name, query }).await?;
    Ok(encode_top(&call, top, |top| reply::json(&TopList::from(top))).await)
}

fn events(call: Call, lists: Replies<Option<Top>>) -> Response {
    // The second header keeps nginx from holding events back.
    let headers =
        [(header::CONTENT_TYPE, "text/event-stream"), (HeaderName::from_static("x-accel-buffering"), "no")];
    let events = lists.then(move |group| encode_events(call.clone(), group)).map(Ok::<_, Infallible>);
    (headers, Body::from_stream(events)).into_response()
}

async fn encode_events(call: Call, group: Result<Group<Option<Top>>, Refusal>) -> Bytes {
    let event = |head: &str, line: Vec<u8>| [head.as_bytes(), &line, b"\n"].concat();
    let Group { replies, room } = match group {
        Ok(group) => group,
        Err(refusal) => return event("event: error\ndata: ", json_line(&ErrorReply::from(refusal))).into(),
    };
    let mut text = Vec::new();
    for list in replies {
        text.extend(match list {
            Some(top) => event("data: ", encode_top(&call, top, |top| json_line(&TopList::from(top))).await),
            None => b": heartbeat\n\n".into(),
        });
    }
    call.admission().track_reply(text.into(), room)
}
