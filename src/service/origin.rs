//! The connection that calls come from.

use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use super::connections::Seat;
use super::read_ahead::ReadAhead;
use crate::budget::Budget;
use crate::cluster::Tunnels;
use crate::error::Error;
use crate::tenancy::Shares;

/// One connection's messages may take this much, so that a tenant's callers do not starve each other either.
const MAX_MESSAGE_BYTES: u64 = 32 << 20;

pub struct Origin {
    pub seat: Seat,
    pub read_ahead: ReadAhead,
    /// How long the caller may take to finish a message that it has begun, or to read a reply.
    pub stall_timeout: Duration,
    /// Whether the caller is a server of another shard. Its calls are never forwarded again.
    pub is_peer: bool,
    pub(super) tunnels: Tunnels,
    pub(super) messages: Budget,
    is_claimed: AtomicBool,
}

impl Origin {
    pub fn new(seat: Seat, stall_timeout: Duration, is_peer: bool) -> Arc<Self> {
        let (read_ahead, tunnels, is_claimed) = Default::default();
        let messages = Budget::new(MAX_MESSAGE_BYTES);
        Arc::new(Self { seat, read_ahead, stall_timeout, is_peer, tunnels, messages, is_claimed })
    }

    /// A connection is charged to whoever makes its first call.
    pub(super) fn claim(&self, owner: &str, shares: &Shares) -> Result<(), Error> {
        if !self.is_claimed.load(Relaxed) {
            self.seat.claim(owner)?;
            self.read_ahead.charge_to(&shares.unread);
            self.is_claimed.store(true, Relaxed);
        }
        Ok(())
    }

    pub fn stalled(&self, task: &'static str) -> Error {
        Error::CallerStalled { timeout: self.stall_timeout, task }
    }
}
