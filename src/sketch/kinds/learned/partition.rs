//! One partition's rows, with the counters of `compact`, `cms` or `count-sketch`.
//!
//! Neighbouring keys of a batch go to different partitions, so these work key by key and not chunk by chunk.

use std::ops::Range;

use super::layout::{MAX_DEPTH, Shape};
use crate::sketch::parts::kernel::Cpu;
use crate::sketch::parts::noise::{self, ListNoise, Noise, RISK, Tail};
use crate::sketch::parts::packed::{self, Counter, SLOTS};
use crate::sketch::parts::rows::{Place, Rows};
use crate::sketch::parts::words::Pause;
use crate::sketch::parts::{Kind, Words, linear, median};

/// What the words hold at the moment.
#[derive(Clone, Copy, PartialEq)]
pub(super) struct Cells {
    pub counters: Kind,
    /// Whether a linear kind still has two counters in each word.
    pub is_split: bool,
}

impl Cells {
    pub fn merge(self, ours: &mut [u64], their_cells: Cells, theirs: &[u64], weight: i64, pause: Pause<'_>) {
        match self.counters {
            Kind::Compact => packed::add_all(ours, theirs, weight, pause),
            _ => linear::add_all((ours, self.is_split), (theirs, their_cells.is_split), weight, pause),
        }
    }

    #[inline(always)]
    fn per_word(self) -> usize {
        1 + usize::from(self.is_split && self.counters != Kind::Compact)
    }

    #[inline(always)]
    fn sign(self, place: Place) -> i64 {
        if self.counters == Kind::CountSketch { place.sign() } else { 1 }
    }

    #[inline(always)]
    fn value(self, cpu: Cpu, words: &[u64], place: Place) -> i64 {
        match self.counters {
            Kind::Compact => Counter::read(cpu, words[place.cell()], place.slot(SLOTS)).value,
            _ if self.is_split => {
                self.sign(place) * i64::from(bytemuck::cast_slice::<_, i32>(words)[place.cell()])
            }
            _ => self.sign(place) * words[place.cell()] as i64,
        }
    }
}

pub(super) struct Grid {
    first: usize,
    width: u32,
    depth: u32,
    tail: Tail,
}

impl Grid {
    pub fn new(first: usize, &Shape { width, depth, .. }: &Shape, counters: Kind) -> Self {
        let tail = if counters == Kind::CountSketch {
            median::tail(RISK, depth)
        } else {
            Tail::of_minimum(RISK, depth)
        };
        Self { first, width, depth, tail }
    }

    #[inline(always)]
    pub fn words(&self) -> Range<usize> {
        self.first..self.first + self.width as usize * self.depth as usize
    }

    #[inline(always)]
    fn rows(&self, cells: Cells) -> Rows {
        Rows { columns: self.width * cells.per_word() as u32, depth: self.depth as usize }
    }

    #[inline(always)]
    fn places(&self, cells: Cells, hash: u64) -> impl Iterator<Item = Place> + Clone {
        let rows = self.rows(cells);
        (0..rows.depth).map(move |row| rows.place(hash, row))
    }

    #[inline(always)]
    pub fn read(&self, cpu: Cpu, cells: Cells, words: &[u64], hash: u64) -> i64 {
        let words = &words[self.first..];
        let mut readings = [i64::MAX; MAX_DEPTH];
        let mut least = i64::MAX;
        for (reading, place) in readings.iter_mut().zip(self.places(cells, hash)) {
            *reading = cells.value(cpu, words, place);
            least = least.min(*reading);
        }
        match cells.counters {
            Kind::CountSketch => median::median(&mut readings[..self.depth as usize], i64::midpoint),
            _ => least,
        }
    }

    /// Returns the key's new estimate.
    #[inline(always)]
    pub fn add(&self, cpu: Cpu, cells: Cells, words: &mut Words, hash: u64, weight: i64) -> i64 {
        let places = self.places(cells, hash);
        let all = words.edit(places.clone().map(|place| self.first + place.cell() / cells.per_word()));
        let words = &mut all[self.first..];
        if cells.counters == Kind::Compact {
            let (mut counters, mut least) = ([Counter::default(); MAX_DEPTH], i64::MAX);
            for (counter, place) in counters.iter_mut().zip(places.clone()) {
                *counter = Counter::read(cpu, words[place.cell()], place.slot(SLOTS));
                least = least.min(counter.value);
            }
            for (counter, place) in counters.iter().zip(places) {
                words[place.cell()] = counter.raise(cpu, words[place.cell()], least + weight);
            }
            return least + weight;
        }
        for place in places {
            let change = cells.sign(place) * weight;
            match cells.is_split {
                true => bytemuck::cast_slice_mut::<_, i32>(words)[place.cell()] += change as i32,
                false => words[place.cell()] = words[place.cell()].wrapping_add_signed(change),
            }
        }
        self.read(cpu, cells, all, hash)
    }

    pub fn noise(&self, cells: Cells, words: &[u64]) -> Noise {
        let magnitude = |place| cells.value(Cpu::best(), &words[self.first..], place).abs();
        let level = self.tail.level(&mut noise::sample(self.rows(cells), 0, magnitude));
        Noise { too_high: level, too_low: if cells.counters == Kind::CountSketch { level } else { 0 } }
    }

    /// How much too high a listed key may read, after `volume` has been counted here.
    pub fn list_noise(&self, cells: Cells, words: &[u64], volume: u64, failures: f64) -> i64 {
        let (rows, magnitude) =
            (self.rows(cells), |place| cells.value(Cpu::best(), &words[self.first..], place).abs());
        let cells_in_row =
            f64::from(rows.columns) * if cells.counters == Kind::Compact { SLOTS as f64 } else { 1.0 };
        let failure = |share| match cells.counters {
            Kind::CountSketch => median::failure(share, self.depth),
            _ => noise::power(share, self.depth),
        };
        ListNoise { failures, cells_in_row, volume, most_samples: ListNoise::MANY_SAMPLES }
            .level(failure, |number| noise::sample(rows, number, magnitude))
    }

    /// Whether `weight` can have left these counters.
    pub fn is_valid(&self, cells: Cells, words: &[u64], weight: u64) -> bool {
        let words = &words[self.words()];
        match cells.counters {
            Kind::Compact => packed::are_valid(words, weight),
            _ => linear::are_valid(words, self.width, cells.is_split, weight),
        }
    }
}
