//! The LSTM's first weights, and its gradients by backpropagation through time.

use ndarray::linalg::general_mat_mul;
use ndarray::{Array2, Axis, s};
use rand::rngs::StdRng;

use super::{Example, Network, Recipe, Task, uniform};
use crate::oracle::lstm::{EMBEDDING, Lstm, Pass, TOKENS, tanh};

impl Network for Lstm {
    const LEARNING_RATE: f32 = 0.003;
    const DISGUISE_EVERY: Option<usize> = None;

    fn new(recipe: &Recipe, _distinct_keys: usize, rng: &mut StdRng) -> Self {
        let units = recipe.hidden.expect("each task has a default");
        let most = (units as f32).sqrt().recip();
        Self {
            embedding: uniform((TOKENS, EMBEDDING), 1.0, rng),
            input: uniform((4 * units, EMBEDDING), 0.2, rng),
            recurrent: uniform((4 * units, units), most, rng),
            // The forget gates begin open.
            bias: Array2::from_shape_fn((1, 4 * units), |(_, unit)| f32::from(unit / units == 2)),
            output: uniform((units, 1), most, rng),
            output_bias: Array2::zeros((1, 1)),
        }
    }

    fn weights(&mut self) -> Vec<&mut Array2<f32>> {
        let Self { embedding, input, recurrent, bias, output, output_bias } = self;
        vec![embedding, input, recurrent, bias, output, output_bias]
    }

    fn gradients(
        &self,
        examples: &[Example<'_>],
        slopes: impl FnOnce(&[f32]) -> Vec<f32>,
    ) -> Vec<Array2<f32>> {
        let (keys, mut tape) = (examples.iter().map(|example| example.key).collect::<Vec<_>>(), Vec::new());
        let Pass { order, last_state, scores } = self.forward(&keys, |step| {
            tape.push((step.tokens, step.gates, step.state_before.to_owned(), step.cells_before.to_owned()));
        });
        let (slopes, units) = (slopes(&scores), self.output.nrows());
        let at_scores = Array2::from_shape_fn((order.len(), 1), |(row, _)| slopes[order[row]]);

        // A row is not touched until its key's last step, so it still holds what the output sent back.
        let (mut at_state, mut at_cells) =
            (at_scores.dot(&self.output.t()), Array2::<f32>::zeros(last_state.dim()));
        let (mut at_tokens, mut at_recurrent) =
            (Array2::zeros((TOKENS, 4 * units)), Array2::zeros(self.recurrent.dim()));
        for (step, (tokens, mut gates, state_before, cells_before)) in tape.into_iter().enumerate().rev() {
            // Each gate's value is replaced by the gradient before its activation.
            for (row, mut gates) in gates.rows_mut().into_iter().enumerate() {
                for unit in 0..units {
                    let [input, output, forget, new] = [0, 1, 2, 3].map(|gate| gates[gate * units + unit]);
                    let (before, at_state) = (cells_before[[row, unit]], at_state[[row, unit]]);
                    let shown = tanh(forget * before + input * new);
                    let at_cell = at_cells[[row, unit]] + at_state * output * (1.0 - shown * shown);
                    gates[unit] = at_cell * new * input * (1.0 - input);
                    gates[units + unit] = at_state * shown * output * (1.0 - output);
                    gates[2 * units + unit] = at_cell * before * forget * (1.0 - forget);
                    gates[3 * units + unit] = at_cell * input * (1.0 - new * new);
                    at_cells[[row, unit]] = at_cell * forget;
                }
                at_tokens.row_mut(tokens[row]).scaled_add(1.0, &gates);
            }
            if step > 0 {
                general_mat_mul(1.0, &gates.t(), &state_before, 1.0, &mut at_recurrent);
                general_mat_mul(
                    1.0,
                    &gates,
                    &self.recurrent,
                    0.0,
                    &mut at_state.slice_mut(s![..tokens.len(), ..]),
                );
            }
        }
        vec![
            at_tokens.dot(&self.input),
            at_tokens.t().dot(&self.embedding),
            at_recurrent,
            at_tokens.sum_axis(Axis(0)).insert_axis(Axis(0)),
            last_state.t().dot(&at_scores),
            at_scores.sum_axis(Axis(0)).insert_axis(Axis(0)),
        ]
    }

    fn into_file(self, task: Task) -> Vec<u8> {
        self.to_file(task)
    }
}
