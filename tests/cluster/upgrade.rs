//! A cluster goes on in the old format while any of its servers needs that, and only then moves to the new one.

use std::sync::Arc;

use tokio::task::block_in_place;

use super::load::{Load, WRITERS};
use super::nats::Nats;
use super::server::{BINARY, wait_until};
use super::stored::{answers, check, releases};
use super::*;

const ENABLED: &str = "enabled new features";

/// The first byte of the last entry in shard 0's log, which is its format.
async fn format_of_last_entry(nats: &Nats) -> u8 {
    let log = nats.jetstream().await.get_stream(LOG).await.unwrap();
    for position in (1..=log.cached_info().state.last_sequence).rev() {
        if let Some(&format) = log.get_raw_message(position).await.unwrap().payload.first() {
            return format;
        }
    }
    panic!("the log has no entry");
}

#[tokio::test(flavor = "multi_thread")]
async fn the_new_format_is_written_only_once_no_server_of_the_first_release_is_heard() {
    let release = &releases()[0];
    let nats = golden::nats_of(release);
    let connection = nats.jetstream().await.client();
    let old_server = tokio::spawn(async move {
        loop {
            // As release 0.1.0 sends it: format 1, the server's id, its shard, its memory, and no tenants.
            connection.publish("oftener.news", vec![1, 7, 0, 100, 0].into()).await.unwrap();
            tokio::time::sleep(Duration::from_millis(50)).await;
        }
    });
    let [mut server] = block_in_place(|| nats.members([0], &["--upgrade-after", "2s"]));
    let client = server.admin().await;
    client.create("s", on(0)).await.unwrap();
    tokio::time::sleep(Duration::from_secs(4)).await;
    client.insert("s", &weighted("key", 1)).await.unwrap();
    assert_eq!((format_of_last_entry(&nats).await, server.log().contains(ENABLED)), (1, false));

    // The old server would count these keys, and ignore the cursor.
    let (batch, cursor) = (weighted("key", 100), CursorMove::new("c", None, "1"));
    assert_eq!(reason(client.insert_with_cursor("s", &batch, cursor.clone()).await), "UNSUPPORTED");
    let mut stream = client.insert_stream("s").unwrap();
    assert_eq!(reason(stream.send_with_cursor(batch, cursor).await.and(stream.flush().await)), "UNSUPPORTED");

    old_server.abort();
    eventually("the format is enabled", async || server.log().contains(ENABLED)).await;
    client.insert("s", &weighted("key", 2)).await.unwrap();
    assert_eq!(format_of_last_entry(&nats).await, 2);

    // A new replica reads a snapshot in format 1, and a log in both.
    server.kill();
    let [fresh] = block_in_place(|| nats.members([0], &[]));
    let client = fresh.admin().await;
    assert_eq!(count(&client, "s", "key").await.unwrap(), 3);
    client.delete("s").await.unwrap();
    assert_eq!(format_of_last_entry(&nats).await, 2);
    block_in_place(|| check(&fresh, answers(&release.join("cluster/answers.json"))));
}

#[tokio::test(flavor = "multi_thread")]
async fn a_new_cluster_moves_to_the_new_format_without_the_delay() {
    let nats = Nats::start_with(1, "", "");
    let [server] = nats.members([0], &["--upgrade-after", "1h"]);
    let client = server.admin().await;
    client.create("s", on(0)).await.unwrap();
    eventually("the format is enabled", async || server.log().contains(ENABLED)).await;
    client.insert("s", &weighted("key", 1)).await.unwrap();
    assert_eq!(format_of_last_entry(&nats).await, 2);
}

/// Each server makes every sort of change, with its own version's command line, and all must then agree.
fn change_everything(servers: &[Server], round: usize) {
    let keys: String = (0..3000).map(|key| format!("key-{}\n", key % 97)).collect();
    for (index, server) in servers.iter().enumerate() {
        let (next, tenant) = (&servers[(index + 1) % servers.len()], format!("t{round}-{index}"));
        let run = |server: &Server, line: &str, input: &[u8]| {
            server.ok(&format!("{line} --tenant {tenant}"), input)
        };
        server.ok(&format!("tenant create {tenant} --max-sketches 9"), "");
        server.ok(&format!("token create {tenant} --role write"), "");
        for line in [
            "create a --shard 0 --memory 64KiB",
            "create b --shard 1 --memory 64KiB",
            "create gone",
            "delete gone --yes",
        ] {
            run(server, line, b"");
        }
        run(server, "insert b", keys.as_bytes());
        for line in ["merge a b", "merge a b", "merge c a", "update a --ttl 1d", "reset b --yes"] {
            run(server, line, b"");
        }
        let export = server.run(&format!("export a - --tenant {tenant}"), "").stdout;
        run(next, "import d -", &export);
        for reader in servers {
            for sketch in ["a", "c", "d"] {
                assert_eq!(run(reader, &format!("query {sketch} key-1"), b""), "key-1\t62\t62\t62\n");
            }
            assert_eq!(reader.ok(&format!("token list {tenant} --json"), "").lines().count(), 1);
        }
        // The command checks the backup with its own version's reader.
        server.ok(&format!("admin backup {tenant}.backup"), "");
    }
}

#[tokio::test(flavor = "multi_thread")]
#[ignore = "it needs the binary of release 0.1.0, in OFTENER_TEST_OLD_BINARY"]
async fn a_cluster_of_the_first_release_is_upgraded_one_server_at_a_time_under_load() {
    const SHARDS: [u32; 3] = [0, 0, 1];
    let old_binary = std::env::var("OFTENER_TEST_OLD_BINARY").unwrap();
    let (nats, load) = (Nats::start(), Arc::new(Load::default()));
    let mut servers = SHARDS.map(|shard| nats.member(shard, &["--checkpoint-after", "2MiB"]));
    for server in &mut servers {
        server.binary.clone_from(&old_binary);
        server.restart();
    }
    let clients = clients(&servers).await;
    let tasks = load.start(&clients).await;
    let go_on_until_log_is_trimmed = || {
        let end = nats.stream(LOG)["state"]["last_seq"].as_u64();
        wait_until("the log is trimmed", || nats.stream(LOG)["state"]["first_seq"].as_u64() > end);
        load.wait_for_writes(WRITERS + 1);
    };

    for (round, index) in [0, 2, 1].into_iter().enumerate() {
        block_in_place(|| {
            go_on_until_log_is_trimmed();
            change_everything(&servers, round);
        });
        assert_eq!(format_of_last_entry(&nats).await, 1);
        block_in_place(|| {
            if round == 1 {
                // While the old replica is away only the new one saves snapshots, and the old one must load them.
                servers[1].kill();
                std::fs::remove_dir_all(servers[1].data_dir()).unwrap();
                go_on_until_log_is_trimmed();
                servers[1].restart();
                assert!(servers[1].log().contains("loaded the shared snapshot"));
            }
            assert!(servers[index].stop().success());
            servers[index].binary = BINARY.into();
            // The last server to be upgraded is the one that enables the format.
            servers[index]
                .variables
                .push(("OFTENER_UPGRADE_AFTER", if round == 2 { "3s" } else { "10m" }.into()));
            servers[index].restart();
        });
    }
    eventually("the format is enabled", async || servers[1].log().contains(ENABLED)).await;
    block_in_place(|| {
        go_on_until_log_is_trimmed();
        change_everything(&servers, 3);
    });
    assert_eq!(format_of_last_entry(&nats).await, 2);
    load.finish(tasks, &clients, &SHARDS).await;

    let mut latecomer = nats.member(0, &[]);
    latecomer.binary = old_binary;
    assert!(latecomer.try_restart().unwrap_err().contains("from a newer oftener"));
}
