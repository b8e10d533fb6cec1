//! Admission control: bounding the bytes that calls hold, in both directions.
//!
//! A call holds room for its longest message until it ends. A reply holds room until it has left for the socket. When
//! there is no room, a call is refused rather than queued. Waiting calls would use up their connection's window, and
//! so starve the calls that they wait for.

use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use parking_lot::Mutex;
use tokio::task::AbortHandle;
use tokio_util::sync::CancellationToken;

use crate::budget::{Budget, Permit};
use crate::cluster::Tunnels;
use crate::error::Error;
use crate::resource::MAX_MESSAGE_BYTES;

/// What the buffers of any call take. Shorter messages and replies are covered by it.
pub const CALL_BYTES: u64 = 16 << 10;
const MAX_SMALL_MESSAGE_BYTES: u64 = 128 << 10;
/// One connection's part of the bytes in flight, so that no one caller can take them all.
const MAX_CONNECTION_BYTES: u64 = 32 << 20;

/// The connection that calls come from.
pub struct Origin {
    /// Cancelling it closes the connection.
    pub hang_up: CancellationToken,
    /// How long the caller may take to finish a message that it has begun, or to read a reply.
    pub stall_timeout: Duration,
    /// Whether the caller is a server of another shard. Its calls are never forwarded again.
    pub(super) is_peer: bool,
    pub(super) tunnels: Tunnels,
    in_flight: Budget,
}

impl Origin {
    pub fn new(hang_up: CancellationToken, stall_timeout: Duration, is_peer: bool) -> Arc<Self> {
        let in_flight = Budget::new(MAX_CONNECTION_BYTES);
        Arc::new(Self { hang_up, stall_timeout, is_peer, tunnels: Tunnels::default(), in_flight })
    }

    pub fn stalled(&self, task: &'static str) -> Error {
        Error::CallerStalled { timeout: self.stall_timeout, task }
    }
}

#[derive(Clone, Copy)]
pub enum MessageClass {
    Small,
    /// It carries keys, or a piece of a file.
    Bulk,
}

/// Bytes that count against both the connection and the caller's share of the server.
type Room = [Permit; 2];

/// The room that one call holds.
pub struct Admission {
    pub origin: Arc<Origin>,
    share: Budget,
    /// The length of the longest message so far, and its room.
    held: Mutex<(u64, Option<Room>)>,
}

impl Admission {
    pub(super) fn new(origin: &Arc<Origin>, share: Budget) -> Result<Arc<Self>, Error> {
        let admission = Self { origin: origin.clone(), share, held: Mutex::default() };
        admission.admit_message(CALL_BYTES, MessageClass::Small)?;
        Ok(admission.into())
    }

    /// A front end calls this as soon as it knows a message's length, and before it buffers the message.
    pub fn admit_message(&self, len: u64, class: MessageClass) -> Result<(), Error> {
        let limit = match class {
            MessageClass::Small => MAX_SMALL_MESSAGE_BYTES,
            MessageClass::Bulk => MAX_MESSAGE_BYTES as u64,
        };
        if len > limit {
            return Err(Error::MessageTooLarge { len, limit });
        }
        let mut held = self.held.lock();
        if len > held.0 {
            held.1 = None;
            let of_connection = self
                .origin
                .in_flight
                .acquire(len)
                .ok_or(Error::Overloaded("bytes in flight on one connection"))?;
            let of_share = self.share.acquire(len).ok_or(Error::Overloaded("bytes in flight"))?;
            *held = (len, Some([of_connection, of_share]));
        }
        Ok(())
    }

    /// Returns the same bytes, which now hold room until they are dropped. If the caller leaves them unread for too
    /// long, its connection is closed, since nothing else would free them.
    pub fn track_reply(&self, data: Bytes) -> Bytes {
        let len = data.len() as u64;
        if len <= CALL_BYTES {
            return data;
        }
        let origin = self.origin.clone();
        let watchdog = tokio::spawn(async move {
            tokio::time::sleep(origin.stall_timeout).await;
            origin.hang_up.cancel();
        });
        let room = [self.origin.in_flight.overdraw(len), self.share.overdraw(len)];
        Bytes::from_owner(Unsent { data, watchdog: watchdog.abort_handle(), _room: room })
    }
}

struct Unsent {
    data: Bytes,
    watchdog: AbortHandle,
    _room: Room,
}

impl AsRef<[u8]> for Unsent {
    fn as_ref(&self) -> &[u8] {
        &self.data
    }
}

impl Drop for Unsent {
    fn drop(&mut self) {
        self.watchdog.abort();
    }
}
