//! Errors and bounds at equal bytes: Redis's through its server, and ours as `oftener eval` gives them.

use std::f64::consts::E;
use std::path::Path;

use anyhow::Result;
use oftener::client::Durability;
use oftener::sketch::Batch;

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
