//! Top lists of groups, rising and falling keys, and series, through the real server.

#[path = "support/measure.rs"]
mod measure;
#[path = "support/process.rs"]
mod process;
#[path = "../tests/support/server.rs"]
mod server;
#[path = "../tests/support/stream.rs"]
mod stream;

use std::collections::HashMap;
use std::time::{Duration, Instant, SystemTime, UNIX_EPOCH};

use anyhow::{Context, Result};
use bstr::ByteSlice;
use clap::Parser;
use oftener::client::Client;
use oftener::sketch::{Batch, Moment, Period, Settings, TopQuery, Trend};
use rand::SeedableRng;
use rand::rngs::StdRng;
use rand::seq::SliceRandom;

use measure::{BATCH_KEYS, Stream, Tables, median, print_head, rates, rounded, stream_all};
use server::Server;
use stream::{exact, recall, split};

const DAY: Duration = Duration::from_secs(24 * 3600);
const RUNS: usize = 5;
const PLANTED: usize = 20;

/// Prints Markdown tables.
#[derive(Parser)]
struct Options {
    #[command(flatten)]
    tables: Tables,
}

type Pair<'a> = (&'a [u8], &'a [u8]);

/// A URL's group is its host, and any other key's group is the key before it.
fn pairs(stream: &Stream) -> Vec<Pair<'_>> {
    fn host(url: &[u8]) -> Option<&[u8]> {
        url.split_once_str("://")?.1.split_str("/").next()
    }
    match stream.keys().next().and_then(host) {
        Some(_) => stream.keys().map(|url| (host(url).unwrap_or_default(), url)).collect(),
        None => stream.keys().zip(stream.keys().skip(1)).collect(),
    }
}

async fn recreate(client: &Client, settings: Settings) -> Result<()> {
    // The first time there is nothing to delete.
    let _ = client.delete("s").await;
    client.create("s", settings).await?;
    Ok(())
}

/// The share of the true top ten of the heaviest groups that is listed.
async fn share_found(client: &Client, pairs: &[Pair<'_>], heaviest: usize) -> Result<f64> {
    let mut groups: HashMap<&[u8], Batch> = HashMap::new();
    pairs.iter().try_for_each(|&(group, key)| groups.entry(group).or_default().push(key, 1))?;
    let mut groups = Vec::from_iter(groups);
    groups.sort_unstable_by_key(|(name, keys)| (std::cmp::Reverse(keys.len()), *name));
    let top = client.top("s", 10).await?;
    let lists: HashMap<_, _> = top.lists().map(|(group, rows)| (&group.name[..], rows)).collect();
    let (mut found, mut wanted) = (0, 0);
    for (name, keys) in groups.iter().take(heaviest) {
        let (counts, rows) = (exact([keys]), lists.get(name).copied().unwrap_or_default());
        found += recall(&counts, 10, rows.iter().map(|row| &row.key[..]));
        wanted += counts.len().min(10);
    }
    Ok(found as f64 / wanted as f64)
}

async fn groups(server: &Server, streams: &[Stream]) -> Result<()> {
    let client = server.client().await;
    print_head(&[
        "Stream",
        "Groups",
        "Memory",
        "Found",
        "Plain, M keys/s",
        "Grouped, M keys/s",
        "Ratio",
        "Ratio by CPU",
    ]);
    for stream in streams {
        let pairs = pairs(stream);
        let (mut grouped, mut joined) = (Vec::new(), Batch::new());
        for pairs in pairs.chunks(BATCH_KEYS) {
            let mut batch = Batch::new();
            pairs.iter().try_for_each(|&(group, key)| batch.push_grouped(group, key, 1))?;
            pairs.iter().try_for_each(|&(group, key)| joined.push([group, key].join(&b' '), 1))?;
            grouped.push(batch);
        }
        let joined = split(&joined, BATCH_KEYS);
        for (groups, mib) in [(3_000, 8), (30_000, 80)] {
            let plain = Settings::default().memory(mib << 20);
            let mut runs = [Vec::new(), Vec::new()];
            for _ in 0..RUNS {
                for (runs, (settings, batches)) in
                    runs.iter_mut().zip([(plain, &joined), (plain.groups(groups).top_k(10), &grouped)])
                {
                    recreate(&client, settings).await?;
                    runs.push(
                        rates(&[server.pid()], pairs.len(), stream_all(&client, "s", batches.iter())).await?,
                    );
                }
            }
            let [[plain_cpu, plain], [cpu, wall]] =
                runs.map(|runs| [0, 1].map(|clock| median(runs.iter().map(|rates| rates[clock]))));
            println!(
                "| {} | {groups} | {mib} MiB | {:.1}% | {} | {} | {:.2} | {:.2} |",
                stream.name,
                100.0 * share_found(&client, &pairs, groups as usize / 3).await?,
                rounded(plain),
                rounded(wall),
                wall / plain,
                cpu / plain_cpu
            );
        }
    }
    Ok(())
}

fn today() -> Result<SystemTime> {
    Ok(UNIX_EPOCH + DAY * (SystemTime::now().duration_since(UNIX_EPOCH)?.as_secs() / DAY.as_secs()) as u32)
}

/// Counts the keys in equal slices, one for each of so many days from the first.
async fn spread(client: &Client, keys: &[&[u8]], first_day: SystemTime, days: u32) -> Result<()> {
    let mut batches = Vec::new();
    for (slice, day) in keys.chunks(keys.len().div_ceil(days as usize)).zip(0..) {
        for keys in slice.chunks(BATCH_KEYS) {
            let mut batch = Batch::new();
            keys.iter().try_for_each(|key| batch.push_at(key, 1, first_day + day * DAY))?;
            batches.push(batch);
        }
    }
    stream_all(client, "s", batches.iter()).await
}

/// How many planted risers and fallers are in the first 40 rows. At its heaviest, each has `weight` in a period.
async fn planted_found(
    client: &Client,
    periods: [&[&[u8]]; 2],
    weight: usize,
    settings: Settings,
) -> Result<[usize; 2]> {
    let names = ["riser", "faller"]
        .map(|sort| Vec::from_iter((0..PLANTED).map(|number| format!("planted-{sort}-{number}"))));
    let mut periods = periods.map(<[_]>::to_vec);
    let (start, mut random) = (today()? - 12 * DAY, StdRng::seed_from_u64(1));
    recreate(client, settings.window(12 * DAY).panes(12)).await?;
    for (period, keys) in periods.iter_mut().enumerate() {
        for (sort, names) in names.iter().enumerate() {
            let weight = if sort == period { weight / 5 } else { weight };
            keys.extend(names.iter().flat_map(|name| std::iter::repeat_n(name.as_bytes(), weight)));
        }
        keys.shuffle(&mut random);
        spread(client, keys, start + 6 * period as u32 * DAY, 6).await?;
    }
    let (mut query, mut found) = (TopQuery::default(), [0; 2]);
    (query.k, query.period.from, query.period.to) =
        (Some(2 * PLANTED), Some(Moment::At(start + 6 * DAY)), Some(Moment::At(start + 12 * DAY)));
    for ((trend, names), found) in [Trend::Rising, Trend::Falling].into_iter().zip(&names).zip(&mut found) {
        query.trend = Some(trend);
        let top = client.top_where("s", query).await?;
        *found = names.iter().filter(|name| top.keys.iter().any(|row| row.key == name.as_bytes())).count();
    }
    Ok(found)
}

async fn trends(client: &Client, streams: &[Stream]) -> Result<()> {
    print_head(&[
        "Stream",
        "Periods",
        "As heavy as rank 25",
        "As rank 60",
        "As rank 200, with `--top-k 500`",
    ]);
    for stream in streams {
        let keys = Vec::from_iter(stream.keys());
        let (early, late) = keys.split_at(keys.len() / 2);
        let mut shuffled = keys.clone();
        shuffled.shuffle(&mut StdRng::seed_from_u64(2));
        for (name, (early, late)) in
            [("Its halves", (early, late)), ("Shuffled", shuffled.split_at(early.len()))]
        {
            let counts = [early, late].map(|keys| Batch::from_keys(keys).map(|keys| exact([&keys])));
            print!("| {} | {name} |", stream.name);
            for (rank, top_k) in [(25, 100), (60, 100), (200, 500)] {
                let at_rank =
                    counts.iter().flatten().filter_map(|counts| Some(counts.iter().nth(rank - 1)?.1));
                let weight = at_rank.min().context("the stream has too few keys")? as usize;
                let settings = Settings::default().memory(4 << 20).top_k(top_k);
                let [risers, fallers] = planted_found(client, [early, late], weight, settings).await?;
                print!(" {risers}; {fallers} |");
            }
            println!();
        }
    }
    Ok(())
}

/// The median microseconds of a call.
async fn micros<T>(call: impl AsyncFn() -> Result<T, oftener::client::Error>) -> Result<f64> {
    let mut times = Vec::new();
    for _ in 0..200 {
        let began = Instant::now();
        call().await?;
        times.push(began.elapsed().as_secs_f64() * 1e6);
    }
    Ok(median(times))
}

async fn series(client: &Client, streams: &[Stream]) -> Result<()> {
    print_head(&["Stream", "Keys", "Query, µs", "Series, µs", "Ratio"]);
    for stream in streams {
        recreate(client, Settings::default().memory(8 << 20).window(60 * DAY).panes(60)).await?;
        spread(client, &Vec::from_iter(stream.keys()), today()? - 59 * DAY, 60).await?;
        for len in [1, 10, 100] {
            let (keys, mut runs) = (Batch::from_keys(stream.keys().take(len))?, Vec::new());
            for _ in 0..RUNS {
                let query = micros(async || client.query("s", &keys).await).await?;
                runs.push([
                    query,
                    micros(async || client.series("s", &keys, Period::default(), None).await).await?,
                ]);
            }
            let [query, series] = [0, 1].map(|call| median(runs.iter().map(|run| run[call])));
            println!(
                "| {} | {len} | {} | {} | {:.2} |",
                stream.name,
                rounded(query),
                rounded(series),
                series / query
            );
        }
    }
    Ok(())
}

#[tokio::main(flavor = "current_thread")]
async fn main() -> Result<()> {
    let Options { tables } = Options::parse();
    let (streams, server) = (tables.streams()?, Server::start());
    let ([wants_groups, wants_trends, wants_series], client) =
        (tables.wanted(["groups", "trends", "series"])?, server.client().await);
    if wants_groups {
        groups(&server, &streams).await?;
    }
    if wants_trends {
        trends(&client, &streams).await?;
    }
    if wants_series {
        series(&client, &streams).await?;
    }
    Ok(())
}
