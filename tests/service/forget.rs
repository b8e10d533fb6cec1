//! Forgetting a key: off the lists at once, and out of the data directory soon after.

use super::server::{files_with, wait_until};
use super::web::Http;
use super::*;

/// It shares no beginning with another key, and does not compress.
const SECRET: &str = "Zq7Xk2Vw9Jm4Rb8Tn3";

#[tokio::test(flavor = "multi_thread")]
async fn a_forgotten_key_leaves_every_list_and_every_file_and_keeps_its_weight() {
    let (mut server, client, mut names) = with_every_kind(Settings::default().memory(64 << 10)).await;
    for (name, kind) in [("window", Kind::Compact), ("cms-window", Kind::Cms)] {
        let settings =
            Settings::default().kind(kind).memory(3 << 20).window(std::time::Duration::from_secs(3600));
        client.create(name, settings).await.unwrap();
        let mut earlier = Batch::new();
        earlier
            .push_at(SECRET, 1, std::time::SystemTime::now() - std::time::Duration::from_secs(600))
            .unwrap();
        client.insert(name, &earlier).await.unwrap();
        names.push(name);
    }
    server.flags.extend(["--erase-within".into(), "2s".into()]);
    // The first round ends up in snapshots, and the second only in the log.
    for round in 0..2 {
        for name in &names {
            client.insert(name, &weighted([(SECRET, 50), ("other", 20)])).await.unwrap();
        }
        if round == 0 {
            assert!(tokio::task::block_in_place(|| server.stop()).success());
            server.restart();
        }
    }
    assert!(files_with(&server.data_dir(), SECRET).len() >= 3);

    for name in &names {
        client.forget(name, &Batch::from_keys([SECRET, "never seen"]).unwrap()).await.unwrap();
    }
    // A crash must neither bring the key back nor put an end to its erasure.
    for has_crashed in [false, true] {
        if has_crashed {
            server.restart();
        }
        for name in &names {
            let top = client.top(name, 10).await.unwrap();
            assert_eq!(Vec::from_iter(top.keys.iter().map(|row| &row.key[..])), [b"other"], "{name}");
            let least = if *name == "meta" { 50 } else { 100 };
            assert!(estimates(&client, name, [SECRET]).await[0] >= least && top.cutoff >= least, "{name}");
        }
    }
    wait_until("no file holds the key", || files_with(&server.data_dir(), SECRET).is_empty());
    server.restart();
    assert_eq!(estimates(&client, "compact", [SECRET, "other"]).await, [100, 40]);
}

#[tokio::test(flavor = "multi_thread")]
async fn the_command_and_the_route_forget_and_a_key_returns_when_it_is_counted_again() {
    let server = Server::start_with(&["--erase-within", "2s"]);
    let mut http = Http::connect(&server.address).await;
    server.ok("create s", "");
    server.ok("insert s", format!("{SECRET}\na\nb\nb\n"));
    server.ok("forget s a", "");
    http.send("POST s/forget", format!(r#"{{"keys": ["{SECRET}"]}}"#)).await.ok();
    assert_eq!(server.ok("top s", ""), "b\t2\t2\t2\n");
    wait_until("no file holds the key", || files_with(&server.data_dir(), SECRET).is_empty());
    server.ok("insert s", "a\na\n");
    assert!(server.ok("top s", "").starts_with("a\t3\t"));

    http.send("POST s/forget", r#"{"keys": []}"#).await.refused(400, "1 to 10000 keys");
    server.fails("forget missing a", "", &["missing"]);
}
