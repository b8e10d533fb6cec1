//! Writers and readers that retry, while servers and NATS are killed, paused, cut off and wiped.

use std::collections::BTreeMap;
use std::sync::Arc;

use rustix::process::{Signal, kill_process};
use tokio::task::block_in_place;
use tokio::time::timeout;

use super::load::{Load, WRITERS};
use super::nats::{Link, Nats};
use super::server::{scale, wait_until};
use super::*;

const SHARDS: [u32; 5] = [0, 0, 0, 1, 1];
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
    let mut tasks = load.start(&clients).await;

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
    // On a busy machine the writers may not yet have sent enough for two snapshots.
    block_in_place(|| {
        wait_until("the log is trimmed", || nats.stream(LOG)["state"]["first_seq"].as_u64() > Some(1))
    });
    load.finish(tasks, &clients, &SHARDS).await;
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
