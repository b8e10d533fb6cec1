//! One key in each of Redis's commands, sent to Redis and to our server by `redis-benchmark`.

use std::process::Command;

use anyhow::{Context, Result, ensure};
use bstr::ByteSlice;
use oftener::client::Durability::{self, Async, Sync};

use crate::measure::{Rates, median, print_head, rates, rounded};
use crate::peer::Redis;
use crate::race::{BYTES, Race};

const INCREMENT: &str = "CMS.INCRBY s key:__rand_int__ 1";
const QUERY: &str = "CMS.QUERY s key:__rand_int__";
const ADD: &str = "TOPK.ADD t key:__rand_int__";

pub async fn compare(race: &Race) -> Result<()> {
    print_head(&[
        "Command",
        "Durability",
        "Pipeline",
        "Redis, CPU",
        "Ours, CPU",
        "Redis, wall",
        "Ours, wall",
    ]);
    for (pipeline, commands) in [(1, 100_000), (16, 800_000)] {
        for (command, durability) in [(INCREMENT, Sync), (INCREMENT, Async), (QUERY, Sync), (ADD, Sync)] {
            let mut runs = Vec::new();
            for _ in 0..race.turns.runs {
                let theirs =
                    run(Redis::start(&race.module, durability)?, command, pipeline, commands).await?;
                runs.push([theirs, run(Redis::start_ours(durability)?, command, pipeline, commands).await?]);
            }
            let cells = [0, 1].map(|clock| {
                let [theirs, ours] =
                    [0, 1].map(|side| rounded(1e3 * median(runs.iter().map(|run| run[side][clock]))));
                format!(
                    "{theirs} | {ours} ({:.2}x)",
                    median(runs.iter().map(|run| run[1][clock] / run[0][clock]))
                )
            });
            let name = command.split(' ').next().unwrap_or_default();
            println!("| `{name}` | {} | {pipeline} | {} |", mode(command, durability), cells.join(" | "));
        }
    }
    Ok(())
}

fn mode(command: &str, durability: Durability) -> &'static str {
    match durability {
        _ if command == QUERY => "",
        Sync => "`sync`",
        _ => "`async`",
    }
}

async fn run(mut server: Redis, command: &str, pipeline: usize, commands: usize) -> Result<Rates> {
    server.reset(BYTES)?;
    server.say("TOPK.RESERVE t 100 8192 4 0.9")?;
    let port = server.address.rsplit(':').next().unwrap_or_default().to_owned();
    let send = |command: &str, pipeline: usize, commands: usize| {
        let line = format!("-q -h 127.0.0.1 -p {port} -c 50 -r 100000 -P {pipeline} -n {commands} {command}");
        let output = Command::new("redis-benchmark").args(line.split(' ')).output();
        let output = output.context("cannot run redis-benchmark")?;
        ensure!(output.status.success(), "{}", output.stderr.as_bstr());
        Ok(())
    };
    if command == QUERY {
        send(INCREMENT, 100, 200_000)?;
    }
    let rates = rates(&[server.pid()], commands, async { send(command, pipeline, commands) }).await?;
    ensure!(command != INCREMENT || server.say("CMS.INFO s")?[2] >= commands as i64, "keys went missing");
    Ok(rates)
}
