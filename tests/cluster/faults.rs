//! Writers and readers that retry, while servers and NATS are killed, paused, cut off and wiped.

use std::collections::BTreeMap;
use std::sync::atomic::Ordering::SeqCst;
use std::sync::atomic::{AtomicBool, AtomicI64};
use std::sync::{Arc, Mutex};

use rustix::process::{Signal, kill_process};
use tokio::task::{JoinSet, block_in_place};
use tokio::time::{sleep, timeout};

use super::nats::{Link, Nats};
use super::server::{export, scale, wait_until};
use super::*;

const SHARDS: [u32; 5] = [0, 0, 0, 1, 1];
/// Two for each shard's sketch, who go to the next server when one fails. After them comes one with a stream.
const WRITERS: usize = 4;
/// A server that is paused says nothing.
const DEADLINE: Duration = Duration::from_millis(1500);

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
enum Fault {
    KillServer,
    PauseServer,
    WipeServer,
    CutLink,
    KillLeader,
    PauseLeader,
}

const FAULTS: [Fault; 6] = [
    Fault::KillServer,
    Fault::KillLeader,
    Fault::CutLink,
    Fault::PauseServer,
    Fault::PauseLeader,
    Fault::WipeServer,
];

/// Each batch of a writer counts its own key once.
#[derive(Default)]
struct Tally {
    sent: AtomicI64,
    acknowledged: AtomicI64,
    /// Of all that was acknowledged.
    weight: AtomicI64,
    /// The most that any finished read has seen.
    seen: AtomicI64,
}

#[derive(Default)]
struct Load {
    tallies: [Tally; WRITERS + 1],
    /// The longest that a batch took with all its retries, since this was last taken.
    longest_wait: Mutex<Duration>,
    reads: AtomicI64,
    repeats: AtomicI64,
    is_over: AtomicBool,
}

fn sketch_of(writer: usize) -> String {
    format!("s{}", writer % 2)
}

/// One in 200 is longer than a message of NATS.
fn batch(writer: usize, number: i64) -> Batch {
    let (keys, len) = if number % 200 == 0 { (40, 30_000) } else { (200, 8) };
    let mut batch = weighted(&format!("writer {writer}"), 1);
    (0..keys).for_each(|index| batch.push(noise((index + number as u64) % 40, len), 1).unwrap());
    batch
}

async fn write(load: Arc<Load>, clients: Vec<Client>, writer: usize) {
    let (tally, sketch, mut server) = (&load.tallies[writer], sketch_of(writer), writer);
    while !load.is_over.load(SeqCst) {
        let (number, began) = (tally.sent.fetch_add(1, SeqCst) + 1, Instant::now());
        let (batch, id) = (batch(writer, number), format!("{writer} {number}"));
        server += usize::from(number % 50 == 0);
        let inserted = loop {
            let client = impatient(&clients[server % clients.len()]).with_request_id(&id);
            match timeout(DEADLINE, client.insert(&sketch, &batch)).await {
                Ok(Ok(inserted)) => break inserted,
                Ok(Err(error)) => assert!(error.is_in_doubt(), "{error}"),
                Err(_) => {}
            }
            server += 1;
            sleep(Duration::from_millis(20)).await;
        };
        load.repeats.fetch_add(inserted.repeated.into(), SeqCst);
        tally.weight.fetch_add(batch.len() as i64, SeqCst);
        tally.acknowledged.store(number, SeqCst);
        let mut longest = load.longest_wait.lock().unwrap();
        *longest = began.elapsed().max(*longest);
    }
}

/// Through a server of the other shard, and by the client's own retries.
async fn write_stream(load: Arc<Load>, client: Client) {
    let tally = &load.tallies[WRITERS];
    let mut stream =
        client.with_patience(Duration::from_secs(300)).insert_stream(&sketch_of(WRITERS)).unwrap();
    while !load.is_over.load(SeqCst) {
        for _ in 0..10 {
            let batch = batch(WRITERS, tally.sent.fetch_add(1, SeqCst) + 1);
            tally.weight.fetch_add(batch.len() as i64, SeqCst);
            stream.send(batch).await.unwrap();
        }
        stream.flush().await.unwrap();
        tally.acknowledged.store(tally.sent.load(SeqCst), SeqCst);
        sleep(Duration::from_millis(30)).await;
    }
}

async fn read(load: Arc<Load>, client: Client) {
    for writer in (0..=WRITERS).cycle().take_while(|_| !load.is_over.load(SeqCst)) {
        let (tally, sketch, key) = (&load.tallies[writer], sketch_of(writer), format!("writer {writer}"));
        let least = tally.acknowledged.load(SeqCst).max(tally.seen.load(SeqCst));
        match timeout(4 * DEADLINE, count(&impatient(&client), &sketch, &key)).await {
            Ok(Ok(found)) => {
                assert!((least..=tally.sent.load(SeqCst)).contains(&found), "{key}: {found} after {least}");
                tally.seen.fetch_max(found, SeqCst);
                load.reads.fetch_add(1, SeqCst);
            }
            Ok(Err(error)) => assert_eq!(error.code(), tonic::Code::Unavailable, "{error}"),
            Err(_) => {}
        }
        sleep(Duration::from_millis(20)).await;
    }
}

impl Load {
    /// Until each of the first so many writers has had more batches acknowledged.
    fn wait_for_writes(&self, writers: usize) {
        let counts = || self.tallies[..writers].iter().map(|tally| tally.acknowledged.load(SeqCst));
        let before: Vec<_> = counts().collect();
        wait_until("writes go on", || counts().zip(&before).all(|(now, before)| now >= before + 3));
    }
}

/// Writes must resume while the fault lasts.
fn inflict(
    fault: Fault,
    nats: &mut Nats,
    (server, link): (&mut Server, &Link),
    stream: &str,
    hold: impl Fn(),
) {
    let pause = |pid| {
        kill_process(pid, Signal::STOP).unwrap();
        hold();
        kill_process(pid, Signal::CONT).unwrap();
    };
    match fault {
        Fault::KillServer | Fault::WipeServer => {
            server.kill();
            if fault == Fault::WipeServer {
                std::fs::remove_dir_all(server.data_dir()).unwrap();
            }
            hold();
            server.restart();
        }
        Fault::PauseServer => pause(server.pid()),
        Fault::CutLink => {
            link.set_cut(true);
            hold();
            link.set_cut(false);
        }
        Fault::KillLeader => {
            let leader = nats.leader(stream);
            nats.kill(leader);
            hold();
            nats.restart(leader);
        }
        Fault::PauseLeader => pause(nats.pid(nats.leader(stream))),
    }
    nats.wait_until_whole();
}

#[tokio::test(flavor = "multi_thread")]
async fn every_acknowledged_batch_counts_once_and_no_read_goes_back_through_faults() {
    let (mut nats, load) = (Nats::start(), Arc::new(Load::default()));
    let links = SHARDS.map(|_| Link::to(&nats));
    let mut servers: [_; SHARDS.len()] = std::array::from_fn(|index| {
        nats.member_at(&links[index].urls, SHARDS[index], &["--checkpoint-after", "2MiB"])
    });
    servers.iter_mut().for_each(Server::restart);
    let clients = clients(&servers).await;
    let mut tasks = JoinSet::new();
    for shard in 0..2 {
        let mut new = on(shard);
        new.settings = new.settings.memory(1 << 20);
        clients[0].create(&sketch_of(shard as usize), new).await.unwrap();
    }
    (0..WRITERS).for_each(|writer| drop(tasks.spawn(write(load.clone(), clients.to_vec(), writer))));
    clients.iter().for_each(|client| drop(tasks.spawn(read(load.clone(), client.clone()))));
    tasks.spawn(write_stream(load.clone(), clients[4].clone()));

    let (mut random, mut waits) = (StdRng::seed_from_u64(10), BTreeMap::<_, Vec<_>>::new());
    for &fault in FAULTS.iter().cycle().take(10 * scale() as usize) {
        let (victim, least) =
            (random.random_range(0..SHARDS.len()), Duration::from_millis(random.random_range(0..5000)));
        let stream = [LOG, "oftener-log-1", "KV_oftener-catalogue"][random.random_range(0..3)];
        block_in_place(|| {
            inflict(fault, &mut nats, (&mut servers[victim], &links[victim]), stream, || {
                std::thread::sleep(least);
                load.wait_for_writes(WRITERS);
            });
            load.wait_for_writes(WRITERS + 1);
        });
        waits.entry(fault).or_default().push(std::mem::take(&mut *load.longest_wait.lock().unwrap()));
        assert!(tasks.try_join_next().is_none(), "a writer or a reader failed during {fault:?}");
    }
    load.is_over.store(true, SeqCst);
    tasks.join_all().await;

    for (index, client) in clients.iter().enumerate() {
        for (writer, tally) in load.tallies.iter().enumerate() {
            let found = count(client, &sketch_of(writer), &format!("writer {writer}")).await.unwrap();
            assert_eq!(found, tally.acknowledged.load(SeqCst), "writer {writer} on server {index}");
        }
        let (shard, twin) =
            (SHARDS[index] as usize, SHARDS.iter().position(|&shard| shard == SHARDS[index]).unwrap());
        let weight: i64 =
            load.tallies.iter().skip(shard).step_by(2).map(|tally| tally.weight.load(SeqCst)).sum();
        assert_eq!(client.describe(&sketch_of(shard)).await.unwrap().total_weight, weight);
        assert!(export(client, &sketch_of(shard)).await == export(&clients[twin], &sketch_of(shard)).await);
    }
    assert!(nats.stream(LOG)["state"]["first_seq"].as_u64().unwrap() > 1, "the log was never trimmed");
    let batches: i64 = load.tallies.iter().map(|tally| tally.acknowledged.load(SeqCst)).sum();
    println!("{batches} batches, {:?} of them found to be repeats, and {:?} reads", load.repeats, load.reads);
    for (fault, mut waits) in waits {
        waits.sort();
        println!(
            "{fault:?}: {} times; a batch waited {:.1?} in the median, {:.1?} at most",
            waits.len(),
            waits[waits.len() / 2],
            waits[waits.len() - 1]
        );
    }
}

/// NATS goes on giving it a share of the reads of the log, and none of those is answered.
#[tokio::test(flavor = "multi_thread")]
async fn work_goes_on_beside_a_frozen_nats_server() {
    let nats = Nats::start();
    let servers = nats.members([0, 0], &[]);
    let [writer, reader] = clients(&servers).await;
    writer.create("s", on(0)).await.unwrap();
    let leaders = [LOG, "KV_oftener-catalogue"].map(|stream| nats.leader(stream));
    kill_process(nats.pid((0..3).find(|index| !leaders.contains(index)).unwrap()), Signal::STOP).unwrap();
    let working = async {
        for round in 1..=50 {
            writer.insert("s", &weighted("key", 1)).await.unwrap();
            assert_eq!(count(&reader, "s", "key").await.unwrap(), round);
        }
    };
    timeout(Duration::from_secs(90), working).await.expect("calls wait for the frozen server");
}
