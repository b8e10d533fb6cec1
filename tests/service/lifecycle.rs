//! Starting, being found, and stopping.

use std::time::Duration;

use oftener::client::Code;
use tonic_health::pb::health_check_response::ServingStatus;
use tonic_health::pb::{HealthCheckRequest, health_client::HealthClient};
use tonic_reflection::pb::v1::server_reflection_client::ServerReflectionClient;
use tonic_reflection::pb::v1::{
    ServerReflectionRequest, server_reflection_request, server_reflection_response,
};

use super::server::{files, wait_until};
use super::*;

#[tokio::test]
async fn health_reflection_and_probes_answer() {
    let server = Server::start();
    let check = HealthCheckRequest { service: "oftener.v1.SketchService".into() };
    assert_eq!(
        HealthClient::new(channel(&server).await).check(check).await.unwrap().get_ref().status(),
        ServingStatus::Serving
    );

    let message_request = Some(server_reflection_request::MessageRequest::ListServices(String::new()));
    let requests = tokio_stream::once(ServerReflectionRequest { host: String::new(), message_request });
    let mut replies =
        ServerReflectionClient::new(channel(&server).await).server_reflection_info(requests).await.unwrap();
    let reply = replies.get_mut().message().await.unwrap().unwrap().message_response;
    let Some(server_reflection_response::MessageResponse::ListServicesResponse(list)) = reply else {
        panic!("{reply:?}")
    };
    assert!(list.service.iter().any(|service| service.name == "oftener.v1.SketchService"));

    for probe in ["livez", "readyz"] {
        let reply = server.http(&format!("/{probe}"));
        assert!(reply.starts_with("HTTP/1.0 200"), "{reply}");
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn sigterm_drains_despite_open_streams_and_leaves_snapshots_in_place_of_the_log() {
    let (mut server, client, _) = with_every_kind(Settings::default()).await;
    let _silent = std::net::TcpStream::connect(&server.address).unwrap();
    let mut health = HealthClient::new(channel(&server).await)
        .watch(HealthCheckRequest::default())
        .await
        .unwrap()
        .into_inner();
    let mut stream = client.insert_stream("compact").unwrap();
    for _ in 0..20 {
        stream.send(weighted([("a", 1)])).await.unwrap();
    }

    assert!(tokio::task::block_in_place(|| server.stop()).success(), "{}", server.log());
    assert_eq!(health.message().await.unwrap().unwrap().status(), ServingStatus::Serving);
    assert_eq!(health.message().await.unwrap().unwrap().status(), ServingStatus::NotServing);
    assert_eq!(files(&server.data_dir().join("log")).iter().map(|(_, size)| size).sum::<u64>(), 0);

    server.restart();
    stream.flush().await.unwrap();
    assert_eq!(estimates(&client, "compact", ["a"]).await, [20]);
    assert!(!server.log().contains("WARN"), "{}", server.log());
}

#[test]
fn a_directory_in_use_or_of_a_newer_format_is_refused() {
    let mut server = Server::start();
    assert_eq!(
        std::fs::read_to_string(server.data_dir().join("FORMAT")).unwrap(),
        "oftener data directory, format 2\n"
    );
    let second = "serve --listen 127.0.0.1:0 --admin-listen 127.0.0.1:0";
    for line in [second, "admin check", "admin salvage"] {
        server.fails(line, "", &["in use by another oftener process"]);
    }
    server.fails(
        &format!("serve --data-dir other --listen {}", server.address),
        "",
        &["cannot listen on", "--listen"],
    );

    server.kill();
    std::fs::write(server.data_dir().join("FORMAT"), "oftener data directory, format 99\n").unwrap();
    let before = files(&server.data_dir());
    for line in [second, "admin check", "admin salvage"] {
        server.fails(line, "", &["format 99", "newer oftener"]);
    }
    assert_eq!(files(&server.data_dir()), before);
}

#[tokio::test]
async fn a_sketch_expires_though_the_server_restarts_and_its_memory_is_freed() {
    let mut server = Server::start_with(&["--max-memory", "1MiB"]);
    server.ok("create brief --ttl 3s", "");
    server.restart();
    wait_until("the memory is free", || server.run("create next", "").status.success());
    let client = server.client().await.with_patience(Duration::ZERO);
    assert_eq!(client.describe("brief").await.unwrap_err().code(), Code::NotFound);
}
