//! Runs one stream through every kind that fits a job, at equal bytes, and judges each against exact counts.

#[allow(missing_docs)]
pub mod accuracy;
mod advice;
mod contestant;
mod plot;
mod recording;
pub mod report;
mod truth;

use std::ops::Range;
use std::time::{Duration, Instant};

use anyhow::{Result, anyhow, ensure};

pub use advice::Advice;
pub use contestant::{Contestant, Progress};
pub use recording::Recording;

use crate::machine::Headroom;
pub use crate::options::Window;
use crate::sketch::{Batch, DEFAULT_TOP_K, Kind, MAX_MEMORY, Queries, Settings, Sketch};
use accuracy::{Errors, Heaviest};

const QUERIED_AT_ONCE: usize = 8192;
/// A key's error, in a vector that may have doubled.
const ERROR_BYTES_PER_KEY: u64 = 32;
const TRAINING_BYTES_PER_KEY: u64 = 48;

/// What the user wants of a sketch.
#[derive(Clone, Copy)]
pub struct Job {
    pub top_k: Option<u32>,
    pub key_bytes: Option<u32>,
    pub window: Option<Window>,
    pub queries: Queries,
    pub trains: bool,
    /// The steps of each training, in place of the default.
    pub steps: Option<u32>,
    /// How many sketches share a model, and so its bytes.
    pub shared_by: u64,
}

/// How one sketch did.
#[derive(Clone)]
pub struct Score {
    pub contestant: Contestant,
    /// The sketch's bytes and its share of the model's, together.
    pub memory: u64,
    pub sketch_memory: u64,
    /// Set if the default would not have held the top keys' text.
    pub key_bytes: Option<u32>,
    pub mean_error: f64,
    pub weighted_error: f64,
    pub worst_error: f64,
    pub too_low: usize,
    /// The share of the counts within their bounds, and the mean of `upper - lower`.
    pub bounds: Option<(f64, f64)>,
    pub top_found: usize,
    /// The mean relative error of the true top keys.
    pub top_error: f64,
    /// Keys a second, without the time of any model.
    pub inserts: f64,
    pub queries: f64,
}

impl Score {
    pub fn error(&self, queries: Queries) -> f64 {
        if queries == Queries::Weighted { self.weighted_error } else { self.mean_error }
    }
}

pub struct Evaluation<'a> {
    pub job: Job,
    recording: &'a Recording,
    /// The events that are judged. If models are trained on the first half, these are the second half.
    pub events: Range<u64>,
    /// Key numbers and counts, heaviest first.
    counts: Vec<(usize, i64)>,
    heaviest: Heaviest<'a>,
    pub contestants: Vec<Contestant>,
}

impl<'a> Evaluation<'a> {
    pub fn new(job: Job, recording: &'a Recording, progress: &mut dyn Progress) -> Result<Self> {
        ensure!(recording.events > 0, "the input has no keys");
        let has_time_window = matches!(job.window, Some(Window::Time(_)));
        ensure!(
            recording.has_times || !has_time_window,
            "a time window needs each key's time; give --time-column"
        );
        ensure!(
            !recording.has_times || has_time_window,
            "--time-column needs a time window, such as --window 5m"
        );
        ensure!(
            !recording.has_negative_weights || (!job.trains && (job.window.is_none() || has_time_window)),
            "the stream has negative weights, which neither models nor a window of arrivals can take"
        );
        let events = if job.trains { recording.events / 2 } else { 0 }..recording.events;
        let counts = truth::exact_counts(recording, events.clone(), job.window)?;
        let heaviest = Heaviest::new(
            counts.iter().map(|&(number, count)| (recording.key(number), count)),
            job.top_k.unwrap_or(DEFAULT_TOP_K) as usize,
        );
        let mut contestants = contestant::untrained(&job, recording);
        if job.trains {
            // Training counts the first half of the stream again.
            Headroom::default()
                .check(2 * recording.bytes_at(TRAINING_BYTES_PER_KEY))
                .map_err(|reason| anyhow!("training {reason}"))?;
            contestants.extend(contestant::trained(&job, recording, 0..events.start, progress)?);
        }
        Ok(Self { job, recording, events, counts, heaviest, contestants })
    }

    pub fn distinct_keys(&self) -> usize {
        self.counts.len()
    }

    pub fn total_weight(&self) -> i64 {
        self.counts.iter().map(|&(_, count)| count).sum()
    }

    /// How many keys a perfect top list has.
    pub fn top_keys(&self) -> usize {
        self.heaviest.wanted()
    }

    fn settings(&self, kind: Kind, memory: u64) -> Settings {
        let Job { top_k, key_bytes, window, queries, .. } = self.job;
        let settings = Settings { top_k, key_bytes, ..Settings::default().kind(kind).memory(memory) };
        let settings = match window {
            Some(Window::Time(length)) => settings.window(length),
            Some(Window::Arrivals(arrivals)) => settings.window_arrivals(arrivals),
            None if kind.is_routed() => settings.queries(queries),
            None => settings,
        };
        // A quarter more than the top keys' mean length, since others pass through the list too.
        let top = &self.counts[..self.top_keys()];
        let text: usize = top.iter().map(|&(number, _)| self.recording.key(number).len()).sum();
        let roomier = settings.key_bytes((5 * text).div_ceil(4 * top.len().max(1)) as u32);
        let is_tight = settings
            .budget()
            .is_ok_and(|spec| spec.top_k() > 0 && (spec.key_bytes() as usize * top.len()) < text);
        let still_lists = roomier.budget().is_ok_and(|spec| spec.top_k() as usize >= top.len());
        if key_bytes.is_none() && is_tight && still_lists { roomier } else { settings }
    }

    /// `memory` is the sketch's alone. A sketch that cannot be made, or cannot take the stream, is a [`crate::sketch::Error`].
    pub fn score(&self, contestant: &Contestant, memory: u64) -> Result<Score> {
        let settings = self.settings(contestant.kind, memory);
        let needed = memory + ERROR_BYTES_PER_KEY * self.counts.len() as u64;
        Headroom::default().check(needed).map_err(|_| crate::sketch::Error::OutOfMemory(memory))?;
        let mut sketch = Sketch::empty(contestant.spec(settings)?)?;
        let all_scores = contestant.model.as_ref().map_or(&[][..], |model| &model.scores);
        let (mut inserting, mut querying) = (Duration::ZERO, Duration::ZERO);
        self.recording.play(self.events.clone(), |played| {
            let scores: Vec<_> =
                played.numbers.iter().map_while(|&number| all_scores.get(number as usize).copied()).collect();
            let began = Instant::now();
            sketch.insert_scored(played.batch, &scores)?;
            inserting += began.elapsed();
            Ok(())
        })?;
        let answers = self.counts.chunks(QUERIED_AT_ONCE).flat_map(|counts| {
            let keys = Batch::from_keys(counts.iter().map(|&(number, _)| self.recording.key(number)))
                .expect("they came from batches");
            let scores: Vec<_> =
                counts.iter().map_while(|&(number, _)| all_scores.get(number).copied()).collect();
            let began = Instant::now();
            let found = sketch.query_scored(&keys, &scores);
            querying += began.elapsed();
            found.into_iter().zip(counts.iter().map(|&(_, count)| count))
        });
        let errors = Errors::of(answers);
        let listed = sketch.top(self.top_keys()).map(|top| top.keys).unwrap_or_default();
        let rate = |keys: u64, took: Duration| keys as f64 / took.as_secs_f64().max(1e-9);
        Ok(Score {
            contestant: contestant.clone(),
            memory: memory + contestant.model_share(self.job.shared_by),
            sketch_memory: memory,
            key_bytes: settings.key_bytes,
            mean_error: errors.mean(),
            weighted_error: errors.weighted(),
            worst_error: errors.worst(),
            too_low: errors.too_low,
            bounds: errors.bounds(),
            top_found: self.heaviest.found(listed.iter().map(|row| &row.key)),
            top_error: errors.relative(self.top_keys()),
            inserts: rate(self.events.end - self.events.start, inserting),
            queries: rate(self.counts.len() as u64, querying),
        })
    }

    /// Like [`Evaluation::score`], with a sketch's refusal set apart from failures of the evaluation itself.
    pub fn try_score(
        &self,
        contestant: &Contestant,
        memory: u64,
    ) -> Result<Result<Score, crate::sketch::Error>> {
        self.score(contestant, memory).map_or_else(|error| error.downcast().map(Err), |score| Ok(Ok(score)))
    }

    /// Like [`Evaluation::try_score`], in what the share of its model leaves of the memory. If that is too little, the sketch
    /// gets all of the memory, and its score shows that it takes more than was allowed.
    pub fn try_score_within(
        &self,
        contestant: &Contestant,
        memory: u64,
    ) -> Result<Result<Score, crate::sketch::Error>> {
        let left = memory.saturating_sub(contestant.model_share(self.job.shared_by));
        match self.try_score(contestant, left)? {
            Err(_) if left < memory => self.try_score(contestant, memory),
            scored => Ok(scored),
        }
    }

    /// No search goes past this, as exact counts would take less.
    pub fn most_memory(&self) -> u64 {
        let panes = if matches!(self.job.window, Some(Window::Time(_))) { 8 } else { 1 };
        (panes * (256 * self.counts.len() as u64 + (1 << 20))).min(MAX_MEMORY)
    }

    /// The smallest sketch that keeps to this error, to within an eighth, if the error falls as memory grows.
    pub fn smallest_within(&self, contestant: &Contestant, error: f64) -> Result<Option<Score>> {
        let sizes = (7..30).flat_map(|power| (8..16).map(move |eighths: u64| eighths << power));
        let sizes: Vec<_> = sizes.take_while(|&size| size <= self.most_memory()).collect();
        let (mut untried, mut smallest) = (&sizes[..], None);
        while let (smaller, [size, larger @ ..]) = untried.split_at(untried.len() / 2) {
            match self.try_score(contestant, *size)? {
                Ok(score) if score.error(self.job.queries) <= error => {
                    (untried, smallest) = (smaller, Some(score))
                }
                _ => untried = larger,
            }
        }
        Ok(smallest)
    }
}
