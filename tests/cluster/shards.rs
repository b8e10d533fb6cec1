//! What must work across shards.

use std::io::Write;

use futures_util::future::join_all;
use oftener::client::{Quota, Quotas};
use oftener::sketch::{Kind, Period, Settings};

use super::nats::Nats;
use super::oracle::{MODEL, Twin, create};
use super::server::export;
use super::stream::{exact, split, zipf};
use super::*;

#[allow(dead_code, clippy::all)]
mod pb {
    include!(concat!(env!("OUT_DIR"), "/plain/oftener.v1.rs"));
}

async fn stub(server: &Server) -> pb::sketch_service_client::SketchServiceClient<tonic::transport::Channel> {
    pb::sketch_service_client::SketchServiceClient::connect(format!("http://{}", server.address))
        .await
        .unwrap()
}

async fn places(client: &Client) -> Vec<(String, u32)> {
    client.list().await.unwrap().sketches.into_iter().map(|info| (info.name, info.shard.unwrap())).collect()
}

#[tokio::test(flavor = "multi_thread")]
async fn sketches_are_spread_and_stay_where_they_are_when_a_shard_is_added_or_lost() {
    let nats = Nats::start();
    let mut servers = nats.members([0, 1], &["--max-memory", "64MiB"]);
    let [first, second] = clients(&servers).await;
    // With the characters that a key of the metadata store cannot hold as they are.
    for index in 0..10 {
        second.create(&format!("a.b:{index}"), Settings::default()).await.unwrap();
    }
    let before = places(&first).await;
    assert_eq!([0, 1].map(|shard| before.iter().filter(|place| place.1 == shard).count()), [5, 5]);
    for server in &servers {
        let half = format!("oftener_memory_used_bytes {}\n", 5 << 20);
        eventually("it holds half", async || server.http("/metrics").contains(&half)).await;
    }

    let [added] = nats.members([7], &["--max-memory", "64MiB"]);
    let third = added.client().await;
    assert_eq!(third.create("b", Settings::default()).await.unwrap().shard, Some(7));
    assert_eq!(places(&third).await, [before.clone(), vec![("b".into(), 7)]].concat());
    assert!(
        first
            .create("c", on(2))
            .await
            .unwrap_err()
            .to_string()
            .contains("no server was started with --shard 2")
    );

    for page_size in [1, 3, 11] {
        let (mut names, mut page_token, mut stub) = (Vec::new(), String::new(), stub(&added).await);
        while names.is_empty() || !page_token.is_empty() {
            let request = pb::ListSketchesRequest {
                parent: "tenants/default".into(),
                page_size,
                page_token,
                prefix: String::new(),
                contains: String::new(),
            };
            let page = stub.list_sketches(request).await.unwrap().into_inner();
            assert_eq!(page.sketches.len(), (11 - names.len()).min(page_size as usize));
            names.extend(page.sketches.into_iter().map(|sketch| sketch.name));
            page_token = page.next_page_token;
        }
        assert!(names.len() == 11 && names.is_sorted_by(|left, right| left < right), "{names:?}");
    }

    servers[1].kill();
    let lost = &before.iter().find(|place| place.1 == 1).unwrap().0;
    assert_eq!(reason(count(&impatient(&first), lost, "k").await), "SHARD_UNAVAILABLE");
    assert_eq!(reason(impatient(&first).backup(Vec::new()).await), "SHARD_UNAVAILABLE");
    let listing = first.list().await.unwrap();
    assert_eq!([listing.sketches.len(), listing.unreachable.len(), listing.damaged.len()], [6, 5, 0]);
    assert!(listing.unreachable.contains(lost));
    servers[1].restart();
    assert_eq!(count(&first, lost, "k").await.unwrap(), 0);
}

/// The pattern of docs/cluster.md for a stream that is too much for one shard.
#[tokio::test(flavor = "multi_thread")]
async fn a_hot_stream_is_counted_in_a_part_on_each_shard_and_merged() {
    let nats = Nats::start();
    let servers = nats.members([0, 1, 2], &[]);
    let clients = clients(&servers).await;
    let (whole, parts) = (zipf(3, 90_000, 5_000, 1.1), ["hot-0", "hot-1", "hot-2"]);
    let thirds = split(&whole, 30_000);
    let mut twin = None;
    for (shard, client) in clients.iter().enumerate() {
        twin = Some(Twin::of(&clients[0].create(parts[shard], on(shard as u32)).await.unwrap()));
        let mut stream = client.insert_stream(parts[shard]).unwrap();
        for batch in split(&thirds[shard], 1_000) {
            stream.send(batch).await.unwrap();
        }
        stream.flush().await.unwrap();
    }
    let mut twin = twin.unwrap();
    twin.insert(&whole);
    let (sources, truth) = (parts.map(|part| (part, 1)), exact([&whole]));
    let merging = clients[1].with_request_id("merge");
    for _ in 0..2 {
        assert_eq!(merging.merge("hot", &sources).await.unwrap().total_weight, 90_000);
    }
    assert_eq!(clients[2].query("hot", &truth).await.unwrap(), twin.0.query(&truth));
    let top = clients[0].top("hot", 10).await.unwrap().keys;
    assert_eq!(super::stream::recall(&truth, 10, top.iter().map(|listed| &listed.key[..])), 10);

    let expected = twin.0.inner_product(&twin.0).unwrap();
    clients[0]
        .create("copy", on((clients[0].describe("hot").await.unwrap().shard.unwrap() + 1) % 3))
        .await
        .unwrap();
    clients[0].merge("copy", &[("hot", 1)]).await.unwrap();
    assert_eq!(clients[2].inner_product("hot", "copy").await.unwrap(), expected);

    create(&clients[0], "unlike", Kind::Compact, on(2)).await;
    assert_eq!(reason(clients[1].merge("hot-0", &[("hot-1", 1), ("unlike", 1)]).await), "SKETCHES_DIFFER");
    assert_eq!(reason(clients[1].merge("hot-0", &[("hot-1", 1), ("missing", 1)]).await), "SKETCH_NOT_FOUND");
    assert_eq!(clients[1].describe("hot-0").await.unwrap().total_weight, 30_000);
}

#[tokio::test(flavor = "multi_thread")]
async fn quotas_models_and_tenants_hold_across_shards() {
    let nats = Nats::start();
    let servers = nats.members([0, 1], &[]);
    let admins = clients(&servers).await;
    admins[0].create_tenant("t.u", Quotas::default().with(Quota::Sketches, 5)).await.unwrap();
    let clients = admins.clone().map(|admin| admin.with_tenant("t.u").unwrap());
    let creations = (0..12).map(async |index: usize| {
        clients[index % 2].create(&format!("s{index}"), on(index as u32 % 2)).await
    });
    let refusals: Vec<_> = join_all(creations).await.into_iter().filter(Result::is_err).map(reason).collect();
    assert_eq!(refusals, ["QUOTA_EXCEEDED"; 7]);
    for admin in &admins {
        let usage = admin.describe_tenant("t.u").await.unwrap().usage;
        assert_eq!([usage.sketches, usage.memory_bytes], [5, 5 << 16]);
    }
    for (name, _) in places(&clients[0]).await {
        clients[1].delete(&name).await.unwrap();
    }

    let learned = create(&clients[0], "learned", Kind::Lcms, on(1)).await;
    assert_eq!(reason(clients[0].delete_model(MODEL).await), "MODEL_IN_USE");
    let used = admins[0].describe_tenant("t.u").await.unwrap().usage.memory_bytes;
    assert!(
        used > learned.spec.memory_bytes()
            && used == admins[1].describe_tenant("t.u").await.unwrap().usage.memory_bytes
    );
    admins[1].update_tenant("t.u", &[(Quota::Memory, Some(used + (100 << 10)))]).await.unwrap();
    clients[0].create("near", on(0)).await.unwrap();
    assert_eq!(reason(clients[0].create("far", on(1)).await), "QUOTA_EXCEEDED");

    // Servers learn of each other's streams and keys a moment later.
    admins[0]
        .update_tenant("t.u", &[(Quota::Streams, Some(1)), (Quota::KeysPerSecond, Some(10))])
        .await
        .unwrap();
    let mut stream = clients[1].query_stream("learned", Period::default()).unwrap();
    stream.send(weighted("k", 1));
    stream.receive().await.unwrap();
    eventually("the stream is known", async || {
        admins[0].describe_tenant("t.u").await.unwrap().usage.streams == 1
    })
    .await;
    assert_eq!(reason(impatient(&clients[0]).export("near", Vec::new()).await), "QUOTA_EXCEEDED");
    clients[1].insert("learned", &zipf(4, 50_000, 100, 1.0)).await.unwrap();
    eventually("the keys are known", async || {
        tokio::time::sleep(Duration::from_millis(200)).await;
        count(&impatient(&clients[0]), "near", "k")
            .await
            .is_err_and(|error| error.to_string().contains("keys_per_second"))
    })
    .await;

    clients[0].delete("learned").await.unwrap();
    clients[0].delete_model(MODEL).await.unwrap();
    assert!(clients[1].list_models().await.unwrap().is_empty());
    assert_eq!(reason(admins[1].delete_tenant("t.u").await), "TENANT_IN_USE");
    clients[1].delete("near").await.unwrap();
    admins[1].delete_tenant("t.u").await.unwrap();
    assert_eq!(reason(clients[0].create("late", on(0)).await), "TENANT_NOT_FOUND");
    assert_eq!(nats.stream("OBJ_oftener-files")["state"]["messages"], 0);
}

#[tokio::test(flavor = "multi_thread")]
async fn the_reservation_of_a_server_that_died_before_it_made_its_sketch_is_given_up() {
    let nats = Nats::start_with(1, "", "");
    let servers = nats.members([0, 1], &[]);
    let [client, _] = clients(&servers).await;
    // In format 1: 100 bytes on shard 1, without a model.
    let reservation = [&[1, 0, 9][..], b"default/s", &[1, 1, 100, 0]].concat();
    let key = "$KV.oftener-catalogue.tenants.default.sketches.s";
    nats.jetstream().await.publish(key, reservation.into()).await.unwrap().await.unwrap();
    let used = async || client.describe_tenant("default").await.unwrap().usage.memory_bytes;
    assert_eq!(used().await, 100);
    eventually("it is given up", async || used().await == 0).await;
    assert_eq!(client.create("s", on(0)).await.unwrap().shard, Some(0));
}

#[tokio::test(flavor = "multi_thread")]
async fn a_stream_to_another_shard_opens_before_its_first_message_and_ends_with_the_refusal() {
    let nats = Nats::start_with(1, "", "");
    let servers = nats.members([0, 1], &[]);
    servers[0].client().await.create("s", on(1)).await.unwrap();
    let (sender, messages) = tokio::sync::mpsc::channel(3);
    let opening =
        stub(&servers[0]).await.stream_insert(tokio_stream::wrappers::ReceiverStream::new(messages)).await;
    for weight in [2, i64::MAX, 3] {
        let batch = pb::KeyBatch { keys: vec!["k".into()], weights: vec![weight], ..Default::default() };
        let insert = pb::InsertRequest {
            name: "tenants/default/sketches/s".into(),
            batch: Some(batch),
            ..Default::default()
        };
        sender.try_send(pb::StreamInsertRequest { insert: Some(insert) }).unwrap();
    }
    let mut replies = opening.unwrap().into_inner();
    assert!(replies.message().await.unwrap().is_some());
    assert_eq!(replies.message().await.unwrap_err().code(), tonic::Code::OutOfRange);
    assert_eq!(count(&servers[0].client().await, "s", "k").await.unwrap(), 2);
}

#[tokio::test(flavor = "multi_thread")]
async fn an_import_that_is_refused_on_its_way_to_another_shard_changes_nothing_there() {
    let nats = Nats::start_with(1, "", "");
    let servers = nats.members([0, 1], &[]);
    let client = servers[0].client().await;
    client.create("s", on(1)).await.unwrap();
    client.insert("s", &weighted("key", 1)).await.unwrap();
    let whole = pb::ImportSketchRequest {
        name: "tenants/default/sketches/s".into(),
        mode: pb::import_sketch_request::Mode::Merge.into(),
        data: export(&client, "s").await,
        ..Default::default()
    };
    // The export is complete before the message that is too large.
    let too_large = pb::ImportSketchRequest { data: vec![0; 5 << 20], ..Default::default() };
    let refused = stub(&servers[0]).await.import_sketch(tokio_stream::iter([whole.clone(), too_large])).await;
    assert_eq!(refused.unwrap_err().code(), tonic::Code::ResourceExhausted);
    stub(&servers[0]).await.import_sketch(tokio_stream::iter([whole])).await.unwrap();
    assert_eq!(count(&client, "s", "key").await.unwrap(), 2);
}

#[tokio::test(flavor = "multi_thread")]
async fn a_single_servers_backup_restores_into_a_cluster_and_back() {
    let (nats, single) = (Nats::start(), Server::start());
    let (client, _) = single.tenant("t", Quotas::default().with(Quota::Sketches, 20)).await;
    let batch = zipf(5, 5_000, 2_000, 1.0);
    for &kind in Kind::ALL {
        create(
            &client,
            kind.name(),
            kind,
            Settings::default().memory(if kind == Kind::Cms { 3 << 20 } else { 64 << 10 }),
        )
        .await;
        client.with_request_id("first").insert(kind.name(), &batch).await.unwrap();
    }
    let backup = single.run("admin backup -", "").stdout;
    let restore = format!("admin restore - --nats {} --shards 2", nats.urls());
    single.fails(&restore, &backup[..backup.len() - 100_000], &["cut short"]);
    eventually("nothing is left of it", async || nats.streams(0).is_empty()).await;
    assert_eq!(single.ok(&restore, &backup), "restored 9 sketches and 1 models, of which 0 are damaged\n");
    single.fails(&restore, &backup, &["exists already", "--cluster"]);

    let servers = nats.members([0, 1], &[]);
    let mut back = Server::stopped(&[]);
    back.ok("admin restore -", servers[1].run("admin backup -", "").stdout);
    back.restart();
    let admin = single.client().await;
    for server in [&servers[0], &servers[1], &back] {
        let other = server.client().await.with_tenant("t").unwrap();
        assert_eq!(other.describe_tenant("t").await.unwrap(), admin.describe_tenant("t").await.unwrap());
        assert_eq!(other.list_tokens("t").await.unwrap(), admin.list_tokens("t").await.unwrap());
        assert_eq!(other.list_models().await.unwrap(), client.list_models().await.unwrap());
        for name in Kind::ALL.iter().map(|kind| kind.name()) {
            assert!(other.with_request_id("first").insert(name, &batch).await.unwrap().repeated);
            assert!(export(&other, name).await == export(&client, name).await, "{name}");
        }
    }
    let spread = places(&servers[0].client().await.with_tenant("t").unwrap()).await;
    assert!([0, 1].iter().all(|shard| spread.iter().any(|place| place.1 == *shard)));
}

#[tokio::test(flavor = "multi_thread")]
async fn a_restore_waits_while_nats_elects_a_leader() {
    let (mut nats, single) = (Nats::start(), Server::start());
    let client = single.client().await;
    create(&client, "s", Kind::Cms, Settings::default().memory(3 << 20)).await;
    client.insert("s", &zipf(5, 5_000, 2_000, 1.0)).await.unwrap();
    let backup = single.run("admin backup -", "").stdout;

    let mut restore = single.command(["admin", "restore", "-", "--nats", &nats.urls()]).spawn().unwrap();
    let mut input = restore.stdin.take().unwrap();
    let (start, rest) = backup.split_at(16);
    input.write_all(start).unwrap();
    let has_begun = async || nats.stream("KV_oftener-catalogue")["state"]["messages"].as_u64() > Some(0);
    eventually("the restore waits for more input", has_begun).await;
    let leader = nats.leader("oftener-log-0");
    nats.kill(leader);
    // The restore may have been connected to that server, and needs a moment to find another.
    tokio::time::sleep(Duration::from_secs(1)).await;
    // If the restore stops reading, its own error says why.
    let _ = input.write_all(rest);
    drop(input);
    let output = restore.wait_with_output().unwrap();
    assert!(output.status.success(), "{}", String::from_utf8_lossy(&output.stderr));

    nats.restart(leader);
    nats.wait_until_whole();
    let [server] = nats.members([0], &[]);
    assert!(export(&server.client().await, "s").await == export(&client, "s").await);
}

#[tokio::test(flavor = "multi_thread")]
async fn a_restore_can_leave_the_tokens_out() {
    let (nats, single) = (Nats::start_with(1, "", ""), Server::start());
    single.tenant("t", Quotas::default()).await;
    let restore = format!("admin restore - --nats {} --nats-replicas 1 --without-tokens", nats.urls());
    single.ok(&restore, single.run("admin backup -", "").stdout);
    let [server] = nats.members([0], &[]);
    assert_eq!(single.client().await.list_tokens("t").await.unwrap().len(), 1);
    assert_eq!(server.client().await.list_tokens("t").await.unwrap(), []);
}
