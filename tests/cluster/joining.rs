//! Reaching NATS, and what a server says when it cannot keep a promise.

use base64::Engine;
use base64::engine::general_purpose::URL_SAFE_NO_PAD;
use oftener::client::Durability;
use serde_json::{Value, json};

use super::certificates::Authority;
use super::nats::{ALWAYS_SYNC, Nats, account};
use super::server::wait_until;
use super::*;

#[track_caller]
fn refuses(server: &mut Server, phrase: &str) {
    let log = server.try_restart().unwrap_err();
    assert!(log.contains(phrase) && !log.contains("s3c"), "{log}");
}

#[tokio::test(flavor = "multi_thread")]
async fn sync_comes_with_a_warning_unless_every_nats_server_is_seen_to_call_fsync() {
    let (careful, careless) = (Nats::start(), Nats::start_with(1, "", ""));
    let monitors = careful.monitors();
    let cases = [
        (careful.member(0, &[]), None),
        (careless.member(0, &[]), Some("n0 lacks `sync_interval: always`")),
        (Server::stopped(&["--nats", &careful.urls()]), Some("without --nats-monitor")),
        (
            Server::stopped(&[
                "--nats",
                &careful.urls(),
                "--nats-monitor",
                monitors.rsplit_once(',').unwrap().0,
            ]),
            Some("no page of --nats-monitor is that of the NATS server n2"),
        ),
        (
            Server::stopped(&["--nats", &careful.urls(), "--nats-monitor", &format!("{monitors}/elsewhere")]),
            Some("cannot be read: it is not the monitoring port of NATS"),
        ),
    ];
    for (index, (mut server, doubt)) in cases.into_iter().enumerate() {
        server.restart();
        let said = String::from_utf8(server.run(&format!("create s{index}"), "").stderr).unwrap();
        for text in [said, server.log()] {
            assert_eq!(text.contains("`sync` cannot be promised"), doubt.is_some(), "{text}");
            assert!(text.contains(doubt.unwrap_or_default()), "{text}");
        }
        let mut new = on(0);
        new.durability = Durability::Async;
        assert!(server.client().await.create(&format!("a{index}"), new).await.unwrap().warnings.is_empty());
    }
}

#[test]
fn nats_is_reached_with_credentials_and_tls() {
    let keys = tempfile::TempDir::new().unwrap();
    let file = |name: &str| keys.path().join(name).display().to_string();
    Authority::new("ours").write(keys.path(), "ours");
    Authority::new("other").write(keys.path(), "other");
    let [ca, certificate, key, other] = ["ours.ca", "ours.crt", "ours.key", "other.ca"].map(file);
    let config = format!(
        "authorization {{ user: me, password: \"s3c:r@t\" }}\n\
         tls {{ cert_file: {certificate:?}, key_file: {key:?}, ca_file: {ca:?}, verify: true }}"
    );
    let nats = Nats::start_with(1, ALWAYS_SYNC, &config);
    let identity = ["--nats-client-cert", &certificate, "--nats-client-key", &key];
    let member = |url: &str, authority: &str, credentials: Option<&[u8]>| {
        let mut server = nats.member_at(url, 0, &[&identity[..], &["--nats-ca-cert", authority]].concat());
        if let Some(credentials) = credentials {
            std::fs::write(server.home.path().join("credentials"), credentials).unwrap();
            server.variables.push(("OFTENER_NATS_CREDENTIALS", "credentials".into()));
        }
        server
    };
    let (url, with_password) = (nats.urls(), nats.urls().replace("nats://", "tls://me:s3c%3Ar%40t@"));
    let utf16: Vec<u8> = "\u{feff}me:s3c:r@t\r\n".encode_utf16().flat_map(u16::to_le_bytes).collect();
    let good: [(&str, Option<&[u8]>); 3] =
        [(&url, Some(b"# ours\n me:s3c:r@t \n\n")), (&url, Some(&utf16)), (&with_password, None)];
    for (url, credentials) in good {
        let mut server = member(url, &ca, credentials);
        server.restart();
        server.ok("list", "");
    }
    refuses(&mut member(&url, &ca, Some(b"me:s3c")), "authorization violation");
    refuses(&mut member(&url, &ca, Some(b"me\ns3c")), "one line");
    refuses(&mut member(&with_password, &other, None), "certificate");
    refuses(&mut member(&with_password, "missing.pem", None), "cannot read missing.pem");
    refuses(&mut member("http://me:s3c@127.0.0.1:1", &ca, None), "URL 1 of --nats");
}

#[test]
fn nats_is_reached_with_an_nkey_a_creds_file_or_a_token() {
    let (user, stranger) = (nkeys::KeyPair::new_user(), nkeys::KeyPair::new_user());
    let (operator, account) = (nkeys::KeyPair::new_operator(), nkeys::KeyPair::new_account());
    let jwt = |issuer: &nkeys::KeyPair, subject: &nkeys::KeyPair, nats: Value| {
        let claims =
            json!({ "iss": issuer.public_key(), "sub": subject.public_key(), "name": "n", "nats": nats });
        let parts = [json!({ "typ": "JWT", "alg": "ed25519-nkey" }), claims];
        let signed = parts.map(|part| URL_SAFE_NO_PAD.encode(part.to_string())).join(".");
        format!("{signed}.{}", URL_SAFE_NO_PAD.encode(issuer.sign(signed.as_bytes()).unwrap()))
    };
    let creds = |key: &nkeys::KeyPair| {
        let jwt = jwt(
            &account,
            &user,
            json!({ "type": "user", "version": 2, "subs": -1, "payload": -1, "data": -1 }),
        );
        format!(
            "-----BEGIN NATS USER JWT-----\r\n{jwt}\r\n------END NATS USER JWT------\r\n\r\n\
             -----BEGIN USER NKEY SEED-----\r\n{}\r\n------END USER NKEY SEED------\r\n",
            key.seed().unwrap()
        )
    };
    let limits = json!({ "conn": -1, "subs": -1, "payload": -1, "data": -1, "disk_storage": -1, "streams": -1, "consumer": -1 });
    let system = nkeys::KeyPair::new_account();
    let accounts = [(&account, limits), (&system, json!({}))].map(|(key, limits)| {
        format!(
            "{}: {}",
            key.public_key(),
            jwt(&operator, key, json!({ "type": "account", "version": 2, "limits": limits }))
        )
    });
    let with_operator = format!(
        "operator: {}\nsystem_account: {}\nresolver: MEMORY\nresolver_preload {{ {} }}",
        jwt(&operator, &operator, json!({ "type": "operator", "version": 2 })),
        system.public_key(),
        accounts.join(", ")
    );
    let with_nkey = format!("authorization {{ users: [{{ nkey: {} }}] }}", user.public_key());
    for (config, right, wrong) in [
        (with_operator, creds(&user), creds(&stranger)),
        (with_nkey, user.seed().unwrap(), stranger.seed().unwrap()),
        ("authorization { token: s3cret }".into(), "s3cret\n".into(), "s3c".into()),
    ] {
        let nats = Nats::start_with(1, "", &config);
        let mut server = nats.member(0, &["--nats-credentials", "credentials"]);
        std::fs::write(server.home.path().join("credentials"), wrong).unwrap();
        refuses(&mut server, "authorization violation");
        std::fs::write(server.home.path().join("credentials"), right).unwrap();
        server.restart();
        server.ok("create s", "");
    }
}

#[test]
fn a_data_directory_serves_only_what_it_was_made_for() {
    let nats = Nats::start_with(1, "", "");
    let mut server = Server::start();
    server.ok("create kept", "");
    server.fails("create other --shard 1", "", &["only shard 0"]);
    server.flags = nats.member(0, &[]).flags.clone();
    refuses(&mut server, "it holds a single server's data");
    server.flags.clear();
    server.restart();
    server.ok("describe kept", "");

    let [mut member] = nats.members([0], &[]);
    for (flags, phrase) in [
        (Vec::new(), "it belongs to a server of a cluster"),
        (nats.member(1, &[]).flags.clone(), "it follows another shard or cluster"),
        (vec!["--nats".into(), nats.urls(), "--cluster".into(), "new".into()], "needs --nats-replicas 1"),
        (vec!["--shard".into(), "1".into()], "need --nats"),
    ] {
        member.flags = flags;
        refuses(&mut member, phrase);
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn a_server_waits_for_nats_and_says_so_until_then() {
    let mut nats = Nats::start_with(1, "", "");
    nats.kill(0);
    let [mut server, mut stopped] = [0, 0].map(|shard| nats.member(shard, &[]));
    for server in [&mut server, &mut stopped] {
        server.spawn();
        let complaint = format!("waiting for NATS, to connect to 127.0.0.1:{}: ", nats.ports()[0]);
        wait_until("it complains", || server.log().contains(&complaint));
        assert!(server.http("/readyz").contains("503") && server.http("/livez").contains("200"));
        assert!(server.http("/readyz").contains(&complaint));
    }
    let client = impatient(&server.client().await);
    assert!(client.list().await.unwrap_err().to_string().contains("Connection refused"));
    assert!(stopped.stop().success());
    nats.restart(0);
    wait_until("it is ready", || server.http("/readyz").contains("200 OK"));
    client.with_patience(Duration::from_secs(60)).list().await.unwrap();
}

#[test]
fn a_server_that_has_lost_nats_is_not_ready_and_comes_back_with_changed_credentials() {
    let mut nats = Nats::start_with(1, "", "authorization { user: me, password: s3cret }");
    let mut server = nats.member(0, &["--nats-credentials", "credentials"]);
    let credentials = server.home.path().join("credentials");
    std::fs::write(&credentials, "me:s3cret").unwrap();
    server.restart();
    server.ok("create s", "");

    // A file that makes no sense leaves the former credentials in use.
    std::fs::write(&credentials, "").unwrap();
    nats.restart(0);
    server.ok("insert s", "k\n");

    nats.edit("s3cret", "s3cond");
    nats.restart(0);
    wait_until("it is not ready", || server.http("/readyz").contains("no connection to any NATS server"));
    std::fs::write(&credentials, "me:s3cond").unwrap();
    wait_until("it is ready", || server.http("/readyz").contains("200 OK"));
    assert_eq!(server.ok("query s k", ""), "k\t1\t1\t1\n");
    assert!(!server.log().contains("s3c"));
}

#[tokio::test(flavor = "multi_thread")]
async fn faulty_versions_of_nats_are_refused_at_the_start_and_after_a_reconnect() {
    for faulty in ["2.11.6", "2.12.1"] {
        let mut nats = Nats::start_as(Some("2.11.7"), 1, "", "");
        let [server] = nats.members([0], &[]);
        let client = server.client().await;
        client.create("s", on(0)).await.unwrap();

        nats.restart_as(0, faulty);
        let phrase = format!("runs version {faulty}");
        eventually("it is not ready", async || server.http("/readyz").contains(&phrase)).await;
        let refusal = impatient(&client).insert("s", &weighted("k", 1)).await.unwrap_err();
        assert!(refusal.to_string().contains(&phrase), "{refusal}");
        refuses(&mut nats.member(0, &[]), &phrase);

        nats.restart_as(0, "2.11.7");
        eventually("it is ready", async || server.http("/readyz").contains("200 OK")).await;
        assert_eq!(count(&client, "s", "k").await.unwrap(), 0);
    }
}

#[test]
fn a_faulty_version_is_refused_on_a_nats_server_that_only_holds_a_stream() {
    let mut nats = Nats::start_as(Some("2.11.7"), 3, "", "");
    nats.restart_as(2, "2.11.6");
    nats.wait_until_whole();
    let first = format!("nats://127.0.0.1:{}", nats.ports()[0]);
    refuses(&mut nats.member_at(&first, 0, &[]), "the NATS server n2 runs version 2.11.6");
}

#[test]
fn streams_get_a_size_where_the_account_demands_one_and_a_lasting_refusal_stops_the_start() {
    for (len, limits) in
        [(1, "max_file: 256MB"), (3, "max_file: 768MB"), (1, "disk_max_stream_bytes: 50MB"), (1, "")]
    {
        let nats = Nats::start_with(len, "", &account(&format!("max_bytes_required: true\n{limits}")));
        let servers = nats.members([0, 1], &[]);
        for shard in 0..2 {
            servers[0].ok(&format!("create s{shard} --shard {shard}"), "");
            servers[0].ok(&format!("insert s{shard}"), "k\n");
        }
        assert_eq!(servers[1].ok("query s0 k", ""), "k\t1\t1\t1\n");
    }
    for (limits, phrase) in [
        ("max_bytes_required: true\nmax_file: 1MB", "max_bytes"),
        ("max_streams: 1", "maximum number of streams"),
    ] {
        refuses(&mut Nats::start_with(1, "", &account(limits)).member(0, &[]), phrase);
    }
}
