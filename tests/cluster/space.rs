//! JetStream with little room.

use oftener::client::{ImportMode, Role};
use oftener::sketch::Sketch;

use super::nats::{Nats, account};
use super::*;

const LIMIT_MIB: usize = 32;
const LOW_SPACE: &str = "oftener_cluster_trouble{cause=\"low_space\"} 1";

/// One of 480 KB that compression does not shorten, and that counts `k` once.
fn bulky(seed: u64) -> Batch {
    let mut batch = weighted("k", 1);
    (0..8).for_each(|index| batch.push(noise(8 * seed + index, 60_000), 0).unwrap());
    batch
}

/// Each sort of limit, on this many NATS servers.
fn limited(len: usize) -> [Nats; 2] {
    [
        Nats::start_with(len, &format!("max_file_store: {LIMIT_MIB}MB"), ""),
        Nats::start_with(len, "", &account(&format!("max_file: {}MB", len * LIMIT_MIB))),
    ]
}

/// Imports sketches of 1 MiB until one is refused, and returns how many were taken.
async fn fill(server: &Server, client: &Client) -> usize {
    let sketch = Sketch::new(&Settings::default()).unwrap();
    for taken in 0..LIMIT_MIB {
        if let Err(error) =
            client.import_sketch(&format!("filler-{taken}"), &sketch, ImportMode::Create).await
        {
            assert_eq!(error.reason(), Some("DISK_FULL"), "{error}\n{}", server.log());
            return taken;
        }
    }
    panic!("more was stored than the limit allows");
}

/// Reads, backs up and restarts, also with an empty directory.
async fn assert_readable(server: &mut Server, expected: i64) {
    for _ in 0..2 {
        let client = server.client().await;
        assert_eq!(count(&client, "s", "k").await.unwrap(), expected);
        assert!(client.backup(tokio::io::sink()).await.unwrap() > 0);
        server.kill();
        std::fs::remove_dir_all(server.data_dir()).unwrap();
        server.restart();
    }
}

async fn assert_deleting_makes_room(server: &Server, fillers: usize) {
    let client = server.client().await;
    for filler in 0..fillers {
        client.delete(&format!("filler-{filler}")).await.unwrap();
    }
    let large = Sketch::new(&Settings::default().memory(3 << 20)).unwrap();
    let importing = client.with_request_id("large");
    eventually("writes resume", async || {
        importing.import_sketch("large", &large, ImportMode::Create).await.is_ok()
    })
    .await;
}

#[tokio::test(flavor = "multi_thread")]
async fn the_log_is_trimmed_in_time_and_then_writes_are_refused_while_all_else_works() {
    let with_sizes =
        Nats::start_with(1, "", &account(&format!("max_bytes_required: true\nmax_file: {LIMIT_MIB}MB")));
    for nats in limited(3).into_iter().chain([with_sizes]) {
        let mut servers = nats.members([0, 0], &[]);
        let clients = clients(&servers).await;
        clients[0].create("s", on(0)).await.unwrap();
        let token = clients[0].create_token("default", Role::Read, "").await.unwrap();
        // Twice the limit, and far less than would make a snapshot due by itself.
        let batches = 4 * LIMIT_MIB as u64;
        for seed in 0..batches {
            clients[seed as usize % 2].insert("s", &bulky(seed)).await.unwrap();
        }
        assert!(!servers[0].http("/metrics").contains(LOW_SPACE));

        let fillers = fill(&servers[0], &clients[0]).await;
        assert!(fillers >= LIMIT_MIB / 6, "only {fillers} MiB were taken");
        eventually("the alert is raised", async || servers[1].http("/metrics").contains(LOW_SPACE)).await;
        assert_readable(&mut servers[1], batches as i64).await;
        clients[1].revoke_token("default", &token.info.id).await.unwrap();
        assert_deleting_makes_room(&servers[1], fillers).await;
        eventually("the alert ends", async || !servers[0].http("/metrics").contains(LOW_SPACE)).await;
        assert_eq!(count(&clients[0], "s", "k").await.unwrap(), batches as i64);
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn a_limit_that_cannot_be_seen_is_learnt_and_dropping_the_ballast_leaves_room() {
    let [nats, _] = limited(1);
    let mut server = Server::start_with(&["--nats", &nats.urls(), "--nats-replicas", "1"]);
    let client = server.client().await;
    client.create("s", on(0)).await.unwrap();
    client.insert("s", &weighted("k", 3)).await.unwrap();
    let fillers = fill(&server, &client).await;
    assert_readable(&mut server, 3).await;
    assert_deleting_makes_room(&server, fillers).await;
}

#[tokio::test(flavor = "multi_thread")]
async fn when_another_user_has_taken_every_byte_reads_go_on_and_writes_resume_after() {
    for nats in limited(1) {
        let mut servers = nats.members([0, 0], &[]);
        let (client, jetstream) = (servers[0].client().await, nats.jetstream().await);
        client.create("s", on(0)).await.unwrap();
        client.insert("s", &weighted("k", 3)).await.unwrap();
        let config = async_nats::jetstream::stream::Config { name: "other".into(), ..Default::default() };
        jetstream.create_stream(config).await.unwrap();
        for len in [500_000, 5_000, 0] {
            while jetstream.publish("other", vec![0; len].into()).await.unwrap().await.is_ok() {}
        }

        assert_eq!(reason(client.insert("s", &weighted("k", 1)).await), "DISK_FULL");
        assert_readable(&mut servers[1], 3).await;
        jetstream.delete_stream("other").await.unwrap();
        let retrying = client.with_request_id("after");
        eventually("writes resume", async || retrying.insert("s", &weighted("k", 1)).await.is_ok()).await;
        assert_eq!(count(&servers[1].client().await, "s", "k").await.unwrap(), 4);
    }
}
