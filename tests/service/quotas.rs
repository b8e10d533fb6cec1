//! What a tenant may use, in every way of growing.

use std::time::Duration;

use futures_util::future::join_all;
use oftener::client::{Code, Error, ImportMode, Quota, Quotas};
use oftener::sketch::{Sketch, TopQuery};
use tonic_types::StatusExt;

use super::*;

fn sized(bytes: u64) -> Settings {
    Settings::default().memory(bytes)
}

#[track_caller]
fn refused<T: std::fmt::Debug>(outcome: Result<T, Error>, quota: Quota) {
    let error = outcome.unwrap_err();
    assert_eq!((error.code(), error.reason()), (Code::ResourceExhausted, Some("QUOTA_EXCEEDED")), "{error}");
    assert!(error.to_string().contains(quota.name()), "{error}");
}

#[tokio::test]
async fn memory_and_sketches_hold_for_every_way_of_growing_and_after_a_kill() {
    for (quota, limit) in [(Quota::Memory, 100_000), (Quota::Sketches, 2)] {
        let mut server = Server::start();
        let (team, _) = server.tenant("team", Quotas::default().with(quota, limit)).await;
        let [same, larger, smaller] =
            [50_000, 50_008, 20_000].map(|bytes| Sketch::new(&sized(bytes)).unwrap());
        team.create("a", sized(50_000)).await.unwrap();
        team.merge("b", &[("a", 1)]).await.unwrap();
        for _ in 0..2 {
            refused(team.create("c", sized(1_000)).await, quota);
            refused(team.merge("c", &[("a", 1)]).await, quota);
            refused(team.import_sketch("c", &smaller, ImportMode::Create).await, quota);
            if quota == Quota::Memory {
                refused(team.import_sketch("a", &larger, ImportMode::Replace).await, quota);
                refused(team.push_model("m", oracle::model()).await, quota);
                refused(team.create("c", sized(4 << 30)).await, quota);
            }
            // What does not grow works at the very limit.
            team.merge("a", &[("b", 1)]).await.unwrap();
            team.import_sketch("a", &same, ImportMode::Merge).await.unwrap();
            team.reset("b").await.unwrap();
            server.restart();
        }
        server.client().await.update_tenant("team", &[(quota, Some(1))]).await.unwrap();
        team.import_sketch("a", &smaller, ImportMode::Replace).await.unwrap();
        refused(team.create("c", sized(1_000)).await, quota);
        server.client().await.update_tenant("team", &[(quota, Some(limit))]).await.unwrap();
        team.delete("b").await.unwrap();
        team.create("c", sized(80_000)).await.unwrap();
        let usage = team.describe_tenant("team").await.unwrap().usage;
        assert_eq!((usage.memory_bytes, usage.sketches), (100_000, 2));
        server.client().await.create("of-another", sized(1 << 20)).await.unwrap();
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn racing_creates_merges_and_imports_fill_a_quota_exactly() {
    let (server, sketch) = (Server::start(), Sketch::new(&sized(10_000)).unwrap());
    for (quota, limit) in [(Quota::Memory, 70_000), (Quota::Sketches, 7)] {
        let (team, _) = server.tenant(quota.name(), Quotas::default().with(quota, limit)).await;
        team.create("source", sized(10_000)).await.unwrap();
        let grow = async |number: u32| match (number % 3, number.to_string()) {
            (0, name) => team.create(&name, sized(10_000)).await,
            (1, name) => team.merge(&name, &[("source", 1)]).await,
            (_, name) => team.import_sketch(&name, &sketch, ImportMode::Create).await,
        };
        let (grown, others): (Vec<_>, Vec<_>) =
            join_all((0..60).map(grow)).await.into_iter().partition(Result::is_ok);
        others.into_iter().for_each(|outcome| refused(outcome, quota));
        assert_eq!((grown.len(), team.list().await.unwrap().sketches.len()), (6, 7));
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn a_tenant_is_never_deleted_from_under_a_sketch() {
    let server = Server::start();
    let admin = server.client().await;
    let mut tenants = (0..).map(|round| format!("t{round}"));
    race::until_both_orders_occur(async |pauses| {
        let tenant = tenants.next().unwrap();
        admin.create_tenant(&tenant, Quotas::default()).await.unwrap();
        let team = admin.clone().with_tenant(&tenant).unwrap();
        let (created, deleted) = tokio::join!(
            race::after(pauses[0], team.create("s", sized(1_000))),
            race::after(pauses[1], admin.delete_tenant(&tenant))
        );
        assert!(created.is_ok() != deleted.is_ok(), "{created:?} {deleted:?}");
        created.is_ok()
    })
    .await;
}

#[tokio::test]
async fn a_call_over_the_rate_is_refused_whole_with_a_delay_and_a_stream_waits() {
    let server = Server::start();
    let (client, mut stub) = (server.client().await, stub(&server).await);
    client.create("s", Settings::default()).await.unwrap();
    client.update_tenant("default", &[(Quota::KeysPerSecond, Some(1))]).await.unwrap();
    stub.insert(insert_request("s", &["a"; 1_000], &[])).await.unwrap();

    let status = stub.insert(insert_request("s", &["b"], &[])).await.unwrap_err();
    let (delay, failure) = (
        status.get_details_retry_info().unwrap().retry_delay.unwrap(),
        status.get_details_quota_failure().unwrap(),
    );
    assert_eq!(
        (status.code(), failure.violations[0].subject.as_str()),
        (Code::ResourceExhausted, "max_keys_per_second")
    );
    assert!((800..=999).contains(&delay.as_secs()), "{delay:?}");
    client.create_token("default", Default::default(), "must not refill the bucket").await.unwrap();
    refused(client.query("s", &weighted([("a", 1)])).await, Quota::KeysPerSecond);

    let mut stream = client.insert_stream("s").unwrap();
    stream.add("c", 1).await.unwrap();
    assert!(tokio::time::timeout(Duration::from_secs(1), stream.flush()).await.is_err());
    client.update_tenant("default", &[(Quota::KeysPerSecond, None)]).await.unwrap();
    stream.flush().await.unwrap();
    assert_eq!(estimates(&client, "s", ["a", "b", "c"]).await, [1_000, 0, 1]);
    assert_eq!(client.describe_tenant("default").await.unwrap().usage.refusals, 2);
}

#[tokio::test]
async fn every_sort_of_stream_counts_until_it_ends() {
    let server = Server::start();
    let (team, _) = server.tenant("team", Quotas::default().with(Quota::Streams, 2)).await;
    let sketch = Sketch::empty(team.create("s", sized(1_000)).await.unwrap().spec).unwrap();
    // A server admin's streams count too, against the tenant that they name.
    let callers = [team.clone(), server.client().await.with_tenant("team").unwrap()]
        .map(|client| client.with_patience(Duration::ZERO));
    let watch = |client: &Client| client.watch_top("s", TopQuery::default(), Duration::from_secs(1)).unwrap();
    let insert = async |client: &Client| {
        let mut stream = client.insert_stream("s").unwrap();
        stream.add("a", 1).await.and(stream.flush().await).map(|()| stream)
    };
    let (mut watching, inserting) = (watch(&callers[0]), insert(&callers[1]).await.unwrap());
    watching.changed().await.unwrap();
    for client in &callers {
        refused(watch(client).changed().await, Quota::Streams);
        refused(insert(client).await, Quota::Streams);
        refused(client.export("s", Vec::new()).await, Quota::Streams);
        refused(client.import_sketch("s", &sketch, ImportMode::Merge).await, Quota::Streams);
        refused(client.push_model("m", oracle::model()).await, Quota::Streams);
        client.describe("s").await.unwrap();
    }
    drop(inserting);
    team.export("s", Vec::new()).await.unwrap();
}

#[tokio::test]
async fn one_tenant_cannot_take_all_of_what_the_server_shares_out() {
    let server = Server::start();
    let mut watches = Vec::new();
    for (tenant, wanted) in [("greedy", 257), ("modest", 1)] {
        let team = server.tenant(tenant, Quotas::default()).await.0.with_patience(Duration::ZERO);
        team.create("s", sized(1_000)).await.unwrap();
        for number in 0..wanted {
            let mut watch = team.watch_top("s", TopQuery::default(), Duration::from_secs(60)).unwrap();
            assert_eq!(watch.changed().await.is_ok(), number < 256);
            watches.push(watch);
        }
    }
}
