//! Request ids that come back with something else, and writes whose replies are lost.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};
use std::time::Duration;

use oftener::client::{Code, Durability, Error, ImportMode, NewSketch, Quota, Quotas, Role, Update};
use oftener::sketch::Sketch;
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::{TcpListener, TcpStream};
use tokio::sync::{Notify, mpsc};
use tokio_stream::wrappers::UnboundedReceiverStream;

use super::server::export;
use super::*;

#[track_caller]
fn assert_reused<T: std::fmt::Debug>(outcome: Result<T, Error>) {
    assert_eq!(outcome.unwrap_err().reason(), Some("REQUEST_ID_REUSED"));
}

fn holding(key: &str) -> Sketch {
    let mut sketch = Sketch::new(&Settings::default().memory(8 << 10).top_k(0)).unwrap();
    sketch.insert(&weighted([(key, 5)])).unwrap();
    sketch
}

#[tokio::test(flavor = "multi_thread")]
async fn an_id_that_comes_back_with_a_different_change_is_refused_also_after_a_restart() {
    let mut server = Server::start();
    let (admin, settings) = (server.client().await, Settings::default().memory(64 << 10));
    let with = |change: fn(&mut NewSketch)| {
        let mut new = NewSketch::from(settings);
        change(&mut new);
        new
    };
    let others = [
        settings.memory(32 << 10).into(),
        settings.kind(Kind::Cms).into(),
        settings.seed(1).into(),
        settings.top_k(5).into(),
        settings.window(Duration::from_secs(60)).into(),
        with(|new| new.durability = Durability::Async),
        with(|new| new.ttl = Some(Duration::from_secs(3600))),
    ];
    let ttl = |seconds: Option<u64>| {
        let mut update = Update::default();
        update.ttl = Some(seconds.map(Duration::from_secs));
        update
    };
    let learned = oracle::equip(&admin, Kind::Lcms, settings).await;
    let mut other_sample = learned.clone();
    other_sample.sample = Some(oracle::sample_of([&stream::zipf(7, 5_000, 500, 1.0)]));
    let client = admin.with_request_id("id");
    for _ in 0..2 {
        client.create("created", settings).await.unwrap();
        for other in &others {
            assert_reused(client.create("created", NewSketch::clone(other)).await);
        }
        client.create("learned", learned.clone()).await.unwrap();
        assert_reused(client.create("learned", other_sample.clone()).await);

        client.import_sketch("imported", &holding("a"), ImportMode::Merge).await.unwrap();
        assert_reused(client.import_sketch("imported", &holding("b"), ImportMode::Merge).await);
        assert_reused(client.import_sketch("imported", &holding("a"), ImportMode::Replace).await);
        assert_eq!(estimates(&client, "imported", ["a", "b"]).await, [5, 0]);

        let updating = admin.with_request_id("update");
        updating.update("created", ttl(Some(7200))).await.unwrap();
        assert_reused(updating.update("created", ttl(Some(3600))).await);
        assert_reused(updating.update("created", ttl(None)).await);

        client.create_tenant("team", Quotas::default()).await.unwrap();
        assert_reused(client.create_tenant("team", Quotas::default().with(Quota::Sketches, 1)).await);
        tokio::task::block_in_place(|| server.restart());
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn a_different_batch_is_refused_under_the_latest_number_and_not_compared_under_an_earlier_one() {
    let mut server = Server::start();
    server.ok("create s", "");
    let send = async |server: &Server, sequence, key| {
        let request =
            pb::InsertRequest { request_id: "run".into(), sequence, ..insert_request("s", &[key], &[]) };
        let reply = stub(server).await.insert(request).await;
        reply.map(|reply| reply.get_ref().repeated).map_err(|status| status.code())
    };
    assert_eq!([send(&server, 1, "a").await, send(&server, 2, "b").await], [Ok(false); 2]);
    for is_clean in [false, true, false] {
        let outcomes =
            [send(&server, 2, "b").await, send(&server, 2, "c").await, send(&server, 1, "c").await];
        assert_eq!(outcomes, [Ok(true), Err(Code::InvalidArgument), Ok(true)]);
        assert!(!is_clean || tokio::task::block_in_place(|| server.stop()).success());
        server.restart();
    }
    assert_eq!(estimates(&server.client().await, "s", ["a", "b", "c"]).await, [1, 1, 0]);
}

/// A way to the server on which replies can be lost.
struct Relay {
    address: String,
    is_deaf: Arc<AtomicBool>,
    cut: Arc<Notify>,
}

impl Relay {
    async fn to(server: &Server) -> Self {
        let (listener, target) = (TcpListener::bind("127.0.0.1:0").await.unwrap(), server.address.clone());
        let address = listener.local_addr().unwrap().to_string();
        let relay = Self { address, is_deaf: Arc::default(), cut: Arc::default() };
        let (is_deaf, cut) = (relay.is_deaf.clone(), relay.cut.clone());
        tokio::spawn(async move {
            while let Ok((mut near, _)) = listener.accept().await {
                let mut far = TcpStream::connect(&target).await.unwrap();
                let ((mut asked, mut answered), (mut replies, mut requests)) = (near.split(), far.split());
                let replying = async {
                    let mut buffer = vec![0; 64 << 10];
                    while let Ok(len @ 1..) = replies.read(&mut buffer).await {
                        if !is_deaf.load(SeqCst) {
                            let _ = answered.write_all(&buffer[..len]).await;
                        }
                    }
                    std::future::pending::<()>().await
                };
                let asking = async {
                    let _ = tokio::io::copy(&mut asked, &mut requests).await;
                    std::future::pending::<()>().await
                };
                tokio::select! { _ = async { tokio::join!(asking, replying) } => {}, () = cut.notified() => {} }
            }
        });
        relay
    }

    /// Makes a write whose reply is lost. Once `direct` sees this total weight in `s`, `meanwhile` runs, and then the
    /// connection breaks, so that the write is retried.
    async fn lose_reply<T>(
        &self,
        write: impl Future<Output = T>,
        (direct, total_weight): (&Client, i64),
        meanwhile: impl Future<Output = ()>,
    ) -> T {
        self.is_deaf.store(true, SeqCst);
        let interfering = async {
            while direct.describe("s").await.unwrap().total_weight < total_weight {}
            meanwhile.await;
            self.is_deaf.store(false, SeqCst);
            self.cut.notify_one();
        };
        tokio::join!(write, interfering).0
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn a_refusal_after_a_lost_reply_leaves_the_write_in_doubt() {
    let server = Server::start();
    let (admin, relay, batch) = (server.client().await, Relay::to(&server).await, weighted([("a", 5)]));
    admin.import_sketch("s", &holding("a"), ImportMode::Create).await.unwrap();
    let connected = Client::connect(&relay.address).await.unwrap();
    for (way, total_weight) in ["call", "stream", "import"].into_iter().zip([10, 15, 20]) {
        let token = admin.create_token("default", Role::Write, "").await.unwrap();
        let client = connected.clone().with_token(&token.secret).unwrap();
        client.describe("s").await.unwrap();
        let write = async {
            let mut stream = client.insert_stream("s").unwrap();
            match way {
                "call" => client.insert("s", &batch).await.map(drop),
                "stream" => stream.send(batch.clone()).await.and(stream.flush().await),
                _ => client.import_sketch("s", &holding("a"), ImportMode::Merge).await.map(drop),
            }
        };
        let revoking = async { admin.revoke_token("default", &token.info.id).await.unwrap() };
        let error = relay.lose_reply(write, (&admin, total_weight), revoking).await.unwrap_err();
        assert!(error.code() == Code::Unauthenticated && error.is_in_doubt(), "{way}: {error}");
        assert!(!client.insert("s", &batch).await.unwrap_err().is_in_doubt());
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn a_retry_learns_that_it_was_counted_though_the_tenant_is_over_its_rate() {
    let server = Server::start();
    let (admin, relay) = (server.client().await, Relay::to(&server).await);
    let (client, batch) =
        (Client::connect(&relay.address).await.unwrap(), Batch::from_keys(["a"; 1_000]).unwrap());
    client.create("s", Settings::default()).await.unwrap();
    admin.update_tenant("default", &[(Quota::KeysPerSecond, Some(1))]).await.unwrap();
    assert!(relay.lose_reply(client.insert("s", &batch), (&admin, 1_000), async {}).await.unwrap().repeated);
    assert_eq!(client.insert("s", &batch).await.unwrap_err().reason(), Some("QUOTA_EXCEEDED"));

    // Estimates are a query, which the rate still holds back.
    admin.update_tenant("default", &[(Quota::KeysPerSecond, Some(2))]).await.unwrap();
    let error =
        relay.lose_reply(client.insert_and_query("s", &batch), (&admin, 2_000), async {}).await.unwrap_err();
    assert!(error.reason() == Some("QUOTA_EXCEEDED") && error.is_in_doubt(), "{error}");
}

#[tokio::test(flavor = "multi_thread")]
async fn a_batch_in_doubt_is_not_sent_under_a_new_id_to_a_server_that_has_forgotten_the_old() {
    let mut server = Server::start();
    let (admin, relay, batch) = (server.client().await, Relay::to(&server).await, weighted([("a", 1)]));
    let client = Client::connect(&relay.address).await.unwrap();
    client.create("s", Settings::default()).await.unwrap();
    client.insert("s", &batch).await.unwrap();
    let forgetting = async {
        let counts = export(&admin, "s").await;
        server.kill();
        std::fs::remove_dir_all(server.data_dir()).unwrap();
        server.restart();
        server.ok("import s -", counts);
    };
    let outcome = relay.lose_reply(client.insert("s", &batch), (&admin, 2), forgetting).await;
    assert_eq!(estimates(&admin, "s", ["a"]).await, [2]);
    assert!(outcome.is_err_and(|error| error.code() == Code::Aborted && error.is_in_doubt()));
}

#[tokio::test(flavor = "multi_thread")]
async fn a_stream_whose_token_is_revoked_has_acknowledged_all_that_it_counted() {
    let server = Server::start();
    let (admin, batch) = (server.client().await, Batch::from_keys(["a"; 100]).unwrap());
    for name in (0..5).map(|round| format!("s{round}")) {
        admin.create(&name, Settings::default()).await.unwrap();
        let token = admin.create_token("default", Role::Write, "").await.unwrap();
        let mut stream =
            server.client().await.with_token(&token.secret).unwrap().insert_stream(&name).unwrap();
        let writing = async {
            loop {
                if let Err(error) = stream.send(batch.clone()).await {
                    break error;
                }
            }
        };
        let revoking = async {
            while admin.describe(&name).await.unwrap().total_weight == 0 {}
            admin.revoke_token("default", &token.info.id).await.unwrap();
        };
        let (error, ()) = tokio::join!(writing, revoking);
        assert!(error.code() == Code::Unauthenticated && !error.is_in_doubt(), "{error}");
        // It is queued behind whatever the stream has left.
        admin.insert(&name, &Batch::new()).await.unwrap();
        assert_eq!(admin.describe(&name).await.unwrap().total_weight as u64, stream.acknowledged());
    }
}

#[tokio::test]
async fn a_stream_goes_on_after_repeats_that_ask_a_deleted_sketch_for_estimates() {
    let server = Server::start();
    let (client, mut stub) = (server.client().await, stub(&server).await);
    let insert = pb::InsertRequest {
        request_id: "once".into(),
        return_estimates: true,
        ..insert_request("s", &vec!["a"; 60_000], &[])
    };
    client.create("s", Settings::default()).await.unwrap();
    stub.insert(insert.clone()).await.unwrap();
    client.delete("s").await.unwrap();

    let (requests, receiver) = mpsc::unbounded_channel();
    let mut replies = stub.stream_insert(UnboundedReceiverStream::new(receiver)).await.unwrap().into_inner();
    for _ in 0..4 {
        requests.send(pb::StreamInsertRequest { insert: Some(insert.clone()) }).unwrap();
        let reply = replies.message().await.unwrap().expect("the stream has stopped reading");
        assert!(reply.insert.unwrap().repeated);
    }
}

/// By plain HTTP/2, since a gRPC library would end the call by its own timer.
#[tokio::test]
async fn a_deadline_that_passes_is_reported_as_such() {
    let server = Server::start();
    let (mut sender, connection) =
        h2::client::handshake(TcpStream::connect(&server.address).await.unwrap()).await.unwrap();
    tokio::spawn(connection);
    let mut calls = Vec::new();
    for method in ["Insert", "ImportSketch"] {
        for timeout in ["0n", "1u", "1000m", "1S"] {
            let request =
                http::Request::post(format!("http://{}/oftener.v1.SketchService/{method}", server.address))
                    .header("content-type", "application/grpc")
                    .header("grpc-timeout", timeout);
            sender = sender.ready().await.unwrap();
            // No message follows, so the call cannot end in any other way.
            calls.push(sender.send_request(request.body(()).unwrap(), false).unwrap());
        }
    }
    for (reply, _unsent) in calls {
        let status = tonic::Status::from_header_map(reply.await.unwrap().headers()).unwrap();
        assert_eq!(status.code(), Code::DeadlineExceeded, "{status}");
    }
}
