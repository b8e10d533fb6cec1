//! The servers of one shard.

use std::collections::HashSet;
use std::time::{Duration, SystemTime};

use futures_util::future::join_all;
use oftener::client::{Code, ImportMode, Role, Update};
use oftener::sketch::{Batch, Kind, Period, Settings, Sketch, TopQuery};
use rustix::process::{Signal, kill_process};

use super::nats::{Link, Nats};
use super::oracle::{Twin, create};
use super::server::{ADMIN_TOKEN, export, files};
use super::stream::{split, zipf};
use super::*;

#[tokio::test(flavor = "multi_thread")]
async fn every_kind_is_on_every_server_what_it_would_be_in_one_process() {
    let nats = Nats::start();
    let servers = nats.members([0, 0, 1], &[]);
    let clients = clients(&servers).await;
    let batches = split(&zipf(1, 9_000, 2_000, 1.1), 1_000);
    for (turn, &kind) in Kind::ALL.iter().enumerate() {
        let name = kind.name();
        let mut twin = Twin::of(&create(&clients[turn % 3], name, kind, on(0)).await);
        for (client, batch) in clients.iter().cycle().zip(&batches) {
            twin.insert(batch);
            let found = client.insert_and_query(name, batch).await.unwrap().estimates;
            assert_eq!(found, twin.0.query_scored(batch, &twin.scores(batch)), "{kind}");
        }
        for client in &clients {
            assert!(export(client, name).await == twin.0.to_bytes(), "{kind}");
            assert_eq!(client.top(name, 5).await.ok(), twin.0.top(5).ok(), "{kind}");
        }
    }

    let recent = Settings::default().window(Duration::from_secs(3600));
    create(&clients[0], "recent", Kind::Compact, recent).await;
    clients[2].insert("recent", &weighted("now", 1)).await.unwrap();
    let mut batch = weighted("now", 1);
    batch.push_at("long ago", 1, SystemTime::now() - Duration::from_secs(7200)).unwrap();
    assert_eq!(clients[1].insert("recent", &batch).await.unwrap().late_keys, 1);
    assert_eq!(count(&clients[2], "recent", "now").await.unwrap(), 2);
    assert!(export(&clients[0], "recent").await == export(&clients[1], "recent").await);
}

#[tokio::test(flavor = "multi_thread")]
async fn what_is_larger_than_a_message_is_applied_whole() {
    let nats = Nats::start();
    let servers = nats.members([0, 0, 1], &[]);
    let [first, second, far] = clients(&servers).await;
    let mut twin = Sketch::new(&Settings::default().kind(Kind::Cms).memory(9 << 20)).unwrap();
    // It is packed to half, which is still two messages.
    let long = Batch::from_keys((0..60).map(|seed| noise(seed, 32_000).repeat(2))).unwrap();
    twin.insert(&long).unwrap();
    first.import_sketch("large", &twin, ImportMode::Create).await.unwrap();
    second.insert("large", &long).await.unwrap();
    far.insert("large", &long).await.unwrap();
    far.import_sketch("large", &twin, ImportMode::Merge).await.unwrap();
    for client in [&first, &second, &far] {
        assert!(client.query("large", &long).await.unwrap().iter().all(|found| found.estimate == 4));
    }
    assert!(export(&first, "large").await == export(&second, "large").await);
    let too_long = Batch::from_keys((0..70_u8).map(|byte| vec![byte; 65_535])).unwrap();
    for client in [&first, &far] {
        assert_eq!(reason(client.insert("large", &too_long).await), "LIMIT_REACHED");
        let mut stream = client.insert_stream("large").unwrap();
        let before = count(client, "large", "fits").await.unwrap();
        for _ in 0..50 {
            stream.send(weighted("fits", 1)).await.unwrap();
        }
        let sending = stream.send(too_long.clone()).await;
        assert_eq!(reason(sending.and(stream.flush().await)), "LIMIT_REACHED");
        // What was on its way when the refusal came is acknowledged, or else not counted.
        client.insert("large", &Batch::new()).await.unwrap();
        assert_eq!(count(client, "large", "fits").await.unwrap() - before, stream.acknowledged() as i64);
    }
}

/// Each server applies these merges aside, while the log goes on and checkpoints and snapshots are taken.
#[tokio::test(flavor = "multi_thread")]
async fn large_merges_keep_their_place_among_inserts_reads_and_restarts() {
    let nats = Nats::start();
    let mut servers = nats.members([0, 0], &["--checkpoint-after", "1MiB"]);
    let [first, second] = clients(&servers).await;
    for name in ["source", "sum"] {
        first.create(name, Settings::default().memory(4 << 20)).await.unwrap();
    }
    first.insert("source", &weighted("merged", 1)).await.unwrap();
    let merging = async {
        for merges in 1..=8 {
            first.merge("sum", &[("source", 1)]).await.unwrap();
            assert_eq!(count(&second, "sum", "merged").await.unwrap(), merges);
        }
    };
    let inserting = async {
        for inserts in 1..=100 {
            second.insert("sum", &weighted("inserted", 1)).await.unwrap();
            assert_eq!(count(&first, "sum", "inserted").await.unwrap(), inserts);
        }
    };
    tokio::join!(merging, inserting);
    servers[1].restart();
    assert_eq!(second.describe("sum").await.unwrap().total_weight, 108);
    assert!(export(&first, "sum").await == export(&second, "sum").await);
}

#[tokio::test(flavor = "multi_thread")]
async fn a_read_anywhere_sees_every_write_acknowledged_before_it() {
    let nats = Nats::start();
    let mut servers = [0, 0, 1].map(|shard| nats.member(shard, &["--admin-token-file", "admin-tokens"]));
    for server in &mut servers {
        std::fs::write(server.home.path().join("admin-tokens"), ADMIN_TOKEN).unwrap();
        server.restart();
    }
    let admins = clients(&servers).await.map(|client| impatient(&client));
    admins[0].create("s", on(0)).await.unwrap();
    let mut streams = admins.each_ref().map(|client| client.query_stream("s", Period::default()).unwrap());
    let mut watch = admins[2].watch_top("s", TopQuery::default(), Duration::from_millis(50)).unwrap();
    for round in 1..=30 {
        let [writer, reader, other] = [0, 1, 2].map(|offset| (round as usize + offset) % 3);
        admins[writer].insert("s", &weighted("k", 1)).await.unwrap();
        streams[other].send(weighted("k", 1));
        assert_eq!(streams[other].receive().await.unwrap().unwrap()[0].estimate, round);
        admins[writer].insert("s", &weighted("j", 1)).await.unwrap();
        assert_eq!(count(&admins[reader], "s", "j").await.unwrap(), round);

        let token = admins[writer].create_token("default", Role::Read, "").await.unwrap();
        let holder = |index: usize| admins[index].clone().with_token(&token.secret).unwrap();
        assert_eq!(count(&holder(reader), "s", "k").await.unwrap(), round);
        assert_eq!(reason(holder(other).insert("s", &weighted("k", 1)).await), "PERMISSION_DENIED");
        admins[other].revoke_token("default", &token.info.id).await.unwrap();
        assert_eq!(reason(count(&holder(writer), "s", "k").await), "UNAUTHENTICATED");
    }
    while watch.changed().await.unwrap().total_weight < 60 {}
}

#[tokio::test(flavor = "multi_thread")]
async fn writes_that_race_on_several_servers_are_judged_in_one_order() {
    let nats = Nats::start();
    let servers = nats.members([0, 0, 0], &[]);
    let clients = clients(&servers).await;
    // For each of the three races, the servers that have won it.
    let (mut winners, mut rounds) = ([(); 3].map(|()| HashSet::new()), 0);
    while rounds < 8 || winners.iter().any(|winners| winners.len() < 2) {
        assert!(rounds < 200, "each race must be won by more than one server: {winners:?}");
        // Each server is in turn the first to be asked.
        let (round, name) = (rounds, &format!("s{rounds}"));
        let order = [0, 1, 2].map(|offset| (round + offset) % 3);
        let clients = order.map(|index| clients[index].clone());
        let mut note = |race: usize, winner: Option<usize>| winners[race].insert(order[winner.unwrap()]);
        rounds += 1;

        let created = join_all(clients.iter().map(|client| client.create(name, on(0)))).await;
        note(0, created.iter().position(Result::is_ok));
        let refusals: Vec<_> =
            created.into_iter().filter_map(Result::err).map(|error| error.code()).collect();
        assert_eq!(refusals, [Code::AlreadyExists; 2]);

        let same = clients
            .iter()
            .map(async |client| client.with_request_id("once").insert(name, &weighted("k", 1)).await);
        let are_new =
            Vec::from_iter(join_all(same).await.into_iter().map(|inserted| !inserted.unwrap().repeated));
        note(1, are_new.iter().position(|&is_new| is_new));
        assert_eq!(are_new.iter().filter(|&&is_new| is_new).count(), 1);

        // Any one of them fits, and no two do.
        let huge = weighted("huge", i64::MAX / 2 + 1);
        let outcomes = join_all(clients.iter().map(|client| client.insert(name, &huge))).await;
        note(2, outcomes.iter().position(Result::is_ok));
        let refusals: Vec<_> = outcomes.into_iter().filter(Result::is_err).map(reason).collect();
        assert_eq!(refusals, ["WEIGHT_OVERFLOW"; 2]);
        assert_eq!(clients[round % 3].describe(name).await.unwrap().total_weight, i64::MAX / 2 + 2);
    }

    // A merge loses none of the inserts that other servers take meanwhile.
    join_all(["sum", "part"].map(async |name| clients[0].create(name, on(0)).await.unwrap())).await;
    clients[0].insert("part", &weighted("k", 1_000)).await.unwrap();
    let work = clients.iter().enumerate().map(async |(index, client)| {
        for _ in 0..15 {
            match index {
                0 => drop(client.insert("sum", &weighted("k", 1)).await.unwrap()),
                _ => drop(client.merge("sum", &[("part", 1)]).await.unwrap()),
            }
        }
    });
    join_all(work).await;
    assert_eq!(count(&clients[1], "sum", "k").await.unwrap(), 30_015);

    clients[2].reset("sum").await.unwrap();
    assert_eq!(count(&clients[0], "sum", "k").await.unwrap(), 0);
    let mut update = Update::default();
    update.ttl = Some(Some(Duration::from_secs(2)));
    clients[1].update("sum", update).await.unwrap();
    eventually("it has expired", async || {
        clients[0].describe_tenant("default").await.unwrap().usage.sketches == rounds as u64 + 1
    })
    .await;
    assert_eq!(reason(clients[2].describe("sum").await), "SKETCH_NOT_FOUND");
}

#[tokio::test(flavor = "multi_thread")]
async fn servers_that_lack_the_trimmed_log_catch_up_from_the_shared_snapshot() {
    let nats = Nats::start();
    let mut servers = nats.members([0, 0, 0, 0], &["--checkpoint-after", "200KiB"]);
    let clients = clients(&servers).await;
    let writer = &clients[0];
    let mut twin = Twin::of(&writer.create("s", on(0)).await.unwrap());
    writer.create("deleted", on(0)).await.unwrap();
    writer.with_request_id("early").insert("s", &weighted("k", 1)).await.unwrap();
    twin.insert(&weighted("k", 1));
    assert_eq!(count(&clients[1], "deleted", "k").await.unwrap(), 0);

    kill_process(servers[1].pid(), Signal::STOP).unwrap();
    servers[2].kill();
    std::fs::remove_dir_all(servers[2].data_dir()).unwrap();
    writer.delete("deleted").await.unwrap();
    let (missed, batch) =
        (nats.stream(LOG)["state"]["last_seq"].as_u64().unwrap(), zipf(2, 10_000, 2_000, 1.0));
    eventually("the log is trimmed", async || {
        twin.insert(&batch);
        writer.insert("s", &batch).await.unwrap();
        nats.stream(LOG)["state"]["first_seq"].as_u64().is_some_and(|first| first > missed + 5)
    })
    .await;

    assert!(servers[3].stop().success());
    servers[3].restart();
    assert!(!servers[3].log().contains("loaded the shared snapshot"), "it had snapshots of its own");
    assert!(servers[3].stop().success());
    servers[3].ok("admin check", "");
    let snapshots = files(&servers[3].data_dir().join("snapshots"));
    snapshots.iter().for_each(|(path, len)| std::fs::write(path, vec![7; *len as usize]).unwrap());
    servers[3].restart();
    servers[2].restart();
    kill_process(servers[1].pid(), Signal::CONT).unwrap();
    for (index, (server, client)) in servers.iter().zip(&clients).enumerate().skip(1) {
        // One that is ready has it all, even for a read that would not wait.
        let reader = if index == 1 { client.clone() } else { client.clone().with_stale_reads() };
        assert!(export(&reader, "s").await == twin.0.to_bytes(), "server {index}");
        assert!(server.log().contains("loaded the shared snapshot"), "server {index}: {}", server.log());
        assert_eq!(reason(client.describe("deleted").await), "SKETCH_NOT_FOUND");
        assert!(client.with_request_id("early").insert("s", &weighted("k", 1)).await.unwrap().repeated);
        eventually("it is ready", async || server.http("/readyz").contains("200 OK")).await;
    }
    // Two snapshots of one message and one note each, and perhaps a third on its way.
    assert!(nats.stream("OBJ_oftener-files")["state"]["messages"].as_u64().unwrap() <= 6);
}

#[tokio::test(flavor = "multi_thread")]
async fn without_a_quorum_only_stale_reads_are_answered() {
    let mut nats = Nats::start();
    let link = Link::to(&nats);
    let mut servers = [nats.member(0, &[]), nats.member_at(&link.urls, 0, &[])];
    servers.iter_mut().for_each(Server::restart);
    let [client, cut_off] = clients(&servers).await;
    client.create("s", on(0)).await.unwrap();
    cut_off.insert("s", &weighted("k", 5)).await.unwrap();

    link.set_cut(true);
    client.insert("s", &weighted("k", 1)).await.unwrap();
    assert_eq!(reason(count(&impatient(&cut_off), "s", "k").await), "NO_QUORUM");
    assert_eq!(count(&cut_off.clone().with_stale_reads(), "s", "k").await.unwrap(), 5);
    link.set_cut(false);
    assert_eq!(count(&cut_off, "s", "k").await.unwrap(), 6);

    // The leader that is left still holds itself for one.
    let leader = nats.leader(LOG);
    (0..3).filter(|&index| index != leader).for_each(|index| nats.kill(index));
    let (quick, batch) = (impatient(&client).with_stale_reads().with_request_id("doubt"), weighted("k", 10));
    let current = impatient(&client);
    let (read, written) = tokio::join!(count(&current, "s", "k"), quick.insert("s", &batch));
    assert!(written.as_ref().unwrap_err().is_in_doubt());
    assert_eq!([reason(read), reason(written)], ["NO_QUORUM"; 2]);
    assert_eq!(
        servers[0].ok("query s k --stale --json", ""),
        "{\"key\":\"k\",\"estimate\":6,\"lower\":6,\"upper\":6}\n"
    );
    eventually("it is not ready", async || servers[0].http("/readyz").contains("waiting for NATS")).await;
    let alarm = "oftener_cluster_trouble{cause=\"no_quorum\"} 1";
    eventually("the metric shows it", async || servers[0].http("/metrics").contains(alarm)).await;

    (0..3).filter(|&index| index != leader).for_each(|index| nats.restart(index));
    client
        .with_request_id("doubt")
        .with_patience(Duration::from_secs(120))
        .insert("s", &batch)
        .await
        .unwrap();
    assert_eq!(count(&cut_off, "s", "k").await.unwrap(), 16);
}

#[tokio::test(flavor = "multi_thread")]
async fn a_server_stops_at_what_it_cannot_apply_and_says_why() {
    let nats = Nats::start_with(1, "", "");
    let jetstream = nats.jetstream().await;
    let cases = [
        ("a", Some("a.log.0.entry"), "from a newer oftener"),
        ("b", Some("$KV.b-catalogue.tenants.t.record"), "from a newer oftener"),
        ("c", None, "JetStream no longer has record"),
    ];
    for (cluster, subject, phrase) in cases {
        let [mut server] = nats.members([0], &["--cluster", cluster]);
        let client = impatient(&server.client().await);
        client.create("s", on(0)).await.unwrap();
        client.insert("s", &weighted("k", 3)).await.unwrap();
        match subject {
            Some(subject) => {
                drop(jetstream.publish(subject, vec![200; 40].into()).await.unwrap().await.unwrap())
            }
            None => {
                jetstream.delete_stream("c-log-0").await.unwrap();
                nats.members([0], &["--cluster", cluster]);
            }
        }
        let refusal = client.insert("s", &weighted("k", 1)).await.unwrap_err();
        assert!(
            refusal.reason() == Some("SERVER_BEHIND") && refusal.to_string().contains(phrase),
            "{refusal}"
        );
        assert_eq!(count(&client.with_stale_reads(), "s", "k").await.unwrap(), 3);
        eventually("it is not ready", async || server.http("/readyz").contains("503")).await;
        assert!(server.log().contains(phrase) && server.stop().success());
        let at_start = subject.map_or("has since been made anew", |_| phrase);
        assert!(server.try_restart().unwrap_err().contains(at_start), "{}", server.log());
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn a_write_from_a_server_whose_clock_is_far_off_is_void() {
    let nats = Nats::start_with(1, "", "");
    let [server] = nats.members([0], &[]);
    let (client, jetstream) = (server.client().await, nats.jetstream().await);
    client.create("s", on(0)).await.unwrap();
    let now = SystemTime::UNIX_EPOCH.elapsed().unwrap().as_millis() as u64;
    for (id, time, is_void) in [(1, now - 180_000, true), (2, now + 180_000, true), (3, now - 30_000, false)]
    {
        // An entry that removes the sketch, as docs/formats.md spells it.
        let piece = [&[1][..], &u128::to_le_bytes(id), &[0; 4], &[1]].concat();
        let entry =
            postcard::to_extend(&("default/s", time, 1_u8, 3_u8, u64::MAX, None::<u8>), piece).unwrap();
        jetstream.publish("oftener.log.0.entry", entry.into()).await.unwrap().await.unwrap();
        assert_eq!(client.describe("s").await.is_ok(), is_void, "entry {id}");
    }
}
