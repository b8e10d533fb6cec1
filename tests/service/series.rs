//! Periods, series, roll-ups and trends, by the command line, HTTP and Redis's protocol.

use std::time::{Duration, SystemTime};

use serde_json::{Value, json};

use super::stored::ask;
use super::web::Http;
use super::*;

const DAY: &str = "2026-01-31T";

/// Each minute up to noon has one `steady`. `new` comes in the last ten minutes, and `old` stops then.
fn start() -> Server {
    let server = Server::start();
    server.ok("create s --window 1h --panes 60 --rollup 1h:2d --memory 4MiB", "");
    let rows = (0..720).map(|minute| {
        let time = format!("{DAY}{:02}:{:02}:30Z", minute / 60, minute % 60);
        format!("steady,1,{time}\n{},50,{time}\n", if minute < 710 { "old" } else { "new" })
    });
    server.ok("insert s --no-header --column 1 --weight-column 2 --time-column 3", String::from_iter(rows));
    server
}

fn column(rows: &Value, field: &str) -> Value {
    rows.as_array().unwrap().iter().map(|row| row[field].clone()).collect()
}

#[test]
fn points_add_up_and_a_late_event_reaches_the_tier_that_has_its_time_through_a_crash() {
    let mut server = start();
    let late = server.ok(
        "insert s --json --no-header --column 1 --time-column 2",
        format!("steady,{DAY}03:10:00Z\nsteady,2026-01-20T00:00:00Z\n"),
    );
    assert!(late.contains(r#""late_keys":1"#), "{late}");
    server.restart();

    let hours = ask(&server, &format!("series s steady --from {DAY}02:00:00Z --to {DAY}05:00:00Z"));
    assert_eq!(column(&hours, "estimate"), json!([60, 61, 60]));
    assert_eq!(
        [&hours[0]["start"], &hours[0]["end"]],
        [&format!("{DAY}02:00:00Z"), &format!("{DAY}03:00:00Z")]
    );
    let minutes = ask(&server, &format!("series s --step 10m --from {DAY}11:35:00Z --to {DAY}12:00:00Z"));
    assert_eq!(
        [column(&minutes, "total_weight"), column(&minutes, "distinct_keys")],
        [json!([510, 510, 255]), json!([2, 3, 2])]
    );
    assert_eq!(
        server.ok(&format!("series s new --span 1m --to {DAY}12:00:00Z"), ""),
        format!("{DAY}11:59:00Z\t{DAY}12:00:00Z\tnew\t50\t50\t50\n")
    );

    let widened = ask(&server, &format!("query s steady --from {DAY}02:30:00Z --to {DAY}03:30:00Z"));
    assert_eq!(
        [&widened[0]["estimate"], &widened[0]["end"]],
        [&json!(121), &json!(format!("{DAY}04:00:00Z"))]
    );
    assert_eq!(ask(&server, &format!("describe s --from {DAY}00:00:00Z"))[0]["total_weight"], 720 * 51 + 1);
    server.fails(&format!("series s --step 90s --from {DAY}11:30:00Z"), "", &["1m or 2m would fit"]);
    server.fails("top s --from 2026-01-01T00:00:00Z", "", &["keeps only the 2d"]);
    server.fails("top s --from yesterday", "", &["such as -1h"]);
    server.fails("create t --window 1h --rollup 1m:1h", "", &["adds nothing"]);
}

#[tokio::test]
async fn rising_and_falling_keys_have_both_counts_and_say_what_they_are_compared_with() {
    let (server, period) = (start(), format!("--from {DAY}11:50:00Z --to {DAY}12:00:00Z"));
    assert_eq!(server.ok(&format!("top s --rising {period}"), ""), "new\t500\t500\t500\t0\t500\n");
    let fallen = &ask(&server, &format!("top s --falling --against 6h {period}"))[0];
    assert_eq!(
        [&fallen["key"], &fallen["estimate"], &fallen["before"], &fallen["change"]],
        [&json!("old"), &json!(0), &json!(500), &json!(-500)]
    );
    server.fails(&format!("top s --rising --against 30d {period}"), "", &["cannot be compared"]);

    let (mut http, period) =
        (Http::connect(&server.address).await, format!("from={DAY}11:50:00Z&to={DAY}12:00:00Z"));
    let interval = |start: &str, end: &str| json!({ "start": format!("{DAY}{start}:00Z"), "end": format!("{DAY}{end}:00Z") });
    let rising = http.get(&format!("s/top?rising&{period}")).await.ok();
    assert_eq!(
        [&rising["interval"], &rising["before_interval"]],
        [&interval("11:50", "12:00"), &interval("11:40", "11:50")]
    );
    assert_eq!(
        http.get(&format!("s/query?key=new&{period}")).await.ok()["interval"],
        interval("11:50", "12:00")
    );
    let series = http.get(&format!("s/series?key=new&key=steady&step=5m&{period}")).await.ok();
    assert_eq!(column(&series["keys"], "estimate"), json!([250, 250, 5, 5]));
    assert_eq!(
        http.send(&format!("POST s/series?step=5m&{period}"), r#"{"keys": ["new", "steady"]}"#).await.ok(),
        series
    );
    http.get("s/top?rising&falling").await.refused(400, "either rising or falling");
    http.get("s/top?against=1h").await.refused(400, "only for rising or falling");
    let keys = json!({ "keys": vec!["k"; 5000] }).to_string();
    http.send("POST s/series", keys).await.refused(400, "100000 counts");
    let keys = json!({ "keys": vec!["k".repeat(60_000); 5] }).to_string();
    http.send("POST s/series", keys).await.refused(400, "would repeat over 4 MiB");
}

#[tokio::test]
async fn relative_times_go_by_the_servers_clock_and_create_suggests_round_panes() {
    let mut server = Server::stopped(&[]).with_redis();
    server.restart();
    let mut redis = resp::Connection::open(&server.redis_address).unwrap();
    let mut say = |line: &str| {
        redis.send(&resp::encode(line.split(' '))).unwrap();
        redis.receive().unwrap().integers()
    };
    say("OFTENER.CREATE s WINDOW 10m ROLLUP 10m:5h");
    let mut batch = Batch::new();
    for (weight, minutes) in [(1, 0), (10, 5), (100, 90)] {
        batch.push_at("a", weight, SystemTime::now() - Duration::from_secs(60 * minutes)).unwrap();
    }
    server.client().await.insert("s", &batch).await.unwrap();
    for (flags, count) in
        [("", 11), (" --from -2m --to now", 1), (" --from -2h --to -1h", 100), (" --span 3h", 111)]
    {
        assert_eq!(ask(&server, &format!("query s a{flags}"))[0]["estimate"], count, "{flags}");
    }
    assert_eq!(say("OFTENER.QUERY s FROM -2h TO -1h ITEMS a"), [100; 3]);

    let said = |line: &str| String::from_utf8(server.run(line, "").stderr).unwrap();
    assert!(said("create day --window 1d --memory 4MiB").contains("with --panes 24 they would last 1h"));
    assert!(!said("create hour --window 1h --memory 4MiB").contains("--panes"));
}
