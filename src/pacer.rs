//! Sharing a disk, or JetStream, between bulk writes and the small writes that callers wait for.
//!
//! Neither has priorities, so a small write waits for whatever bulk is ahead of it. While small writes are about, bulk
//! therefore goes in short steps, one at a time, with a rest after each. Most small writes then find the way free.

use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;
use std::time::{Duration, Instant};

use parking_lot::Mutex;

/// Each small write slows bulk for this many milliseconds more, up to a limit. So a stray one slows it only briefly.
const MILLIS_PER_WRITE: u64 = 100;
const MAX_MILLIS_AHEAD: u64 = 500;
/// A rest is this many times as long as its step took.
const REST_FACTOR: u32 = 2;
const MAX_REST: Duration = Duration::from_millis(50);
/// A transfer stops resting after this long, since JetStream gives up on an entry that takes too long.
const MAX_PACED_TIME: Duration = Duration::from_secs(60);
const SHORT_STEP_BYTES: usize = 256 << 10;
const LONG_STEP_BYTES: usize = 4 << 20;

pub struct Pacer {
    epoch: Instant,
    /// Until when small writes are expected, in milliseconds since the epoch.
    busy_until: AtomicU64,
    /// Held for a step and its rest.
    stepping: Mutex<()>,
}

impl Default for Pacer {
    fn default() -> Self {
        Self { epoch: Instant::now(), busy_until: 0.into(), stepping: Mutex::default() }
    }
}

impl Pacer {
    pub fn note_small_write(&self) {
        let now = self.now();
        let until = self.busy_until.load(Relaxed).max(now) + MILLIS_PER_WRITE;
        self.busy_until.store(until.min(now + MAX_MILLIS_AHEAD), Relaxed);
    }

    fn now(&self) -> u64 {
        self.epoch.elapsed().as_millis() as u64
    }

    /// Whether bulk that began at this time must go in short steps now.
    fn is_paced(&self, began: Instant) -> bool {
        self.now() < self.busy_until.load(Relaxed) && began.elapsed() < MAX_PACED_TIME
    }

    /// Takes one short step of a transfer that began at this time, and rests after it if small writes are about.
    pub fn step<T>(&self, began: Instant, write: impl FnOnce() -> T) -> T {
        if !self.is_paced(began) {
            return write();
        }
        let (stepping, step_began) = (self.stepping.lock(), Instant::now());
        let written = write();
        std::thread::sleep((REST_FACTOR * step_began.elapsed()).min(MAX_REST));
        parking_lot::MutexGuard::unlock_fair(stepping);
        written
    }

    /// Gives `write` the chunks in steps. It must return only once its step has left the disk or the network.
    pub fn write_all<T: AsRef<[u8]>, E>(
        &self,
        chunks: impl Iterator<Item = T>,
        mut write: impl FnMut(Vec<T>) -> Result<(), E>,
    ) -> Result<(), E> {
        let (mut chunks, began) = (chunks.peekable(), Instant::now());
        while chunks.peek().is_some() {
            let (most, mut bytes) =
                (if self.is_paced(began) { SHORT_STEP_BYTES } else { LONG_STEP_BYTES }, 0);
            let mut step = Vec::new();
            while let Some(chunk) = chunks.next_if(|_| bytes < most) {
                bytes += chunk.as_ref().len();
                step.push(chunk);
            }
            // Less than a step is itself a small write, and waits for no rest.
            if bytes >= most { self.step(began, || write(step)) } else { write(step) }?;
        }
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn steps_are_short_only_beside_small_writes() {
        let pacer = Pacer::default();
        let steps = || {
            let mut steps = Vec::new();
            let chunks = std::iter::repeat_n([0; 64 << 10].as_slice(), 66);
            let write = |step: Vec<_>| {
                steps.push(step.len());
                Ok::<_, ()>(())
            };
            pacer.write_all(chunks, write).unwrap();
            steps
        };
        assert_eq!(steps(), [64, 2]);
        pacer.busy_until.store(u64::MAX, Relaxed);
        assert_eq!(steps(), [[4; 16].as_slice(), &[2]].concat());
    }
}
