//! The oracle of `lcms` and `optlcms`: how heavy is this key? It learns from a stream's counts.

use anyhow::{Result, ensure};
use rand::RngExt;
use rand_distr::weighted::WeightedAliasIndex;

use super::{BATCH_KEYS, Example, Lessons, Loss, Recipe, StdRng};
use crate::resource::Task;
use crate::sketch::Tally;

pub struct Counts<'a> {
    keys: Vec<&'a [u8]>,
    counts: Vec<f64>,
    mean_count: f64,
    /// Draws keys as often as they occur, for a loss that needs that.
    by_count: Option<WeightedAliasIndex<f64>>,
    loss: Loss,
    /// The K of `batch-rank`.
    group: usize,
}

impl<'a> Counts<'a> {
    pub fn new(tally: &'a Tally, loss: Loss, group: Option<usize>) -> Result<Self> {
        let (keys, counts): (Vec<_>, Vec<f64>) = tally.iter().map(|(key, count)| (key, count as f64)).unzip();
        ensure!(keys.len() >= 2, "there must be at least 2 distinct keys to learn from, not {}", keys.len());
        let by_count = loss.is_weighted().then(|| WeightedAliasIndex::new(counts.clone())).transpose()?;
        let mean_count = counts.iter().sum::<f64>() / counts.len() as f64;
        Ok(Self { keys, counts, mean_count, by_count, loss, group: group.unwrap_or(8) })
    }

    /// The ONNX file. `progress` is told the loss of each step.
    pub fn train(&self, recipe: &Recipe, progress: impl FnMut(f32)) -> Result<Vec<u8>> {
        recipe.fit(self, progress)
    }
}

impl Lessons for Counts<'_> {
    const TASK: Task = Task::Oracle;
    const DEFAULT_LSTM_UNITS: usize = 256;

    fn distinct_keys(&self) -> usize {
        self.keys.len()
    }

    fn batch_keys(&self) -> usize {
        BATCH_KEYS.next_multiple_of(self.group)
    }

    fn first_score(&self) -> f32 {
        (self.counts.iter().map(|count| count.ln()).sum::<f64>() / self.counts.len() as f64) as f32
    }

    fn draw(&self, disguise: Option<u64>, rng: &mut StdRng) -> (Example<'_>, f64) {
        // Keys that are new tomorrow resemble the distinct keys of today, not the heavy ones.
        let number = match &self.by_count {
            Some(by_count) if disguise.is_none() => rng.sample(by_count),
            _ => rng.random_range(0..self.keys.len()),
        };
        (Example { key: self.keys[number], disguise }, self.counts[number])
    }

    fn loss(&self, scores: &[f32], counts: &[f64]) -> (f64, Vec<f32>) {
        self.loss.of(scores, counts, self.group, self.mean_count)
    }
}
