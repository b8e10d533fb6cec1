//! Cutting a call's bytes into messages, each of which has room before it is buffered or inflated.
//!
//! tonic's decoder is not used, because it keeps the buffer of a stream's longest message until the stream ends. A gRPC
//! message begins with a five-byte prefix: a flag for compression, and the length.

use std::io::Read;
use std::sync::Arc;

use bytes::{Buf, Bytes};
use flate2::bufread::GzDecoder;
use futures_util::{StreamExt, stream};
use tokio::time::Instant;

use crate::error::{Code, Refusal};
use crate::frontend::frames::{Frames, next_data};
use crate::service::{Admission, Call, Incoming, MessageClass};

pub const PREFIX_BYTES: usize = 5;
/// Inflating a byte takes about as long as going through this many.
const INFLATING_COST: u64 = 16;
/// A message that is no longer than this, compressed or not, is inflated on the network's thread.
const MAX_INLINE_BYTES: u64 = 16 << 10;

pub struct Messages {
    frames: Frames,
    /// What is left of the last frame.
    rest: Bytes,
    admission: Arc<Admission>,
    class: MessageClass,
    /// Whether the caller has said that messages may be compressed.
    is_gzip: bool,
    /// Whose turn inflating takes. A call without a token has only short messages.
    call: Option<Call>,
}

fn malformed(reason: &str) -> Refusal {
    Refusal::plain(Code::Internal, reason)
}

fn cut_short() -> Refusal {
    malformed("the call ends in the middle of a message")
}

impl Messages {
    pub fn new(frames: Frames, admission: Arc<Admission>, is_gzip: bool, call: Option<Call>) -> Self {
        Self { frames, rest: Bytes::new(), admission, class: MessageClass::Small, is_gzip, call }
    }

    pub fn allow_bulk(&mut self) {
        self.class = MessageClass::Bulk;
    }

    /// The one message of a call that streams none.
    pub async fn only<M: prost::Message + Default>(mut self) -> Result<M, Refusal> {
        let message = self.next_bytes().await?.ok_or_else(|| malformed("the call has no message"))?;
        if !self.rest.is_empty() || self.next_frame(&mut None).await?.is_some() {
            return Err(malformed("this method takes one message, and the call has more"));
        }
        decode(message)
    }

    /// The room of the message before it is given back.
    pub async fn next<M: prost::Message + Default>(&mut self) -> Result<Option<M>, Refusal> {
        self.admission.release_message();
        self.next_bytes().await?.map(decode).transpose()
    }

    pub fn into_stream<M: prost::Message + Default + 'static>(self) -> Incoming<M> {
        stream::try_unfold(self, |mut messages| async {
            Ok(messages.next().await?.map(|message| (message, messages)))
        })
        .boxed()
    }

    /// The next message, inflated. It is not safe to drop this future and call again.
    pub async fn next_bytes(&mut self) -> Result<Option<Bytes>, Refusal> {
        if self.rest.is_empty() {
            // Even an empty rest would keep its frame's buffer while the stream is idle.
            self.rest = Bytes::new();
            let Some(frame) = next_data(&mut self.frames).await? else { return Ok(None) };
            self.rest = frame;
        }
        let mut prefix = self.take(PREFIX_BYTES).await?;
        let (flag, len) = (prefix.get_u8(), prefix.get_u32());
        drop(prefix);
        if flag > u8::from(self.is_gzip) {
            return Err(malformed("a message is marked as compressed, but not as its grpc-encoding says"));
        }
        self.class.check(len.into())?;
        self.admission.admit_message(len.into()).await?;
        let message = self.take(len as usize).await?;
        if flag == 0 { Ok(Some(message)) } else { Box::pin(self.inflate(message)).await.map(Some) }
    }

    async fn take(&mut self, len: usize) -> Result<Bytes, Refusal> {
        if len <= self.rest.len() {
            return Ok(self.rest.split_to(len));
        }
        Box::pin(self.gather(len)).await
    }

    async fn gather(&mut self, len: usize) -> Result<Bytes, Refusal> {
        let (mut gathered, mut deadline) = (Vec::with_capacity(len), None);
        loop {
            gathered.extend_from_slice(&self.rest.split_to(self.rest.len().min(len - gathered.len())));
            if gathered.len() == len {
                return Ok(gathered.into());
            }
            self.rest = Bytes::new();
            self.rest = self.next_frame(&mut deadline).await?.ok_or_else(cut_short)?;
        }
    }

    /// Waits for a frame that the caller owes. The deadline is set the first time that one has to be waited for.
    async fn next_frame(&mut self, deadline: &mut Option<Instant>) -> Result<Option<Bytes>, Refusal> {
        let origin = &self.admission.origin;
        tokio::select! {
            biased;
            frame = next_data(&mut self.frames) => frame,
            () = async { tokio::time::sleep_until(*deadline.get_or_insert_with(|| Instant::now() + origin.stall_timeout)).await } => {
                Err(origin.stalled("send a message").into())
            }
        }
    }

    /// A gzip stream ends with its inflated length. Room is made for that, and a stream that has more is refused.
    async fn inflate(&mut self, packed: Bytes) -> Result<Bytes, Refusal> {
        let not_gzip = || malformed("a compressed message is not valid gzip");
        let len = u64::from(u32::from_le_bytes(*packed.last_chunk().ok_or_else(not_gzip)?));
        self.class.check(len)?;
        let both = len + packed.len() as u64;
        self.admission.admit_message(both).await?;
        let inflating = move || {
            let (mut decoder, mut plain) = (GzDecoder::new(&packed[..]), vec![0; len as usize]);
            decoder.read_exact(&mut plain).ok()?;
            // Reading the end checks the checksum.
            (decoder.read(&mut [0]).ok()? == 0 && decoder.into_inner().is_empty()).then_some(plain)
        };
        let plain = match self.call.as_ref().filter(|_| both > MAX_INLINE_BYTES) {
            Some(call) => call.compute(both * INFLATING_COST, inflating).await,
            None => inflating(),
        };
        plain.map(Bytes::from).ok_or_else(not_gzip)
    }
}

fn decode<M: prost::Message + Default>(message: Bytes) -> Result<M, Refusal> {
    M::decode(message).map_err(|error| malformed(&error.to_string()))
}
