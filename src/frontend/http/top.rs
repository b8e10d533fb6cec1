//! The heaviest keys and groups, once as JSON, or as server-sent events whenever they change.

use std::convert::Infallible;
use std::num::NonZeroU32;
use std::time::Duration;

use axum::body::Body;
use axum::response::{IntoResponse, Response};
use bytes::Bytes;
use futures_util::StreamExt;
use http::{HeaderName, header};

use super::failure::{ErrorReply, Failure, Outcome};
use super::params::params;
use super::reply::{self, MAX_GROWTH, encode_top, json_line};
use super::request::Target;
use crate::error::Refusal;
use crate::json::{GroupList, TopList};
use crate::options::fields;
use crate::service::top::{GetTop, WatchTop};
use crate::service::{Call, Group, Replies};
use crate::sketch::{GroupChoice, Threshold, Top, TopQuery, TopRequest, Trend};

/// The default heartbeat is well within the minute after which proxies commonly end a quiet stream.
const DEFAULT_HEARTBEAT: Duration = Duration::from_secs(15);

params!(TopParams [group period page] {
    /// How many keys at most [default: all that the sketch lists]
    #[param(value_type = Option<u32>, minimum = 1)]
    k: Option<NonZeroU32>,
    /// Only keys above this count, or this share of the total weight, such as 500 or 0.1%
    #[serde(default, deserialize_with = "fields::threshold")]
    #[param(value_type = Option<String>)]
    above: Option<Threshold>,
    /// Rank keys by how much they have risen from the period before
    #[serde(default, deserialize_with = "fields::switch")]
    rising: bool,
    /// Rank keys by how much they have fallen from the period before
    #[serde(default, deserialize_with = "fields::switch")]
    falling: bool,
    /// How long the period before is, such as 1h [default: as long as the one that is asked about]
    #[serde(default, deserialize_with = "fields::duration")]
    #[param(value_type = Option<String>)]
    against: Option<Duration>,
    /// Only the lists of this many of the heaviest groups [default: all tracked groups]
    #[param(value_type = Option<u32>, minimum = 1)]
    groups: Option<NonZeroU32>,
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
});

params!(GroupsParams [period page] {
    /// How many groups at most [default: all that are tracked]
    #[param(value_type = Option<u32>, minimum = 1)]
    k: Option<NonZeroU32>,
});

pub fn group_choice(one: Option<Vec<u8>>, heaviest: Option<NonZeroU32>) -> Outcome<GroupChoice> {
    match (one, heaviest) {
        (Some(_), Some(_)) => {
            Err(Failure::invalid("the query string", "it must have either group or groups"))
        }
        (Some(name), None) => Ok(GroupChoice::One(name)),
        (None, most) => Ok(most.map_or(GroupChoice::All, |most| GroupChoice::Heaviest(most.get() as usize))),
    }
}

/// List the heaviest keys
#[utoipa::path(get, path = "/{name}/top", params(TopParams),
    responses((status = 200,
        description = "The list. With `watch`, the data of each event is one, and an event `error` ends the stream",
        content((TopList = "application/json"), (String = "text/event-stream")))))]
pub async fn top(Target { call, name, params, .. }: Target<TopParams>) -> Outcome {
    let TopParams { k, above, against, watch, interval, heartbeat, .. } = params;
    let trend = match (params.rising, params.falling) {
        (true, true) => {
            return Err(Failure::invalid("the query string", "it must have either rising or falling"));
        }
        (rising, falling) => rising.then_some(Trend::Rising).or(falling.then_some(Trend::Falling)),
    };
    let query = TopQuery { k: k.map(|k| k.get() as usize), above, period: params.period(), trend, against };
    let groups = group_choice(params.group()?, params.groups)?;
    let request = TopRequest { query, groups, page: Some(params.page()?), omits_keys: false };
    call.admission().widen_replies(MAX_GROWTH, 0);
    if watch {
        let heartbeat = heartbeat.or(Some(DEFAULT_HEARTBEAT));
        let lists = call.execute(WatchTop { name, request, interval, heartbeat }).await?;
        return Ok(events(call, lists));
    }
    if interval.or(heartbeat).is_some() {
        return Err(Failure::invalid("the query string", "interval and heartbeat are only for watch=true"));
    }
    let top = call.execute(GetTop { name, request }).await?;
    Ok(encode_top(&call, top, |top| reply::json(&TopList::from(top))).await)
}

/// List the heaviest groups with their total weights
#[utoipa::path(get, path = "/{name}/groups", params(GroupsParams),
    responses((status = 200, description = "A page of groups", body = GroupList)))]
pub async fn groups(Target { call, name, params, .. }: Target<GroupsParams>) -> Outcome {
    let request =
        TopRequest::for_groups(params.k.map_or(0, NonZeroU32::get), params.period(), params.page()?);
    call.admission().widen_replies(MAX_GROWTH, 0);
    let top = call.execute(GetTop { name, request }).await?;
    Ok(encode_top(&call, top, |top| reply::json(&GroupList::from(top))).await)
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
