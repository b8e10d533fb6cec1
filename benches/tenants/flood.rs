//! A tenant's latency while another sends what its quota allows, and while that one sends ten times as much.

use std::time::Duration;

use anyhow::Result;
use oftener::client::{Client, Quota, Quotas};
use oftener::sketch::{Batch, Settings};
use tokio::task::JoinSet;
use tokio::time::Instant;

use crate::measure::{BATCH_KEYS, median, print_head};
use crate::server::Server;

const QUOTA_CALLS: u32 = 500;
const NEIGHBOUR_CALLS: u32 = 400;
/// The flood first uses up the second's worth of keys that its tenant has saved.
const WARM_UP: Duration = Duration::from_secs(1);
const MEASURED: Duration = Duration::from_secs(5);
const ROUNDS: usize = 7;

/// Makes calls at a fixed rate, whatever becomes of them. Gives the number and the milliseconds, from when it was due,
/// of each measured one that succeeded. With `mixed`, every other call is a query.
async fn offer(client: Client, batches: &[Batch], per_second: u32, mixed: bool) -> Vec<(u32, f64)> {
    let (began, mut calls) = (Instant::now(), JoinSet::new());
    for (number, batch) in (0..per_second * (WARM_UP + MEASURED).as_secs() as u32).zip(batches.iter().cycle())
    {
        let due = began + Duration::from_secs(number.into()) / per_second;
        tokio::time::sleep_until(due).await;
        let (client, batch) = (client.clone(), batch.clone());
        calls.spawn(async move {
            let is_done = match mixed && number % 2 == 1 {
                true => client.query("s", &batch).await.is_ok(),
                false => client.insert("s", &batch).await.is_ok(),
            };
            (is_done && due >= began + WARM_UP).then(|| (number, 1e3 * due.elapsed().as_secs_f64()))
        });
    }
    calls.join_all().await.into_iter().flatten().collect()
}

fn p99(calls: &[(u32, f64)], parity: u32) -> f64 {
    let mut times: Vec<_> =
        calls.iter().filter(|(number, _)| number % 2 == parity).map(|(_, time)| *time).collect();
    times.sort_by(f64::total_cmp);
    times[times.len() * 99 / 100]
}

pub async fn compare(batches: &[Batch]) -> Result<()> {
    let server = Server::start_secured(&[]);
    let quotas = Quotas::default().with(Quota::KeysPerSecond, u64::from(QUOTA_CALLS) * BATCH_KEYS as u64);
    let neighbour = server.tenant("neighbour", Quotas::default()).await.0;
    neighbour.create("s", Settings::default()).await?;
    server.tenant("noisy", quotas).await.0.create("s", Settings::default()).await?;
    let token = server.admin().await.create_token("noisy", Default::default(), "").await?.secret;

    let mut runs = [Vec::new(), Vec::new()];
    for _ in 0..ROUNDS {
        for (times, runs) in [1, 10].into_iter().zip(&mut runs) {
            // On a thread and a connection of its own, as another program would be.
            let (address, token, sent) = (server.address.clone(), token.clone(), batches[..100].to_vec());
            let noisy = tokio::task::spawn_blocking(move || {
                tokio::runtime::Builder::new_current_thread().enable_all().build()?.block_on(async {
                    let client = Client::connect(&address).await?.with_tenant("noisy")?.with_token(&token)?;
                    anyhow::Ok(
                        offer(client.with_patience(Duration::ZERO), &sent, times * QUOTA_CALLS, false)
                            .await
                            .len(),
                    )
                })
            });
            let calls = offer(neighbour.clone(), batches, NEIGHBOUR_CALLS, true).await;
            let admitted = noisy.await?? as f64 / MEASURED.as_secs_f64();
            runs.push([
                admitted,
                calls.len() as f64 / MEASURED.as_secs_f64(),
                p99(&calls, 0),
                p99(&calls, 1),
            ]);
        }
    }
    print_head(&[
        "The other tenant offers",
        "Its calls admitted a second",
        "The neighbour's",
        "Insert p99, ms",
        "Query p99, ms",
    ]);
    let [calm, flooded] =
        runs.map(|runs| [0, 1, 2, 3].map(|figure| median(runs.iter().map(|run| run[figure]))));
    println!("| Its quota | {:.0} | {:.0} | {:.2} | {:.2} |", calm[0], calm[1], calm[2], calm[3]);
    let [inserts, queries] = [2, 3].map(|at| format!("{:.2} ({:.2}x)", flooded[at], flooded[at] / calm[at]));
    println!("| Ten times that | {:.0} | {:.0} | {inserts} | {queries} |", flooded[0], flooded[1]);
    Ok(())
}
