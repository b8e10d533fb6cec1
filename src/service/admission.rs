//! Admission control: the room that a call holds for itself, for its message and for its replies.
//!
//! A message has room from before its first byte is buffered until the call is done with it, so an idle stream holds
//! none. A reply has room from before it is made until it has left for the socket.

use std::sync::{Arc, OnceLock};
use std::time::Duration;

use bytes::Bytes;
use futures_util::future::{Either, select};
use parking_lot::Mutex;
use tokio_util::task::AbortOnDropHandle;

use super::origin::Origin;
use crate::budget::{Budget, Permit};
use crate::error::Error;
use crate::resource::MAX_MESSAGE_BYTES;

/// What any call is charged. It covers the call's state, a short message, and short replies that are unsent.
pub const CALL_BYTES: u64 = 16 << 10;
const FREE_MESSAGE_BYTES: u64 = 4 << 10;
const FREE_REPLY_BYTES: u64 = 8 << 10;
const MAX_SMALL_MESSAGE_BYTES: u64 = 128 << 10;
pub const MAX_WAIT_FOR_MESSAGE_ROOM: Duration = Duration::from_secs(2);

#[derive(Clone, Copy)]
pub enum MessageClass {
    Small,
    /// It carries keys, or a piece of a file.
    Bulk,
}

impl MessageClass {
    pub fn check(self, len: u64) -> Result<(), Error> {
        let limit = match self {
            MessageClass::Small => MAX_SMALL_MESSAGE_BYTES,
            MessageClass::Bulk => MAX_MESSAGE_BYTES as u64,
        };
        if len > limit { Err(Error::MessageTooLarge { len, limit }) } else { Ok(()) }
    }
}

/// The room that one call holds.
pub struct Admission {
    pub origin: Arc<Origin>,
    /// Its budget is the share that messages are charged to.
    call: Permit,
    replies: Budget,
    /// For short replies, which so never wait for the tenant's long ones.
    free_replies: Budget,
    /// A factor and an addend, which turn what the service reckons for a reply into what its front end makes of it.
    widening: OnceLock<(u64, u64)>,
    held: Mutex<Held>,
}

#[derive(Default)]
struct Held {
    /// Room for the current message, on the connection and in the share.
    message: Option<[Permit; 2]>,
    keeps_longest_message: bool,
    /// Room for a single call's reply, until that is encoded.
    reply: Option<Permit>,
}

impl Admission {
    pub(super) fn new(origin: &Arc<Origin>, requests: &Budget, replies: &Budget) -> Result<Arc<Self>, Error> {
        let call = requests.acquire(CALL_BYTES).ok_or(Error::Overloaded("calls and their messages"))?;
        origin.seat.begin_call();
        let (replies, free_replies) = (replies.clone(), Budget::new(FREE_REPLY_BYTES));
        let (widening, held) = Default::default();
        Ok(Arc::new(Self { origin: origin.clone(), call, replies, free_replies, widening, held }))
    }

    /// Makes room for the current message to take this much. A front end calls it before it buffers the message.
    pub async fn admit_message(&self, bytes: u64) -> Result<(), Error> {
        if bytes <= FREE_MESSAGE_BYTES || bytes <= self.message_room() {
            return Ok(());
        }
        self.held.lock().message = None;
        let (share, is_alone) = (self.call.budget(), self.origin.messages.used() == 0);
        let on_connection =
            self.origin.messages.acquire(bytes).ok_or(Error::Overloaded("messages on one connection"))?;
        let mut in_share = share.acquire(bytes);
        // Beside other messages it must not wait, as it would use up the connection's window, which they need to end.
        if in_share.is_none() && is_alone {
            in_share =
                Box::pin(tokio::time::timeout(MAX_WAIT_FOR_MESSAGE_ROOM, share.acquire_when_free(bytes)))
                    .await
                    .ok();
        }
        self.held.lock().message =
            Some([on_connection, in_share.ok_or(Error::Overloaded("calls and their messages"))?]);
        Ok(())
    }

    /// Like [`Admission::admit_message`], for a message of unknown length. It cannot wait, since a part is buffered.
    pub fn grow_message(&self, bytes: u64) -> Result<(), Error> {
        if bytes <= FREE_MESSAGE_BYTES {
            return Ok(());
        }
        let empty = || [&self.origin.messages, self.call.budget()].map(Budget::empty_permit);
        let has_room =
            self.held.lock().message.get_or_insert_with(empty).iter_mut().all(|room| room.grow_to(bytes));
        has_room.then_some(()).ok_or(Error::Overloaded("calls and their messages"))
    }

    fn message_room(&self) -> u64 {
        self.held.lock().message.as_ref().map_or(0, |[room, _]| room.amount())
    }

    /// Counts what the current message takes now that it is decoded, if that is more.
    pub(super) fn count_decoded(&self, bytes: usize) {
        let bytes = bytes as u64;
        if bytes > FREE_MESSAGE_BYTES && bytes > self.message_room() {
            self.held.lock().message =
                Some([&self.origin.messages, self.call.budget()].map(|budget| budget.overdraw(bytes)));
        }
    }

    /// A front end calls this when the call is done with its message, or asks for the next.
    pub fn release_message(&self) {
        let mut held = self.held.lock();
        if !held.keeps_longest_message {
            held.message = None;
        }
    }

    /// For a stream that is forwarded. Its encoder keeps a buffer of the longest message's size.
    pub(super) fn keep_longest_message(&self) {
        self.held.lock().keeps_longest_message = true;
    }

    /// A front end whose replies are longer than protobuf's calls this once, before it executes the request. Each
    /// reply then gets `factor` times the room, and `extra` bytes more.
    pub fn widen_replies(&self, factor: u64, extra: u64) {
        let _ = self.widening.set((factor, extra));
    }

    fn widened(&self, bytes: u64) -> u64 {
        self.widening.get().map_or(bytes, |(factor, extra)| bytes * factor + extra)
    }

    /// Waits for room for a reply of up to this size.
    pub(super) async fn reserve_reply(&self, bytes: u64) -> Result<Permit, Error> {
        let bytes = self.widened(bytes);
        if let Some(room) = self.free_replies.acquire(bytes).or_else(|| self.replies.acquire(bytes)) {
            return Ok(room);
        }
        let [own, shared] =
            [&self.free_replies, &self.replies].map(|budget| Box::pin(budget.acquire_when_free(bytes)));
        // By then the callers who leave replies unread have been cut off.
        match Box::pin(tokio::time::timeout(2 * self.origin.stall_timeout, select(own, shared))).await {
            Ok(Either::Left((room, _)) | Either::Right((room, _))) => Ok(room),
            Err(_) => Err(Error::Overloaded("unread replies")),
        }
    }

    /// Like [`Admission::reserve_reply`], for the one reply of a call. The room is kept until that is tracked.
    pub(super) async fn reserve_only_reply(&self, bytes: u64) -> Result<(), Error> {
        if self.widened(bytes) > FREE_REPLY_BYTES {
            let room = self.reserve_reply(bytes).await?;
            self.held.lock().reply = Some(room);
        }
        Ok(())
    }

    /// Returns the same bytes, which hold room in place of `reserved` until they are dropped. If the caller leaves long
    /// ones unread for too long, its connection is closed, since nothing else would free them.
    pub fn track_reply(self: &Arc<Self>, data: Bytes, reserved: Vec<Permit>) -> Bytes {
        let len = data.len() as u64;
        // A long reply is charged before its reservation ends. Otherwise a waiting call could take the same room in between.
        let shared_room = (len > FREE_REPLY_BYTES).then(|| self.replies.overdraw(len));
        drop((reserved, self.held.lock().reply.take()));
        let room = shared_room
            .or_else(|| self.free_replies.acquire(len))
            .unwrap_or_else(|| self.replies.overdraw(len));
        let watchdog = (len > CALL_BYTES).then(|| {
            let origin = self.origin.clone();
            AbortOnDropHandle::new(tokio::spawn(async move {
                tokio::time::sleep(origin.stall_timeout).await;
                origin.seat.hang_up().cancel();
            }))
        });
        Bytes::from_owner(Unsent { data, _room: room, _watchdog: watchdog, _call: self.clone() })
    }
}

impl Drop for Admission {
    fn drop(&mut self) {
        self.origin.seat.end_call();
    }
}

struct Unsent {
    data: Bytes,
    _room: Permit,
    _watchdog: Option<AbortOnDropHandle<()>>,
    _call: Arc<Admission>,
}

impl AsRef<[u8]> for Unsent {
    fn as_ref(&self) -> &[u8] {
        &self.data
    }
}
