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
    for (pipeline, commands) in [(1, 30_000), (16, 320_000)] {
        for (command, durability) in [(INCREMENT, Sync), (INCREMENT, Async), (QUERY, Sync), (ADD, Sync)] {
            let mut servers = [Redis::start(&race.module, durability)?, Redis::start_ours(durability)?];
            servers.iter_mut().try_for_each(prepare)?;
            let mut runs = Vec::new();
            // A machine's speed drifts within seconds, so the runs are short and many, and take turns to go first.
            for turn in 0..3 * race.turns.runs {
                let mut pair = [Rates::default(); 2];
                for side in [turn % 2, 1 - turn % 2] {
                    pair[side] = run(&mut servers[side], command, pipeline, commands).await?;
                }
                runs.push(pair);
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

fn prepare(server: &mut Redis) -> Result<()> {
    server.reset(BYTES)?;
    server.say("TOPK.RESERVE t 100 8192 4 0.9")?;
    send(server, INCREMENT, 100, 200_000)
}

fn send(server: &Redis, command: &str, pipeline: usize, commands: usize) -> Result<()> {
    let port = server.address.rsplit(':').next().unwrap_or_default();
    let line = format!("-q -h 127.0.0.1 -p {port} -c 50 -r 100000 -P {pipeline} -n {commands} {command}");
    let output = Command::new("redis-benchmark").args(line.split(' ')).output();
    let output = output.context("cannot run redis-benchmark")?;
    ensure!(output.status.success(), "{}", output.stderr.as_bstr());
    Ok(())
}

async fn run(server: &mut Redis, command: &str, pipeline: usize, commands: usize) -> Result<Rates> {
    let before = server.say("CMS.INFO s")?[2];
    let rates = rates(&[server.pid()], commands, async { send(server, command, pipeline, commands) }).await?;
    let counted = server.say("CMS.INFO s")?[2] - before;
    ensure!(command != INCREMENT || counted >= commands as i64, "keys went missing");
    Ok(rates)
}
