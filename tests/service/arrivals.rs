//! `wcss` and `lwcss` through the real binary, with a predictor from the real trainer.

use std::time::Duration;

use oftener::client::{NewSketch, Task};
use oftener::sketch::Sketch;

use super::oracle::{Sidecar, model, scores, train_task};
use super::server::export;
use super::stream::{split, zipf};
use super::*;

/// Forty keys that return all the time, among ids that never do.
fn stream(seed: u64) -> Batch {
    let regular = zipf(seed, 10_000, 40, 0.5);
    let keys =
        regular.iter().zip(0..).flat_map(|((key, _), id)| [key.to_vec(), format!("#{seed}{id}").into()]);
    Batch::from_keys(keys).unwrap()
}

fn predictor() -> (Vec<u8>, serde_json::Value) {
    train_task("next-arrival", [&stream(1)], "--window 2000 --steps 40 --hidden 4")
}

#[test]
fn a_count_covers_the_last_arrivals_and_no_others() {
    let server = Server::start();
    for kind in ["wcss", "lwcss"] {
        server.ok(&format!("create {kind} --kind {kind} --window 1000 --epsilon 0.02"), "");
        server
            .ok(&format!("insert {kind} --column key --weight-column n"), "key,n\nold,1000000000\nnew,700\n");
        server.ok(&format!("insert {kind}"), "newer\n".repeat(450));
        let listed = server.ok(&format!("top {kind} --above 30%"), "");
        let rows: Vec<Vec<_>> = listed.lines().map(|line| line.split('\t').collect()).collect();
        let errors =
            [550, 450].into_iter().zip(&rows).map(|(count, row)| row[1].parse::<i64>().unwrap() - count);
        assert_eq!(rows.iter().map(|row| row[0]).collect::<Vec<_>>(), ["new", "newer"]);
        assert!(errors.into_iter().all(|error| (0..=20).contains(&error)), "{listed}");
        assert!(!server.ok(&format!("top {kind}"), "").contains("old"));
        let described = server.ok(&format!("describe {kind} --json"), "");
        assert!(described.contains(r#""total_weight":1000,"#), "{described}");
        assert!(described.contains(r#""window_arrivals":1000,"max_error":20,"#), "{described}");
    }
}

#[tokio::test]
async fn a_predictor_is_trained_and_used_and_neither_recovery_nor_counting_needs_it() {
    let ((file, report), mut sidecar) = (predictor(), Sidecar::on_socket(None));
    assert!(report["f1"].as_f64() > Some(0.98) && report["f1_of_always"].as_f64() < Some(0.7), "{report}");
    let mut server = Server::start_with(&["--oracle", &sidecar.address]);
    let client = server.client().await.with_patience(Duration::from_secs(60));
    assert_eq!(client.push_model("returns", &file).await.unwrap().task, Task::NextArrival);

    let mut new =
        NewSketch::from(Settings::default().kind(Kind::Lwcss).window_arrivals(2_000).memory(8 << 10));
    new.model = Some("returns".into());
    let mut twin = Sketch::empty(client.create("s", new).await.unwrap().spec).unwrap();
    let mut without_model = twin.clone();
    for batch in split(&stream(2), 7_000) {
        client.insert("s", &batch).await.unwrap();
        twin.insert_scored(&batch, &scores(&file, &batch)).unwrap();
        without_model.insert(&batch).unwrap();
    }
    assert!(twin.to_bytes() != without_model.to_bytes());

    sidecar.kill();
    server.restart();
    assert!(export(&client, "s").await == twin.to_bytes());
    client.insert("s", &stream(3)).await.unwrap();
    twin.insert(&stream(3)).unwrap();
    assert!(export(&client, "s").await == twin.to_bytes());
    assert_eq!(client.query("s", &stream(3)).await.unwrap(), twin.query(&stream(3)));
    server.fails("model delete returns", "", &["is used by"]);
}

#[test]
fn bad_windows_sizes_models_and_merges_are_refused_with_what_would_work() {
    let server = Server::start();
    server.ok("model push heavy -", model());
    server.ok("model push returns -", predictor().0);
    for line in ["create w --kind wcss", "create l --kind lwcss", "create plain", "export w w.sketch"] {
        server.ok(line, "");
    }
    for (line, phrases) in [
        ("create x --kind wcss --window 0", &["arrivals from 1"][..]),
        ("create x --kind wcss --window -5", &["arrivals from 1"]),
        ("create x --kind wcss --window 9223372036854775808", &["from 1 to 9223372036854775807 arrivals"]),
        ("create x --kind wcss --window 5m", &["takes a number of arrivals"]),
        ("create x --window 1000", &["only for wcss and lwcss", "such as 5m"]),
        (
            "create x --kind wcss --window 1000 --epsilon 0.001",
            &["at least 0.00401", "window of at least 4000"],
        ),
        (
            "create x --kind lwcss --window 1000 --epsilon 0.002",
            &["at least 0.00401", "window of at least 2000"],
        ),
        ("create x --kind wcss --window 3 --epsilon 1", &["window of at least 4"]),
        ("create x --kind wcss --window 1000 --epsilon 0", &["from 0.00401 to 1"]),
        ("create x --kind wcss --window 1000 --epsilon NaN", &["from 0.00401 to 1"]),
        (
            "create x --kind wcss --window 4000000000 --epsilon 0.00000001",
            &["must be from 0.0000000381 to 1"],
        ),
        ("create x --kind wcss --window 1000000 --memory 1KiB", &["memory must be from 2352"]),
        (
            "create x --kind wcss --memory 8KiB --top-k 0 --epsilon 0.001",
            &["give 161", "an epsilon of at least 0.02"],
        ),
        ("create x --kind lwcss --model heavy", &["for the task oracle", "oftener train next-arrival"]),
        (
            "create x --kind lcms --model returns --sample -",
            &["for the task next-arrival", "oftener train oracle"],
        ),
        ("create x --kind wcss --model returns", &["not wcss"]),
        ("create x --kind lwcss --model absent", &["NOT_FOUND"]),
        ("merge x w", &["FAILED_PRECONDITION", "no common order", "--window 5m"]),
        ("merge l plain", &["no common order"]),
        ("import w w.sketch --merge", &["no common order"]),
        ("query w a --span 1m", &["no time window"]),
        ("train next-arrival - --out m.onnx", &["100000 arrivals", "smaller --window"]),
    ] {
        server.fails(line, "a\nb\n", phrases);
    }
    server.fails("describe x", "", &["NOT_FOUND"]);
    server.ok("create x --kind wcss --window 1000 --epsilon 0.00401", "");
    server.ok("create y --kind lwcss --window 2000 --epsilon 0.002", "");
}
