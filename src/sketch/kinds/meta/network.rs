//! The model: its weights, the embedding and address networks, and the tables that are made from them.
//!
//! The tables decide what is stored, so all that leads to them is part of the format. It uses only operations that
//! IEEE 754 defines exactly, in a fixed order, and so comes out the same on every processor.

use std::collections::HashMap;
use std::ops::Range;
use std::sync::{Arc, LazyLock, Mutex, PoisonError, Weak};

use crate::sketch::parts::rows;

/// The paper's d1, l_z, l_r and d2. A brick is the embeddings of all columns.
pub const SLICES: usize = 4;
pub const EMBEDDING: usize = 8;
pub const REFINED: usize = 3;
pub const COLUMNS: usize = 4;
pub const BRICK_CELLS: usize = EMBEDDING * COLUMNS;
/// A network's input is a byte of the hash, as 8 values of 1 or -1.
pub const CODES: usize = 256;
pub const FEATURES: usize = 16;
const HIDDEN: usize = 32;

/// An embedding is rounded to fifteenths, and an address to quarters.
pub const LEVELS: [u8; 2] = [15, 4];
pub const MAX_COEFFICIENT: i64 = LEVELS[0] as i64 * LEVELS[1] as i64;
/// The heaviest load that is trained for.
pub const MAX_KEYS_PER_CELL: usize = 32;

/// The weights, in order. A sharpness scales a slice's scores before sparsemax, and a gain its embedding after it.
pub const EMBEDDER: Layers = Layers { at: 0, sizes: &[8, HIDDEN, SLICES * EMBEDDING] };
pub const ADDRESSER: Layers = Layers { at: EMBEDDER.end(), sizes: &[8, HIDDEN, SLICES * REFINED] };
/// The paper's A: for each slice and column, a unit vector.
pub const DIRECTIONS: usize = ADDRESSER.end();
pub const SHARPNESS: [usize; 2] =
    [DIRECTIONS + SLICES * COLUMNS * REFINED, DIRECTIONS + SLICES * (COLUMNS * REFINED + 1)];
pub const GAINS: usize = SHARPNESS[1] + SLICES;
pub const DECODER: Layers = Layers { at: GAINS + SLICES, sizes: &[FEATURES, HIDDEN, HIDDEN, 1] };
pub const WEIGHTS: usize = DECODER.end();

/// What `oftener train meta` wrote. Sketches without a model are stored in terms of it, so it can never change.
static BUILT_IN: &[u8] = include_bytes!("basic.onnx");

/// Dense layers with ReLU between them. Each has a row of weights for each input, and then a row of biases.
#[derive(Clone, Copy)]
pub struct Layers {
    pub at: usize,
    pub sizes: &'static [usize],
}

/// The input and the output of each layer, one after the other.
pub type Units = [f32; FEATURES + 2 * HIDDEN + 1];

/// Where one layer finds its weights, and its inputs and outputs among the [`Units`].
pub struct Layer {
    pub weights: Range<usize>,
    pub inputs: Range<usize>,
    pub outputs: Range<usize>,
}

impl Layers {
    pub const fn end(self) -> usize {
        let (mut end, mut layer) = (self.at, 1);
        while layer < self.sizes.len() {
            end += (self.sizes[layer - 1] + 1) * self.sizes[layer];
            layer += 1;
        }
        end
    }

    #[inline(always)]
    pub fn layer(self, number: usize) -> Layer {
        let weights =
            [number + 1, number + 2].map(|sizes| Self { sizes: &self.sizes[..sizes], ..self }.end());
        let first: usize = self.sizes[..number].iter().sum();
        let (inputs, outputs) = (self.sizes[number], self.sizes[number + 1]);
        Layer {
            weights: weights[0]..weights[1],
            inputs: first..first + inputs,
            outputs: first + inputs..first + inputs + outputs,
        }
    }

    #[inline(always)]
    pub fn last(self) -> Layer {
        self.layer(self.sizes.len() - 2)
    }

    #[inline(always)]
    pub fn forward(self, weights: &[f32], input: &[f32]) -> Units {
        let mut units = [0.0; _];
        units[..input.len()].copy_from_slice(input);
        for number in 0..self.sizes.len() - 1 {
            let layer = self.layer(number);
            let (matrix, biases) = weights[layer.weights].split_at(layer.inputs.len() * layer.outputs.len());
            let mut sums = [0.0; HIDDEN];
            let sums = &mut sums[..biases.len()];
            sums.copy_from_slice(biases);
            for (&input, row) in units[layer.inputs].iter().zip(matrix.chunks_exact(biases.len())) {
                sums.iter_mut().zip(row).for_each(|(sum, weight)| *sum += input * weight);
            }
            let least = if number + 2 < self.sizes.len() { 0.0 } else { f32::MIN };
            units[layer.outputs].iter_mut().zip(sums).for_each(|(unit, sum)| *unit = sum.max(least));
        }
        units
    }
}

/// The nearest point whose parts add up to 1 and are not negative (Martins and Astudillo, ICML 2016).
pub fn sparsemax<const N: usize>(scores: [f32; N]) -> [f32; N] {
    let (mut sorted, mut sum, mut threshold) = (scores, -1.0, f32::MIN);
    sorted.sort_unstable_by(|a, b| b.total_cmp(a));
    for (rank, score) in (1u8..).zip(sorted) {
        sum += score;
        threshold = threshold.max(sum / f32::from(rank));
    }
    scores.map(|score| (score - threshold).max(0.0))
}

pub fn length(vector: &[f32]) -> f32 {
    vector.iter().map(|part| part * part).sum::<f32>().sqrt().max(1e-12)
}

/// What the two networks make of one code.
pub struct Coded {
    pub units: [Units; 2],
    /// Each slice's embedding, before the gains are applied.
    pub embeddings: [[f32; EMBEDDING]; SLICES],
    /// The cosine between the refined vector and each column's direction.
    pub cosines: [[f32; COLUMNS]; SLICES],
    pub addresses: [[f32; COLUMNS]; SLICES],
}

impl Coded {
    pub fn new(weights: &[f32], code: usize) -> Self {
        use std::array::from_fn;
        let bits: [f32; 8] = from_fn(|bit| if code >> bit & 1 == 1 { 1.0 } else { -1.0 });
        let units = [EMBEDDER, ADDRESSER].map(|layers| layers.forward(weights, &bits));
        let (scores, refined) = (&units[0][EMBEDDER.last().outputs], &units[1][ADDRESSER.last().outputs]);
        let cosines: [[f32; COLUMNS]; SLICES] = from_fn(|slice| {
            let refined = &refined[slice * REFINED..][..REFINED];
            from_fn(|column| {
                let direction = &weights[DIRECTIONS + (slice * COLUMNS + column) * REFINED..];
                refined.iter().zip(direction).map(|(a, b)| a * b).sum::<f32>() / length(refined)
            })
        });
        let sharpened =
            |network: usize, slice: usize, score: f32| score * weights[SHARPNESS[network] + slice];
        Self {
            embeddings: from_fn(|slice| {
                sparsemax(from_fn(|at| sharpened(0, slice, scores[slice * EMBEDDING + at])))
            }),
            addresses: from_fn(|slice| sparsemax(cosines[slice].map(|cosine| sharpened(1, slice, cosine)))),
            units,
            cosines,
        }
    }
}

/// A vector in whole levels, with a bit for each part that is not 0.
#[derive(Clone, Copy)]
struct Sparse<const N: usize> {
    levels: [u8; N],
    support: u8,
}

impl<const N: usize> Sparse<N> {
    /// The first of the largest parts gets at least 1, so that every key is stored somewhere.
    fn new(parts: [f32; N], most: u8) -> Self {
        let mut levels = parts.map(|part| ((part * f32::from(most) + 0.5) as u8).min(most));
        let largest = (1..N).fold(0, |largest, at| if parts[at] > parts[largest] { at } else { largest });
        levels[largest] = levels[largest].max(1);
        Self { levels, support: (0..N).map(|at| u8::from(levels[at] > 0) << at).sum() }
    }

    #[inline(always)]
    fn for_each(&self, mut visit: impl FnMut(usize, u8)) {
        let mut support = self.support;
        while support != 0 {
            let at = support.trailing_zeros() as usize % N;
            visit(at, self.levels[at]);
            support &= support - 1;
        }
    }
}

/// One cell that a key is stored in.
#[derive(Clone, Copy, Default)]
pub struct Probe {
    pub cell: usize,
    /// The product of the levels.
    pub coefficient: i64,
    pub slice: u8,
    /// The code that picks the key's embedding, and the code that picks its address.
    pub codes: [u8; 2],
    pub levels: [u8; 2],
}

pub struct Network {
    weights: Box<[f32]>,
    /// The embedding and the address for each code and slice, worked out in advance.
    tables: Box<[[(Sparse<EMBEDDING>, Sparse<COLUMNS>); SLICES]; CODES]>,
}

impl Network {
    pub fn new(weights: &[f32]) -> Self {
        let tabulate = |code| {
            let Coded { embeddings, addresses, .. } = Coded::new(weights, code);
            std::array::from_fn(|slice| {
                let embedding = embeddings[slice].map(|part| part * weights[GAINS + slice]);
                (Sparse::new(embedding, LEVELS[0]), Sparse::new(addresses[slice], LEVELS[1]))
            })
        };
        Self { weights: weights.into(), tables: Box::new(std::array::from_fn(tabulate)) }
    }

    pub fn built_in() -> &'static Arc<Self> {
        static NETWORK: LazyLock<Arc<Network>> =
            LazyLock::new(|| Network::ending(BUILT_IN).expect("the built-in model is whole"));
        &NETWORK
    }

    /// Reads the weights at the end of a model's file, if they are all finite. Sketches with equal
    /// weights share one network, since it is not counted in their memory.
    pub fn ending(bytes: &[u8]) -> Option<Arc<Self>> {
        static IN_USE: LazyLock<Mutex<HashMap<u64, Weak<Network>>>> = LazyLock::new(Mutex::default);
        let bytes = bytes.last_chunk::<{ 4 * WEIGHTS }>()?;
        let (weights, hash): (Vec<f32>, _) = (bytemuck::pod_collect_to_vec(bytes), rows::hash(bytes, 0));
        let mut in_use = IN_USE.lock().unwrap_or_else(PoisonError::into_inner);
        let known = in_use.get(&hash).and_then(Weak::upgrade).filter(|known| known.bytes() == bytes);
        known.or_else(|| {
            let network =
                weights.iter().all(|weight| weight.is_finite()).then(|| Arc::new(Self::new(&weights)))?;
            in_use.retain(|_, network| network.strong_count() > 0);
            in_use.insert(hash, Arc::downgrade(&network));
            Some(network)
        })
    }

    pub fn weights(&self) -> &[f32] {
        &self.weights
    }

    pub fn bytes(&self) -> &[u8] {
        bytemuck::cast_slice(&self.weights)
    }

    /// Visits each cell of a key, in a matrix of so many bricks.
    #[inline(always)]
    pub fn probe(&self, hash: u64, bricks: u32, mut visit: impl FnMut(Probe)) {
        for slice in 0..SLICES {
            let product = rows::product(hash, slice);
            let (brick, codes) =
                (((product >> 32) * u64::from(bricks)) >> 32, [(product >> 24) as u8, (product >> 16) as u8]);
            let [embedding, address] = codes.map(|code| &self.tables[usize::from(code)][slice]);
            address.1.for_each(
                #[inline(always)]
                |column, address_level| {
                    embedding.0.for_each(
                        #[inline(always)]
                        |at, level| {
                            let cell = brick as usize * BRICK_CELLS + column * EMBEDDING + at;
                            let (coefficient, levels) =
                                (i64::from(level * address_level), [level, address_level]);
                            visit(Probe { cell, coefficient, slice: slice as u8, codes, levels });
                        },
                    )
                },
            );
        }
    }
}

impl PartialEq for Network {
    fn eq(&self, other: &Self) -> bool {
        self.bytes() == other.bytes()
    }
}

impl Eq for Network {}

impl std::fmt::Debug for Network {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        write!(f, "Network({:016x})", rows::hash(self.bytes(), 0))
    }
}
