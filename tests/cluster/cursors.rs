//! Cursors, moved through any server of a cluster.

use tokio::task::block_in_place;

use super::nats::Nats;
use super::*;

const STEPS: u64 = 120;

/// Counts steps from wherever the cursor stands, until it is at `end`.
async fn advance(client: &Client, end: u64) {
    loop {
        let expected = client.cursors("s").await.unwrap().remove("source");
        let step = expected.as_ref().map_or(0, |position| position.parse().unwrap()) + 1;
        if step > end {
            return;
        }
        let cursor = CursorMove::new("source", expected.as_deref(), step.to_string());
        if let Err(error) = client.insert_with_cursor("s", &weighted("key", step as i64), cursor).await {
            assert_eq!(error.reason(), Some("CURSOR_MISMATCH"), "{error}");
        }
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn rivals_on_three_servers_count_each_step_once_and_the_cursor_outlives_a_server() {
    let nats = Nats::start_with(1, "", "");
    let mut servers = block_in_place(|| nats.members([0, 0, 1], &[]));
    let [first, second, other_shard] = clients(&servers).await;
    first.create("s", on(0)).await.unwrap();
    tokio::join!(advance(&first, STEPS / 2), advance(&second, STEPS / 2), advance(&other_shard, STEPS / 2));

    servers[0].kill();
    let [fresh] = block_in_place(|| nats.members([0], &[]));
    let fresh_client = fresh.admin().await;
    tokio::join!(advance(&fresh_client, STEPS), advance(&second, STEPS));
    for client in [&fresh_client, &second] {
        assert_eq!(count(client, "s", "key").await.unwrap() as u64, STEPS * (STEPS + 1) / 2);
    }

    second.reset("s").await.unwrap();
    assert_eq!(fresh_client.cursors("s").await.unwrap()["source"], STEPS.to_string());
    let other_shard = servers[2].admin().await;
    other_shard.delete_cursor("s", "source").await.unwrap();
    assert!(second.cursors("s").await.unwrap().is_empty());
    assert_eq!(reason(other_shard.delete_cursor("s", "source").await), "CURSOR_NOT_FOUND");
}
