//! `lcms` (Hsu et al., ICLR 2019) and `optlcms` (Nishishita, Sato and Matsui): an oracle's score routes each key.
//!
//! Keys that score highest get a unique bucket, and the others go to one of the partitions, each a sketch of
//! its own. The two kinds count alike, and differ in how their [`plan`] finds the [`Layout`].
//!
//! A key is counted where its score points, and read from every place that a score nearby would point to, so
//! a score that shifts in its last bits loses nothing. Without a score it is read from all places.

mod buckets;
mod layout;
mod partition;
pub(crate) mod plan;
mod report;
mod route;

use std::sync::Arc;

pub use layout::{Layout, Queries};
pub use report::{Buckets, Partition, Routing};
pub(crate) use route::guard_band;

use crate::sketch::parts::chunk::{self, Chunk};
use crate::sketch::parts::kernel::Cpu;
use crate::sketch::parts::key_table::Entry;
use crate::sketch::parts::noise::{Cache, Noise};
use crate::sketch::parts::words::{Pause, pausing};
use crate::sketch::parts::{
    Columns, Contents, Counting, Dimensions, Estimate, Input, Kind, Route, Totals, Words, linear,
};
use buckets::{Found, Id, Table};
use partition::{Cells, Grid};

pub fn counting(layout: Arc<Layout>, dimensions: Dimensions) -> Box<dyn Counting> {
    let mut first = layout.gauges();
    let mut place = |shape: &layout::Shape| {
        let grid = Grid::new(first, shape, layout.counters);
        first = grid.words().end;
        grid
    };
    let grids = layout.shapes.iter().map(&mut place).collect();
    let (seed, failures_in_list) = (dimensions.seed, dimensions.failures_in_list());
    Box::new(Learned {
        grids,
        failures_in_list,
        buckets: Table { first, sets: layout.bucket_sets },
        seed,
        layout,
    })
}

/// The words are the [`Layout::gauges`], the partitions and the buckets.
struct Learned {
    layout: Arc<Layout>,
    grids: Box<[Grid]>,
    buckets: Table,
    seed: u64,
    failures_in_list: f64,
}

/// What one place holds of a key.
#[derive(Clone, Copy, Default)]
struct Reading {
    exact: i64,
    /// A partition, and what it reads.
    sketched: Option<(usize, i64)>,
}

impl Reading {
    #[inline(always)]
    fn count(self) -> i64 {
        self.exact.saturating_add(self.sketched.map_or(0, |(_, count)| count))
    }
}

impl Learned {
    /// The buckets' place comes after the partitions'.
    #[inline(always)]
    fn bucket_place(&self) -> usize {
        self.grids.len()
    }

    /// The partition that takes what the buckets have no room for.
    #[inline(always)]
    fn spill_place(&self) -> usize {
        self.grids.len() - 1
    }

    fn cells(&self, totals: Totals) -> Cells {
        Cells { counters: self.layout.counters, is_split: linear::fits_in_halves(totals) }
    }

    fn make_room(&self, contents: &mut Contents, after: Totals) {
        if self.layout.counters.is_linear() && self.cells(contents.totals) != self.cells(after) {
            linear::join_halves(&mut contents.words.edit_all()[self.layout.gauges()..self.buckets.first]);
        }
    }

    #[inline(always)]
    fn read(&self, cpu: Cpu, cells: Cells, words: &[u64], place: usize, hash: u64) -> Reading {
        let sketched = |place: usize, hash| Some((place, self.grids[place].read(cpu, cells, words, hash)));
        if place < self.bucket_place() {
            return Reading { exact: 0, sketched: sketched(place, hash) };
        }
        let id = self.buckets.id(hash);
        let (exact, has_spilled) = match self.buckets.find(words, id) {
            Found::Held(at) => buckets::open(words[at]),
            Found::Room(_) => (0, false),
            Found::Full => (0, true),
        };
        Reading { exact, sketched: if has_spilled { sketched(self.spill_place(), id.hash()) } else { None } }
    }

    fn count(&self, cpu: Cpu, cells: Cells, words: &[u64], hash: u64, route: Route) -> i64 {
        let counts =
            route.places(self.layout.places()).map(|place| self.read(cpu, cells, words, place, hash));
        counts.map(Reading::count).fold(0, i64::saturating_add)
    }

    /// Adds to a key's bucket, or else spills. Returns the key's count in both.
    #[inline(always)]
    fn add_to_bucket(&self, cpu: Cpu, cells: Cells, words: &mut Words, id: Id, weight: i64) -> i64 {
        let (mut exact, mut has_spilled, mut rest) = (0, true, weight);
        let found = self.buckets.find(words.get(), id);
        if let Found::Held(at) | Found::Room(at) = found {
            let (weights, in_use) = (self.bucket_place(), self.layout.places());
            let words = words.edit([at, weights, in_use].into_iter());
            (words[at], rest) = buckets::add(words[at], id, weight);
            (exact, has_spilled) = buckets::open(words[at]);
            words[weights] += (weight - rest) as u64;
            words[in_use] += u64::from(found != Found::Held(at));
        }
        match has_spilled {
            true => exact.saturating_add(self.add(cpu, cells, words, self.spill_place(), id.hash(), rest)),
            false => exact,
        }
    }

    #[inline(always)]
    fn add(&self, cpu: Cpu, cells: Cells, words: &mut Words, place: usize, hash: u64, weight: i64) -> i64 {
        words.edit([place].into_iter())[place] += weight as u64;
        self.grids[place].add(cpu, cells, words, hash, weight)
    }

    /// `noise_of` gives a partition's noise.
    fn estimate(
        &self,
        cpu: Cpu,
        contents: &Contents,
        hash: u64,
        route: Route,
        noise_of: impl Fn(usize) -> Noise,
    ) -> Estimate {
        let (words, cells, total) =
            (contents.words.get(), self.cells(contents.totals), contents.totals.net());
        let (mut estimate, mut lower, mut upper) = (0i64, 0, 0i64);
        let places = route.places(self.layout.places());
        let is_only_place = route.home().is_some() && places.len() == 1;
        for place in places {
            let reading = self.read(cpu, cells, words, place, hash);
            let (mut least, mut most) = (0, 0);
            if let Some((partition, count)) = reading.sketched {
                let noise = noise_of(partition);
                // The risk is spent once: on the key's home, and beyond it only certain bounds are used.
                least =
                    if route.home() == Some(place) { count.saturating_sub(noise.too_high).max(0) } else { 0 };
                most = match cells.counters == Kind::CountSketch && !is_only_place {
                    true => words[partition] as i64,
                    false => count.saturating_add(noise.too_low).max(0),
                };
            }
            estimate = estimate.saturating_add(reading.count());
            lower = reading.exact.saturating_add(least).max(lower);
            upper = upper.saturating_add(reading.exact).saturating_add(most);
        }
        let estimate = estimate.min(total);
        Estimate {
            estimate,
            lower: Some(lower.min(estimate)),
            upper: Some(upper.clamp(estimate, total)),
            degraded: route == Route::UNKNOWN,
        }
    }

    fn noise(&self, contents: &Contents, partition: usize) -> Noise {
        contents
            .noise
            .of(partition, || self.grids[partition].noise(self.cells(contents.totals), contents.words.get()))
    }

    /// The partitions must have been merged already.
    fn merge_buckets(
        &self,
        contents: &mut Contents,
        source: &Contents,
        weight: i64,
        after: Totals,
        pause: Pause<'_>,
    ) {
        let (cpu, cells, theirs) = (Cpu::PORTABLE, self.cells(after), source.words.get());
        let spill = &self.grids[self.spill_place()];
        let has_spilled_there = |id: Id| match self.buckets.find(theirs, id) {
            Found::Held(at) => buckets::open(theirs[at]).1,
            Found::Room(_) => false,
            Found::Full => {
                cells.counters == Kind::CountSketch
                    || spill.read(cpu, self.cells(source.totals), theirs, id.hash()) > 0
            }
        };
        for (at, id) in pausing(self.buckets.held(theirs), pause) {
            self.add_to_bucket(cpu, cells, &mut contents.words, id, buckets::open(theirs[at]).0 * weight);
        }
        let ours = contents.words.edit_all();
        self.buckets.mark_spilled(ours, has_spilled_there);
        self.buckets.close_sets_full_in(ours, theirs);
        ours[self.layout.places()] = self.buckets.in_use(ours);
    }
}

impl Counting for Learned {
    fn insert(&self, contents: &mut Contents, Input { batch, routes }: Input<'_>, after: Totals) {
        self.make_room(contents, after);
        let (Contents { words, table, .. }, cells) = (contents, self.cells(after));
        Cpu::best().run(
            #[inline(always)]
            |cpu| {
                chunk::for_each_chunk(
                    batch,
                    self.seed,
                    1,
                    #[inline(always)]
                    |Chunk { first, hashes, weights, keys }| {
                        for (index, &route) in routes[first..][..hashes.len()].iter().enumerate() {
                            let (hash, weight) = (hashes[index], weights[index]);
                            let mut count = match route.home().filter(|_| weight > 0) {
                                None => continue,
                                Some(place) if place < self.bucket_place() => {
                                    self.add(cpu, cells, words, place, hash, weight)
                                }
                                Some(_) => {
                                    self.add_to_bucket(cpu, cells, words, self.buckets.id(hash), weight)
                                }
                            };
                            let quarter = self.layout.quarter_gauges().start + route.quarter();
                            words.edit([quarter].into_iter())[quarter] += weight as u64;
                            if route.is_near_threshold() {
                                count = self.count(cpu, cells, words.get(), hash, route);
                            }
                            if count > table.bar() {
                                table.note(Entry {
                                    route,
                                    ..Entry::new(&keys[index], hash, count.min(after.net()))
                                });
                            }
                        }
                    },
                );
            },
        );
    }

    fn answer(&self, contents: &Contents, hashes: &[u64], routes: &[Route], out: &mut Columns) {
        let routes = routes.iter().copied().chain(std::iter::repeat(Route::UNKNOWN));
        let cpu = Cpu::best();
        let noise_of = |partition| self.noise(contents, partition);
        out.extend(
            hashes
                .iter()
                .zip(routes)
                .map(|(&hash, route)| self.estimate(cpu, contents, hash, route, noise_of)),
        );
    }

    fn answer_listed(&self, contents: &Contents, hashes: &[u64], routes: &[Route], out: &mut Columns) {
        let (words, cells) = (contents.words.get(), self.cells(contents.totals));
        let (failures, noises) =
            (self.failures_in_list / self.grids.len() as f64, Cache::new(self.grids.len()));
        let noise_of = |partition: usize| {
            noises.of(partition, || Noise {
                too_high: self.grids[partition].list_noise(cells, words, words[partition], failures),
                ..self.noise(contents, partition)
            })
        };
        let answer = |(&hash, &route)| self.estimate(Cpu::best(), contents, hash, route, noise_of);
        out.extend(hashes.iter().zip(routes).map(answer));
    }

    fn too_low(&self, contents: &Contents) -> i64 {
        self.noise(contents, 0).too_low
    }

    fn merge(
        &self,
        contents: &mut Contents,
        source: &Contents,
        weight: i64,
        after: Totals,
        pause: Pause<'_>,
    ) {
        self.make_room(contents, after);
        let (cells, their_cells) = (self.cells(after), self.cells(source.totals));
        let (ours, theirs) = (contents.words.edit_all(), source.words.get());
        for gauge in (0..self.grids.len()).chain(self.layout.quarter_gauges()) {
            ours[gauge] += theirs[gauge] * weight as u64;
        }
        for grid in &self.grids {
            cells.merge(&mut ours[grid.words()], their_cells, &theirs[grid.words()], weight, pause);
        }
        self.merge_buckets(contents, source, weight, after, pause);
        let words = contents.words.get();
        let merged_count = |entry: Entry<'_>| {
            self.count(Cpu::PORTABLE, cells, words, entry.hash, entry.route).min(after.net())
        };
        contents.table = contents.table.merged(&source.table, weight, merged_count, |_, _| {});
    }

    fn is_valid(&self, contents: &Contents) -> bool {
        let (words, cells) = (contents.words.get(), self.cells(contents.totals));
        let sum = |gauges: &[u64]| gauges.iter().map(|&weight| u128::from(weight)).sum::<u128>();
        contents.totals.removed == 0
            && sum(&words[..self.layout.places()]) == contents.totals.added.into()
            && sum(&words[self.layout.quarter_gauges()]) == contents.totals.added.into()
            && self.grids.iter().zip(words).all(|(grid, &weight)| grid.is_valid(cells, words, weight))
            && self.buckets.weight(words) == words[self.bucket_place()].into()
            && self.buckets.in_use(words) == words[self.layout.places()]
            && contents.table.entries().all(|entry| self.layout.allows(entry.route))
    }
}
