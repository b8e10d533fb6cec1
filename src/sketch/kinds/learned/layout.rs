//! How a learned sketch's memory is divided, and which scores go where.

use std::ops::Range;

use bytes::{Buf, BufMut};

use super::buckets::PER_SET;
use super::route::{QUARTERS, guard_band};
use crate::sketch::parts::{Dimensions, Error, Kind, ModelId, Route};

/// With the buckets, that is as many places as a route can name.
pub(super) const MAX_PARTITIONS: usize = 15;
/// The most rows of a partition.
pub(super) const MAX_DEPTH: usize = 8;

/// Which keys a learned sketch will be asked about.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub enum Queries {
    /// Every distinct key equally often.
    #[default]
    Uniform,
    /// Each key as often as it occurs.
    Weighted,
}

impl Queries {
    /// Its name on the command line.
    pub fn name(self) -> &'static str {
        match self {
            Queries::Uniform => "uniform",
            Queries::Weighted => "weighted",
        }
    }
}

/// One partition.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) struct Shape {
    /// The width of a row, in 64-bit words.
    pub width: u32,
    pub depth: u32,
    /// The shares of the sample's distinct keys and of its weight that go here.
    pub key_share: f32,
    pub weight_share: f32,
}

#[derive(Clone, Debug, PartialEq)]
pub struct Layout {
    pub(crate) model: ModelId,
    pub(super) counters: Kind,
    pub(super) queries: Queries,
    pub(super) epsilon: f64,
    /// Lowest scores first.
    pub(super) shapes: Box<[Shape]>,
    /// The score at which each place but the first begins.
    pub(super) thresholds: Box<[f32]>,
    pub(super) bucket_sets: u32,
    /// The score at which each quarter but the first begins, and the share of the sample's weight in each.
    pub(super) quartiles: [f32; QUARTERS - 1],
    pub(super) quarter_shares: [f32; QUARTERS],
}

/// A checked layout holds no NaN.
impl Eq for Layout {}

impl Layout {
    /// What the layout itself, the gauges and the key table's routes take of a sketch's words.
    pub(in crate::sketch) fn overhead(partitions: usize, top_k: u32) -> u64 {
        52 + 10 * partitions as u64 + u64::from(top_k.div_ceil(8))
    }

    pub(in crate::sketch) fn partitions(&self) -> usize {
        self.shapes.len()
    }

    pub(in crate::sketch) fn is_signed(&self) -> bool {
        self.counters == Kind::CountSketch
    }

    /// The partitions, and the buckets if there are any.
    #[inline(always)]
    pub(super) fn places(&self) -> usize {
        self.thresholds.len() + 1
    }

    /// The first words: the weight in each place, the buckets in use, and the weight in each quarter.
    pub(in crate::sketch) fn gauges(&self) -> usize {
        self.quarter_gauges().end
    }

    #[inline(always)]
    pub(super) fn quarter_gauges(&self) -> Range<usize> {
        self.places() + 1..self.places() + 1 + QUARTERS
    }

    pub(super) fn buckets(&self) -> u64 {
        u64::from(self.bucket_sets) * PER_SET as u64
    }

    /// The gauges and the counters together.
    pub(in crate::sketch) fn words(&self) -> usize {
        self.gauges() + self.counter_words() as usize
    }

    fn counter_words(&self) -> u64 {
        let partitions = self.shapes.iter().map(|shape| u64::from(shape.width) * u64::from(shape.depth));
        partitions.sum::<u64>() + self.buckets()
    }

    pub(crate) fn routes(&self, scores: &[f32]) -> Vec<Route> {
        scores.iter().map(|&score| Route::of(score, &self.thresholds, &self.quartiles)).collect()
    }

    /// Whether a key can be counted by this route.
    pub(in crate::sketch) fn allows(&self, route: Route) -> bool {
        route.home().is_some() && route.places(self.places()).end <= self.places()
    }

    pub(in crate::sketch) fn check(&self, sketch: Dimensions) -> Result<(), Error> {
        let is_share = |share: f32| (0.0..=1.0).contains(&share);
        let is_valid = |shape: &Shape| {
            shape.width > 0
                && (1..=MAX_DEPTH as u32).contains(&shape.depth)
                && is_share(shape.key_share)
                && is_share(shape.weight_share)
        };
        let are_apart =
            |pair: &[f32]| pair[0] + 2.0 * guard_band(pair[0]) < pair[1] - 2.0 * guard_band(pair[1]);
        let most_partitions = if self.counters == Kind::CountSketch { 1 } else { MAX_PARTITIONS };
        let holds = matches!(self.counters, Kind::Compact | Kind::Cms | Kind::CountSketch)
            && (1..=most_partitions).contains(&self.partitions())
            && self.shapes.iter().all(is_valid)
            && self.places() == self.partitions() + usize::from(self.bucket_sets > 0)
            && self.thresholds.iter().chain(&self.quartiles).all(|threshold| threshold.is_finite())
            && self.quarter_shares.into_iter().all(is_share)
            && (sketch.depth, sketch.sized_by_memory) == (1, true)
            && self.thresholds.windows(2).all(are_apart)
            && self.epsilon > 0.0
            && self.epsilon <= 1.0;
        // A layout far below its budget would let a few bytes of import claim a server's memory.
        let fits = || {
            let words = self.counter_words() + Self::overhead(self.partitions(), sketch.top_k);
            (words..=words + (MAX_PARTITIONS * MAX_DEPTH) as u64).contains(&sketch.width.into())
        };
        match holds && fits() {
            true => Ok(()),
            false => Err(Error::Setting { setting: "layout", reason: "does not fit the sketch".into() }),
        }
    }

    pub(in crate::sketch) fn check_alike(&self, other: &Self) -> Result<(), Error> {
        let unlike = |parameter, describe: &dyn Fn(&Self) -> String| {
            Err(Error::Unlike { parameter, ours: describe(self), theirs: describe(other) })
        };
        let geometry = |layout: &Self| {
            let shapes: Vec<_> = layout.shapes.iter().map(|shape| (shape.depth, shape.width)).collect();
            (shapes, layout.thresholds.clone(), layout.bucket_sets)
        };
        if self.model.digest != other.model.digest {
            unlike("model", &|layout| layout.model.to_string())
        } else if self.counters != other.counters {
            unlike("counters", &|layout| layout.counters.to_string())
        } else if geometry(self) != geometry(other) {
            unlike("layout, which the sample and the flags decide", &|layout| {
                let (shapes, thresholds, _) = geometry(layout);
                format!("rows and widths {shapes:?} with {} buckets, cut at {thresholds:?}", layout.buckets())
            })
        } else {
            Ok(())
        }
    }

    pub(in crate::sketch) fn encode(&self, out: &mut Vec<u8>) {
        self.model.encode(out);
        out.put_u8(self.counters.code());
        out.put_u8((self.queries == Queries::Weighted).into());
        out.put_f64_le(self.epsilon);
        out.put_u32_le(self.bucket_sets);
        out.put_u8(self.shapes.len() as u8);
        for shape in &self.shapes {
            out.put_u32_le(shape.width);
            out.put_u32_le(shape.depth);
            out.put_f32_le(shape.key_share);
            out.put_f32_le(shape.weight_share);
        }
        self.thresholds
            .iter()
            .chain(&self.quartiles)
            .chain(&self.quarter_shares)
            .for_each(|&value| out.put_f32_le(value));
    }

    pub(in crate::sketch) fn decode(input: &mut &[u8]) -> Result<Self, Error> {
        let model = ModelId::decode(input)?;
        let counters = Kind::decode(input)?;
        let queries = match input.try_get_u8()? {
            0 => Queries::Uniform,
            1 => Queries::Weighted,
            code => return Err(Error::unknown(format!("query pattern {code}"))),
        };
        let (epsilon, bucket_sets, partitions) =
            (input.try_get_f64_le()?, input.try_get_u32_le()?, input.try_get_u8()?);
        let shape = |_| {
            let (width, depth) = (input.try_get_u32_le()?, input.try_get_u32_le()?);
            Ok(Shape {
                width,
                depth,
                key_share: input.try_get_f32_le()?,
                weight_share: input.try_get_f32_le()?,
            })
        };
        let shapes = (0..partitions).map(shape).collect::<Result<_, Error>>()?;
        let thresholds = (u8::from(bucket_sets == 0)..partitions).map(|_| input.try_get_f32_le());
        let thresholds = thresholds.collect::<Result<_, _>>()?;
        let (mut quartiles, mut quarter_shares) = ([0.0; QUARTERS - 1], [0.0; QUARTERS]);
        for value in quartiles.iter_mut().chain(&mut quarter_shares) {
            *value = input.try_get_f32_le()?;
        }
        Ok(Self {
            model,
            counters,
            queries,
            epsilon,
            shapes,
            thresholds,
            bucket_sets,
            quartiles,
            quarter_shares,
        })
    }
}
