//! Bounding what a connection has read from its socket that none of its calls has taken yet.
//!
//! HTTP/2 lets a caller send a whole window ahead, and thousands of full windows would not fit in memory. So beyond a
//! small allowance, bytes are read from a socket only if the tenant has room for them. Otherwise they wait in the
//! kernel, and TCP slows the caller down.
//!
//! Only the bytes of messages are seen again when a call takes them. Headers, and what was sent to a call that has
//! ended, are written off whenever no call is behind with its reading.

use std::pin::Pin;
use std::task::{Context, Poll, Waker};
use std::time::Duration;

use parking_lot::Mutex;
use tokio::time::Sleep;

use crate::budget::{Budget, Permit};

/// What a caller may send that no call has taken yet. The protocol itself holds it to that.
pub const WINDOW_BYTES: u32 = 2 << 20;
/// This much is part of what every connection is charged.
const FREE_BYTES: u64 = 16 << 10;
/// After reading this much, a connection lets its calls and other connections have the thread.
const MAX_BURST_BYTES: u64 = 512 << 10;
const RETRY_DELAY: Duration = Duration::from_millis(20);

#[derive(Default)]
pub struct ReadAhead(Mutex<State>);

#[derive(Default)]
struct State {
    /// The calls for which bytes may be waiting.
    behind: u32,
    unread: u64,
    /// For what is unread beyond the allowance. A stranger has none.
    room: Option<Permit>,
    /// What has been read since the connection last gave up the thread.
    burst: u64,
    has_yielded: bool,
    /// The connection's task, if it has bytes to write off or waits for room.
    waker: Option<Waker>,
    retry: Option<Pin<Box<Sleep>>>,
}

impl State {
    fn free_spare_room(&mut self) {
        let needed = self.unread.saturating_sub(FREE_BYTES);
        if let Some(room) = self.room.as_mut().filter(|room| room.amount() > needed) {
            room.resize(needed);
        }
    }

    /// Has the connection polled again as soon as no call is behind.
    fn yield_thread(&mut self, context: &Context<'_>) {
        self.has_yielded = true;
        match self.behind {
            0 => context.waker().wake_by_ref(),
            _ => self.waker = Some(context.waker().clone()),
        }
    }
}

impl ReadAhead {
    pub(super) fn charge_to(&self, share: &Budget) {
        self.0.lock().room = Some(share.empty_permit());
    }

    /// How many bytes may be read now, up to `wanted`. The read's outcome must then be given to [`ReadAhead::note`].
    pub fn poll_allowance(&self, context: &mut Context<'_>, wanted: usize) -> Poll<usize> {
        let state = &mut *self.0.lock();
        if std::mem::take(&mut state.has_yielded) {
            (state.burst, state.retry) = (0, None);
            // The calls have had the thread since the last read, so all that was for them has been taken.
            if state.behind == 0 {
                state.unread = 0;
            }
            state.free_spare_room();
        }
        if state.burst >= MAX_BURST_BYTES {
            state.has_yielded = true;
            context.waker().wake_by_ref();
            return Poll::Pending;
        }
        let needed = (state.unread + wanted as u64).min(WINDOW_BYTES.into()).saturating_sub(FREE_BYTES);
        if needed == 0 || state.room.as_mut().is_some_and(|room| room.grow_to(needed)) {
            return Poll::Ready(wanted);
        }
        let covered = FREE_BYTES + state.room.as_ref().map_or(0, Permit::amount);
        if covered > state.unread {
            return Poll::Ready(wanted.min((covered - state.unread) as usize));
        }
        state.yield_thread(context);
        // The tenant's other connections may free room first.
        let _ = state.retry.insert(Box::pin(tokio::time::sleep(RETRY_DELAY))).as_mut().poll(context);
        Poll::Pending
    }

    /// `read` is absent if the socket had nothing.
    pub fn note(&self, context: &Context<'_>, read: Option<usize>) {
        let state = &mut *self.0.lock();
        match read {
            Some(bytes) => {
                state.unread = (state.unread + bytes as u64).min(WINDOW_BYTES.into());
                state.burst += bytes as u64;
            }
            None if state.unread > FREE_BYTES => state.yield_thread(context),
            None => state.has_yielded = true,
        }
        state.free_spare_room();
    }

    /// A call is behind from its start, and from each piece that it takes, until it finds no more to take.
    pub fn fall_behind(&self) {
        self.0.lock().behind += 1;
    }

    pub fn catch_up(&self) {
        let mut state = self.0.lock();
        state.behind -= 1;
        if state.behind == 0
            && let Some(waker) = state.waker.take()
        {
            waker.wake();
        }
    }

    /// A call has taken these bytes.
    pub fn take(&self, bytes: usize) {
        let mut state = self.0.lock();
        state.unread = state.unread.saturating_sub(bytes as u64);
        state.free_spare_room();
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Reads from a socket that always has more, for a number of turns of the thread.
    fn read_greedily(ahead: &ReadAhead, turns: usize) -> u64 {
        let (mut context, mut total) = (Context::from_waker(Waker::noop()), 0);
        for _ in 0..turns {
            while let Poll::Ready(allowed) = ahead.poll_allowance(&mut context, 8 << 10) {
                ahead.note(&context, Some(allowed));
                total += allowed as u64;
            }
        }
        total
    }

    #[tokio::test]
    async fn a_connection_whose_call_is_behind_reads_only_what_its_tenant_has_room_for() {
        let (ahead, share) = (ReadAhead::default(), Budget::new(96 << 10));
        ahead.fall_behind();
        assert_eq!(read_greedily(&ahead, 5), FREE_BYTES);
        ahead.charge_to(&share);
        assert_eq!((read_greedily(&ahead, 5), share.free()), (96 << 10, 0));
        ahead.take(40 << 10);
        assert_eq!((share.free(), read_greedily(&ahead, 5)), (40 << 10, 40 << 10));

        ahead.catch_up();
        let mut context = Context::from_waker(Waker::noop());
        assert_eq!(ahead.poll_allowance(&mut context, 1), Poll::Ready(1));
        assert_eq!(share.used(), 0);
    }
}
