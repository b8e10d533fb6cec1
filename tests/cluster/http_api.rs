//! The HTTP API, used through any server of a cluster.

use serde_json::{Value, json};

use super::nats::Nats;
use super::web::{Events, Http};

#[tokio::test(flavor = "multi_thread")]
async fn every_route_reaches_its_shard_and_a_prefix_is_listed_across_shards() {
    let nats = Nats::start_with(1, "", "");
    let mut servers = nats.members([0, 1], &[]);
    let mut http = Http::connect(&servers[0].address).await;
    for (name, shard) in [("a", 1), ("p-1", 1), ("p-2", 0), ("p-3", 1), ("q", 1)] {
        let created =
            http.send(&format!("PUT {name}"), json!({ "kind": "cms", "shard": shard }).to_string()).await;
        assert_eq!(created.ok()["shard"], shard);
    }
    let mut events =
        Events::watch(Http::connect(&servers[0].address).await, "a/top?watch&interval=50ms").await;
    assert_eq!(events.next_list().await["total_weight"], 0);
    for repeated in [false, true] {
        let body = r#"{"keys": ["x"], "weights": [3]}"#;
        let reply =
            http.send_with("POST a/insert?estimates", &[("idempotency-key", "once")], body).await.ok();
        assert!(reply["repeated"] == repeated && reply["keys"][0]["estimate"] == 3, "{reply}");
    }
    assert_eq!(events.next_list().await, http.get("a/top").await.ok());
    assert!(http.get("a/metrics").await.text().contains(r#"key="x"} 3"#));
    let exported = http.get("a/export").await.body;
    http.send("POST q/import?merge", exported).await.ok();
    http.send("POST p-2/merge", r#"{"sources": ["a", "q"]}"#).await.ok();
    assert_eq!(http.get("p-2/query?key=x").await.ok()["keys"][0]["estimate"], 6);
    assert_eq!(http.get("q/inner-product?other=p-2").await.ok()["estimate"], 18.0);
    assert_eq!(http.send("PATCH q", r#"{"ttl": "1h"}"#).await.ok()["total_weight"], 3);
    assert_eq!(http.send("POST q/reset", "").await.ok()["total_weight"], 0);

    let names = |page: &Value| {
        Value::from_iter(page["sketches"].as_array().unwrap().iter().map(|row| row["name"].clone()))
    };
    let first = http.get("/v1/sketches?prefix=p-&page_size=2").await.ok();
    let token = first["next_page_token"].as_str().unwrap();
    let second = http.get(&format!("/v1/sketches?prefix=p-&page_token={token}")).await.ok();
    assert_eq!([names(&first), names(&second)], [json!(["p-1", "p-2"]), json!(["p-3"])]);
    assert!(second["next_page_token"].is_null());

    let filtered = "/v1/sketches?contains=-&page_size=2&stats";
    let first = http.get(filtered).await.ok();
    let second =
        http.get(&format!("{filtered}&page_token={}", first["next_page_token"].as_str().unwrap())).await.ok();
    assert_eq!([names(&first), names(&second)], [json!(["p-1", "p-2"]), json!(["p-3"])]);
    assert_eq!(second["position"], json!({ "total": 3, "offset": 2, "previous_page_token": "" }));
    assert_eq!(http.get("/v1/sketches?stats").await.ok()["sketches"][0]["inserted_keys"], 1);
    assert_eq!(http.get("a?stats").await.ok()["inserted_keys"], 1);

    servers[1].kill();
    assert_eq!(http.get(filtered).await.ok()["position"]["total"], 3);
    let lost = http.get("a/query?key=x").await;
    lost.refused(503, "SHARD_UNAVAILABLE");
    assert_eq!(lost.headers["retry-after"], "1");
    assert_eq!(http.get("/v1/sketches?prefix=p-").await.ok()["unreachable"], json!(["p-1", "p-3"]));
}
