//! Room for a connection that buffers commands and replies itself, between its calls as well as during them.

use super::admission::MAX_WAIT_FOR_MESSAGE_ROOM;
use crate::budget::Permit;
use crate::error::Error;
use crate::tenancy::Shares;

/// What such a connection holds beyond what every connection is charged.
pub struct Buffers {
    input: Permit,
    output: Permit,
}

impl Buffers {
    pub(super) fn new(shares: &Shares) -> Self {
        Self { input: shares.requests.empty_permit(), output: shares.replies.empty_permit() }
    }

    /// Makes the room for input this much. A front end calls it before a buffer grows, and after one has shrunk.
    pub async fn hold_input(&mut self, bytes: u64) -> Result<(), Error> {
        if !self.input.grow_to(bytes) {
            let (share, more) = (self.input.budget().clone(), bytes - self.input.amount());
            let room = tokio::time::timeout(MAX_WAIT_FOR_MESSAGE_ROOM, share.acquire_when_free(more)).await;
            // A wait for more than the share can ever give ends with less.
            let room = room.ok().filter(|room| room.amount() == more);
            let _until_counted = room.ok_or(Error::Overloaded("calls and their messages"))?;
            self.input.resize(bytes);
        }
        self.input.resize(bytes);
        Ok(())
    }

    /// Adds to the room for input, for a buffer that only adds speed. It takes no room that others may soon need.
    pub fn try_hold_more_input(&mut self, bytes: u64) -> bool {
        self.input.budget().has_room(2 * bytes) && self.input.grow_to(self.input.amount() + bytes)
    }

    /// Counts the replies that are unsent, and says whether the tenant has room for as much again.
    pub fn hold_output(&mut self, bytes: u64) -> bool {
        self.output.resize(bytes);
        self.output.budget().has_room(bytes)
    }
}
