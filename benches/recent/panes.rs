//! Time windows beside the plain kinds, through the real server.

use std::time::Duration;

use anyhow::Result;
use oftener::sketch::{Batch, Kind, Settings};

use crate::measure::{Stream, insert_rate, median, print_head, rates};
use crate::server::Server;

const QUERIES: usize = 300;
const ROUNDS: usize = 3;
/// No pane ends during a run of the first, and many do during one of the second.
const WINDOWS: [Option<u64>; 3] = [None, Some(3_600), Some(1)];

pub async fn compare(streams: &[Stream]) -> Result<()> {
    print_head(&[
        "Stream",
        "Kind",
        "Plain",
        "1 hour",
        "1 second",
        "Plain, queries",
        "30 full panes, queries",
    ]);
    for stream in streams {
        for kind in [Kind::Compact, Kind::Cms, Kind::CountSketch] {
            let (settings, mut runs) = (Settings::default().kind(kind), WINDOWS.map(|_| Vec::new()));
            for _ in 0..ROUNDS {
                for (seconds, runs) in WINDOWS.into_iter().zip(&mut runs) {
                    let settings =
                        seconds.map_or(settings, |seconds| settings.window(Duration::from_secs(seconds)));
                    runs.push(insert_rate(settings, &stream.batches).await?);
                }
            }
            let [plain, windows @ ..] = runs.map(median);
            print!("| {} | `{kind}` | {plain:.1} |", stream.name);
            windows.iter().for_each(|rate| print!(" {rate:.1} ({:.0}%) |", 100.0 * rate / plain));
            let [plain, windowed] = queries(stream, settings).await?;
            println!(" {plain:.1} | {windowed:.2} ({:.0}%) |", 100.0 * windowed / plain);
        }
    }
    Ok(())
}

/// Millions of keys per second of wall-clock time, without a window and with one whose panes all hold keys.
async fn queries(stream: &Stream, settings: Settings) -> Result<[f64; 2]> {
    let server = Server::start();
    let (client, now, mut found) = (server.client().await, std::time::SystemTime::now(), [0.0; 2]);
    client.create("plain", settings).await?;
    client.create("windowed", settings.window(Duration::from_secs(30 * 3_600))).await?;
    let batches = stream.batches.iter().cycle().take(QUERIES);
    for (hours, batch) in (0..30).cycle().zip(batches.clone()) {
        let mut timed = Batch::new();
        batch
            .iter()
            .try_for_each(|(key, _)| timed.push_at(key, 1, now - Duration::from_secs(hours * 3_600)))?;
        client.insert("plain", batch).await?;
        client.insert("windowed", &timed).await?;
    }
    for (sketch, rate) in ["plain", "windowed"].into_iter().zip(&mut found) {
        let asking = async {
            for batch in batches.clone() {
                client.query(sketch, batch).await?;
            }
            Ok(())
        };
        *rate = rates(&[], batches.clone().map(Batch::len).sum(), asking).await?[1];
    }
    Ok(found)
}
