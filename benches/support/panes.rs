//! Streams cut into the panes of a 30-day window, and the errors of the sketch `s` on them.

use std::time::{Duration, SystemTime, UNIX_EPOCH};

use anyhow::Result;
use oftener::cli::shared_with_benchmarks::accuracy::Errors;
use oftener::client::{Client, NewSketch};
use oftener::sketch::{Batch, Period, Settings};

use crate::measure::{BATCH_KEYS, Stream, stream_all};
use crate::stream::{exact, split};

pub const PANES: u32 = 30;
pub const PANE: Duration = Duration::from_secs(24 * 3600);

pub fn window() -> Settings {
    Settings::default().window(PANES * PANE)
}

/// The stream in equal slices, for two windows.
pub fn slices(stream: &Stream) -> Vec<Vec<&[u8]>> {
    let (keys, count) = (Vec::from_iter(stream.keys()), 2 * PANES as usize);
    keys.chunks(keys.len() / count).take(count).map(Vec::from).collect()
}

pub fn today() -> Result<SystemTime> {
    Ok(UNIX_EPOCH + PANE * (SystemTime::now().duration_since(UNIX_EPOCH)?.as_secs() / PANE.as_secs()) as u32)
}

/// Each slice's batches, with the times of one pane. The last is today's.
pub fn timed(slices: &[Vec<&[u8]>]) -> Result<Vec<Vec<Batch>>> {
    let today = today()?;
    let batch = |keys: &[&[u8]], age: u32| {
        let mut batch = Batch::new();
        keys.iter().try_for_each(|key| batch.push_at(key, 1, today - age * PANE))?;
        Ok(batch)
    };
    let ages = (0..slices.len() as u32).rev();
    slices
        .iter()
        .zip(ages)
        .map(|(slice, age)| slice.chunks(BATCH_KEYS).map(|keys| batch(keys, age)).collect())
        .collect()
}

pub async fn refill(client: &Client, new: impl Into<NewSketch>, batches: &[Batch]) -> Result<()> {
    // The first time there is nothing to delete.
    let _ = client.delete("s").await;
    client.create("s", new).await?;
    stream_all(client, "s", batches.iter()).await
}

/// The batches must be those that the period covers.
pub async fn errors(client: &Client, batches: &[Batch], period: Period) -> Result<Errors> {
    let mut answers = Vec::new();
    for keys in split(&exact(batches), BATCH_KEYS) {
        let found = client.query_during("s", &keys, period).await?;
        answers.extend(found.into_iter().zip(keys.iter().map(|(_, count)| count)));
    }
    Ok(Errors::of(answers))
}
