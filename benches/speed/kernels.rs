//! Inserts in this process: beside other crates, and beside the least that they could cost.

use std::hint::black_box;
use std::time::Instant;

use anyhow::{Result, ensure};
use datasketches::countmin::CountMinSketch;
use oftener::client::Durability;
use oftener::sketch::{Batch, Kind, Settings, Sketch};
use pingora_limits::estimator::Estimator;

use crate::batches::PIPELINED;
use crate::measure::{BATCH_KEYS, Stream, median, print_head, rounded};
use crate::pipes::{Batches, Work};
use crate::race::{self, Contestant, Race};

/// As in `cms`.
const DEPTH: usize = 3;
const SIZES: [(u64, &str); 2] = [(race::BYTES, "256 KiB"), (256 << 20, "256 MiB")];
/// A shorter stream is repeated.
const KEYS_IN_A_RUN: usize = 10_000_000;

trait Counter {
    fn insert(&mut self, batch: &Batch);
    fn estimate(&self, key: &[u8]) -> i64;
}

impl Counter for Sketch {
    fn insert(&mut self, batch: &Batch) {
        Sketch::insert(self, batch).expect("the weights are small");
    }

    fn estimate(&self, key: &[u8]) -> i64 {
        // `bubble` may rightly read low, and has no upper bound but its total.
        Sketch::estimate(self, key).upper.unwrap_or(self.total_weight())
    }
}

impl Counter for CountMinSketch<i32> {
    fn insert(&mut self, batch: &Batch) {
        batch.iter().for_each(|(key, _)| self.update(key));
    }

    fn estimate(&self, key: &[u8]) -> i64 {
        CountMinSketch::estimate(self, key).into()
    }
}

impl Counter for Estimator {
    fn insert(&mut self, batch: &Batch) {
        batch.iter().for_each(|(key, _)| _ = self.incr(key, 1));
    }

    fn estimate(&self, key: &[u8]) -> i64 {
        self.get(key) as i64
    }
}

/// XXH3 of each key and three counters raised, in the plainest loops, and nothing else.
struct Touches(Vec<i32>);

impl Touches {
    fn cells(&self, hash: u64) -> [usize; DEPTH] {
        [0, 21, 42]
            .map(|bits| ((u64::from(hash.rotate_right(bits) as u32) * self.0.len() as u64) >> 32) as usize)
    }
}

impl Counter for Touches {
    fn insert(&mut self, batch: &Batch) {
        // Hashing comes first, so that its branches do not keep the touches from overlapping.
        let mut hashes = [0; BATCH_KEYS];
        hashes
            .iter_mut()
            .zip(batch.iter())
            .for_each(|(hash, (key, _))| *hash = xxhash_rust::xxh3::xxh3_64(key));
        for &hash in &hashes[..batch.len()] {
            self.cells(hash).into_iter().for_each(|cell| self.0[cell] += 1);
        }
    }

    fn estimate(&self, key: &[u8]) -> i64 {
        self.cells(xxhash_rust::xxh3::xxh3_64(key))
            .map(|cell| self.0[cell])
            .into_iter()
            .min()
            .unwrap_or(0)
            .into()
    }
}

/// Nanoseconds a key for each counter: the median of runs by turns, after one that brings its memory in.
fn costs<const N: usize>(
    race: &Race,
    stream: &Stream,
    mut counters: [Box<dyn Counter>; N],
) -> Result<[f64; N]> {
    let batches = stream.batches.iter().cycle().take(stream.batches.len().max(KEYS_IN_A_RUN / BATCH_KEYS));
    let keys: usize = batches.clone().map(Batch::len).sum();
    let mut runs = [(); N].map(|()| Vec::new());
    for _ in 0..=race.turns.runs {
        for (counter, runs) in counters.iter_mut().zip(&mut runs) {
            let began = Instant::now();
            batches.clone().for_each(|batch| counter.insert(black_box(batch)));
            runs.push(began.elapsed().as_secs_f64() * 1e9 / keys as f64);
        }
    }
    for probe in stream.keys().take(5) {
        let count = (race.turns.runs + 1)
            * batches.clone().flat_map(Batch::iter).filter(|&(key, _)| key == probe).count();
        ensure!(
            counters.iter().all(|counter| counter.estimate(probe) >= count as i64),
            "a counter lost keys"
        );
    }
    Ok(runs.map(|runs| median(runs.into_iter().skip(1))))
}

fn ours(kind: Kind, settings: Settings, bytes: u64) -> Result<Box<dyn Counter>> {
    Ok(Box::new(Sketch::new(&settings.kind(kind).memory(bytes))?))
}

fn touches(bytes: u64) -> Box<dyn Counter> {
    Box::new(Touches(vec![0; bytes as usize / 4]))
}

pub fn beside_crates(race: &Race, streams: &[Stream]) -> Result<()> {
    print_head(&[
        "Stream",
        "Size",
        "`datasketches`",
        "`pingora-limits`",
        "`cms`",
        "Without top-k",
        "Hash and touches",
    ]);
    for (bytes, size) in SIZES {
        for stream in streams {
            let columns = bytes as usize / DEPTH;
            let counters: [Box<dyn Counter>; 5] = [
                Box::new(CountMinSketch::<i32>::new(DEPTH as u8, columns as u32 / 4)?),
                Box::new(Estimator::new(DEPTH, columns / 8)),
                ours(Kind::Cms, Settings::default(), bytes)?,
                ours(Kind::Cms, Settings::default().top_k(0), bytes)?,
                touches(bytes),
            ];
            let [datasketches, pingora, cms, bare, touches] = costs(race, stream, counters)?;
            let cell = |ours: f64| format!("{} ({:.1}x)", rounded(ours), datasketches.min(pingora) / ours);
            let [datasketches, pingora, touches] = [datasketches, pingora, touches].map(rounded);
            println!(
                "| {} | {size} | {datasketches} | {pingora} | {} | {} | {touches} |",
                stream.name,
                cell(cms),
                cell(bare)
            );
        }
    }
    Ok(())
}

pub async fn beside_limits(race: &Race, streams: &[Stream]) -> Result<()> {
    const KINDS: [Kind; 3] = [Kind::Cms, Kind::Compact, Kind::Bubble];
    print_head(&["Stream", "Kind", "Hash and touches", "Kernel", "Server, durable"]);
    for stream in streams {
        let [cms, compact, bubble] = KINDS.map(|kind| ours(kind, Settings::default(), race::BYTES));
        let [least, kernels @ ..] = costs(race, stream, [touches(race::BYTES), cms?, compact?, bubble?])?;
        let contestants = KINDS.map(|kind| Contestant::Ours(kind, Work::StreamInsert, Durability::Sync));
        let served = race.run(contestants, &Batches::new(stream.keys(), BATCH_KEYS)?, PIPELINED).await?;
        for ((kind, kernel), server) in
            KINDS.into_iter().zip(kernels).zip(served.map(|figures| 1e9 / figures.by_cpu))
        {
            let cell = |cost: f64, below: f64| format!("{} ({:.1}x)", rounded(cost), cost / below);
            println!(
                "| {} | `{kind}` | {} | {} | {} |",
                stream.name,
                rounded(least),
                cell(kernel, least),
                cell(server, kernel)
            );
        }
    }
    Ok(())
}
