//! The HTTP API.

mod access;
mod bad_input;

use std::io::Write;

use serde_json::{Value, json};

use super::server::export;
use super::stream::{exact, split, zipf};
use super::web::{Events, Http};
use super::*;

const TEXT: (&str, &str) = ("content-type", "text/plain");
const GZIP: (&str, &str) = ("content-encoding", "gzip");

/// A server with the sketch `s`.
async fn start(flags: &[&str]) -> (Server, Http) {
    let server = Server::start_with(flags);
    let mut http = Http::connect(&server.address).await;
    assert_eq!(http.send("PUT s", "").await.status, 201);
    (server, http)
}

fn gzip(bytes: impl AsRef<[u8]>) -> Vec<u8> {
    let mut encoder = flate2::write::GzEncoder::new(Vec::new(), flate2::Compression::fast());
    encoder.write_all(bytes.as_ref()).unwrap();
    encoder.finish().unwrap()
}

fn column(reply: &Value, list: &str, field: &str) -> Value {
    reply[list].as_array().unwrap().iter().map(|row| row[field].clone()).collect()
}

fn printed(server: &Server, command: &str) -> Vec<Value> {
    server
        .ok(&format!("--json {command}"), "")
        .lines()
        .map(|line| serde_json::from_str(line).unwrap())
        .collect()
}

#[tokio::test]
async fn both_versions_count_exactly_and_reply_with_what_the_command_line_prints() {
    let server = Server::start();
    let versions = [
        ("one", Http::connect(&server.address).await),
        ("two", Http::connect_by_http2(&server.address).await),
    ];
    for (name, mut http) in versions {
        let created =
            http.send(&format!("PUT {name}"), r#"{"memory": "256KiB", "top_k": 50, "ttl": "1h"}"#).await.ok();
        assert_eq!([&created["memory_bytes"], &created["top_k"]], [256 << 10, 50]);
        let batches = split(&zipf(1, 30_000, 500, 1.1), 10_000);
        let texts = |batch: &Batch| {
            Vec::from_iter(batch.iter().map(|(key, _)| String::from_utf8(key.into()).unwrap()))
        };
        let insert = format!("POST {name}/insert");
        let replies = [
            http.send(&insert, json!({ "keys": texts(&batches[0]) }).to_string()).await,
            http.send_with(&insert, &[TEXT], texts(&batches[1]).join("\r\n")).await,
            http.send_with(&insert, &[TEXT, GZIP], gzip(texts(&batches[2]).join("\n"))).await,
        ];
        assert!(replies.iter().all(|reply| reply.ok() == json!({ "repeated": false, "late_keys": 0 })));

        let exact = exact(&batches);
        let found =
            http.send(&format!("POST {name}/query"), json!({ "keys": texts(&exact) }).to_string()).await.ok();
        assert_eq!(
            column(&found, "keys", "estimate"),
            Value::from_iter(exact.iter().map(|(_, count)| count))
        );
        let asked = http.get(&format!("{name}/query?key=key-1&key=a+b%26")).await.ok();
        assert_eq!(asked["keys"][0], printed(&server, &format!("query {name} key-1"))[0]);
        assert_eq!(asked["keys"][1], json!({ "key": "a b&", "estimate": 0, "lower": 0, "upper": 0 }));
        let top = http.get(&format!("/v1/tenants/default/sketches/{name}/top?k=5&above=1%25")).await.ok();
        assert_eq!(top["keys"], Value::from(printed(&server, &format!("top {name} -k 5"))));
        assert_eq!([&top["total_weight"], &top["cutoff"]], [30_000, exact.iter().nth(5).unwrap().1]);
        assert_eq!(http.get(name).await.ok(), printed(&server, &format!("describe {name}"))[0]);

        let changed =
            http.send(&format!("PATCH {name}"), r#"{"durability": "async", "no_ttl": true}"#).await.ok();
        assert!(
            changed["durability"] == "async"
                && changed["expire_time"].is_null()
                && created["expire_time"].is_string()
        );
        assert_eq!(http.send(&format!("POST {name}/reset"), "").await.ok()["total_weight"], 0);
        http.send(&format!("PUT {name}"), "").await.refused(409, "SKETCH_EXISTS");
        http.send(&format!("DELETE {name}"), "").await.ok();
        assert_eq!(http.get(name).await.refused(404, "SKETCH_NOT_FOUND")["code"], "NOT_FOUND");
    }
    let metrics = server.http("/metrics");
    assert!(metrics.contains(r#"count{code="OK",method="POST /v1/sketches/{name}/insert"} 6"#), "{metrics}");
    assert!(
        metrics.contains(r#"count{code="NOT_FOUND",method="GET /v1/sketches/{name}"} 2"#)
            && !metrics.contains("key-")
    );
}

#[tokio::test]
async fn any_key_and_any_count_comes_back_exactly() {
    let (_server, mut http) = start(&[]).await;
    let body =
        r#"{"keys": ["", "a\u0000b", "\u202e\"é\ud83d\ude00"], "weights": [9007199254740993, 3.0, 2]}"#;
    let reply = http.send("POST s/insert?estimates", body).await;
    assert!(
        reply.text().contains(r#"{"key":"","estimate":9007199254740993,"#)
            && reply.text().contains(r"\u202e")
    );
    assert_eq!(column(&reply.ok(), "keys", "key"), json!(["", "a\0b", "\u{202e}\"é😀"]));
    http.send("POST s/insert", r#"{"keys_base64": ["/wA="]}"#).await.ok();
    let row = json!({ "key": r"\xff\x00", "estimate": 1, "lower": 1, "upper": 1, "key_base64": "/wA=" });
    assert_eq!(http.get("s/top").await.ok()["keys"][3], row);
    assert_eq!(http.get("s/query?key_base64=%2FwA%3D").await.ok()["keys"], json!([row]));
    assert_eq!(http.get("s/query?key=").await.ok()["keys"][0]["estimate"], (1u64 << 53) + 1);
    assert!(
        http.get("s/metrics")
            .await
            .text()
            .contains("oftener_key_count{sketch=\"s\",key=\"\"} 9007199254740993\n")
    );
}

#[tokio::test]
async fn an_idempotency_key_makes_a_retry_count_once_also_after_a_kill() {
    let (mut server, mut http) = start(&[]).await;
    let writes = [
        ("PUT t", ""),
        ("POST s/insert", r#"{"keys": ["a"]}"#),
        ("POST s/insert?sequence=1", r#"{"keys": ["a"]}"#),
        ("POST t/merge", r#"{"sources": ["s"], "weights": [10]}"#),
        ("PUT gone", ""),
        ("DELETE gone", ""),
    ];
    for attempt in 0..2 {
        for (line, body) in writes.into_iter().filter(|&(line, _)| attempt == 0 || line != "PUT gone") {
            let reply = http.send_with(line, &[("idempotency-key", line)], body).await.ok();
            assert!(!line.contains("insert") || reply["repeated"] == (attempt == 1));
        }
        server.restart();
        http = Http::connect(&server.address).await;
        assert_eq!(column(&http.get("/v1/sketches").await.ok(), "sketches", "total_weight"), json!([2, 20]));
    }
    let other = r#"{"keys": ["b"]}"#;
    let reused = http.send_with("POST s/insert", &[("idempotency-key", "POST s/insert")], other).await;
    reused.refused(400, "Idempotency-Key was used for a different request");
    http.send_with("POST s/insert?sequence=2", &[("idempotency-key", "new")], other)
        .await
        .refused(409, "OUT_OF_ORDER");
}

#[tokio::test]
async fn a_window_takes_event_times_and_periods() {
    let (_server, mut http) = start(&[]).await;
    assert_eq!(http.send("PUT w", r#"{"window": "1h", "panes": 60}"#).await.ok()["window_seconds"], 3600.0);
    let times = r#"["2026-01-31T13:00:00+01:00", 1769860200, 1769860200000, 1769860799.5]"#;
    http.send("POST w/insert", format!(r#"{{"keys": ["a", "a", "a", "b"], "times": {times}}}"#)).await.ok();
    let late = http.send("POST w/insert", r#"{"keys": ["a"], "times": ["2026-01-31T09:00:00Z"]}"#).await.ok();
    assert_eq!(late["late_keys"], 1);
    let at = "at=2026-01-31T12:00:00Z";
    assert_eq!(
        column(&http.get(&format!("w/query?key=a&key=b&{at}")).await.ok(), "keys", "estimate"),
        json!([3, 1])
    );
    assert_eq!(
        column(&http.get(&format!("w/top?span=5m&{at}")).await.ok(), "keys", "estimate"),
        json!([1, 1])
    );
    assert_eq!(http.send("PUT n", r#"{"kind": "wcss", "window": 5000}"#).await.ok()["window_arrivals"], 5000);
}

#[tokio::test]
async fn sketches_are_merged_multiplied_exported_and_imported() {
    let (server, mut http) = start(&[]).await;
    http.send("PUT a", r#"{"kind": "cms", "memory": 6000000}"#).await.ok();
    http.send("POST a/insert", r#"{"keys": ["x", "y"], "weights": [3, 4]}"#).await.ok();
    assert_eq!(http.get("a/inner-product?other=a").await.ok()["estimate"], 25.0);
    let exported = http.get("a/export").await;
    assert!(exported.body == export(&server.client().await, "a").await);
    assert_eq!(exported.headers["content-length"], exported.body.len().to_string());

    let bytes = &exported.body;
    assert_eq!(http.send("POST b/import", bytes).await.ok()["total_weight"], 7);
    assert_eq!(
        http.send_with("POST b/import?merge=true", &[GZIP], gzip(bytes)).await.ok()["total_weight"],
        14
    );
    http.send("POST b/import", bytes).await.refused(409, "SKETCH_EXISTS");
    http.send("POST b/import?replace", &bytes[..bytes.len() - 1]).await.refused(400, "INVALID_EXPORT");
    let packed = gzip(bytes);
    http.send_with("POST b/import?replace", &[GZIP], &packed[..packed.len() - 1])
        .await
        .refused(400, "valid gzip");
    let body = r#"{"sources": ["b", "a"], "weights": [2, -1], "replace": true}"#;
    assert_eq!(http.send("POST b/merge", body).await.ok()["total_weight"], 21);
    http.send("POST b/merge", r#"{"sources": ["s"]}"#).await.refused(400, "SKETCHES_DIFFER");
}

#[tokio::test]
async fn a_learned_sketch_is_laid_out_from_a_sample_in_the_body() {
    let (server, _, _) = with_every_kind(Settings::default().memory(64 << 10)).await;
    let mut http = Http::connect(&server.address).await;
    let model = http.get("lcms").await.ok()["model"].clone();
    let sample = Vec::from_iter(
        zipf(1, 5_000, 500, 1.1).iter().map(|(key, _)| String::from_utf8(key.into()).unwrap()),
    );
    let body =
        json!({ "kind": "optlcms", "memory": "16KiB", "model": model, "sample": sample, "counters": "cms" });
    assert_eq!(http.send("PUT new", body.to_string()).await.ok()["routing"]["counters"], "cms");
    let inserted = http.send("POST new/insert?estimates=true", r#"{"keys": ["key-1"]}"#).await.ok();
    assert_eq!(inserted["keys"][0]["estimate"], 1);
}

#[tokio::test]
async fn every_protocol_lists_by_prefix() {
    let (server, mut http) = start(&[]).await;
    let names = ["hour", "hour-1", "hour-2", "hour-3", "hour.", "hours", "houqz", "s"];
    for name in &names[..7] {
        http.send(&format!("PUT {name}"), r#"{"memory": "4KiB"}"#).await.ok();
    }
    for prefix in ["", "h", "hour", "hour-", "hour-3", "hour-33", "s", "t", "é", "~", "/"] {
        let mut expected = Vec::from_iter(names.into_iter().filter(|name| name.starts_with(prefix)));
        expected.sort_unstable();
        let (mut paged, mut token) = (Vec::new(), Some(String::new()));
        while let Some(after) = token {
            let encoded = prefix.replace('é', "%C3%A9");
            let page =
                http.get(&format!("/v1/sketches?prefix={encoded}&page_size=2&page_token={after}")).await.ok();
            paged.extend(page["sketches"].as_array().unwrap().iter().map(|sketch| sketch["name"].clone()));
            token = page["next_page_token"].as_str().map(Into::into);
        }
        assert_eq!(paged, expected, "{prefix}");
        let printed = printed(&server, &format!("list --prefix={prefix}"));
        assert_eq!(Vec::from_iter(printed.iter().map(|sketch| &sketch["name"])), expected, "{prefix}");
    }
}

#[tokio::test]
async fn a_watch_sends_each_change_and_heartbeats_and_says_why_it_ends() {
    let (server, mut http) = start(&[]).await;
    let path = "s/top?watch=true&k=1&interval=50ms&heartbeat=100ms";
    let mut watches = [
        Events::watch(Http::connect(&server.address).await, path).await,
        Events::watch(Http::connect_by_http2(&server.address).await, path).await,
    ];
    for events in &mut watches {
        assert_eq!(events.next_list().await, json!({ "keys": [], "cutoff": 0, "total_weight": 0 }));
        assert_eq!(events.next().await.unwrap(), ": heartbeat");
    }
    http.send("POST s/insert", r#"{"keys": ["a\n\ndata: b"]}"#).await.ok();
    for events in &mut watches {
        assert_eq!(events.next_list().await, http.get("s/top").await.ok());
    }
    http.send("DELETE s", "").await.ok();
    for events in &mut watches {
        let mut last = String::new();
        while let Some(event) = events.next().await {
            last = event;
        }
        assert!(
            last.starts_with("event: error\ndata: {\"error\":") && last.contains("SKETCH_NOT_FOUND"),
            "{last}"
        );
    }
    http.get(path).await.refused(404, "SKETCH_NOT_FOUND");
}

#[tokio::test]
async fn metrics_keep_each_key_in_one_label_and_say_when_the_list_is_too_short() {
    let (_server, mut http) = start(&[]).await;
    let keys = r#"{"keys": ["a\"} 1\nx\\", "\\xff", "\u001b[2J"], "weights": [2000, 1500, 900]}"#;
    http.send("POST s/insert", keys).await.ok();
    http.send("POST s/insert", r#"{"keys_base64": ["/w=="], "weights": [1200]}"#).await.ok();
    let mut samples = async |query: &str| {
        let page = http.get(&format!("s/metrics?{query}")).await;
        Vec::from_iter(
            page.text().lines().filter_map(|line| line.strip_prefix("oftener_")).map(str::to_owned),
        )
    };
    let all = [
        r#"key_count{sketch="s",key="a\"} 1\nx\\"} 2000"#,
        r#"key_count{sketch="s",key="\\xff"} 1500"#,
        r#"key_count{sketch="s",key="\\xff",key_base64="/w=="} 1200"#,
        r#"key_count{sketch="s",key="\\x1b[2J",key_base64="G1sySg=="} 900"#,
        r#"total_weight{sketch="s"} 5600"#,
        r#"top_cutoff{sketch="s"} 0"#,
        r#"top_incomplete{sketch="s"} 0"#,
    ];
    assert_eq!(samples("").await, all);
    assert_eq!(samples("above=1000").await[3..], [all[4], r#"top_cutoff{sketch="s"} 900"#, all[6]]);
    let too_short = [all[4], r#"top_cutoff{sketch="s"} 1200"#, r#"top_incomplete{sketch="s"} 1"#];
    assert_eq!(samples("above=1000&k=2").await[2..], too_short);
}

#[tokio::test]
async fn a_filtered_page_says_where_it_lies_and_leads_back() {
    let (server, mut http) = start(&[]).await;
    let all = Vec::from_iter((0..30).map(|number| format!("s{number:02}")));
    for name in &all {
        http.send(&format!("PUT {name}"), r#"{"memory": "2KiB"}"#).await.ok();
    }
    http.send("DELETE s11", "").await.ok();
    let wanted = Vec::from_iter(all.into_iter().filter(|name| name.contains('1') && name != "s11"));
    let (mut token, mut previous) = (json!(""), Value::Null);
    for (page, names) in wanted.chunks(4).enumerate() {
        let path =
            format!("/v1/sketches?contains=1&page_size=4&stats&page_token={}", token.as_str().unwrap());
        let reply = http.get(&path).await.ok();
        assert_eq!(column(&reply, "sketches", "name"), json!(names));
        assert_eq!(
            reply["position"],
            json!({ "total": 11, "offset": 4 * page, "previous_page_token": previous })
        );
        previous = std::mem::replace(&mut token, reply["next_page_token"].clone());
    }
    assert!(token.is_null());
    assert_eq!(printed(&server, "list --contains 1").len(), 11);
    assert_eq!(printed(&server, "list --contains 1 --prefix s2")[0]["name"], "s21");
}
