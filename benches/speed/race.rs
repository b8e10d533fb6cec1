//! Runs contestants by turns, each time on a new server, under the same load.

use std::path::PathBuf;
use std::sync::Arc;

use anyhow::{Result, ensure};
use bytes::Bytes;
use futures_util::future::try_join_all;
use oftener::client::{Client, Durability, NewSketch};
use oftener::sketch::{Batch, Kind, Settings};
use rustix::process::Pid;

use crate::drive::{Load, Outcome, drive};
use crate::empty::Empty;
use crate::measure::{Turns, median, stream_all};
use crate::peer::{self, Redis};
use crate::pipes::{Batches, Work};
use crate::process::cpu_seconds;
use crate::resp::Resp;
use crate::server::Server;

pub const BYTES: u64 = 256 << 10;

#[derive(Clone, Copy)]
pub enum Contestant {
    Redis(Command, Durability),
    /// Our server, by Redis's protocol.
    OursAsRedis(Command, Durability),
    Ours(Kind, Work, Durability),
    /// A tonic server whose handler does nothing.
    Empty(Work),
}

#[derive(Clone, Copy, PartialEq)]
pub enum Command {
    Increment,
    Query,
    Add,
}

#[derive(Clone, Copy)]
pub struct Crowd {
    pub clients: usize,
    pub in_flight: usize,
    /// Requests a second.
    pub rate: Option<f64>,
}

#[derive(Clone, Copy)]
pub struct Figures {
    /// Keys per second of the server's CPU.
    pub by_cpu: f64,
    /// Keys per second of wall-clock time.
    pub by_wall: f64,
    /// In milliseconds.
    pub p50: f64,
    pub p99: f64,
}

impl Figures {
    pub async fn of(
        server: Pid,
        keys_each: usize,
        run: impl Future<Output = Result<Outcome>>,
    ) -> Result<(Self, u64)> {
        let before = cpu_seconds(server);
        let outcome = run.await?;
        let keys = outcome.answered * keys_each as u64;
        let [by_cpu, by_wall] = [cpu_seconds(server) - before, outcome.elapsed.as_secs_f64()]
            .map(|seconds| keys as f64 / seconds);
        let [p50, p99] = [50.0, 99.0].map(|percentile| 1e3 * outcome.latency(percentile).as_secs_f64());
        Ok((Self { by_cpu, by_wall, p50, p99 }, keys))
    }

    pub fn median(runs: &[Self]) -> Self {
        let of = |figure: fn(&Self) -> f64| median(runs.iter().map(figure));
        Self {
            by_cpu: of(|run| run.by_cpu),
            by_wall: of(|run| run.by_wall),
            p50: of(|run| run.p50),
            p99: of(|run| run.p99),
        }
    }
}

pub struct Race {
    pub module: PathBuf,
    pub turns: Turns,
}

impl Race {
    pub async fn run<const N: usize>(
        &self,
        contestants: [Contestant; N],
        batches: &Batches,
        crowd: Crowd,
    ) -> Result<[Figures; N]> {
        let load = Load { duration: self.turns.duration, in_flight: crowd.in_flight, rate: crowd.rate };
        let mut runs = [(); N].map(|()| Vec::new());
        for _ in 0..self.turns.runs {
            for (contestant, runs) in contestants.iter().zip(&mut runs) {
                runs.push(match *contestant {
                    Contestant::Redis(command, durability) => {
                        send_commands(
                            Redis::start(&self.module, durability)?,
                            command,
                            batches,
                            crowd.clients,
                            load,
                        )
                        .await?
                    }
                    Contestant::OursAsRedis(command, durability) => {
                        send_commands(Redis::start_ours(durability)?, command, batches, crowd.clients, load)
                            .await?
                    }
                    Contestant::Ours(kind, work, durability) => {
                        ours(kind, work, durability, batches, crowd.clients, load).await?
                    }
                    Contestant::Empty(work) => {
                        let server = Empty::start()?;
                        let clients = connect(&server.address, crowd.clients).await?;
                        Figures::of(
                            server.pid(),
                            batches.keys_each(),
                            work.offer(&clients, "s", batches, load),
                        )
                        .await?
                        .0
                    }
                });
            }
        }
        Ok(runs.map(|runs| Figures::median(&runs)))
    }
}

async fn send_commands(
    mut redis: Redis,
    command: Command,
    batches: &Batches,
    clients: usize,
    load: Load,
) -> Result<Figures> {
    let encode: fn(&Batch) -> Vec<u8> = match command {
        Command::Increment => peer::increment,
        Command::Query => peer::query,
        Command::Add => peer::add,
    };
    match command {
        // Two rows of 8-byte cells, like `bubble`. Its default of seven rows is slower.
        Command::Add => redis.say(&format!("TOPK.RESERVE s 100 {} 2 0.9", BYTES / 16)).map(drop)?,
        _ => redis.reset(BYTES)?,
    }
    if command == Command::Query {
        batches.all().iter().try_for_each(|batch| redis.call(&peer::increment(batch)).map(drop))?;
    }
    let commands: Arc<[Bytes]> = batches.all().iter().map(|batch| encode(batch).into()).collect();
    let pipes = try_join_all((0..clients).map(|_| Resp::connect(&redis.address, commands.clone()))).await?;
    let (figures, keys) = Figures::of(redis.pid(), batches.keys_each(), drive(pipes, load)).await?;
    if command == Command::Increment {
        ensure!(redis.say("CMS.INFO s")?.last() == Some(&(keys as i64)), "keys went missing");
    }
    Ok(figures)
}

async fn connect(address: &str, clients: usize) -> Result<Vec<Client>> {
    Ok(try_join_all((0..clients).map(|_| Client::connect(address))).await?)
}

pub fn sketch(kind: Kind, durability: Durability) -> NewSketch {
    let mut new = NewSketch::from(Settings::default().kind(kind).memory(BYTES));
    new.durability = durability;
    new
}

async fn ours(
    kind: Kind,
    work: Work,
    durability: Durability,
    batches: &Batches,
    clients: usize,
    load: Load,
) -> Result<Figures> {
    let mut server = Server::stopped(&[]);
    server.variables.push(("OFTENER_LOG", "warn,oftener=info".into()));
    server.restart();
    let clients = connect(&server.address, clients).await?;
    clients[0].create("s", sketch(kind, durability)).await?;
    if work.is_query() {
        stream_all(&clients[0], "s", batches.all().iter()).await?;
    }
    let (figures, keys) =
        Figures::of(server.pid(), batches.keys_each(), work.offer(&clients, "s", batches, load)).await?;
    ensure!(
        work.is_query() || clients[0].describe("s").await?.total_weight == keys as i64,
        "keys went missing"
    );
    Ok(figures)
}
