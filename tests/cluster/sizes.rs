//! Growing a sketch and forgetting a key, through any server of a cluster.

use std::path::Path;
use std::time::SystemTime;

use oftener::client::{Code, Update};
use oftener::sketch::Kind;
use tokio::task::block_in_place;

use super::nats::Nats;
use super::server::{export, files_with};
use super::*;

#[tokio::test(flavor = "multi_thread")]
async fn a_sketch_grows_beside_inserts_and_merges_by_a_pattern_across_shards() {
    let nats = Nats::start_with(1, "", "");
    let servers = block_in_place(|| nats.members([0, 0, 1], &[]));
    let [first, second, other_shard] = clients(&servers).await;
    for shard in 0..2 {
        let mut new = on(shard);
        new.settings = Settings::default().memory(64 << 10);
        first.create(&format!("part-{shard}"), new).await.unwrap();
    }
    let inserting = async {
        for _ in 0..60 {
            first.insert("part-0", &weighted("key", 1)).await.unwrap();
        }
    };
    let growing = async {
        for kib in [128, 32, 512] {
            let mut update = Update::default();
            update.memory = Some(kib << 10);
            assert_eq!(other_shard.update("part-0", update).await.unwrap().spec.memory_bytes(), kib << 10);
        }
    };
    tokio::join!(inserting, growing);
    assert_eq!(export(&first, "part-0").await, export(&second, "part-0").await);

    second.insert("part-1", &weighted("other", 5)).await.unwrap();
    let sum = second.merge("sum", &[("part-*", 1)]).await.unwrap();
    assert_eq!((sum.total_weight, sum.distinct_keys), (65, Some(2)));
    assert_eq!(count(&other_shard, "sum", "key").await.unwrap(), 60);
}

#[tokio::test(flavor = "multi_thread")]
async fn replicas_learn_the_same_and_lose_no_insert_while_the_model_is_swapped() {
    let nats = Nats::start_with(1, "", "");
    let servers = block_in_place(|| nats.members([0, 0, 1], &[]));
    let [first, second, other_shard] = clients(&servers).await;
    let mut new = on(0);
    new.settings = Settings::default().kind(Kind::Lcms).window(Duration::from_secs(1800)).memory(128 << 10);
    first.create("s", new).await.unwrap();
    first.push_model("m", super::oracle::model()).await.unwrap();
    let (start, impatient) =
        (SystemTime::now() - Duration::from_secs(1500), first.clone().with_patience(Duration::ZERO));
    let inserting = async {
        for step in 0..40 {
            let (keys, mut batch) = (super::stream::zipf(step, 500, 300, 1.0), Batch::new());
            keys.iter()
                .for_each(|(key, _)| batch.push_at(key, 1, start + Duration::from_secs(30 * step)).unwrap());
            impatient.insert("s", &batch).await.unwrap();
        }
    };
    tokio::join!(inserting, async { other_shard.update_model("s", "m").await.unwrap() });
    let info = other_shard.describe("s").await.unwrap();
    assert!(info.total_weight == 20_000 && info.learning.unwrap().keys > 100, "{info:?}");
    assert_eq!(export(&first, "s").await, export(&second, "s").await);
    assert_eq!(other_shard.delete_model("m").await.unwrap_err().code(), Code::FailedPrecondition);
    assert_eq!(
        other_shard.pull_model("m", tokio::io::sink()).await.unwrap(),
        super::oracle::model().len() as u64
    );
}

/// Forgets a key, and waits so long until no file holds it but those that are excused.
async fn forget_and_search(patience: Duration, is_excused: fn(&Path) -> bool) {
    const SECRET: &str = "Zq7Xk2Vw9Jm4Rb8Tn3";
    let nats = Nats::start();
    let mut servers = block_in_place(|| nats.members([0, 0], &["--erase-within", "4s"]));
    let [first, second] = clients(&servers).await;
    first.create("s", Settings::default()).await.unwrap();
    let homes = [nats.home.path().to_owned(), servers[0].data_dir(), servers[1].data_dir()];
    let holders = || Vec::from_iter(homes.iter().flat_map(|home| files_with(home, SECRET)));

    // The second round finds the key in the snapshot that the first has left, and not only in the log.
    for forgotten in ["other", SECRET] {
        first.insert("s", &Batch::from_weighted([(SECRET, 5), ("other", 1)]).unwrap()).await.unwrap();
        assert!(holders().len() >= 3);
        let erasures =
            || servers.iter().map(|server| server.log().matches("from JetStream").count()).sum::<usize>();
        let before = erasures();
        second.forget("s", &weighted(forgotten, 1)).await.unwrap();
        assert!(first.top("s", 5).await.unwrap().keys.iter().all(|row| row.key != forgotten.as_bytes()));
        eventually("JetStream is erased", async || erasures() > before).await;
    }
    let began = Instant::now();
    while let Some(holder) = holders().into_iter().find(|path| !is_excused(path)) {
        assert!(began.elapsed() < patience, "{} still holds the key", holder.display());
        tokio::time::sleep(Duration::from_secs(1)).await;
    }
    println!("no file held the key after {:?}", began.elapsed());

    servers[0].kill();
    let [fresh] = block_in_place(|| nats.members([0], &[]));
    assert_eq!(count(&fresh.admin().await, "s", SECRET).await.unwrap(), 10);
}

#[tokio::test(flavor = "multi_thread")]
async fn a_forgotten_key_leaves_every_servers_files_and_every_stream() {
    let is_raft_log = |path: &Path| path.iter().any(|part| part == "$SYS");
    forget_and_search(Duration::from_secs(60), is_raft_log).await;
}

#[tokio::test(flavor = "multi_thread")]
#[ignore = "it waits up to 3 minutes for NATS"]
async fn a_forgotten_key_leaves_the_raft_logs_too() {
    forget_and_search(Duration::from_secs(190), |_| false).await;
}
