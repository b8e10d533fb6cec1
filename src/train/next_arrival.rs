//! The predictor of `lwcss`: will this key arrive again within the window? It learns by binary cross-entropy.

use std::collections::VecDeque;

use anyhow::{Result, ensure};
use rand::RngExt;

use super::{BATCH_KEYS, Example, Lessons, Recipe, StdRng};
use crate::machine::Headroom;
use crate::oracle;
use crate::resource::Task;
use crate::sketch::{Batch, Tally};

/// The limit on a stream that is held whole, at 8 bytes a key, because its split is known only at its end.
pub const MAX_EVENTS: usize = 250_000_000;
/// For the tables to grow, and for what training makes of them.
const BYTES_PER_KEY: u64 = 112;
const MIN_LABELLED: usize = 100;
/// The last of so many parts of the stream is not learned from, and measures the model.
const PARTS: usize = 5;

#[derive(Clone, Copy)]
struct Event {
    key: u32,
    returns: bool,
}

/// A stream, with each arrival labelled by what followed it. An entry with a weight is one example.
pub struct Arrivals {
    window: u64,
    keys: Tally,
    events: Vec<Event>,
    /// For each key, its first and its latest event.
    spans: Vec<[u32; 2]>,
    /// The positions of the last events, whose windows are still open.
    open: VecDeque<u64>,
    headroom: Headroom,
}

/// How a predictor did on the part that was held out. The positive class is "returns", as in the paper.
#[derive(Debug, PartialEq)]
pub struct Verdict {
    pub arrivals: u64,
    pub precision: f64,
    pub recall: f64,
    pub f1: f64,
    /// The F1 of saying "returns" every time, which is high whenever most keys do.
    pub f1_of_always: f64,
    /// With "does not return" as the positive class.
    pub f1_of_leavers: f64,
}

impl Arrivals {
    pub fn new(window: u64) -> Self {
        Self {
            window,
            keys: Tally::new(),
            events: Vec::new(),
            spans: Vec::new(),
            open: VecDeque::new(),
            headroom: Headroom::default(),
        }
    }

    pub fn add(&mut self, key: &[u8], weight: i64) -> Result<(), String> {
        if self.events.len() == MAX_EVENTS {
            return Err(format!("is past the limit of {MAX_EVENTS} keys"));
        }
        self.headroom.check(
            self.keys.bytes_at(BYTES_PER_KEY) + 12 * self.events.len() as u64 + 8 * self.open.len() as u64,
        )?;
        let (number, event) = (self.keys.add_key(key, weight)?, self.events.len() as u32);
        match self.spans.get_mut(number) {
            Some([_, latest]) => {
                let is_open = (event - *latest) as usize <= self.open.len();
                self.events[*latest as usize].returns = is_open;
                *latest = event;
            }
            None => self.spans.push([event; 2]),
        }
        self.events.push(Event { key: number as u32, returns: false });
        let position = self.open.back().unwrap_or(&0) + weight as u64;
        self.open.push_back(position);
        while self.open.pop_front_if(|opened| position - *opened >= self.window).is_some() {}
        Ok(())
    }

    pub fn distinct_keys(&self) -> usize {
        self.spans.len()
    }

    /// The ONNX file. `progress` is told the loss of each step.
    pub fn train(&self, recipe: &Recipe, progress: impl FnMut(f32)) -> Result<(Vec<u8>, Verdict)> {
        let labelled = &self.events[..self.events.len() - self.open.len()];
        ensure!(
            labelled.len() >= MIN_LABELLED,
            "there must be {MIN_LABELLED} keys to learn from that are followed by a whole window of {} arrivals, \
             and of these {} there are {}; give more keys, or a smaller --window",
            self.window,
            self.events.len(),
            labelled.len()
        );
        let (past, held_out) = labelled.split_at(labelled.len() - labelled.len() / PARTS);
        let keys: Vec<_> = self.keys.iter().map(|(key, _)| key).collect();
        let firsts = self.spans.iter().map_while(|&[first, _]| past.get(first as usize).copied()).collect();
        let file = recipe.fit(&Returns { keys: &keys, past, firsts }, progress)?;

        let mut numbers: Vec<_> = held_out.iter().map(|event| event.key as usize).collect();
        numbers.sort_unstable();
        numbers.dedup();
        let asked = Batch::from_keys(numbers.iter().map(|&number| keys[number]))?;
        let mut is_expected = vec![false; keys.len()];
        for (number, score) in numbers.into_iter().zip(oracle::score_here(&file, &asked)) {
            is_expected[number] = score > 0.0;
        }
        Ok((file, Verdict::of(held_out.iter().map(|event| (is_expected[event.key as usize], event.returns)))))
    }
}

impl Verdict {
    /// Judges pairs of a prediction and the truth.
    fn of(outcomes: impl Iterator<Item = (bool, bool)>) -> Self {
        let mut counts = [[0.0; 2]; 2];
        outcomes.for_each(|(predicted, truth)| counts[usize::from(predicted)][usize::from(truth)] += 1.0);
        let [[leavers, missed], [mistaken, hits]] = counts;
        let share = |part: f64, rest: f64| if rest == 0.0 { 1.0 } else { part / (part + rest) };
        Self {
            arrivals: (leavers + missed + mistaken + hits) as u64,
            precision: share(hits, mistaken),
            recall: share(hits, missed),
            f1: share(2.0 * hits, mistaken + missed),
            f1_of_always: share(2.0 * (hits + missed), mistaken + leavers),
            f1_of_leavers: share(2.0 * leavers, mistaken + missed),
        }
    }
}

struct Returns<'a> {
    keys: &'a [&'a [u8]],
    past: &'a [Event],
    /// Keys that are new tomorrow behave as today's did on their first arrival.
    firsts: Vec<Event>,
}

impl Lessons for Returns<'_> {
    const TASK: Task = Task::NextArrival;
    const DEFAULT_LSTM_UNITS: usize = 64;

    fn distinct_keys(&self) -> usize {
        self.firsts.len()
    }

    fn batch_keys(&self) -> usize {
        BATCH_KEYS
    }

    fn first_score(&self) -> f32 {
        let returns = self.past.iter().filter(|event| event.returns).count();
        ((returns + 1) as f32 / (self.past.len() - returns + 1) as f32).ln()
    }

    fn draw(&self, disguise: Option<u64>, rng: &mut StdRng) -> (Example<'_>, f64) {
        let events = if disguise.is_some() { &self.firsts } else { self.past };
        let Event { key, returns } = events[rng.random_range(0..events.len())];
        (Example { key: self.keys[key as usize], disguise }, returns.into())
    }

    fn loss(&self, scores: &[f32], labels: &[f64]) -> (f64, Vec<f32>) {
        cross_entropy(scores, labels)
    }
}

/// The mean loss of these logits, and its slope for each.
pub(super) fn cross_entropy(scores: &[f32], labels: &[f64]) -> (f64, Vec<f32>) {
    let (len, mut loss) = (scores.len() as f64, 0.0);
    let slope = |(&score, label): (&f32, &f64)| {
        let score = f64::from(score);
        loss += (score.max(0.0) - score * label + (-score.abs()).exp().ln_1p()) / len;
        (((1.0 + (-score).exp()).recip() - label) / len) as f32
    };
    let slopes = scores.iter().zip(labels).map(slope).collect();
    (loss, slopes)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn an_arrival_returns_if_its_key_is_among_the_next_window() {
        let mut arrivals = Arrivals::new(3);
        for (key, weight) in
            [("a", 1), ("b", 1), ("c", 1), ("a", 1), ("d", 1), ("b", 2), ("d", 1), ("e", 3), ("d", 1)]
        {
            arrivals.add(key.as_bytes(), weight).unwrap();
        }
        let labels: Vec<_> = arrivals.events.iter().map(|event| u8::from(event.returns)).collect();
        assert_eq!((labels, arrivals.open.len()), (vec![1, 0, 0, 0, 1, 0, 0, 0, 0], 2));
    }

    #[test]
    fn the_verdict_is_the_one_worked_out_by_hand() {
        let outcomes = [((true, true), 6), ((true, false), 2), ((false, true), 4), ((false, false), 8)];
        let verdict =
            Verdict::of(outcomes.into_iter().flat_map(|(pair, times)| std::iter::repeat_n(pair, times)));
        let (f1, f1_of_always, f1_of_leavers) = (12.0 / 18.0, 20.0 / 30.0, 16.0 / 22.0);
        assert_eq!(
            verdict,
            Verdict { arrivals: 20, precision: 0.75, recall: 0.6, f1, f1_of_always, f1_of_leavers }
        );
    }
}
