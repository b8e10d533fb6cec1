//! From a key's lowest cells, and what the cells are like in general, to its count.

use super::network::{DECODER, FEATURES, MAX_COEFFICIENT, Probe, SLICES, Units};
use crate::sketch::parts::rows;

/// The quantiles of the cells that a summary holds, in thousandths.
const QUANTILES: [usize; 8] = [20, 100, 250, 500, 750, 900, 970, 995];
const MEDIAN: usize = 3;
const MAX_SAMPLE: usize = 4096;
/// Logarithms are cut off here, so that a count far outside all training looks like one at its edge.
pub const MAX_LOG: f64 = 6.0;
/// The one absolute figure that the decoder gets is the median against this, as small counts are whole numbers.
const USUAL_MEDIAN: f64 = 50.0;
/// The output is half the logarithm of the noise over the median, and is cut off here.
pub const MAX_OUTPUT: f32 = 8.0;

fn log(ratio: f64) -> f32 {
    (ratio.clamp((-MAX_LOG).exp(), MAX_LOG.exp()) as f32).ln()
}

/// What the cells are like.
#[derive(Clone, Copy)]
pub struct Summary {
    /// As the count that would fill a cell so far.
    pub median: f64,
    features: [f32; QUANTILES.len()],
}

impl Summary {
    /// Summarises all cells, or a fixed sample of them if they are many.
    pub fn of(cells: usize, read: impl Fn(usize) -> i64) -> Self {
        let mut sample = [0; MAX_SAMPLE];
        let (sample, len) = (&mut sample[..cells.min(MAX_SAMPLE)], cells.min(MAX_SAMPLE));
        for (at, value) in sample.iter_mut().enumerate() {
            *value =
                read(if cells == len { at } else { (rows::splitmix(at as u64) % cells as u64) as usize });
        }
        let mut below = 0;
        let quantiles = QUANTILES.map(|thousandths| {
            let from = std::mem::replace(&mut below, len * thousandths / 1000);
            *sample[from..].select_nth_unstable(below - from).1 as f64 / MAX_COEFFICIENT as f64
        });
        let median = quantiles[MEDIAN];
        let feature =
            |at| if at == MEDIAN { log(median / USUAL_MEDIAN) / 2.0 } else { log(quantiles[at] / median) };
        Self { median, features: std::array::from_fn(feature) }
    }
}

/// A cell over its coefficient.
#[derive(Clone, Copy, Default)]
pub struct Reading {
    pub value: f64,
    pub probe: Probe,
}

/// A key's lowest readings, lowest first. Each slice gives at least one.
pub struct Lowest {
    pub readings: [Reading; SLICES],
    /// The lowest, exactly, rounded down.
    rule: i64,
}

impl Default for Lowest {
    fn default() -> Self {
        Self { readings: [Reading { value: f64::INFINITY, ..Reading::default() }; SLICES], rule: i64::MAX }
    }
}

impl Lowest {
    #[inline(always)]
    pub fn offer(&mut self, cell: i64, probe: Probe) {
        self.rule = self.rule.min(cell.div_euclid(probe.coefficient));
        let reading = Reading { value: cell as f64 / probe.coefficient as f64, probe };
        if let Some(at) = self.readings.iter().position(|other| reading.value < other.value) {
            self.readings.copy_within(at..SLICES - 1, at + 1);
            self.readings[at] = reading;
        }
    }

    /// The lowest and each other's lead over it, their coefficients, and the summary. The median must be above 0.
    pub fn run_decoder(&self, weights: &[f32], summary: &Summary) -> Units {
        let mut features = [0.0; FEATURES];
        for (at, Reading { value, probe }) in self.readings.into_iter().enumerate() {
            let below = if at == 0 { 0.0 } else { self.readings[0].value };
            features[at] = log((value - below) / summary.median) / 2.0;
            features[SLICES + at] = 2.0 * probe.coefficient as f32 / MAX_COEFFICIENT as f32 - 1.0;
        }
        features[2 * SLICES..].copy_from_slice(&summary.features);
        DECODER.forward(weights, &features)
    }
}

/// What the decoder takes off a heavy key.
pub fn noise(units: &Units, summary: &Summary) -> f64 {
    summary.median
        * f64::from((2.0 * units[DECODER.last().outputs.start].clamp(-MAX_OUTPUT, MAX_OUTPUT)).exp())
}

/// The rule and the estimate. That is the paper's rule times a sigmoid, written so that a huge count stays exact.
pub fn decode(weights: &[f32], lowest: &Lowest, summary: &Summary) -> (i64, i64) {
    // While most cells are empty, the rule is nearly always right.
    if summary.median <= 0.0 || lowest.rule <= 1 {
        return (lowest.rule, lowest.rule);
    }
    let (value, noise) = (lowest.readings[0].value, noise(&lowest.run_decoder(weights, summary), summary));
    let taken = value * noise / (value + noise) - value.fract();
    (lowest.rule, (lowest.rule - taken.round() as i64).clamp(1, lowest.rule))
}
