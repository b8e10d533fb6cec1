//! How a sketch's words are shared out, and the error that follows. All of this is part of the stored format.

use super::filter::Filter;
use super::frames::{self, Frames};
use super::table::{List, Record, Table, row_words};
use crate::sketch::parts::{Error, Kind};

/// With a smaller step the skipped arrivals would cost more than they save, so `lwcss` skips none.
const MIN_FILTERED_STEP: u64 = 16;
/// The fewest counters that a size in bytes may leave: an error of a tenth of the window.
const MIN_COUNTERS: usize = 20;
/// An epsilon must allow an error of this many arrivals.
const MIN_ERROR: u64 = 4;
const MAX_WORDS: usize = 1 << 29;

/// The words are the frames, the table, and a list of records for even and one for odd frames.
#[derive(Clone, Copy)]
pub struct Geometry {
    pub(super) window: u64,
    /// The paper's k. Times the step it is above the window, so fewer keys than this can reach a step in a frame.
    pub(super) counters: usize,
    pub(super) step: u64,
    pub(super) table: Table,
    is_filtered: bool,
}

/// The least of `range` for which `holds`, or its end. It must hold for all after that one too.
fn least(mut range: std::ops::Range<usize>, holds: impl Fn(usize) -> bool) -> usize {
    while !range.is_empty() {
        let middle = range.start.midpoint(range.end);
        range = if holds(middle) { range.start..middle } else { middle + 1..range.end };
    }
    range.start
}

impl Geometry {
    /// `None` if the words are too few.
    pub fn new(kind: Kind, window: u64, words: usize) -> Option<Self> {
        let too_many = least(1..MAX_WORDS, |counters| Self::with(window, counters).end() > words);
        let plain = (too_many > 1).then(|| Self::with(window, (too_many - 1).min(window as usize + 1)))?;
        Some(Self { is_filtered: kind == Kind::Lwcss && plain.step >= MIN_FILTERED_STEP, ..plain })
    }

    /// The table has room for the entries that a frame keeps, as many new ones, and a third more to be freed.
    fn with(window: u64, counters: usize) -> Self {
        let table = Table::new(frames::WORDS, 2 * counters + counters / 3, window);
        Self { window, counters, step: window / counters as u64 + 1, table, is_filtered: false }
    }

    fn records_words(&self) -> usize {
        self.counters * row_words(self.window)
    }

    fn end(&self) -> usize {
        self.table.end() + 2 * self.records_words()
    }

    #[inline]
    fn records_start(&self, frame: u64) -> usize {
        self.table.end() + (frame % 2) as usize * self.records_words()
    }

    #[inline]
    pub(super) fn records(&self, frame: u64) -> List<Record> {
        List::new(self.records_start(frame), self.window)
    }

    #[inline]
    pub(super) fn filter(&self, frames: &Frames) -> Option<Filter> {
        let start = self.records_start(frames.number);
        let (words, free) =
            (start..start + self.records_words(), start + frames.records * row_words(self.window));
        self.is_filtered.then_some(Filter { words, free, frame: frames.number })
    }

    /// 1 if an arrival of this key may have been skipped in the current frame.
    #[inline]
    pub(super) fn skipped(&self, frames: &Frames, words: &[u64], hash: u64) -> u64 {
        (frames.has_skipped && self.filter(frames).is_some_and(|seen| seen.holds(words, hash))).into()
    }

    /// Neither frame can hold more of a key than the arrivals that it has in the window.
    #[inline]
    pub(super) fn at_most(&self, frames: &Frames, current: u64, older: u64) -> i64 {
        (current.min(frames.position) + older.min(self.window - frames.position)) as i64
    }

    /// Whether decoded frames are possible in this geometry.
    pub(super) fn fits(&self, frames: &Frames, total_weight: u64) -> bool {
        frames.position.max(frames.floor).max(frames.older_floor) <= self.window.min(total_weight)
            && frames.kept < self.counters
            && (frames.kept..=self.table.capacity).contains(&frames.len)
            && frames.records.max(frames.older_records) <= self.counters
    }

    /// The most that an estimate is too high. Half of it comes from each frame.
    pub fn max_error(&self) -> u64 {
        (self.step - u64::from(!self.is_filtered)).saturating_mul(2)
    }

    /// The fewest words that count at all.
    pub fn least_words(window: u64) -> usize {
        Self::with(window, 1).end()
    }

    /// The fewest words whose answers are of use.
    pub fn least_useful_words(window: u64) -> usize {
        Self::with(window, MIN_COUNTERS.min(window as usize + 1)).end()
    }

    /// The fewest words that keep the error within `epsilon` times the window.
    pub fn words_for(kind: Kind, window: u64, epsilon: f64) -> Result<usize, Error> {
        let error_in = |words| Self::new(kind, window, words).map_or(u64::MAX, |found| found.max_error());
        // A little is left for the key table.
        let (allowed, by_memory) = ((epsilon * window as f64) as u64, error_in(MAX_WORDS - MAX_WORDS / 256));
        if epsilon <= 1.0 && allowed >= MIN_ERROR.max(by_memory) {
            return Ok(least(1..MAX_WORDS, |words| error_in(words) <= allowed));
        }
        let least_epsilon = rounded_up(MIN_ERROR.max(by_memory) as f64 / window as f64);
        let reason = match (MIN_ERROR as f64 / epsilon).ceil() {
            _ if window < MIN_ERROR => {
                format!("needs a window of at least {MIN_ERROR} arrivals; give a memory instead")
            }
            longer if epsilon > 0.0 && allowed < MIN_ERROR && by_memory <= MIN_ERROR => format!(
                "of {epsilon} allows an error of less than {MIN_ERROR} of {window} arrivals; give at least \
                 {least_epsilon}, or a window of at least {longer}"
            ),
            _ => {
                format!("must be from {least_epsilon} to 1 for a window of {window} arrivals, not {epsilon}")
            }
        };
        Err(Error::Setting { setting: "epsilon", reason })
    }
}

/// A short number a little above the share, so that one who types it is not refused over the last bit.
pub fn rounded_up(share: f64) -> f64 {
    let scale = 10f64.powi(2 - share.log10().floor() as i32);
    (((share * scale).floor() + 1.0) / scale).min(1.0)
}
