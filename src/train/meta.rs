//! Trains the model of `meta`, one task a step: a stream is stored and queried, and every part learns from the errors.
//!
//! The forward pass is the sketch's own, with its rounded coefficients. Gradients pass straight through the rounding.

mod gradients;
mod tasks;

use anyhow::{Result, ensure};
use ndarray::Array2;
use rand::rngs::StdRng;
use rand::{RngExt, SeedableRng};

pub use tasks::Tasks;

use super::adam::Adam;
use crate::sketch::meta::network::{
    ADDRESSER, CODES, COLUMNS, Coded, DECODER, DIRECTIONS, EMBEDDER, GAINS, Network, REFINED, SHARPNESS,
    SLICES, WEIGHTS, length,
};

/// The corners of a tetrahedron, which share the refined vectors out evenly.
const FIRST_DIRECTIONS: [[f32; REFINED]; COLUMNS] =
    [[1.0, 1.0, 1.0], [1.0, -1.0, -1.0], [-1.0, 1.0, -1.0], [-1.0, -1.0, 1.0]];
const FIRST_SHARPNESS: [f32; 2] = [3.0, 12.0];
const LEAST_GAIN: f32 = 0.2;

pub struct MetaRecipe {
    pub tasks: Tasks,
    pub steps: Option<u32>,
    pub seed: u64,
}

impl MetaRecipe {
    pub fn steps(&self) -> u32 {
        self.steps.unwrap_or(if self.tasks.are_synthetic() { 30_000 } else { 12_000 })
    }

    /// The ONNX file: a new model from synthetic tasks, or else the built-in one adapted. `progress` is told the loss
    /// of each step.
    pub fn train(&self, mut progress: impl FnMut(f32)) -> Result<Vec<u8>> {
        let mut rng = StdRng::seed_from_u64(self.seed);
        let (mut weights, top_rate) = match self.tasks.are_synthetic() {
            true => (first_weights(&mut rng), 0.005),
            false => (Network::built_in().weights().to_vec(), 0.002),
        };
        let as_row =
            |values| Array2::from_shape_vec((1, WEIGHTS), values).expect("there is one for each weight");
        let mut adam = Adam::new(&[&mut as_row(weights.clone())]);
        for step in 0..self.steps() {
            let (loss, gradient) = gradients::of_task(&weights, &self.tasks.draw(&mut rng), &mut rng);
            progress(loss as f32);
            let rate =
                top_rate * (1.0 + (std::f32::consts::PI * step as f32 / self.steps() as f32).cos()) / 2.0;
            let (mut row, norm) = (as_row(weights), length(&gradient).max(1.0));
            adam.step(vec![&mut row], &[as_row(gradient) / norm], rate);
            weights = row.into_raw_vec_and_offset().0;
            normalise(&mut weights);
        }
        ensure!(weights.iter().all(|weight| weight.is_finite()), "training diverged; try another seed");
        Ok(crate::oracle::meta::to_file(&weights))
    }
}

fn first_weights(rng: &mut StdRng) -> Vec<f32> {
    let mut weights = vec![0.0; WEIGHTS];
    for layers in [EMBEDDER, ADDRESSER, DECODER] {
        for layer in (0..layers.sizes.len() - 1).map(|number| layers.layer(number)) {
            let most = (layer.inputs.len() as f32).sqrt().recip();
            weights[layer.weights].fill_with(|| rng.random_range(-most..most));
        }
    }
    weights[DIRECTIONS..SHARPNESS[0]]
        .copy_from_slice([FIRST_DIRECTIONS; SLICES].as_flattened().as_flattened());
    for slice in 0..SLICES {
        (0..2).for_each(|network| weights[SHARPNESS[network] + slice] = FIRST_SHARPNESS[network]);
        weights[GAINS + slice] = 1.0 - 0.1 * slice as f32;
    }
    normalise(&mut weights);
    weights
}

/// Makes the directions unit vectors, as the paper does, and the largest gain 1. It also gives each output of the two
/// networks a mean of 0 and a variance of 1 over all codes, which is batch normalisation with nothing left to estimate.
fn normalise(weights: &mut [f32]) {
    for direction in weights[DIRECTIONS..SHARPNESS[0]].chunks_mut(REFINED) {
        let length = length(direction);
        direction.iter_mut().for_each(|part| *part /= length);
    }
    let gains = &mut weights[GAINS..][..SLICES];
    let largest = gains.iter().copied().fold(LEAST_GAIN, f32::max);
    gains.iter_mut().for_each(|gain| *gain = (*gain / largest).max(LEAST_GAIN));

    let codes: Vec<_> = (0..CODES).map(|code| Coded::new(weights, code).units).collect();
    for (network, layer) in [EMBEDDER.last(), ADDRESSER.last()].into_iter().enumerate() {
        for (output, unit) in layer.outputs.clone().enumerate() {
            let mean = |of: &dyn Fn(f32) -> f32| {
                codes.iter().map(|units| of(units[network][unit])).sum::<f32>() / CODES as f32
            };
            let centre = mean(&|value| value);
            let spread = (mean(&|value| (value - centre).powi(2)) + 1e-6).sqrt();
            weights[layer.weights.end - layer.outputs.len() + output] -= centre;
            let column = weights[layer.weights.clone()].iter_mut().skip(output).step_by(layer.outputs.len());
            column.for_each(|weight| *weight /= spread);
        }
    }
}
