//! What a durable insert costs in larger sketches, and in more of them, beside Redis with the same.

use std::sync::Arc;

use anyhow::{Result, ensure};
use bytes::Bytes;
use futures_util::future::BoxFuture;
use futures_util::stream::{self, FuturesOrdered, StreamExt, TryStreamExt};
use oftener::client::{Client, Durability};
use oftener::sketch::{Kind, Settings};

use crate::batches::PIPELINED;
use crate::drive::{Load, Pipe, drive};
use crate::measure::{BATCH_KEYS, Stream, median, print_head, rounded};
use crate::peer::{self, Redis};
use crate::pipes::{Batches, Work};
use crate::race::{BYTES, Figures, Race};
use crate::resp::Resp;
use crate::server::Server;

const DEFAULT_BYTES: u64 = 1 << 20;
/// The least that are sent before measuring, and one at least to each sketch, so that the system has given them their memory.
const WARMING_BATCHES: usize = 1_000;

#[derive(Clone, Copy)]
struct Shape {
    bytes: u64,
    sketches: usize,
    /// A stream serves one sketch, so the rows that compare numbers of sketches make a call for each batch.
    work: Work,
}

pub async fn compare(race: &Race, stream: &Stream) -> Result<()> {
    let sizes = [1, 10, 100].map(|times| Shape {
        bytes: times * DEFAULT_BYTES,
        sketches: 1,
        work: Work::StreamInsert,
    });
    let numbers = [1, 100, 10_000].map(|sketches| Shape { bytes: BYTES, sketches, work: Work::Insert });
    let batches = Batches::new(stream.keys(), BATCH_KEYS)?;
    let load = Load { duration: race.turns.duration, in_flight: PIPELINED.in_flight, rate: None };
    print_head(&["Sent by", "Sketches", "KiB each", "Redis, ns a key", "`cms`", "`compact`"]);
    for shape in sizes.into_iter().chain(numbers) {
        let mut runs = Vec::new();
        for _ in 0..race.turns.runs {
            runs.push([
                of_redis(race, shape, &batches, load).await?,
                ours(Kind::Cms, shape, &batches, load).await?,
                ours(Kind::Compact, shape, &batches, load).await?,
            ]);
        }
        let costs = [0, 1, 2].map(|contestant| median(runs.iter().map(|run| 1e9 / run[contestant].by_cpu)));
        let cell = |cost: f64| format!("{} ({:.1}x)", rounded(cost), costs[0] / cost);
        let sent_by = if shape.work == Work::Insert { "Calls" } else { "A stream" };
        let (sketches, kib, redis) = (shape.sketches, shape.bytes >> 10, rounded(costs[0]));
        println!("| {sent_by} | {sketches} | {kib} | {redis} | {} | {} |", cell(costs[1]), cell(costs[2]));
    }
    Ok(())
}

fn name(number: usize) -> String {
    format!("s{number}")
}

async fn of_redis(
    race: &Race,
    Shape { bytes, sketches, .. }: Shape,
    batches: &Batches,
    load: Load,
) -> Result<Figures> {
    let mut redis = Redis::start(&race.module, Durability::Sync)?;
    (0..sketches).try_for_each(|number| redis.create(&name(number), bytes))?;
    let command = |(number, batch)| Bytes::from(peer::increment_in(&name(number % sketches), batch));
    let commands: Arc<[Bytes]> =
        (0..sketches.max(batches.all().len())).zip(batches.all().iter().cycle()).map(command).collect();
    commands
        .iter()
        .cycle()
        .take(sketches.max(WARMING_BATCHES))
        .try_for_each(|command| redis.call(command).map(drop))?;
    let pipe = Resp::connect(&redis.address, commands).await?;
    Ok(Figures::of(redis.pid(), BATCH_KEYS, drive(vec![pipe], load)).await?.0)
}

async fn ours(
    kind: Kind,
    Shape { bytes, sketches, work }: Shape,
    batches: &Batches,
    load: Load,
) -> Result<Figures> {
    let server = Server::start_with(&["--max-memory", "4GiB"]);
    let (client, names) = (server.client().await, Arc::<[String]>::from_iter((0..sketches).map(name)));
    let create = |name| client.create(name, Settings::default().kind(kind).memory(bytes));
    stream::iter(names.iter().map(String::as_str))
        .map(create)
        .buffer_unordered(64)
        .try_for_each(async |_| Ok(()))
        .await?;
    let warming = names.iter().cycle().zip(batches.all().iter().cycle()).take(sketches.max(WARMING_BATCHES));
    let warming = stream::iter(warming).map(|(name, batch)| client.insert(name, batch));
    let warmed =
        warming.buffer_unordered(64).try_fold(0, async |keys, _| Ok(keys + BATCH_KEYS as u64)).await?;
    let offering = async {
        if work == Work::StreamInsert {
            return work.offer(std::slice::from_ref(&client), &names[0], batches, load).await;
        }
        let target = Arc::new((client.clone(), names.clone(), batches.clone()));
        drive(vec![ByTurns { target, calls: FuturesOrdered::new() }], load).await
    };
    let ((figures, keys), mut counted) = (Figures::of(server.pid(), BATCH_KEYS, offering).await?, 0);
    for name in names.iter() {
        counted += client.describe(name).await?.total_weight as u64;
    }
    ensure!(counted == warmed + keys, "keys went missing");
    Ok(figures)
}

/// Calls that go to each sketch in turn.
struct ByTurns {
    target: Arc<(Client, Arc<[String]>, Batches)>,
    calls: FuturesOrdered<BoxFuture<'static, Result<()>>>,
}

impl Pipe for ByTurns {
    async fn send(&mut self, request: usize) -> Result<()> {
        let target = self.target.clone();
        self.calls.push_back(Box::pin(async move {
            let (client, names, batches) = &*target;
            let batch = &batches.all()[request % batches.all().len()];
            Ok(client.insert(&names[request % names.len()], batch).await.map(drop)?)
        }));
        Ok(())
    }

    async fn receive(&mut self) -> Result<()> {
        self.calls.next().await.unwrap_or(Ok(()))
    }
}
