//! The same commands, sent to Redis and to our server.

use std::path::Path;

use anyhow::Result;
use oftener::client::Durability;

use crate::accuracy::mean_error;
use crate::measure::{Stream, print_head, rounded};
use crate::peer::Redis;
use crate::stream::{exact, recall};

const BYTES: u64 = 256 << 10;
/// TOPK's width and depth: its default, and the shape whose counters take [`BYTES`].
const SHAPES: [(usize, usize); 2] = [(8, 7), (BYTES as usize / 8 / 4, 4)];

pub fn compare(streams: &[Stream], module: &Path) -> Result<()> {
    let mut servers = [Redis::start(module, Durability::Async)?, Redis::start_ours(Durability::Async)?];
    print_head(&[
        "Stream",
        "Redis's error",
        "Ours",
        "Times lower",
        "Top 100, 8 x 7: Redis; ours",
        "8,192 x 4",
    ]);
    for stream in streams {
        let exact = exact(&stream.batches);
        let [theirs, ours] = servers.each_mut().map(|server| mean_error(server, BYTES, stream, &exact));
        let (theirs, ours) = (theirs?, ours?);
        print!("| {} | {} | {} | {} |", stream.name, rounded(theirs), rounded(ours), rounded(theirs / ours));
        for (width, depth) in SHAPES {
            let [theirs, ours] = servers.each_mut().map(|server| {
                let listed = server.top(&stream.batches, 100, width, depth, 0.9)?;
                anyhow::Ok(recall(&exact, 100, listed.iter().map(Vec::as_slice)))
            });
            print!(" {}; {} |", theirs?, ours?);
        }
        println!();
    }
    Ok(())
}
