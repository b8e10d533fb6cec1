//! One task's loss, and its gradient for every weight.

use rand::RngExt;
use rand::rngs::StdRng;

use super::tasks::BRICKS;
use crate::sketch::meta::decoder::{self, Lowest, MAX_LOG, MAX_OUTPUT, Summary};
use crate::sketch::meta::network::{
    ADDRESSER, BRICK_CELLS, CODES, COLUMNS, Coded, DECODER, DIRECTIONS, EMBEDDER, EMBEDDING, GAINS, LEVELS,
    Layers, MAX_COEFFICIENT, Network, Probe, REFINED, SHARPNESS, SLICES, Units, WEIGHTS, length,
};

/// The heaviest keys are all queried, and so many of the others stand for the rest.
const HEAVY_QUERIES: usize = 192;
const LIGHT_QUERIES: usize = 576;
/// The loss is the sum of these times the logarithms of the mean absolute, squared and relative error.
const TERMS: [f64; 3] = [1.0, 0.15, 0.1];
/// Errors below this share of the lightest count are not worth lowering.
const NEGLIGIBLE: f64 = 0.05;
/// Times the squared differences from an even use of a brick's cells. Once the vectors have one part each, the
/// errors say too little about that.
const BALANCE: f32 = 8.0;

/// Slopes for the parts of one code's embeddings, after the gains, and of its addresses.
#[derive(Clone, Copy, Default)]
struct AtCode {
    embeddings: [[f32; EMBEDDING]; SLICES],
    addresses: [[f32; COLUMNS]; SLICES],
}

struct Answer {
    lowest: Lowest,
    units: Units,
    noise: f64,
    /// The estimate less the count.
    error: f64,
    count: f64,
    /// The share of the task's keys that this one stands for.
    share: f64,
}

impl Answer {
    fn new(weights: &[f32], lowest: Lowest, summary: &Summary, count: f64, share: f64) -> Self {
        let units = lowest.run_decoder(weights, summary);
        let (value, noise) = (lowest.readings[0].value, decoder::noise(&units, summary));
        let error = value * value / (value + noise) - count;
        Self { lowest, units, noise, error, count, share }
    }

    /// What an error counts for in each term of the loss, before the logarithm.
    fn shares(&self, error: f64) -> [f64; 3] {
        [self.share, self.share * error.abs(), self.share / self.count]
    }

    /// Adds the decoder's gradient, and returns the slopes for each reading's value and its coefficient alone.
    fn backward(&self, weights: &[f32], at_estimate: f64, gradient: &mut [f32]) -> [[f64; 2]; SLICES] {
        let (value, noise, output) =
            (self.lowest.readings[0].value, self.noise, DECODER.last().outputs.start);
        let kept = value / (value + noise);
        let at_output = if self.units[output].abs() < MAX_OUTPUT {
            -at_estimate * kept * kept * 2.0 * noise
        } else {
            0.0
        };
        let at_features = backward(DECODER, weights, &self.units, &[at_output as f32], gradient);
        let mut slopes = std::array::from_fn(|at| {
            [0.0, f64::from(at_features[SLICES + at]) * 2.0 / MAX_COEFFICIENT as f64]
        });
        slopes[0][0] = at_estimate * kept * (2.0 - kept);
        for at in (0..SLICES).filter(|&at| f64::from(self.units[at].abs()) < MAX_LOG / 2.0 - 1e-3) {
            let lead = self.lowest.readings[at].value - if at == 0 { 0.0 } else { value };
            let slope = f64::from(at_features[at]) / (2.0 * lead);
            slopes[at][0] += slope;
            slopes[0][0] -= if at == 0 { 0.0 } else { slope };
        }
        slopes
    }
}

/// `counts` go heaviest first.
pub fn of_task(weights: &[f32], counts: &[i64], rng: &mut StdRng) -> (f64, Vec<f32>) {
    let (network, mut gradient) = (Network::new(weights), vec![0.0; WEIGHTS]);
    let hashes: Vec<u64> = counts.iter().map(|_| rng.random()).collect();
    let probe = |key: usize, visit: &mut dyn FnMut(Probe)| network.probe(hashes[key], BRICKS as u32, visit);
    let mut cells = vec![0; BRICKS * BRICK_CELLS];
    for (key, count) in counts.iter().enumerate() {
        probe(key, &mut |probe| cells[probe.cell] += count * probe.coefficient);
    }
    let summary = Summary::of(cells.len(), |cell| cells[cell]);
    if summary.median <= 0.0 {
        return (0.0, gradient);
    }

    let heavy = HEAVY_QUERIES.min(counts.len() / 4);
    let light_share = (counts.len() - heavy) as f64 / LIGHT_QUERIES as f64;
    let light = (0..LIGHT_QUERIES).map(|_| (rng.random_range(heavy..counts.len()), light_share));
    let answer = |(key, share): (usize, f64)| {
        let mut lowest = Lowest::default();
        probe(key, &mut |probe| lowest.offer(cells[probe.cell], probe));
        Answer::new(weights, lowest, &summary, counts[key] as f64, share / counts.len() as f64)
    };
    let answers: Vec<_> = (0..heavy).map(|key| (key, 1.0)).chain(light).map(answer).collect();
    let least = NEGLIGIBLE * counts[counts.len() - 1] as f64;
    let means_of = |error: &dyn Fn(&Answer) -> f64| {
        answers.iter().fold([least, least * least, NEGLIGIBLE], |sums, answer| {
            let (error, shares) = (error(answer).abs(), answer.shares(error(answer)));
            std::array::from_fn(|term| sums[term] + shares[term] * error)
        })
    };
    let means: [f64; 3] = means_of(&|answer| answer.error);

    let (mut at_cells, mut at_codes) = (vec![0.0; cells.len()], vec![AtCode::default(); CODES]);
    for answer in &answers {
        let (shares, powers) = (answer.shares(answer.error), [1.0, 2.0, 1.0]);
        let slopes = (0..3).map(|term| TERMS[term] * shares[term] * powers[term] / means[term]);
        let slopes = answer.backward(weights, slopes.sum::<f64>().copysign(answer.error), &mut gradient);
        for (reading, [at_value, at_coefficient]) in answer.lowest.readings.iter().zip(slopes) {
            let at_cell = at_value / reading.probe.coefficient as f64;
            at_cells[reading.probe.cell] += at_cell;
            add_slope(&mut at_codes, reading.probe, at_coefficient - at_cell * reading.value);
        }
    }
    for (key, &count) in counts.iter().enumerate() {
        probe(key, &mut |probe| add_slope(&mut at_codes, probe, count as f64 * at_cells[probe.cell]));
    }
    backward_codes(weights, &at_codes, BALANCE, &mut gradient);

    // Less what the rule alone would lose, so that the figure does not jump with each task's scale.
    let of_rule = means_of(&|answer| answer.lowest.readings[0].value - answer.count);
    ((0..3).map(|term| TERMS[term] * (means[term] / of_rule[term]).ln()).sum(), gradient)
}

/// Takes the slope for a probe's coefficient.
fn add_slope(at_codes: &mut [AtCode], Probe { cell, slice, codes, levels, .. }: Probe, slope: f64) {
    let (slice, within, slope) = (usize::from(slice), cell % BRICK_CELLS, slope as f32);
    at_codes[usize::from(codes[0])].embeddings[slice][within % EMBEDDING] +=
        slope * f32::from(LEVELS[0] * levels[1]);
    at_codes[usize::from(codes[1])].addresses[slice][within / EMBEDDING] +=
        slope * f32::from(LEVELS[1] * levels[0]);
}

fn backward_codes(weights: &[f32], at_codes: &[AtCode], balance: f32, gradient: &mut [f32]) {
    use std::array::from_fn;
    let codes: Vec<_> = (0..CODES).map(|code| Coded::new(weights, code)).collect();
    let pull = |part: &dyn Fn(&Coded) -> f32, parts: usize| {
        2.0 * balance * (codes.iter().map(part).sum::<f32>() / CODES as f32 - 1.0 / parts as f32)
            / CODES as f32
    };
    let pulls = AtCode {
        embeddings: from_fn(|slice| from_fn(|at| pull(&|coded| coded.embeddings[slice][at], EMBEDDING))),
        addresses: from_fn(|slice| from_fn(|at| pull(&|coded| coded.addresses[slice][at], COLUMNS))),
    };
    for (coded, at_code) in codes.iter().zip(at_codes) {
        let (scores, refined) =
            (&coded.units[0][EMBEDDER.last().outputs], &coded.units[1][ADDRESSER.last().outputs]);
        let (mut at_scores, mut at_refined) = ([[0.0; EMBEDDING]; SLICES], [[0.0; REFINED]; SLICES]);
        for slice in 0..SLICES {
            let (embedding, slopes) = (coded.embeddings[slice], at_code.embeddings[slice]);
            gradient[GAINS + slice] += dot(&embedding, &slopes);
            let slopes = from_fn(|at| slopes[at] * weights[GAINS + slice] + pulls.embeddings[slice][at]);
            let slopes = through_sparsemax(embedding, slopes);
            gradient[SHARPNESS[0] + slice] += dot(&scores[slice * EMBEDDING..], &slopes);
            at_scores[slice] = slopes.map(|slope| slope * weights[SHARPNESS[0] + slice]);

            let slopes = from_fn(|at| at_code.addresses[slice][at] + pulls.addresses[slice][at]);
            let slopes = through_sparsemax(coded.addresses[slice], slopes);
            gradient[SHARPNESS[1] + slice] += dot(&coded.cosines[slice], &slopes);
            let refined = &refined[slice * REFINED..][..REFINED];
            let length = length(refined);
            for (column, (slope, cosine)) in slopes.into_iter().zip(coded.cosines[slice]).enumerate() {
                let slope = slope * weights[SHARPNESS[1] + slice] / length;
                for (part, at) in
                    (DIRECTIONS + (slice * COLUMNS + column) * REFINED..).take(REFINED).enumerate()
                {
                    gradient[at] += slope * refined[part];
                    at_refined[slice][part] += slope * (weights[at] - cosine * refined[part] / length);
                }
            }
        }
        backward(EMBEDDER, weights, &coded.units[0], at_scores.as_flattened(), gradient);
        backward(ADDRESSER, weights, &coded.units[1], at_refined.as_flattened(), gradient);
    }
}

fn dot(left: &[f32], right: &[f32]) -> f32 {
    left.iter().zip(right).map(|(left, right)| left * right).sum()
}

fn through_sparsemax<const N: usize>(output: [f32; N], slopes: [f32; N]) -> [f32; N] {
    let support = output.map(|part| f32::from(part > 0.0));
    let mean = dot(&support, &slopes) / dot(&support, &support);
    std::array::from_fn(|at| support[at] * (slopes[at] - mean))
}

/// Adds the gradient of these layers, and returns the slope for each unit.
fn backward(
    layers: Layers,
    weights: &[f32],
    units: &Units,
    at_outputs: &[f32],
    gradient: &mut [f32],
) -> Units {
    let mut slopes = [0.0; _];
    slopes[layers.last().outputs].copy_from_slice(at_outputs);
    for (number, layer) in (0..layers.sizes.len() - 1).rev().map(|number| (number, layers.layer(number))) {
        let (earlier, later) = slopes.split_at_mut(layer.outputs.start);
        let (at_outputs, width) = (&later[..layer.outputs.len()], layer.outputs.len());
        let rows =
            weights[layer.weights.clone()].chunks(width).zip(gradient[layer.weights].chunks_mut(width));
        for (unit, (row, at_row)) in layer.inputs.map(Some).chain([None]).zip(rows) {
            // The last row is the biases. A hidden unit at 0 passes nothing either way.
            let input = unit.map_or(1.0, |unit| units[unit]);
            if input != 0.0 || number == 0 {
                at_row.iter_mut().zip(at_outputs).for_each(|(sum, slope)| *sum += input * slope);
                unit.into_iter().for_each(|unit| earlier[unit] = dot(row, at_outputs));
            }
        }
    }
    slopes
}

#[cfg(test)]
mod tests {
    use rand::SeedableRng;

    use super::*;

    /// Compares the gradient of each group of weights with the change in the value when they move along it.
    fn check(weights: &[f32], gradient: &[f32], groups: &[usize], value: impl Fn(&[f32]) -> f64) {
        for group in groups.windows(2).map(|ends| ends[0]..ends[1]) {
            let norm = length(&gradient[group.clone()]);
            let step = 0.01 / norm.max(1.0);
            let [ahead, behind] = [step, -step].map(|by| {
                let mut moved = weights.to_vec();
                group.clone().for_each(|at| moved[at] += by * gradient[at] / norm);
                value(&moved)
            });
            let measured = ((ahead - behind) / f64::from(2.0 * step)) as f32;
            assert!(norm > 0.01 && (measured / norm - 1.0).abs() < 0.03, "{group:?}: {measured} for {norm}");
        }
    }

    #[test]
    fn the_gradients_of_embeddings_and_addresses_match_finite_differences() {
        let mut rng = StdRng::seed_from_u64(1);
        let weights = super::super::first_weights(&mut rng);
        let at_codes: Vec<_> =
            (0..CODES).map(|_| AtCode { embeddings: rng.random(), addresses: rng.random() }).collect();
        let mut gradient = vec![0.0; WEIGHTS];
        backward_codes(&weights, &at_codes, 0.0, &mut gradient);
        let groups =
            [0, EMBEDDER.last().weights.start, ADDRESSER.at, DIRECTIONS, SHARPNESS[0], GAINS, DECODER.at];
        check(&weights, &gradient, &groups, |weights| {
            let of_slice = |coded: &Coded, slopes: &AtCode, slice: usize| {
                let embedding =
                    weights[GAINS + slice] * dot(&coded.embeddings[slice], &slopes.embeddings[slice]);
                f64::from(embedding) + f64::from(dot(&coded.addresses[slice], &slopes.addresses[slice]))
            };
            let codes = at_codes.iter().enumerate().map(|(code, slopes)| (Coded::new(weights, code), slopes));
            codes
                .map(|(coded, slopes)| (0..SLICES).map(|slice| of_slice(&coded, slopes, slice)).sum::<f64>())
                .sum()
        });
    }

    #[test]
    fn the_gradients_of_an_estimate_match_finite_differences() {
        let (weights, summary) = (Network::built_in().weights(), Summary::of(100, |cell| 500 * cell as i64));
        let answer = |weights: &[f32], cells: [i64; SLICES]| {
            let mut lowest = Lowest::default();
            cells
                .into_iter()
                .for_each(|cell| lowest.offer(cell, Probe { coefficient: 50, ..Probe::default() }));
            Answer::new(weights, lowest, &summary, 0.5, 1.0)
        };
        let (cells, mut gradient) = ([20_000, 26_000, 31_000, 45_000], vec![0.0; WEIGHTS]);
        let slopes = answer(weights, cells).backward(weights, 1.0, &mut gradient);
        let groups = [DECODER.at, DECODER.layer(1).weights.start, DECODER.last().weights.start, WEIGHTS];
        check(weights, &gradient, &groups, |weights| answer(weights, cells).error);
        for (moved, [at_value, _]) in slopes.into_iter().enumerate() {
            let at = |by| {
                answer(weights, std::array::from_fn(|at| cells[at] + if at == moved { by } else { 0 })).error
            };
            assert!((at(25) - at(-25) - at_value).abs() < 0.01 + 0.03 * at_value.abs(), "reading {moved}");
        }
    }
}
