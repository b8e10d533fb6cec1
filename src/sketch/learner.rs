//! `lcms` with a time window: it learns from its own stream which keys recur, and counts those exactly.
//!
//! The same keys come back in pane after pane. A learned key's identity is stored once, and it then needs one small counter
//! in each pane instead of three shared ones. It also leaves the shared counters to the rare keys, which read less noise.
//!
//! The panes themselves are the training data. A key without a bucket that reads high in many of them becomes a
//! [candidate](candidates). Whenever a pane begins, a [review] gives [buckets] to the keys that are [worth] one, takes them
//! from the others, and leaves the rest of the memory to the new pane's [shared] counters.
//!
//! A bucket covers the panes since it was given, and is written back to the shared counters when it is taken. So no query
//! needs to know why a key has a bucket, and nothing that is learned, or that a model says, can make a count too low.

mod advice;
mod bits;
mod buckets;
mod candidates;
mod id;
mod insert;
mod merge;
mod review;
mod row;
mod shared;
mod split;
mod stored;
mod turn;
mod worth;

use super::kinds::compact::Counters;
use super::parts::kernel::Cpu;
use super::parts::{Columns, Contents, Dimensions, Estimate, Words};
use advice::Advice;
pub(super) use advice::routes;
use buckets::{Bucket, Buckets};
use candidates::Candidates;
use id::Id;
pub(super) use merge::{Merge, Side};
use row::{Reader, Reading};
use shared::Shared;
use split::Room;

/// The rows of shared counters in each pane.
pub(super) const DEPTH: u32 = Shared::DEPTH as u32;
/// What a learner takes before it has learned anything, with the name of a model.
pub(super) const FIXED_BYTES: u64 = 768;

/// What a time window has learned from its stream, as of its last finished pane.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
#[non_exhaustive]
pub struct Learning {
    /// How many keys have buckets, in which they are counted exactly.
    pub keys: u64,
    /// The share of the last finished pane's weight that went to such keys, from 0 to 1.
    pub weight_share: f64,
    /// The memory that the buckets take.
    pub bytes: u64,
    /// By how much that share has fallen below what it usually is, from 0 to 1.
    pub drift: f64,
}

#[derive(Clone)]
pub(super) struct Learner {
    seed: u64,
    /// They give the bounds, and decide which keys are listed.
    counters: Counters,
    room: Room,
    buckets: Buckets,
    candidates: Candidates,
    advice: Advice,
    /// The words in a row of the next pane to begin.
    next_width: u32,
    progress: turn::Progress,
}

/// A key, and its bucket if it has one.
#[derive(Clone, Copy)]
pub(super) struct Found {
    id: Id,
    bucket: Option<(Bucket, Reader)>,
}

impl Learner {
    pub fn new(dimensions: Dimensions, list_bytes: u32) -> Box<Self> {
        Box::new(Self {
            seed: dimensions.seed,
            counters: Counters::new(dimensions),
            room: Room { full_width: dimensions.width, list_bytes },
            buckets: Buckets::default(),
            candidates: Candidates::unscreened(0),
            advice: Advice::untried(),
            next_width: dimensions.width,
            progress: turn::Progress::default(),
        })
    }

    pub fn learning(&self) -> Learning {
        let turn::Progress { weight_share, usual_share, .. } = self.progress;
        let (keys, bytes) = (self.buckets.len() as u64, self.buckets.bytes());
        Learning {
            keys,
            bytes,
            weight_share: weight_share.into(),
            drift: (usual_share - weight_share).max(0.0).into(),
        }
    }

    /// What the buckets and the candidates take.
    fn bytes(&self) -> u64 {
        self.buckets.bytes() + self.candidates.bytes()
    }

    /// The most that the archive of top lists may take now.
    pub fn list_room(&self, panes: &[Contents]) -> u64 {
        self.room.spare_bytes(panes, self.bytes()).unwrap_or(0).min(self.room.list_bytes.into())
    }

    #[inline(always)]
    fn find(&self, id: Id) -> Found {
        Found { id, bucket: self.buckets.find(id).map(|bucket| (bucket, self.buckets.reader(bucket))) }
    }

    /// What a key reads in the pane at `index`, unless that pane's key table has it.
    #[inline(always)]
    fn read(&self, cpu: Cpu, words: &Words, index: usize, key: &mut Found) -> Reading {
        let place = self.buckets.place(index);
        let Some((bucket, reader)) = key.bucket.as_mut().filter(|(_, reader)| place.rank < reader.covered)
        else {
            return Reading {
                count: Shared::find(cpu, words, key.id).count(),
                certain: 0,
                is_covered: false,
            };
        };
        let held = self.buckets.count(*bucket, reader, place.rank);
        let certain = if place.rank < reader.exact { held } else { 0 };
        let has_spilled = place.has_spills && self.buckets.open(*bucket).1;
        let count = if has_spilled { held.max(Shared::find(cpu, words, key.id).count()) } else { held };
        Reading { count, certain, is_covered: true }
    }

    /// Forgets how far the model is trusted, since another takes its place.
    pub fn change_model(&mut self) {
        self.advice = Advice::distrusted();
    }

    pub fn clear_pane(&mut self, index: usize) {
        self.buckets.unrank(index);
    }

    /// Looks keys up once for all panes.
    pub fn find_all(&self, hashes: &[u64]) -> Vec<Found> {
        let mut found = Vec::with_capacity(hashes.len());
        Cpu::best().run(
            #[inline(always)]
            |_| {
                for &hash in hashes {
                    found.push(self.find(Id::of(hash)));
                }
            },
        );
        found
    }

    /// The estimates of at most one chunk of keys in the pane at `index`, without their bounds.
    pub fn read_all(
        &self,
        pane: &Contents,
        index: usize,
        hashes: &[u64],
        found: &mut [Found],
        counts: &mut [i64],
    ) {
        Cpu::best().run(
            #[inline(always)]
            |cpu| {
                for ((&hash, key), count) in hashes.iter().zip(found).zip(counts) {
                    *count = match pane.table.find(hash) {
                        Some(slot) => pane.table.count(slot),
                        None => self.read(cpu, &pane.words, index, key).count,
                    };
                }
            },
        );
    }

    /// Appends the estimates of at most one chunk of keys in the pane at `index`.
    pub fn answer(
        &self,
        pane: &Contents,
        index: usize,
        hashes: &[u64],
        found: &mut [Found],
        out: &mut Columns,
    ) {
        let too_high = self.counters.noise(pane).too_high;
        Cpu::best().run(
            #[inline(always)]
            |cpu| {
                for (&hash, key) in hashes.iter().zip(found) {
                    let (count, lower) = match pane.table.find(hash) {
                        Some(slot) => {
                            let count = pane.table.count(slot);
                            (count, self.counters.listed_lower(pane, count, pane.table.certain(slot)))
                        }
                        None => {
                            let Reading { count, certain, .. } = self.read(cpu, &pane.words, index, key);
                            (count, certain.max(count - too_high))
                        }
                    };
                    out.push(Estimate {
                        estimate: count,
                        lower: Some(lower),
                        upper: Some(count),
                        degraded: false,
                    });
                }
            },
        );
    }
}
