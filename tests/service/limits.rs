//! Callers that cancel, stall or flood leave nothing half done and hold no memory.

use std::time::Duration;

use futures_util::future::join_all;
use oftener::client::Code;
use oftener::sketch::Sketch;
use rustix::process::{Signal, WaitOptions, kill_process, waitpid};
use tokio::sync::mpsc;
use tokio_stream::wrappers::UnboundedReceiverStream;

use super::stream::zipf;
use super::*;

const BUDGET: u64 = 40 << 20;

fn whole_budget() -> Settings {
    Settings::default().memory(BUDGET)
}

/// The gauge lags, so it only shows that the memory has been taken. Taking all of it shows that it is free.
async fn until_memory_is_free(server: &Server, is_free: bool) {
    let client = server.client().await;
    for _ in 0..6_000 {
        let is_so = match is_free {
            true => {
                client.create("probe", whole_budget()).await.is_ok() && client.delete("probe").await.is_ok()
            }
            false => server.http("/metrics").contains(&format!("\noftener_memory_used_bytes {BUDGET}\n")),
        };
        if is_so {
            return;
        }
        tokio::time::sleep(Duration::from_millis(10)).await;
    }
    panic!("the memory should be {}", if is_free { "free" } else { "held" });
}

#[tokio::test]
async fn an_import_that_is_cancelled_or_stalls_makes_nothing_and_frees_its_memory() {
    let start = Sketch::new(&whole_budget()).unwrap().to_bytes()[..100_000].to_vec();
    for (stall_timeout, is_cancelled) in [("1h", true), ("1s", false)] {
        let server = Server::start_with(&["--max-memory", "40MiB", "--stall-timeout", stall_timeout]);
        let (client, mut stub) = (server.client().await, stub(&server).await);
        let (pieces, receiver) = mpsc::unbounded_channel();
        pieces
            .send(pb::ImportSketchRequest {
                name: resource("half"),
                data: start.clone(),
                ..Default::default()
            })
            .unwrap();
        let import =
            tokio::spawn(async move { stub.import_sketch(UnboundedReceiverStream::new(receiver)).await });
        if is_cancelled {
            until_memory_is_free(&server, false).await;
            import.abort();
            drop(pieces);
        } else {
            assert_eq!(import.await.unwrap().unwrap_err().code(), Code::DeadlineExceeded);
        }
        until_memory_is_free(&server, true).await;
        assert_eq!(client.list().await.unwrap().sketches, []);
    }
}

#[tokio::test]
async fn an_export_that_is_dropped_or_not_read_lets_go_of_its_sketch() {
    for (stall_timeout, is_dropped) in [("1h", true), ("1s", false)] {
        let server = Server::start_with(&["--max-memory", "40MiB", "--stall-timeout", stall_timeout]);
        let (client, mut stub) = (server.client().await, stub(&server).await);
        client.create("large", whole_budget()).await.unwrap();
        let mut pieces = stub
            .export_sketch(pb::ExportSketchRequest { name: resource("large") })
            .await
            .unwrap()
            .into_inner();
        client.delete("large").await.unwrap();
        if is_dropped {
            until_memory_is_free(&server, false).await;
            drop(pieces);
            until_memory_is_free(&server, true).await;
        } else {
            until_memory_is_free(&server, true).await;
            while let Ok(piece) = pieces.message().await {
                assert!(piece.is_some(), "an export that was given up must not end cleanly");
            }
        }
    }
}

#[tokio::test]
async fn inserts_that_time_out_count_whole_or_not_at_all_and_once_when_retried() {
    let (server, client, kinds) = with_every_kind(Settings::default()).await;
    let stub = stub(&server).await;
    let requests = || kinds.iter().flat_map(|&kind| (0..4).map(move |id| (kind, id)));
    let send = async |(kind, id): (&str, u32), timeout| {
        let mut request = tonic::Request::new(pb::InsertRequest {
            request_id: id.to_string(),
            ..insert_request(kind, &["a"; 1000], &[])
        });
        request.set_timeout(timeout);
        stub.clone().insert(request).await.is_ok()
    };
    // The server finds each request just ahead of the notice that its caller has gone.
    kill_process(server.pid(), Signal::STOP).unwrap();
    waitpid(Some(server.pid()), WaitOptions::UNTRACED).unwrap();
    let in_time = join_all(requests().map(|request| send(request, Duration::from_secs(1)))).await;
    kill_process(server.pid(), Signal::CONT).unwrap();
    assert!(!in_time.contains(&true));
    for kind in &kinds {
        assert_eq!(estimates(&client, kind, ["a"]).await[0] % 1000, 0);
    }
    assert!(
        !join_all(requests().map(|request| send(request, Duration::from_secs(120)))).await.contains(&false)
    );
    for kind in &kinds {
        assert_eq!(estimates(&client, kind, ["a"]).await, [4_000]);
    }
}

#[tokio::test]
async fn a_caller_that_stops_reading_its_acknowledgements_is_cut_off() {
    let server = Server::start_with(&["--stall-timeout", "1s"]);
    let client = server.client().await;
    client.create("a", Settings::default()).await.unwrap();
    let batch = zipf(1, 50_000, 1_000, 1.0);
    let keys: Vec<&str> = batch.iter().map(|(key, _)| str::from_utf8(key).unwrap()).collect();
    let request = pb::StreamInsertRequest {
        insert: Some(pb::InsertRequest { return_estimates: true, ..insert_request("a", &keys, &[]) }),
    };

    let (requests, receiver) = mpsc::channel(1);
    let _unread = stub(&server)
        .await
        .stream_insert(tokio_stream::wrappers::ReceiverStream::new(receiver))
        .await
        .unwrap();
    let mut sent = 0;
    while requests.send(request.clone()).await.is_ok() {
        sent += 1;
        assert!(sent < 200, "the server should have stopped reading");
    }
    assert_eq!(client.describe("a").await.unwrap().total_weight % 50_000, 0);
}
