//! What a model takes and gives. `docs/models.md` is the reference, and all of this is part of the stored format.

use prost::Message;
use xxhash_rust::xxh3::xxh3_64_with_seed;

use super::onnx::{self, Value};
use super::{Error, screen};
use crate::resource::{MAX_MODEL_BYTES, Task};

pub const NGRAMS: usize = 24;
/// The first of them, which tell nothing about a key that the model has not seen.
pub const WHOLE_KEY_NGRAMS: usize = 3;
const PREFIXES: [usize; 8] = [1, 2, 3, 5, 8, 16, 24, 32];
const SUFFIXES: [usize; 4] = [1, 2, 4, 8];
const TRIGRAMS: usize = 8;
const MAX_BYTES_WIDTH: i64 = 1024;

/// A matrix of int64 with a row for each key.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Input {
    /// This many of the key's first bytes, each plus 1, and then zeros.
    Bytes(usize),
    Ngrams,
}

/// The key's hashed pieces, each below 2^31.
#[inline]
pub fn ngrams(key: &[u8]) -> [u32; NGRAMS] {
    let (len, length) = (key.len(), [key.len().min(255) as u8]);
    let last_trigram = len.checked_sub(3);
    let trigram = |index: usize| match last_trigram {
        Some(last) if last >= TRIGRAMS => &key[index * last / (TRIGRAMS - 1)..][..3],
        Some(last) if index <= last => &key[index..][..3],
        _ => &[],
    };
    std::array::from_fn(|index| {
        let piece = match index {
            ..WHOLE_KEY_NGRAMS => key,
            3 => &length,
            4..12 => &key[..PREFIXES[index - 4].min(len)],
            12..16 => &key[len.saturating_sub(SUFFIXES[index - 12])..],
            _ => trigram(index - 16),
        };
        (xxh3_64_with_seed(piece, index.min(16) as u64) >> 33) as u32
    })
}

impl Input {
    pub fn name(self) -> &'static str {
        match self {
            Input::Bytes(_) => "bytes",
            Input::Ngrams => "ngrams",
        }
    }

    pub fn width(self) -> usize {
        match self {
            Input::Bytes(width) => width,
            Input::Ngrams => NGRAMS,
        }
    }

    pub fn rows(self, keys: &[&[u8]]) -> Vec<i64> {
        let mut rows = vec![0; keys.len() * self.width()];
        for (row, key) in rows.chunks_mut(self.width()).zip(keys) {
            match self {
                Input::Bytes(_) => {
                    row.iter_mut().zip(*key).for_each(|(cell, &byte)| *cell = i64::from(byte) + 1)
                }
                Input::Ngrams => row.copy_from_slice(&ngrams(key).map(i64::from)),
            }
        }
        rows
    }

    fn of(value: &Value) -> Result<Self, String> {
        match (value.name.as_str(), value.element_type(), &value.dimensions()[..]) {
            ("bytes", onnx::INT64, &[None, Some(width @ 1..=MAX_BYTES_WIDTH)]) => {
                Ok(Input::Bytes(width as usize))
            }
            ("ngrams", onnx::INT64, &[None, Some(width)]) if width == NGRAMS as i64 => Ok(Input::Ngrams),
            _ => Err(format!(
                "has the input {value}; it may take `bytes`, int64 [N, 1 to {MAX_BYTES_WIDTH}], and `ngrams`, \
                 int64 [N, {NGRAMS}], where N is dynamic"
            )),
        }
    }
}

/// The graph, once the file is known to be safe to decode.
pub fn graph_of(file: &[u8]) -> Result<onnx::Graph, Error> {
    if file.len() > MAX_MODEL_BYTES {
        return Err(Error::Model(format!("is too large: the limit is {MAX_MODEL_BYTES} bytes")));
    }
    screen::screen(file).map_err(Error::Model)?;
    let graph = onnx::Model::decode(file).ok().and_then(|model| model.graph);
    graph.ok_or(Error::Model(screen::MALFORMED.into()))
}

/// A model's output is named for its task. Any other name means an oracle.
pub fn output_name(task: Task) -> &'static str {
    match task {
        Task::Oracle => "score",
        Task::NextArrival => "returns",
        Task::Meta => "meta_noise",
    }
}

pub fn task_of(graph: &onnx::Graph) -> Task {
    let gives = |task: &Task| graph.output.iter().any(|output| output.name == output_name(*task));
    [Task::NextArrival, Task::Meta].into_iter().find(gives).unwrap_or_default()
}

/// Checks all that can be known without running the model.
pub fn inputs_of(file: &[u8]) -> Result<Vec<Input>, Error> {
    let graph = graph_of(file)?;
    let weights: std::collections::HashSet<_> = graph.initializer.iter().map(|tensor| &tensor.name).collect();
    let fed = graph.input.iter().filter(|input| !weights.contains(&input.name));
    let inputs = fed.map(Input::of).collect::<Result<Vec<_>, _>>().map_err(Error::Model)?;
    let wanted = "it must give one score for each key, as float32 [N] or [N, 1]";
    match &graph.output[..] {
        _ if !(1..=2).contains(&inputs.len()) => {
            Err(format!("has {} inputs; it must take `bytes`, `ngrams` or both", inputs.len()))
        }
        [score] => match (score.element_type(), &score.dimensions()[..]) {
            (onnx::FLOAT, [] | [_] | [_, None | Some(1)]) => Ok(inputs),
            _ => Err(format!("has the output {score}; {wanted}")),
        },
        outputs => Err(format!("has {} outputs; {wanted}", outputs.len())),
    }
    .map_err(Error::Model)
}
