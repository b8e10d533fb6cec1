//! Tenants, tokens and roles.

use std::time::Duration;

use oftener::client::{Code, Quotas, Role};
use oftener::sketch::TopQuery;
use prost::bytes::{Buf, BufMut};
use prost::{Message, encoding};
use prost_types::{DescriptorProto, FileDescriptorSet};

use super::server::{ADMIN_TOKEN, files, wait_until};
use super::*;

/// Bytes that are sent as they are.
#[derive(Clone, Debug, Default)]
struct Raw(Vec<u8>);

impl Message for Raw {
    fn encode_raw(&self, out: &mut impl BufMut) {
        out.put_slice(&self.0);
    }

    fn merge_field(
        &mut self,
        tag: u32,
        wire: encoding::WireType,
        input: &mut impl Buf,
        context: encoding::DecodeContext,
    ) -> Result<(), prost::DecodeError> {
        encoding::skip_field(wire, tag, input, context)
    }

    fn encoded_len(&self) -> usize {
        self.0.len()
    }

    fn clear(&mut self) {}
}

/// A request in which every name is of this tenant.
fn request_for(messages: &[DescriptorProto], message: &str, method: &str, tenant: &str) -> Vec<u8> {
    let collection = [("Model", "/models/x"), ("Token", "/tokens/1"), ("Tenant", ""), ("", "/sketches/x")];
    let name =
        format!("tenants/{tenant}{}", collection.iter().find(|(word, _)| method.contains(word)).unwrap().1);
    let mut bytes = Vec::new();
    for field in messages
        .iter()
        .filter(|found| message.ends_with(&format!(".{}", found.name())))
        .flat_map(|found| &found.field)
    {
        let value = match field.name() {
            "name" | "other" => name.clone().into_bytes(),
            "parent" => format!("tenants/{tenant}").into(),
            "tenant_id" => tenant.into(),
            "sketch_id" => "x".into(),
            "sketch" | "tenant" | "insert" | "query" | "top" => {
                request_for(messages, field.type_name(), method, tenant)
            }
            _ => continue,
        };
        encoding::bytes::encode(field.number() as u32, &value, &mut bytes);
    }
    bytes
}

/// The code and the message that a call ends with, or OK once it has given a reply.
async fn call(channel: &Channel, path: &str, token: Option<&str>, message: Vec<u8>) -> (Code, String) {
    let mut request = tonic::Request::new(tokio_stream::once(Raw(message)));
    token.into_iter().for_each(|token| {
        drop(request.metadata_mut().insert("authorization", format!("Bearer {token}").parse().unwrap()))
    });
    let mut grpc = tonic::client::Grpc::new(channel.clone());
    grpc.ready().await.unwrap();
    let calling = async {
        let codec = tonic_prost::ProstCodec::<Raw, Raw>::default();
        grpc.streaming(request, path.parse().unwrap(), codec).await?.into_inner().message().await
    };
    calling
        .await
        .map_or_else(|status| (status.code(), status.message().into()), |_| (Code::Ok, String::new()))
}

fn least_role(method: &str) -> Role {
    match method {
        "GetSketch" | "ListSketches" | "Query" | "StreamQuery" | "TopK" | "WatchTopK" | "InnerProduct"
        | "ExportSketch" | "ListCursors" | "QuerySeries" | "ListGroups" | "GetModel" | "PullModel"
        | "ListModels" | "GetTenant" => Role::Read,
        "CreateSketch" | "UpdateSketch" | "DeleteSketch" | "ResetSketch" | "Insert" | "StreamInsert"
        | "DeleteCursor" | "ForgetKeys" | "MergeSketches" | "ImportSketch" | "PushModel" | "DeleteModel" => {
            Role::Write
        }
        "CreateToken" | "ListTokens" | "RevokeToken" => Role::TenantAdmin,
        "CreateTenant" | "ListTenants" | "UpdateTenant" | "DeleteTenant" | "Backup" => Role::ServerAdmin,
        _ => panic!("say which role {method} needs"),
    }
}

#[tokio::test]
async fn every_rpc_refuses_no_token_another_tenants_token_and_too_weak_a_role() {
    let server = Server::start_secured(&[]);
    let (admin, channel, mut tokens) = (server.admin().await, channel(&server).await, Vec::new());
    for tenant in ["ours", "theirs"] {
        admin.create_tenant(tenant, Quotas::default()).await.unwrap();
        admin.clone().with_tenant(tenant).unwrap().create("kept", Settings::default()).await.unwrap();
    }
    for &role in Role::ALL {
        tokens.push((role, admin.create_token("ours", role, "").await.unwrap().secret));
    }
    let stranger = admin.create_token("theirs", Role::TenantAdmin, "").await.unwrap().secret;

    let files = FileDescriptorSet::decode(&include_bytes!(concat!(env!("OUT_DIR"), "/descriptors.bin"))[..])
        .unwrap()
        .file;
    let messages: Vec<_> = files.iter().flat_map(|file| file.message_type.clone()).collect();
    let mut walked = 0;
    for (service, method) in files
        .iter()
        .flat_map(|file| &file.service)
        .flat_map(|service| service.method.iter().map(move |method| (service.name(), method)))
    {
        let path = format!("/oftener.v1.{service}/{}", method.name());
        let ask = async |token, tenant| {
            call(&channel, &path, token, request_for(&messages, method.input_type(), method.name(), tenant))
                .await
        };
        for token in [None, Some("oft_0_0"), Some(&stranger[..stranger.len() - 1])] {
            assert_eq!(ask(token, "ours").await.0, Code::Unauthenticated, "{path}");
        }
        // One is the sidecar's, and the other is only for the servers of a cluster.
        if ["OracleService", "PeerService"].contains(&service) {
            assert_eq!(ask(Some(ADMIN_TOKEN), "ours").await.0, Code::Unimplemented);
            continue;
        }
        let refusal = ask(Some(&stranger), "ours").await;
        assert_eq!(refusal.0, Code::PermissionDenied, "{path}");
        assert_eq!(refusal, ask(Some(&stranger), "nobody").await, "{path} tells whether a tenant exists");
        for (role, token) in &tokens {
            let (code, message) = ask(Some(token), "ours").await;
            assert_eq!(
                code == Code::PermissionDenied,
                *role < least_role(method.name()),
                "{path} as {role:?}: {message}"
            );
            assert_ne!(code, Code::Unauthenticated);
        }
        walked += 1;
    }
    assert!(walked >= 28);
    assert_eq!(call(&channel, "/grpc.health.v1.Health/Check", None, Vec::new()).await.0, Code::Ok);
}

#[tokio::test]
async fn a_second_name_in_a_request_cannot_reach_another_tenant() {
    let server = Server::start();
    let (ours, _) = server.tenant("ours", Quotas::default()).await;
    server.client().await.create("secret", Settings::default()).await.unwrap();
    ours.create("s", Settings::default()).await.unwrap();
    let token = server.client().await.create_token("ours", Role::Write, "").await.unwrap().secret;
    let (channel, name) = (channel(&server).await, "tenants/ours/sketches/s".to_owned());
    let ask = async |other: String| {
        let sources = vec![pb::merge_sketches_request::Source { name: other.clone(), weight: None }];
        let merge =
            pb::MergeSketchesRequest { name: name.clone(), sources, ..Default::default() }.encode_to_vec();
        let product = pb::InnerProductRequest { name: name.clone(), other }.encode_to_vec();
        let path = |method| format!("/oftener.v1.SketchService/{method}");
        [
            call(&channel, &path("MergeSketches"), Some(&token), merge).await,
            call(&channel, &path("InnerProduct"), Some(&token), product).await,
        ]
    };
    let refusals = ask(resource("secret")).await;
    assert!(refusals.iter().all(|(code, _)| *code == Code::InvalidArgument));
    assert_eq!(refusals, ask(resource("absent")).await);
}

#[tokio::test]
async fn a_revoked_token_stops_at_once_in_its_open_streams_and_after_a_kill() {
    let mut server = Server::start_secured(&[]);
    let (admin, (team, id)) = (server.admin().await, server.tenant("team", Quotas::default()).await);
    team.create("s", Settings::default()).await.unwrap();
    let mut watch = team.watch_top("s", TopQuery::default(), Duration::from_secs(3600)).unwrap();
    let mut inserts = team.insert_stream("s").unwrap();
    inserts.add("before", 1).await.unwrap();
    inserts.flush().await.unwrap();
    watch.changed().await.unwrap();

    admin.revoke_token("team", &id).await.unwrap();
    inserts.add("after", 1).await.unwrap();
    assert_eq!(inserts.flush().await.unwrap_err().code(), Code::Unauthenticated);
    assert_eq!(watch.changed().await.unwrap_err().code(), Code::Unauthenticated);
    server.restart();
    assert_eq!(team.list().await.unwrap_err().code(), Code::Unauthenticated);
    assert_eq!(estimates(&admin.with_tenant("team").unwrap(), "s", ["before", "after"]).await, [1, 0]);
}

#[tokio::test]
async fn a_revoked_token_ends_an_upload_that_is_under_way() {
    let server = Server::start_with(&["--stall-timeout", "1h"]);
    let (admin, (team, id)) = (server.client().await, server.tenant("team", Quotas::default()).await);
    // The file is a pipe that stays open, so the upload never ends by itself.
    let pipe = server.home.path().join("pipe");
    assert!(std::process::Command::new("mkfifo").arg(&pipe).status().unwrap().success());
    let source = tokio::fs::File::options().read(true).write(true).open(&pipe).await.unwrap();
    let revoking = async {
        while admin.describe_tenant("team").await.unwrap().usage.streams == 0 {}
        admin.revoke_token("team", &id).await.unwrap();
    };
    let (imported, ()) = tokio::join!(team.import("s", source, Default::default()), revoking);
    // Lets go of the thread that is reading it.
    std::fs::write(&pipe, "x").unwrap();
    assert_eq!(imported.unwrap_err().code(), Code::Unauthenticated);
}

#[tokio::test]
async fn a_tenant_admin_can_neither_make_nor_see_nor_revoke_a_stronger_token() {
    let server = Server::start_secured(&[]);
    let admin = server.admin().await;
    admin.create_tenant("team", Quotas::default()).await.unwrap();
    let [strong, own] = [
        admin.create_token("team", Role::ServerAdmin, "").await.unwrap(),
        admin.create_token("team", Role::TenantAdmin, "lead").await.unwrap(),
    ];
    let lead = server.client().await.with_token(&own.secret).unwrap();
    assert_eq!(
        lead.create_token("team", Role::ServerAdmin, "").await.unwrap_err().code(),
        Code::PermissionDenied
    );
    assert_eq!(lead.revoke_token("team", &strong.info.id).await.unwrap_err().code(), Code::NotFound);
    assert_eq!(lead.list_tokens("team").await.unwrap(), [own.info]);

    let once = lead.with_request_id("once");
    once.create_token("team", Role::Read, "").await.unwrap();
    assert_eq!(once.create_token("team", Role::Read, "").await.unwrap_err().reason(), Some("TOKEN_EXISTS"));
    for _ in 3..100 {
        lead.create_token("team", Role::Read, "").await.unwrap();
    }
    assert!(
        lead.create_token("team", Role::Read, "")
            .await
            .unwrap_err()
            .to_string()
            .contains("limit of 100 tokens")
    );
}

#[test]
fn tenants_and_tokens_are_managed_by_commands_stored_hashed_and_backed_up() {
    let mut server = Server::start_secured(&[]);
    let as_admin = |server: &Server, line: &str| server.ok(&format!("{line} --token-file admin-tokens"), "");
    as_admin(&server, "tenant create team --max-memory 2MiB --max-sketches 3");
    let token = as_admin(&server, "token create team").trim_end().to_owned();
    let team = format!("--tenant team --token {token}");
    server.ok(&format!("create s {team}"), "");
    as_admin(&server, "tenant update team --max-sketches none --max-streams 7");
    let described = server.ok(&format!("tenant describe team --json {team}"), "");
    assert!(described.contains(r#""memory_bytes":1048576,"sketches":1,"#), "{described}");
    assert!(described.contains(
        r#""max_memory_bytes":2097152,"max_sketches":null,"max_keys_per_second":null,"max_streams":7"#
    ));
    for (line, phrases) in [
        ("list".to_owned(), &["UNAUTHENTICATED", "--token"][..]),
        (format!("list --token {token}"), &["PERMISSION_DENIED", "--tenant"]),
        (format!("tenant delete team --force {team}"), &["needs the role server-admin"]),
        (format!("tenant create team --token {ADMIN_TOKEN}"), &["ALREADY_EXISTS"]),
        (format!("tenant create a/b --token {ADMIN_TOKEN}"), &["'/'"]),
        (format!("tenant create x --max-keys-per-second 0 --token {ADMIN_TOKEN}"), &["at least 1"]),
        (format!("tenant delete team --token {ADMIN_TOKEN}"), &["still has tenants/team/sketches/s"]),
        (format!("tenant delete default --token {ADMIN_TOKEN}"), &["cannot be deleted"]),
        (format!("create s --tenant nobody --token {ADMIN_TOKEN}"), &["tenants/nobody does not exist"]),
        (format!("token create nobody --token {ADMIN_TOKEN}"), &["NOT_FOUND"]),
        (
            format!("token create team --description a\x1b[2J --token {ADMIN_TOKEN}"),
            &["no control characters"],
        ),
    ] {
        server.fails(&line, "", phrases);
    }

    as_admin(&server, "admin backup b");
    let secret = token.rsplit('_').next().unwrap().as_bytes();
    let holds_it = |(path, _): &(_, u64)| {
        std::fs::read(path).unwrap().windows(secret.len()).any(|bytes| bytes == secret)
    };
    assert!(!files(server.home.path()).iter().any(holds_it));
    server.ok("admin restore b --data-dir restored", "");
    server.flags.extend(["--data-dir".into(), "restored".into()]);
    server.restart();
    assert_eq!(server.ok(&format!("tenant describe team --json {team}"), ""), described);

    as_admin(&server, "tenant delete team --force");
    as_admin(&server, "tenant create team");
    server.fails(&format!("list {team}"), "", &["unknown or has been revoked"]);
    assert_eq!(as_admin(&server, "list --tenant team") + &as_admin(&server, "token list team --json"), "");
    assert_eq!(as_admin(&server, "tenant list --json").lines().count(), 2);
}

#[test]
fn admin_tokens_follow_their_file_and_a_bad_file_changes_nothing() {
    let server = Server::start_secured(&[]);
    let (file, new) = (server.home.path().join("admin-tokens"), "another-admin-token");
    let works = |token: &str| server.run(&format!("list --token {token}"), "").status.success();
    std::fs::write(&file, "short\n").unwrap();
    wait_until("the file has been refused", || server.log().contains("cannot reload the admin tokens"));
    assert!(works(ADMIN_TOKEN) && !works("short"));
    std::fs::write(&file, format!("\u{feff}# rotated\r\n{new}\r\n")).unwrap();
    wait_until("the new token works", || works(new));
    assert!(!works(ADMIN_TOKEN));
}

#[tokio::test(flavor = "multi_thread")]
async fn a_thousand_tenants_have_ten_sketches_each_through_a_kill() {
    let mut server = Server::start_secured(&[]);
    let (admin, anonymous) = (server.admin().await, server.client().await);
    let each = async |number: i64| {
        let tenant = format!("t{number}");
        admin
            .create_tenant(&tenant, Quotas::default().with(oftener::client::Quota::Sketches, 10))
            .await
            .unwrap();
        let token = admin.create_token(&tenant, Role::Write, "").await.unwrap().secret;
        let client = anonymous.clone().with_tenant(&tenant).unwrap().with_token(&token).unwrap();
        for sketch in 0..10 {
            client.create(&sketch.to_string(), Settings::default().memory(1_000)).await.unwrap();
        }
        client.insert("9", &weighted([("k", number)])).await.unwrap();
        client
    };
    use futures_util::StreamExt;
    let clients: Vec<_> = futures_util::stream::iter(0..1_000).map(each).buffered(100).collect().await;
    tokio::task::block_in_place(|| server.restart());
    for (number, client) in (0..).zip(&clients) {
        assert_eq!(estimates(client, "9", ["k"]).await, [number]);
    }
    let tenants = admin.list_tenants().await.unwrap();
    assert_eq!(
        (tenants.len(), tenants.iter().filter(|tenant| tenant.usage.sketches == 10).count()),
        (1_001, 1_000)
    );
}

#[test]
fn a_restore_says_that_it_brings_tokens_back_and_can_leave_them_out() {
    let mut server = Server::start();
    server.ok("tenant create t --max-sketches 3", "");
    let token = server.ok("token create t", "");
    server.ok("admin backup b", "");
    let list = format!("list --tenant t --token {}", token.trim());
    for (dir, flag, said) in
        [("kept", "", "warning: restored 1 token."), ("bare", " --without-tokens", "left out 1 token;")]
    {
        let restored = server.run(&format!("admin restore b --data-dir {dir}{flag}"), "");
        assert!(
            restored.status.success() && String::from_utf8_lossy(&restored.stderr).contains(said),
            "{restored:?}"
        );
        server.flags = vec!["--data-dir".into(), dir.into()];
        server.restart();
        assert_eq!(server.run(&list, "").status.success(), flag.is_empty());
        assert!(server.ok("tenant describe t --json", "").contains(r#""max_sketches":3"#));
    }
}
