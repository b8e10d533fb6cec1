//! Who may use the HTTP API: roles, tenants, quotas, and pages of other sites.

use oftener::client::{CursorMove, Quota, Quotas, Role};

use super::*;
use crate::server::ADMIN_TOKEN;

/// Each route of the OpenAPI document, with a request that is valid for it.
async fn every_request(server: &Server) -> Vec<(String, &'static str)> {
    let document = Http::connect(&server.address).await.get("/v1/openapi.json").await.ok();
    let paths = document["paths"].as_object().unwrap().iter().filter(|(path, _)| path.contains("sketches"));
    let routes =
        paths.flat_map(|(path, item)| item.as_object().unwrap().keys().map(move |method| (method, path)));
    let request = |(method, path): (&String, &String)| {
        let (query, body) = match (method.as_str(), path.rsplit('/').next().unwrap()) {
            ("get", "query") => ("?key=a", ""),
            ("post", "query" | "series" | "insert" | "forget") => ("", r#"{"keys": ["a"]}"#),
            (_, "merge") => ("", r#"{"sources": ["kept"]}"#),
            (_, "inner-product") => ("?other=kept", ""),
            ("delete", "cursors") => ("?cursor=c", ""),
            ("patch", _) => ("", r#"{"ttl": "1h"}"#),
            _ => ("", ""),
        };
        (format!("{} {}{query}", method.to_uppercase(), path.replace("{name}", "s")), body)
    };
    routes.map(request).collect()
}

#[tokio::test]
async fn every_route_refuses_no_token_another_tenants_token_and_too_weak_a_role() {
    let server = Server::start_secured(&[]);
    let (admin, mut tokens) = (server.admin().await, Vec::new());
    let (ours, _) = server.tenant("ours", Quotas::default()).await;
    server.tenant("theirs", Quotas::default()).await;
    let cms = Settings::default().kind(Kind::Cms).memory(8 << 10);
    ours.create("kept", cms).await.unwrap();
    for &role in Role::ALL {
        tokens.push((role, admin.create_token("ours", role, "").await.unwrap().secret));
    }
    let stranger = admin.create_token("theirs", Role::TenantAdmin, "").await.unwrap().secret;
    let exported = export(&ours, "kept").await;
    let requests = every_request(&server).await;
    assert_eq!(requests.len(), 2 * 21);

    let mut http = Http::connect(&server.address).await;
    for (line, body) in requests {
        let body = if line.ends_with("import") { &exported } else { body.as_bytes() };
        let mut ask = async |token: &str, tenant: &str| {
            let authorization = format!("Bearer {token}");
            let headers = [("authorization", authorization.as_str())];
            http.send_with(&line.replace("{tenant}", tenant), &headers[..token.len().min(1)], body).await
        };
        for token in ["", "oft_0_0", &stranger[..stranger.len() - 1]] {
            let reply = ask(token, "ours").await;
            reply.refused(401, "UNAUTHENTICATED");
            assert_eq!(reply.headers["www-authenticate"], "Bearer");
        }
        let is_read = line.starts_with("GET") || line.ends_with("query") || line.ends_with("series");
        for (role, token) in &tokens {
            let _ = ours.delete("s").await;
            if !line.starts_with("PUT") && !line.ends_with("import") {
                let settings = match line.rsplit('/').next() {
                    Some("series") => cms.window(std::time::Duration::from_secs(60)),
                    Some("groups") => Settings::default().groups(2),
                    _ => cms,
                };
                ours.create("s", settings).await.unwrap();
                ours.insert_with_cursor("s", &Batch::new(), CursorMove::new("c", None, "1")).await.unwrap();
            }
            let before = ours.list().await.unwrap();
            let foreign = ask(&stranger, "ours").await;
            if line.contains("{tenant}") {
                assert_eq!(
                    foreign.refused(403, "PERMISSION_DENIED"),
                    ask(&stranger, "nobody").await.refused(403, "")
                );
            }
            assert!(ours.list().await.unwrap() == before && !foreign.text().contains("\"ours\""), "{line}");

            // For a server admin, the short form means the tenant `default`.
            if line.contains("{tenant}") || *role != Role::ServerAdmin {
                let reply = ask(token, "ours").await;
                let expected = if is_read || *role >= Role::Write { 200..=201 } else { 403..=403 };
                assert!(expected.contains(&reply.status), "{line} as {role:?}: {reply:?}");
            }
        }
    }
    let mut http = http.with_token(ADMIN_TOKEN);
    assert_eq!(http.send("PUT own", "").await.ok()["tenant"], "default");
}

#[tokio::test]
async fn quotas_apply_a_refusal_says_when_to_retry_and_revoking_ends_a_watch() {
    let server = Server::start_secured(&[]);
    let admin = server.admin().await;
    admin
        .create_tenant("t", Quotas::default().with(Quota::KeysPerSecond, 1).with(Quota::Sketches, 1))
        .await
        .unwrap();
    let token = admin.create_token("t", Role::Write, "").await.unwrap();
    let connect = async || Http::connect(&server.address).await.with_token(&token.secret);
    let mut http = connect().await;
    assert_eq!(http.send("PUT s", "").await.ok()["tenant"], "t");
    let for_good = http.send("PUT more", "").await;
    for_good.refused(429, "QUOTA_EXCEEDED");
    assert!(!for_good.headers.contains_key("retry-after"));

    http.send_with("POST s/insert", &[TEXT], "a\n".repeat(1000)).await.ok();
    let for_now = http.send_with("POST s/insert", &[TEXT], "a").await;
    for_now.refused(429, "QUOTA_EXCEEDED");
    assert!((800..=1000).contains(&for_now.headers["retry-after"].to_str().unwrap().parse::<u32>().unwrap()));

    let mut events = Events::watch(connect().await, "s/top?watch&heartbeat=1h").await;
    assert_eq!(events.next_list().await["total_weight"], 1000);
    admin.revoke_token("t", &token.info.id).await.unwrap();
    assert!(events.next().await.unwrap().contains("UNAUTHENTICATED") && events.next().await.is_none());
}

#[tokio::test]
async fn on_an_open_server_another_sites_page_can_neither_read_nor_write() {
    let flags = [
        "--cors-origin",
        "https://Good.example:443/,http://localhost:3000",
        "--allow-host",
        "counts.example",
    ];
    let (server, _) = start(&flags).await;
    let own = format!("http://{}", server.address);
    for mut http in [Http::connect(&server.address).await, Http::connect_by_http2(&server.address).await] {
        for (line, body) in every_request(&server).await {
            let line = line.replace("{tenant}", "default");
            for origin in
                ["https://evil.example", "null", "http://127.0.0.1:1", "https://good.example.evil.example"]
            {
                let reply = http.send_with(&line, &[("origin", origin)], body).await;
                reply.refused(403, "--cors-origin");
                assert!(!reply.headers.contains_key("access-control-allow-origin"));
            }
            for host in ["evil.example:7411", "localhost.evil.example", "printer.local"] {
                let rebound = [("host", host), ("origin", &format!("http://{host}"))];
                http.send_with(&line, &rebound, body).await.refused(403, "--allow-host");
                http.send_with(&line, &rebound[..1], body).await.refused(403, "--allow-host");
            }
        }
        // A page may post plain text without asking, so that must not reach gRPC either.
        let delete = [b"\0\0\0\0\x1c\n\x1a", resource("s").as_bytes()].concat();
        let foreign = [TEXT, ("origin", "https://evil.example")];
        http.send_with("POST /oftener.v1.SketchService/DeleteSketch", &foreign, delete)
            .await
            .refused(403, "Origin");

        for allowed in
            [("host", "localhost:7411"), ("host", "[::1]"), ("host", "Counts.example"), ("origin", &own)]
        {
            assert_eq!(http.send_with("GET s", &[allowed], "").await.ok()["total_weight"], 0);
        }
        let good = ("origin", "https://good.example");
        let asking = [
            good,
            ("access-control-request-method", "PUT"),
            ("access-control-request-headers", "idempotency-key"),
        ];
        let preflight = http.send_with("OPTIONS s", &asking, "").await;
        assert_eq!(
            (preflight.status, &preflight.headers["access-control-allow-methods"]),
            (200, &"PUT".parse().unwrap())
        );
        assert_eq!(preflight.headers["access-control-allow-headers"], "idempotency-key");
        for line in ["GET s", "GET missing"] {
            assert_eq!(
                http.send_with(line, &[good], "").await.headers["access-control-allow-origin"],
                good.1
            );
        }
    }
    server.fails("serve --cors-origin good.example", "", &["such as https://"]);
}

#[tokio::test]
async fn a_caller_sees_only_the_tenants_that_it_may_use() {
    let server = Server::start_secured(&[]);
    server.tenant("ours", Quotas::default()).await;
    server.tenant("theirs", Quotas::default()).await;
    let token = server.admin().await.create_token("ours", Role::Read, "").await.unwrap().secret;
    Http::connect(&server.address).await.get("/v1/tenants").await.refused(401, "UNAUTHENTICATED");
    for (token, names) in [(&token[..], json!(["ours"])), (ADMIN_TOKEN, json!(["default", "ours", "theirs"]))]
    {
        let reply = Http::connect(&server.address).await.with_token(token).get("/v1/tenants").await.ok();
        assert_eq!(column(&reply, "tenants", "name"), names);
    }
}

#[tokio::test]
async fn the_admin_port_answers_questions_and_neither_changes_nor_exports() {
    let (server, mut main) = start(&[]).await;
    main.send("PUT export", "").await.ok();
    let (mut admin, before) =
        (Http::connect(&server.admin_address).await, main.get("/v1/sketches").await.ok());
    for (line, body) in every_request(&server).await {
        let line = line.replace("{tenant}", "default");
        let reply = admin.send(&line, body).await;
        let is_read = line.starts_with("GET") || line.ends_with("query") || line.ends_with("series");
        if is_read && !line.ends_with("export") {
            assert_eq!(reply.body, main.send(&line, body).await.body, "{line}");
        } else {
            reply.refused(403, "main port");
        }
    }
    assert_eq!(admin.get("/v1/sketches").await.ok(), before);
    assert_eq!(admin.get("export").await.ok()["name"], "export");
}
