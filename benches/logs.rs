//! Reading a web server's log beside awk and sort, and how soon a followed line is counted.

#[path = "support/process.rs"]
mod process;
#[path = "../tests/support/server.rs"]
mod server;

use std::fs::File;
use std::io::{BufWriter, Write};
use std::process::{Command, Stdio};
use std::time::{Duration, Instant};

use anyhow::{Result, ensure};
use oftener::sketch::Batch;
use rand::rngs::StdRng;
use rand::{RngExt, SeedableRng};
use rand_distr::Zipf;
use rustix::process::Pid;

use server::Server;

const RUNS: usize = 5;
const INSERT: &str = "insert paths access.log --format combined --field path";
const PIPELINE: &str = "awk '{print $7}' access.log | sort | uniq -c | sort -rn > /dev/null";

fn line(client: u32, path: &str, second: u32) -> String {
    let (address, time) =
        (std::net::Ipv4Addr::from(client), format!("{:02}:{:02}", second / 60 % 60, second % 60));
    format!(
        "{address} - - [31/Jan/2026:12:{time} +0000] \"GET {path} HTTP/1.1\" 200 5120 \"https://example.com/\" \
         \"Mozilla/5.0 (X11; Linux x86_64; rv:140.0) Gecko/20100101 Firefox/140.0\"\n"
    )
}

fn write_log(server: &Server, lines: u32) -> Result<()> {
    let (mut rng, pages) = (StdRng::seed_from_u64(1), Zipf::new(100_000.0, 1.0)?);
    let mut log = BufWriter::new(File::create(server.home.path().join("access.log"))?);
    for number in 0..lines {
        let path = format!("/articles/{}/index.html", rng.sample::<f64, _>(pages));
        log.write_all(line(rng.random(), &path, number / 1000).as_bytes())?;
    }
    Ok(log.into_inner()?.sync_all()?)
}

/// The seconds that the command takes, and its peak memory in MiB.
fn measure(command: &mut Command) -> Result<(f64, f64)> {
    let (began, mut child) = (Instant::now(), command.stderr(Stdio::null()).spawn()?);
    let mut peak = 0.0;
    loop {
        if let Some(status) = child.try_wait()? {
            ensure!(status.success(), "{command:?} failed");
            return Ok((began.elapsed().as_secs_f64(), peak));
        }
        peak = process::peak_mib_if_running(Pid::from_child(&child)).unwrap_or(peak);
        std::thread::sleep(Duration::from_millis(5));
    }
}

fn median(values: impl Iterator<Item = f64>) -> f64 {
    let mut values = Vec::from_iter(values);
    values.sort_by(f64::total_cmp);
    values[values.len() / 2]
}

/// For each of 200 lines, the seconds until a query sees it.
async fn delays(server: &Server) -> Result<Vec<f64>> {
    let (client, mut log) = (server.client().await, File::create(server.home.path().join("access.log"))?);
    client.reset("paths").await?;
    let mut follower = server.command(INSERT.split(' ').chain(["--follow"])).spawn()?;
    let (key, mut rng, mut delays) = (Batch::from_keys(["/"])?, StdRng::seed_from_u64(1), Vec::new());
    for lines in 1..=200 {
        tokio::time::sleep(Duration::from_millis(rng.random_range(0..100))).await;
        log.write_all(line(1, "/", 0).as_bytes())?;
        let written = Instant::now();
        while client.query("paths", &key).await?[0].estimate < lines && written.elapsed().as_secs() < 5 {
            tokio::time::sleep(Duration::from_millis(1)).await;
        }
        delays.push(written.elapsed().as_secs_f64());
    }
    follower.kill()?;
    follower.wait()?;
    Ok(delays)
}

#[tokio::main]
async fn main() -> Result<()> {
    let server = Server::start();
    server.ok("create paths", "");
    println!("| Lines | `insert` | The pipeline | Ratio | Peak memory of `insert` |\n|--:|--:|--:|--:|--:|");
    for lines in [1_000_000, 10_000_000] {
        write_log(&server, lines)?;
        let mut pipeline = Command::new("sh");
        pipeline.args(["-c", PIPELINE]).env("LC_ALL", "C").current_dir(server.home.path());
        let run = |_| Ok((measure(&mut server.command(INSERT.split(' ')))?, measure(&mut pipeline)?.0));
        let runs: Vec<_> = (0..RUNS).map(run).collect::<Result<_>>()?;
        let (ours, theirs) = (median(runs.iter().map(|run| run.0.0)), median(runs.iter().map(|run| run.1)));
        let peak = median(runs.iter().map(|run| run.0.1));
        println!("| {lines} | {ours:.2} s | {theirs:.2} s | {:.1}x | {peak:.1} MiB |", theirs / ours);
    }
    let delays = delays(&server).await?;
    let (usual, longest) = (median(delays.iter().copied()), delays.iter().copied().fold(0.0, f64::max));
    println!(
        "\nA followed line is counted after {:.0} ms at the median, and {:.0} ms at most.",
        usual * 1e3,
        longest * 1e3
    );
    Ok(())
}
