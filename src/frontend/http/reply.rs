//! Encoding replies.

use axum::response::{IntoResponse, Response};
use http::{HeaderValue, header};
use serde::Serialize;

use crate::json;
use crate::service::Call;
use crate::sketch::Top;

/// How many times its bytes a key can take as text, escaped and in base64. The numbers of a row grow by less.
pub const MAX_GROWTH: u64 = 7;
/// How many times longer the numbers of a row are in JSON than the service reckons.
pub const NUMBERS_GROWTH: u64 = 4;
/// About what a row takes beside its key.
pub const ROW_BYTES: usize = 64;
/// Reading or writing a byte of JSON takes about as long as going through this many.
const TEXT_COST: u64 = 16;
/// Work on this much text takes a fifth of a millisecond, and is done on the network's thread.
const MAX_INLINE_BYTES: usize = 64 << 10;

pub fn json_line(value: &impl Serialize) -> Vec<u8> {
    let mut line = Vec::new();
    json::write_line(&mut line, value).expect("these types have only text as the names of fields");
    // A reply is charged by its length.
    line.shrink_to_fit();
    line
}

pub fn json(value: &impl Serialize) -> Response {
    ([(header::CONTENT_TYPE, HeaderValue::from_static("application/json"))], json_line(value)).into_response()
}

/// Reads or writes about this much text. If it is long, that happens on another thread, in the tenant's turn.
pub async fn work_on_text<T: Send + 'static>(
    call: &Call,
    bytes: usize,
    work: impl FnOnce() -> T + Send + 'static,
) -> T {
    if bytes <= MAX_INLINE_BYTES {
        work()
    } else {
        Box::pin(call.compute(bytes as u64 * TEXT_COST, work)).await
    }
}

/// Writes a top list as text.
pub async fn encode_top<T: Send + 'static>(
    call: &Call,
    top: Top,
    encode: impl FnOnce(&Top) -> T + Send + 'static,
) -> T {
    let rows = top.keys.iter().map(|row| row.key.len() + row.group.as_ref().map_or(0, Vec::len));
    let bytes =
        rows.chain(top.groups.iter().map(|group| group.name.len())).map(|text| ROW_BYTES + text).sum();
    work_on_text(call, bytes, move || encode(&top)).await
}

/// An empty object.
#[derive(Serialize, utoipa::ToSchema)]
pub struct Deleted {}
