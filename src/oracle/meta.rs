//! The model of a `meta` sketch as an ONNX file. The sketch runs it itself, from the weights that end the file.

use super::Error;
use super::contract::output_name;
use super::onnx::{self, Graph, Tensor, Value, node};
use crate::resource::Task;
use crate::sketch::meta::network::{
    ADDRESSER, COLUMNS, DECODER, DIRECTIONS, EMBEDDER, EMBEDDING, FEATURES, GAINS, Layers, Network, REFINED,
    SHARPNESS, SLICES,
};

/// Each method adds the nodes that compute the value `name`.
struct Builder(Graph);

impl Builder {
    fn add(&mut self, line: String) {
        self.0.node.push(node(&line, &[]));
    }

    fn integers(&mut self, name: String, values: &[i64]) -> String {
        self.0.initializer.push(Tensor::new(&name, onnx::INT64, &[values.len()], values.iter().copied()));
        name
    }

    /// The first dimension may be -1.
    fn reshape(&mut self, name: &str, from: &str, shape: &[i64]) {
        let shape = self.integers(format!("{name}.shape"), shape);
        self.add(format!("Reshape {from} {shape} -> {name}"));
    }

    fn weights(&mut self, name: &str, at: usize, shape: &[usize]) {
        let [start, end] = [("start", at), ("end", at + shape.iter().product::<usize>())]
            .map(|(side, at)| self.integers(format!("{name}.{side}"), &[at as i64]));
        self.add(format!("Slice weights {start} {end} -> {name}.flat"));
        self.reshape(name, &format!("{name}.flat"), &shape.iter().map(|&len| len as i64).collect::<Vec<_>>());
    }

    fn layers(&mut self, name: &str, input: &str, layers: Layers) {
        let mut input = input.to_owned();
        for (number, sizes) in layers.sizes.windows(2).enumerate() {
            let (at, layer) = (layers.layer(number).weights, format!("{name}.{number}"));
            self.weights(&format!("{layer}.matrix"), at.start, sizes);
            self.weights(&format!("{layer}.biases"), at.end - sizes[1], &sizes[1..]);
            self.add(format!("Gemm {input} {layer}.matrix {layer}.biases -> {layer}.sums"));
            let is_last = at.end == layers.end();
            self.add(if is_last {
                format!("Identity {layer}.sums -> {name}")
            } else {
                format!("Relu {layer}.sums -> {layer}")
            });
            input = layer;
        }
    }

    /// Sharpens `len` scores for each slice, and takes their sparsemax.
    fn sparsemax(&mut self, name: &str, scores: &str, sharpness: usize, len: usize) {
        let ranks = (1..=len).map(|rank| rank as f32);
        self.0.initializer.push(Tensor::new(&format!("{name}.ranks"), onnx::FLOAT, &[len], ranks));
        self.integers(format!("{name}.len"), &[len as i64]);
        self.reshape(&format!("{name}.scores"), scores, &[-1, SLICES as i64, len as i64]);
        self.weights(&format!("{name}.sharpness"), sharpness, &[SLICES, 1]);
        for line in [
            "Mul @.scores @.sharpness -> @.sharp",
            "TopK @.sharp @.len -> @.sorted @.order",
            "CumSum @.sorted last_axis -> @.sums",
            "Sub @.sums unit -> @.excess",
            "Div @.excess @.ranks -> @.thresholds",
            "TopK @.thresholds one -> @.threshold @.support",
            "Sub @.sharp @.threshold -> @.lowered",
            "Relu @.lowered -> @",
        ] {
            self.add(line.replace('@', name));
        }
    }
}

pub fn to_file(weights: &[f32]) -> Vec<u8> {
    let mut graph = Builder(Graph {
        name: "oftener-meta-1".into(),
        input: vec![
            Value::rows("code", onnx::FLOAT, &[8]),
            Value::rows("features", onnx::FLOAT, &[FEATURES]),
        ],
        output: vec![
            Value::rows("embedding", onnx::FLOAT, &[SLICES, EMBEDDING]),
            Value::rows("address", onnx::FLOAT, &[SLICES, COLUMNS]),
            Value::rows(output_name(Task::Meta), onnx::FLOAT, &[1]),
        ],
        initializer: vec![
            Tensor::integer("one", 1),
            Tensor::integer("fourth_axis", 3),
            Tensor::new("last_axis", onnx::INT64, &[], [-1i64].into_iter()),
            Tensor::new("unit", onnx::FLOAT, &[], [1f32].into_iter()),
        ],
        node: Vec::new(),
    });
    graph.layers("embedder", "code", EMBEDDER);
    graph.sparsemax("shares", "embedder", SHARPNESS[0], EMBEDDING);
    graph.weights("gains", GAINS, &[SLICES, 1]);
    graph.add("Mul shares gains -> embedding".into());

    graph.layers("addresser", "code", ADDRESSER);
    graph.reshape("refined", "addresser", &[-1, SLICES as i64, 1, REFINED as i64]);
    graph.weights("directions", DIRECTIONS, &[SLICES, COLUMNS, REFINED]);
    graph.add("LpNormalization refined -> normalised".into());
    graph.add("Mul normalised directions -> products".into());
    graph.add("ReduceSum products fourth_axis -> cosines".into());
    graph.sparsemax("address", "cosines", SHARPNESS[1], COLUMNS);

    graph.layers(output_name(Task::Meta), "features", DECODER);
    graph.0.into_file_ending_with(Tensor::new(
        "weights",
        onnx::FLOAT,
        &[weights.len()],
        weights.iter().copied(),
    ))
}

/// The file must be exactly what its weights would be written as, so that it computes nothing else.
pub fn check(file: &[u8]) -> Result<(), Error> {
    Network::ending(file).filter(|network| to_file(network.weights()) == file).map(drop).ok_or_else(|| {
        Error::Model(
            "is for the task meta, but not of the shape that `oftener train meta` writes, with finite weights".into(),
        )
    })
}
