//! Inserting keys, asking how often they occurred, and forgetting them.

use axum::response::Response;
use serde::Serialize;
use utoipa::ToSchema;

use super::batches::{
    InsertBody, QueryBody, decode_forget, decode_insert, decode_query, in_group, read_batch, repeated_bytes,
};
use super::failure::{Failure, Outcome};
use super::params::params;
use super::reply::{self, Deleted, MAX_GROWTH, NUMBERS_GROWTH, ROW_BYTES, work_on_text};
use super::request::Target;
use super::upload::Upload;
use crate::json::{Interval, Row};
use crate::resource::{CursorMove, Inserted, Name};
use crate::service::Call;
use crate::service::inserts::{Insert, InsertBatch};
use crate::service::queries::Query;
use crate::service::sketches::ForgetKeys;
use crate::sketch::{Batch, Estimate, Period};

/// The keys of a request, kept to be repeated in its reply.
struct Echo {
    keys: Batch,
    text_bytes: usize,
}

impl Echo {
    fn of(call: &Call, batch: &Batch) -> Outcome<Self> {
        let (Batch { text, lengths, groups, .. }, text_bytes) = (batch, repeated_bytes(batch, 1)?);
        call.admission().widen_replies(NUMBERS_GROWTH, MAX_GROWTH * text_bytes as u64);
        let keys =
            Batch { text: text.clone(), lengths: lengths.clone(), groups: groups.clone(), ..Batch::new() };
        Ok(Self { keys, text_bytes })
    }

    async fn reply(
        self,
        call: &Call,
        estimates: Vec<Estimate>,
        encode: impl FnOnce(Rows<'_>) -> Response + Send + 'static,
    ) -> Response {
        let bytes = self.text_bytes + self.keys.len() * ROW_BYTES;
        work_on_text(call, bytes, move || encode(Rows(&self.keys, &estimates))).await
    }
}

/// The rows of a reply. Each is made only as it is written, so that no list of them is held.
struct Rows<'a>(&'a Batch, &'a [Estimate]);

impl Serialize for Rows<'_> {
    fn serialize<S: serde::Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        let rows = self.0.iter().zip(self.0.each_group()).zip(self.1);
        serializer.collect_seq(rows.map(|(((key, _), group), &count)| Row::new(key, group, count)))
    }
}

params!(InsertParams [group] {
    /// Also reply with what a query for the keys gives straight afterwards
    #[serde(default, deserialize_with = "crate::options::fields::switch")]
    estimates: bool,
    /// Lets one Idempotency-Key serve any number of batches, numbered from 1
    sequence: Option<u64>,
    /// A cursor to move in the same step as the keys are counted
    cursor: Option<String>,
    /// Where that cursor must stand now [default: it must not exist yet]
    expected: Option<String>,
    /// That cursor's new position
    position: Option<String>,
});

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
    let batch = in_group(read_batch(body, decode_insert).await?, params.group()?)?;
    let echo = params.estimates.then(|| Echo::of(&call, &batch)).transpose()?;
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

params!(QueryParams [keys group period] {});
params!(QueryBatchParams [group period] {});

#[derive(Serialize, ToSchema)]
struct QueryReply<'a> {
    /// In the order in which they were asked for.
    #[schema(value_type = Vec<Row>)]
    keys: Rows<'a>,
    /// For a sketch with a time window.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schema(nullable = false)]
    interval: Option<Interval>,
}

async fn answer(call: Call, name: Name, batch: Batch, period: Period) -> Outcome {
    let echo = Echo::of(&call, &batch)?;
    let (estimates, interval) = call.execute(Query::new(name, batch, period)).await?;
    let encode = move |keys: Rows<'_>| reply::json(&QueryReply { keys, interval: interval.map(Into::into) });
    Ok(echo.reply(&call, estimates, encode).await)
}

/// Estimate how often a few keys occurred
#[utoipa::path(get, path = "/{name}/query", params(QueryParams),
    responses((status = 200, description = "A row for each key", body = QueryReply)))]
pub async fn query(Target { call, name, mut params, .. }: Target<QueryParams>) -> Outcome {
    let needs_key =
        || Failure::invalid("the query string", "it must have either key or key_base64, as in ?key=a&key=b");
    let keys = params.take_keys()?.ok_or_else(needs_key)?;
    answer(call, name, in_group(keys, params.group()?)?, params.period()).await
}

/// Estimate how often the keys of a batch occurred
#[utoipa::path(post, path = "/{name}/query", params(QueryBatchParams),
    request_body(description = "JSON, or text with a key on each line",
        content((QueryBody = "application/json"), (String = "text/plain"))),
    responses((status = 200, description = "A row for each key", body = QueryReply)))]
pub async fn query_batch(
    Target { call, name, params, .. }: Target<QueryBatchParams>,
    body: Upload,
) -> Outcome {
    answer(call, name, in_group(read_batch(body, decode_query).await?, params.group()?)?, params.period())
        .await
}

/// Take keys off the top lists, and erase their text from stored data. Their weight stays in the counters
#[utoipa::path(post, path = "/{name}/forget",
    request_body(description = "Up to 10,000 keys, in JSON or as text with a key on each line. A group without keys is forgotten whole",
        content((QueryBody = "application/json"), (String = "text/plain"))),
    responses((status = 200, description = "The keys are off the lists", body = Deleted)))]
pub async fn forget(Target { call, name, request_id, .. }: Target, body: Upload) -> Outcome {
    call.execute(ForgetKeys { name, keys: read_batch(body, decode_forget).await?, request_id }).await?;
    Ok(reply::json(&Deleted {}))
}
