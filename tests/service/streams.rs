//! Queries and inserts that are sent ahead of their replies, and the load generator that sends them.

use oftener::sketch::Period;
use serde_json::Value;
use tokio::sync::mpsc;
use tokio_stream::wrappers::ReceiverStream;
use tonic::Code;

use super::stream::{exact, split, zipf};
use super::*;

fn question(name: String, keys: &[&str]) -> pb::StreamQueryRequest {
    let batch = insert_request("", keys, &[]).batch;
    pb::StreamQueryRequest { query: Some(pb::QueryRequest { name, batch, period: None }) }
}

#[tokio::test(flavor = "multi_thread")]
async fn a_stream_of_queries_answers_as_single_calls_do_in_order_and_through_a_restart() {
    let (mut server, client, kinds) = with_every_kind(Settings::default().memory(32 << 10)).await;
    let keys = zipf(1, 20_000, 5_000, 1.0);
    // Short and empty ones, and one that is too long for the network's thread.
    let questions =
        [split(&exact([&keys]), 300), vec![Batch::new(), keys.clone(), weighted([("", 1)])]].concat();
    for kind in kinds {
        client.insert(kind, &keys).await.unwrap();
        let mut stream = client.query_stream(kind, Period::default()).unwrap();
        questions.iter().for_each(|batch| stream.send(batch.clone()));
        for (index, batch) in questions.iter().enumerate() {
            assert_eq!(
                stream.receive().await.unwrap(),
                Some(client.query(kind, batch).await.unwrap()),
                "{kind}"
            );
            if (kind, index) == ("cms", 0) {
                tokio::task::block_in_place(|| server.restart());
            }
        }
        assert_eq!(stream.receive().await.unwrap(), None);
    }
    let mut stream = client.query_stream("absent", Period::default()).unwrap();
    stream.send(Batch::new());
    for _ in 0..2 {
        assert_eq!(stream.receive().await.unwrap_err().code(), Code::NotFound);
    }
}

#[tokio::test]
async fn a_stream_of_queries_gives_every_answer_before_its_first_refusal() {
    let (server, client, _) = with_every_kind(Settings::default()).await;
    client.insert("cms", &weighted([("a", 1 << 40), ("b", 3)])).await.unwrap();
    let questions =
        [(resource("cms"), "a"), (String::new(), "b"), (resource("compact"), "a"), (String::new(), "a")];
    let questions = tokio_stream::iter(questions.map(|(name, key)| question(name, &[key])));
    let mut replies = stub(&server).await.stream_query(questions).await.unwrap().into_inner();
    for count in [1 << 40, 3] {
        let found = replies.message().await.unwrap().unwrap().query.unwrap().estimates.unwrap();
        assert_eq!((found.estimate, found.upper), (vec![count], vec![count]));
    }
    assert!(replies.message().await.unwrap_err().message().contains("one sketch"));
}

#[tokio::test]
async fn a_caller_that_stops_reading_its_answers_is_cut_off() {
    let server = Server::start_with(&["--stall-timeout", "1s"]);
    server.client().await.create("a", Settings::default()).await.unwrap();
    let (requests, receiver) = mpsc::channel(1);
    let _unread = stub(&server).await.stream_query(ReceiverStream::new(receiver)).await.unwrap();
    let mut sent = 0;
    while requests.send(question(resource("a"), &["key"; 20_000])).await.is_ok() {
        sent += 1;
        assert!(sent < 400, "the server should have stopped reading");
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn long_and_short_writes_between_each_other_survive_a_kill() {
    let mut server = Server::start();
    let client = server.client().await;
    // Around the lengths from which the log is written past the page cache, with and without fsync.
    let lengths = [1, 6_000, 2, 9_000, 9_001, 3, 40_000, 1];
    let batches = lengths.map(|len| zipf(len as u64, len, 300, 1.0));
    for durability in ["sync", "async"] {
        server.ok(&format!("create {durability} --durability {durability}"), "");
    }
    for round in 1..=2 {
        for (name, batch) in batches.iter().flat_map(|batch| [("sync", batch), ("async", batch)]) {
            let mut stream = client.insert_stream(name).unwrap();
            stream.send(batch.clone()).await.unwrap();
            stream.add("last", 1).await.unwrap();
            stream.wait_for(u64::MAX).await.unwrap();
            assert_eq!(stream.acknowledged(), batch.len() as u64 + 1);
        }
        tokio::task::block_in_place(|| server.restart());
        let counts = exact(&batches);
        for name in ["sync", "async"] {
            let found = client.query(name, &counts).await.unwrap();
            assert!(
                found.iter().map(|found| found.estimate).eq(counts.iter().map(|(_, count)| round * count))
            );
        }
    }
}

#[test]
fn the_load_generator_offers_the_rate_that_it_is_given_and_leaves_nothing_behind() {
    let server = Server::start();
    let bench = |flags: &str| -> Vec<Value> {
        let printed = server
            .ok(&format!("bench - --json --duration 200ms --batch 10 --clients 3 {flags}"), "a\nb\nc\n");
        printed.lines().map(|line| serde_json::from_str(line).unwrap()).collect()
    };
    for work in ["stream-insert", "stream-query", "insert", "query"] {
        let [paced] = &bench(&format!("--work {work} --rate 1000"))[..] else { panic!("expected one run") };
        assert_eq!(paced["requests"].as_u64().unwrap() + paced["unsent_requests"].as_u64().unwrap(), 20);
        let latencies =
            ["p50", "p90", "p99", "p99.9", "max"].map(|name| paced["latency_ms"][name].as_f64().unwrap());
        assert!(latencies[0] > 0.0 && latencies.is_sorted() && paced["work"] == work, "{paced}");
    }
    let [full, half] = &bench("--kind wcss --in-flight 2")[..] else { panic!("expected two runs") };
    assert!(
        full["keys_per_second"]
            .as_u64()
            .unwrap()
            .abs_diff(2 * half["offered_keys_per_second"].as_u64().unwrap())
            <= 2
    );
    assert_eq!(server.ok("list", ""), "");

    server.fails("bench -", "", &["no keys"]);
    server.fails("bench - --batch 100000", "x".repeat(100), &["room for about", "--batch"]);
    server.fails("bench - --batch 30000 --clients 2", "x".repeat(100), &["1 GiB of keys in flight"]);
    server.fails("bench --kind lcms", "", &["needs a model"]);
    server.fails("bench --batch 1 --rate 2000000", "", &["a million requests"]);
}
