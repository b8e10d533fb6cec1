//! Growing a live sketch, merging across sizes and releases, and the warning that a sketch is crowded.

use serde_json::{Value, json};

use super::server::wait_until;
use super::stored::{MODELS, SKETCHES, ask, releases, scope_of};
use super::web::Http;
use super::*;

fn lines(keys: std::ops::Range<u32>) -> String {
    keys.map(|number| format!("key-{number}\n")).collect()
}

fn described(server: &Server, name: &str) -> Value {
    serde_json::from_str(&server.ok(&format!("describe {name} --json"), "")).unwrap()
}

fn estimate(server: &Server, name: &str, flags: &str) -> i64 {
    ask(server, &format!("query {name} key-1{flags}"))[0]["estimate"].as_i64().unwrap()
}

#[test]
fn a_crowded_sketch_says_so_everywhere_and_grows_to_the_advised_size_through_a_crash() {
    let mut server = Server::start();
    let notes = |server: &Server, line: &str, input: String| {
        String::from_utf8(server.run(line, input).stderr).unwrap()
    };
    for (name, flags) in [("plain", ""), ("window", " --window 1h")] {
        server.ok(&format!("create {name} --memory 32KiB{flags}"), "");
        assert!(!notes(&server, &format!("insert {name}"), "key-1\n".repeat(999)).contains("crowded"));
        for (command, input) in
            [("insert", lines(0..200_000)), ("query", lines(0..1)), ("describe", lines(0..0))]
        {
            let said = notes(&server, &format!("{command} {name}"), input);
            assert!(
                said.contains("a key that never occurred reads about") && said.contains("`update --memory "),
                "{said}"
            );
        }
    }
    wait_until("the metric counts both", || server.metric("sketches_crowded") == Some(2));

    for name in ["plain", "window"] {
        let advised = described(&server, name)["crowding"]["advised_memory_bytes"].clone();
        server.ok(&format!("update {name} --memory {advised} --top-k 7"), "");
        server.ok(&format!("insert {name}"), "key-1\n");
        let before = described(&server, name);
        server.restart();
        let after = described(&server, name);
        assert_eq!(after, before);
        assert_eq!(
            [&after["memory_bytes"], &after["top_k"], &after["total_weight"], &after["crowding"]],
            [&advised, &json!(7), &json!(201_000), &Value::Null]
        );
        assert!((1001..1100).contains(&estimate(&server, name, "")));
        assert_eq!(ask(&server, &format!("top {name}"))[0]["key"], "key-1");

        server.ok(&format!("reset {name}"), "");
        assert!(!notes(&server, &format!("insert {name}"), lines(0..200_000)).contains("crowded"));
    }
    wait_until("the metric counts none", || server.metric("sketches_crowded") == Some(0));
}

#[tokio::test]
async fn growth_is_charged_to_the_tenant_and_a_refusal_changes_nothing() {
    use oftener::client::{Code, Quota, Quotas, Update};
    let server = Server::start_secured(&[]);
    let (client, _) = server.tenant("small", Quotas::default().with(Quota::Memory, 1 << 20)).await;
    let client = client.with_patience(std::time::Duration::ZERO);
    let resize = async |name, memory| {
        let mut update = Update::default();
        update.memory = Some(memory);
        client.update(name, update).await
    };
    let created = client.create("s", Settings::default().memory(64 << 10)).await.unwrap();
    assert_eq!(resize("s", 2 << 20).await.unwrap_err().code(), Code::ResourceExhausted);
    assert_eq!(resize("s", 10).await.unwrap_err().code(), Code::InvalidArgument);
    assert_eq!(client.describe("s").await.unwrap().spec, created.spec);

    let other = Settings::default().kind(Kind::Cms).memory(400 << 10);
    resize("s", 800 << 10).await.unwrap();
    assert_eq!(client.create("other", other).await.unwrap_err().code(), Code::ResourceExhausted);
    resize("s", 32 << 10).await.unwrap();
    client.create("other", other).await.unwrap();
    assert!(resize("other", 64 << 10).await.unwrap_err().to_string().contains("cms keeps exact sums"));
}

#[tokio::test]
async fn http_merges_a_pattern_of_other_sizes_and_describes_a_span() {
    let server = Server::start();
    let mut http = Http::connect(&server.address).await;
    for (name, memory, key) in [("hour-1", "300KiB", "a"), ("hour-2", "2MiB", "b"), ("day", "1MiB", "c")] {
        http.send(
            &format!("PUT {name}"),
            json!({ "memory": memory, "window": "1h", "panes": 6 }).to_string(),
        )
        .await
        .ok();
        http.send(&format!("POST {name}/insert"), json!({ "keys": [key, "all"] }).to_string()).await.ok();
    }
    for total in [4, 8] {
        let sum = http.send("POST hour-sum/merge", r#"{"sources": ["hour-*"]}"#).await.ok();
        assert_eq!([&sum["total_weight"], &sum["distinct_keys"]], [total, 3]);
    }
    http.send("POST sum/merge", r#"{"sources": ["week-*"]}"#).await.refused(400, "no sketch matches");
    assert_eq!(http.send("PATCH day", r#"{"memory": "2MiB"}"#).await.ok()["memory_bytes"], 2 << 20);
    assert_eq!(http.get("day?span=1m").await.ok()["distinct_keys"], 2);
    let earlier = humantime::format_rfc3339_seconds(
        std::time::SystemTime::now() - std::time::Duration::from_secs(1800),
    );
    assert_eq!(http.get(&format!("day?span=1m&at={earlier}")).await.ok()["distinct_keys"], 0);
}

#[test]
fn distinct_keys_are_counted_for_any_span() {
    let server = Server::start();
    server.ok("create s --window 30m", "");
    let rows = (0..30).flat_map(|minute| {
        (1000 * minute..1000 * minute + 3000).map(move |key| format!("{key},2026-01-31T12:{minute:02}:30Z\n"))
    });
    server.ok("insert s --no-header --column 1 --time-column 2", String::from_iter(rows));
    for (minutes, keys) in [(1, 3_000), (5, 7_000), (30, 32_000)] {
        let found =
            described(&server, &format!("s --span {minutes}m --at 2026-01-31T12:30:00Z"))["distinct_keys"]
                .clone();
        assert!(found.as_u64().unwrap().abs_diff(keys) <= keys / 20, "{found} in {minutes} minutes");
    }
}

#[test]
fn a_new_sketch_merges_both_ways_with_one_that_a_release_made_by_the_same_flags() {
    for release in releases() {
        let server = Server::start();
        for (model, _) in MODELS {
            server.ok(
                &format!("model push {model} -"),
                std::fs::read(release.join(format!("models/{model}.onnx"))).unwrap(),
            );
        }
        let keys = (1..=1000).flat_map(|turn| 1..=1000 / turn).map(|rank| format!("key-{rank}\n"));
        std::fs::write(server.home.path().join("keys"), String::from_iter(keys)).unwrap();
        for (path, _) in server::files(&release.join("exports")) {
            let (name, flags) =
                SKETCHES.into_iter().find(|(name, _)| path.file_stem().unwrap() == *name).unwrap();
            if name.contains("wcss") {
                continue;
            }
            server.ok(&format!("import old-{name} {}", path.display()), "");
            server.ok(&format!("create new-{name} --top-k 5 {flags}"), "");
            let (at, group) = scope_of(name);
            let at = &(at + group);
            let stored = estimate(&server, &format!("old-{name}"), at);
            server.ok(&format!("merge new-{name} old-{name}"), "");
            server.ok(&format!("merge old-{name} new-{name}"), "");
            let found = ["new", "old"].map(|age| estimate(&server, &format!("{age}-{name}"), at));
            match name {
                "cms" | "count-sketch" => assert_eq!(found, [stored, 2 * stored]),
                "compact" | "window" | "lcms" | "optlcms" => {
                    assert!(found[0] >= 2000 && found[1] >= 4000, "{name}")
                }
                _ => assert!(found[0] > stored / 2 && found[1] > stored, "{name}: {found:?} of {stored}"),
            }
        }
    }
}
