//! The server with a sidecar that is killed, frozen or wrong.

use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use std::sync::{Arc, Mutex};
use std::time::Duration;

use oftener::client::Code;
use tonic::{Request, Response, Status};

use super::oracle::Sidecar;
use super::pb::oracle_service_server::{OracleService, OracleServiceServer};
use super::server::export;
use super::stream::{exact, zipf};
use super::*;

async fn impatient(server: &Server) -> Client {
    server.client().await.with_patience(Duration::ZERO)
}

#[tokio::test(flavor = "multi_thread")]
async fn without_the_sidecar_inserts_fail_whole_queries_degrade_and_recovery_goes_on() {
    let stream = zipf(1, 30_000, 5_000, 1.0);
    let counts = exact([&stream]);
    for mut sidecar in [Sidecar::on_tcp(None), Sidecar::on_socket(None)] {
        let mut server = Server::start_with(&["--oracle", &sidecar.address]);
        let client = impatient(&server).await;
        let mut twin = Twin::of(
            &create(&client, "s", Kind::OptLcms, Settings::default().memory(6 << 10).top_k(5)).await,
        );
        client.create("plain", Settings::default()).await.unwrap();
        client.with_request_id("first").insert("s", &stream).await.unwrap();
        twin.insert(&stream);
        sidecar.kill();

        // Scores that are in the cache still serve.
        client.insert("s", &counts).await.unwrap();
        twin.insert(&counts);
        let error = client.insert("s", &weighted([("key-1", 1), ("new", 1)])).await.unwrap_err();
        assert_eq!(
            (error.code(), error.reason(), error.is_in_doubt()),
            (Code::Unavailable, Some("ORACLE_UNAVAILABLE"), false)
        );
        let found = client.query("s", &weighted([("key-1", 1), ("new", 1)])).await.unwrap();
        assert_eq!([found[0].degraded, found[1].degraded], [false, true]);
        client.insert("plain", &stream).await.unwrap();

        server.restart();
        let client = impatient(&server).await;
        assert!(export(&client, "s").await == twin.0.to_bytes());
        assert_eq!(client.top("s", 5).await.unwrap(), twin.0.top(5).unwrap());
        assert!(client.with_request_id("first").insert("s", &stream).await.unwrap().repeated);
        for (found, (_, count)) in client.query("s", &counts).await.unwrap().into_iter().zip(counts.iter()) {
            assert!(found.degraded && found.lower <= Some(2 * count) && found.upper >= Some(2 * count));
        }
        let asked = server.run("query s key-1 --json", "");
        assert!(String::from_utf8(asked.stdout).unwrap().contains(r#""degraded":true"#));
        assert!(String::from_utf8(asked.stderr).unwrap().contains("degraded"));

        // It comes back knowing no model.
        sidecar.restart();
        let client = server.client().await;
        client.insert("s", &stream).await.unwrap();
        twin.insert(&stream);
        assert_eq!(
            client.query("s", &counts).await.unwrap(),
            twin.0.query_scored(&counts, &twin.scores(&counts))
        );
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn a_stream_counts_each_key_once_while_the_sidecar_keeps_dying() {
    let mut sidecar = Sidecar::on_socket(None);
    let server = Server::start_with(&["--oracle", &sidecar.address, "--oracle-cache", "4KiB"]);
    let client = server.client().await;
    let mut twin = Twin::of(&create(&client, "s", Kind::Lcms, Settings::default().memory(20_000)).await);
    let mut stream = client.insert_stream("s").unwrap();
    for seed in 0..120 {
        let batch = zipf(seed, 1_500, 50_000, 0.8);
        twin.insert(&batch);
        stream.send(batch).await.unwrap();
        if seed % 20 == 10 {
            tokio::task::block_in_place(|| sidecar.restart());
        }
    }
    stream.flush().await.unwrap();
    assert!(export(&client, "s").await == twin.0.to_bytes());
}

#[tokio::test(flavor = "multi_thread")]
async fn a_frozen_sidecar_costs_a_deadline_and_nothing_else() {
    let sidecar = Sidecar::on_tcp(None);
    let server = Server::start_with(&["--oracle", &sidecar.address, "--oracle-timeout", "2s"]);
    let (client, new) = (impatient(&server).await, weighted([("new", 1)]));
    create(&client, "s", Kind::Lcms, Settings::default()).await;
    sidecar.freeze();
    let meanwhile = async {
        client.create("plain", Settings::default()).await.unwrap();
        client.insert("plain", &new).await.unwrap();
        client.reset("s").await.unwrap();
        assert_eq!(client.push_model("other", oracle::model()).await.unwrap_err().code(), Code::Unavailable);
    };
    let (refused, ()) = tokio::join!(client.insert("s", &new), meanwhile);
    let error = refused.unwrap_err();
    assert!(error.code() == Code::Unavailable && error.to_string().contains("within 2s"), "{error}");
    assert!(client.query("s", &new).await.unwrap()[0].degraded);

    // Queries alone must be enough to find that it is back.
    sidecar.thaw();
    let mut tries = 0..2_000;
    while client.query("s", &new).await.unwrap()[0].degraded {
        assert!(tries.next().is_some());
        tokio::time::sleep(Duration::from_millis(10)).await;
    }
    assert_eq!(estimates(&client, "s", ["new"]).await, [0]);
}

type Fault = fn(&mut Vec<f32>);

/// Scores a key by its length, and then does what the test says to the scores.
#[derive(Clone)]
struct Mock {
    spoil: Arc<Mutex<Fault>>,
    calls: Arc<AtomicUsize>,
    keys: Arc<AtomicUsize>,
}

#[tonic::async_trait]
impl OracleService for Mock {
    async fn load_model(
        &self,
        _: Request<pb::LoadModelRequest>,
    ) -> Result<Response<pb::LoadModelResponse>, Status> {
        Ok(Response::new(Default::default()))
    }

    async fn score(&self, request: Request<pb::ScoreRequest>) -> Result<Response<pb::ScoreResponse>, Status> {
        let mut scores: Vec<_> =
            request.into_inner().batch.unwrap().packed_lengths.into_iter().map(|len| len as f32).collect();
        self.calls.fetch_add(1, Relaxed);
        self.keys.fetch_add(scores.len(), Relaxed);
        self.spoil.lock().unwrap()(&mut scores);
        tokio::time::sleep(Duration::from_millis(20)).await;
        Ok(Response::new(pb::ScoreResponse { scores }))
    }
}

async fn with_mock() -> (Mock, Server, Client) {
    let mock = Mock { spoil: Arc::new(Mutex::new(|_| {})), calls: Arc::default(), keys: Arc::default() };
    let listener = tokio::net::TcpListener::bind("127.0.0.1:0").await.unwrap();
    let server = Server::start_with(&["--oracle", &listener.local_addr().unwrap().to_string()]);
    let service = tonic::transport::Server::builder().add_service(OracleServiceServer::new(mock.clone()));
    tokio::spawn(
        service.serve_with_incoming(
            tonic::transport::server::TcpIncoming::from(listener).with_nodelay(Some(true)),
        ),
    );
    let client = impatient(&server).await;
    create(&client, "s", Kind::OptLcms, Settings::default()).await;
    (mock, server, client)
}

#[tokio::test(flavor = "multi_thread")]
async fn a_sidecar_that_gives_other_scores_than_before_is_not_believed() {
    let (mock, _server, client) = with_mock().await;
    let faults: [(Fault, Code); 4] = [
        (|scores| scores.iter_mut().for_each(|score| *score += 0.5), Code::Unavailable),
        (|scores| scores.fill_with(|| 100.0 + rand::random::<f32>()), Code::Unavailable),
        (|scores| scores.truncate(1), Code::Unavailable),
        (|scores| scores[1] = f32::NAN, Code::FailedPrecondition),
    ];
    for (fault, code) in faults {
        *mock.spoil.lock().unwrap() = fault;
        assert_eq!(client.insert("s", &weighted([("new", 1)])).await.unwrap_err().code(), code);
        assert!(client.query("s", &weighted([("new", 1)])).await.unwrap()[0].degraded);
    }
    *mock.spoil.lock().unwrap() = |scores| scores.iter_mut().for_each(|score| *score = score.next_up());
    assert_eq!(client.insert_and_query("s", &weighted([("new", 1)])).await.unwrap().estimates[0].estimate, 1);
}

#[tokio::test(flavor = "multi_thread")]
async fn the_sidecar_is_asked_once_for_each_key_and_for_many_callers_at_a_time() {
    let (mock, _server, client) = with_mock().await;
    let asked = || [&mock.calls, &mock.keys].map(|count| count.swap(0, Relaxed));
    asked();
    let repeats = Batch::from_keys((0..50_000).map(|number| format!("/{}", number % 2_000))).unwrap();
    client.insert("s", &repeats).await.unwrap();
    client.query("s", &repeats).await.unwrap();
    // Each call also carries a canary.
    assert_eq!(asked(), [2, 2_002]);

    let singles: Vec<_> = (0..200).map(|number| weighted([(&format!("single-{number}"), 1)])).collect();
    futures_util::future::try_join_all(singles.iter().map(|single| client.insert("s", single)))
        .await
        .unwrap();
    let [calls, keys] = asked();
    assert!(calls < 100 && keys == 200 + calls, "{calls} calls for {keys} keys");
}

#[tokio::test]
async fn the_sidecar_refuses_bad_calls_and_goes_on() {
    let sidecar = Sidecar::on_tcp(None);
    let mut stub =
        pb::oracle_service_client::OracleServiceClient::connect(format!("http://{}", sidecar.address))
            .await
            .unwrap();
    let load = |data: &[u8]| pb::LoadModelRequest { tenant: String::new(), data: data.into() };
    assert_eq!(stub.load_model(load(b"no model")).await.unwrap_err().code(), Code::InvalidArgument);
    let digest = stub.load_model(load(oracle::model())).await.unwrap().into_inner().digest;
    for (digest, keys, outcome) in [
        (vec![0; 31], 1, Err(Code::InvalidArgument)),
        (vec![0; 32], 1, Err(Code::NotFound)),
        (digest.clone(), 1_026, Err(Code::InvalidArgument)),
        (digest.clone(), 0, Ok(0)),
        (digest, 1_025, Ok(1_025)),
    ] {
        let batch = Some(pb::KeyBatch { keys: vec![b"a".into(); keys], ..Default::default() });
        let scored = stub.score(pb::ScoreRequest { digest, batch }).await;
        assert_eq!(scored.map(|reply| reply.get_ref().scores.len()).map_err(|status| status.code()), outcome);
    }
}
