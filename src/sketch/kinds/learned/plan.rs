//! From a sample and its scores to a [`Layout`]: by trial for `lcms`, and by calculation for `optlcms`.

mod allocator;
mod closed_form;
mod forecast;
mod thresholds;
mod trial;
mod water_level;

use std::f64::consts::E;

use super::buckets::PER_SET;
use super::layout::{MAX_PARTITIONS, Shape};
use super::{Layout, Queries};
use crate::sketch::parts::error::within;
use crate::sketch::parts::sample::Sample;
use crate::sketch::parts::{Dimensions, Error, Kind, ModelId};
use forecast::Forecast;

const DEFAULT_PARTITIONS: u32 = 10;

/// The settings that only the learned kinds take.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub(crate) struct Tuning {
    pub counters: Option<Kind>,
    pub queries: Option<Queries>,
    pub epsilon: Option<f64>,
    pub partitions: Option<u32>,
}

/// What a layout is wanted for.
struct Task {
    sketch: Dimensions,
    model: ModelId,
    counters: Kind,
    queries: Queries,
    epsilon: f64,
    /// Whether the user named the epsilon.
    has_tolerance: bool,
    max_partitions: usize,
}

/// A layout in the making. Both lists go from the highest scores down.
#[derive(Clone)]
struct Draft {
    /// Where each partition begins among the forecast's keys. The keys before the first get buckets.
    starts: Vec<usize>,
    /// Each partition's share of the words left by the buckets, in any unit, and its depth.
    sizes: Vec<(f64, u32)>,
    bucket_sets: u64,
}

impl Tuning {
    /// Names a setting that is for a layout, which a time window does not have.
    pub(in crate::sketch) fn check_for_window(&self) -> Result<(), Error> {
        let given = [
            ("counters", self.counters.is_some_and(|counters| counters != Kind::Compact)),
            ("queries", self.queries.is_some()),
            ("epsilon", self.epsilon.is_some()),
            ("partitions", self.partitions.is_some()),
        ];
        let reason = "is not for a time window, which divides its memory by itself".into();
        given
            .into_iter()
            .find(|&(_, is_given)| is_given)
            .map_or(Ok(()), |(setting, _)| Err(Error::Setting { setting, reason }))
    }

    /// Names a setting that this kind does not take, or that is out of range.
    pub(in crate::sketch) fn check(&self, kind: Kind) -> Result<(), Error> {
        let Self { counters, queries, epsilon, partitions } = *self;
        let refuse = |setting, reason: String| Err(Error::Setting { setting, reason });
        let given = [("counters", counters.is_some()), ("queries", queries.is_some())];
        if let Some((setting, _)) = given.into_iter().find(|&(_, is_given)| is_given && !kind.is_routed()) {
            return refuse(setting, format!("is only for lcms and optlcms, not {kind}"));
        }
        if epsilon.is_some() && !kind.is_routed() && !kind.counts_arrivals() {
            return refuse(
                "epsilon",
                format!("beside a size is only for lcms, optlcms, wcss and lwcss, not {kind}"),
            );
        }
        if partitions.is_some() && kind != Kind::OptLcms {
            return refuse("partitions", format!("is only for optlcms, not {kind}"));
        }
        match (counters.unwrap_or_default(), kind) {
            (Kind::Compact | Kind::Cms, _) | (Kind::CountSketch, Kind::Lcms) => {}
            (other, _) => {
                return refuse(
                    "counters",
                    format!("must be compact or cms, or count-sketch for lcms; not {other}"),
                );
            }
        }
        within("epsilon", epsilon.unwrap_or(1.0), 1e-12..=1.0)?;
        within("partitions", partitions.unwrap_or(1), 1..=MAX_PARTITIONS as u32)
    }
}

/// Divides a sketch of these dimensions and `memory_bytes` in all. `scores` belong to the sample's keys.
pub(in crate::sketch) fn lay_out(
    (kind, sketch, memory_bytes): (Kind, Dimensions, u64),
    Tuning { counters, queries, epsilon, partitions }: Tuning,
    model: ModelId,
    sample: &Sample,
    scores: &[f32],
) -> Result<Layout, Error> {
    let task = Task {
        model,
        counters: counters.unwrap_or_default(),
        queries: queries.unwrap_or_default(),
        // The least that one row of 32-bit counters can promise in this memory.
        epsilon: epsilon.unwrap_or(4.0 * E / memory_bytes as f64),
        has_tolerance: epsilon.is_some(),
        max_partitions: partitions.unwrap_or(DEFAULT_PARTITIONS) as usize,
        sketch,
    };
    let forecast = Forecast::new(sample, scores)?;
    let draft =
        if kind == Kind::Lcms { trial::best(&task, &forecast)? } else { thresholds::best(&task, &forecast) };
    Ok(task.layout_for(&draft, &forecast, sketch))
}

impl Task {
    /// The words for counters beside this many partitions, if each can have a few.
    fn room(&self, partitions: usize) -> Option<u64> {
        let room =
            u64::from(self.sketch.width).checked_sub(Layout::overhead(partitions, self.sketch.top_k))?;
        (partitions == 1 || room >= 32 * partitions as u64).then_some(room)
    }

    /// The share of all queries that these keys get.
    fn asked(&self, forecast: &Forecast, keys: f64, weight: f64) -> f64 {
        match self.queries {
            // A little of the gain on light keys buys the heavy ones errors several times smaller.
            Queries::Uniform if self.counters == Kind::Compact => {
                0.9 * keys / forecast.keys + 0.1 * weight / forecast.weight
            }
            Queries::Uniform => keys / forecast.keys,
            Queries::Weighted => weight / forecast.weight,
        }
    }

    /// Fits the draft to the whole words of a sketch.
    fn layout_for(&self, draft: &Draft, forecast: &Forecast, sketch: Dimensions) -> Layout {
        let partitions = draft.starts.len();
        let room = u64::from(sketch.width) - Layout::overhead(partitions, sketch.top_k);
        let room = room - draft.bucket_sets * PER_SET as u64;
        // Every row gets one word, and then its share of the others.
        let depths = draft.sizes.iter().map(|&(_, depth)| u64::from(depth).min(room / partitions as u64));
        let spare = (room - depths.clone().sum::<u64>()) as f64;
        let all_sizes: f64 = draft.sizes.iter().map(|&(size, _)| size).sum();
        let ends = draft.starts.iter().copied().skip(1).chain([forecast.points.len()]);
        let shapes = draft.starts.iter().zip(ends).zip(&draft.sizes).zip(depths).map(
            |(((&start, end), size), depth)| {
                let (keys, weight) = forecast.sums(start..end);
                Shape {
                    width: 1 + (spare * (size.0 / all_sizes) / depth as f64) as u32,
                    depth: depth as u32,
                    key_share: (keys / forecast.keys).min(1.0) as f32,
                    weight_share: (weight / forecast.weight).min(1.0) as f32,
                }
            },
        );
        let mut shapes: Box<[_]> = shapes.collect();
        shapes.reverse();
        let cuts = draft.starts.iter().skip(usize::from(draft.bucket_sets == 0)).rev();
        Layout {
            model: self.model.clone(),
            counters: self.counters,
            queries: self.queries,
            epsilon: self.epsilon,
            shapes,
            thresholds: cuts.map(|&start| forecast.threshold_before(start)).collect(),
            bucket_sets: draft.bucket_sets as u32,
            quartiles: forecast.quartiles,
            quarter_shares: forecast.quarter_shares,
        }
    }
}
