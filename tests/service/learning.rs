//! Windows that learn, and models that are swapped and pulled, through the real binary.

use std::time::SystemTime;

use serde_json::Value;

use super::oracle::{Sidecar, history, model, train, train_task};
use super::server::{export, wait_until};
use super::stream::{exact, zipf};
use super::*;

/// Twelve minutes of keys, which end now, as a table with their times.
fn minutes(prefix_at: fn(u64) -> &'static str) -> (String, Batch) {
    let now = SystemTime::now().duration_since(SystemTime::UNIX_EPOCH).unwrap().as_secs();
    let (mut table, mut keys) = (String::from("key,time\n"), Batch::new());
    for minute in 0..12 {
        for (key, _) in zipf(minute, 4_000, 3_000, 1.0).iter() {
            let key = format!("{}{}", prefix_at(minute), str::from_utf8(key).unwrap());
            table += &format!("{key},{}\n", now - 60 * (11 - minute));
            keys.push(key, 1).unwrap();
        }
    }
    (table, exact([&keys]))
}

const TIMED: &str = "--column key --time-column time";

fn described(server: &Server, name: &str) -> Value {
    serde_json::from_str(&server.ok(&format!("describe {name} --json"), "")).unwrap()
}

async fn assert_never_too_low(client: &Client, name: &str, counts: &Batch) {
    for (found, (_, count)) in client.query(name, counts).await.unwrap().iter().zip(counts.iter()) {
        assert!(found.estimate >= count && !found.degraded, "{name}: {found:?} for {count}");
    }
}

#[tokio::test]
async fn a_window_learns_without_a_model_replays_to_the_same_bytes_and_reports_drift() {
    let (mut server, (table, counts)) = (Server::start(), minutes(|_| ""));
    server.ok("create s --kind lcms --window 30m --panes 30 --memory 128KiB", "");
    assert!(server.ok("describe s", "").contains("no keys; one gets a bucket"));
    server.ok(&format!("insert s {TIMED}"), &table);
    let learning = described(&server, "s")["learning"].clone();
    assert!(
        learning["keys"].as_u64() > Some(200) && learning["weight_share"].as_f64() > Some(0.6),
        "{learning}"
    );
    assert!(server.ok("describe s", "").contains("keys in buckets"));

    let before = export(&server.client().await, "s").await;
    server.restart();
    assert!(export(&server.client().await, "s").await == before);
    server.ok("update s --memory 512KiB --top-k 20", "");
    server.ok("merge sum s", "");
    for name in ["s", "sum"] {
        assert_never_too_low(&server.client().await, name, &counts).await;
    }

    let drift = || {
        let metrics = server.http("/metrics");
        let line = metrics.lines().find(|line| line.starts_with("oftener_sketches_drift"))?;
        line.rsplit(' ').next()?.parse::<f64>().ok()
    };
    wait_until("the metric is there", || drift().is_some_and(|drift| drift < 0.2));
    server.ok("create switched --kind lcms --window 30m", "");
    server.ok(&format!("insert switched {TIMED}"), minutes(|minute| if minute < 10 { "a" } else { "b" }).0);
    assert!(described(&server, "switched")["warnings"].to_string().contains("the stream has changed"));
    wait_until("the metric shows it", || drift() > Some(0.2));
}

#[tokio::test]
async fn a_live_sketch_takes_another_model_and_needs_neither_the_old_one_nor_the_oracle() {
    let (mut sidecar, (table, counts)) = (Sidecar::on_socket(None), minutes(|_| ""));
    let mut server = Server::start_with(&["--oracle", &sidecar.address]);
    server.ok("model push old -", model());
    server.ok("model push new -", train([&history()], "--steps 20 --seed 7"));
    let (earlier, later) = table.split_at(table[..table.len() / 2].rfind('\n').unwrap() + 1);
    for kind in ["lcms", "optlcms"] {
        server.ok(
            &format!(
                "create {kind} --kind {kind} --window 30m --memory 128KiB --panes 30 --model old --sample -"
            ),
            "a\n",
        );
        server.ok(&format!("insert {kind} {TIMED}"), earlier);
        server.fails("model delete old", "", &["used by", kind]);
        server.ok(&format!("update {kind} --model new"), "");
    }
    server.ok("model delete old", "");
    server.fails("model delete new", "", &["used by"]);
    server.ok(&format!("insert lcms {TIMED}"), format!("key,time\n{later}"));
    sidecar.kill();
    server.restart();
    server.ok(&format!("insert optlcms {TIMED}"), format!("key,time\n{later}"));
    for kind in ["lcms", "optlcms"] {
        assert_eq!(described(&server, kind)["model"], "new");
        assert_never_too_low(&server.client().await, kind, &counts).await;
    }
}

#[tokio::test]
async fn lwcss_keeps_its_counts_under_a_new_model_and_other_kinds_say_why_they_cannot() {
    let server = Server::start();
    server.ok("model push oracle -", model());
    server.ok(
        "model push next -",
        train_task("next-arrival", [&history()], "--window 100 --arch ngram --steps 5").0,
    );
    server.ok("create arrivals --kind lwcss --window 1000", "");
    server.ok("insert arrivals", "a\na\nb\n");
    let client = server.client().await;
    let info = client.update_model("arrivals", "next").await.unwrap();
    assert_eq!(info.spec.model().unwrap().name, "next");
    server.ok("insert arrivals", "a\n");
    assert_eq!(server.ok("query arrivals a", ""), "a\t3\t3\t3\n");

    server.ok("create plain --window 1h", "");
    server.ok("create routed --kind lcms --model oracle --sample -", "a\nb\na\n");
    for (line, phrase) in [
        ("update arrivals --model oracle", "takes one for the task next-arrival"),
        ("update arrivals --model absent", "absent"),
        ("update plain --model oracle", "has none"),
        ("update routed --model oracle", "needs it to find its counts"),
        ("create x --kind lcms --window 1h --counters cms", "counters is not for a time window"),
        ("create x --kind lcms --window 1h --groups 5", "only for compact"),
        ("merge plain routed", "differ in kind"),
    ] {
        server.fails(line, "", &[phrase]);
    }
    assert_eq!(client.describe("arrivals").await.unwrap().total_weight, 4);
}

#[test]
fn a_pulled_model_is_the_file_that_was_pushed() {
    let (server, large) = (Server::start(), train([&history()], "--steps 1 --rows 131072"));
    assert!(large.len() > 1 << 19);
    server.ok("model push m -", &large);
    server.ok("model pull m m.onnx", "");
    assert!(std::fs::read(server.home.path().join("m.onnx")).unwrap() == large);
    assert!(server.run("model pull m -", "").stdout == large);
    server.fails("model pull absent absent.onnx", "", &["absent"]);
    assert!(!server.home.path().join("absent.onnx").exists());
}
