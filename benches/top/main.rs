//! Finding the top 1,000 keys, beside Redis's TOPK and two crates.

#[path = "../support/measure.rs"]
mod measure;
#[path = "../support/redis.rs"]
mod peer;
#[path = "../support/process.rs"]
mod process;
#[path = "../../tests/support/server.rs"]
mod server;
#[path = "../../tests/support/stream.rs"]
mod stream;
mod zipf;

use std::path::PathBuf;

use anyhow::Result;
use clap::Parser;
use datasketches::frequencies::{ErrorType, FrequentItemsSketch};
use heavykeeper::TopK;
use oftener::cli::shared_with_benchmarks::accuracy as errors;
use oftener::sketch::Batch;

use measure::{Stream, print_head};
use peer::Redis;

const K: usize = 1_000;
/// Before key text.
const BYTES: usize = 58_000;
/// What Redis keeps for each listed key, and for each counter. HeavyKeeper is allowed the same for its list.
const LISTED_BYTES: usize = 24;
const COUNTER_BYTES: usize = 8;
const DEPTHS: [usize; 4] = [1, 2, 3, 5];

/// Prints Markdown tables. It needs redis-server on the PATH.
#[derive(Parser)]
struct Options {
    /// RedisBloom's shared library
    #[arg(long)]
    module: PathBuf,
    /// One key a line, plain or compressed with zstd
    files: Vec<PathBuf>,
    /// Passed by cargo
    #[arg(long, hide = true)]
    bench: bool,
}

/// A stream's exact counts, heaviest first.
struct Truth(Batch);

impl Truth {
    fn of(batches: &[Batch]) -> Self {
        Self(stream::exact(batches))
    }

    fn missed(&self, listed: impl IntoIterator<Item = impl AsRef<[u8]>>) -> usize {
        K - errors::Heaviest::new(self.0.iter(), K).found(listed)
    }
}

fn keys(batches: &[Batch]) -> impl Iterator<Item = &[u8]> {
    batches.iter().flat_map(Batch::iter).map(|(key, _)| key)
}

fn main() -> Result<()> {
    let options = Options::parse();
    zipf::compare()?;
    let mut redis = Redis::start(&options.module, oftener::client::Durability::Async)?;
    print_head(&[
        "Stream",
        "Bytes",
        "Redis",
        "`heavykeeper`",
        "DataSketches",
        "`bubble`",
        "`compact`",
        "`compact`, default",
    ]);
    for path in &options.files {
        let stream = Stream::read(path)?;
        let Stream { name, batches, .. } = &stream;
        let truth = Truth::of(batches);
        let counter_bytes = BYTES - K * LISTED_BYTES;
        let mut runs = Vec::new();
        for (depth, decay) in DEPTHS.into_iter().flat_map(|depth| [(depth, 0.9), (depth, 0.99)]) {
            let listed = redis.top(batches, K, counter_bytes / COUNTER_BYTES / depth, depth, decay)?;
            runs.push((truth.missed(&listed), listed.iter().map(Vec::len).sum::<usize>()));
        }
        let (by_redis, text) = runs.into_iter().min().unwrap_or_default();

        let by_heavykeeper =
            DEPTHS.into_iter().flat_map(|depth| [(depth, 0.9), (depth, 0.99)]).map(|(depth, decay)| {
                let mut top = TopK::<Vec<u8>>::with_seed(K, counter_bytes / 16 / depth, depth, decay, 1);
                keys(batches).for_each(|key| top.add(key, 1));
                truth.missed(top.list().into_iter().map(|node| node.item))
            });
        // Its slots come in powers of two. These take 70 KB before the text of up to 1,536 keys.
        let mut frequent = FrequentItemsSketch::<Vec<u8>>::new(2_048)?;
        keys(batches).for_each(|key| frequent.update_ref(key));
        let rows = frequent.frequent_items_with_threshold(ErrorType::NoFalseNegatives, 0);
        let by_datasketches = truth.missed(rows.iter().map(|row| row.item()));
        print!(
            "| {name} | {} | {by_redis} | {} | {by_datasketches} |",
            BYTES + text,
            by_heavykeeper.min().unwrap_or(K)
        );

        let flags = format!("--memory {} --top-k {K}", BYTES + text);
        let tuned =
            stream.eval(&format!("{flags} --key-bytes {}", text.div_ceil(K) + 1), &["bubble", "compact"])?;
        for kind in tuned.into_iter().chain(stream.eval(&flags, &["compact"])?) {
            print!(" {} |", K as u64 - kind["top_keys_found"].as_u64().unwrap_or(0));
        }
        println!();
    }
    Ok(())
}
