//! The RPCs when all goes well, and request ids.

use std::time::Duration;

use oftener::client::{Code, Durability, ImportMode, Update};
use oftener::sketch::Sketch;

use super::server::export;
use super::stream::{split, zipf};
use super::*;

#[tokio::test]
async fn the_server_holds_exactly_what_the_library_would() {
    let (settings, stream) = (Settings::default().memory(20_000), zipf(1, 60_000, 9_000, 1.0));
    let (_server, client, kinds) = with_every_kind(settings).await;
    for kind in kinds {
        let mut local = Twin::of(&client.describe(kind).await.unwrap());
        let mut inserts = client.insert_stream(kind).unwrap();
        for batch in split(&stream, 700) {
            local.insert(&batch);
            inserts.send(batch).await.unwrap();
        }
        inserts.flush().await.unwrap();
        assert_eq!(inserts.acknowledged(), 60_000);
        assert!(export(&client, kind).await == local.0.to_bytes());
        assert_eq!(
            client.query(kind, &stream).await.unwrap(),
            local.0.query_scored(&stream, &local.scores(&stream))
        );
        assert_eq!(client.top(kind, 10).await.unwrap(), local.0.top(10).unwrap());
    }
}

#[tokio::test]
async fn keys_added_one_by_one_are_batched_and_all_counted() {
    let (_server, client, _) = with_every_kind(Settings::default()).await;
    let mut stream = client.insert_stream("compact").unwrap();
    for key in ["a", "b", "c"].iter().cycle().take(300_001) {
        stream.add(key, 2).await.unwrap();
    }
    stream.flush().await.unwrap();
    assert_eq!(estimates(&client, "compact", ["a", "b", "c"]).await, [200_002, 200_000, 200_000]);
}

#[tokio::test]
async fn an_import_creates_replaces_or_merges_across_servers() {
    let ((_ours, ours, kinds), theirs) = (with_every_kind(Settings::default()).await, Server::start());
    let theirs = theirs.client().await;
    theirs.push_model("by-another-name", oracle::model()).await.unwrap();
    for kind in kinds.into_iter().filter(can_merge) {
        ours.insert(kind, &weighted([("a", 5)])).await.unwrap();
        let sketch = Sketch::from_bytes(&export(&ours, kind).await).unwrap();
        for (mode, count) in [(ImportMode::Create, 5), (ImportMode::Merge, 10), (ImportMode::Replace, 5)] {
            theirs.import_sketch(kind, &sketch, mode).await.unwrap();
            assert_eq!(estimates(&theirs, kind, ["a"]).await, [count]);
        }
        assert_eq!(
            theirs.import_sketch(kind, &sketch, ImportMode::Create).await.unwrap_err().code(),
            Code::AlreadyExists
        );
        assert!(export(&theirs, kind).await == sketch.to_bytes());
    }
}

#[tokio::test]
async fn linear_kinds_subtract_and_multiply() {
    let (_server, client, _) = with_every_kind(Settings::default()).await;
    for kind in Kind::ALL.iter().filter(|kind| kind.is_linear()).map(|kind| kind.name()) {
        let (other, difference) = (format!("{kind}-other"), format!("{kind}-difference"));
        client.insert(kind, &weighted([("a", 10), ("b", 3), ("a", -4)])).await.unwrap();
        client.merge(&other, &[(kind, 2)]).await.unwrap();
        client.insert(&other, &weighted([("c", 1)])).await.unwrap();

        assert_eq!(client.merge(&difference, &[(kind, 1), (&other, -1)]).await.unwrap().total_weight, -10);
        assert_eq!(estimates(&client, &difference, ["a", "b", "c"]).await, [-6, -3, -1]);
        for (right, product) in [(other.as_str(), 90.0), (kind, 45.0)] {
            let found = client.inner_product(kind, right).await.map(|found| found.estimate);
            assert_eq!(found.ok(), (kind != "meta").then_some(product));
        }
    }
}

#[tokio::test]
async fn the_cutoff_covers_a_key_that_a_merge_has_negated() {
    let (_server, client, _) = with_every_kind(Settings::default()).await;
    for kind in Kind::ALL.iter().filter(|kind| kind.is_linear()).map(|kind| kind.name()) {
        let negated = format!("{kind}-negated");
        client.insert(kind, &weighted([("a", -5_000)])).await.unwrap();
        client.merge(&negated, &[(kind, -1)]).await.unwrap();
        assert_eq!(estimates(&client, &negated, ["a"]).await, [5_000]);
        assert_eq!(client.top(&negated, 10).await.unwrap().cutoff, 5_000, "{kind}");
    }
}

#[tokio::test]
async fn an_update_changes_only_what_it_names() {
    let (_server, client, _) = with_every_kind(Settings::default()).await;
    let (mut ttl, mut durability) = (Update::default(), Update::default());
    (ttl.ttl, durability.durability) = (Some(Some(Duration::from_secs(3600))), Some(Durability::Async));
    let expires = client.update("cms", ttl).await.unwrap().expire_time.unwrap();
    let info = client.update("cms", durability).await.unwrap();
    assert_eq!((info.expire_time, info.durability), (Some(expires), Durability::Async));
    ttl.ttl = Some(None);
    let info = client.update("cms", ttl).await.unwrap();
    assert_eq!((info.expire_time, info.durability), (None, Durability::Async));
}

#[tokio::test]
async fn listing_goes_by_pages_within_one_tenant() {
    let server = Server::start();
    let (client, mut stub) = (server.client().await, stub(&server).await);
    let tiny = Settings::default().memory(1000);
    for (tenant, sketch) in [
        ("default", "c"),
        ("default", "a"),
        ("default-2", "x"),
        ("default", "gone"),
        ("default", "b"),
        ("default", "d"),
    ] {
        let _ = client.create_tenant(tenant, Default::default()).await;
        client.clone().with_tenant(tenant).unwrap().create(sketch, tiny).await.unwrap();
    }
    client.delete("gone").await.unwrap();

    let (mut pages, mut page_token) = (Vec::new(), String::new());
    while pages.is_empty() || !page_token.is_empty() {
        let request = pb::ListSketchesRequest {
            parent: "tenants/default".into(),
            page_size: 2,
            page_token,
            prefix: String::new(),
            contains: String::new(),
        };
        let page = stub.list_sketches(request).await.unwrap().into_inner();
        pages.push(page.sketches.into_iter().map(|sketch| sketch.name).collect::<Vec<_>>());
        page_token = page.next_page_token;
    }
    assert_eq!(pages, [["a", "b"].map(resource), ["c", "d"].map(resource)]);
}

#[tokio::test(flavor = "multi_thread")]
async fn a_repeated_request_id_changes_nothing_across_restarts_and_deletes() {
    let mut server = Server::start();
    let (client, batch) = (server.client().await, weighted([("a", 1)]));
    let write_all = async |is_repeat| {
        client.with_request_id("1").create("x", Settings::default()).await.unwrap();
        client.with_request_id("2").insert("x", &weighted([("a", 100)])).await.unwrap();
        client.with_request_id("3").delete("x").await.unwrap();
        client.with_request_id("4").create("x", Settings::default()).await.unwrap();
        client.with_request_id("5").reset("x").await.unwrap();
        assert_eq!(client.with_request_id("6").insert("x", &batch).await.unwrap().repeated, is_repeat);
        client.with_request_id("7").merge("y", &[("x", 1)]).await.unwrap();
        assert_eq!([estimates(&client, "x", ["a"]).await, estimates(&client, "y", ["a"]).await], [[1], [1]]);
    };
    write_all(false).await;
    write_all(true).await;
    server.restart();
    write_all(true).await;
    assert!(tokio::task::block_in_place(|| server.stop()).success());
    server.restart();
    write_all(true).await;

    let reused = client.with_request_id("6").insert("x", &weighted([("b", 1)])).await.unwrap_err();
    assert_eq!(reused.reason(), Some("REQUEST_ID_REUSED"));
}

#[tokio::test]
async fn copies_of_one_request_that_are_sent_at_once_count_once() {
    let (_server, client, _) = with_every_kind(Settings::default()).await;
    let (client, batch) = (client.with_request_id("raced"), weighted([("a", 1)]));
    let outcomes =
        futures_util::future::try_join_all((0..50).map(|_| client.insert("cms", &batch))).await.unwrap();
    assert_eq!(outcomes.iter().filter(|outcome| !outcome.repeated).count(), 1);
    assert_eq!(estimates(&client, "cms", ["a"]).await, [1]);
}

#[tokio::test]
async fn numbered_batches_count_once_and_in_order() {
    let (server, client, _) = with_every_kind(Settings::default()).await;
    let (mut stub, mut outcomes) = (stub(&server).await, Vec::new());
    for sequence in [2, 1, 2, 1, 4, 3] {
        let request =
            pb::InsertRequest { request_id: "run".into(), sequence, ..insert_request("cms", &["a"], &[]) };
        outcomes.push(
            stub.insert(request).await.map(|reply| reply.get_ref().repeated).map_err(|status| status.code()),
        );
    }
    assert_eq!(outcomes, [Err(Code::Aborted), Ok(false), Ok(false), Ok(true), Err(Code::Aborted), Ok(false)]);
    assert_eq!(estimates(&client, "cms", ["a"]).await, [3]);
}

#[tokio::test]
async fn a_stream_counts_nothing_after_its_first_refusal() {
    let (server, client, _) = with_every_kind(Settings::default()).await;
    let batches = [("a", 1), ("b", -1), ("c", 1)].map(|(key, weight)| pb::StreamInsertRequest {
        insert: Some(insert_request("compact", &[key], &[weight])),
    });
    let mut replies =
        stub(&server).await.stream_insert(tokio_stream::iter(batches)).await.unwrap().into_inner();
    assert!(replies.message().await.unwrap().is_some());
    assert_eq!(replies.message().await.unwrap_err().code(), Code::InvalidArgument);

    client.insert("compact", &weighted([("d", 1)])).await.unwrap();
    assert_eq!(estimates(&client, "compact", ["a", "b", "c", "d"]).await, [1, 0, 0, 1]);
}

#[tokio::test]
async fn a_client_goes_on_with_a_server_that_has_forgotten_its_ids() {
    let mut server = Server::start();
    let client = server.client().await;
    for _ in 0..2 {
        client.create("a", Settings::default()).await.unwrap();
        client.insert("a", &weighted([("a", 1)])).await.unwrap();
        assert_eq!(estimates(&client, "a", ["a"]).await, [1]);
        server.kill();
        std::fs::remove_dir_all(server.data_dir()).unwrap();
        server.restart();
    }
}

/// Callers spawn these, which compiles only if they are `Send`.
#[tokio::test]
async fn calls_can_run_on_other_tasks() {
    let (_server, client, _) = with_every_kind(Settings::default()).await;
    let task = tokio::spawn(async move {
        let bytes = export(&client, "cms").await;
        client.import("copy", std::io::Cursor::new(bytes), ImportMode::Create).await.unwrap();
        client.backup(tokio::io::sink()).await.unwrap();
        client.merge("copy", &[("cms", 1)]).await.unwrap();
        client.list().await.unwrap().sketches.len()
    });
    assert_eq!(task.await.unwrap(), Kind::ALL.len() + 1);
}
