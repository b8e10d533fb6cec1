//! Errors and bounds at equal bytes: Redis's through its server, and ours as `oftener eval` gives them.

use std::f64::consts::E;
use std::path::Path;

use anyhow::Result;

use crate::errors::Errors;
use crate::measure::{BATCH_KEYS, Stream, print_head, rounded};
use crate::peer::{self, Redis};
use crate::stream::{exact, split};

const BUDGETS: [u64; 2] = [64 << 10, 256 << 10];

pub fn compare(streams: &[Stream], module: &Path) -> Result<()> {
    let mut redis = Redis::start(module)?;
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
            redis.reset(bytes)?;
            stream.batches.iter().try_for_each(|batch| redis.call(&peer::increment(batch)).map(drop))?;
            let theirs = split(&exact, BATCH_KEYS)
                .iter()
                .map(|batch| redis.call(&peer::query(batch)))
                .collect::<Result<Vec<_>>>()?;
            let counts = || exact.iter().map(|(_, count)| count);
            let their_error = Errors::of_numbers(theirs.concat().into_iter().zip(counts())).mean();
            let textbook = E / (bytes / peer::COLUMN_BYTES) as f64 * counts().sum::<i64>() as f64;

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
