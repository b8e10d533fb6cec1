//! What gRPC clients and proxies do beside sending requests: compressing, cancelling, and ending quiet streams.

use std::io::Write;
use std::time::Duration;

use flate2::Compression;
use flate2::write::GzEncoder;
use futures_util::future::join_all;
use prost::Message;
use rustix::process::{Signal, WaitOptions, kill_process, waitpid};
use tokio::sync::mpsc;
use tokio_stream::wrappers::UnboundedReceiverStream;
use tonic::Code;
use tonic::codec::CompressionEncoding;

use super::raw::{Connection, prefix};
use super::*;

async fn with_sketch() -> (Server, Client) {
    let server = Server::start();
    let client = server.client().await;
    client.create("a", Settings::default()).await.unwrap();
    (server, client)
}

fn gzipped(plain: &[u8]) -> Vec<u8> {
    let mut encoder = GzEncoder::new(Vec::new(), Compression::fast());
    encoder.write_all(plain).unwrap();
    encoder.finish().unwrap()
}

#[tokio::test]
async fn a_client_that_compresses_is_served_in_single_calls_streams_and_health_checks() {
    let (server, client) = with_sketch().await;
    let mut stub = stub(&server).await.send_compressed(CompressionEncoding::Gzip);
    let [short, long] = [1, 90_000].map(|keys| insert_request("a", &vec!["some key"; keys], &[]));
    stub.insert(long.clone()).await.unwrap();
    let inserts = [short, long].map(|insert| pb::StreamInsertRequest { insert: Some(insert) });
    let mut replies = stub.stream_insert(tokio_stream::iter(inserts)).await.unwrap().into_inner();
    while replies.message().await.unwrap().is_some() {}
    assert_eq!(estimates(&client, "a", ["some key"]).await, [180_001]);

    let health = tonic_health::pb::health_client::HealthClient::new(channel(&server).await);
    let checked = health
        .send_compressed(CompressionEncoding::Gzip)
        .check(tonic_health::pb::HealthCheckRequest::default())
        .await;
    assert_eq!(
        checked.unwrap().into_inner().status(),
        tonic_health::pb::health_check_response::ServingStatus::Serving
    );
}

#[tokio::test]
async fn limits_hold_for_the_inflated_size_whatever_a_message_claims() {
    let (server, client) = with_sketch().await;
    let (connection, key) = (Connection::to(&server).await, "k".repeat(60_000));
    let bomb = gzipped(&insert_request("a", &[key.as_str(); 70], &[]).encode_to_vec());
    let understated = [&bomb[..bomb.len() - 4], &100u32.to_le_bytes()].concat();
    let good = gzipped(&insert_request("a", &["k"], &[]).encode_to_vec());
    let cases = [
        ("Insert", "gzip", bomb, Code::ResourceExhausted, "the limit is 4194304"),
        ("GetSketch", "gzip", gzipped(&[0; 200_000]), Code::ResourceExhausted, "the limit is 131072"),
        ("Insert", "gzip", understated, Code::Internal, "not valid gzip"),
        ("Insert", "gzip", good.repeat(2), Code::Internal, "not valid gzip"),
        ("Insert", "gzip", vec![1], Code::Internal, "not valid gzip"),
        ("Insert", "identity", good.clone(), Code::Internal, "grpc-encoding"),
        ("Insert", "snappy", good.clone(), Code::Unimplemented, "gzip"),
        ("Insert", "gzip", good, Code::Ok, ""),
    ];
    for (method, encoding, message, expected, phrase) in cases {
        let bytes = [prefix(true, message.len()), message].concat();
        let (code, reason) =
            connection.begin(method, &[("grpc-encoding", encoding)], bytes).await.finish().await;
        assert!(code == expected && reason.contains(phrase), "{code}: {reason}");
    }
    assert_eq!(client.describe("a").await.unwrap().total_weight, 1);
}

#[tokio::test]
async fn a_single_call_counts_only_if_it_has_exactly_one_whole_message_however_that_is_cut() {
    let (server, client) = with_sketch().await;
    let (connection, message) =
        (Connection::to(&server).await, insert_request("a", &["k"], &[]).encode_to_vec());
    let framed = [prefix(false, message.len()), message].concat();
    for bytes in (0..framed.len()).map(|len| framed[..len].to_vec()).chain([framed.repeat(2)]) {
        assert_eq!(connection.begin("Insert", &[], bytes).await.finish().await.0, Code::Internal);
    }
    for (start, end) in (0..framed.len()).map(|len| framed.split_at(len)) {
        let mut call = connection.begin("Insert", &[], start.to_vec()).await;
        call.body.send_data(end.to_vec().into(), false).unwrap();
        assert_eq!(call.finish().await.0, Code::Ok);
    }
    assert_eq!(connection.begin("Nothing", &[], framed.clone()).await.finish().await.0, Code::Unimplemented);
    assert_eq!(estimates(&client, "a", ["k"]).await, [framed.len() as i64]);
}

#[tokio::test]
async fn hundreds_of_expired_calls_leave_their_connection_and_its_streams_alive() {
    let (server, _) = with_sketch().await;
    let mut stub = stub(&server).await;
    let (requests, receiver) = mpsc::unbounded_channel();
    let mut replies = stub.stream_insert(UnboundedReceiverStream::new(receiver)).await.unwrap().into_inner();

    kill_process(server.pid(), Signal::STOP).unwrap();
    waitpid(Some(server.pid()), WaitOptions::UNTRACED).unwrap();
    let expire = async |_| {
        let mut request = tonic::Request::new(pb::GetSketchRequest { name: resource("a"), period: None });
        request.set_timeout(Duration::from_millis(300));
        assert!(stub.clone().get_sketch(request).await.is_err());
    };
    for _ in 0..3 {
        join_all((0..400).map(expire)).await;
    }
    kill_process(server.pid(), Signal::CONT).unwrap();

    requests.send(pb::StreamInsertRequest { insert: Some(insert_request("a", &["k"], &[])) }).unwrap();
    assert!(replies.message().await.unwrap().is_some());
}

#[tokio::test]
async fn a_quiet_watch_gets_heartbeats_if_it_asks_for_them() {
    let (server, client) = with_sketch().await;
    let watch = async |heartbeat: Duration| {
        let top = Some(pb::TopKRequest { name: resource("a"), ..Default::default() });
        let [interval, heartbeat] =
            [Duration::from_millis(50), heartbeat].map(|period| period.try_into().ok());
        stub(&server).await.watch_top_k(pb::WatchTopKRequest { top, interval, heartbeat }).await
    };
    assert_eq!(watch(Duration::from_millis(49)).await.unwrap_err().code(), Code::InvalidArgument);
    let mut replies = watch(Duration::from_millis(50)).await.unwrap().into_inner();
    let mut next = async || replies.message().await.unwrap().unwrap().top.map(|top| top.total_weight);
    while next().await != Some(0) {}
    assert_eq!([next().await, next().await], [None, None]);
    client.insert("a", &weighted([("k", 3)])).await.unwrap();
    while next().await != Some(3) {}
}
