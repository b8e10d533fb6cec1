//! A neighbour's calls, a revocation and the server's memory, beside greedy tenants and on the same server when idle.

use std::time::{Duration, Instant};

use anyhow::{Result, bail};
use futures_util::future::try_join_all;
use oftener::client::{Client, Quotas, Role};
use oftener::sketch::{Batch, Settings};
use tokio::sync::oneshot;
use tokio::task::JoinSet;

use crate::greed::{Greed, Tenant};
use crate::measure::print_head;
use crate::nats::Nats;
use crate::process::peak_mib;
use crate::server::{ADMIN_TOKEN, Server};

const CALLS_PER_SECOND: u32 = 400;
const CALLS: [&str; 4] = ["Insert", "Query", "TopK", "Connect"];

#[derive(clap::Args)]
#[group(id = "sharing")]
pub struct Options {
    /// Run only the rows of `sharing` whose names contain one of these
    #[arg(long, value_delimiter = ',')]
    rows: Vec<String>,
    /// How long the neighbour is timed, first alone and then beside the greedy tenants
    #[arg(long, default_value = "20s", value_parser = humantime::parse_duration)]
    duration: Duration,
    /// Another build of the server to measure
    #[arg(long)]
    binary: Option<String>,
}

struct Row {
    name: &'static str,
    /// One tenant for each.
    greeds: Vec<Greed>,
    max_memory_mib: u64,
    is_cluster: bool,
}

fn rows() -> Vec<Row> {
    use Greed::*;
    let row = |name, max_memory_mib, greeds: &[Greed]| Row {
        name,
        greeds: greeds.into(),
        max_memory_mib,
        is_cluster: false,
    };
    let all = |mib, tiny| {
        let sized = [SlowExports(mib), LargeMerges(mib), LargeProducts(mib), TinySketches(tiny)];
        [
            [UnreadWatches, ManyMerges, IdleStreams, IdleStreams, ShortLivedSketches, Connections].as_slice(),
            &sized,
        ]
        .concat()
    };
    vec![
        row("Unread watches", 64, &[UnreadWatches]),
        row("600 merges", 64, &[ManyMerges]),
        row("Idle streams", 64, &[IdleStreams, IdleStreams]),
        row("Slow exports", 160, &[SlowExports(128)]),
        row("Short-lived sketches", 64, &[ShortLivedSketches]),
        row("100,000 sketches", 100, &[TinySketches(99_999)]),
        row("4,096 connections", 64, &[Connections]),
        Row { is_cluster: true, ..row("Large merges, in a cluster", 512, &[LargeMerges(128)]) },
        Row { is_cluster: true, ..row("Large inner products, in a cluster", 160, &[LargeProducts(128)]) },
        row("All at once, with sketches of 4 MiB", 64, &all(4, 10_000)),
        row("All at once", 1024, &all(128, 99_999)),
    ]
}

pub async fn compare(options: &Options, keys: &Batch) -> Result<()> {
    let keys = Batch::from_weighted(keys.iter().take(100))?;
    print_head(&[
        "Beside",
        "Their calls: done; refused",
        "The neighbour's refused",
        "Median",
        "p99",
        "Revoking, ms",
        "Peak memory of its bound, MiB",
    ]);
    for row in rows() {
        if options.rows.is_empty() || options.rows.iter().any(|part| row.name.contains(part)) {
            measure(options, &row, &keys).await?;
        }
    }
    Ok(())
}

async fn measure(options: &Options, row: &Row, keys: &Batch) -> Result<()> {
    let (nats, max_memory) = (row.is_cluster.then(Nats::start), format!("{}MiB", row.max_memory_mib));
    let mut server = match &nats {
        Some(nats) => nats.member(0, &["--max-memory", &max_memory, "--admin-token-file", "admin-tokens"]),
        None => Server::secured(&["--max-memory", &max_memory]),
    };
    std::fs::write(server.home.path().join("admin-tokens"), ADMIN_TOKEN)?;
    server.binary = options.binary.clone().unwrap_or(server.binary.clone());
    server.restart();
    let admin = server.admin().await;
    let new_tenant = async |name: String| {
        admin.create_tenant(&name, Quotas::default()).await?;
        let token = admin.create_token(&name, Role::Write, "").await?;
        let address = server.address.clone();
        anyhow::Ok((
            Tenant { address, name, token: token.secret, done: 0.into(), refused: 0.into() },
            token.info.id,
        ))
    };
    let neighbour = new_tenant("neighbour".into()).await?.0;
    neighbour.connect().await?.create("s", Settings::default()).await?;
    let (mut greedy, mut token_ids) = (Vec::new(), Vec::new());
    for (number, &greed) in row.greeds.iter().enumerate() {
        let (tenant, token_id) = new_tenant(format!("greedy{number}")).await?;
        tenant.prepare(greed).await?;
        greedy.push((tenant, greed));
        token_ids.push(token_id);
    }

    let (idle, _) = time_calls(&neighbour, keys, options.duration).await?;
    let (stop, stopped) = oneshot::channel();
    let indulging =
        tokio::task::spawn_blocking(|| std::thread::spawn(|| indulge(greedy, stopped)).join().unwrap());
    let (busy, refused) = time_calls(&neighbour, keys, options.duration).await?;
    let (began, admin) = (Instant::now(), server.admin());
    let revoking =
        async { admin.await.with_patience(Duration::ZERO).revoke_token("greedy0", &token_ids[0]).await };
    let revoked = match tokio::time::timeout(Duration::from_secs(6), revoking).await {
        Ok(Ok(())) => format!("{:.0}", 1e3 * began.elapsed().as_secs_f64()),
        _ => "failed".into(),
    };
    let _ = stop.send(());
    let [done, their_refused] = indulging.await??;

    let [median, p99] = [50, 99].map(|percent| worst_ratio(&idle, &busy, percent));
    let (peak, bound) = (peak_mib(server.pid()), 5 * row.max_memory_mib / 2 + 160);
    println!(
        "| {} | {done}; {their_refused} | {refused} | {median} | {p99} | {revoked} | {peak:.0} of {bound} |",
        row.name
    );
    Ok(())
}

/// Returns their calls that were done and refused. The thread has the lowest priority, since on a small machine the
/// greedy callers themselves would otherwise take the cores from the neighbour and the server.
fn indulge(greedy: Vec<(Tenant, Greed)>, stopped: oneshot::Receiver<()>) -> Result<[u64; 2]> {
    rustix::process::nice(19)?;
    tokio::runtime::Builder::new_current_thread().enable_all().build()?.block_on(async {
        tokio::select! {
            ended = try_join_all(greedy.iter().map(|(tenant, greed)| tenant.indulge(*greed))) => {
                ended?;
                bail!("the greedy tenants stopped early")
            }
            _ = stopped => Ok(()),
        }
    })?;
    let counts = greedy.iter().map(|(tenant, _)| [tenant.done.get(), tenant.refused.get()]);
    Ok(counts.fold([0; 2], |sums, counts| [sums[0] + counts[0], sums[1] + counts[1]]))
}

/// For each of [`CALLS`], the milliseconds of its calls, sorted.
type Times = [Vec<f64>; 4];

/// Makes calls at a fixed rate, whatever becomes of earlier ones. Also returns how many failed or took over 6 seconds.
async fn time_calls(neighbour: &Tenant, keys: &Batch, duration: Duration) -> Result<(Times, usize)> {
    let (client, mut calls) = (neighbour.connect().await?, JoinSet::new());
    let mut ticks = tokio::time::interval(Duration::from_secs(1) / CALLS_PER_SECOND);
    for number in 0..(duration * CALLS_PER_SECOND).as_secs() as usize {
        ticks.tick().await;
        let (client, keys, call) = (client.clone(), keys.clone(), number % CALLS.len());
        let (address, token) = (neighbour.address.clone(), neighbour.token.clone());
        let calling = async move {
            match CALLS[call] {
                "Insert" => client.insert("s", &keys).await.map(drop),
                "Query" => client.query("s", &keys).await.map(drop),
                "TopK" => client.top("s", 10).await.map(drop),
                _ => {
                    let fresh =
                        Client::connect(&address).await?.with_tenant("neighbour")?.with_token(&token)?;
                    fresh.with_patience(Duration::ZERO).query("s", &keys).await.map(drop)
                }
            }
        };
        calls.spawn(async move {
            let began = Instant::now();
            let outcome = tokio::time::timeout(Duration::from_secs(6), calling).await;
            (call, 1e3 * began.elapsed().as_secs_f64(), matches!(outcome, Ok(Ok(()))))
        });
    }
    let (mut times, mut failed) = (Times::default(), 0);
    for (call, millis, is_done) in calls.join_all().await {
        times[call].push(millis);
        failed += usize::from(!is_done);
    }
    times.iter_mut().for_each(|times| times.sort_by(f64::total_cmp));
    Ok((times, failed))
}

/// Of the call that slowed down most.
fn worst_ratio(idle: &Times, busy: &Times, percent: usize) -> String {
    let at = |times: &[f64]| times[times.len() * percent / 100];
    let ratios =
        (0..CALLS.len()).map(|call| (at(&busy[call]) / at(&idle[call]), at(&busy[call]), CALLS[call]));
    let (ratio, millis, call) =
        ratios.max_by(|left, right| left.0.total_cmp(&right.0)).expect("there are calls");
    format!("{ratio:.1}x ({call}, {millis:.2} ms)")
}
