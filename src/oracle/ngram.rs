//! The default model: a key's hashed n-grams are embedded side by side, and pass through one hidden layer.

use ndarray::{Array2, Axis};

use super::MAX_HIDDEN;
use super::contract::{Input, NGRAMS, output_name, task_of};
use super::onnx::{self, Graph, Tensor, Value, node};
use crate::resource::Task;

pub const EMBEDDING: usize = 4;
const NAME: &str = "oftener-ngram-1";

pub struct Ngram {
    /// `rows` x 4.
    pub embedding: Array2<f32>,
    /// 96 x `hidden`, and 1 x `hidden`.
    pub hidden: Array2<f32>,
    pub hidden_bias: Array2<f32>,
    /// `hidden` x 1, and 1 x 1.
    pub output: Array2<f32>,
    pub output_bias: Array2<f32>,
}

/// Each layer's values, with a row for each key.
pub struct Layers {
    pub embedded: Array2<f32>,
    pub hidden: Array2<f32>,
    pub scores: Vec<f32>,
}

impl Ngram {
    pub fn forward(&self, ngrams: &[[u32; NGRAMS]]) -> Layers {
        let table = self.embedding.as_slice().expect("it is in row order").as_chunks::<EMBEDDING>().0;
        let rows: Vec<_> =
            ngrams.as_flattened().iter().map(|&ngram| table[(ngram % table.len() as u32) as usize]).collect();
        let embedded = Array2::from_shape_vec((ngrams.len(), NGRAMS * EMBEDDING), rows.into_flattened());
        let embedded = embedded.expect("each n-gram gave one row");
        let hidden = (embedded.dot(&self.hidden) + &self.hidden_bias).mapv_into(|value| value.max(0.0));
        let scores = (hidden.dot(&self.output.column(0)) + self.output_bias[[0, 0]]).to_vec();
        Layers { embedded, hidden, scores }
    }

    /// Rounds the embedding to whole numbers that fit a byte, which is how the file holds it.
    pub fn quantise(&mut self) {
        let step = self.embedding.fold(f32::MIN_POSITIVE, |most, value| most.max(value.abs())) / 127.0;
        self.embedding.mapv_inplace(|value| (value / step).round());
        self.hidden *= step;
    }

    pub fn to_file(&self, task: Task) -> Vec<u8> {
        let bytes = self.embedding.iter().map(|&value| value as i8);
        let graph = Graph {
            name: NAME.into(),
            input: vec![Value::rows(Input::Ngrams.name(), onnx::INT64, &[NGRAMS])],
            output: vec![Value::rows(output_name(task), onnx::FLOAT, &[1])],
            initializer: vec![
                Tensor::integer("rows", self.embedding.len_of(Axis(0))),
                Tensor::new("embedding", onnx::INT8, self.embedding.shape(), bytes),
                Tensor::matrix("hidden", self.hidden.view()),
                Tensor::matrix("hidden_bias", self.hidden_bias.view()),
                Tensor::matrix("output", self.output.view()),
                Tensor::matrix("output_bias", self.output_bias.view()),
            ],
            node: vec![
                node("Mod ngrams rows -> indices", &[]),
                node("Gather embedding indices -> gathered", &[]),
                node("Cast gathered -> embedded", &[("to", &[onnx::FLOAT.into()])]),
                node("Flatten embedded -> joined", &[]),
                node("Gemm joined hidden hidden_bias -> sums", &[]),
                node("Relu sums -> units", &[]),
                node(&format!("Gemm units output output_bias -> {}", output_name(task)), &[]),
            ],
        };
        graph.into_file()
    }

    /// Reads the weights, but only if the trainer would write exactly this file for them. Any other might compute more.
    pub(super) fn recognise(graph: &Graph, file: &[u8]) -> Option<Self> {
        let matrix = |name| (graph.name == NAME).then(|| graph.matrix(name))?;
        let model = Self {
            embedding: matrix("embedding")?,
            hidden: matrix("hidden")?,
            hidden_bias: matrix("hidden_bias")?,
            output: matrix("output")?,
            output_bias: matrix("output_bias")?,
        };
        let (rows, units) = (model.embedding.nrows(), model.hidden.ncols());
        let shapes = [&model.embedding, &model.hidden, &model.hidden_bias, &model.output, &model.output_bias];
        let expected = [(rows, EMBEDDING), (NGRAMS * EMBEDDING, units), (1, units), (units, 1), (1, 1)];
        let fits = rows > 0 && units <= MAX_HIDDEN && shapes.map(Array2::dim) == expected;
        (fits && model.to_file(task_of(graph)) == file).then_some(model)
    }
}
