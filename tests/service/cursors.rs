//! Cursors: by the Rust client, by HTTP, and as `insert --cursor`.

use std::time::Duration;

use oftener::client::{Code, CursorMove, ImportMode, NewSketch, Quota, Quotas};
use serde_json::json;

use super::server::export;
use super::web::Http;
use super::*;

async fn advance(
    client: &Client,
    sketch: &str,
    expected: Option<&str>,
    position: &str,
) -> Result<(), String> {
    let (batch, cursor) = (weighted([("a", 1)]), CursorMove::new("log", expected, position));
    client
        .insert_with_cursor(sketch, &batch, cursor)
        .await
        .map(drop)
        .map_err(|error| error.reason().unwrap().into())
}

async fn position(client: &Client, sketch: &str) -> Option<String> {
    client.cursors(sketch).await.unwrap().remove("log")
}

#[tokio::test]
async fn an_insert_counts_only_if_it_moves_its_cursor_and_moves_it_only_if_it_counts() {
    let (_server, client, kinds) = with_every_kind(Settings::default()).await;
    for kind in kinds {
        let mismatch = Err("CURSOR_MISMATCH".into());
        assert_eq!(advance(&client, kind, Some("0"), "1").await, mismatch);
        advance(&client, kind, None, "1").await.unwrap();
        assert_eq!(advance(&client, kind, None, "2").await, mismatch);
        assert_eq!(advance(&client, kind, Some("2"), "3").await, mismatch);
        let (overflowing, next) =
            (weighted([("a", i64::MAX), ("b", i64::MAX)]), CursorMove::new("log", Some("1"), "2"));
        client.insert_with_cursor(kind, &overflowing, next.clone()).await.unwrap_err();
        client.insert_with_cursor(kind, &Batch::new(), next).await.unwrap();
        assert_eq!(
            (client.describe(kind).await.unwrap().total_weight, position(&client, kind).await),
            (1, Some("2".into()))
        );
    }

    let once = client.with_request_id("once");
    for _ in 0..2 {
        advance(&once, "cms", Some("2"), "3").await.unwrap();
    }
    assert_eq!(advance(&once, "cms", Some("3"), "4").await, Err("REQUEST_ID_REUSED".into()));

    // Moves that share a commit batch see each other, and nothing counts after one that is refused.
    let mut stream = client.insert_stream("cms").unwrap();
    for (expected, position) in [("3", "4"), ("4", "5"), ("4", "6"), ("5", "7")] {
        let _ = stream
            .send_with_cursor(weighted([("a", 1)]), CursorMove::new("log", Some(expected), position))
            .await;
    }
    assert_eq!(stream.flush().await.unwrap_err().code(), Code::Aborted);
    assert_eq!(
        (estimates(&client, "cms", ["a"]).await, position(&client, "cms").await),
        ([4], Some("5".into()))
    );
}

#[tokio::test(flavor = "multi_thread")]
async fn cursors_outlast_everything_but_the_end_of_their_sketch() {
    let mut server = Server::start();
    let client = server.client().await;
    client.create("s", Settings::default()).await.unwrap();
    advance(&client, "s", None, "1").await.unwrap();
    let exported = export(&client, "s").await;
    client.merge("sum", &[("s", 1)]).await.unwrap();
    client.import("copy", std::io::Cursor::new(exported.clone()), ImportMode::Create).await.unwrap();
    assert_eq!([position(&client, "sum").await, position(&client, "copy").await], [None, None]);

    client.reset("s").await.unwrap();
    client.merge("s", &[("sum", 1)]).await.unwrap();
    client.merge_replacing("s", &[("sum", 1)]).await.unwrap();
    client.import("s", std::io::Cursor::new(exported), ImportMode::Replace).await.unwrap();
    server.restart();
    advance(&client, "s", Some("1"), "2").await.unwrap();
    assert!(tokio::task::block_in_place(|| server.stop()).success());
    server.restart();
    advance(&client, "s", Some("2"), "3").await.unwrap();
    server.ok("admin backup all", "");
    server.kill();
    std::fs::remove_dir_all(server.data_dir()).unwrap();
    server.ok("admin restore all", "");
    server.restart();
    assert_eq!(position(&client, "s").await.unwrap(), "3");

    client.delete("s").await.unwrap();
    assert_eq!(client.cursors("s").await.unwrap_err().reason(), Some("SKETCH_NOT_FOUND"));
    let mut brief = NewSketch::default();
    brief.ttl = Some(Duration::from_secs(2));
    client.create("s", brief).await.unwrap();
    advance(&client, "s", None, "1").await.unwrap();
    while client.create("s", Settings::default()).await.is_err() {
        tokio::time::sleep(Duration::from_millis(10)).await;
    }
    assert_eq!(position(&client, "s").await, None);
}

#[tokio::test]
async fn cursors_are_limited_in_size_number_and_memory() {
    let server = Server::start_secured(&[]);
    let (roomy, _) = server.tenant("roomy", Quotas::default()).await;
    let (small, _) = server.tenant("small", Quotas::default().with(Quota::Memory, 16 << 10)).await;
    let long = "x".repeat(513);
    for (client, least, most) in [(&roomy, 1024, 1024), (&small, 1, 64)] {
        let client = client.clone().with_patience(Duration::ZERO);
        client.create("s", Settings::default().memory(8 << 10).top_k(0)).await.unwrap();
        for (name, expected, position) in [
            ("", None, "1"),
            ("a", None, ""),
            (&long, None, "1"),
            ("a", None, &long),
            ("a", Some(&*long), "1"),
        ] {
            let refused = client
                .insert_with_cursor("s", &Batch::new(), CursorMove::new(name, expected, position))
                .await;
            assert!(refused.unwrap_err().to_string().contains("must have 1 to 512"));
        }
        let mut stream = client.insert_stream("s").unwrap();
        for number in 0..1030 {
            let _ = stream
                .send_with_cursor(Batch::new(), CursorMove::new(format!("{number:512}"), None, &long[1..]))
                .await;
        }
        assert_eq!(stream.flush().await.unwrap_err().code(), Code::ResourceExhausted);
        let cursors = client.cursors("s").await.unwrap();
        assert!((least..=most).contains(&cursors.len()), "{}", cursors.len());
        let (name, position) = cursors.first_key_value().unwrap();
        client
            .insert_with_cursor("s", &Batch::new(), CursorMove::new(name, Some(position), "2"))
            .await
            .unwrap();
        client.delete_cursor("s", name).await.unwrap();
        advance(&client, "s", None, "1").await.unwrap();
    }
}

#[tokio::test]
async fn http_moves_lists_and_deletes_a_cursor_whose_text_stays_text() {
    let server = Server::start();
    let mut http = Http::connect(&server.address).await;
    http.send("PUT s", "").await.ok();
    let body = r#"{"keys": ["a"]}"#;
    http.send("POST s/insert?cursor=%1B/log&position=1", body).await.ok();
    http.send("POST s/insert?cursor=%1B/log&position=2", body).await.refused(409, "CURSOR_MISMATCH");
    http.send("POST s/insert?cursor=%1B/log", body).await.refused(400, "both cursor and position");
    http.send("POST s/insert?cursor=%1B/log&expected=1&position=2", body).await.ok();
    assert_eq!(
        http.get("s/cursors").await.ok(),
        json!({ "cursors": [{ "cursor": "\x1b/log", "position": "2" }] })
    );
    assert_eq!(server.ok("cursors s", ""), "CURSOR    POSITION\n\\x1b/log  2\n");
    http.send("DELETE s/cursors?cursor=%1B/log", "").await.ok();
    http.send("DELETE s/cursors?cursor=%1B/log", "").await.refused(404, "CURSOR_NOT_FOUND");
    assert_eq!(http.get("s").await.ok()["total_weight"], 2);
}

#[test]
fn with_a_cursor_an_insert_into_two_sketches_is_safe_to_run_again() {
    let server = Server::start();
    server.ok("create keys", "");
    server.ok("create others --window 1h", "");
    let rows =
        |count: usize| String::from_iter((0..count).map(|row| format!("k{},o{},1\n", row % 2, row % 4)));
    let insert = "insert keys --no-header --column 1 --weight-column 3 --also others=2 --cursor day";
    let counts = || {
        [server.ok("query keys k0", ""), server.ok("query others o0", "")]
            .map(|row| row.split('\t').nth(1).unwrap().to_owned())
    };

    server.fails(insert, rows(20_000) + "k0,o0,many\n", &["line 20001", "run the command again"]);
    for _ in 0..2 {
        server.ok(insert, rows(30_000));
        assert_eq!(counts(), ["15000", "7500"]);
    }
    server.ok(insert, rows(40_000));
    for other_input in [rows(39_999), format!("k1,o1,1\n{}", rows(50_000))] {
        server.fails(insert, other_input, &["does not begin with the 40,000 keys"]);
    }
    assert_eq!(counts(), ["20000", "10000"]);

    server.ok("cursors others --delete day", "");
    server.ok(insert, rows(40_000));
    assert_eq!(counts(), ["20000", "20000"]);
    server.fails("insert keys --column 1 --also keys=2", "", &["named twice"]);
    server.fails("insert keys --column a --also others=c", "a,b\n".repeat(500_000), &["no column \"c\""]);
}
