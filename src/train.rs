//! Trains models, and writes them as ONNX. The same seed gives the same file.
//!
//! The forward passes are the ones that serve, in [`crate::oracle`]; only the gradients are here.

mod adam;
mod counts;
mod loss;
mod lstm;
mod meta;
mod next_arrival;
mod ngram;
pub mod quality;

use anyhow::{Result, ensure};
use ndarray::Array2;
use rand::rngs::StdRng;
use rand::{RngExt, SeedableRng};

pub use counts::Counts;
pub use loss::Loss;
pub use meta::{MetaRecipe, Tasks};
pub use next_arrival::{Arrivals, MAX_EVENTS};

use crate::oracle::lstm::Lstm;
use crate::oracle::ngram::Ngram;
use crate::resource::Task;
use adam::Adam;

const BATCH_KEYS: usize = 1024;

#[derive(Clone, Copy, Debug, Default, PartialEq, clap::ValueEnum)]
pub enum Architecture {
    /// Hashed n-grams into a small network: trains in seconds, and scores about a million keys a second
    #[default]
    Ngram,
    /// The papers' character LSTM: about a hundred times slower to score
    Lstm,
}

/// What is `None` has a default that suits the architecture.
#[derive(Clone, Copy, Debug, Default)]
pub struct Recipe {
    pub architecture: Architecture,
    pub steps: Option<u32>,
    pub hidden: Option<usize>,
    /// The rows of the n-gram embedding.
    pub rows: Option<usize>,
    pub seed: u64,
}

/// A key to learn from.
struct Example<'a> {
    key: &'a [u8],
    /// If set, the network is not to recognise the key, and must judge it by its looks.
    disguise: Option<u64>,
}

/// What a network that scores keys is to learn.
trait Lessons {
    const TASK: Task;
    const DEFAULT_LSTM_UNITS: usize;

    fn distinct_keys(&self) -> usize;

    fn batch_keys(&self) -> usize;

    /// The best score for a key that nothing is known about.
    fn first_score(&self) -> f32;

    /// An example and its label.
    fn draw(&self, disguise: Option<u64>, rng: &mut StdRng) -> (Example<'_>, f64);

    /// The mean loss, and its slope for each score.
    fn loss(&self, scores: &[f32], labels: &[f64]) -> (f64, Vec<f32>);
}

trait Network {
    const LEARNING_RATE: f32;
    /// One in so many examples is disguised.
    const DISGUISE_EVERY: Option<usize>;

    fn new(recipe: &Recipe, distinct_keys: usize, rng: &mut StdRng) -> Self;

    /// The last is the bias of the output.
    fn weights(&mut self) -> Vec<&mut Array2<f32>>;

    /// The gradient for each of the weights. `slopes` turns the scores into the gradient for them.
    fn gradients(
        &self,
        examples: &[Example<'_>],
        slopes: impl FnOnce(&[f32]) -> Vec<f32>,
    ) -> Vec<Array2<f32>>;

    fn into_file(self, task: Task) -> Vec<u8>;
}

fn uniform(shape: (usize, usize), most: f32, rng: &mut StdRng) -> Array2<f32> {
    Array2::from_shape_simple_fn(shape, || rng.random_range(-most..most))
}

impl Recipe {
    pub fn steps(&self) -> u32 {
        self.steps.unwrap_or(if self.architecture == Architecture::Ngram { 5_000 } else { 1_000 })
    }

    fn fit<L: Lessons>(&self, lessons: &L, progress: impl FnMut(f32)) -> Result<Vec<u8>> {
        match self.architecture {
            Architecture::Ngram => self.descend::<Ngram, L>(lessons, progress),
            Architecture::Lstm => {
                let hidden = self.hidden.or(Some(L::DEFAULT_LSTM_UNITS));
                Self { hidden, ..*self }.descend::<Lstm, L>(lessons, progress)
            }
        }
    }

    fn descend<N: Network, L: Lessons>(&self, lessons: &L, mut progress: impl FnMut(f32)) -> Result<Vec<u8>> {
        let mut rng = StdRng::seed_from_u64(self.seed);
        let mut network = N::new(self, lessons.distinct_keys(), &mut rng);
        network.weights().last_mut().into_iter().for_each(|bias| bias.fill(lessons.first_score()));
        let mut adam = Adam::new(&network.weights());
        for step in 0..self.steps() {
            let draw = |index: usize| {
                let disguise =
                    N::DISGUISE_EVERY.filter(|&every| index.is_multiple_of(every)).map(|_| rng.random());
                lessons.draw(disguise, &mut rng)
            };
            let (examples, labels): (Vec<_>, Vec<_>) = (0..lessons.batch_keys()).map(draw).unzip();
            let gradients = network.gradients(&examples, |scores| {
                let (loss, slopes) = lessons.loss(scores, &labels);
                progress(loss as f32);
                slopes
            });
            adam.step(
                network.weights(),
                &gradients,
                N::LEARNING_RATE * (1.0 - step as f32 / self.steps() as f32),
            );
        }
        let is_finite =
            network.weights().iter().all(|weights| weights.iter().all(|weight| weight.is_finite()));
        ensure!(is_finite, "training diverged; try another seed or loss");
        Ok(network.into_file(L::TASK))
    }
}

#[cfg(test)]
mod tests {
    use clap::ValueEnum;

    use super::*;

    /// Compares each matrix's gradient with the change in the loss when the matrix moves along it.
    fn check_gradients<N: Network>(name: &str, loss: impl Fn(&[f32]) -> (f64, Vec<f32>)) {
        let keys = [&b"the"[..], b"", b"a longer key", b"of", b"thee", b"\xff"];
        let examples = keys.map(|key| Example { key, disguise: (key == b"of").then_some(1) });
        let recipe = Recipe { hidden: Some(6), rows: Some(64), ..Recipe::default() };
        let mut rng = StdRng::seed_from_u64(1);
        let mut network = N::new(&recipe, keys.len(), &mut rng);
        network.weights().into_iter().for_each(|weights| *weights = uniform(weights.dim(), 0.4, &mut rng));
        let evaluate = |network: &N| {
            let mut value = 0.0;
            let gradients = network.gradients(&examples, |scores| {
                let slopes;
                (value, slopes) = loss(scores);
                slopes
            });
            (value, gradients)
        };
        for (index, gradient) in evaluate(&network).1.iter().enumerate() {
            let (norm, step) = (gradient.mapv(|slope| slope * slope).sum().sqrt(), 1e-3);
            let mut moved = |by: f32| {
                network.weights()[index].scaled_add(by / norm.max(1e-9), gradient);
                evaluate(&network).0
            };
            let (ahead, behind, _) = (moved(step), moved(-2.0 * step), moved(step));
            let measured = (ahead - behind) as f32 / (2.0 * step);
            assert!(
                (measured - norm).abs() < 0.02 * norm + 2e-3,
                "{name}, matrix {index}: {measured} for {norm}"
            );
        }
    }

    #[test]
    fn gradients_match_finite_differences_for_every_network_and_loss() {
        for &loss in Loss::value_variants() {
            let of = |scores: &[f32]| loss.of(scores, &[90.0, 1.0, 2.0, 40.0, 7.0, 3.0], 3, 10.0);
            check_gradients::<Ngram>(&format!("{loss:?}"), of);
            check_gradients::<Lstm>(&format!("{loss:?}"), of);
        }
        check_gradients::<Lstm>("returns", |scores| {
            next_arrival::cross_entropy(scores, &[1.0, 0.0, 0.0, 1.0, 1.0, 0.0])
        });
    }
}
