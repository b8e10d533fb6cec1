//! A greedy tenant is refused or slowed at its share, its neighbours and the admin are served, and all is given back.

use std::time::Duration;

use futures_util::future::{join_all, try_join_all};
use futures_util::{StreamExt, stream};
use oftener::client::{Code, NewSketch, Quotas, Role};
use oftener::sketch::{Sketch, TopQuery};
use rustix::process::{Resource, Rlimit, getrlimit, setrlimit};

use super::raw::{Connection, prefix};
use super::server::{ADMIN_TOKEN, export};
use super::stream::zipf;
use super::*;

const FLAGS: [&str; 4] = ["--max-memory", "64MiB", "--stall-timeout", "1h"];
const CALL_BYTES: u64 = 16 << 10;

/// A tenant with the sketch `a`. Its client does not retry.
struct Team {
    client: Client,
    name: &'static str,
    secret: String,
    token_id: String,
}

impl Team {
    async fn new(server: &Server, name: &'static str, settings: Settings) -> Self {
        let admin = server.admin().await;
        admin.create_tenant(name, Quotas::default()).await.unwrap();
        let token = admin.create_token(name, Role::Write, "").await.unwrap();
        let mut team = Self { client: admin, name, secret: token.secret, token_id: token.info.id };
        team.client = team.connect(server).await;
        team.client.create("a", settings).await.unwrap();
        team
    }

    async fn connect(&self, server: &Server) -> Client {
        let client = server.client().await.with_tenant(self.name).unwrap();
        client.with_token(&self.secret).unwrap().with_patience(Duration::ZERO)
    }
}

fn small() -> Settings {
    Settings::default().memory(64 << 10)
}

/// Of 3.9 MB.
fn largest_batch() -> Batch {
    Batch::from_keys([[7; 65_000].as_slice(); 60]).unwrap()
}

fn pool_size(server: &Server, pool: &str) -> u64 {
    let mut size = None;
    server::wait_until("the pool is reported", || {
        size = server.metric(&format!("pool_limit_bytes{{pool=\"{pool}\"}}"));
        size.is_some()
    });
    size.unwrap()
}

/// The gauges are set once a second. The wait lets this thread's clients go on.
async fn until_pool(server: &Server, pool: &str, is_expected: impl Fn(u64) -> bool) -> u64 {
    let mut used = None;
    for _ in 0..6_000 {
        used = server.metric(&format!("pool_used_bytes{{pool=\"{pool}\"}}"));
        if let Some(used) = used.filter(|&used| is_expected(used)) {
            return used;
        }
        tokio::time::sleep(Duration::from_millis(10)).await;
    }
    panic!("the pool {pool} stays at {used:?}");
}

#[tokio::test]
async fn idle_streams_hold_no_room_for_the_messages_that_they_once_sent() {
    let server = Server::start_secured(&FLAGS);
    let (team, mut streams) = (Team::new(&server, "team", small()).await, Vec::new());
    for _ in 0..20 {
        let mut stream = team.client.insert_stream("a").unwrap();
        stream.send(largest_batch()).await.unwrap();
        stream.flush().await.unwrap();
        streams.push(stream);
    }
    until_pool(&server, "requests", |used| used == 20 * CALL_BYTES).await;
    for pool in ["unread", "queued", "replies"] {
        until_pool(&server, pool, |used| used == 0).await;
    }
    drop(streams);
    until_pool(&server, "requests", |used| used == 0).await;
}

#[tokio::test]
async fn more_large_writers_than_fit_at_once_are_slowed_down_and_not_refused() {
    let server = Server::start_secured(&FLAGS);
    let team = Team::new(&server, "team", small()).await;
    let write = async |_| {
        let client = team.connect(&server).await.with_patience(Duration::from_secs(120));
        let mut stream = client.insert_stream("a")?;
        for _ in 0..3 {
            stream.send(largest_batch()).await?;
        }
        stream.flush().await
    };
    try_join_all((0..12).map(write)).await.unwrap();
    assert_eq!(team.client.describe("a").await.unwrap().total_weight, 12 * 3 * 60);
}

#[tokio::test]
async fn two_tenants_that_stall_in_long_messages_leave_room_for_a_third() {
    let server = Server::start_secured(&FLAGS);
    let (mut stalled, size) = (Vec::new(), pool_size(&server, "requests"));
    // Of 32 MiB, the first gets three messages of 4 MiB, and the second two of what is left.
    for (name, admitted) in [("first", 3), ("second", 2)] {
        let (team, connection) = (Team::new(&server, name, small()).await, Connection::to(&server).await);
        let token = format!("Bearer {}", team.secret);
        let begin =
            async || connection.begin("Insert", &[("authorization", &token)], prefix(false, 4 << 20)).await;
        for _ in 0..admitted {
            stalled.push(begin().await);
        }
        let held = stalled.len() as u64 * ((4 << 20) + CALL_BYTES);
        assert!(until_pool(&server, "requests", |used| used == held).await < size * 3 / 4);
        let refusal = begin().await.status().await;
        assert!(
            refusal.code() == Code::ResourceExhausted && refusal.message().contains("its share"),
            "{refusal}"
        );
    }
    Team::new(&server, "third", small()).await.client.insert("a", &largest_batch()).await.unwrap();
    drop(stalled);
    until_pool(&server, "requests", |used| used == 0).await;
}

#[tokio::test]
async fn an_admin_whose_own_calls_fill_its_share_can_still_revoke_a_token() {
    let server = Server::start_secured(&FLAGS);
    let (team, admin) =
        (Team::new(&server, "team", small()).await, server.admin().await.with_patience(Duration::ZERO));
    let (token, mut held) = (format!("Bearer {ADMIN_TOKEN}"), Vec::new());
    for _ in 0..3 {
        let connection = Connection::to(&server).await;
        for _ in 0..400 {
            held.push(connection.begin("Insert", &[("authorization", &token)], Vec::new()).await);
        }
    }
    let half = pool_size(&server, "requests") / 2;
    until_pool(&server, "requests", |used| (half - 2 * CALL_BYTES..=half).contains(&used)).await;
    assert_eq!(admin.list().await.unwrap_err().reason(), Some("OVERLOADED"));
    team.client.describe("a").await.unwrap();
    admin.revoke_token("team", &team.token_id).await.unwrap();
    assert_eq!(team.client.describe("a").await.unwrap_err().code(), Code::Unauthenticated);
}

#[tokio::test]
async fn unread_watches_hold_their_tenants_share_of_replies_and_no_more() {
    let server = Server::start_secured(&FLAGS);
    let long_list = Settings::default().memory(5 << 20).top_k(10_000).key_bytes(270);
    let keys = Batch::from_keys((0..10_000).map(|key| format!("{key:260}"))).unwrap();
    let [greedy, neighbour] =
        [Team::new(&server, "greedy", long_list).await, Team::new(&server, "neighbour", long_list).await];
    let mut unread = Vec::new();
    for team in [&greedy, &neighbour] {
        team.client.insert("a", &keys).await.unwrap();
    }
    for _ in 0..30 {
        let top = Some(pb::TopKRequest { name: "tenants/greedy/sketches/a".into(), ..Default::default() });
        let mut request = tonic::Request::new(pb::WatchTopKRequest { top, ..Default::default() });
        request.metadata_mut().insert("authorization", format!("Bearer {}", greedy.secret).parse().unwrap());
        unread.push(stub(&server).await.watch_top_k(request).await.unwrap());
    }
    let held = until_pool(&server, "replies", |used| used > 5_000_000).await;
    assert!(held <= pool_size(&server, "replies") / 2, "{held}");
    assert_eq!(neighbour.client.top("a", 0).await.unwrap().keys.len(), 10_000);
    // Even the greedy tenant's short replies do not wait for its long ones.
    greedy.client.insert("a", &weighted([("k", 1)])).await.unwrap();
    assert_eq!(greedy.client.query("a", &weighted([("k", 1)])).await.unwrap().len(), 1);

    drop(unread);
    until_pool(&server, "replies", |used| used == 0).await;
    let mut watch = greedy.client.watch_top("a", TopQuery::default(), Duration::from_secs(1)).unwrap();
    assert_eq!(watch.changed().await.unwrap().total_weight, 10_001);
}

#[cfg(target_os = "linux")]
#[tokio::test]
async fn hundreds_of_merges_at_once_take_few_threads_and_few_copies_and_all_count() {
    // There is room for the 22 sketches, and for two working copies for each of four merges.
    let server = Server::start_secured(&["--max-memory", "1920KiB"]);
    let team = Team::new(&server, "team", small()).await;
    team.client.insert("a", &weighted([("k", 1)])).await.unwrap();
    let (names, sources) = (Vec::from_iter((0..21).map(|number| format!("d{number}"))), [("a", 1); 10]);
    let threads =
        || std::fs::read_dir(format!("/proc/{}/task", server.pid().as_raw_nonzero())).unwrap().count();
    let before = threads();
    try_join_all(names.iter().cycle().take(21 * 15).map(|name| team.client.merge(name, &sources)))
        .await
        .unwrap();
    // Idle threads stay for some seconds, so these are all that were used.
    assert!(threads() < before + 16, "{} after {before}", threads());
    for name in &names {
        assert_eq!(estimates(&team.client, name, ["k"]).await, [150]);
    }
}

#[cfg(target_os = "linux")]
#[tokio::test]
async fn slow_exports_of_a_busy_sketch_move_to_disk_and_are_still_of_one_moment() {
    let server = Server::start_with(&["--max-memory", "16MiB", "--stall-timeout", "1h"]);
    let client = server.client().await;
    client.create("a", Settings::default().memory(16 << 20)).await.unwrap();
    client.insert("a", &zipf(0, 50_000, 1 << 30, 0.1)).await.unwrap();
    let (before, mut exports) = (export(&client, "a").await, Vec::new());
    for _ in 0..4 {
        let request = pb::ExportSketchRequest { name: resource("a") };
        exports.push(stub(&server).await.export_sketch(request).await.unwrap().into_inner());
    }
    for seed in 1..20 {
        client.insert("a", &zipf(seed, 20_000, 1 << 30, 0.1)).await.unwrap();
    }
    let temporary_files = || {
        let open = std::fs::read_dir(format!("/proc/{}/fd", server.pid().as_raw_nonzero())).unwrap();
        let targets = open.filter_map(|entry| std::fs::read_link(entry.ok()?.path()).ok());
        targets
            .filter(|target| {
                target.parent() == Some(&server.data_dir()) && target.to_string_lossy().ends_with("(deleted)")
            })
            .count()
    };
    until_pool(&server, "old_counters", |used| used == 0 && temporary_files() == 4).await;
    for pieces in exports {
        let bytes = pieces.map(|piece| piece.unwrap().data).concat().await;
        assert!(bytes == before);
    }
    until_pool(&server, "replies", |used| used == 0 && temporary_files() == 0).await;
    assert_eq!(Sketch::from_bytes(&export(&client, "a").await).unwrap().total_weight(), 50_000 + 19 * 20_000);
}

#[tokio::test]
async fn the_names_of_expired_sketches_are_charged_to_their_tenant() {
    let server = Server::start_secured(&FLAGS);
    let [greedy, neighbour] =
        [Team::new(&server, "greedy", small()).await, Team::new(&server, "neighbour", small()).await];
    let create = async |number: u32| {
        let mut new = NewSketch::from(Settings::default().memory(600).top_k(0));
        new.ttl = Some(Duration::from_millis(200));
        let outcome = greedy.client.create(&format!("s{number}"), new).await;
        // A sketch may expire before it is described.
        outcome.err().filter(|error| error.code() != Code::NotFound)
    };
    let refusals = stream::iter(0..100_000).map(create).buffer_unordered(64).filter_map(std::future::ready);
    let refusal = std::pin::pin!(refusals).next().await.unwrap();
    assert!(
        refusal.reason() == Some("OVERLOADED") && refusal.to_string().contains("request ids"),
        "{refusal}"
    );
    let half = pool_size(&server, "request_ids") / 2;
    until_pool(&server, "request_ids", |used| (half * 9 / 10..=half * 11 / 10).contains(&used)).await;

    neighbour.client.create("b", small()).await.unwrap();
    neighbour.client.insert("b", &weighted([("k", 1)])).await.unwrap();
    greedy.client.delete("a").await.unwrap();
}

#[tokio::test]
async fn a_tiny_sketch_counts_as_one_kibibyte_but_what_is_stored_always_opens() {
    let mut server = Server::start_with(&["--max-memory", "10KiB"]);
    let (client, tiny) = (server.client().await, Settings::default().memory(600).top_k(0));
    let created =
        join_all((0..12).map(async |number| client.create(&format!("s{number}"), tiny).await.is_ok())).await;
    assert_eq!(created.iter().filter(|&&is_created| is_created).count(), 10);
    // Release 0.1.0 would have taken these ten in 6,000 bytes.
    server.flags[1] = "6000".into();
    server.restart();
    let sketches = client.list().await.unwrap().sketches;
    assert_eq!(sketches.len(), 10);
    client.insert(&sketches[0].name, &weighted([("k", 1)])).await.unwrap();
}

#[tokio::test]
async fn a_tenant_with_too_many_connections_loses_its_own_and_a_neighbour_keeps_and_gets_one() {
    let most = getrlimit(Resource::Nofile).maximum;
    setrlimit(Resource::Nofile, Rlimit { current: most, maximum: most }).unwrap();
    let server = Server::start_secured(&FLAGS);
    let [greedy, neighbour] =
        [Team::new(&server, "greedy", small()).await, Team::new(&server, "neighbour", small()).await];
    let mut stream = neighbour.client.insert_stream("a").unwrap();
    let mut insert = async || stream.add("k", 1).await.and(stream.flush().await).unwrap();
    insert().await;

    let mut held = Vec::new();
    for _ in 0..1_100 {
        let client = greedy.connect(&server).await;
        client.describe("a").await.unwrap();
        held.push((client, tokio::net::TcpStream::connect(&server.address).await.unwrap()));
    }
    assert_eq!(neighbour.connect(&server).await.describe("a").await.unwrap().total_weight, 1);
    insert().await;
    assert!(server.metric("connections_evicted_total").unwrap() >= 2_200 - 1_024);
    until_pool(&server, "connections", |used| used <= 32 << 20).await;
    drop(held);
    until_pool(&server, "connections", |used| used <= 1 << 20).await;
}
