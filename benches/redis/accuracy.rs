//! Errors and bounds at equal bytes: Redis's through its server, and ours as `oftener eval` gives them.

use std::f64::consts::E;
use std::path::Path;

use anyhow::Result;
use oftener::client::Durability;
use oftener::sketch::Batch;
use xxhash_rust::xxh3::xxh3_64_with_seed;

use crate::errors::Errors;
use crate::measure::{BATCH_KEYS, Stream, print_head, rounded};
use crate::peer::{self, Redis};
use crate::stream::{exact, split};

const BUDGETS: [u64; 2] = [64 << 10, 256 << 10];

/// Of a CMS key of this size, after the stream.
pub fn mean_error(server: &mut Redis, bytes: u64, stream: &Stream, exact: &Batch) -> Result<f64> {
    server.reset(bytes)?;
    stream.batches.iter().try_for_each(|batch| server.call(&peer::increment(batch)).map(drop))?;
    let estimates: Result<Vec<_>> =
        split(exact, BATCH_KEYS).iter().map(|batch| server.call(&peer::query(batch))).collect();
    Ok(Errors::of_numbers(estimates?.concat().into_iter().zip(exact.iter().map(|(_, count)| count))).mean())
}

/// The mean error of four rows of 16-bit cells in this size, or `None` if one would overflow. The module that the
/// benchmark fetches has no such cells, so they are simulated.
fn simulated_error(bytes: u64, exact: &Batch) -> Option<f64> {
    const ROWS: usize = 4;
    let width = bytes as usize / ROWS / size_of::<u16>();
    let cells_of = |key| {
        std::array::from_fn::<_, ROWS, _>(|row| {
            row * width + xxh3_64_with_seed(key, row as u64) as usize % width
        })
    };
    let mut cells = vec![0u16; ROWS * width];
    for (key, count) in exact.iter() {
        for cell in cells_of(key) {
            cells[cell] = cells[cell].checked_add(count.try_into().ok()?)?;
        }
    }
    let estimate = |key| cells_of(key).into_iter().map(|cell| i64::from(cells[cell])).min().unwrap_or(0);
    Some(Errors::of_numbers(exact.iter().map(|(key, count)| (estimate(key), count))).mean())
}

pub fn compare(streams: &[Stream], module: &Path) -> Result<()> {
    let mut redis = Redis::start(module, Durability::Async)?;
    print_head(&[
        "Stream",
        "KiB",
        "Kind",
        "Redis's error",
        "Error",
        "Times lower",
        "Too low",
        "Top 100",
        "In bounds",
        "Interval",
        "εN",
        "Times narrower",
    ]);
    for stream in streams {
        let exact = exact(&stream.batches);
        for bytes in BUDGETS {
            let their_error = mean_error(&mut redis, bytes, stream, &exact)?;
            let textbook = E / (bytes / peer::COLUMN_BYTES) as f64 * stream.keys().count() as f64;

            if let Some(error) = simulated_error(bytes, &exact) {
                let [their_error, error, ratio] = [their_error, error, their_error / error].map(rounded);
                let row = format!("{} | {} | Redis with 16-bit cells, simulated", stream.name, bytes >> 10);
                println!("| {row} | {their_error} | {error} | {ratio} | 0 | | | | | |");
            }
            for kind in stream.eval(&format!("--memory {bytes}"), &["compact", "cms", "count-sketch"])? {
                let [error, in_bounds, interval] = ["mean_error", "share_in_bounds", "mean_interval"]
                    .map(|field| kind[field].as_f64().unwrap_or(f64::NAN));
                println!(
                    "| {} | {} | `{}` | {} | {} | {} | {} | {} | {:.2}% | {} | {textbook:.0} | {} |",
                    stream.name,
                    bytes >> 10,
                    kind["kind"].as_str().unwrap_or_default(),
                    rounded(their_error),
                    rounded(error),
                    rounded(their_error / error),
                    kind["keys_too_low"],
                    kind["top_keys_found"],
                    100.0 * in_bounds,
                    rounded(interval),
                    rounded(textbook / interval),
                );
            }
        }
    }
    Ok(())
}
