//! The real binary, killed, starved of disk and given damaged files.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::Duration;

use oftener::client::{Durability, NewSketch, SketchInfo};
use oftener::sketch::Sketch;
use rand::rngs::StdRng;
use rand::{RngExt, SeedableRng};

use super::server::{export, files, scale, wait_until};
use super::stream::zipf;
use super::*;

/// Sends seeded batches until told to stop, and returns the sketch that they make.
async fn write(
    client: Client,
    info: SketchInfo,
    writer: u64,
    stop: Arc<AtomicBool>,
) -> (String, Sketch, u64) {
    let (mut model, name, mut batches) = (Twin::of(&info), info.name, 0);
    let mut stream = client.insert_stream(&name).unwrap();
    while !stop.load(Relaxed) {
        let batch = zipf(writer << 32 | batches, 1 + batches as usize * 37 % 400, 50_000, 1.0);
        model.insert(&batch);
        match writer % 2 {
            0 => stream.send(batch).await.unwrap(),
            _ => drop(client.insert(&name, &batch).await.unwrap()),
        }
        batches += 1;
        tokio::task::yield_now().await;
    }
    stream.flush().await.unwrap();
    (name, model.0, batches)
}

#[tokio::test(flavor = "multi_thread")]
async fn kills_under_load_lose_nothing_and_double_nothing() {
    let mut server = Server::start_with(&["--checkpoint-after", "256KiB"]);
    let (client, stop) =
        (server.client().await.with_patience(Duration::from_secs(300)), Arc::new(AtomicBool::new(false)));
    // Each kind has a streaming and a unary writer with a sketch each. Four more share a linear sketch, whose
    // contents do not depend on their order.
    let own = Kind::ALL.iter().flat_map(|&kind| [(kind, 3 << 20), (kind, 40_000)]);
    let own = own.map(|(kind, bytes)| (format!("{kind}-{bytes}"), kind, Settings::default().memory(bytes)));
    let shared = ("shared".to_owned(), Kind::Cms, Settings::default().memory(40_000).top_k(0));
    let mut writers = Vec::new();
    for (writer, (name, kind, settings)) in (0..).zip(own.chain(std::iter::repeat_n(shared, 4))) {
        let mut new = NewSketch::from(settings);
        new.durability = if writer == 1 { Durability::Async } else { Durability::Sync };
        let mut new = oracle::equip(&client, kind, new).await;
        if kind.counts_arrivals() {
            new.settings = new.settings.window_arrivals(20_000);
        }
        let info = client.with_request_id("create").create(&name, new).await.unwrap();
        writers.push(tokio::spawn(write(client.clone(), info, writer, stop.clone())));
    }

    let (mut rng, wanted) = (StdRng::seed_from_u64(1), 10 * scale() as usize);
    let (mut kills, mut inside_checkpoints, mut after_checkpoints) = (0, 0, 0);
    let checkpoints = |server: &Server| {
        let log = server.log();
        ["a checkpoint begins", "checkpoint saved="].map(|line| log.matches(line).count())
    };
    while kills < wanted || inside_checkpoints < wanted / 3 || after_checkpoints < wanted / 3 {
        assert!(kills < 10 * wanted, "only {inside_checkpoints} of {kills} kills fell inside checkpoints");
        // In turn: at any moment, during the first checkpoint, and after it has trimmed the log.
        if let Some(event) = (kills % 3).checked_sub(1) {
            tokio::task::block_in_place(|| {
                wait_until("a checkpoint runs", || checkpoints(&server)[event] > 0)
            });
        }
        let most = if kills % 3 == 0 { 600 } else { 100 };
        tokio::time::sleep(Duration::from_millis(rng.random_range(0..most))).await;
        assert!(server.is_running() && !server.log().contains("damaged"), "{}", server.log());
        server.kill();
        let [begun, finished] = checkpoints(&server);
        kills += 1;
        inside_checkpoints += usize::from(begun > finished);
        after_checkpoints += usize::from(finished > 0);
        if rng.random_bool(0.25) {
            // A further kill, which lands during recovery.
            server.spawn();
            tokio::time::sleep(Duration::from_millis(rng.random_range(0..40))).await;
        }
        tokio::task::block_in_place(|| server.restart());
    }
    stop.store(true, Relaxed);

    let (mut models, mut batches) = (std::collections::HashMap::<String, Sketch>::new(), 0);
    for writer in writers {
        let (name, model, sent) = writer.await.unwrap();
        models.entry(name).and_modify(|sum| sum.merge(&model, 1).unwrap()).or_insert(model);
        batches += sent;
    }
    server.restart();
    for (name, model) in models {
        assert_eq!(client.describe(&name).await.unwrap().total_weight, model.total_weight(), "{name}");
        assert!(model.total_weight() > 0 && export(&client, &name).await == model.to_bytes(), "{name}");
    }
    println!(
        "{kills} kills under load, {inside_checkpoints} inside a checkpoint and {after_checkpoints} after one; \
         {batches} batches: every sketch equals its model"
    );
}

#[cfg(target_os = "linux")]
#[tokio::test]
async fn when_files_cannot_grow_writes_are_refused_reads_go_on_and_writes_resume() {
    use rustix::process::{Resource, Rlimit, prlimit};
    let mut server = Server::start_with(&["--checkpoint-after", "64KiB"]);
    let client = server.client().await;
    let limit_files = |server: &Server, current| {
        prlimit(Some(server.pid()), Resource::Fsize, Rlimit { current, maximum: None }).unwrap()
    };
    for &kind in Kind::ALL {
        let name = kind.name();
        let mut model = Twin::of(&create(&client, name, kind, Settings::default()).await);
        limit_files(&server, Some(300_000));
        let mut refusal = None;
        for seed in 0..1_000 {
            let batch = zipf(seed, 2_000, 5_000, 1.0);
            match client.with_request_id(&seed.to_string()).insert(name, &batch).await {
                Ok(_) => model.insert(&batch),
                Err(error) => refusal = Some((error, seed, batch)),
            }
            if refusal.is_some() {
                break;
            }
        }
        let (error, seed, batch) = refusal.expect("the log should have filled its file");
        assert_eq!(
            (error.code(), error.reason()),
            (tonic::Code::ResourceExhausted, Some("DISK_FULL")),
            "{error}"
        );
        wait_until("a checkpoint has failed", || server.log().contains("a checkpoint failed"));
        assert!(export(&client, name).await == model.0.to_bytes());

        limit_files(&server, None);
        assert!(!client.with_request_id(&seed.to_string()).insert(name, &batch).await.unwrap().repeated);
        model.insert(&batch);
        wait_until("checkpoints work again", || {
            server.log().rsplit("a checkpoint failed").next().unwrap().contains("checkpoint saved=")
        });
        server.restart();
        assert!(export(&client, name).await == model.0.to_bytes());
    }
}

/// Flips a bit in every copy of some text in the data directory, and says how many there were.
fn spoil(server: &Server, text: &str) -> usize {
    let spoil_file = |(path, _)| {
        let mut bytes = std::fs::read(&path).unwrap();
        let places: Vec<usize> = bstr::ByteSlice::find_iter(&bytes[..], text).collect();
        places.iter().for_each(|&at| bytes[at] ^= 1);
        std::fs::write(&path, bytes).unwrap();
        places.len()
    };
    files(&server.data_dir()).into_iter().map(spoil_file).sum()
}

#[test]
fn damage_in_the_log_in_sled_or_in_a_large_snapshot_is_named_and_spares_the_rest() {
    for (memory, is_saved, remains) in
        [("64KiB", false, "kept"), ("64KiB", true, "deleted"), ("3MiB", true, "deleted")]
    {
        let mut server = Server::start();
        for name in ["before", "hit", "later"] {
            server.ok(&format!("create {name} --memory {memory}"), "");
            server.ok(&format!("insert {name}"), format!("key-of-{name}\n"));
        }
        if is_saved {
            assert!(server.stop().success())
        } else {
            server.kill()
        }
        server.ok("admin check", "");
        assert!(spoil(&server, "key-of-hit") > 0);
        server.fails(
            "admin check",
            "",
            &["DATA_LOSS: tenants/default/sketches/hit", "3 sketches, of which 1 are damaged"],
        );

        server.restart();
        assert!(server.log().contains("DATA_LOSS: tenants/default/sketches/hit"));
        for line in [
            "query hit a",
            "top hit",
            "insert hit",
            "export hit file",
            "merge later hit",
            "admin backup file",
        ] {
            server.fails(line, "a\n", &["DATA_LOSS", "sketches/hit"]);
        }
        assert_eq!(
            server.ok("top before", "") + &server.ok("top later", ""),
            "key-of-before\t1\t1\t1\nkey-of-later\t1\t1\t1\n"
        );

        server.kill();
        assert!(server.ok("admin salvage", "").starts_with(remains));
        server.ok("admin check", "");
        server.restart();
        assert_eq!(server.run("top hit", "").status.success(), remains == "kept");
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn a_backup_under_load_is_of_one_moment_and_restores_whole() {
    let (server, client, kinds) = with_every_kind(Settings::default()).await;
    let batch = zipf(1, 100, 1_000, 1.0);
    let (writing, sketches, written) = (client.clone(), kinds.clone(), batch.clone());
    // One batch goes to each sketch in turn, so at any one moment their totals fall by one batch at most.
    let writer = tokio::spawn(async move {
        for kind in sketches.iter().cycle().take(1_000_000) {
            writing.insert(kind, &written).await.unwrap();
        }
    });
    for _ in 0..3 * scale() {
        let mut restored = Server::stopped(&[]);
        let file = restored.home.path().join("backup");
        server.ok(&format!("admin backup {}", file.display()), "");
        restored.ok("admin restore backup", "");
        restored.fails("admin restore backup", "", &["not empty"]);
        restored.restart();

        let (client, mut rounds) = (restored.client().await, Vec::new());
        for kind in &kinds {
            let mut model = Twin::of(&client.describe(kind).await.unwrap());
            rounds.push(client.describe(kind).await.unwrap().total_weight / 100);
            (0..rounds[rounds.len() - 1]).for_each(|_| model.insert(&batch));
            assert!(export(&client, kind).await == model.0.to_bytes());
        }
        assert!(
            rounds.is_sorted_by(|a, b| a >= b) && rounds[0] - rounds[rounds.len() - 1] <= 1,
            "{rounds:?}"
        );
    }
    writer.abort();
}
