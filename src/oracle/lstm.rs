//! The papers' model: an LSTM over the key's first 60 bytes, and a dense layer on its last state.

use ndarray::{Array2, ArrayView2, Axis, concatenate, s};

use super::MAX_HIDDEN;
use super::contract::{Input, output_name, task_of};
use super::onnx::{self, Graph, Tensor, Value, node};
use crate::resource::Task;

/// Padding, and each byte.
pub const TOKENS: usize = 257;
pub const EMBEDDING: usize = 64;
const LENGTH: usize = 60;
const NAME: &str = "oftener-lstm-1";

/// The gates are in ONNX's order: input, output, forget, cell.
pub struct Lstm {
    /// 257 x 64.
    pub embedding: Array2<f32>,
    /// 4 `hidden` x 64, 4 `hidden` x `hidden`, and 1 x 4 `hidden`.
    pub input: Array2<f32>,
    pub recurrent: Array2<f32>,
    pub bias: Array2<f32>,
    /// `hidden` x 1, and 1 x 1.
    pub output: Array2<f32>,
    pub output_bias: Array2<f32>,
}

/// One byte of each key that is still going. Those are the first rows, as keys are taken longest first.
pub struct Step<'a> {
    pub tokens: Vec<usize>,
    /// The gates' values after their activations.
    pub gates: Array2<f32>,
    pub state_before: ArrayView2<'a, f32>,
    pub cells_before: ArrayView2<'a, f32>,
}

pub struct Pass {
    /// The key in each row.
    pub order: Vec<usize>,
    pub last_state: Array2<f32>,
    /// A score for each key, in the order in which the keys were given.
    pub scores: Vec<f32>,
}

fn sigmoid(value: f32) -> f32 {
    (1.0 + (-value).exp()).recip()
}

/// Several times faster than the library's, and as exact in absolute terms.
pub fn tanh(value: f32) -> f32 {
    2.0 * sigmoid(2.0 * value) - 1.0
}

impl Lstm {
    /// Training watches each step go by.
    pub fn forward(&self, keys: &[&[u8]], mut watch: impl FnMut(Step<'_>)) -> Pass {
        let hidden = self.output.nrows();
        // The empty key is one step of padding.
        let steps = |key: usize| keys[key].len().clamp(1, LENGTH);
        let mut order: Vec<usize> = (0..keys.len()).collect();
        order.sort_by_key(|&key| std::cmp::Reverse(steps(key)));
        let by_token = self.embedding.dot(&self.input.t()) + &self.bias;
        let (mut state, mut cells) =
            (Array2::zeros((keys.len(), hidden)), Array2::zeros((keys.len(), hidden)));
        for step in 0..order.first().map_or(0, |&key| steps(key)) {
            let going = order.iter().take_while(|&&key| step < steps(key));
            let tokens: Vec<usize> =
                going.map(|&key| keys[key].get(step).map_or(0, |&byte| usize::from(byte) + 1)).collect();
            let rows = s![..tokens.len(), ..];
            let mut gates = Array2::zeros((tokens.len(), 4 * hidden));
            gates
                .rows_mut()
                .into_iter()
                .zip(&tokens)
                .for_each(|(mut row, &token)| row.assign(&by_token.row(token)));
            if step > 0 {
                ndarray::linalg::general_mat_mul(
                    1.0,
                    &state.slice(rows),
                    &self.recurrent.t(),
                    1.0,
                    &mut gates,
                );
            }
            gates.slice_mut(s![.., ..3 * hidden]).mapv_inplace(sigmoid);
            gates.slice_mut(s![.., 3 * hidden..]).mapv_inplace(tanh);
            let gate = |index: usize| gates.slice(s![.., index * hidden..(index + 1) * hidden]);
            let new_cells = &gate(2) * &cells.slice(rows) + &gate(0) * &gate(3);
            let new_state = new_cells.mapv(tanh) * gate(1);
            watch(Step { tokens, gates, state_before: state.slice(rows), cells_before: cells.slice(rows) });
            cells.slice_mut(rows).assign(&new_cells);
            state.slice_mut(rows).assign(&new_state);
        }
        let mut scores = vec![0.0; keys.len()];
        for (&key, score) in order.iter().zip(state.dot(&self.output.column(0))) {
            scores[key] = score + self.output_bias[[0, 0]];
        }
        Pass { order, last_state: state, scores }
    }

    pub fn to_file(&self, task: Task) -> Vec<u8> {
        let one_direction = |name, matrix: &Array2<f32>| {
            Tensor::new(name, onnx::FLOAT, &[1, matrix.nrows(), matrix.ncols()], matrix.iter().copied())
        };
        // ONNX has a second bias, for the recurrent weights.
        let biases = concatenate![Axis(1), self.bias, Array2::zeros(self.bias.dim())];
        let graph = Graph {
            name: NAME.into(),
            input: vec![Value::rows(Input::Bytes(LENGTH).name(), onnx::INT64, &[LENGTH])],
            output: vec![Value::rows(output_name(task), onnx::FLOAT, &[1])],
            initializer: vec![
                Tensor::integer("one", 1),
                Tensor::matrix("embedding", self.embedding.view()),
                one_direction("input", &self.input),
                one_direction("recurrent", &self.recurrent),
                Tensor::matrix("biases", biases.view()),
                Tensor::matrix("output", self.output.view()),
                Tensor::matrix("output_bias", self.output_bias.view()),
            ],
            node: vec![
                node("Min bytes one -> is_byte", &[]),
                node("ReduceSum is_byte one -> lengths", &[("keepdims", &[0])]),
                node("Max lengths one -> steps64", &[]),
                node("Cast steps64 -> steps", &[("to", &[onnx::INT32.into()])]),
                node("Transpose bytes -> by_step", &[("perm", &[1, 0])]),
                node("Gather embedding by_step -> embedded", &[]),
                node(
                    "LSTM embedded input recurrent biases steps -> _ last",
                    &[("hidden_size", &[self.output.nrows() as i64])],
                ),
                node("Flatten last -> state", &[("axis", &[2])]),
                node(&format!("Gemm state output output_bias -> {}", output_name(task)), &[]),
            ],
        };
        graph.into_file()
    }

    /// Reads the weights, but only if the trainer would write exactly this file for them. Any other might compute more.
    pub(super) fn recognise(graph: &Graph, file: &[u8]) -> Option<Self> {
        let matrix = |name| (graph.name == NAME).then(|| graph.matrix(name))?;
        let biases = matrix("biases")?;
        let model = Self {
            embedding: matrix("embedding")?,
            input: matrix("input")?,
            recurrent: matrix("recurrent")?,
            bias: biases.slice(s![.., ..biases.ncols() / 2]).to_owned(),
            output: matrix("output")?,
            output_bias: matrix("output_bias")?,
        };
        let units = Some(model.output.nrows()).filter(|units| (1..=MAX_HIDDEN).contains(units))?;
        let shapes = [
            &model.embedding,
            &model.input,
            &model.recurrent,
            &model.bias,
            &model.output,
            &model.output_bias,
        ];
        let expected = [
            (TOKENS, EMBEDDING),
            (4 * units, EMBEDDING),
            (4 * units, units),
            (1, 4 * units),
            (units, 1),
            (1, 1),
        ];
        (shapes.map(Array2::dim) == expected && model.to_file(task_of(graph)) == file).then_some(model)
    }
}
