//! `wcss` (Ben Basat et al., INFOCOM 2016) and `lwcss` (Shahout, Sabek and Mitzenmacher): the last W arrivals.
//!
//! The stream is cut into frames of W arrivals, so the window is the current frame and the tail of the one before.
//! Each frame is counted by Space-Saving: a key without an entry is taken to have the frame's `floor`, which stays
//! below the `step`. Whenever a count passes a multiple of the step a record notes where, and one frame later that
//! much is taken off again. So each of the two frames adds less than a step to an estimate, which is never too low.
//!
//! `lwcss` skips an arrival that is not expected to recur, unless the frame's [`filter`] has seen its key. That
//! keeps the floor lower, and adds 1 for each frame, whatever the predictor says.
//!
//! Three departures halve the paper's error for a step. A record expires at its own position, not with its block.
//! A new frame keeps the heaviest entries, with their counts, where the paper clears them all. And the floor rises
//! to free a quarter of the table at once, so that an update takes amortised constant time for any weight.

mod filter;
mod frames;
mod geometry;
mod table;

pub(crate) use geometry::{Geometry, rounded_up};

use crate::sketch::parts::chunk::{self, Chunk};
use crate::sketch::parts::key_table::Entry;
use crate::sketch::parts::words::Pause;
use crate::sketch::parts::{Columns, Contents, Counting, Estimate, Input, KeyTable, Route, Totals, Words};
use frames::Frames;
use table::{Counts, Record};

pub fn counting(geometry: Geometry, seed: u64) -> Box<dyn Counting> {
    Box::new(Wcss { geometry, seed })
}

/// The route of a key that is expected back within the window. Any other arrival may be skipped.
const RETURNS: Route = Route(1);

/// A score is the logarithm of the odds that the key returns.
pub(crate) fn routes(scores: &[f32]) -> Vec<Route> {
    scores.iter().map(|&score| if score > 0.0 { RETURNS } else { Route::default() }).collect()
}

struct Wcss {
    geometry: Geometry,
    seed: u64,
}

/// An insert under way.
struct Writer<'a> {
    geometry: &'a Geometry,
    frames: Frames,
    words: &'a mut Words,
    listed: &'a mut KeyTable,
}

impl Writer<'_> {
    #[inline]
    fn arrive(&mut self, key: &[u8], hash: u64, mut weight: u64, may_skip: bool) {
        let window = self.geometry.window;
        while weight > 0 {
            if self.frames.position == window {
                self.begin_frame();
                // Only the last two frames that a weight reaches leave a trace.
                if weight > 2 * window {
                    weight = window + (weight - 1) % window + 1;
                }
            }
            let taken = weight.min(window - self.frames.position);
            self.count(key, hash, taken, may_skip);
            self.frames.position += taken;
            self.expire();
            weight -= taken;
        }
    }

    #[inline]
    fn count(&mut self, key: &[u8], hash: u64, weight: u64, may_skip: bool) {
        let Geometry { table, step, window, .. } = *self.geometry;
        let at = match table.find(self.words.get(), hash) {
            Some(at) => at,
            None if may_skip && self.skip(hash) => return,
            None => self.add_entry(hash),
        };
        let before = table.get(self.words.get(), at);
        let count = (before.count + weight).min(window);
        table.put(self.words, at, Counts { count, ..before });

        let to_next_step = step - before.count % step;
        let records = self.geometry.records(self.frames.number);
        if weight >= to_next_step && self.frames.records < self.geometry.counters {
            let (position, steps) = (self.frames.position + to_next_step, (weight - to_next_step) / step + 1);
            records.put(self.words, self.frames.records, Record { hash, position, steps });
            self.frames.records += 1;
        }
        let count = (count + before.older).min(window) as i64;
        if count > self.listed.bar() {
            self.listed.note(Entry::new(key, hash, count));
        }
    }

    /// Until the table is half full nothing is gained, and few keys are counted exactly.
    fn skip(&mut self, hash: u64) -> bool {
        let (Frames { kept, len, .. }, capacity) = (self.frames, self.geometry.table.capacity);
        let is_crowded = 2 * (len - kept) >= capacity - kept;
        let is_skipped =
            is_crowded && self.geometry.filter(&self.frames).is_some_and(|seen| seen.add(self.words, hash));
        self.frames.has_skipped |= is_skipped;
        is_skipped
    }

    fn add_entry(&mut self, hash: u64) -> usize {
        let (table, frames) = (self.geometry.table, &mut self.frames);
        if frames.len == table.capacity {
            // At least `counters` keys reach the new floor, so it is below a step.
            let newcomers = frames.kept..frames.len;
            let rank = (newcomers.len() - newcomers.len() / 4).max(self.geometry.counters);
            let floor = table.count_at_rank(self.words.get(), newcomers.clone(), rank);
            frames.len =
                table.retain(self.words, newcomers, |_, _, entry| (entry.count > floor).then_some(entry));
            frames.floor = floor;
        }
        table.push(self.words, frames.len, Counts { hash, count: frames.floor, older: 0 });
        frames.len += 1;
        frames.len - 1
    }

    /// Takes off the steps that the previous frame had counted by this position.
    #[inline]
    fn expire(&mut self) {
        let (Geometry { table, step, .. }, frames) = (*self.geometry, &mut self.frames);
        let records = self.geometry.records(frames.number.wrapping_sub(1));
        while frames.expired < frames.older_records {
            let Record { hash, position, steps } = records.get(self.words.get(), frames.expired);
            let Some(past) = frames.position.checked_sub(position) else { return };
            let due = steps.min(past / step + 1);
            if let Some(at) = table.find(self.words.get(), hash) {
                let entry = table.get(self.words.get(), at);
                let older = entry.older.saturating_sub(due * step);
                table.put(self.words, at, Counts { older, ..entry });
                if let Some(slot) = self.listed.find(hash) {
                    self.listed.set(slot, self.listed.count(slot).min((older + entry.count) as i64).max(0));
                }
            }
            if due < steps {
                let rest = Record { hash, position: position + due * step, steps: steps - due };
                return records.put(self.words, frames.expired, rest);
            }
            frames.expired += 1;
        }
    }

    /// Keeps the heaviest entries, among which are all that have records.
    fn begin_frame(&mut self) {
        let (geometry, ended) = (self.geometry, self.frames);
        let lightest = geometry.table.count_at_rank(self.words.get(), 0..ended.len, geometry.counters);
        let kept = geometry.table.retain(self.words, 0..ended.len, |words, at, entry| {
            let skipped = if at < ended.kept { 0 } else { geometry.skipped(&ended, words, entry.hash) };
            let older = (entry.count + skipped).min(geometry.window);
            (entry.count > lightest).then_some(Counts { count: 0, older, ..entry })
        });
        self.frames = Frames {
            number: ended.number.wrapping_add(1),
            kept,
            len: kept,
            older_floor: (ended.floor.max(lightest) + u64::from(ended.has_skipped)).min(geometry.window),
            older_records: ended.records,
            ..Frames::default()
        };
        let (table, words) = (geometry.table, self.words.get());
        self.listed.recount(|hash| table.find(words, hash).map_or(0, |at| table.get(words, at).older as i64));
    }
}

impl Wcss {
    fn estimate(&self, frames: &Frames, words: &[u64], hash: u64) -> Estimate {
        let geometry = &self.geometry;
        let skipped = || geometry.skipped(frames, words, hash);
        let found = geometry.table.find(words, hash).map(|at| (at, geometry.table.get(words, at)));
        let (lower, current, older) = match found {
            Some((at, Counts { count, older, .. })) if at < frames.kept => {
                (count + older.saturating_sub(geometry.max_error() / 2), count, older)
            }
            Some((_, Counts { count, .. })) => {
                (count.saturating_sub(frames.floor), count + skipped(), frames.older_floor)
            }
            None => (0, frames.floor + skipped(), frames.older_floor),
        };
        let upper = geometry.at_most(frames, current, older);
        let lower = Some(lower.min(upper as u64) as i64);
        Estimate { estimate: upper, lower, upper: Some(upper), degraded: false }
    }
}

impl Counting for Wcss {
    fn insert(&self, contents: &mut Contents, Input { batch, routes }: Input<'_>, _after: Totals) {
        let Contents { words, table: listed, .. } = contents;
        let mut writer =
            Writer { geometry: &self.geometry, frames: Frames::read(words.get()), words, listed };
        chunk::for_each_chunk(batch, self.seed, 1, |Chunk { first, hashes, weights, keys }| {
            for (index, ((key, &hash), &weight)) in keys.iter().zip(hashes).zip(weights).enumerate() {
                let may_skip = weight == 1 && routes.get(first + index) != Some(&RETURNS);
                writer.arrive(key, hash, weight as u64, may_skip);
            }
        });
        writer.frames.write(writer.words);
    }

    fn answer(&self, contents: &Contents, hashes: &[u64], _routes: &[Route], out: &mut Columns) {
        let (words, frames) = (contents.words.get(), Frames::read(contents.words.get()));
        out.extend(hashes.iter().map(|&hash| self.estimate(&frames, words, hash)));
    }

    /// Counts fall here, so what the key table once turned away says nothing.
    fn cutoff(&self, contents: &Contents) -> i64 {
        let (words, frames) = (contents.words.get(), Frames::read(contents.words.get()));
        let of_others = frames.floor + u64::from(frames.has_skipped);
        let hashes = (0..frames.len).map(|at| self.geometry.table.get(words, at).hash);
        hashes
            .map(|hash| (hash, self.estimate(&frames, words, hash)))
            .filter(|&(hash, found)| !self.may_list(&found) || contents.table.find(hash).is_none())
            .map(|(_, found)| found.estimate)
            .fold(self.geometry.at_most(&frames, of_others, frames.older_floor), i64::max)
    }

    /// A key that may have left the window altogether is not listed.
    fn may_list(&self, found: &Estimate) -> bool {
        found.lower > Some(0)
    }

    fn merge(
        &self,
        _contents: &mut Contents,
        _source: &Contents,
        _weight: i64,
        _after: Totals,
        _pause: Pause<'_>,
    ) {
        unreachable!("Spec::check_mergeable refuses a window of arrivals")
    }

    fn is_valid(&self, contents: &Contents) -> bool {
        let (words, frames) = (contents.words.get(), Frames::read(contents.words.get()));
        let (Geometry { table, window, .. }, total) = (self.geometry, contents.totals.added);
        let entries = (0..frames.len).map(|at| table.get(words, at));
        contents.totals.removed == 0
            && self.geometry.fits(&frames, total)
            && table.is_indexed(words, frames.len)
            && entries
                .into_iter()
                .all(|Counts { count, older, .. }| count.max(older) <= window && count + older <= total)
    }
}
