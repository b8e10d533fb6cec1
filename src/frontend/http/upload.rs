//! The body of a request: making room for it, inflating it, and reading it as JSON.

use std::io::Write;

use axum::body::Body;
use axum::extract::{FromRequest, Request};
use bytes::{Buf, Bytes};
use flate2::write::MultiGzDecoder;
use futures_util::{StreamExt, stream};
use http::{HeaderMap, HeaderName, header};
use http_body::Body as _;
use serde::de::DeserializeOwned;

use super::failure::{Failure, Outcome};
use super::reply::work_on_text;
use super::request::call_of;
use crate::error::Refusal;
use crate::frontend::frames::next_data;
use crate::service::{Call, Incoming, MessageClass};
use crate::wire::Invalid;

/// Other connections get the thread whenever this much has been inflated.
const PIECE_BYTES: usize = 64 << 10;
/// An inflater's state, with one piece.
const INFLATER_BYTES: u64 = 256 << 10;
const GZIP_MAGIC: &[u8] = b"\x1f\x8b\x08";
/// Programs on Windows begin UTF-8 with it.
const BYTE_ORDER_MARK: &[u8] = b"\xef\xbb\xbf";

/// What the header `Content-Type` says.
#[derive(Clone, Copy, PartialEq)]
pub enum Media {
    Json,
    Text,
    /// There is no such header, or it is what curl sends unless told otherwise.
    Unstated,
    Other,
}

pub struct Upload {
    call: Call,
    body: Body,
    pub media: Media,
    is_gzip: bool,
    inflater: Option<Box<MultiGzDecoder<Vec<u8>>>>,
    /// What has been received and not yet inflated.
    packed: Bytes,
    /// The bytes received so far, before inflating.
    received: u64,
}

impl FromRequest<()> for Upload {
    type Rejection = Failure;

    async fn from_request(request: Request, (): &()) -> Outcome<Self> {
        let (head, body) = request.into_parts();
        let media = match first_word(&head.headers, header::CONTENT_TYPE).as_str() {
            "application/json" | "application/merge-patch+json" => Media::Json,
            "text/plain" => Media::Text,
            "" | "application/x-www-form-urlencoded" => Media::Unstated,
            _ => Media::Other,
        };
        let is_gzip = match first_word(&head.headers, header::CONTENT_ENCODING).as_str() {
            "" | "identity" => false,
            "gzip" | "x-gzip" => true,
            _ => return Err(Failure::unsupported("Content-Encoding", "this server takes only gzip")),
        };
        let call = call_of(&head.extensions)?;
        Ok(Self { call, body, media, is_gzip, inflater: None, packed: Bytes::new(), received: 0 })
    }
}

/// A header's value in lower case, without its parameters.
fn first_word(headers: &HeaderMap, name: HeaderName) -> String {
    let value = String::from_utf8_lossy(headers.get(name).map_or(b"", |value| value.as_bytes()));
    value.split(';').next().unwrap_or_default().trim().to_ascii_lowercase()
}

fn not_gzip<E>(_: E) -> Refusal {
    Invalid::new("the body", "it is not whole and valid gzip, as Content-Encoding says").into()
}

impl Upload {
    /// Makes room for this much, and for an inflater if one is needed. Returns the room for the inflater.
    async fn open(&mut self, bytes: u64) -> Outcome<u64> {
        let for_inflater = if self.is_gzip { INFLATER_BYTES } else { 0 };
        self.call.admission().admit_message(bytes + for_inflater).await?;
        self.inflater = self.is_gzip.then(|| MultiGzDecoder::new(Vec::new()).into());
        Ok(for_inflater)
    }

    async fn receive(&mut self) -> Result<Option<Bytes>, Refusal> {
        let data = next_data(&mut self.body).await?;
        self.received += data.as_ref().map_or(0, |data| data.len() as u64);
        Ok(data)
    }

    /// Some inflated bytes, which may be none at all, or `None` at the end.
    async fn next_piece(&mut self) -> Result<Option<Bytes>, Refusal> {
        let Some(mut inflater) = self.inflater.take() else {
            return if self.is_gzip { Ok(None) } else { self.receive().await };
        };
        tokio::task::yield_now().await;
        if self.packed.is_empty() {
            match self.receive().await? {
                Some(packed) => self.packed = packed,
                None => return Ok(Some(inflater.finish().map_err(not_gzip)?.into())),
            }
        }
        // One write inflates at most 32 KiB.
        while !self.packed.is_empty() && inflater.get_ref().len() < PIECE_BYTES {
            match inflater.write(&self.packed).map_err(not_gzip)? {
                0 => return Err(not_gzip(())),
                taken => self.packed.advance(taken),
            }
        }
        Ok(Some(std::mem::take(self.inflater.insert(inflater).get_mut()).into()))
    }

    /// For a body of any length.
    pub async fn pieces(mut self) -> Outcome<Incoming<Bytes>> {
        self.open(0).await?;
        let next = async |mut upload: Self| Ok(upload.next_piece().await?.map(|piece| (piece, upload)));
        Ok(stream::try_unfold(self, next).boxed())
    }

    /// Its room is twice its length, which also covers what is decoded from it.
    async fn gather(&mut self, class: MessageClass) -> Outcome<Vec<u8>> {
        let announced = self.body.size_hint().lower();
        class.check(announced)?;
        let for_inflater = self.open(2 * announced).await?;
        let mut whole = Vec::with_capacity(announced as usize);
        while let Some(piece) = self.next_piece().await? {
            let len = (whole.len() + piece.len()) as u64;
            class.check(len.max(self.received))?;
            self.call.admission().grow_message(2 * len + for_inflater)?;
            whole.extend_from_slice(&piece);
        }
        Ok(whole)
    }

    /// Reads the whole body as text, and gives it to `decode`.
    pub async fn decode<T: Send + 'static>(
        mut self,
        class: MessageClass,
        decode: impl FnOnce(&[u8]) -> Outcome<T> + Send + 'static,
    ) -> Outcome<T> {
        let origin = self.call.admission().origin.clone();
        let gathering = tokio::time::timeout(origin.stall_timeout, self.gather(class));
        let whole = gathering.await.map_err(|_| origin.stalled("send the body"))??;
        if whole.starts_with(GZIP_MAGIC) {
            return Err(Failure::unsupported(
                "the body",
                "it is gzip; add the header `Content-Encoding: gzip`",
            ));
        }
        let len = whole.len();
        work_on_text(&self.call, len, move || decode(whole.strip_prefix(BYTE_ORDER_MARK).unwrap_or(&whole)))
            .await
    }

    /// For a route that takes only JSON. An empty body is an empty object.
    pub async fn json<T: DeserializeOwned + Send + 'static>(self, class: MessageClass) -> Outcome<T> {
        if self.media == Media::Other {
            return Err(Failure::unsupported("Content-Type", "this route takes application/json"));
        }
        self.decode(class, |text| parse_json(if text.trim_ascii().is_empty() { b"{}" } else { text })).await
    }
}

pub fn begins_object(text: &[u8]) -> bool {
    text.trim_ascii_start().starts_with(b"{")
}

pub fn parse_json<T: DeserializeOwned>(text: &[u8]) -> Outcome<T> {
    if !begins_object(text) {
        return Err(Failure::invalid("the body", "it must be a JSON object, in UTF-8"));
    }
    serde_json::from_slice(text).map_err(|error| {
        // Keeping track of the path is slow, so it is done only to say where the fault is.
        let located =
            serde_path_to_error::deserialize::<_, T>(&mut serde_json::Deserializer::from_slice(text));
        Failure::invalid(
            "the body",
            located.map_or_else(|located| located.to_string(), |_| error.to_string()),
        )
    })
}
