//! The stream to come, as the sample suggests it.
//!
//! The model was most likely trained on this very sample, and knows it better than it will know tomorrow's keys.
//! So keys that did not last through the sample swap scores at random, as their successors will be strangers to
//! the model, and all counts are blurred a little, to stand for noise in the scores.

use std::ops::Range;

use crate::sketch::kinds::learned::route::QUARTERS;
use crate::sketch::parts::Error;
use crate::sketch::parts::rows::splitmix;
use crate::sketch::parts::sample::Sample;

/// Thresholds lie halfway between levels, so that equal scores stay together and clear of the guard band.
const LEVELS_PER_UNIT: f64 = 256.0;
/// How far counts stray from their scores, in standard deviations of the logarithm.
const BLUR: f64 = 0.3;

/// Keys of one count and score.
#[derive(Clone, Copy)]
pub(super) struct Point {
    pub level: i32,
    pub count: f64,
    /// How many of the stream's keys it stands for.
    pub keys: f64,
}

pub(super) struct Forecast {
    /// Highest scores first. Never empty.
    pub points: Vec<Point>,
    pub keys: f64,
    pub weight: f64,
    /// The share of the weight that belongs to keys that come and go.
    pub churn: f64,
    pub quartiles: [f32; QUARTERS - 1],
    /// The share of the weight between quartiles. These are not quite quarters, since keys of one score stay together.
    pub quarter_shares: [f32; QUARTERS],
}

/// Linear up to 1 and logarithmic beyond, as the guard band is.
fn level(score: f32) -> i32 {
    let size = f64::from(score.abs()).min(1e30);
    (LEVELS_PER_UNIT * if size <= 1.0 { size } else { 1.0 + size.ln() }).round().copysign(score.into()) as i32
}

fn score(level: f64) -> f32 {
    let size = level.abs() / LEVELS_PER_UNIT;
    (if size <= 1.0 { size } else { (size - 1.0).exp() }).copysign(level) as f32
}

/// A fixed number from 0 to 1.
pub(super) fn draw(index: usize, purpose: u64) -> f64 {
    (splitmix((index as u64) << 8 | purpose) >> 11) as f64 / (1u64 << 53) as f64
}

impl Forecast {
    pub fn new(sample: &Sample, scores: &[f32]) -> Result<Self, Error> {
        let refuse = |reason: &str| Err(Error::Setting { setting: "sample", reason: reason.into() });
        if sample.keys.is_empty() {
            return refuse("has no keys; give some of the stream that the sketch is for");
        }
        if scores.len() != sample.keys.len() || scores.iter().any(|score| !score.is_finite()) {
            return refuse("needs a finite score for each of its keys");
        }
        let strangers: Vec<f32> = scores
            .iter()
            .zip(&sample.transient)
            .filter_map(|(&score, &comes)| comes.then_some(score))
            .collect();
        let (mut points, mut churning) = (Vec::with_capacity(scores.len()), 0.0);
        for (index, (_, count)) in sample.keys.iter().enumerate() {
            let (count, mut score) = (count as f64, scores[index]);
            let keys = (sample.threshold as f64 / count).max(1.0);
            if sample.transient[index] {
                score = strangers[(draw(index, 0) * strangers.len() as f64) as usize];
                churning += keys * count;
            }
            // Scores have no unit, so the blur goes into the counts. Two draws have a variance of a sixth.
            let stray = BLUR * 6f64.sqrt() * (draw(index, 1) + draw(index, 2) - 1.0);
            points.push(Point { level: level(score), count: (count * (1.0 + stray)).round().max(1.0), keys });
        }
        points.sort_by_key(|point| std::cmp::Reverse(point.level));
        let mut forecast = Self {
            points,
            keys: 0.0,
            weight: 0.0,
            churn: 0.0,
            quartiles: [0.0; QUARTERS - 1],
            quarter_shares: [0.0; QUARTERS],
        };
        (forecast.keys, forecast.weight) = forecast.sums(0..scores.len());
        forecast.churn = (churning / forecast.weight).min(1.0);
        forecast.find_quarters();
        Ok(forecast)
    }

    fn find_quarters(&mut self) {
        let (mut end, mut weight) = (0, 0.0);
        for quarter in (0..QUARTERS).rev() {
            let (start, wanted) = (end, self.weight * (QUARTERS - quarter) as f64 / QUARTERS as f64);
            while let Some(point) =
                self.points.get(end).filter(|_| weight < wanted || !self.can_cut_before(end))
            {
                (end, weight) = (end + 1, weight + point.keys * point.count);
            }
            self.quarter_shares[quarter] = (self.sums(start..end).1 / self.weight).min(1.0) as f32;
            if quarter > 0 {
                self.quartiles[quarter - 1] = self.threshold_before(end);
            }
        }
    }

    /// The distinct keys and the weight of these points.
    pub fn sums(&self, range: Range<usize>) -> (f64, f64) {
        let add = |(keys, weight), point: &Point| (keys + point.keys, weight + point.keys * point.count);
        self.points[range].iter().fold((0.0, 0.0), add)
    }

    /// Whether a threshold can fall just before this point.
    pub fn can_cut_before(&self, index: usize) -> bool {
        self.points.get(index).is_none_or(|point| point.level < self.points[index - 1].level)
    }

    /// A score that the points before this one pass.
    pub fn threshold_before(&self, index: usize) -> f32 {
        score(f64::from(self.points[index - 1].level) - 0.5)
    }
}
