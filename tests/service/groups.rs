//! Sketches with groups, by gRPC, HTTP and the command line.

use oftener::sketch::{GroupChoice, Period, TopQuery};
use serde_json::{Value, json};

use super::events::{self, Event, batch, check_lists};
use super::server::{export, files_with, wait_until};
use super::stored::ask;
use super::web::{Events, Http};
use super::*;

const CALLS: &str = "customer,path,n\nacme,/pay,5\nacme,/home,9\nbolt,/home,3\nacme,/pay,1\ncogs,/faq,1\n";

#[tokio::test(flavor = "multi_thread")]
async fn all_lists_come_in_pages_and_survive_a_crash_an_export_and_growth() {
    let mut server = Server::start();
    let client = server.client().await;
    client.create("s", Settings::default().memory(8 << 20).groups(2500).top_k(5)).await.unwrap();
    let event = |(group, key): (i64, i64)| Event {
        group: Some(format!("group-{group}").into()),
        key: format!("key-{key}").into(),
        weight: group + key,
        second: None,
    };
    let all = Vec::from_iter((0..6).flat_map(|key| (1..=2500).map(move |group| (group, key))).map(event));
    client.insert("s", &batch(&all[..5000])).await.unwrap();
    let mut stream = client.insert_stream("s").unwrap();
    for Event { group, key, weight, .. } in &all[5000..] {
        stream.add_grouped(group.as_ref().unwrap(), key, *weight).await.unwrap();
    }
    stream.flush().await.unwrap();

    let (exported, top) = (export(&client, "s").await, client.top("s", 0).await.unwrap());
    assert_eq!((top.groups.len(), top.keys.len()), (2500, 12_500));
    assert!(top.groups.is_sorted_by_key(|group| -group.total_weight));
    check_lists(&top, &events::exact(&all, None));
    server.restart();
    assert!(export(&client, "s").await == exported);
    server.ok("import copy -", exported);
    server.ok("update copy --memory 16MiB", "");
    server.ok("merge copy s", "");
    let heaviest = client.groups("copy", 2, Period::default()).await.unwrap();
    assert_eq!(heaviest.groups, [(b"group-2500".into(), 30_030), (b"group-2499".into(), 30_018)]);

    let (mut http, mut token, mut names) = (Http::connect(&server.address).await, String::new(), Vec::new());
    for is_last in [false, false, true] {
        let page = http.get(&format!("s/groups?page_token={token}")).await.ok();
        names.extend(page["groups"].as_array().unwrap().iter().map(|row| row["group"].to_string()));
        token = page["next_page_token"].as_str().unwrap_or_default().into();
        assert_eq!(token.is_empty(), is_last);
    }
    assert_eq!(std::collections::HashSet::<String>::from_iter(names).len(), 2500);
    http.get("s/groups?page_token=x").await.refused(400, "page_token");
    http.get("s/metrics").await.refused(400, "do not fit one reply");
    let mut watch = client
        .watch_top_of_groups(
            "s",
            GroupChoice::Heaviest(3),
            TopQuery::default(),
            std::time::Duration::from_secs(1),
        )
        .unwrap();
    assert_eq!(watch.changed().await.unwrap().keys, top.keys[..15]);
}

#[test]
fn the_command_line_counts_lists_and_forgets_by_group() {
    let server = Server::start_with(&["--erase-within", "2s"]);
    server.ok("create s --groups 2 --top-k 3", "");
    server.ok("create paths", "");
    server.ok("insert s --column path --group-column customer --weight-column n --also paths=path", CALLS);
    server.ok("insert s --field path --group-field user.id", r#"{"path": "/home", "user": {"id": "bolt"}}"#);
    assert_eq!(server.ok("top s", ""), "acme\t/home\t9\t9\t9\nacme\t/pay\t6\t6\t6\nbolt\t/home\t4\t4\t4\n");
    assert_eq!(ask(&server, "groups s -k 1"), json!([{ "group": "acme", "total_weight": 15 }]));
    assert_eq!(ask(&server, "top paths")[0]["estimate"], 12);
    let faq = json!({ "group": "cogs", "key": "/faq", "estimate": 1, "lower": 1, "upper": 1 });
    assert_eq!(ask(&server, "query s /faq --group cogs"), json!([faq]));
    assert!(server.ok("query s --column path --group-column customer", CALLS).starts_with("acme\t/pay\t6\t"));
    let untracked = server.run("top s --group cogs", "");
    assert!(
        untracked.stdout.is_empty() && String::from_utf8(untracked.stderr).unwrap().contains("not tracked")
    );
    assert_eq!(ask(&server, "describe s")[0]["groups"], 2);

    server.fails("insert s", "a\n", &["--group-column"]);
    server.fails("insert paths --column path --group-column customer", CALLS, &["has no groups"]);
    server.fails(
        "insert s --column 1 --group-column 2 --no-header",
        format!("a,{}\n", "g".repeat(1025)),
        &["line 1", "1024"],
    );
    server.fails("query s /pay", "", &["group is missing"]);
    for command in ["groups paths", "top paths --group acme", "forget paths --group acme"] {
        server.fails(command, "", &["has no groups"]);
    }
    server.fails("create t --groups 5 --kind cms", "", &["only for compact"]);

    server.ok("forget s /home", "");
    assert_eq!(server.ok("top s", ""), "acme\t/pay\t6\t6\t6\n");
    server.ok("forget s --group acme", "");
    assert_eq!(server.ok("groups s", ""), "bolt\t4\ncogs\t1\n");
    wait_until("no file holds the group's name", || files_with(&server.data_dir(), "acme").is_empty());
}

#[tokio::test]
async fn http_takes_groups_in_bodies_and_in_the_query_string() {
    let server = Server::start();
    let mut http = Http::connect(&server.address).await;
    assert_eq!(http.send("PUT s", r#"{"groups": 2}"#).await.ok()["top_k"], 10);
    http.send(
        "POST s/insert",
        r#"{"keys": ["a", "b", "a"], "groups": ["x", "x", "z"], "weights": [5, 4, 1]}"#,
    )
    .await
    .ok();
    http.send_with("POST s/insert?group_base64=%2Fw", &[("content-type", "text/plain")], "a\na\n").await.ok();
    let row = |group: &str, key: &str, count| json!({ "group": group, "key": key, "estimate": count, "lower": count, "upper": count });
    assert_eq!(http.get("s/query?key=a&group=z").await.ok()["keys"], json!([row("z", "a", 1)]));
    assert_eq!(
        http.send("POST s/query", r#"{"keys": ["b"], "group": "x"}"#).await.ok()["keys"][0],
        row("x", "b", 4)
    );
    let top = http.get("s/top?k=1").await.ok();
    assert_eq!((&top["keys"][0], &top["keys"][1]["group_base64"]), (&row("x", "a", 5), &json!("/w==")));
    assert_eq!(
        http.get("s/top?group=z").await.ok()["groups"],
        json!([{ "group": "z", "total_weight": 1, "tracked": false, "cutoff": 1 }])
    );
    assert!(
        http.get("s/metrics?groups=1")
            .await
            .text()
            .contains(r#"oftener_key_count{sketch="s",group="x",key="b"} 4"#)
    );
    let mut events =
        Events::watch(Http::connect(&server.address).await, "s/top?watch&group=x&interval=50ms").await;
    assert_eq!(events.next_list().await["total_weight"], 9);

    for (line, body, phrase) in [
        ("POST s/insert", r#"{"keys": ["a", "b", "c"], "groups": ["x", "y"]}"#, "3 keys and 2 groups"),
        ("POST s/insert?group=x", r#"{"keys": ["a"], "group": "x"}"#, "and in the body"),
        ("POST s/insert", r#"{"keys": ["a"]}"#, "group is missing"),
        ("POST s/forget", r#"{"keys": [], "group": "x"}"#, "1 to 10000 keys"),
        ("GET s/top?group=x&groups=2", "", "either group or groups"),
    ] {
        http.send(line, body).await.refused(400, phrase);
    }
    http.send("POST s/forget", r#"{"group": "x"}"#).await.ok();
    assert_eq!(events.next_list().await["keys"], Value::Array(Vec::new()));
}

#[tokio::test]
async fn generated_code_gives_groups_listed_or_packed_and_a_misfit_is_refused_whole() {
    let server = Server::start();
    let (client, mut stub) = (server.client().await, stub(&server).await);
    client.create("s", Settings::default().groups(9)).await.unwrap();
    let mut insert = async |listed: &[&str], packed: &str, lengths: &[u32]| {
        let mut request = insert_request("s", &["a", "b", "c"], &[]);
        let batch = request.batch.as_mut().unwrap();
        batch.groups = listed.iter().map(|&group| group.into()).collect();
        (batch.packed_groups, batch.packed_group_lengths) = (packed.into(), lengths.into());
        stub.insert(request).await.map(drop).map_err(|status| status.message().to_owned())
    };
    assert_eq!(insert(&[""], "", &[]).await, Ok(()));
    assert_eq!(insert(&[], "xyy", &[1, 2, 0]).await, Ok(()));
    assert!(insert(&["x", "y"], "", &[]).await.unwrap_err().contains("3 keys and 2 groups"));
    assert!(insert(&[], "xy", &[1]).await.unwrap_err().contains("packed_group_lengths add up to 1"));
    assert!(insert(&["x"], "x", &[1]).await.unwrap_err().contains("both groups and packed groups"));
    assert!(insert(&["x", &"y".repeat(1025), "z"], "", &[]).await.unwrap_err().contains("limit is 1024"));
    let groups = client.groups("s", 0, Period::default()).await.unwrap().groups;
    assert_eq!(groups, [(b"".into(), 4), (b"x".into(), 1), (b"yy".into(), 1)]);
}
