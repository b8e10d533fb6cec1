//! Requests that are misspelt, mislabelled, too large or never finished.

use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::TcpStream;

use super::*;
use crate::server::wait_until;

#[tokio::test]
async fn a_bad_request_is_refused_by_name_and_changes_nothing() {
    let (_server, mut http) = start(&[]).await;
    let before = http.get("/v1/sketches").await.ok();
    let long_key = format!(r#"{{"keys": ["a", "{}"]}}"#, "x".repeat(65_536));
    let many_keys = json!({ "keys": vec![""; 100_001] }).to_string();
    let many_weights = json!({ "keys": [], "weights": vec![1; 100_001] }).to_string();
    for (line, body, phrase) in [
        ("PUT t", r#"{"memroy": "1MiB"}"#, "unknown field `memroy`"),
        ("PUT t?memory=1MiB", "", "unknown field `memory`"),
        ("PUT t", r#"{"memory": "lots"}"#, "memory: expected a size"),
        ("PUT t", r#"{"kind": "cm"}"#, "kind: expected one of compact, cms"),
        ("PUT t", r#"{"top_k": -1}"#, "top_k: invalid value"),
        ("PUT t", r#"{"ttl": 60}"#, "ttl: expected a time"),
        ("PUT t", r#"{"memory": 1000000, "width": 5}"#, "in one way: memory; width and depth"),
        ("PUT t", r#"{"kind": "lcms"}"#, "kind lcms needs model and sample"),
        ("PUT t", "memory=1MiB", "must be a JSON object"),
        ("PUT t", "[]", "must be a JSON object"),
        ("PUT a%20b", "", "spelt a%20b"),
        ("PUT %FF", "", "not UTF-8"),
        ("PATCH s", "{}", "durability, ttl or no_ttl"),
        ("POST s/reset", r#"{"keys": ["a"]}"#, "unknown field `keys`"),
        ("DELETE s?key=a", "", "unknown field `key`"),
        ("POST s/insert", r#"{"key": ["a"]}"#, "unknown field `key`"),
        ("POST s/insert", r#"{"keys": "a"}"#, "keys: invalid type: string \"a\", expected a list"),
        (
            "POST s/insert",
            r#"{"keys": ["a", 7]}"#,
            "keys[1]: invalid type: integer `7`, expected a key in quotes",
        ),
        ("POST s/insert", r#"{"keys": ["a"], "keys": ["b"]}"#, "duplicate field `keys`"),
        ("POST s/insert", r#"{"keys": ["a"], "keys_base64": []}"#, "either keys or keys_base64"),
        ("POST s/insert", r#"{"keys_base64": ["a b"]}"#, "keys_base64[0]: expected a key in base64"),
        ("POST s/insert", r#"{"keys": ["a", "b"], "weights": [1]}"#, "2 keys and 1 weights"),
        ("POST s/insert", r#"{"keys": ["a"], "weights": [1.5]}"#, "weights[0]"),
        ("POST s/insert", r#"{"keys": ["a"], "weights": [9007199254740993.0]}"#, "weights[0]"),
        ("POST s/insert", r#"{"keys": ["a"], "weights": [9223372036854775808]}"#, "within 64 bits"),
        (
            "POST s/insert",
            r#"{"keys": ["a"], "times": ["2026-01-31 12:00"]}"#,
            "times[0]: expected a time with its zone",
        ),
        ("POST s/insert", r#"{"keys": ["a"]}{"keys": ["b"]}"#, "trailing characters"),
        ("POST s/insert", r#"{"keys": ["a""#, "EOF"),
        ("POST s/insert?sequence=1", r#"{"keys": ["a"]}"#, "Idempotency-Key"),
        ("POST s/insert", &long_key, "65536 bytes"),
        ("POST s/insert", &many_keys, "more than 100000"),
        ("POST s/insert", &many_weights, "more than 100000"),
        ("POST s/query?key=a", r#"{"keys": ["a"]}"#, "unknown field `key`"),
        ("POST s/merge", r#"{"sources": ["s"], "weights": [1, 2]}"#, "weights needs one weight"),
        ("POST s/import?merge&replace", "", "not both"),
        ("GET s/query", "", "?key=a"),
        ("GET s/query?keys=a", "", "unknown field `keys`"),
        ("GET s/query?key=%FF", "", "key_base64"),
        ("GET s/top?n=5", "", "unknown field `n`"),
        ("GET s/top?k=0", "", "k: invalid value"),
        ("GET s/top?k=1&k=2", "", "k: "),
        ("GET s/top?interval=1s", "", "only for watch"),
        ("GET s/top?span=1m", "", "window"),
        ("GET s/metrics?above=x", "", "above: expected a whole count"),
        ("GET /v1/sketches?page_token=x", "", "page_token"),
    ] {
        http.send(line, body).await.refused(400, phrase);
    }
    let negative = http.send("POST s/insert", r#"{"keys": ["a", "b"], "weights": [1, -1]}"#).await;
    assert_eq!(negative.refused(400, "INVALID_ARGUMENT")["entry"], 1);
    let echoed = http.send("PUT t", format!(r#"{{"\u001b{}": 1}}"#, "é".repeat(100_000))).await;
    assert!(echoed.status == 400 && echoed.body.len() < 4_000 && !echoed.body.contains(&0x1b));
    http.get("/v1/sketch").await.refused(404, "/v1/openapi.json");
    let wrong_method = http.get("s/insert").await;
    wrong_method.refused(405, "Allow");
    assert_eq!(wrong_method.headers["allow"], "POST");
    assert_eq!(http.get("/v1/sketches").await.ok(), before);
}

#[tokio::test]
async fn a_body_is_read_as_its_type_says_or_the_refusal_says_what_to_add() {
    let (_server, mut http) = start(&[]).await;
    let (insert, curls) = ("POST s/insert", ("content-type", "application/x-www-form-urlencoded"));
    http.send_with(insert, &[curls], "\u{feff} {\"keys\": [\"a\"]}").await.ok();
    http.send_with(insert, &[("content-type", "Text/Plain; charset=UTF-8")], "\u{feff}a\r\n\r\n b\ra\n{}")
        .await
        .ok();
    http.send_with(insert, &[TEXT, GZIP], [gzip("a\n"), gzip("a\n")].concat()).await.ok();

    http.send_with(insert, &[curls], "ab").await.refused(415, "Content-Type: text/plain");
    http.send_with(insert, &[TEXT], r#"{"keys": ["a"]}"#).await.refused(415, "application/json");
    http.send_with(insert, &[("content-type", "text/csv")], "a,b").await.refused(415, "text/plain");
    http.send_with(insert, &[TEXT], gzip("a")).await.refused(415, "Content-Encoding: gzip");
    http.send_with(insert, &[TEXT, ("content-encoding", "br")], "a").await.refused(415, "only gzip");
    http.send_with(insert, &[TEXT], b"a\ncaf\xe9").await.refused(400, "line 2 is not UTF-8");
    http.send_with(insert, &[TEXT], b"a\0\n\0b\0\n\0").await.refused(400, "UTF-16");
    for packed in
        [b"a\n".into(), gzip("a\n")[..12].into(), [gzip("a\n"), b"more".into()].concat(), Vec::new()]
    {
        http.send_with(insert, &[TEXT, GZIP], packed).await.refused(400, "valid gzip");
    }
    let top = http.get("s/top").await.ok();
    assert_eq!(
        [column(&top, "keys", "key"), column(&top, "keys", "estimate")],
        [json!(["a", " b", "{}"]), json!([5, 1, 1])]
    );
}

/// Sends all of the request before it reads, as most clients do. Returns all that the server says.
async fn exchange(server: &Server, head: &str, body: &[u8]) -> String {
    let (mut socket, mut reply) = (TcpStream::connect(&server.address).await.unwrap(), String::new());
    let head = format!(
        "POST /v1/sketches/s/insert HTTP/1.1\r\nhost: localhost\r\ncontent-type: text/plain\r\n{head}\r\n\r\n"
    );
    socket.write_all(&[head.as_bytes(), body].concat()).await.unwrap();
    socket.read_to_string(&mut reply).await.unwrap();
    reply
}

#[tokio::test]
async fn bodies_are_limited_before_and_after_inflating_and_all_room_is_given_back() {
    let (server, mut http) = start(&["--max-memory", "64MiB", "--stall-timeout", "2s"]).await;
    let largest = format!("{}\n", "x".repeat(1023)).repeat(4096);
    let reply = http.send_with("POST s/insert?estimates", &[TEXT, GZIP], gzip(&largest)).await.ok();
    assert_eq!(reply["keys"][4095]["estimate"], 4096);
    http.send_with("POST s/insert", &[TEXT, GZIP], gzip(largest.repeat(4)))
        .await
        .refused(413, "limit is 4194304");
    http.send("POST s/merge", " ".repeat(200_000)).await.refused(413, "limit is 131072");

    let chunked = format!("400000\r\n{largest}\r\n1\r\nx\r\n0\r\n\r\n");
    let long_header = format!("cookie: {}", "x".repeat(20_000));
    for (head, body, status) in [
        ("content-length: 8388608", largest.repeat(2), 413),
        ("content-length: 999999999999999", String::new(), 413),
        ("transfer-encoding: chunked\r\nconnection: close", chunked, 413),
        ("content-length: 100000", "a\nb\n".into(), 408),
        (&long_header, String::new(), 431),
    ] {
        let reply = exchange(&server, head, body.as_bytes()).await;
        assert!(reply.starts_with(&format!("HTTP/1.1 {status}")), "{reply}");
    }
    assert_eq!(http.get("s").await.ok()["total_weight"], 4096);
    wait_until("all room is given back", || {
        let is_empty = |pool| server.metric(&format!("pool_used_bytes{{pool=\"{pool}\"}}")) == Some(0);
        ["requests", "unread", "queued", "replies"].into_iter().all(is_empty)
    });
}

#[tokio::test(flavor = "multi_thread")]
async fn unread_replies_are_charged_as_the_json_that_they_are() {
    let (server, mut http) = start(&["--max-memory", "64MiB", "--stall-timeout", "1h"]).await;
    http.send("PUT big", r#"{"memory": "4MiB", "top_k": 2000, "key_bytes": 520}"#).await.ok();
    let keys = (0..2000).map(|number| format!("{number}{}", "\u{1}".repeat(500)));
    server.client().await.insert("big", &Batch::from_keys(keys).unwrap()).await.unwrap();
    let len = http.get("big/top").await.body.len() as u64;
    assert!(len > 6_000_000);

    let mut unread = Vec::new();
    for _ in 0..8 {
        let mut http = Http::connect_by_http2(&server.address).await;
        unread.push(tokio::spawn(async move { http.begin("GET big/top", &[], "").await }));
    }
    let used = || server.metric("pool_used_bytes{pool=\"replies\"}").unwrap_or(0);
    wait_until("one reply is held", || used() == len);
    assert_eq!(http.get("s/query?key=a").await.ok()["keys"][0]["estimate"], 0);
    assert!(unread.iter().filter(|reply| reply.is_finished()).count() <= 1);
    for reply in unread {
        reply.abort();
    }
    wait_until("its room is given back", || used() == 0);
}
