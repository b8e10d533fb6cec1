//! Inserting keys, and asking how often they occurred.

use std::time::{Duration, SystemTime};

use axum::response::Response;
use serde::de::IgnoredAny;
use serde::{Deserialize, Serialize};
use utoipa::{IntoParams, ToSchema};

use super::failure::{Failure, Outcome};
use super::reply::{self, Deleted, MAX_GROWTH, ROW_BYTES, work_on_text};
use super::request::{PeriodParams, Target};
use super::upload::{Media, Upload, begins_object, parse_json};
use crate::error::Error;
use crate::json::{Base64Keys, EventTimes, Row, TextKeys, Weights};
use crate::options::fields::{self, NumberOrText};
use crate::resource::{CursorMove, Inserted, MAX_BATCH_KEYS, Name};
use crate::service::inserts::{Insert, InsertBatch};
use crate::service::queries::Query;
use crate::service::sketches::ForgetKeys;
use crate::service::{Call, MessageClass};
use crate::sketch::{Batch, Estimate, Period};

/// How many times longer the numbers of a row are in JSON than the service reckons.
const NUMBERS_GROWTH: u64 = 4;
const SAY_MEDIA: &str = "send JSON such as {\"keys\": [\"a\", \"b\"]}; or for a key on each line, add the header \
    `Content-Type: text/plain`, and with curl use --data-binary, since -d drops line breaks";

/// Up to 100,000 keys. They are counted whole or not at all.
#[derive(Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
struct InsertBody {
    #[schema(value_type = Option<Vec<String>>, max_items = 100_000, examples(json!(["/home", "/pay"])))]
    keys: Option<TextKeys>,
    /// In place of `keys`, for keys of any bytes.
    #[schema(value_type = Option<Vec<String>>, max_items = 100_000)]
    keys_base64: Option<Base64Keys>,
    /// One for each key. Without them, each is 1.
    #[schema(value_type = Option<Vec<i64>>, max_items = 100_000)]
    weights: Option<Weights>,
    /// For a time window, when each key occurred: as in RFC 3339, or in seconds or milliseconds since 1970.
    #[schema(value_type = Option<Vec<NumberOrText>>, max_items = 100_000)]
    times: Option<EventTimes>,
}

/// Up to 100,000 keys.
#[derive(Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
struct QueryBody {
    #[schema(value_type = Option<Vec<String>>, max_items = 100_000, examples(json!(["/home", "/pay"])))]
    keys: Option<TextKeys>,
    /// In place of `keys`, for keys of any bytes.
    #[schema(value_type = Option<Vec<String>>, max_items = 100_000)]
    keys_base64: Option<Base64Keys>,
}

fn either_keys(text: Option<TextKeys>, base64: Option<Base64Keys>) -> Option<Batch> {
    text.map(|keys| keys.0).xor(base64.map(|keys| keys.0))
}

fn needs_keys() -> Failure {
    Failure::invalid("the body", "it must have either keys or keys_base64")
}

fn decode_insert(text: &[u8]) -> Outcome<Batch> {
    let InsertBody { keys, keys_base64, weights, times } = parse_json(text)?;
    let batch = either_keys(keys, keys_base64).ok_or_else(needs_keys)?;
    let weights = one_for_each("weights", weights.map(|list| list.0), &batch)?;
    let times = one_for_each("times", times.map(|list| list.0), &batch)?;
    Ok(Batch { weights, times, ..batch })
}

fn one_for_each<T>(field: &'static str, list: Option<Vec<T>>, keys: &Batch) -> Outcome<Vec<T>> {
    match list {
        Some(list) if list.len() != keys.len() => {
            let (keys, given) = (keys.len(), list.len());
            Err(Failure::invalid(
                field,
                format!("there are {keys} keys and {given} {field}; give one for each key"),
            ))
        }
        list => Ok(list.unwrap_or_default()),
    }
}

fn decode_query(text: &[u8]) -> Outcome<Batch> {
    let QueryBody { keys, keys_base64 } = parse_json(text)?;
    either_keys(keys, keys_base64).ok_or_else(needs_keys)
}

/// As on the command line, a line ends with LF, CRLF or CR, and empty lines are passed over.
fn decode_lines(text: &[u8]) -> Outcome<Batch> {
    let invalid = |reason| Failure::invalid("the body", reason);
    let lines = str::from_utf8(text).map_err(|error| {
        let line = 1 + text[..error.valid_up_to()].iter().filter(|&&byte| byte == b'\n').count();
        invalid(format!("line {line} is not UTF-8; convert it, or give other bytes in JSON as keys_base64"))
    })?;
    // UTF-16 of ASCII passes for UTF-8, but has a zero byte beside each character.
    if text.contains(&0) {
        return Err(invalid(
            "it has zero bytes, as UTF-16 does; convert it to UTF-8, or give such keys in JSON".into(),
        ));
    }
    let mut batch = Batch::new();
    for key in lines.split(['\n', '\r']).filter(|line| !line.is_empty()) {
        if batch.len() == MAX_BATCH_KEYS {
            return Err(invalid(format!("it has more than {MAX_BATCH_KEYS} keys; split it")));
        }
        batch.push(key, 1).map_err(Error::from)?;
    }
    Ok(batch)
}

/// Whether plain text is really this route's JSON, as a browser's `fetch` labels it unless told otherwise.
fn is_mislabelled_json(text: &[u8]) -> bool {
    #[derive(Deserialize)]
    struct Probe {
        keys: Option<IgnoredAny>,
        keys_base64: Option<IgnoredAny>,
    }
    begins_object(text)
        && serde_json::from_slice(text).is_ok_and(|probe: Probe| probe.keys.or(probe.keys_base64).is_some())
}

async fn read_batch(body: Upload, decode_json: fn(&[u8]) -> Outcome<Batch>) -> Outcome<Batch> {
    let media = body.media;
    let decode = move |text: &[u8]| match media {
        Media::Json => decode_json(text),
        Media::Unstated if begins_object(text) => decode_json(text),
        Media::Text if is_mislabelled_json(text) => Err(Failure::unsupported(
            "Content-Type",
            "it is text/plain, but the body is JSON; say application/json",
        )),
        Media::Text => decode_lines(text),
        Media::Unstated | Media::Other => Err(Failure::unsupported("Content-Type", SAY_MEDIA)),
    };
    body.decode(MessageClass::Bulk, decode).await
}

/// The keys of a request, kept to be repeated in its reply.
struct Echo(Batch);

impl Echo {
    fn of(call: &Call, batch: &Batch) -> Self {
        call.admission().widen_replies(NUMBERS_GROWTH, MAX_GROWTH * batch.text.len() as u64);
        Self(Batch { text: batch.text.clone(), lengths: batch.lengths.clone(), ..Batch::new() })
    }

    async fn reply(
        self,
        call: &Call,
        estimates: Vec<Estimate>,
        encode: impl FnOnce(Rows<'_>) -> Response + Send + 'static,
    ) -> Response {
        let bytes = self.0.text.len() + self.0.len() * ROW_BYTES;
        work_on_text(call, bytes, move || encode(Rows(&self.0, &estimates))).await
    }
}

/// The rows of a reply. Each is made only as it is written, so that no list of them is held.
struct Rows<'a>(&'a Batch, &'a [Estimate]);

impl Serialize for Rows<'_> {
    fn serialize<S: serde::Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        serializer.collect_seq(self.0.iter().zip(self.1).map(|((key, _), &count)| Row::new(key, count)))
    }
}

#[derive(Deserialize, IntoParams)]
#[serde(deny_unknown_fields)]
#[into_params(parameter_in = Query)]
pub struct InsertParams {
    /// Also reply with what a query for the keys gives straight afterwards
    #[serde(default, deserialize_with = "fields::switch")]
    estimates: bool,
    /// Lets one Idempotency-Key serve any number of batches, numbered from 1
    sequence: Option<u64>,
    /// A cursor to move in the same step as the keys are counted
    cursor: Option<String>,
    /// Where that cursor must stand now [default: it must not exist yet]
    expected: Option<String>,
    /// That cursor's new position
    position: Option<String>,
}

impl InsertParams {
    fn cursor_move(&self) -> Outcome<Option<CursorMove>> {
        let expected = self.expected.as_deref().filter(|expected| !expected.is_empty());
        match (&self.cursor, &self.position) {
            (Some(cursor), Some(position)) => Ok(Some(CursorMove::new(cursor, expected, position))),
            (None, None) if expected.is_none() => Ok(None),
            _ => Err(Failure::invalid(
                "the query string",
                "to move a cursor, it must have both cursor and position",
            )),
        }
    }
}

#[derive(Serialize, ToSchema)]
struct InsertReply<'a> {
    /// The request had been applied before, so this time it changed nothing.
    repeated: bool,
    /// Keys that were not counted, as their times are more than a window before the sketch's latest.
    late_keys: u64,
    /// Present if `estimates` was asked for.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schema(value_type = Option<Vec<Row>>, nullable = false)]
    keys: Option<Rows<'a>>,
}

/// Count a batch of keys
#[utoipa::path(post, path = "/{name}/insert", params(InsertParams),
    request_body(description = "JSON, or text with a key on each line",
        content((InsertBody = "application/json"), (String = "text/plain"))),
    responses((status = 200, description = "The keys are counted", body = InsertReply)))]
pub async fn insert(
    Target { call, name, params, request_id }: Target<InsertParams>,
    body: Upload,
) -> Outcome {
    let batch = read_batch(body, decode_insert).await?;
    let echo = params.estimates.then(|| Echo::of(&call, &batch));
    let batch = InsertBatch {
        batch,
        cursor: params.cursor_move()?.map(Box::new),
        request_id,
        sequence: params.sequence.unwrap_or(0),
        wants_estimates: params.estimates,
    };
    let Inserted { repeated, late_keys, estimates, .. } = call.execute(Insert { name, batch }).await?;
    let encode = move |keys: Option<Rows<'_>>| reply::json(&InsertReply { repeated, late_keys, keys });
    Ok(match echo {
        Some(echo) => echo.reply(&call, estimates, move |rows| encode(Some(rows))).await,
        None => encode(None),
    })
}

#[derive(Deserialize, IntoParams)]
#[serde(deny_unknown_fields)]
#[into_params(parameter_in = Query)]
pub struct QueryParams {
    /// A key. Give it again for each further one
    #[param(value_type = Option<Vec<String>>)]
    key: Option<TextKeys>,
    /// In place of `key`, for a key of any bytes
    #[param(value_type = Option<Vec<String>>)]
    key_base64: Option<Base64Keys>,
    /// Only this much of a time window, such as 30s [default: all of it]
    #[serde(default, deserialize_with = "fields::duration")]
    #[param(value_type = Option<String>)]
    span: Option<Duration>,
    /// When the span ends, such as 2026-01-31T12:00:00Z [default: now]
    #[serde(default, deserialize_with = "fields::time")]
    #[param(value_type = Option<String>)]
    at: Option<SystemTime>,
}

#[derive(Serialize, ToSchema)]
struct QueryReply<'a> {
    /// In the order in which they were asked for.
    #[schema(value_type = Vec<Row>)]
    keys: Rows<'a>,
}

async fn answer(call: Call, name: Name, batch: Batch, period: Period) -> Outcome {
    let echo = Echo::of(&call, &batch);
    let estimates = call.execute(Query::new(name, batch, period)).await?;
    Ok(echo.reply(&call, estimates, |keys| reply::json(&QueryReply { keys })).await)
}

/// Estimate how often a few keys occurred
#[utoipa::path(get, path = "/{name}/query", params(QueryParams),
    responses((status = 200, description = "A row for each key", body = QueryReply)))]
pub async fn query(Target { call, name, params, .. }: Target<QueryParams>) -> Outcome {
    let QueryParams { key, key_base64, span, at } = params;
    let needs_key =
        || Failure::invalid("the query string", "it must have either key or key_base64, as in ?key=a&key=b");
    answer(call, name, either_keys(key, key_base64).ok_or_else(needs_key)?, Period { span, end_time: at })
        .await
}

/// Estimate how often the keys of a batch occurred
#[utoipa::path(post, path = "/{name}/query", params(PeriodParams),
    request_body(description = "JSON, or text with a key on each line",
        content((QueryBody = "application/json"), (String = "text/plain"))),
    responses((status = 200, description = "A row for each key", body = QueryReply)))]
pub async fn query_batch(Target { call, name, params, .. }: Target<PeriodParams>, body: Upload) -> Outcome {
    answer(call, name, read_batch(body, decode_query).await?, params.period()).await
}

/// Take keys off the top lists, and erase their text from stored data. Their weight stays in the counters
#[utoipa::path(post, path = "/{name}/forget",
    request_body(description = "Up to 10,000 keys, in JSON or as text with a key on each line",
        content((QueryBody = "application/json"), (String = "text/plain"))),
    responses((status = 200, description = "The keys are off the lists", body = Deleted)))]
pub async fn forget(Target { call, name, request_id, .. }: Target, body: Upload) -> Outcome {
    call.execute(ForgetKeys { name, keys: read_batch(body, decode_query).await?, request_id }).await?;
    Ok(reply::json(&Deleted {}))
}
