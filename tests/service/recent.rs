//! Time windows, thresholds and watches, through the real binary.

use std::io::{BufRead, BufReader};
use std::time::Duration;

use oftener::client::Code;
use oftener::sketch::{Top, TopQuery};

use super::server::export;
use super::*;

const OFTEN: Duration = Duration::from_millis(50);

fn rows(top: Top) -> Vec<(String, i64)> {
    top.keys.into_iter().map(|row| (String::from_utf8(row.key).unwrap(), row.count.estimate)).collect()
}

#[tokio::test]
async fn an_old_log_is_replayed_by_its_event_times_and_survives_a_kill() {
    let mut server = Server::start();
    // The same moments, as logs spell them.
    let log = "When,URL\n2024-05-01T11:00:00Z,/old\n2024-05-01 13:57:00+02:00,/a\n1714564790,/a\n1714564795500,/b\n1714564799.25,/a\n";
    for kind in ["compact", "cms", "count-sketch"] {
        server.ok(&format!("create {kind} --kind {kind} --window 5m"), "");
        server.ok(&format!("insert {kind} --column url --time-column when"), log);
        let before = export(&server.client().await, kind).await;
        server.restart();
        assert!(export(&server.client().await, kind).await == before);

        server.ok(&format!("merge both-{kind} {kind} {kind}"), "");
        assert_eq!(
            server.ok(&format!("top both-{kind} --at 2024-05-01T12:00:00Z"), ""),
            "/a\t6\t6\t6\n/b\t2\t2\t2\n"
        );
        assert_eq!(
            server.ok(&format!("query {kind} /a --at 2024-05-01T12:00:00Z --span 1m"), ""),
            "/a\t2\t2\t2\n"
        );
        assert_eq!(server.ok(&format!("top {kind}"), ""), "");

        server.ok(&format!("insert {kind}"), "/now\n");
        assert_eq!(server.ok(&format!("top {kind}"), ""), "/now\t1\t1\t1\n");
        let report = server.ok(&format!("insert {kind} --column url --time-column when --json"), log);
        assert!(report.contains(r#""keys":0,"late_keys":5"#), "{report}");
        assert!(server.ok(&format!("describe {kind} --json"), "").contains(r#""total_weight":1,"#));
    }
}

#[test]
fn bad_windows_times_and_questions_are_refused_with_what_would_work() {
    let server = Server::start();
    for line in ["create w --window 1h", "create plain", "create day --window 1d"] {
        server.ok(line, "");
    }
    let timed = "insert w --column k --time-column t";
    for (line, input, phrases) in [
        ("create x --window 0s", "", &["above zero"][..]),
        ("create x --window 500ms", "", &["from 1 second to 3660 days"]),
        ("create x --window 1m --memory 2KiB", "", &["memory must be from 3752"]),
        ("create x --window 1m --memory 64KiB --top-k 500", "", &["use fewer panes", "give more than"]),
        ("create x --window 1m --panes 121", "", &["from 1 to 120"]),
        ("create x --window 1m --width 100 --depth 2", "", &["depth must be from 3"]),
        ("create x --window 1m --top-k 5000 --memory 1GiB", "", &["top_k must be from 0 to 3225"]),
        (
            "create x --window 1m --kind bubble",
            "",
            &["only for compact, cms, count-sketch, lcms and optlcms"],
        ),
        ("merge w day", "", &["differ in window"]),
        ("merge w plain", "", &["differ in window"]),
        ("query w a --span 2h", "", &["to the window's 3600s"]),
        ("top plain --span 1m", "", &["no time window"]),
        ("top plain --above 101%", "", &["a share such as"]),
        ("top plain --watch --interval 1ms", "", &["from 50 ms"]),
        ("top absent --watch", "", &["NOT_FOUND"]),
        (
            timed,
            "k,t\na,1714564790\nb,2024-05-01 12:00:00\n",
            &["line 3", "--time-zone", "nothing was counted"],
        ),
        (timed, "k,t\na,20240501\n", &["line 2", "--time-zone"]),
        (timed, "k,t\na,1714564790\nb,2200-01-01T00:00:00Z\n", &["line 3", "in the future"]),
        (timed, "k,when\na,1714564790\n", &["no column \"t\""]),
        ("insert plain --column k --time-column t", "k,t\na,1714564790\n", &["line 2", "no time window"]),
    ] {
        server.fails(line, input, phrases);
    }
    assert_eq!(server.ok("top w --at 1714564790", "") + &server.ok("top plain", ""), "");
}

#[tokio::test(flavor = "multi_thread")]
async fn a_watch_sends_each_change_once_outlives_a_restart_and_ends_with_its_sketch() {
    let (mut server, client, kinds) = with_every_kind(Settings::default()).await;
    for kind in kinds {
        let mut watch = client.watch_top(kind, TopQuery::default(), OFTEN).unwrap();
        assert_eq!(rows(watch.changed().await.unwrap()), []);
        client.insert(kind, &weighted([("a", 5)])).await.unwrap();
        assert_eq!(rows(watch.changed().await.unwrap()), [("a".into(), 5)]);
        assert!(tokio::time::timeout(3 * OFTEN, watch.changed()).await.is_err());

        assert!(tokio::task::block_in_place(|| server.stop()).success());
        server.restart();
        client.insert(kind, &weighted([("b", 9)])).await.unwrap();
        assert_eq!(rows(watch.changed().await.unwrap()), [("b".into(), 9), ("a".into(), 5)]);
        client.delete(kind).await.unwrap();
        assert_eq!(watch.changed().await.unwrap_err().code(), Code::NotFound);
    }
}

#[test]
fn the_command_prints_a_line_for_each_list_and_sees_counts_expire() {
    let server = Server::start();
    server.ok("create w --window 2s", "");
    let mut watching =
        server.command("top w --watch --interval 50ms --above 1 --json".split(' ')).spawn().unwrap();
    let mut lists = BufReader::new(watching.stdout.take().unwrap()).lines().map(Result::unwrap);
    let empty = lists.next().unwrap();
    server.ok("insert w", "a\na\nb\n");
    let (full, expired) = (lists.next().unwrap(), lists.next().unwrap());
    watching.kill().unwrap();
    watching.wait().unwrap();
    assert_eq!(
        full,
        r#"{"keys":[{"key":"a","estimate":2,"lower":2,"upper":2}],"cutoff":1,"total_weight":3}"#
    );
    assert_eq!([empty, expired], [r#"{"keys":[],"cutoff":0,"total_weight":0}"#; 2]);
}

#[tokio::test]
async fn watchers_are_limited_and_one_that_stops_reading_is_sent_little_and_dropped() {
    let server = Server::start_with(&["--stall-timeout", "1s"]);
    let (client, mut stub) = (server.client().await, stub(&server).await);
    let request = |sketch| pb::WatchTopKRequest {
        heartbeat: None,
        top: Some(pb::TopKRequest { name: resource(sketch), ..Default::default() }),
        interval: Some(OFTEN.try_into().unwrap()),
    };
    client.create("quiet", Settings::default()).await.unwrap();
    client.create("busy", Settings::default().memory(8 << 20).top_k(1_000).key_bytes(1_000)).await.unwrap();
    let keys = Batch::from_keys((0..1_000).map(|key| format!("{key:01000}"))).unwrap();
    client.insert("busy", &keys).await.unwrap();
    let mut unread = super::stub(&server).await.watch_top_k(request("busy")).await.unwrap().into_inner();
    let mut idle = Vec::new();
    for _ in 1..256 {
        idle.push(stub.watch_top_k(request("quiet")).await.unwrap());
    }
    assert_eq!(stub.watch_top_k(request("quiet")).await.unwrap_err().code(), Code::ResourceExhausted);

    // Its place comes free once it has been dropped.
    let mut changes = 0..2_000;
    while stub.watch_top_k(request("quiet")).await.is_err() {
        assert!(changes.next().is_some());
        client.insert("busy", &keys).await.unwrap();
    }
    let mut lists = 0;
    while let Ok(Some(_)) = unread.message().await {
        lists += 1;
    }
    assert!(lists <= 12, "{lists} lists of 1 MB were kept for it");
}

#[test]
fn keys_that_are_too_old_beside_their_own_batch_are_reported_as_late() {
    let server = Server::start();
    let (new, old) = ("new,2026-01-31T12:00:00Z\n", "old,2026-01-31T10:00:00Z\n".repeat(5_000));
    for (name, rows) in [("first", format!("{new}{old}")), ("last", format!("{old}{new}"))] {
        server.ok(&format!("create {name} --window 5m"), "");
        // From a file, so that all rows come in one batch.
        std::fs::write(server.home.path().join("rows"), rows).unwrap();
        let said =
            server.ok(&format!("insert {name} rows --column 1 --time-column 2 --no-header --json"), "");
        assert_eq!(said, format!("{{\"name\":\"{name}\",\"keys\":1,\"late_keys\":5000}}\n"));
        assert_eq!(server.ok(&format!("top {name} --at 2026-01-31T12:00:00Z"), ""), "new\t1\t1\t1\n");
    }
}

#[tokio::test]
async fn a_duplicate_reports_the_late_keys_of_its_first_attempt_also_after_restarts() {
    let mut server = Server::start();
    let client = server.client().await;
    client.create("w", Settings::default().window(Duration::from_secs(300))).await.unwrap();
    let (now, mut batch) = (std::time::SystemTime::now(), Batch::default());
    for (key, age) in [("new", 0), ("old", 9_000), ("older", 10_000)] {
        batch.push_at(key, 1, now - Duration::from_secs(age)).unwrap();
    }
    for attempt in 0..4 {
        let inserted = client.with_request_id("once").insert("w", &batch).await.unwrap();
        assert_eq!((inserted.repeated, inserted.late_keys), (attempt > 0, 2));
        // The record is then replayed from the log, and later read from a snapshot.
        match attempt {
            1 => server.restart(),
            2 => {
                assert!(server.stop().success());
                server.restart();
            }
            _ => {}
        }
    }
}
