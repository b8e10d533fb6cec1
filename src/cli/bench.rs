//! `oftener bench`

pub mod drive;
pub mod pipes;

use std::io::{self, Write};
use std::path::PathBuf;
use std::time::Duration;

use anyhow::{Result, bail, ensure};
use clap::{Args, ValueEnum, value_parser};
use futures_util::future::try_join_all;
use indicatif::ProgressBar;
use serde_json::json;

use super::output::print_json;
use super::{Globals, daemon, generated};
use crate::client::{Client, Durability, NewSketch};
use crate::input::{Format, Input};
use crate::options::values;
use crate::progress::note;
use crate::resource::{MAX_BATCH_KEYS, MAX_MESSAGE_BYTES};
use crate::sketch::{Batch, Kind, Settings};
use crate::text::grouped;
use drive::{Load, Outcome};
use pipes::{Batches, Work};

/// No more of the input is read; what was is sent over and over.
const MAX_KEYS: usize = 2_000_000;
const MAX_TEXT_BYTES: usize = 256 << 20;
const MAX_BYTES_IN_FLIGHT: usize = 1 << 30;
const MAX_DURATION: Duration = Duration::from_secs(3600);
const MAX_REQUESTS_A_SECOND: f64 = 1e6;
const PERCENTILES: [(&str, f64); 5] =
    [("p50", 50.0), ("p90", 90.0), ("p99", 99.0), ("p99.9", 99.9), ("max", 100.0)];

/// Measure a server: its keys a second at full load, then its latency at a fixed rate
///
/// It uses a sketch of its own, and deletes it afterwards.
#[derive(Args)]
#[command(
    after_help = "Examples:\n  oftener bench\n  oftener bench urls.txt --work stream-query --rate 1000000\n  \
                        oftener bench --batch 1 --clients 50 --in-flight 1"
)]
pub struct Bench {
    /// The keys to send, up to 2,000,000. Without any, a generated stream
    #[arg(value_name = "FILE")]
    files: Vec<PathBuf>,
    /// What to send
    #[arg(long, value_enum, default_value = "stream-insert")]
    work: Work,
    /// Keys in each request
    #[arg(long, value_name = "KEYS", default_value_t = 1000, value_parser = value_parser!(u32).range(1..=MAX_BATCH_KEYS as i64))]
    batch: u32,
    /// Connections
    #[arg(long, value_name = "N", default_value_t = 1, value_parser = value_parser!(u16).range(1..=1000))]
    clients: u16,
    /// The most requests that each client leaves unanswered
    #[arg(long, value_name = "N", default_value_t = 256, value_parser = value_parser!(u16).range(1..=256))]
    in_flight: u16,
    /// Keys a second at which to measure latency; the run at full load is then left out [default: half of full load]
    #[arg(long, value_name = "KEYS", value_parser = value_parser!(u64).range(1..))]
    rate: Option<u64>,
    /// The length of each run
    #[arg(long, value_name = "TIME", default_value = "5s", value_parser = values::duration)]
    duration: Duration,
    /// How to count
    #[arg(long, default_value_t, value_parser = values::kind())]
    kind: Kind,
    /// The size of the sketch
    #[arg(long, value_name = "SIZE", default_value = "1MiB", value_parser = values::size)]
    memory: u64,
    /// Whether inserts are acknowledged after fsync, or before it
    #[arg(long, default_value = "sync", value_parser = values::durability())]
    durability: Durability,
    #[command(flatten)]
    format: Format,
}

impl Bench {
    pub async fn run(self, globals: &Globals) -> Result<()> {
        ensure!(self.duration <= MAX_DURATION, "--duration may be an hour at most");
        ensure!(!self.kind.is_routed(), "{} needs a model and a sample; measure another --kind", self.kind);
        ensure!(
            self.rate.is_none_or(|rate| rate as f64 / f64::from(self.batch) <= MAX_REQUESTS_A_SECOND),
            "that --rate is more than a million requests a second; lower it, or raise --batch"
        );
        let clients = try_join_all((0..self.clients).map(|_| globals.connect())).await?;
        let (batches, interrupted) = (self.batches().await?, daemon::on_signal()?);

        let name = format!("bench-{:016x}", rand::random::<u64>());
        let settings = Settings::default().kind(self.kind).memory(self.memory);
        // With a time to live, the sketch is deleted even if this process is killed.
        let ttl = Some(2 * self.duration + Duration::from_secs(600));
        clients[0].create(&name, NewSketch { durability: self.durability, ttl, ..settings.into() }).await?;
        let measured =
            interrupted.run_until_cancelled(self.measure(&clients, &name, &batches, globals)).await;
        let deleted = clients[0].clone().with_patience(Duration::from_secs(2)).delete(&name).await;
        measured.unwrap_or_else(|| bail!("interrupted")).and(deleted.map_err(Into::into))
    }

    async fn batches(&self) -> Result<Batches> {
        let mut chunks = Vec::new();
        if self.files.is_empty() {
            chunks.extend(generated::batches());
        } else {
            let mut input = Input::open(&self.files, self.format.clone())?.read(ProgressBar::hidden());
            let (mut keys, mut bytes) = (0, 0);
            while keys < MAX_KEYS
                && bytes < MAX_TEXT_BYTES
                && let Some(chunk) = input.recv().await.transpose()?
            {
                (keys, bytes) = (keys + chunk.batch.len(), bytes + chunk.batch.text.len());
                chunks.push(chunk.batch);
            }
        }
        let keys = chunks.iter().flat_map(Batch::iter).map(|(key, _)| key).take(MAX_KEYS);
        let (len, bytes) = keys.clone().fold((0, 0), |(len, bytes), key| (len + 1, bytes + key.len() + 1));
        ensure!(len > 0, "the input has no keys");
        let most = (MAX_MESSAGE_BYTES - 1024) * len / bytes;
        ensure!(
            self.batch as usize <= most,
            "a message has room for about {most} of these keys; lower --batch"
        );
        let in_flight =
            usize::from(self.clients) * usize::from(self.in_flight) * (self.batch as usize * bytes / len);
        ensure!(
            in_flight <= MAX_BYTES_IN_FLIGHT,
            "that is over 1 GiB of keys in flight; lower --clients, --in-flight or --batch"
        );
        Ok(Batches::new(keys, self.batch as usize)?)
    }

    async fn measure(
        &self,
        clients: &[Client],
        name: &str,
        batches: &Batches,
        globals: &Globals,
    ) -> Result<()> {
        let mut inserted = 0;
        if self.work.is_query() {
            let mut stream = clients[0].insert_stream(name)?;
            for batch in batches.all() {
                stream.send(batch.clone()).await?;
            }
            stream.flush().await?;
            inserted = stream.acknowledged();
        }
        let batch = f64::from(self.batch);
        let mut offer = async |rate: Option<f64>| {
            let load = Load {
                duration: self.duration,
                in_flight: self.in_flight.into(),
                rate: rate.map(|keys| keys / batch),
            };
            let outcome = self.work.offer(clients, name, batches, load).await?;
            inserted += if self.work.is_query() { 0 } else { outcome.answered * u64::from(self.batch) };
            self.print(&outcome, rate, globals)?;
            anyhow::Ok(self.keys_a_second(&outcome))
        };
        let rate = match self.rate {
            Some(rate) => rate as f64,
            None => (offer(None).await? / 2.0).min(MAX_REQUESTS_A_SECOND * batch).ceil(),
        };
        offer(Some(rate)).await?;

        let info = clients[0].describe(name).await?;
        let expected = info.spec.within_arrivals(inserted as i64);
        ensure!(
            info.total_weight == expected,
            "the sketch has counted {} keys, not {expected}",
            info.total_weight
        );
        Ok(())
    }

    fn keys_a_second(&self, outcome: &Outcome) -> f64 {
        outcome.answered as f64 * f64::from(self.batch) / outcome.elapsed.max(self.duration).as_secs_f64()
    }

    /// Latency at full load would show only the length of the queue, so it is left out.
    fn print(&self, outcome: &Outcome, offered: Option<f64>, globals: &Globals) -> io::Result<()> {
        let rate = self.keys_a_second(outcome).round() as u64;
        let latencies = PERCENTILES
            .map(|(name, percentile)| (name, outcome.latency(percentile).as_micros() as f64 / 1e3));
        if outcome.unsent > 0 {
            note(format!(
                "the rate was too high: {} requests were never sent, and count only with the time that they had waited",
                grouped(outcome.unsent)
            ));
        }
        if globals.json {
            let work = self.work.to_possible_value().map(|work| work.get_name().to_owned());
            let mut run = json!({ "work": work, "requests": outcome.answered, "keys_per_second": rate });
            if let Some(offered) = offered {
                (run["offered_keys_per_second"], run["unsent_requests"]) =
                    ((offered as u64).into(), outcome.unsent.into());
                run["latency_ms"] = latencies.into_iter().collect();
            }
            return print_json(&run);
        }
        let Some(offered) = offered else {
            let requests = grouped(rate / u64::from(self.batch));
            return writeln!(
                io::stdout(),
                "At full load: {} keys a second, in {requests} requests",
                grouped(rate)
            );
        };
        let latencies = latencies.map(|(name, milliseconds)| format!("{name} {milliseconds:.2}")).join(", ");
        writeln!(
            io::stdout(),
            "Offered {} keys a second, {} were answered",
            grouped(offered as u64),
            grouped(rate)
        )?;
        writeln!(io::stdout(), "Latency in ms, from when each request was due: {latencies}")
    }
}

#[cfg(test)]
mod tests {
    use super::drive::{Pipe, drive};
    use super::*;

    /// Answers at once, but for its first reply.
    struct Stalling(Option<tokio::time::Instant>);

    impl Pipe for Stalling {
        async fn send(&mut self, _request: usize) -> Result<()> {
            Ok(())
        }

        async fn receive(&mut self) -> Result<()> {
            futures_util::future::OptionFuture::from(self.0.map(tokio::time::sleep_until)).await;
            self.0 = None;
            Ok(())
        }
    }

    #[tokio::test]
    async fn a_stall_counts_against_every_request_that_fell_due_during_it() {
        let pipe = Stalling(Some(tokio::time::Instant::now() + Duration::from_millis(400)));
        let load = Load { duration: Duration::from_millis(50), in_flight: 1, rate: Some(1_000.0) };
        let outcome = drive(vec![pipe], load).await.unwrap();
        assert_eq!(outcome.answered + outcome.unsent, 50);
        assert!(outcome.latency(1.0) > Duration::from_millis(100));
    }
}
